"""Testing differences between a panel's scores, over subjects or by the bootstrap."""

from dataclasses import dataclass, replace

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference import subject_means as inference
from wuc_cli.core.inference.fitted_sum import fitted_p
from wuc_cli.core.inference.paired_panel import AnyPanel
from wuc_cli.core.inference.panel import LOWER_CEILING
from wuc_cli.core.inference.subject_means import Estimates, known_mean, known_variance
from wuc_cli.core.pairs import count_pairs
from wuc_cli.settings import GroupSettings
from wuc_cli.threads import parallel_map

LEAST_CONDITIONS = 3  # distinct ones in a draw: two have one distance, which every model fits
_BATCH_VALUES = 2**20


@dataclass(frozen=True)
class Contrasts:
    """Differences `plus` − `minus` of a panel's columns; a `minus` of None is 0."""

    pairs: list[tuple[int, int | None]]

    def of(self, scores: Array) -> Array:
        plus = scores[..., [column for column, _ in self.pairs]]
        minus = scores[..., [column or 0 for _, column in self.pairs]]
        return plus - np.where([column is None for _, column in self.pairs], 0, minus)


def estimate_contrasts(
    panel: AnyPanel, scores: Array, contrasts: Contrasts, settings: GroupSettings
) -> tuple[Estimates, Array]:
    """The contrasts' tests, given the (S, columns) scores, and each one's degenerate draws."""
    if settings.test.startswith("bootstrap"):
        estimates, degenerate = _bootstrap(
            panel, known_mean(contrasts.of(scores)), contrasts, settings
        )
    else:
        estimates = _test(contrasts.of(_jackknifed(panel, scores)), settings)
        degenerate = np.zeros(len(contrasts.pairs), int)
    greater = estimates.greater.copy()
    for column, moments in panel.fitted_columns.items():
        if (column, None) in contrasts.pairs and len(subjects := list(filter(None, moments))) > 1:
            index = contrasts.pairs.index((column, None))
            greater[index] = np.maximum(greater[index], fitted_p(subjects, panel.fit))
    # A test of a mean finds too much in values that are skewed to the left, so their z must agree.
    for column, z in panel.z_of_left_skewed().items():
        if (column, None) in contrasts.pairs and settings.test != "bootstrap-conditions":
            index = contrasts.pairs.index((column, None))
            greater[index] = np.maximum(greater[index], _test(z[:, None], settings).greater[0])
    return replace(estimates, greater=greater), degenerate


def _test(values: Array, settings: GroupSettings) -> Estimates:
    """Of each column of (S, tests) independent values."""
    estimates = inference.t_test(values)
    if settings.test in ("wilcoxon", "sign-flip"):
        if settings.test == "wilcoxon":
            found = inference.wilcoxon_p(values)
        else:
            found = inference.sign_flip_p(values, settings.resamples, settings.seed)
        greater, two_sided = (np.where(np.isnan(estimates.error), np.nan, p) for p in found)
        estimates = replace(estimates, greater=greater, two_sided=two_sided)
    return estimates


def _jackknifed(panel: AnyPanel, scores: Array) -> Array:
    """The scores, with jackknife pseudo-values of the same mean for the ceiling and a fitted model.

    There, each subject enters the others' scores. So these are not independent, and a plain test
    of them finds effects in noise.
    """
    size = len(scores)
    without = known_mean(panel.scores(1 - np.eye(size)), (1 - np.eye(size))[..., None], 1)
    pseudo = known_mean(scores) + (size - 1) * (known_mean(without) - without)
    scores = scores.copy()
    for column in (LOWER_CEILING, *panel.fitted_columns):
        if size > 2:
            scores[:, column] = np.where(np.isnan(scores[:, column]), np.nan, pseudo[:, column])
    return scores


def _means(panel: AnyPanel, weights: Array, contrasts: Contrasts) -> Array:
    """(B, contrasts) means over subjects, for (B, S) weights."""
    step = max(
        1, _BATCH_VALUES // (count_pairs(panel.size[1]) + weights.shape[1] * len(contrasts.pairs))
    )
    batches = (weights[start : start + step] for start in range(0, len(weights), step))
    return np.concatenate(
        [known_mean(contrasts.of(panel.scores(batch)), batch[..., None], 1) for batch in batches]
    )


def _bootstrap(
    panel: AnyPanel, means: Array, contrasts: Contrasts, settings: GroupSettings
) -> tuple[Estimates, Array]:
    n_subjects, n_conditions = panel.size
    rng = np.random.default_rng(settings.seed)
    counts = rng.multinomial(n_subjects, np.full(n_subjects, 1 / n_subjects), settings.resamples)
    draws = np.sort(rng.integers(n_conditions, size=(settings.resamples, n_conditions)))
    both = settings.test == "bootstrap-both"

    first = panel.partial_column(0)
    is_partial = [first <= plus < 2 * first and minus is None for plus, minus in contrasts.pairs]

    def of_draw(index: int) -> Array:
        weights = np.array([np.ones(n_subjects), counts[index]][: 1 + both])
        if len(np.unique(draws[index])) < LEAST_CONDITIONS:
            return np.full((len(weights), len(means)), np.nan)
        drawn = _means(panel.resampled(draws[index]), weights, contrasts)
        # A draw that leaves a model without structure is no accident to be left out: the model
        # explains nothing in such conditions. Otherwise one pair would pass for all conditions.
        return np.where(is_partial, np.nan_to_num(drawn), drawn)

    if settings.test == "bootstrap-subjects":
        samples = _means(panel, counts.astype(float), contrasts)
        variance, dof = known_variance(samples) * n_subjects / (n_subjects - 1), n_subjects - 1
    else:
        drawn = np.array(parallel_map(of_draw, range(settings.resamples)))
        samples, by_conditions = drawn[:, -1], known_variance(drawn[:, 0])
        variance, dof = by_conditions * n_conditions / (n_conditions - 1), n_conditions - 1
        if both:
            by_subjects = known_variance(_means(panel, counts.astype(float), contrasts))
            variances = by_subjects, by_conditions, known_variance(samples)
            variance = inference.two_factor_variance(*variances, n_subjects, n_conditions)
            dof = min(n_subjects, n_conditions) - 1
    degenerate = np.isnan(samples).sum(0) * ~np.isnan(means)
    return inference.t_estimates(means, np.sqrt(variance), dof), degenerate
