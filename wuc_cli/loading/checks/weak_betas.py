"""Betas whose regressor is nearly empty, or nearly a copy of others.

Such a beta has so large a variance that it alone decides its condition's distances.
"""

from collections.abc import Sequence
from statistics import median_low

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import listing
from wuc_cli.record import warn
from wuc_cli.sources.first_level import FirstLevel, Run
from wuc_cli.sources.run_designs import beta_variances

# Ratios of variances. Conditions differ much in their numbers and lengths of trials, and whole
# runs in their baselines, so a beta must stand out both from its condition and from its run.
_OVER_CONDITION, _OVER_RUN = 50, 10
_OVER_ALL = 10_000  # for a condition that is nearly empty in every run


def find_weak_betas(level: FirstLevel, kept: Sequence[Array | None] | None = None) -> list[Array]:
    """For each run, which of its betas can hardly be estimated. Warns of them.

    `kept` marks each run's uncensored volumes, where they are known.
    """
    variances = list(map(beta_variances, level.runs, kept or [None] * len(level.runs)))
    by_condition: dict[str, list[float]] = {}
    for run, values in zip(level.runs, variances, strict=True):
        for beta, variance in zip(run.betas, values, strict=True):
            if variance > 0:
                by_condition.setdefault(beta.condition, []).append(variance)
    usual = {name: median_low(values) for name, values in by_condition.items()}
    overall = median_low(usual.values()) if usual else np.inf
    weak, descriptions = [], []
    for run, values in zip(level.runs, variances, strict=True):
        ratios = values / [usual.get(beta.condition, np.inf) for beta in run.betas]
        in_run = median_low(values[values > 0]) if (values > 0).any() else np.inf
        stands_out = (ratios > _OVER_CONDITION) | (values > _OVER_ALL * overall)
        weak.append(stands_out & (values > _OVER_RUN * in_run))
        descriptions += [
            _describe(run, int(row), values[row] / in_run) for row in weak[-1].nonzero()[0]
        ]
    if descriptions:
        warn(
            "Betas that can hardly be estimated are treated as missing: "
            f"{listing(descriptions, 6)}. The usual causes are an event at the very end of a run, "
            "censored volumes, and events that coincide."
        )
    return weak


def _describe(run: Run, row: int, ratio: float) -> str:
    beta = run.betas[row]
    volume = f", volume {beta.volume}" if beta.volume else ""
    return (
        f"{beta.label or beta.condition} in run {run.label} ({beta.path}{volume}; "
        f"{float(f'{ratio:.2g}'):,.0f} times the run's usual variance)"
    )
