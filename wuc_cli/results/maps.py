"""Brain maps that share a grid, and their files."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.results import Table
from wuc_cli.errors import InputError
from wuc_cli.formats.hemispheres import hemisphere_files
from wuc_cli.formats.images.writing import stage_image
from wuc_cli.formats.outputs import MAP_KINDS, Outputs, check_output, check_sidecar
from wuc_cli.formats.paths import expand, is_image, stem
from wuc_cli.formats.tables.writing import stage_table
from wuc_cli.output_names import CLUSTERS, after_prefix, map_path, record_path, score_map_name
from wuc_cli.record import note
from wuc_cli.settings import PathLike, Paths
from wuc_cli.spaces.space import Space


@dataclass(frozen=True, eq=False)
class Maps:
    """Brain maps that share a space. Attributes not listed here are internal.

    Attributes
    ----------
    names : tuple of str
        The middle of each map's file name, such as "model-faces_stat-z" or "stat-t".
    volume : method
        `volume(name)` is one map as a 3-D array, with NaN where there is no result.
    affine : (4, 4) array
        From the indices of a volume to millimetres.
    hemispheres : tuple of str
        The hemispheres that maps on the surface cover.
    surface : method
        One map's values at the vertices of one of these hemispheres.
    clusters : Table or None
        The significant clusters of a group's test.
    provenance : dict
        How the result was made: the command, versions, inputs, settings, notes and warnings.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> spheres = wuc.SphereSettings(radius="6mm")
    >>> maps = wuc.run_searchlight("sample_data/sub-01", "sample_data/models/size.tsv", spheres)
    >>> maps.volume("model-size_stat-z").ndim
    3
    """

    space: Space
    voxels: Array
    values: dict[str, Array]
    provenance: dict[str, Any] = field(default_factory=dict)
    clusters: Table | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.values)

    @property
    def affine(self) -> Array:
        return self._on_grid(np.empty(self.space.size, np.float32))[1]

    def volume(self, name: str) -> Array:
        """One map as a 3-D array, NaN where there is no result."""
        return self._on_grid(self._at_all_channels(name))[0]

    @property
    def hemispheres(self) -> tuple[str, ...]:
        """The hemispheres on whose surfaces the maps lie, `L` and `R`; none for a volume.

        A mesh whose files do not state its hemisphere is called by the empty string.
        """
        return tuple(self.space.on_sheets(np.empty(self.space.size, np.float32)))

    def surface(self, name: str, hemisphere: str | None = None) -> Array:
        """One map's values on the surface of one hemisphere.

        Parameters
        ----------
        name
            One of `names`.
        hemisphere
            One of `hemispheres`. It may be left out where there is only one.

        Returns
        -------
        numpy.ndarray
            A value for each vertex of the mesh, in its order, and NaN where there is no result.
            For the subcortex of CIFTI data, use `volume`.

        Examples
        --------
        >>> discs = SphereSettings(radius="10mm", surface="fsaverage5")
        >>> run_searchlight("sub-01", spheres=discs).surface("stat-meandistance", "L").shape
        (10242,)
        """
        sheets = self.space.on_sheets(self._at_all_channels(name))
        if not sheets:
            raise InputError("These maps do not lie on a surface. Use `volume`.")
        if hemisphere is None and len(sheets) == 1:
            (hemisphere,) = sheets
        if hemisphere not in sheets:
            raise InputError(f"These maps have the hemispheres {list(sheets)}. Name one of them.")
        return sheets[hemisphere][0]

    def _at_all_channels(self, name: str) -> Array:
        flat = np.full(self.space.size, np.nan, np.float32)
        flat[self.voxels] = self.values[name]
        return flat

    def _on_grid(self, values: Array) -> tuple[Array, Array]:
        if (grid := self.space.on_grid(values)) is None:
            raise InputError(
                "These maps do not lie on a voxel grid, so they have no volume. Use `surface`."
            )
        return grid


def _bids_label(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", name)[:60] or "model"


def bids_labels(names: Sequence[str]) -> list[str]:
    """Distinct labels of letters and digits only, for use in file names."""
    labels: list[str] = []
    for name in names:
        label = base = _bids_label(name)
        while label.lower() in (other.lower() for other in labels):
            label = f"{base}{int(label[len(base) :] or 1) + 1}"
        labels.append(label)
        if label != name:
            note(f"In file names, {name} is called {label}.")
    return labels


def likely_score_maps(models: Paths, methods: Sequence[str]) -> list[str]:
    """The maps' names as far as the models' file names tell them, for checks before any reading."""
    labels = [_bids_label(stem(path)) for path in expand(models)]
    return [score_map_name(label, method) for label in labels for method in methods]


def check_prefix(prefix: PathLike, names: Iterable[str] = (), others: Iterable[str] = ()) -> None:
    """Check before long work: the JSON, the maps of these `names`, and each `PREFIX_<other>`."""
    if (
        is_image(Path(prefix))
        or str(prefix).endswith(("/", ".json"))
        or Path(prefix).name in ("", "..")
    ):
        raise InputError(
            f"{prefix}: -o is the start of the maps' names, not a file or folder. "
            "Give one such as maps/sub-01."
        )
    check_sidecar(record_path(prefix), MAP_KINDS)
    check_output(map_path(prefix, "model-x_stat-x"))
    for name in names:
        check_output(map_path(prefix, name))
    for other in others:
        check_output(after_prefix(prefix, other))


def stage_maps(outputs: Outputs, maps: Maps, prefix: PathLike) -> None:
    """The maps, any cluster table, and last the JSON whose presence says that all are there."""
    check_prefix(prefix)
    hemisphere, ending = maps.space.hemisphere_entity, maps.space.image_ending
    paths = [map_path(prefix, hemisphere + name, ending) for name in maps.names]
    for path, values in zip(paths, maps.values.values(), strict=True):
        stage_image(outputs, path, maps.space, maps.voxels, values)
    if maps.clusters:
        stage_table(outputs, maps.clusters, after_prefix(prefix, CLUSTERS), sidecar=False)
    files = [file.name for path in paths for file in hemisphere_files(path)]
    outputs.write_provenance(record_path(prefix), {**maps.provenance, "maps": files})


def write_maps(maps: Maps, prefix: PathLike) -> None:
    """Write `PREFIX_<name>_statmap.nii.gz` for each map, and last `PREFIX.json`.

    Maps on meshes are `PREFIX_hemi-L_<name>_statmap.func.gii` and the same for `R`. Those of CIFTI
    data end in `.dscalar.nii`.

    Parameters
    ----------
    maps : Maps
        What `run_searchlight` or `compare_group_maps` returned.
    prefix : path
        The start of the files' names.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> spheres = wuc.SphereSettings(radius="6mm")
    >>> maps = wuc.run_searchlight("sample_data/sub-01", "sample_data/models/size.tsv", spheres)
    >>> wuc.write_maps(maps, "maps/sub-01")
    """
    with Outputs() as outputs:
        stage_maps(outputs, maps, prefix)
