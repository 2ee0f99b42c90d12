"""The WUC and its kin for many spheres of a complete design. `Scorer` is the simple form of this.

There, dᵀV⁻¹m = Σ W(d)∘W(m) with W(d) = −½·A·squareform(d)·Aᵀ, for the k×K white contrasts A. So a
sphere's length is tr W², its skew follows from tr W³, and V⁻¹d is never needed.
"""

from collections.abc import Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import PARTIAL, PARTIAL_Z
from wuc_cli.core.comparison.metric_vectors import SPANNED, MetricVectors
from wuc_cli.core.comparison.partial_z import cubes_without_trace, z_of_partial
from wuc_cli.core.comparison.scorer import Scorer, unit_scale
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.whitener import Whitener
from wuc_cli.core.pairs import contrast_whitener, to_square
from wuc_cli.core.searchlight import kernels
from wuc_cli.core.searchlight.layout import BLOCK, aligned, matrix_jobs, rounded_up

COSINES = ("wuc", "wuc-vs-equal", PARTIAL, PARTIAL_Z)
_MOST_CONDITIONS = 256  # past this, the library's matrix products are faster than the kernel's
_MOST_SINGLE_PRECISION_CONDITION = 30  # of A; the error of W grows as its square
_BATCH_VALUES = 2**17  # of K×K matrices at once, to stay in the cache


def has_moments(errors: ErrorStructure, fixed: Array) -> bool:
    """Whether V is Ξ∘Ξ of one Σ_K, and the data and these (f, D) vectors have every pair."""
    whole = errors.averaged and errors.estimable.all() and not np.isnan(fixed).any()
    return bool(whole and 3 <= errors.n_conditions <= _MOST_CONDITIONS)


def _cosines(products: Array, energies: Array, other_energies: Array) -> Array:
    """(n, m) products over the lengths of their (n,) and (…, m) sides; NaN where either is 0."""
    first, second = (np.sqrt(np.where(e > 0, e, np.nan)) for e in (energies, other_energies))
    return np.clip(products / (first[:, None] * second), -1, 1)


def _layers(methods: Sequence[str], whole: Array, partial: Array, z: Array | None) -> Array:
    """The last column of the `whole` cosines is that of equal distances."""
    scores = {"wuc": whole[:, :-1], "wuc-vs-equal": whole[:, :-1] - whole[:, -1:], PARTIAL: partial}
    return np.array([z if method == PARTIAL_Z else scores[method] for method in methods])


def _moments(distances: Array, contrasts: Array) -> Array:
    return -0.5 * contrasts @ to_square(distances) @ contrasts.mT


def _cubes(moments: Array) -> Array:
    """tr Â³ of (…, k, k) moments."""
    rows, squares = (m.reshape(*m.shape[:-2], -1) for m in (moments, moments @ moments))
    traces = np.einsum("...ii->...", moments), np.vecdot(rows, rows), np.vecdot(rows, squares)
    return cubes_without_trace(*traces, moments.shape[-1])


