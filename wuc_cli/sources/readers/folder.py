"""A folder with a betas.tsv, as `wuc glm` and `wuc simulate` write it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from wuc_cli.core.arrays import Array
from wuc_cli.core.results import positions_of
from wuc_cli.errors import reading
from wuc_cli.formats.paths import is_image, matching, plain_label
from wuc_cli.formats.tables.reading import read_table
from wuc_cli.formats.text import read_json
from wuc_cli.output_names import BETAS_RECORD, BETAS_TABLE
from wuc_cli.record import note
from wuc_cli.results.rdms.stored import CURE, check_version
from wuc_cli.settings import Source
from wuc_cli.sources.first_level import FirstLevel, Residuals, Series, checked_design
from wuc_cli.sources.options import with_designs, with_residuals
from wuc_cli.sources.reader import Reader
from wuc_cli.sources.readers import tables
from wuc_cli.sources.run_designs import read_sigma_k


def recognises(paths: list[Path], source: Source) -> bool:
    return len(paths) == 1 and (paths[0] / BETAS_TABLE).is_file()


def read(paths: list[Path], source: Source) -> FirstLevel:
    folder = paths[0]
    level = replace(tables.read(folder / BETAS_TABLE), origin=folder)
    manifest = read_json(folder / BETAS_RECORD) if (folder / BETAS_RECORD).exists() else {}
    if "format_version" in manifest and "runs" in manifest:
        check_version(manifest, folder / BETAS_RECORD)
        with reading(folder / BETAS_RECORD, "a list of runs", CURE):
            if manifest["kind"] == "glm":
                level = _with_glm(level, dict(manifest["settings"]))
            return _from_manifest(level, manifest["runs"], folder)
    designs = matching(folder, "*_design.tsv")
    residuals = list(filter(is_image, matching(folder, "*_residuals.nii*")))
    if designs and not source.design:
        note(f"{folder}: its *_design.tsv files are taken as the runs' designs.")
        level = with_designs(level, designs)
    if residuals and not source.residuals:
        note(f"{folder}: its *_residuals images are taken as the runs' residuals.")
        level = with_residuals(level, residuals)
    return level


def _with_glm(level: FirstLevel, settings: dict[str, Any]) -> FirstLevel:
    order = settings.get("order")
    level = replace(level, glm=settings, order_from="source" if order else "timing")
    # The first run may lack a condition, so the betas table alone cannot hold the order.
    if isinstance(order, list) and set(order) >= (held := set(level.conditions)):
        return replace(level, order=tuple(name for name in order if name in held))
    return level


def _from_manifest(level: FirstLevel, entries: list[dict[str, str]], folder: Path) -> FirstLevel:
    by_label = {plain_label(entry["run"]): entry for entry in entries}
    runs = []
    for run in level.runs:
        entry = by_label[run.label]
        names = [beta.condition for beta in run.betas]
        held = list(dict.fromkeys(names))
        rows = positions_of(names, held)
        covariance = read_sigma_k(folder / entry["sigma_k"], held, of_one_run=True)[rows][:, rows]
        run = replace(run, covariance=covariance)
        if "design" in entry and (folder / entry["design"]).is_file():
            run = replace(run, time_courses=_time_courses(folder / entry["design"], names))
        if "residuals" in entry:
            path = folder / entry["residuals"]
            residuals = Residuals((Series(path),), str(path))
            run = replace(run, residuals=residuals, dof=float(entry["dof"]))
        runs.append(run)
    return replace(level, package="a wuc folder", runs=tuple(runs))


def _time_courses(path: Path, names: list[str]) -> Array | None:
    """The design's columns of these conditions; None where the betas table has other names."""
    table = read_table(path)
    if not set(names) <= set(table.header):
        return None
    return checked_design(table.matrix(list(map(table.header.index, names)), finite=True), path)


READER = Reader(recognises, read, sign=BETAS_TABLE)
