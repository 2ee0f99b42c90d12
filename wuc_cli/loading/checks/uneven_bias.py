"""Whether noise alone gives correlation distances a pattern, which a model could resemble."""

from collections.abc import Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.mean_errors import UNEVEN_BIAS, MeanErrors
from wuc_cli.core.distances.condition_noise import variance_misfit
from wuc_cli.core.pairs import to_pairs
from wuc_cli.record import warn
from wuc_cli.sources.first_level import FirstLevel

# A balanced block design stays under these, and a condition that lacks one run in six does not.
_UNEVEN_VARIANCES, _UNEVEN_CORRELATIONS, _UNEVEN_OVERLAP = 1.18, 0.15, 0.25
_SURE_Z, _SERIOUS_SPREAD = 3.1, 0.25
_MANY_MISSING = 0.1


def warn_of_uneven_design(level: FirstLevel, errors: MeanErrors, repeated_in: Array) -> None:
    """`repeated_in`, (M, n), says which runs hold the conditions that are in several."""
    variances = np.diag(errors.sigma_k)
    correlations = to_pairs(errors.sigma_k / np.sqrt(np.outer(variances, variances)))
    causes = {
        "some conditions are measured more precisely than others": variances[errors.held].max()
        > _UNEVEN_VARIANCES * variances[errors.held].min(),
        "the design correlates the noise of some pairs": np.ptp(correlations[errors.estimable])
        > _UNEVEN_CORRELATIONS,
        "some pairs share more runs than others": _overlap_range(repeated_in) > _UNEVEN_OVERLAP,
    }
    if present_causes := [cause for cause, holds in causes.items() if holds]:
        cure = " The default distance avoids this, if need be with --pairing trials."
        warn(
            f"{level.origin}: {UNEVEN_BIAS}, because {', and '.join(present_causes)}. A model that "
            "resembles this pattern scores above 0 even in pure noise, whatever the method."
            + cure
            * (repeated_in.shape[1] > 1)
        )


def _overlap_range(present: Array) -> float:
    """How far pairs of these (M, K) conditions differ in the overlap of their runs."""
    shares = present / np.sqrt(present.sum(0))
    return float(np.ptp(to_pairs(shares.T @ shares))) if present.shape[1] > 1 else 0.0


def warn_of_noisy_conditions(
    level: FirstLevel, means: Sequence[Array], held: Sequence[Array]
) -> None:
    """From each run's (K, P) means and the conditions that it holds."""
    if len(means) < 2:
        return
    rows = [run[in_run] for run, in_run in zip(means, held, strict=True)]
    if np.all(held):  # what a whole run shares then adds to all conditions alike
        rows = [run - run.mean(0) for run in rows]
    conditions = np.nonzero(held)[1]
    misfit = variance_misfit(np.vstack(rows), conditions, np.ones(len(conditions)))
    if misfit and misfit.z > _SURE_Z and misfit.spread > _SERIOUS_SPREAD:
        warn(
            f"{level.origin}: {UNEVEN_BIAS}, because some conditions vary more between runs than "
            "others. A model that sets those conditions apart scores above 0 even in pure noise. "
            "The default distance avoids this."
        )