class SharedCosines:
    """Scores spheres that share one Σ_K, with the (c, D) `controls` projected out."""

    def __init__(
        self, models: Array, controls: Array, errors: ErrorStructure, methods: Sequence[str]
    ) -> None:
        self._methods, n_models = methods, len(models)
        self._general = Scorer(models, errors, methods, controls)
        vectors = unit_scale(np.vstack([models, np.ones(models.shape[1]), controls]))
        fixed = MetricVectors.of(vectors, Whitener(errors).solve)
        confounds, nuisance = fixed[n_models + 1 :], fixed[n_models:]
        self._whole = fixed[: n_models + 1].without(confounds)
        self._partial, self._nuisance = fixed[:n_models].without(nuisance), nuisance.basis.values
        parts = self._whole, self._partial, nuisance.basis, confounds.basis
        self._solved = np.vstack([part.solved for part in parts])
        self._splits = np.cumsum([len(part.values) for part in parts[:-1]])
        self._contrasts = contrast_whitener(errors.sigma_k)
        self._model_cubes = _cubes(_moments(self._partial.values, self._contrasts))
        is_mild = np.linalg.cond(self._contrasts) <= _MOST_SINGLE_PRECISION_CONDITION
        self._dtype = np.float32 if is_mild else np.float64
        self._side = rounded_up(errors.n_conditions, BLOCK)
        self._jobs = tuple(
            np.array(matrix_jobs(0, 0, 0, self._side, upper=upper), np.int64)
            for upper in (False, True)
        )

    def __call__(self, data: Array) -> Array:
        """(n, D) distances to (methods, n, models) scores."""
        data = np.ascontiguousarray(data, float)
        whole, partial, shares, confounded = np.split(data @ self._solved.T, self._splits, axis=1)
        traces = self._traces(data, np.ascontiguousarray(shares))
        beyond = traces[:, 1]
        total = beyond + np.vecdot(shares, shares)
        controlled = total - np.vecdot(confounded, confounded)
        whole = _cosines(whole, controlled * (controlled > SPANNED * total), self._whole.energies)
        partial = _cosines(partial, beyond * (beyond > SPANNED * total), self._partial.energies)
        z, k = None, len(self._contrasts)
        if PARTIAL_Z in self._methods:
            cubes = np.outer(
                cubes_without_trace(traces[:, 0], beyond, traces[:, 2], k), self._model_cubes
            )
            z = z_of_partial(partial, cubes, data.shape[1] - len(self._nuisance), k)
        scores, gappy = _layers(self._methods, whole, partial, z), np.flatnonzero(np.isnan(total))
        if len(gappy):
            scores[:, gappy] = self._general(data[gappy])
        return scores

    def _traces(self, data: Array, shares: Array) -> Array:
        """(n, 2 or 3) tr W, tr W² and, for z, tr W³ of the data less the nuisance."""
        (k, size), side = self._contrasts.shape, self._side
        largest = np.abs(self._contrasts).max()
        work = aligned(5 * side * side, self._dtype)
        work.reshape(5, side, side)[0, :size, :k] = self._contrasts.T / largest
        traces = np.empty((len(data), 2 + (PARTIAL_Z in self._methods)))
        traces[:, 0] = np.sqrt(np.vecdot(data, data) / data.shape[1]) + np.finfo(float).tiny
        rest = np.empty(data.shape[1])
        kernels.trace_powers(
            data, shares, self._nuisance, size, side, self._jobs, work, rest, traces
        )
        return traces * largest ** (2 + 2 * np.arange(traces.shape[1]))


class OwnCosines:
    """Scores spheres that each have their own Σ_K, with the (c, D) `controls` projected out."""

    def __init__(self, models: Array, controls: Array, methods: Sequence[str]) -> None:
        self._methods, self._n_models = methods, len(models)
        self._fixed = unit_scale(np.vstack([models, np.ones(models.shape[1]), controls]))
        nuisance = self._fixed[len(models) :]
        self._n_free = models.shape[1] - len(MetricVectors(nuisance, nuisance).basis.values)

    def __call__(self, data: Array, sigma_ks: Array) -> Array:
        """(n, D) distances and their (n, K, K) Σ_K to (methods, n, models) scores."""
        step = max(1, _BATCH_VALUES // (sigma_ks[0].size * len(self._fixed)))
        parts = (slice(start, start + step) for start in range(0, len(data), step))
        return np.concatenate([self._scores(data[part], sigma_ks[part]) for part in parts], axis=1)

    def _scores(self, data: Array, sigma_ks: Array) -> Array:
        contrasts = contrast_whitener(sigma_ks / np.einsum("nii->n", sigma_ks)[:, None, None])
        moments = np.concatenate(
            [
                _moments(unit_scale(data), contrasts)[:, None],
                _moments(self._fixed, contrasts[:, None]),
            ],
            axis=1,
        )
        # The data, the models, equal distances and the controls. Each is taken out of those before.
        vectors, equal = moments.reshape(*moments.shape[:2], -1), self._n_models + 1
        floors = SPANNED * np.vecdot(vectors, vectors)

        def energies() -> Array:
            squares = np.vecdot(vectors, vectors)
            return squares * (squares > floors)

        def cosines(stop: int) -> Array:
            products, squares = np.vecdot(vectors[:, :1], vectors[:, 1:stop]), energies()
            return _cosines(products, squares[:, 0], squares[:, 1:stop])

        def take_out(index: int) -> None:
            nuisance, squares = vectors[:, index, None], energies()[:, index, None]
            shares = np.vecdot(vectors[:, :index], nuisance) / np.where(squares, squares, np.inf)
            vectors[:, :index] -= shares[..., None] * nuisance

        for control in range(vectors.shape[1] - 1, equal, -1):
            take_out(control)
        whole = cosines(equal + 1)
        take_out(equal)
        partial, z = cosines(equal), None
        if PARTIAL_Z in self._methods:
            cubes = _cubes(vectors.reshape(moments.shape)[:, :equal])
            z = z_of_partial(partial, cubes[:, :1] * cubes[:, 1:], self._n_free, moments.shape[-1])
        return _layers(self._methods, whole, partial, z)
