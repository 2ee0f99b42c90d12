"""Any file of RDMs, whether data or models, as `RdmSet`s."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import count_pairs, reindex_pairs
from wuc_cli.core.results import WHOLE_REGION, RdmSet, plain_rdms, positions_of, with_conditions
from wuc_cli.errors import InputError, listing, reading
from wuc_cli.formats.hdf5 import HDF5_ENDINGS, open_hdf5, read_dataset
from wuc_cli.formats.matlab.reading import read_matlab
from wuc_cli.formats.numpy_files import read_npy, read_npz
from wuc_cli.formats.paths import (
    distinct_stems,
    ending,
    expand,
    is_image,
    refuse_repeats,
    sidecar_of,
)
from wuc_cli.formats.tables.cells import SPREADSHEET_ENDINGS, Row, read_rows, read_sheets
from wuc_cli.formats.tables.numbers import is_number
from wuc_cli.formats.text import read_json
from wuc_cli.record import note, recording, warn
from wuc_cli.results.rdms import foreign, stored
from wuc_cli.results.rdms.choosing import Candidate, choose, named
from wuc_cli.results.rdms.squares import dissimilarities, square_from_rows
from wuc_cli.results.rdms.tidy import tidy_squares, tidy_table
from wuc_cli.settings import Paths


def read_rdms(paths: Paths) -> list[RdmSet]:
    """Read RDMs or models, from our own files or from those of other tools.

    Parameters
    ----------
    paths : path or list of paths
        Tables, spreadsheets, or NumPy, MATLAB or HDF5 files. A path may hold wildcards.

    Returns
    -------
    list of RdmSet
        One for each file, or several where a file holds named RDMs.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> [model.name for model in wuc.read_rdms("sample_data/models/*.tsv")]
    ['animacy', 'category', 'size']
    """
    files = expand(paths)
    refuse_repeats(files, "an RDM")
    with recording():
        found = [
            (stem, rdms)
            for path, stem in zip(files, distinct_stems(files), strict=True)
            for rdms in read_rdm_file(path, stem)
        ]
    names = [rdms.name for _, rdms in found]
    return [
        replace(rdms, name=f"{stem}/{rdms.name}")
        if names.count(rdms.name) > 1 and rdms.name != stem
        else rdms
        for stem, rdms in found
    ]


def read_rdm_file(path: Path, stem: str, wanted: str | None = None) -> list[RdmSet]:
    """One file's RDMs. If one of them has the `wanted` name, the others are not even checked."""
    kind = ending(path)
    if is_image(path) or kind in (".pkl", ".pickle", ".json"):
        raise InputError(
            f"{path}: is not an RDM file. Give TSV, CSV, xlsx, NPY, NPZ, MATLAB or HDF5; `wuc "
            "rdm` makes RDMs from images. Pickles are never loaded."
        )
    if kind == ".npz":
        arrays = read_npz(path)
        provenance = stored.stored_provenance(arrays, path)
        _check_kind(provenance, path)
        if provenance or {"distances", "regions", "conditions", "sigma_k"} <= set(arrays):
            return [_own(arrays, provenance, path, stem)]
        if "patterns" in arrays:
            raise InputError(f"{path}: holds patterns, not RDMs. Run `wuc rdm` on it first.")
        return _from_variables(arrays, path, stem, wanted)
    if kind == ".npy":
        return _gather(foreign.squares_in(read_npy(path), path), path, stem, wanted)
    if kind == ".mat":
        return _from_variables(read_matlab(path), path, stem, wanted)
    if kind in HDF5_ENDINGS:
        return _read_hdf5(path, stem, wanted)
    if kind in SPREADSHEET_ENDINGS:
        found = (
            replace(candidate, name=candidate.name or sheet)
            for sheet, rows in _sheets_of_numbers(path).items()
            for candidate in _in_rows(rows, path)
        )
        return _gather(found, path, stem, wanted)
    return _read_text(path, stem, wanted)


def _from_variables(
    variables: dict[str, Any], path: Path, stem: str, wanted: str | None
) -> list[RdmSet]:
    found = _gather(foreign.squares_in(variables, path), path, stem, wanted)
    return _with_measure(found, foreign.stated_measure(variables))


def _with_measure(found: list[RdmSet], measure: str) -> list[RdmSet]:
    if not measure:
        return found
    settings = foreign.measure_settings(measure, np.hstack([r.distances.ravel() for r in found]))
    return [replace(rdms, provenance={"settings": dict(settings)}) for rdms in found]


def _own(arrays: dict[str, Any], provenance: dict[str, Any], path: Path, stem: str) -> RdmSet:
    return replace(stored.rdms_from_stored(arrays, provenance, path, stem), path=path)


def _check_kind(provenance: dict[str, Any], path: Path) -> None:
    kind = provenance.get("kind", "rdm")
    if kind not in ("rdm", "model"):
        cure = "Score it with `wuc searchlight`." if kind == "searchlight-rdms" else "Give an RDM."
        raise InputError(f"{path}: is a wuc result of the kind {kind}, not an RDM file. {cure}")


