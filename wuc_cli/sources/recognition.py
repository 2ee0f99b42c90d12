"""Telling what kind of SOURCE was given."""

from dataclasses import replace
from pathlib import Path

from wuc_cli.errors import InputError, counted, listing, reading
from wuc_cli.formats.images.pairing import join_hemispheres
from wuc_cli.formats.images.reading import open_image
from wuc_cli.formats.other_subjects import warn_of_other_subjects
from wuc_cli.formats.paths import (
    expand,
    is_image,
    refuse_mixed_subjects,
    refuse_repeats,
    require,
)
from wuc_cli.formats.tables.reading import warn_of_slips
from wuc_cli.record import note
from wuc_cli.results.rdms.squares import check_count
from wuc_cli.settings import Source
from wuc_cli.sources.alignment.runs import check_run_alignment
from wuc_cli.sources.first_level import FirstLevel
from wuc_cli.sources.mix_ups import refuse_bold, refuse_swapped_options
from wuc_cli.sources.options import apply_options
from wuc_cli.sources.reader import Reader
from wuc_cli.sources.readers import beta_images, folder, glmsingle, tables
from wuc_cli.sources.readers.afni import reader as afni
from wuc_cli.sources.readers.fsl import reader as fsl
from wuc_cli.sources.readers.spm import reader as spm
from wuc_cli.sources.readers.statmaps import reader as statmaps

# The first that recognises the paths reads them: a folder may hold several packages' files.
READERS = (
    beta_images.NAMED_READER,
    spm.READER,
    fsl.READER,
    afni.READER,
    glmsingle.READER,
    folder.READER,
    statmaps.READER,
    beta_images.READER,
    spm.FOLDER_READER,
    tables.READER,
)


def read_first_level(source: Source, *, for_analysis: bool = True) -> FirstLevel:
    paths = [require(path) for path in join_hemispheres(expand(source.paths))]
    source = replace(source, residuals=join_hemispheres(expand(source.residuals)))
    if not paths:
        raise InputError("No SOURCE is given. Give beta images, a table or a first-level folder.")
    refuse_repeats(paths, "a source")
    refuse_mixed_subjects([*paths, *expand(source.residuals), *expand(source.design)])
    refuse_swapped_options(paths, source)
    for file in expand(source.conditions):  # each subject may have seen another order
        warn_of_other_subjects(file, paths)
    reader = _reader_of(paths, source)
    level = reader.read(paths, source)
    special = dict.fromkeys(option for other in READERS for option in other.options)
    if unused := [name for name in special if getattr(source, name) and name not in reader.options]:
        options = listing(f"--{name.replace('_', '-')}" for name in unused)
        raise InputError(f"{level.origin}: {options} has no use for {level.package}. Leave it out.")
    level = apply_options(level, source)
    warn_of_slips(level.conditions, level.origin)
    if for_analysis:
        check_count(len(level.conditions), level.origin)
        check_run_alignment(level, source.assume_aligned)
    if level.left_out:
        note(
            f"These regressors are not conditions, and are left out: {listing(level.left_out, 16)}."
        )
    return level


def _reader_of(paths: list[Path], source: Source) -> Reader:
    with reading(paths[0], "a first level"):
        for reader in READERS:
            if reader.recognises(paths, source):
                return reader
    if len(paths) > 1:
        for path in filter(is_image, paths):
            refuse_bold(open_image(path))
        raise InputError(
            f"{listing(paths, 4)}: these {counted(len(paths), 'file')} are not one SOURCE. Give "
            "one subject's beta images, or one table, NPZ or first-level folder."
        )
    if paths[0].is_dir():
        *signs, last = (reader.sign for reader in READERS if reader.sign)
        raise InputError(
            f"{paths[0]}: holds no first level that wuc knows: no {', '.join(signs)} or {last}. "
            "Name the beta images themselves; for BOLD data, run `wuc glm` first."
        )
    raise InputError(
        f"{paths[0]}: is neither an SPM.mat nor GLMsingle's output. "
        "Save patterns as an NPZ with `patterns`, `run` and `condition`."
    )
