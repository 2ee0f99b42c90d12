"""Whether the conditions come in the same order in every run.

Whatever is locked to the time in a run, such as fatigue or the response to the trial before, then
repeats across runs, and crossvalidation takes it for a difference between the conditions.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.results import positions_of
from wuc_cli.record import warn
from wuc_cli.sources.first_level import FirstLevel, Run

_SAME, _PARTLY_SAME = 0.7, 0.25  # mean correlations between runs
_LEAST_Z = 5
_AMPLE_CONDITIONS = 512  # in each run; of many more, an evenly spaced sample is checked


def check_order(level: FirstLevel) -> None:
    runs = [run for run in level.runs if _is_timed(run, level) and len(run.conditions) > 1]
    if len(runs) < 2:
        return
    step = max(1, min(len(run.conditions) for run in runs) // _AMPLE_CONDITIONS)
    conditions = level.conditions[::step]
    courses = [_by_condition(run, conditions) for run in runs]
    courses = [(columns, values) for columns, values in courses if len(columns) > 1]
    if len(courses) < 2:
        return
    likeness = order_likeness(courses, len(conditions))
    # Random orders of one block a condition give the widest spread of this mean around 0.
    n_conditions = min(len(columns) for columns, _ in courses)
    z = likeness * np.sqrt((n_conditions - 1) * len(courses) * (len(courses) - 1) / 2)
    if likeness > _SAME or _has_one_sequence(courses):
        extent = ""
    elif likeness > _PARTLY_SAME and z > _LEAST_Z:
        extent = "partly "
    else:
        return
    warn(
        f"{level.origin}: the conditions come {extent}in the same order in every run (their time "
        f"courses correlate at {likeness:.2f} between runs). Anything that is locked to the time "
        "in a run, or to the trial before, then counts as a difference between conditions, and "
        "crossvalidation does not remove it. Interpret the distances with care; only orders that "
        "differ between runs avoid this."
    )


def _is_timed(run: Run, level: FirstLevel) -> bool:
    return run.time_courses is not None or run.design is not None or level.chronological


def _by_condition(run: Run, conditions: Sequence[str]) -> tuple[Array, Array]:
    """The positions of those of `conditions` that the run holds, and their (T, n) time courses.

    Without a design, each of the run's betas is one step in time.
    """
    positions = positions_of([beta.condition for beta in run.betas], conditions)
    columns = np.unique(positions[positions >= 0])
    members = (positions[:, None] == columns).astype(float)
    if run.time_courses is not None:
        return columns, run.time_courses @ members
    if run.design is not None:
        return columns, run.design.matrix[:, list(run.design.columns)] @ members
    return columns, members


def order_likeness(courses: Sequence[tuple[Array, Array]], n_conditions: int) -> float:
    """The mean correlation between two runs' differences of conditions: 1 for equal designs.

    Runs of unequal length are laid together both at their starts and at their ends.
    """
    totals = np.zeros((2, max(len(values) for _, values in courses), n_conditions))
    for columns, values in courses:
        values = values - values.mean(0)
        values /= np.maximum(np.linalg.norm(values, axis=0), 1e-300)
        values -= values.mean(1, keepdims=True)  # rest periods at the same times do no harm
        values /= max(np.linalg.norm(values), 1e-300)
        totals[0][: len(values), columns] += values
        totals[1][-len(values) :, columns] += values
    n_runs = len(courses)
    return float(((totals**2).sum((1, 2)).max() - n_runs) / (n_runs * (n_runs - 1)))


def _has_one_sequence(courses: Sequence[tuple[Array, Array]]) -> bool:
    """Whether all runs show one order, however jittered, that is too long to recur by chance."""
    first = _sequence(*courses[0])
    # No fewer orders than this exist, also where each condition is shown once.
    log_orders = (len(first) - 1) * np.log(max(len(set(first)) - 1, 1)) / 2
    if log_orders * (len(courses) - 1) < np.log(1000):
        return False
    return all(_sequence(*run) == first for run in courses[1:])


def _sequence(columns: Array, values: Array) -> list[int]:
    """The conditions in the order in which each is the one with the strongest response."""
    values = values - np.median(values, axis=0)
    values /= np.maximum(values.max(0), 1e-300)
    strongest = values.argmax(1)[values.max(1) > 0.5]
    return [int(columns[column]) for column, _ in groupby(strongest)]
