"""Where the voxels' noise is taken from."""

from collections.abc import Sequence
from typing import Literal

from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.trial_errors import TrialErrors
from wuc_cli.core.distances.patterns import NoiseOrigin, VoxelNoise
from wuc_cli.core.distances.run_deviations import deviation_dof, other_runs
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.loading.betas import RunBetas
from wuc_cli.record import note
from wuc_cli.settings import DEFAULT_SHRINKAGE, RdmSettings
from wuc_cli.sources.first_level import FirstLevel

LEAST_NOISE_DOF = 5  # under this, the inverse of an estimated variance has no finite variance
_AMPLE_DOF = 50


def choose_noise(level: FirstLevel, settings: RdmSettings) -> tuple[str, NoiseOrigin | None]:
    """The method that `--noise` comes to, and its origin; None where that is the betas."""
    lacking = [run.label for run in level.runs if run.residuals is None]
    has_variance = all(run.variance for run in level.runs)
    method: str = settings.noise
    if 0 < len(lacking) < len(level.runs) and method != "none":
        note(
            f"{level.origin}: run {listing(lacking)} has no residuals, so no run's residuals are "
            "used."
        )
    if method == "auto" and settings.distance == "correlation":
        method = "none"
        note(
            "Correlations are between the betas as they are (--noise none), as in most published "
            "work. --noise univariate divides each voxel by its noise first, much as t values do."
        )
    elif method == "auto":
        method = "multivariate" if not lacking else "univariate" if has_variance else "none"
        if method == "univariate":
            note(
                "There are variance images but no residuals, so noise normalisation is "
                f"univariate. To make it multivariate: {level.more_noise}"
            )
        elif method == "none":
            from_betas = "multivariate" if settings.pairs_runs else "univariate"
            note(
                "There are no residuals, so noise is not normalised (--noise none). "
                f"{level.more_noise} Or use --noise {from_betas} to estimate it from the betas."
            )
    if method != "multivariate" and settings.shrinkage != DEFAULT_SHRINKAGE:
        note(f"--shrinkage has no effect, since noise normalisation is {method}.")
    origin: NoiseOrigin | None = None
    if method == "none":
        origin = "none"
    elif not lacking:
        origin = "residuals"
    elif method == "univariate" and has_variance:
        origin = "variance images"
    if settings.transform and origin in ("residuals", "variance images"):
        raise InputError(
            f"{level.origin}: its {origin} are not in the units of --transform sqrt. "
            "Use --noise none, or leave the residuals out."
        )
    return method, origin


def choose_noise_from_betas(
    level: FirstLevel,
    betas: Sequence[RunBetas],
    errors: ErrorStructure,
    shrinkage: float | Literal["auto"],
) -> VoxelNoise:
    """Repeats within runs where there are enough, or else the other runs for each pair of runs.

    Neither changes when one run's noise changes sign, which is what keeps distances unbiased.
    """
    from_repeats = sum(int((run.counts - 1).clip(0).sum()) for run in betas)
    if isinstance(errors, TrialErrors):
        return _noise_for_trials(level, errors, from_repeats, shrinkage)
    from_others = 0
    if from_repeats < _AMPLE_DOF and errors.estimator == "unbiased":
        from_others = min(
            deviation_dof(errors, other_runs(errors.n_runs, runs)) for runs in errors.run_pairs()
        )
    if from_repeats >= max(from_others, LEAST_NOISE_DOF):
        note(f"Noise is estimated from the repeats of conditions within runs ({from_repeats} dof).")
        return VoxelNoise("repeats", shrinkage, from_repeats)
    if from_others >= LEAST_NOISE_DOF:
        note(f"Noise is estimated for each pair of runs from the other runs ({from_others} dof).")
        return VoxelNoise("other runs", shrinkage, from_others)
    raise InputError(
        f"{level.origin}: has too few runs or repeats ({counted(len(betas), 'run')}) to "
        f"estimate noise without residuals. That takes {LEAST_NOISE_DOF} degrees of freedom, from "
        "repeats within runs or, for unbiased distances, from 4 runs or more. "
        f"{level.more_noise} Or use --noise none."
    )


def _noise_for_trials(
    level: FirstLevel, errors: TrialErrors, from_repeats: int, shrinkage: float | Literal["auto"]
) -> VoxelNoise:
    """The spread of a run's trials holds signal too: that may scale voxels, but not mix them."""
    from_trials = int(errors.counts.sum()) - errors.n_runs
    if shrinkage == 1 and from_repeats < _AMPLE_DOF and from_trials >= LEAST_NOISE_DOF:
        note(
            "Each voxel's noise is taken to be the spread of all trials around their run's mean "
            f"({from_trials} dof). That holds signal too, which lowers the distances a little."
        )
        return VoxelNoise("trials", shrinkage, from_trials)
    if from_repeats >= LEAST_NOISE_DOF:
        note(f"Noise is estimated from the repeats of conditions within runs ({from_repeats} dof).")
        return VoxelNoise("repeats", shrinkage, from_repeats)
    raise InputError(
        f"{level.origin}: has no residuals and too few repeats within runs to estimate the noise "
        "for --pairing trials, and noise from other runs would give each pair of trials another "
        f"metric. {level.more_noise} Or use --noise {'none' if shrinkage == 1 else 'univariate'}."
    )
