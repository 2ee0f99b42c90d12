"""RDMs as tidy or square tables, NPZ, or HDF5 for rsatoolbox."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.distances.standard_errors import PAIR_KEYS, REGION_KEYS
from wuc_cli.core.pairs import pair_indices
from wuc_cli.core.results import RdmSet, Table
from wuc_cli.errors import InputError
from wuc_cli.formats.hdf5 import HDF5_ENDINGS
from wuc_cli.formats.outputs import Outputs, check_output, json_text, named_by_user
from wuc_cli.formats.paths import ending, sidecar_of
from wuc_cli.formats.tables.writing import RESULT_ENDINGS, square_table, stage_table
from wuc_cli.record import provenance
from wuc_cli.results.rdms.other_errors import with_format
from wuc_cli.results.rdms.stored import fingerprint, stored_arrays
from wuc_cli.settings import PathLike

RDM_ENDINGS = (*RESULT_ENDINGS, *HDF5_ENDINGS)


def check_one_region(n_regions: int, what: str) -> None:
    if n_regions > 1:
        raise InputError(
            f"{what} holds one region, but there are {n_regions}. Give one --mask, or write NPZ."
        )


def rdm_table(rdms: RdmSet, *, matrix: bool = False) -> Table:
    """One row for each region and pair, or with `matrix` the one region as a labelled square."""
    if matrix:
        check_one_region(len(rdms.regions), "--matrix")
        return square_table("condition", rdms.conditions, rdms.matrices()[0], rdms.provenance)
    keys = [key for key in PAIR_KEYS if key in rdms.arrays]
    names = np.array(rdms.conditions, object)
    firsts, seconds = (names[side] for side in pair_indices(len(names)))
    rows = [
        (region, *row)
        for index, region in enumerate(rdms.regions)
        for row in zip(
            firsts,
            seconds,
            rdms.distances[index].tolist(),
            *(rdms.arrays[key][index].tolist() for key in keys),
            strict=True,
        )
    ]
    return Table(("region", "condition_a", "condition_b", "distance", *keys), rows, rdms.provenance)


def region_table(rdms: RdmSet) -> Table:
    """One row a region: its voxels, shrinkage and mean distance, and with statistics its test."""
    keys = [
        key for key in ("n_voxels", "shrinkage", "reliability", *REGION_KEYS) if key in rdms.arrays
    ]
    rows = zip(rdms.regions, *(rdms.arrays[key].tolist() for key in keys), strict=True)
    return Table(("region", *keys), list(rows), {**rdms.provenance, "kind": "regions"})


def _sidecar(rdms: RdmSet, record: dict[str, Any]) -> dict[str, Any]:
    arrays = stored_arrays(rdms)
    return {**record, "distances_sha256": fingerprint(arrays.pop("distances")), "arrays": arrays}


def _hdf5_bytes(rdms: RdmSet, record: dict[str, Any]) -> bytes:
    import h5py

    def describe(group: Any, key: str, names: Sequence[str]) -> None:
        group["index"] = np.arange(len(names))
        if all(name.isascii() for name in names):
            group[key] = np.array(names, "S")
        else:  # rsatoolbox decodes datasets as ASCII, but takes attributes as they are
            group.attrs[key] = list(names)

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver="v108") as root:
        root["dissimilarities"] = rdms.distances
        unbiased = rdms.errors[0].estimator == "unbiased" and record["kind"] == "rdm"
        measure = "crossnobis" if unbiased else "squared euclidean"
        if record["settings"].get("distance") == "correlation":
            measure = "correlation"
        root.attrs["dissimilarity_measure"] = record["settings"].get("stated_measure", measure)
        root.attrs["wuc"] = json_text(_sidecar(rdms, record))
        root.create_group("descriptors")["sigma_k"] = rdms.sigma_k
        describe(root.create_group("rdm_descriptors"), "name", rdms.regions)
        describe(root.create_group("pattern_descriptors"), "conds", rdms.conditions)
    return buffer.getvalue()


def stage_rdms(
    outputs: Outputs, rdms: RdmSet, paths: Sequence[Path], *, matrix: bool = False
) -> None:
    record = rdms.provenance
    if "kind" not in record:  # read from another tool's file
        record = provenance("rdm", record.get("settings", {}))
    record, sidecars = with_format(record, rdms.errors[0]), set()
    for path in paths:
        check_output(path, RDM_ENDINGS)
        if ending(path) == ".npz":
            outputs.write_npz(path, stored_arrays(rdms) | rdms.layout, record)
        elif ending(path) in HDF5_ENDINGS:
            outputs.write(path, _hdf5_bytes(rdms, record))
        else:
            if sidecar_of(path) not in sidecars:
                is_model = record["kind"] == "model"
                outputs.write_sidecar(path, record if is_model else _sidecar(rdms, record))
            sidecars.add(sidecar_of(path))
            stage_table(outputs, rdm_table(rdms, matrix=matrix), path, sidecar=False)


def write_rdms(rdms: RdmSet, path: PathLike, *, matrix: bool = False) -> None:
    """Write RDMs, with all that is needed to whiten them.

    Parameters
    ----------
    rdms : RdmSet
        The RDMs or the model.
    path : path
        A file that ends in .npz, in .tsv or .csv (which get a JSON sidecar), or in .h5 for
        rsatoolbox.
    matrix : bool
        Whether a table is one labelled square, and not one row for each pair.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> rdms = wuc.compute_rdms("sample_data/sub-01")
    >>> wuc.write_rdms(rdms, "sub-01.npz")
    >>> wuc.read_rdms("sub-01.npz")[0].conditions == rdms.conditions
    True
    """
    with named_by_user(path), Outputs() as outputs:
        stage_rdms(outputs, rdms, [Path(path)], matrix=matrix)
