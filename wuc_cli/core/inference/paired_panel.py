"""The differences between the scores of two panels of the same subjects."""

from dataclasses import dataclass

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.fitting import FitSettings, Moments
from wuc_cli.core.inference.panel import EQUAL, Panel


@dataclass(frozen=True)
class PairedPanel:
    """`first` less `second`, to which every test of a panel applies.

    A difference has no noise ceiling, no score of equal distances and no fitted model.
    """

    first: "AnyPanel"
    second: "AnyPanel"

    @property
    def size(self) -> tuple[int, int]:
        return self.first.size

    @property
    def fit(self) -> FitSettings:
        return self.first.fit

    @property
    def fitted_columns(self) -> dict[int, list[Moments | None]]:
        return {}

    def partial_column(self, column: int) -> int:
        return self.first.partial_column(column)

    def z_of_left_skewed(self) -> dict[int, Array]:
        """None: where nothing changes, the skews of the two sides cancel."""
        return {}

    def scores(self, weights: Array) -> Array:
        """(B, S, columns), as `Panel.scores`."""
        differences = self.first.model_scores(weights) - self.second.model_scores(weights)
        differences[..., EQUAL] = np.nan
        return differences

    model_scores = scores

    def ceiling(self, weights: Array, *, leave_out: bool) -> Array:
        return np.full(weights.shape, np.nan)

    def resampled(self, conditions: Array) -> "PairedPanel":
        return PairedPanel(self.first.resampled(conditions), self.second.resampled(conditions))


AnyPanel = Panel | PairedPanel
