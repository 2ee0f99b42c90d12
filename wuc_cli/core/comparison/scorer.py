"""Scoring data RDMs against model RDMs, by any of the measures."""

from collections.abc import Iterator, Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.geometry import has_all_pairs
from wuc_cli.core.comparison.inner_products import InnerProducts
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL, PARTIAL_Z, Measure
from wuc_cli.core.comparison.metric_vectors import MetricVectors
from wuc_cli.core.comparison.partial_z import partial_z
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.whitener import Whitener

_LONG_VECTORS = 2**16  # cells, from which copies of the vectors cost more than their arithmetic
_MOST_COEFFICIENTS = 1000


class _Comparison:
    """(n, cells) data and (m, cells) models. Measures with the same metric share their work."""

    def __init__(self, data: Array, models: Array, controls: Array, whitener: Whitener) -> None:
        self._data, self._n_models, self._whitener = data, len(models), whitener
        self._fixed = np.vstack([models, controls]) if len(controls) else models
        self._inner_products: dict[object, InnerProducts] = {}
        self._in_metric: dict[object, tuple[MetricVectors, MetricVectors]] = {}
        self._projected: dict[object, tuple[MetricVectors, MetricVectors, int]] = {}

    def _whole(self, measure: Measure, short: bool) -> tuple[MetricVectors, MetricVectors]:
        """The data, and the models, controls and equal distances; if `short`, as coefficients."""
        metric = measure.metric(self._whitener)
        if short:
            if measure.whitening not in self._inner_products:
                products = InnerProducts(self._data, self._fixed, metric)
                self._inner_products[measure.whitening] = products
            return self._inner_products[measure.whitening].vectors(centred=measure.is_centred)
        key = measure.prepare, measure.whitening
        if key not in self._in_metric:
            fixed = np.vstack([self._fixed, np.ones(self._fixed.shape[1])])
            self._in_metric[key] = (
                MetricVectors.of(measure.prepare(self._data), metric),
                MetricVectors.of(measure.prepare(fixed), metric),
            )
        return self._in_metric[key]

    def _vectors(self, measure: Measure, short: bool) -> tuple[MetricVectors, MetricVectors, int]:
        """The data and fixed vectors less the nuisance, and how many dimensions that has."""
        if (measure, short) not in self._projected:
            data, fixed = self._whole(measure, short)
            nuisance = fixed[self._n_models : None if measure.beyond_equal else -1]
            self._projected[measure, short] = (
                data.without(nuisance),
                fixed.without(nuisance),
                len(nuisance.basis.values),
            )
        return self._projected[measure, short]

    def scores(self, method: str) -> Array:
        """(n, m), NaN where undefined."""
        measure, models = MEASURES[PARTIAL if method == PARTIAL_Z else method], self._n_models
        if measure.formula:
            return measure.formula(*map(measure.prepare, (self._data, self._fixed[:models])))
        is_long = self._data.shape[1] >= _LONG_VECTORS and len(self._data) <= _MOST_COEFFICIENTS
        short = is_long and measure.is_linear and method != PARTIAL_Z
        data, fixed, n_removed = self._vectors(measure, short)
        if method == PARTIAL_Z:
            return partial_z(data, fixed[:models], self._whitener, n_removed)
        cosines = data.cosines(fixed)
        return cosines[:, :models] - cosines[:, -1:] if measure.above_equal else cosines[:, :models]


def by_known_cells(vectors: Array) -> Iterator[tuple[Array, Array]]:
    """(rows, cells) for each distinct pattern of cells that are not NaN."""
    known = ~np.isnan(vectors)
    if known.all():
        yield np.arange(len(vectors)), np.ones(vectors.shape[1], bool)
        return
    groups: dict[bytes, list[int]] = {}
    for row, packed in enumerate(np.packbits(known, axis=1)):
        groups.setdefault(packed.tobytes(), []).append(row)
    for rows in groups.values():
        yield np.array(rows), known[rows[0]]


class Scorer:
    """Scores any number of RDMs that share one error structure against fixed models.

    Each RDM meets each model on the cells that both hold. Under two such cells, the score is NaN.
    """

    def __init__(
        self,
        models: Array,
        errors: ErrorStructure,
        methods: Sequence[str],
        controls: Array | None = None,
        n_expected: int = 0,
    ) -> None:
        self._n_expected = n_expected
        self._models, self._errors, self._methods = models, errors, list(methods)
        self._controls = models[:0] if controls is None else controls
        self._usable = errors.estimable & ~np.isnan(self._controls).any(0)
        self._model_groups = list(by_known_cells(models))
        self._whiteners: dict[bytes, Whitener] = {}

    def __call__(self, data: Array) -> Array:
        """(n, D) distances to (methods, n, models) scores."""
        scores = np.full((len(self._methods), len(data), len(self._models)), np.nan)
        for rows, data_cells in by_known_cells(data):
            for columns, model_cells in self._model_groups:
                cells = data_cells & model_cells & self._usable
                if np.count_nonzero(cells) < 2:
                    continue
                key = np.packbits(cells).tobytes()
                if key not in self._whiteners:
                    self._whiteners[key] = Whitener(self._errors, cells, self._n_expected)
                comparison = _Comparison(
                    unit_scale(_part(data, rows, cells)),
                    unit_scale(_part(self._models, columns, cells)),
                    unit_scale(self._controls.compress(cells, axis=1)),
                    self._whiteners[key],
                )
                for layer, method in zip(scores, self._methods, strict=True):
                    measure = MEASURES.get(method)
                    if not (measure and measure.on_moments and measure.formula):
                        layer[np.ix_(rows, columns)] = comparison.scores(method)
                    elif has_all_pairs(cells):
                        layer[np.ix_(rows, columns)] = measure.formula(
                            _part(data, rows, cells), _part(self._models, columns, cells)
                        )
        return scores


def _part(vectors: Array, rows: Array, cells: Array) -> Array:
    """These ascending rows and these cells, without a copy where they are all."""
    vectors = vectors if len(rows) == len(vectors) else vectors[rows]
    return vectors if cells.all() else vectors.compress(cells, axis=1)


def unit_scale(vectors: Array) -> Array:
    """Scale rows by a power of two, which is exact, so that no square overflows or vanishes."""
    vectors = np.ascontiguousarray(vectors, float)
    largest = np.maximum(vectors.max(1, keepdims=True), -vectors.min(1, keepdims=True))
    return np.ldexp(vectors, -np.frexp(largest)[1])
