"""A folder with a betas.tsv, as `wuc glm` and `wuc simulate` write it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.results import positions_of
from wuc_cli.errors import InputError, counted, reading
from wuc_cli.formats.images.pairing import join_hemispheres
from wuc_cli.formats.paths import is_image, matching, plain_label
from wuc_cli.formats.tables.reading import read_table
from wuc_cli.formats.text import read_json
from wuc_cli.output_names import BETAS_RECORD, BETAS_TABLE
from wuc_cli.record import note
from wuc_cli.results.rdms.stored import CURE, check_version
from wuc_cli.settings import Source
from wuc_cli.sources.first_level import FirstLevel, Residuals, Run, Series, checked_design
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
    residuals = list(filter(is_image, matching(folder, "*_residuals.*")))
    if designs and not source.design:
        note(f"{folder}: its *_design.tsv files are taken as the runs' designs.")
        level = with_designs(level, designs)
    if residuals and not source.residuals:
        note(f"{folder}: its *_residuals images are taken as the runs' residuals.")
        level = with_residuals(level, join_hemispheres(residuals))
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
        if "trial_covariance" in entry:
            run = _with_trials(run, folder / entry["trial_covariance"])
            names = [beta.label for beta in run.betas]
        else:
            names = [beta.condition for beta in run.betas]
            held = list(dict.fromkeys(names))
            rows = positions_of(names, held)
            sigma_k = read_sigma_k(folder / entry["sigma_k"], held, of_one_run=True)
            run = replace(run, covariance=sigma_k[rows][:, rows])
        if "design" in entry and (folder / entry["design"]).is_file():
            run = replace(run, time_courses=_time_courses(folder / entry["design"], names))
        if "residuals" in entry:
            path = folder / entry["residuals"]
            residuals = Residuals((Series(path),), str(path))
            run = replace(run, residuals=residuals, dof=float(entry["dof"]))
        runs.append(run)
    return replace(level, package="a wuc folder", runs=tuple(runs))


def _with_trials(run: Run, path: Path) -> Run:
    """The run with its trials' names and covariance.

    Trials are found by their volume, so the betas table may lack some, or label them anew.
    """
    table, volumes = read_table(path), [beta.volume or 0 for beta in run.betas]
    names = table.header[1:]
    covariance = table.matrix(list(range(1, len(table.header))), finite=True)
    if len(covariance) != len(names) or max(volumes) >= len(names):
        raise InputError(
            f"{path}: has {counted(len(covariance), 'row')} for {counted(len(names), 'trial')}, "
            f"and the betas of run {run.label} go up to volume {max(volumes)}. {CURE}"
        )
    if len({beta.path for beta in run.betas}) > 1:
        raise InputError(
            f"{path}: describes one image of trials, but {BETAS_TABLE} lists several for run "
            f"{run.label}. Keep each trial in the run in which it was fitted."
        )
    if not (np.diag(covariance) > 0).all() or not np.allclose(covariance, covariance.T):
        raise InputError(f"{path}: is not a covariance matrix. {CURE}")
    betas = tuple(replace(beta, label=names[beta.volume or 0]) for beta in run.betas)
    return replace(run, betas=betas, covariance=covariance[np.ix_(volumes, volumes)])


def _time_courses(path: Path, names: list[str]) -> Array | None:
    """The design's columns of these betas; None where the betas table has other names."""
    table = read_table(path)
    if not set(names) <= set(table.header):
        return None
    return checked_design(table.matrix(list(map(table.header.index, names)), finite=True), path)


READER = Reader(recognises, read, sign=BETAS_TABLE)
