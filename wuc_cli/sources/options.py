"""The options that apply to every SOURCE: --residuals, --design, --dof, --select and --rename."""

from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import numpy as np

from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.images.reading import open_image
from wuc_cli.formats.paths import expand, pair_with_runs, refuse_repeats, require
from wuc_cli.formats.tables.cells import clean_name
from wuc_cli.record import note, warn
from wuc_cli.settings import Source, as_list
from wuc_cli.sources.condition_order import with_order
from wuc_cli.sources.first_level import FirstLevel, Residuals, Run, Series, looks_like_nuisance
from wuc_cli.sources.naming import matching_names, renamed, with_order_origin
from wuc_cli.sources.run_designs import read_design


def apply_options(level: FirstLevel, source: Source) -> FirstLevel:
    usual_names = {name: level.plain_names.get(name, name) for name in level.conditions}
    if marked := [f"{old} is {new}" for old, new in usual_names.items() if old != new]:
        note(f"{level.origin}: the run's number is taken off the names, so {marked[0]}.")
    names = renamed(usual_names, as_list(source.rename), level.origin)
    _refuse_unusable(level, as_list(source.select))
    if source.select:
        level = _select(level, as_list(source.select), names)
    else:
        _warn_of_confounds(level, names)
    if designs := expand(source.design):
        level = with_designs(level, designs * len(level.runs) if len(designs) == 1 else designs)
        if len(designs) == 1 < len(level.runs):
            note(f"{designs[0]}: is taken as the design of every run.")
    if dofs := as_list(source.dof):
        level = _with_dof(level, dofs)
    if residuals := expand(source.residuals):
        level = with_residuals(level, residuals)
    # Last, since the columns of --design bear the old names.
    if changes := [f"{old} to {new}" for old, new in names.items() if new != usual_names[old]]:
        note(f"Renamed: {listing(changes)}.")
    level = _with_names(level, names)
    if source.order:
        return replace(with_order(level, source.order), order_from="source")
    return level


def _refuse_unusable(level: FirstLevel, patterns: list[str]) -> None:
    for pattern in map(clean_name, patterns or ["*"]):
        for name in matching_names(pattern, [*level.conditions, *level.unusable]):
            if name in level.unusable:
                usable = set(level.conditions) - set(level.unusable)
                cure = " Or name only the other conditions with --select." if usable else ""
                raise InputError(level.unusable[name] + cure)


def _warn_of_confounds(level: FirstLevel, names: dict[str, str]) -> None:
    doubts = {
        name: "named like nuisance regressors"
        for name in names.values()
        if looks_like_nuisance(name)
    }
    doubts |= {names[name]: reason for name, reason in level.doubtful.items() if name in names}
    for reason in dict.fromkeys(doubts.values()):
        warn(
            f"{listing(name for name in doubts if doubts[name] == reason)}: {reason}, but taken as "
            "conditions. Choose the conditions with --select."
        )


def _with_names(level: FirstLevel, names: dict[str, str]) -> FirstLevel:
    if all(old == new for old, new in names.items()):
        return level
    runs = (
        replace(run, betas=tuple(replace(b, condition=names[b.condition]) for b in run.betas))
        for run in level.runs
    )
    order = tuple(dict.fromkeys(names[name] for name in level.conditions))
    new = replace(level, runs=tuple(runs), order=order)
    has_trials = any(len(run.conditions) < len(run.betas) for run in new.runs)
    return with_order_origin(new) if has_trials and new.glm is None else new


def _paired(level: FirstLevel, files: list[Path], option: str) -> list[tuple[Run, Path]]:
    labels = [run.label for run in level.runs]
    paired = pair_with_runs(files, labels, option, named=level.named_runs)
    return list(zip(level.runs, paired, strict=True))


def select_names(patterns: list[str], names: tuple[str, ...], origin: object) -> list[str]:
    """The names that are given outright or match a wildcard, in their own order."""
    chosen: set[str] = set()
    for pattern in map(clean_name, patterns):
        matches = matching_names(pattern, names)
        if not matches:
            raise InputError(
                f"{origin}: has no condition {pattern!r} to --select. "
                f"Choose from {listing(names, 30)}."
            )
        chosen.update(matches)
    return [name for name in names if name in chosen]


