"""One subject's test of a model, by relabelling the model's conditions."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice, permutations

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.pairs import pair_indices, to_square
from wuc_cli.threads import parallel_map

_TIE = 1e-10  # relabellings that leave a model as it is must tie, whatever the rounding
_BATCH_VALUES = 2**20


def is_exhaustive(n_conditions: int, n_permutations: int) -> bool:
    return n_conditions < 13 and math.factorial(n_conditions) <= n_permutations + 1


def _orders(sets: Array, n_permutations: int, seed: int) -> Iterator[Array]:
    """Batches of orders that shuffle conditions within their `sets`, (K,) labels, and leave those
    of the label −1 in place. The very first is the data's own."""
    movable = np.flatnonzero(sets >= 0)
    places = movable[np.argsort(sets[movable], kind="stable")]
    rng = np.random.default_rng(seed)
    shuffles: Iterator[Sequence[int] | Array] = (
        permutations(movable)
        if is_exhaustive(len(movable), n_permutations)
        else (rng.permutation(movable) if n else movable for n in range(n_permutations + 1))
    )
    while batch := list(islice(shuffles, max(1, _BATCH_VALUES // len(sets) ** 2))):
        orders, shuffled = np.tile(np.arange(len(sets)), (len(batch), 1)), np.array(batch)
        by_set = np.argsort(sets[shuffled], axis=1, kind="stable")
        orders[:, places] = np.take_along_axis(shuffled, by_set, 1)
        yield orders


def smallest_p(model: Array, sets: Array, n_permutations: int, seed: int) -> float:
    """The p of a perfect fit: the share of the relabellings that leave the model as it is."""
    (first, second), square = pair_indices(len(sets)), to_square(model)
    # Pairs within a run, which `sets` above 0 stand for, have no distance to tell orders apart.
    used = (sets[first] != sets[second]) | (sets[first] <= 0)
    first, second, model = first[used], second[used], model[used]
    tolerance = _TIE * np.nanmax(np.abs(square))
    alike = [
        np.isclose(square[orders[:, first], orders[:, second]], model, 0, tolerance, True).all(1)
        for orders in _orders(sets, n_permutations, seed)
    ]
    return float(np.concatenate(alike).mean())


def permutation_p(
    data: Array,
    models: Array,
    errors: ErrorStructure,
    methods: Sequence[str],
    controls: Array | None,
    n_permutations: int,
    seed: int,
) -> Array:
    """(methods, n, models): the share of relabellings that score at least as high as the model."""
    first, second = pair_indices(errors.n_conditions)

    def test(model: Array) -> Array:
        square = to_square(model)
        observed = Scorer(model[None], errors, methods, controls)(data)
        above, defined = np.zeros((2, *observed.shape[:2]))
        for orders in _orders(errors.exchangeable, n_permutations, seed):
            shuffled = square[orders[:, first], orders[:, second]]
            scores = Scorer(shuffled, errors, methods, controls)(data)
            above += (scores >= observed - _TIE).sum(-1)
            defined += (~np.isnan(scores)).sum(-1)
        return np.where(np.isnan(observed[..., 0]), np.nan, above / np.maximum(defined, 1))

    return np.stack(parallel_map(test, models), axis=-1)
