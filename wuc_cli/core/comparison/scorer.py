"""Scoring data RDMs against model RDMs, by any of the measures."""

from collections.abc import Iterator, Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL, PARTIAL_Z, Measure
from wuc_cli.core.comparison.metric_vectors import MetricVectors
from wuc_cli.core.comparison.partial_z import partial_z
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.whitener import Whitener


class _Comparison:
    """(n, cells) data and (m, cells) models. Measures with the same metric share their work."""

    def __init__(self, data: Array, models: Array, controls: Array, whitener: Whitener) -> None:
        equal = np.ones(models.shape[1])
        self._data, self._fixed = data, np.vstack([models, controls, equal])
        self._n_models, self._whitener = len(models), whitener
        self._in_metric: dict[object, tuple[MetricVectors, MetricVectors]] = {}
        self._projected: dict[Measure, tuple[MetricVectors, MetricVectors, int]] = {}

    def _vectors(self, measure: Measure) -> tuple[MetricVectors, MetricVectors, int]:
        """The data and fixed vectors less the nuisance, and how many dimensions that has."""
        key = measure.prepare, measure.whitening
        if key not in self._in_metric:
            metric = measure.metric(self._whitener)
            self._in_metric[key] = (
                MetricVectors.of(measure.prepare(self._data), metric),
                MetricVectors.of(measure.prepare(self._fixed), metric),
            )
        if measure not in self._projected:
            data, fixed = self._in_metric[key]
            nuisance = fixed[self._n_models : None if measure.beyond_equal else -1]
            self._projected[measure] = (
                data.without(nuisance),
                fixed.without(nuisance),
                len(nuisance.basis.values),
            )
        return self._projected[measure]

    def scores(self, method: str) -> Array:
        """(n, m), NaN where undefined."""
        measure, models = MEASURES[PARTIAL if method == PARTIAL_Z else method], self._n_models
        if measure.formula:
            return measure.formula(*map(measure.prepare, (self._data, self._fixed[:models])))
        data, fixed, n_removed = self._vectors(measure)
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
                if cells.sum() < 2:
                    continue
                key = np.packbits(cells).tobytes()
                if key not in self._whiteners:
                    self._whiteners[key] = Whitener(self._errors, cells, self._n_expected)
                comparison = _Comparison(
                    unit_scale(data[rows][:, cells]),
                    unit_scale(self._models[columns][:, cells]),
                    unit_scale(self._controls[:, cells]),
                    self._whiteners[key],
                )
                for layer, method in zip(scores, self._methods, strict=True):
                    layer[np.ix_(rows, columns)] = comparison.scores(method)
        return scores


def unit_scale(vectors: Array) -> Array:
    """Scale rows by a power of two, which is exact, so that no square overflows or vanishes."""
    exponents = np.frexp(np.abs(vectors).max(1, keepdims=True))[1]
    return np.ldexp(np.ascontiguousarray(vectors, float), -exponents)