def _select(level: FirstLevel, patterns: list[str], names: dict[str, str]) -> FirstLevel:
    """Keep the conditions that match by their new `names`, or else by those in the files."""
    new_names = tuple(dict.fromkeys(names.values()))
    wanted: set[str] = set()
    for pattern in map(clean_name, patterns):
        if not matching_names(pattern, new_names) and (stored := matching_names(pattern, names)):
            wanted.update(stored)
        else:
            matches = set(select_names([pattern], new_names, level.origin))
            wanted.update(old for old, new in names.items() if new in matches)
    chosen = [name for name in level.conditions if name in wanted]
    remaining = {names[name] for name in chosen}
    unselected = tuple(
        name for name in dict.fromkeys([*new_names, *level.unusable]) if name not in remaining
    )
    dropped = (old if new in remaining else new for old, new in names.items() if old not in wanted)
    if shown := dict.fromkeys([*dropped, *level.unusable]):
        note(f"Left out by --select: {listing(shown, 30)}.")
    runs = []
    for run in level.runs:
        rows = [row for row, beta in enumerate(run.betas) if beta.condition in wanted]
        runs.append(replace(run.take(rows), n_unselected=len(set(run.conditions) - wanted)))
    return replace(level, runs=tuple(runs), order=tuple(chosen), unselected=unselected)


def with_designs(level: FirstLevel, files: list[Path]) -> FirstLevel:
    runs = []
    for run, path in _paired(level, files, "--design"):
        design = read_design(path, [beta.condition for beta in run.betas])
        length = run.length or len(design.matrix)
        runs.append(replace(run, design=design, covariance=None, dof=None, length=length))
    return replace(level, runs=tuple(runs))


def _with_dof(level: FirstLevel, dofs: list[float]) -> FirstLevel:
    if len(dofs) not in (1, len(level.runs)) or not all(0 < dof < np.inf for dof in dofs):
        raise InputError(
            f"--dof {listing(f'{dof:g}' for dof in dofs)}: give one positive number for every "
            f"run, or one for each of the {len(level.runs)} runs."
        )
    each = dofs * len(level.runs) if len(dofs) == 1 else dofs
    runs = (replace(run, dof=dof) for run, dof in zip(level.runs, each, strict=True))
    return replace(level, runs=tuple(runs))


def _given(series: Series) -> Residuals:
    whitened = "wherr" in series.path.name.lower()
    return Residuals((series,), str(series.path), given=True, voxelwise_whitened=whitened)


def with_residuals(level: FirstLevel, files: list[Path]) -> FirstLevel:
    refuse_repeats(files, "residuals")
    level = replace(level, runs=tuple(replace(run, variance_divisor=None) for run in level.runs))
    if len(files) == 1 < len(level.runs):
        return _with_joined_residuals(level, require(files[0]))
    runs = (
        replace(run, residuals=_given(Series(path)))
        for run, path in _paired(level, files, "--residuals")
    )
    return replace(level, runs=tuple(runs))


def _with_joined_residuals(level: FirstLevel, path: Path) -> FirstLevel:
    """Split one file among the runs, where their lengths or dof show that it holds them all."""
    count, n_runs = open_image(path).count, len(level.runs)
    lengths, dofs = [run.length or 0 for run in level.runs], [run.dof or 0 for run in level.runs]
    proven = all(lengths) or all(dofs)
    if not all(lengths):
        lengths = [count // n_runs] * n_runs
    if sum(lengths) != count or sum(dofs) > count or min(lengths) < 2:
        raise InputError(
            f"{path}: is the only residual file for {n_runs} runs, and its "
            f"{counted(count, 'volume')} look like one run's, not all. Give one file per run."
        )
    note(f"{path}: is taken to hold all {n_runs} runs, one after the other.")
    runs = []
    for run, length, end in zip(level.runs, lengths, accumulate(lengths), strict=True):
        series = Series(path, tuple(range(end - length, end)))
        residuals = replace(_given(series), unproven_split=not proven)
        runs.append(replace(run, residuals=residuals))
    return replace(level, runs=tuple(runs))
