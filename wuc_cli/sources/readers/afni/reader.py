"""AFNI: 3dDeconvolve or 3dREMLfit, with a fit per run, a label per run, or per-trial betas."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import design_covariance
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.images.reading import open_image
from wuc_cli.formats.paths import (
    ending,
    is_image,
    label_runs,
    matching,
    pair_with_runs,
    refuse_mixed_subjects,
)
from wuc_cli.record import note, warn
from wuc_cli.settings import Source
from wuc_cli.sources.first_level import Beta, FirstLevel, Fit, Residuals, Run, Series, Share
from wuc_cli.sources.naming import without_run_marks
from wuc_cli.sources.reader import Reader
from wuc_cli.sources.readers.afni.datasets import (
    beta_bricks,
    brick_labels,
    find_anatomy,
    find_bucket,
    find_residuals,
    is_reml,
    is_whitened,
    recorded_scans,
)
from wuc_cli.sources.readers.afni.xmat import (
    Stimulus,
    Xmat,
    fitted_designs,
    is_by_product,
    read_xmat,
)

_BASIS_SETS = ("TENT", "CSPLIN", "POLY", "SIN", "TRIG", "EXPR")
_REFIT = (
    "Refit with one 3dDeconvolve call per run, with one stimulus label for each condition and "
    "run (face_run1, face_run2, …), or with -stim_times_IM."
)


def _is_bucket(path: Path) -> bool:
    if not is_image(path):
        return False
    image = open_image(path)
    if any(label.endswith(("_Coef", "_Fstat")) for label in brick_labels(image)):
        return True
    return bool(beta_bricks(image) and fitted_designs(path.parent))


def recognises(paths: list[Path], source: Source) -> bool:
    if any(ending(path) == ".1d" for path in paths):
        return True
    if paths[0].is_dir():
        return bool(fitted_designs(paths[0])) or any(map(_is_bucket, matching(paths[0], "*.HEAD")))
    return _is_bucket(paths[0])


def read(paths: list[Path], source: Source) -> FirstLevel:
    buckets = list(dict.fromkeys(open_image(path).path for path in paths if is_image(path)))
    designs = [path for path in paths if ending(path) == ".1d"]
    designs += [design for path in paths if path.is_dir() for design in fitted_designs(path)]
    for bucket in buckets or ([] if designs else filter(_is_bucket, matching(paths[0], "*.HEAD"))):
        if not beta_bricks(open_image(bucket)):
            raise InputError(
                f"{bucket}: has no _Coef sub-bricks, so it holds no betas. Give the -bucket or "
                "-cbucket of 3dDeconvolve, or the -Rbuck or -Rbeta of 3dREMLfit."
            )
    if not designs:
        designs = [
            d for folder in dict.fromkeys(b.parent for b in buckets) for d in fitted_designs(folder)
        ]
    if not designs:
        raise InputError(f"{paths[0]}: has no X.xmat.1D beside it. Name the design as well.")
    if buckets and len(buckets) != len(designs):
        raise InputError(
            f"{listing(buckets, 3)}: {counted(len(buckets), 'bucket')} for "
            f"{counted(len(designs), 'design')}. Give one bucket for each X.xmat.1D."
        )
    fits = []
    refuse_mixed_subjects(designs)
    labels, named = label_runs(designs)
    buckets = pair_with_runs(buckets, labels, "The bucket", named=named) if buckets else []
    for index, path in enumerate(designs):
        if is_by_product(path):
            raise InputError(f"{path}: is not the design that was fitted. Give X.xmat.1D.")
        shared = sum(other.parent == path.parent for other in designs) > 1
        beside = [bucket for bucket in buckets if bucket.parent == path.parent]
        given = beside if len(beside) == 1 else buckets[index : index + 1]
        fits.append(_read_fit(read_xmat(path), given, shared))
    runs = [run for fit in fits for run in fit.runs]
    used = [
        (beta.path, beta.volume) for run in runs for beta in run.betas if beta.volume is not None
    ]
    if len(set(used)) < len(used):
        raise InputError(
            f"{listing(designs, 3)}: several designs point to the same bucket. Keep each run's "
            "design and bucket in a folder of their own, or put run-N in both names."
        )
    if len(runs) != len(designs):
        labels, named = [str(index + 1) for index in range(len(runs))], False
    return FirstLevel(
        "AFNI",
        paths[0],
        tuple(replace(run, label=label) for run, label in zip(runs, labels, strict=True)),
        left_out=tuple(dict.fromkeys(name for fit in fits for name in fit.left_out)),
        plain_names=without_run_marks(*(fit.runs for fit in fits)),
        unusable={name: reason for fit in fits for name, reason in fit.unusable.items()},
        doubtful={name: reason for fit in fits for name, reason in fit.doubtful.items()},
        named_runs=named or len(designs) == 1,
        more_noise="Refit with -errts, or give the errts dataset with --residuals.",
    )


def _amplitude_columns(xmat: Xmat, stimulus: Stimulus) -> list[int]:
    """The stimulus's columns without derivatives and modulators; none for a basis set."""
    formula, columns = stimulus.formula.upper(), stimulus.columns
    if len(columns) == 1:
        return list(columns)
    if not formula:  # not stated: lags or tents would each span all runs
        is_set = any(len(xmat.runs_of(c)) > 1 for c in columns) or len(xmat.run_starts) == 1
        return [] if is_set else list(columns)
    if formula.startswith(_BASIS_SETS):
        return []
    spm = re.match(r"SPMG([123]?)", formula)
    n_functions = int(spm[1] or 2) if spm else 1  # plain SPMG is SPMG2
    per_trial, modulated = "_IM" in stimulus.option, "_AM" in stimulus.option
    if len(columns) % n_functions:
        raise InputError(
            f"{xmat.path}: {stimulus.label} has {len(columns)} columns, which does not fit the "
            f"{n_functions} functions of {stimulus.formula}. Write it again with 3dDeconvolve -x1D."
        )
    if per_trial:
        return list(columns[::n_functions])
    return [columns[0]] if modulated or len(columns) == n_functions else []


