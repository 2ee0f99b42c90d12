"""Fitting models m(θ) whose parameters enter in any way. For the Python API only."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from wuc_cli.analysis.models.matching import RdmInputs, read_data
from wuc_cli.analysis.subjects import region_rdms, with_shared_regions
from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.whitener import Whitener
from wuc_cli.core.pairs import count_pairs, to_pairs
from wuc_cli.core.results import Table
from wuc_cli.errors import InputError
from wuc_cli.job import job
from wuc_cli.record import provenance, warn

Bounds = tuple[float | None, float | None]


class _Target:
    """One RDM in its own whitened space."""

    def __init__(self, distances: Array, whitener: Whitener) -> None:
        self._whitener = whitener
        self._solved = whitener.solve(distances[whitener.cells])
        self._energy = self._solved @ distances[whitener.cells]

    def fit(self, model: Array) -> tuple[float, float]:
        """The model's WUC, and the factor that brings it closest to the RDM."""
        model = model[self._whitener.cells]
        product, energy = model @ self._solved, model @ self._whitener.solve(model)
        return (
            (product / np.sqrt(energy * self._energy), product / energy) if energy > 0 else (0, 0)
        )


def fit_nonlinear(
    rdms: RdmInputs,
    predict: Callable[..., ArrayLike],
    start: Mapping[str, float],
    bounds: Mapping[str, Bounds] | None = None,
) -> Table:
    """Fit a model m(θ) whose parameters enter in any way, to each RDM and region.

    It minimises (d − s·m(θ))ᵀV⁻¹(d − s·m(θ)) over θ and a scale s ≥ 0. The search is local.

    Parameters
    ----------
    rdms : path, RdmSet, or a list of them
        The data RDMs. A path may hold wildcards.
    predict : callable
        `predict(conditions, **θ)` returns the squared distances of those conditions, as a square or
        in upper-triangle order.
    start : mapping of str to float
        Each parameter's name, and the value from which the search starts.
    bounds : mapping of str to (low, high), optional
        The parameters' limits, with None for no limit.

    Returns
    -------
    Table
        The columns `rdm` and `region`, one for each parameter, `scale`, and `wuc_cv`, which is the
        WUC of the parameters fitted to the other subjects.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> rdms = wuc.compute_rdms("sample_data/sub-01")
    >>> size = wuc.read_rdms("sample_data/models/size.tsv")[0].distances[0]
    >>> fits = wuc.fit_nonlinear(
    ...     rdms, lambda conditions, power: size**power, {"power": 1}, {"power": (0.1, 3)}
    ... )
    >>> fits.columns
    ('rdm', 'region', 'power', 'scale', 'wuc_cv')
    """
    with job():
        data = with_shared_regions(read_data(rdms, None, ()))
        names, size = list(start), len(data.conditions)
        limits = [(bounds or {}).get(name, (None, None)) for name in names]

        def model(values: Array) -> Array:
            parameters = dict(zip(names, values.tolist(), strict=True))
            distances = np.asarray(predict(data.conditions, **parameters), float)
            distances = to_pairs(distances) if distances.shape == (size, size) else distances
            if distances.shape != (count_pairs(size),) or not np.isfinite(distances).all():
                raise InputError(
                    f"predict gave the shape {distances.shape} or values that are not finite at "
                    f"{parameters}. Return {size}×{size} finite distances, or set bounds."
                )
            return distances

        def best(targets: Sequence[_Target]) -> Array:
            # With the scale fitted, the least whitened error is the greatest WUC.
            def loss(values: Array) -> float:
                distances = model(values)
                return -float(np.mean([target.fit(distances)[0] for target in targets]))

            options = {"ftol": 1e-14, "gtol": 1e-8}
            found = minimize(
                loss,
                list(start.values()),
                jac="3-point",
                method="L-BFGS-B",
                bounds=limits,
                options=options,
            )
            if found.status == 1:
                warn("A fit stopped at its limit of iterations. Try another start, or bounds.")
            return np.asarray(found.x)

        rows = []
        for region in data.regions:
            targets = {
                index: _Target(distances, Whitener(errors, errors.estimable & ~np.isnan(distances)))
                for index, distances, errors in region_rdms(data, region)
            }
            for index, target in targets.items():
                values = best([target])
                others = [other for other in targets.values() if other is not target]
                score = target.fit(model(best(others)))[0] if others else np.nan
                scale = max(target.fit(model(values))[1], 0)
                rows.append((data.subjects[index].name, region, *values.tolist(), scale, score))
        record = provenance("nonlinear-fit", {"start": dict(start), "bounds": limits})
        return Table(("rdm", "region", *names, "scale", "wuc_cv"), rows, record)
