"""`wuc inspect`: a first level as it is understood."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from wuc_cli.core.results import Table
from wuc_cli.errors import counted, listing
from wuc_cli.formats.hemispheres import is_there
from wuc_cli.formats.images.reading import open_image
from wuc_cli.job import job
from wuc_cli.loading.checks.same_order import check_order
from wuc_cli.loading.checks.weak_betas import find_weak_betas
from wuc_cli.record import note, provenance, warn
from wuc_cli.settings import Paths, Source
from wuc_cli.sources.first_level import FirstLevel
from wuc_cli.sources.recognition import read_first_level
from wuc_cli.sources.run_designs import residual_dof


def inspect_source(source: Source | Paths) -> Table:
    """Show how a first level is understood, without reading its voxels.

    Parameters
    ----------
    source : Source or path
        One subject's first level.

    Returns
    -------
    Table
        One row for each beta, with its `run`, `condition`, `path` and `volume`. The provenance
        holds the degrees of freedom, the residuals, and what is left out or missing.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> len(wuc.inspect_source("sample_data/sub-01").rows)
    30
    """
    with job():
        level = read_first_level(
            source if isinstance(source, Source) else Source(source), for_analysis=False
        )
        note(
            f"{level.origin}: {level.package}, with {counted(len(level.runs), 'run')} and "
            f"{counted(len(level.conditions), 'condition')}: {listing(level.conditions)}."
        )
        dofs = _report_noise(level)
        _report_gaps(level)
        find_weak_betas(level)
        check_order(level)
        rows = [
            (run.label, beta.condition, str(beta.path), beta.volume)
            for run in level.runs
            for beta in run.betas
        ]
        settings = {
            "source": level.package,
            "dof": dofs,
            "residuals": [run.residuals and run.residuals.description for run in level.runs],
            "left_out": [*level.left_out, *level.unselected],
        }
        return Table(("run", "condition", "path", "volume"), rows, provenance("betas", settings))


def relative_to(betas: Table, folder: Path) -> Table:
    """The table with its paths as a betas table in this folder must give them."""
    rows = [(*row[:2], os.path.relpath(row[2], folder.resolve()), row[3]) for row in betas.rows]
    return replace(betas, rows=rows)


def _report_noise(level: FirstLevel) -> list[float | None]:
    dofs = []
    for run in level.runs:
        series = run.residuals.series[0] if run.residuals else None
        known = run.dof is not None or run.design is not None
        kept = None
        if series and not known and is_there(series.path):
            kept = np.ones(len(series.volumes or range(open_image(series.path).count)), bool)
        dofs.append(residual_dof(run, kept)[0])
    if all(dofs):
        total = sum(dof or 0 for dof in dofs)
        by_run = listing((f"{dof:g}" for dof in dofs), 24)
        note(f"The runs' residual degrees of freedom are {by_run} ({total:g} in all).")
    described = dict.fromkeys(run.residuals.description for run in level.runs if run.residuals)
    if all(run.residuals for run in level.runs):
        note(f"The residuals are: {listing(described, 3)}.")
    elif all(run.variance for run in level.runs):
        variance = level.runs[0].variance
        note(f"There are no residuals, only the variance in {variance}. {level.more_noise}")
    else:
        which = " for some runs" if described else ""
        note(f"There are no residuals{which}. {level.more_noise}".strip())
    designed = all(run.design or run.covariance is not None for run in level.runs)
    origin = "design" if designed else "numbers of trials"
    note(f"The conditions' noise covariance, Σ_K, comes from the {origin}.")
    return dofs


def _report_gaps(level: FirstLevel) -> None:
    for run in level.runs:
        held = {beta.condition for beta in run.betas}
        if lacking := [name for name in level.conditions if name not in held]:
            note(f"Run {run.label} lacks {listing(lacking)}.")
    paths = dict.fromkeys(beta.path for run in level.runs for beta in run.betas)
    paths |= {s.path: None for run in level.runs if run.residuals for s in run.residuals.series}
    absent = [path for path in paths if not is_there(path)]
    for path in paths:
        if path.suffix == ".HEAD" and path.exists() and not open_image(path).data_path.exists():
            absent.append(path.with_suffix(".BRIK"))
    if absent:
        warn(f"Missing: {counted(len(absent), 'image')}: {listing(absent, 3)}.")
    if len(level.runs) < 2:
        warn("There is one run only; crossvalidated distances need at least 2 runs.")
