"""The inner product xᵀV⁻¹y, which comparing, fitting, pooling and the searchlight all share."""

from functools import cached_property

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.contrast_precision import ContrastPrecision
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.null_covariance import dense_pays, null_covariance
from wuc_cli.core.pairs import conditions_of, identity, pair_indices, pairs_within

_BATCH_VALUES = 2**17  # of K×K matrices at once, to stay in the cache
_MAX_GAPS = 1500  # missing cells for a Schur complement; with more, iterating is faster
_SMALL_DENSE = 300


class Whitener:
    """V⁻¹ for the cells that are compared: the inverse of V's block, not a block of V⁻¹.

    Parameters
    ----------
    errors
        What fixes V.
    cells : (D,) bool, optional
        The pairs in use, by default all that can be estimated. Vectors hold these cells only.
    n_expected
        How many vectors will come in all, which decides whether a dense inverse pays.
    """

    def __init__(
        self, errors: ErrorStructure, cells: Array | None = None, n_expected: int = 0
    ) -> None:
        self.errors, self._n_expected = errors, n_expected
        self.cells = errors.estimable if cells is None else cells
        self._touched = conditions_of(self.cells)
        self._among_touched = self.cells[pairs_within(self._touched)]
        self._gaps = np.flatnonzero(~self._among_touched)
        self._closed_form = errors.averaged and len(self._gaps) <= _MAX_GAPS
        self._iterates = not (self._closed_form if errors.averaged else errors.solves_directly)

    def solve(self, vectors: Array) -> Array:
        """V⁻¹·x for each x in (…, cells)."""
        rows = vectors.reshape(-1, vectors.shape[-1])
        n_rows = max(len(rows), self._n_expected)
        small_and_many = rows.shape[1] <= min(_SMALL_DENSE, n_rows)
        if small_and_many or (self._iterates and dense_pays(len(self.cells), n_rows)):
            return vectors @ self._dense_inverse
        return self._solve_in_batches(rows).reshape(vectors.shape)

    @cached_property
    def with_identity(self) -> "Whitener":
        """The whitener of the same cells for Σ_K = I."""
        return Whitener(ErrorStructure.from_sigma_k(identity(self.errors.n_conditions)), self.cells)

    @cached_property
    def _dense_inverse(self) -> Array:
        if self._closed_form:
            return self._solve_in_batches(np.eye(self.cells.sum()))
        return np.linalg.inv(null_covariance(self.errors).dense()[np.ix_(self.cells, self.cells)])

    @cached_property
    def _precision(self) -> ContrastPrecision:
        return ContrastPrecision(self.errors.sigma_k, self._touched)

    @cached_property
    def _gap_covariance(self) -> Array:
        """The inverse of V⁻¹'s block of missing cells."""
        precision = self._precision.matrix
        first, second = (side[self._gaps] for side in pair_indices(len(precision)))
        rows_first, rows_second = precision[first], precision[second]
        block = rows_first[:, first] * rows_second[:, second]
        return np.linalg.inv(0.5 * (block + rows_first[:, second] * rows_second[:, first]))

    def _solve_in_batches(self, rows: Array) -> Array:
        solve = self._solve_closed_form if self._closed_form else self._solve_iteratively
        if len(rows) == 1 or (self._closed_form and self._precision.is_diagonal):
            return solve(rows)
        solved = np.empty(rows.shape)
        step = max(1, _BATCH_VALUES // self.errors.n_conditions**2)
        for start in range(0, len(rows), step):
            solved[start : start + step] = solve(rows[start : start + step])
        return solved

    def _solve_closed_form(self, rows: Array) -> Array:
        if not len(self._gaps):
            return self._precision.solve_distances(rows)
        # A Schur complement: give the missing cells the values that make xᵀV⁻¹x least.
        full = np.zeros((len(rows), len(self._among_touched)))
        full[:, self._among_touched] = rows
        pull = self._precision.solve_distances(full)[:, self._gaps]
        full[:, self._gaps] = -pull @ self._gap_covariance
        return self._precision.solve_distances(full)[:, self._among_touched]

    def _solve_iteratively(self, rows: Array) -> Array:
        full = np.zeros((len(rows), len(self.cells)))
        full[:, self.cells] = rows
        return null_covariance(self.errors).solve_block(self.cells, full)[:, self.cells]
