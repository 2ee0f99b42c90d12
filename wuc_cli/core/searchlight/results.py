"""A batch of spheres' RDMs, and their scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import PARTIAL_Z, PCM
from wuc_cli.core.comparison.pcm import PcmScorer
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.pairs import reindex_pairs


@dataclass(frozen=True)
class SphereRdms:
    """(spheres, D) distances, NaN for a singular sphere. `own_errors` are each sphere's where Σ_K
    is estimated in it, and `pcm` holds the sufficient statistics where they were asked for, as
    `mean_z` holds each mean distance's z."""

    distances: Array
    own_errors: list[ErrorStructure] | None = None
    pcm: tuple[Array, Array] | None = None
    mean_z: Array | None = None

    def reindex(self, order: Array) -> "SphereRdms":
        """The distances and errors of the conditions `order`."""
        errors = self.own_errors and [errors.reindex(order) for errors in self.own_errors]
        return replace(self, distances=reindex_pairs(self.distances, order), own_errors=errors)


class SphereScorer:
    """Scores batches of spheres, with the (c, D) `controls` projected out of data and models.

    `z_errors`, if given, stand in for `errors` in the z alone.
    """

    def __init__(
        self,
        models: Array,
        errors: ErrorStructure,
        methods: Sequence[str],
        n_spheres: int,
        z_errors: ErrorStructure | None = None,
        controls: Array | None = None,
    ) -> None:
        self._controls = controls
        self._models, self._errors, self._methods = models, errors, list(methods)
        self._measures = [method for method in methods if method != PCM]
        self._shared = Scorer(models, errors, self._measures, controls, n_spheres)
        self._z = None
        if z_errors and PARTIAL_Z in methods:
            self._z = Scorer(models, z_errors, [PARTIAL_Z], controls, n_spheres)
        for scorer in filter(None, (self._shared, self._z)):
            scorer(np.ones((1, models.shape[1])))  # builds any dense inverse once, before threads

    def __call__(self, rdms: SphereRdms, n_voxels: Array) -> Array:
        """(methods, spheres, models)."""
        if rdms.own_errors is None:
            return self._scores(self._shared, self._errors, rdms, n_voxels, slice(None))
        each = (
            self._scores(
                Scorer(self._models, e, self._measures, self._controls),
                e,
                rdms,
                n_voxels,
                slice(i, i + 1),
            )
            for i, e in enumerate(rdms.own_errors)
        )
        return np.concatenate(list(each), axis=1)

    def _scores(
        self, scorer: Scorer, errors: ErrorStructure, rdms: SphereRdms, n_voxels: Array, rows: slice
    ) -> Array:
        scores = scorer(rdms.distances[rows])
        if self._z:
            scores[self._measures.index(PARTIAL_Z)] = self._z(rdms.distances[rows])[0]
        if PCM not in self._methods:
            return scores
        if rdms.pcm is None:
            raise ValueError("PCM needs the patterns' sufficient statistics")
        moments, totals = (values[rows] for values in rdms.pcm)
        totals = np.where(np.isnan(rdms.distances[rows]).all(1), np.nan, totals)
        ratios = PcmScorer(self._models, errors)(moments, totals, n_voxels[rows])
        return np.insert(scores, self._methods.index(PCM), ratios, axis=0)
