"""Telling what kind of SOURCE was given."""

from pathlib import Path

from wuc_cli.errors import InputError, counted, listing, reading
from wuc_cli.formats.images.reading import open_image
from wuc_cli.formats.other_subjects import warn_of_other_subjects
from wuc_cli.formats.paths import (
    ending,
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
from wuc_cli.sources.readers import beta_images as images
from wuc_cli.sources.readers import folder, glmsingle, tables
from wuc_cli.sources.readers.afni import reader as afni
from wuc_cli.sources.readers.fsl import reader as fsl
from wuc_cli.sources.readers.spm import reader as spm
from wuc_cli.sources.readers.statmaps import reader as statmaps

# In this order, since a folder may hold one package's files beside another's.
_PACKAGES = (spm, fsl, afni, glmsingle, folder, statmaps)


def read_first_level(source: Source, *, for_analysis: bool = True) -> FirstLevel:
    paths = [require(path) for path in expand(source.paths)]
    if not paths:
        raise InputError("No SOURCE is given. Give beta images, a table or a first-level folder.")
    refuse_repeats(paths, "a source")
    refuse_mixed_subjects([*paths, *expand(source.residuals), *expand(source.design)])
    refuse_swapped_options(paths, source)
    for file in expand(source.conditions):  # each subject may have seen another order
        warn_of_other_subjects(file, paths)
    level = _read(paths, source)
    unused = {
        "--conditions": source.conditions and level.package not in ("beta images", "GLMsingle"),
        "--reference": source.reference and level.package != "GLMsingle",
        "--remap": source.remap and level.package != "SPM",
    }
    if any(unused.values()):
        options = listing(option for option, given in unused.items() if given)
        raise InputError(f"{level.origin}: {options} has no use for {level.package}. Leave it out.")
    level = apply_options(level, source)
    warn_of_slips(level.conditions, level.origin)
    if for_analysis:
        check_count(len(level.conditions), level.origin)
        check_run_alignment(level, source.assume_aligned)
    if level.left_out:
        note(f"Left out, as not conditions: {listing(level.left_out, 16)}.")
    return level


def _read(paths: list[Path], source: Source) -> FirstLevel:
    if source.conditions and all(map(is_image, paths)):  # whatever labels they bear inside
        return images.read(paths, source)
    with reading(paths[0], "a first level"):
        package = next((each for each in _PACKAGES if each.recognises(paths)), None)
    if package:
        level: FirstLevel = package.read(paths, source)
        return level
    if all(map(is_image, paths)):
        return images.read(paths, source)
    if len(paths) > 1:
        for path in filter(is_image, paths):
            refuse_bold(open_image(path))
        raise InputError(
            f"{listing(paths, 4)}: these {counted(len(paths), 'file')} are not one SOURCE. Give "
            "one subject's beta images, or one table, NPZ or first-level folder."
        )
    if paths[0].is_dir() and spm.models_below(paths[0]):
        return spm.read_folder(paths[0], source)
    if paths[0].is_dir():
        raise InputError(
            f"{paths[0]}: holds no first level that wuc knows: no SPM.mat, FEAT folder, "
            "X.xmat.1D, GLMsingle file, betas.tsv or effect maps. Name the beta images "
            "themselves; for BOLD data, run `wuc glm` first."
        )
    if ending(paths[0]) in (".npy", ".mat", ".h5", ".hdf5", ".pkl"):
        raise InputError(
            f"{paths[0]}: is neither an SPM.mat nor GLMsingle's output. "
            "Save patterns as an NPZ with `patterns`, `run` and `condition`."
        )
    return (
        tables.read_npz_patterns(paths[0]) if ending(paths[0]) == ".npz" else tables.read(paths[0])
    )
