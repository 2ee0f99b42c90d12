"""How well each run's patterns agree with those of the other runs."""

import numpy as np

from wuc_cli.core.arrays import Array


def run_agreement(patterns: Array, present: Array) -> Array:
    """(M,) cosines between each run's (K, P) patterns and the other runs' mean patterns.

    `patterns` is (M, K, P), and `present` (M, K) says which conditions each run holds. With B_m
    the patterns of run m and B̄_m the mean of the others, both over the conditions that they share
    and less their mean over these conditions,

        agreement_m = ⟨B_m, B̄_m⟩ / (‖B_m‖ ‖B̄_m‖).

    It is 0 on average in pure noise, and NaN where a run shares under two conditions.
    """
    total, counts = patterns.sum(0, where=present[..., None]), present.sum(0)
    agreements = np.full(len(patterns), np.nan)
    for run, holds in enumerate(present):
        shared = holds & (counts > 1)
        if shared.sum() < 2:
            continue
        this_run = patterns[run, shared]
        others = (total[shared] - this_run) / (counts[shared, None] - 1)
        this_run -= this_run.mean(0)
        others -= others.mean(0)
        if lengths := np.linalg.norm(this_run) * np.linalg.norm(others):
            agreements[run] = np.vdot(this_run, others) / lengths
    return agreements