def _basis_sets(xmat: Xmat) -> dict[str, str]:
    return {
        stimulus.label: f"{xmat.path}: {stimulus.label} has several basis functions "
        f"({stimulus.formula}; columns {stimulus.columns[0]} to {stimulus.columns[-1]}), so no "
        "single beta is its amplitude. Refit with BLOCK, GAM or SPMG, or list the sub-bricks you "
        "want in a betas table."
        for stimulus in xmat.stimuli
        if not _amplitude_columns(xmat, stimulus)
    }


def _columns_by_run(xmat: Xmat) -> list[dict[int, str]]:
    """For each run, the columns that are its betas, with their stimulus labels."""
    by_run: list[dict[int, str]] = [{} for _ in xmat.run_starts]
    spanning: dict[str, str] = {}
    for stimulus in xmat.stimuli:
        for column in _amplitude_columns(xmat, stimulus):
            runs = xmat.runs_of(column)
            if len(runs) == 1:
                by_run[runs[0]][column] = stimulus.label
            elif runs:
                spanning[stimulus.label] = stimulus.formula
            else:
                note(
                    f"{xmat.path}: the column {xmat.labels[column]} is all zero, so it is treated "
                    "as missing."
                )
    if spanning and sum(map(bool, by_run)) < 2:
        raise InputError(
            f"{xmat.path}: has one beta across all {len(by_run)} runs for {listing(spanning)} "
            f"({xmat.dof} dof), but crossvalidation needs betas for each run. {_REFIT}"
        )
    if spanning:
        warn(f"{xmat.path}: {listing(spanning)} has one beta across runs, and is left out.")
    return by_run


def _time_courses(xmat: Xmat, run: int, columns: list[int]) -> Array:
    """These columns over all of the run's volumes, with 0 at the censored ones."""
    full = np.zeros((xmat.n_full, len(columns)))
    full[xmat.good] = xmat.matrix[:, columns]
    return np.split(full, xmat.run_starts[1:])[run]


def _read_fit(xmat: Xmat, given: list[Path], shared: bool) -> FirstLevel:
    by_run, unusable = _columns_by_run(xmat), _basis_sets(xmat)
    used = [column for columns in by_run for column in columns]
    if not used:
        no_events = f"{xmat.path}: has no stimulus with events. {_REFIT}"
        raise InputError(next(iter(unusable.values()), no_events))
    bucket = find_bucket(xmat, [xmat.labels[column] for column in used], given, shared)
    bricks = beta_bricks(bucket) if bucket else {}
    path = bucket.path if bucket else xmat.path.with_name("stats.HEAD")
    errts = find_residuals(xmat, bucket, shared)
    covariance = design_covariance(xmat.matrix)[0]
    fit = Fit(xmat.path, xmat.matrix, covariance, not (bucket and is_reml(bucket)))
    lengths, dof, runs = np.diff([*xmat.run_starts, xmat.n_full]), xmat.dof, []
    for index, columns in enumerate(by_run):
        rows = np.flatnonzero(xmat.run_of_row == index)
        if not columns:
            warn(f"{xmat.path}: run {index + 1} has no stimulus of its own, and is left out.")
            continue
        residuals = None
        if errts:
            volumes = xmat.good[rows] if errts.count == xmat.n_full else rows
            series = Series(errts.path, tuple(volumes.tolist()))
            residuals = Residuals((series,), str(errts.path), voxelwise_whitened=is_whitened(errts))
        runs.append(
            Run(
                "",
                tuple(
                    Beta(name, path, bricks.get(xmat.labels[column]), xmat.labels[column])
                    for column, name in columns.items()
                ),
                residuals,
                covariance=covariance[np.ix_(list(columns), list(columns))],
                dof=dof * len(rows) / len(xmat.good),
                length=int(lengths[index]),
                share=Share(fit, rows, tuple(columns)),
                time_courses=_time_courses(xmat, index, list(columns)),
                anatomy=find_anatomy(xmat, index, bucket),
                scans=recorded_scans(xmat, index),
            )
        )
    if len(xmat.good) < xmat.n_full:
        note(f"{xmat.path}: {xmat.n_full - len(xmat.good)} censored time points are left out.")
    others = (label for column, label in enumerate(xmat.labels) if column not in used)
    return FirstLevel(
        "AFNI",
        xmat.path,
        tuple(runs),
        left_out=tuple(re.sub(r"Run#\d+Pol#\d+", "drift", label) for label in others),
        unusable=unusable,
        doubtful={
            stimulus.label: "given without a response model and perhaps confounds"
            for stimulus in xmat.stimuli
            if not stimulus.formula and stimulus.columns[0] in used
        },
    )


READER = Reader(recognises, read, sign="X.xmat.1D")
