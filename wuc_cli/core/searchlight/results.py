"""A batch of spheres' RDMs, and their scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL_Z, PCM
from wuc_cli.core.comparison.pcm import PcmScorer
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.pairs import reindex_pairs
from wuc_cli.core.searchlight.cosines import COSINES, OwnCosines, SharedCosines, has_moments
from wuc_cli.core.searchlight.kendall import KENDALL, KendallScorer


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


class _Measures:
    """Scores spheres of one error structure, each method in the fastest way that knows it."""

    def __init__(
        self,
        models: Array,
        controls: Array,
        errors: ErrorStructure,
        methods: list[str],
        n_spheres: int,
    ) -> None:
        whole = has_moments(errors, np.vstack([models, controls]))
        cosines = [method for method in methods if method in COSINES and whole]
        ranks = [method for method in methods if method in KENDALL and not len(controls)]
        others = [method for method in methods if method not in cosines + ranks]
        self._parts: list[tuple[list[str], Callable[[Array], Array]]] = []
        if cosines:
            self._parts.append((cosines, SharedCosines(models, controls, errors, cosines)))
        if ranks:
            self._parts.append((ranks, KendallScorer(models, errors.estimable, ranks)))
        if others:
            scorer = Scorer(models, errors, others, controls, n_spheres)
            scorer(np.ones((1, models.shape[1])))  # builds any dense inverse once, before threads
            self._parts.append((others, scorer))

    def __call__(self, data: Array) -> dict[str, Array]:
        """Each method's (spheres, models) scores."""
        return {
            method: scores
            for methods, scorer in self._parts
            for method, scores in zip(methods, scorer(data), strict=True)
        }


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
        self._models, self._errors, self._methods = models, errors, list(methods)
        self._controls = controls = models[:0] if controls is None else controls
        apart = [PARTIAL_Z] * bool(z_errors and PARTIAL_Z in methods)
        measures = [method for method in methods if method not in (PCM, *apart)]
        # These take no V, or none of the sphere's, so they are shared whatever its Σ_K.
        plain = [m for m in measures if m != PARTIAL_Z and MEASURES[m].whitening != "own"]
        self._whitened = [method for method in measures if method not in plain]
        self._plain = [_Measures(models, controls, errors, plain, n_spheres)]
        if z_errors:
            self._plain.append(_Measures(models, controls, z_errors, apart, n_spheres))
        self._shared = _Measures(models, controls, errors, self._whitened, n_spheres)

    def __call__(self, rdms: SphereRdms, n_voxels: Array) -> Array:
        """(methods, spheres, models)."""
        data, errors = rdms.distances, rdms.own_errors
        scores = self._by_own_errors(data, errors) if errors else self._shared(data)
        for measures in self._plain:
            scores |= measures(data)
        if PCM in self._methods:
            scores[PCM] = self._pcm(rdms, n_voxels)
        return np.array([scores[method] for method in self._methods])

    def _by_own_errors(self, data: Array, errors: list[ErrorStructure]) -> dict[str, Array]:
        models, controls = self._models, self._controls
        one_sigma_k = replace(self._errors, run_sigma_k=self._errors.sigma_k[None])
        whole = has_moments(one_sigma_k, np.vstack([models, controls]))
        cosines = [method for method in self._whitened if method in COSINES and whole]
        others = [method for method in self._whitened if method not in cosines]
        scores: dict[str, Array] = {}
        if cosines:
            sigma_ks = np.array([sphere.run_sigma_k[0] for sphere in errors])
            layers = OwnCosines(models, controls, cosines)(data, sigma_ks)
            scores |= zip(cosines, layers, strict=True)
        if others:
            by_sphere = [
                Scorer(models, sphere, others, controls)(distances[None])
                for sphere, distances in zip(errors, data, strict=True)
            ]
            scores |= zip(others, np.concatenate(by_sphere, axis=1), strict=True)
        return scores

    def _pcm(self, rdms: SphereRdms, n_voxels: Array) -> Array:
        if rdms.pcm is None:
            raise ValueError("PCM needs the patterns' sufficient statistics")
        moments, totals = (
            rdms.pcm[0],
            np.where(np.isnan(rdms.distances).all(1), np.nan, rdms.pcm[1]),
        )
        if rdms.own_errors is None:
            return PcmScorer(self._models, self._errors)(moments, totals, n_voxels)
        by_sphere = [
            PcmScorer(self._models, errors)(moments[[index]], totals[[index]], n_voxels[[index]])
            for index, errors in enumerate(rdms.own_errors)
        ]
        return np.concatenate(by_sphere)
