"""The values that analyses return."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.pairs import count_conditions, identity, reindex_pairs, to_pairs, to_square

WHOLE_REGION = "all"


def region_in_words(name: str) -> str:
    return "the whole mask" if name == WHOLE_REGION else f"region {name}"


@dataclass(frozen=True)
class Table:
    """Named columns and rows of plain values, in which NaN is a missing number.

    Attributes
    ----------
    columns : tuple of str
        The columns' names.
    rows : sequence of tuple
        The values, in the order of `columns`.
    column : method
        `column(name)` is one column as a list.
    records : method
        `records()` has one dictionary for each row, as `pandas.DataFrame` takes them.
    provenance : dict
        How the result was made: the command, versions, inputs, settings, notes and warnings.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> table = wuc.inspect_source("sample_data/sub-01")
    >>> table.records()[0]["condition"]
    'face'
    """

    columns: tuple[str, ...]
    rows: Sequence[tuple[Any, ...]]
    provenance: dict[str, Any] = field(default_factory=dict)

    def column(self, name: str) -> list[Any]:
        position = self.columns.index(name)
        return [row[position] for row in self.rows]

    def records(self) -> list[dict[str, Any]]:
        """One dictionary a row, as `pandas.DataFrame` takes them."""
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows]


@dataclass(frozen=True, eq=False, kw_only=True)
class RdmSet:
    """One subject's representational dissimilarity matrices, one for each region.

    Attributes not listed here are internal.

    Attributes
    ----------
    name : str
        The file's stem, or the RDM's own name in a file of several.
    conditions, regions : tuple of str
        Their names, in the order of the arrays.
    distances : (regions, pairs) array
        The distances in upper-triangle order, with NaN where there is none.
    matrices : method
        `matrices()` gives the same as a (regions, conditions, conditions) array.
    sigma_k : array
        The noise covariance across conditions, averaged over runs.
    arrays : dict
        Further arrays with one row for each region, under their NPZ keys, such as "n_voxels" and
        "se".
    provenance : dict
        How the result was made: the command, versions, inputs, settings, notes and warnings.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> rdms = wuc.compute_rdms("sample_data/sub-01")
    >>> rdms.distances.shape, rdms.matrices().shape
    ((1, 15), (1, 6, 6))
    """

    name: str
    conditions: tuple[str, ...]
    regions: tuple[str, ...]
    distances: Array
    errors: tuple[ErrorStructure, ...]
    arrays: dict[str, Array] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    labelled: bool = True
    path: Path | None = None
    layout: dict[str, Array] = field(default_factory=dict, repr=False)

    @property
    def origin(self) -> str:
        """How messages name it."""
        if self.path is None:
            return self.name
        named_by_file = self.path.name.startswith(self.name.rsplit("/", 1)[-1])
        return str(self.path) if named_by_file else f"{self.path} ({self.name})"

    @property
    def sigma_k(self) -> Array:
        """Σ_K averaged over runs: K×K, or regions×K×K where the regions differ in it."""
        if all(errors is self.errors[0] for errors in self.errors):
            return self.errors[0].sigma_k
        return np.array([errors.sigma_k for errors in self.errors])

    def noise_sigma_k(self, row: int) -> Array | None:
        """Internal: the Σ_K that a region's runs showed, where they contradict `sigma_k`."""
        if (variances := self.arrays.get("pattern_variances")) is not None:  # of pairs of trials
            return None if np.isnan(variances[row]).any() else np.diag(variances[row])
        measured = self.arrays.get("noise_sigma_k")
        return None if measured is None or np.isnan(measured[row]).any() else measured[row]

    def matrices(self) -> Array:
        """The distances as regions×K×K."""
        return to_square(self.distances)


def plain_rdms(name: str, conditions: Sequence[str] | None, values: Array) -> RdmSet:
    """One RDM, K×K or (D,), that came without an error structure: Σ_K is the identity."""
    distances = values if values.ndim == 1 else to_pairs(values)
    size = count_conditions(len(distances))
    return RdmSet(
        name=name,
        conditions=tuple(conditions or (str(index + 1) for index in range(size))),
        regions=(WHOLE_REGION,),
        distances=distances[None],
        errors=(ErrorStructure.from_sigma_k(identity(size)),),
        labelled=conditions is not None,
    )


def positions_of(wanted: Sequence[str], names: Sequence[str]) -> Array:
    """The index in `names` of each wanted name, −1 where it is absent."""
    position = {name: index for index, name in enumerate(names)}
    return np.array([position.get(name, -1) for name in wanted], int)


def with_conditions(rdms: RdmSet, conditions: Sequence[str]) -> RdmSet:
    """The same RDMs over these conditions, NaN for those that they lack.

    The further arrays with one value a region are kept, with `noise_sigma_k` and `run_agreement`.
    So is `pcm_moment`, unless conditions are dropped: its sums cannot be taken apart.
    """
    if tuple(conditions) == rdms.conditions:
        return rdms
    order = positions_of(conditions, rdms.conditions)
    reindexed = {errors: errors.reindex(order) for errors in dict.fromkeys(rdms.errors)}
    arrays = {key: values for key, values in rdms.arrays.items() if values.ndim == 1}
    if "run_agreement" in rdms.arrays:
        arrays["run_agreement"] = rdms.arrays["run_agreement"]
    known = np.outer(order >= 0, order >= 0)
    if "noise_sigma_k" in rdms.arrays:
        measured = rdms.arrays["noise_sigma_k"][:, order][:, :, order]
        arrays["noise_sigma_k"] = measured * known + np.diag(order < 0)
    if "pattern_variances" in rdms.arrays:
        arrays["pattern_variances"] = np.where(
            order >= 0, rdms.arrays["pattern_variances"][:, order], 1
        )
    if "pcm_moment" in rdms.arrays and set(rdms.conditions) <= set(conditions):
        arrays["pcm_moment"] = rdms.arrays["pcm_moment"][:, order][:, :, order] * known
    return replace(
        rdms,
        conditions=tuple(conditions),
        distances=reindex_pairs(rdms.distances, order),
        errors=tuple(reindexed[errors] for errors in rdms.errors),
        arrays=arrays,
    )
