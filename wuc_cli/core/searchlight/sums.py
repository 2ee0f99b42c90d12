"""Which sums of products give a sphere's distances, and how the distances follow from them."""

from itertools import product
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.null_covariance import PrecisionWeighted, null_covariance
from wuc_cli.core.distances.crossnobis import centre_runs, mean_of_products
from wuc_cli.core.pairs import count_pairs, moment_to_distances, pair_indices
from wuc_cli.core.searchlight import kernels
from wuc_cli.core.searchlight.layout import BLOCK, STRIP, Job, Products, matrix_jobs, rounded_up

_MOST_WEIGHTS = 2**22  # in the matrix that takes all pairs of runs to precision-weighted distances


def no_products(n_runs: int, per_run: int, dtype: Any) -> Products:
    """A plan for runs of this many rows, which wants nothing yet."""
    side, nothing = rounded_up(per_run, BLOCK), np.zeros(0, np.int64)
    total_row = rounded_up(n_runs * per_run + BLOCK, STRIP)
    jobs, shared = nothing.reshape(0, 5), np.zeros(0, dtype)
    return Products(n_runs, per_run, total_row, jobs, side, 0, nothing, shared, 0, False)


class SphereSums:
    """Distances as a linear function of sums over voxels, so that no pattern leaves the kernel.

    With S = Σ_m B_m, conditions that all runs hold need only SSᵀ − Σ_m B_mB_mᵀ. The distances of
    other conditions are summed one by one. Precision weights take B_mB_nᵀ of every pair of runs,
    through one matrix that is made here. `with_own` adds Σ_m B_mB_mᵀ, for `own_distances`.
    """

    def __init__(self, errors: ErrorStructure, dtype: Any, with_own: bool = False) -> None:
        self._errors, self._whole = errors, bool(errors.present.all())
        plan = no_products(errors.n_runs, errors.n_conditions - self._whole, dtype)
        self._starts = [run * plan.per_run for run in range(errors.n_runs)]
        self._weights: Array | None = None
        if isinstance(covariance := null_covariance(errors), PrecisionWeighted):
            self.plan = self._weighted(plan, covariance)
        else:
            self.plan = self._summed(plan, with_own)

    @staticmethod
    def suit(errors: ErrorStructure) -> bool:
        n_sums = count_pairs(errors.n_runs) * rounded_up(errors.n_conditions, BLOCK) ** 2
        n_weights = n_sums * count_pairs(errors.n_conditions)
        return not errors.precision_weighted or n_weights <= _MOST_WEIGHTS

    def _summed(self, plan: Products, with_own: bool) -> Products:
        errors, side = self._errors, plan.side
        unbiased, area = errors.estimator == "unbiased", side * side
        jobs = matrix_jobs(plan.total_row, plan.total_row, 0, side, upper=True)
        for start in self._starts * (unbiased or with_own):
            place, sign = (area, 1) if with_own else (0, -1)
            jobs += matrix_jobs(start, start, place, side, upper=True, sign=sign)
        gappy = np.flatnonzero(~errors.present.all(0) & errors.held)
        shared = np.zeros((len(gappy), errors.n_runs, side), plan.shared.dtype)
        if len(gappy):
            shared[..., : plan.per_run] = errors.present.T[gappy, :, None] & errors.present
        self._with_own, gap_place = with_own, area * (1 + with_own)
        places = np.full((errors.n_conditions if len(gappy) else 0,) * 2, -1)
        for index, condition in enumerate(gappy):
            places[condition] = places[:, condition] = index * side + np.arange(plan.per_run)
        places = places[pair_indices(len(places))]
        self._gap_pairs, self._gap_places = (
            np.flatnonzero(places >= 0),
            gap_place + places[places >= 0],
        )
        return plan._replace(
            jobs=np.array(jobs, np.int64),
            size=gap_place + len(gappy) * side,
            gappy=gappy,
            shared=shared.ravel(),
            gap_place=gap_place,
            unbiased=unbiased,
        )

    def _weighted(self, plan: Products, covariance: PrecisionWeighted) -> Products:
        errors, side = self._errors, plan.side
        units = np.zeros((side, side, errors.n_conditions, errors.n_conditions))
        for row, column in product(range(plan.per_run), repeat=2):
            units[row, column, row, column] = 1
        unit_distances = moment_to_distances(units).reshape(side * side, -1)
        jobs: list[Job] = []
        for index, (first, second) in enumerate(errors.run_pairs()):
            rows = self._starts[first], self._starts[second]
            jobs += matrix_jobs(*rows, index * side * side, side, upper=False)
        weighted = [covariance.weigh(runs, unit_distances) for runs in errors.run_pairs()]
        self._weights = covariance.multiply(np.concatenate(weighted))
        return plan._replace(jobs=np.array(jobs, np.int64), size=len(self._weights))

    def rows(self, betas: Array) -> Array:
        """The (M, rows, P) patterns that the plan is for, from (M, K, P) betas."""
        if self._whole:
            return betas[:, :-1] - betas[:, -1:]
        return centre_runs(betas, self._errors.present)

    def distances(self, sums: Array) -> Array:
        """(spheres, D), from the kernel's (spheres, `plan.size`) sums."""
        if self._weights is not None:
            return np.where(self._errors.estimable, sums.astype(float) @ self._weights, np.nan)
        products = self._of_moment(sums, 0)
        if self._with_own and self.plan.unbiased:
            products -= self._of_moment(sums, self.plan.side**2)
        products[:, self._gap_pairs] = sums[:, self._gap_places]
        return mean_of_products(products, self._errors)

    def own_distances(self, sums: Array) -> Array:
        """(spheres, D) δ_m·δ_m, averaged over the runs of a complete design."""
        return self._of_moment(sums, self.plan.side**2) / self._errors.n_runs

    def _of_moment(self, sums: Array, place: int) -> Array:
        distances = np.empty((len(sums), count_pairs(self._errors.n_conditions)))
        kernels.moments_to_distances(sums, place, self.plan.side, self.plan.per_run, distances)
        return distances