def _read_hdf5(path: Path, stem: str, wanted: str | None) -> list[RdmSet]:
    with open_hdf5(path) as root:
        if "wuc" not in root.attrs:
            found = _gather(foreign.rsatoolbox_squares(root, path), path, stem, wanted)
            return _with_measure(found, foreign.stated_measure(root.attrs))
        provenance = json.loads(root.attrs["wuc"])
        stored.check_version(provenance, path)
        distances = read_dataset(root["dissimilarities"], path)
        return [_own({**provenance.pop("arrays"), "distances": distances}, provenance, path, stem)]


def _sheets_of_numbers(path: Path) -> dict[str, list[Row]]:
    sheets = read_sheets(path)
    numeric = {
        name: rows
        for name, rows in sheets.items()
        if sum(is_number(c) for row in rows[:20] for c in row.cells) > 2
    }
    if numeric and len(numeric) < len(sheets):
        note(
            f"{path}: these hold no numbers, and are left out: "
            f"{listing(n for n in sheets if n not in numeric)}."
        )
    return numeric or sheets


def _in_rows(rows: list[Row], path: Path) -> Iterator[Candidate]:
    try:
        if tidy := tidy_table(rows, path):
            yield from (Candidate(n, square, region) for n, region, square in tidy_squares(*tidy))
        else:
            yield Candidate("", square_from_rows(rows, path))
    except InputError as error:
        yield Candidate("", error)


def _checked_values(candidate: Candidate, path: Path, has_rivals: bool) -> Array:
    label = " ".join(filter(None, (candidate.name, candidate.region)))
    try:
        return dissimilarities(candidate.square, f"{path} ({label})" if label else path)
    except InputError as error:
        if not (has_rivals and label):
            raise
        raise InputError(
            f"{error} To use another RDM of this file than {label}, take it out with "
            "`wuc model FILE --name NAME -o model.tsv`."
        ) from error


def _gather(
    candidates: Iterable[Candidate], path: Path, stem: str, wanted: str | None
) -> list[RdmSet]:
    chosen = choose(candidates, path, wanted)
    has_rivals = len({candidate.name for candidate in chosen}) > 1
    by_name: dict[str, dict[str, RdmSet]] = {}
    for candidate in chosen:
        name, region = candidate.name, candidate.region
        values = _checked_values(candidate, path, has_rivals)
        regions = by_name.setdefault(name, {})
        if (region or WHOLE_REGION) in regions:
            raise InputError(f"{path}: has two RDMs called {name}. Give each a name of its own.")
        regions[region or WHOLE_REGION] = plain_rdms(name, candidate.square.names, values)
    if not by_name:
        raise InputError(f"{path}: holds no RDM. Give a square matrix or a condensed vector.")
    only_name = wanted if wanted and named(chosen, wanted) else stem
    return [
        replace(
            first := next(iter(regions.values())),
            name=name if has_rivals else only_name,
            path=path,
            regions=tuple(regions),
            distances=first.distances
            if len(regions) == 1
            else np.concatenate([rdms.distances for rdms in regions.values()]),
            errors=first.errors * len(regions),
        )
        for name, regions in by_name.items()
    ]


def _read_text(path: Path, stem: str, wanted: str | None) -> list[RdmSet]:
    sidecar = sidecar_of(path)
    provenance = read_json(sidecar) if sidecar.is_file() else {}
    ours = "format_version" in provenance
    if ours:
        stored.check_version(provenance, sidecar)
        _check_kind(provenance, path)
    found = _gather(_in_rows(read_rows(path), path), path, stem, None if ours else wanted)
    if not ours or "arrays" not in provenance or len(found) > 1:
        return found
    return [_with_sidecar(found[0], provenance, path, sidecar)]


def _with_sidecar(table: RdmSet, provenance: dict[str, Any], path: Path, sidecar: Path) -> RdmSet:
    """The table's distances with the sidecar's error structure, matched by name."""
    with reading(sidecar, "a wuc sidecar", stored.CURE):
        arrays = dict(provenance.pop("arrays"))
        provenance["settings"] = dict(provenance["settings"])
        shape = len(arrays["regions"]), count_pairs(len(arrays["conditions"]))
        arrays["distances"] = np.broadcast_to(np.nan, shape)
    saved = replace(_own(arrays, provenance, sidecar, table.name), path=path)
    if len(saved.regions) == 1 and table.regions == (WHOLE_REGION,):  # a square has no region
        table = replace(table, regions=saved.regions)
    strangers = [name for name in table.conditions if name not in saved.conditions]
    strangers += [name for name in table.regions if name not in saved.regions]
    if strangers:
        raise InputError(
            f"{sidecar}: does not belong to {path}: it knows nothing of {listing(strangers)}. "
            "Make both again with `wuc rdm -o`, or delete the sidecar to assume Σ_K = I."
        )
    distances: Array = np.full(shape, np.nan)
    rows = positions_of(table.regions, saved.regions)
    order = positions_of(saved.conditions, table.conditions)
    distances[rows] = reindex_pairs(table.distances, order)
    if stored.fingerprint(distances) == provenance.get("distances_sha256"):
        return replace(saved, distances=distances)
    warn(f"{path}: was changed after {sidecar.name} was written; that file's Σ_K is still used.")
    if len(table.conditions) < len(saved.conditions):
        note(f"{path}: holds only some of the conditions in {sidecar.name}.")
    edited = replace(
        saved,
        regions=table.regions,
        distances=distances[rows],
        errors=tuple(saved.errors[row] for row in rows),
        arrays={},
    )
    return with_conditions(edited, [name for name in saved.conditions if name in table.conditions])
