"""Distances between the rows of a feature matrix, without a copy of it in double precision."""

from collections.abc import Iterator

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import moment_to_distances, to_pairs
from wuc_cli.settings import FeatureDistance

_BLOCK_VALUES = 2**19
_MOST_EXACT_FEATURES = 2000  # up to here pairs are subtracted, which keeps a model's ties exact
_ROUNDING = 1e-13


class UnusableRowsError(ValueError):
    """`rows`, (K,) bool, have no distance because of what `reason` says that they hold."""

    def __init__(self, reason: str, rows: Array) -> None:
        super().__init__(reason)
        self.reason, self.rows = reason, rows


def _blocks(features: Array, standardise: bool) -> Iterator[Array]:
    """Copies of a few columns at a time."""
    step = max(_BLOCK_VALUES // len(features), 256)
    for start in range(0, features.shape[1], step):
        block = features[:, start : start + step].astype(float)
        if not (usable := (np.abs(block) < 1e100).all(1)).all():
            raise UnusableRowsError("NaN, infinite or absurdly large features", ~usable)
        if standardise:
            spread = np.where(np.ptp(block, axis=0) > 0, block.std(0), np.inf)
            block = (block - block.mean(0)) / spread
        yield block


def feature_distances(features: Array, distance: FeatureDistance, standardise: bool) -> Array:
    """(D,) ‖x − y‖², 1 − r or 1 − cos between the rows of (K, F) features.

    With `standardise`, each feature first gets the mean 0 and the variance 1.
    """
    if distance in ("correlation", "cosine"):
        return _angular(features, distance == "correlation", standardise)
    if features.shape[1] <= _MOST_EXACT_FEATURES:
        from scipy.spatial.distance import pdist

        values = np.hstack(list(_blocks(features, False)))
        spread = values.std(0) if standardise else 1
        return pdist(values / np.where(spread > 0, spread, 1), "sqeuclidean")
    moment = np.zeros((len(features),) * 2)
    for block in _blocks(features, standardise):
        block -= block[0].copy()  # a large common offset would cost precision
        moment += block @ block.T
    distances = moment_to_distances(moment)
    return np.where(distances > _ROUNDING * np.diag(moment).max(), distances, 0)


def _angular(features: Array, centre: bool, standardise: bool) -> Array:
    means, moment = np.zeros(len(features)), np.zeros((len(features),) * 2)
    for block in _blocks(features, standardise) if centre else ():
        means += block.sum(1) / features.shape[1]
    for block in _blocks(features, standardise):
        block -= means[:, None]
        moment += block @ block.T
    lengths = np.sqrt(np.diag(moment))
    if (flat := lengths <= _ROUNDING * np.abs(means) * features.shape[1] ** 0.5).any():
        raise UnusableRowsError("the same value in all features" if centre else "only zeros", flat)
    # Rounding keeps the ties that a rank correlation depends on.
    return np.round(1 - to_pairs(moment / np.outer(lengths, lengths)), 13).clip(0, 2)
