"""`wuc plot` for brain maps."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.analysis.group.map_meaning import statistic_title
from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, listing, reading
from wuc_cli.formats.hemispheres import hemisphere_files, is_there
from wuc_cli.formats.images.pairing import join_hemispheres
from wuc_cli.formats.images.reading import read_single_volume
from wuc_cli.formats.outputs import Outputs, check_output, named_by_user
from wuc_cli.formats.paths import ending, entities, expand, stem
from wuc_cli.formats.surfaces.meshes import read_meshes
from wuc_cli.formats.text import read_json
from wuc_cli.job import job
from wuc_cli.record import note, warn
from wuc_cli.report.figures.colours import ScaleChoice
from wuc_cli.report.figures.map_view import Backdrop, MapView, thresholded_view, whole_view
from wuc_cli.report.figures.maps import map_panel
from wuc_cli.report.figures.sheet import Sheet
from wuc_cli.report.figures.style import FIGURE_ENDINGS, figure_bytes, parse_width, styled
from wuc_cli.results.maps import Maps
from wuc_cli.settings import TEMPLATE_MESH, PathLike, Paths, as_list, check_range
from wuc_cli.spaces.space import Space

MOST_MAPS = 12
_STATISTIC = re.compile(r"(?:_hemi-[LR])?(?:_model-[A-Za-z0-9]+)?_stat-[A-Za-z0-9]+_statmap")
_TESTED = ("t", "mean", "effect", "tfce", "p", "pfdr", "pfwe")  # the maps of `wuc group-maps`
_LABELS = {
    "mean": "mean of the subjects",
    "tfce": "TFCE",
    "p": "−log₁₀ of the uncorrected p",
    "pfdr": "−log₁₀ of p, corrected by the false discovery rate",
    "pfwe": "−log₁₀ of the family-wise p",
    "coverage": "number of subjects",
    "nvoxels": "number of voxels or vertices",
}


@dataclass(frozen=True, eq=False)
class NamedMap:
    """A map with its `record`, and, if it is from a group test, that test's t and family-wise p."""

    title: str
    statistic: str
    space: Space
    values: Array
    record: Mapping[str, Any]
    t: Array | None = None
    p_family: Array | None = None


def plot_maps(
    maps: Paths | Maps,
    output: PathLike,
    *,
    names: Sequence[str] = (),
    background: PathLike | None = None,
    alpha: float | None = None,
    threshold: float | None = None,
    limits: Sequence[float] | None = None,
    colormap: str | None = None,
    width: str | None = None,
    surface: Paths = (),
) -> None:
    """Draw brain maps on anatomy, cut through their peaks in three planes.

    A map from a group test is shown only where its family-wise p is significant.

    Parameters
    ----------
    maps : path, paths or Maps
        Images with one volume each, or a result of `run_searchlight` or `compare_group_maps`.
    output : path
        The .png, .svg or .pdf file to write.
    names : sequence of str, optional
        Which of the `Maps` to draw. By default a group's t map, or each model's z map.
    background : path, "mni" or "none", optional
        An anatomical image in the maps' space. By default the MNI152 template is used where the
        maps are in MNI space.
    alpha : float, optional
        The level for the family-wise p. By default it is that of the group test.
    threshold : float, optional
        Show the values that are at least this far from 0, in place of the significant ones.
    limits : two floats, optional
        The ends of the colour scale. By default they are chosen from the values.
    colormap : str, optional
        The name of one of matplotlib's colour maps.
    width : str, optional
        The figure's exact width, such as "85mm". The default is 180 mm.
    surface : path or paths, optional
        The mesh of each hemisphere, for maps on the surface, which are drawn from the side and
        from the middle. By default these are the meshes on which wuc made the maps.

    Raises
    ------
    InputError
        If a map or the background cannot be read, or an argument is out of range.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> spheres = wuc.SphereSettings(radius="2vox")
    >>> maps = wuc.run_searchlight(
    ...     "sample_data/sub-01", "sample_data/models/category.tsv", spheres
    ... )
    >>> wuc.plot_maps(maps, "category.pdf", width="85mm")
    """
    path = Path(output)
    with job(), styled(ending(path)), named_by_user(output):
        check_output(path, FIGURE_ENDINGS)
        sheet, choice = Sheet(parse_width(width)), ScaleChoice(limits, colormap)
        if alpha is not None and threshold is not None:
            raise InputError("--alpha and --threshold both say what to show. Give one of them.")
        check_range("--alpha", 0.05 if alpha is None else alpha, 1e-9, 0.5)
        check_range("--threshold", threshold or 0, 0, math.inf)
        for named in _named_maps(maps, as_list(names)):
            if alpha is not None and named.p_family is None:
                raise InputError(
                    f"{named.title}: has no family-wise p for --alpha to apply to. Give a map from "
                    "`wuc group-maps`, or use --threshold."
                )
            view = view_of(_on_meshes(named, surface), choice, alpha, threshold)
            backdrop = Backdrop(background, named.record.get("inputs", ()), has_option=True)
            sheet.add(map_panel(view, backdrop))
        with Outputs() as outputs:
            outputs.write(path, figure_bytes(sheet.finished(), ending(path)))


def _on_meshes(named: NamedMap, surface: Paths) -> NamedMap:
    """The map on the meshes that are given, or else on its own, or else on those of its record."""
    sheets = named.space.on_sheets(named.values).values()
    if not surface and any(mesh is None for _, mesh in sheets):
        settings = named.record.get("settings", {})
        recorded = as_list(settings.get("surface") or settings.get("white") or ())
        if all(name == TEMPLATE_MESH or is_there(Path(str(name))) for name in recorded):
            surface = [str(name) for name in recorded]
    if not surface:
        return named
    return replace(named, space=named.space.on_meshes(read_meshes(surface, measured=False)))


def view_of(
    named: NamedMap, choice: ScaleChoice, alpha: float | None = None, threshold: float | None = None
) -> MapView:
    space, values, title = named.space, named.values, named.title
    label = _LABELS.get(named.statistic) or statistic_title(named.statistic) or "value"
    if named.statistic in ("p", "pfdr", "pfwe"):
        values = -np.log10(np.maximum(values, 1e-30))
    if threshold:
        rule = f"the value is at least {threshold:g} away from 0, which is not a corrected test"
        passed = np.abs(values) >= threshold
        return thresholded_view(space, values, passed, title, label, rule, choice)
    if named.p_family is None or threshold is not None:
        caption = "No threshold is applied, and pure noise also gives peaks and patches."
        return whole_view(space, values, title, label, choice, caption=caption)
    settings = named.record.get("settings", {})
    alpha = alpha or settings.get("alpha", 0.05)
    by = f" by {settings['correction']}" if "correction" in settings else ""
    rule = f"p ≤ {alpha:g} after family-wise correction{by}"
    passed = named.p_family.astype(np.float32) <= np.float32(alpha)  # as the files hold it
    return thresholded_view(space, values, passed, title, label, rule, choice, named.t)


def map_in_memory(maps: Maps, name: str, title: str | None = None) -> NamedMap:
    def everywhere(key: str) -> Array:
        values = np.full(maps.space.size, np.nan)
        values[maps.voxels] = maps.values[key]
        return values

    statistic = name.rpartition("stat-")[2]
    is_tested = statistic in _TESTED and "stat-pfwe" in maps.values
    tests = (everywhere("stat-t"), everywhere("stat-pfwe")) if is_tested else (None, None)
    title = title or _title(name, maps.provenance)
    return NamedMap(title, statistic, maps.space, everywhere(name), maps.provenance, *tests)


def _named_maps(maps: Paths | Maps, names: list[str]) -> Iterator[NamedMap]:
    if not isinstance(maps, Maps):
        if names:
            raise InputError("`names` chooses among a Maps result. With files, leave it out.")
        return map(_map_in_file, _at_most(join_hemispheres(expand(maps))))
    if unknown := [name for name in names if name not in maps.names]:
        raise InputError(f"There is no map {listing(unknown)}. Choose from {listing(maps.names)}.")
    leading = [name for name in maps.names if name.endswith(("stat-t", "stat-z"))]
    return (map_in_memory(maps, name) for name in _at_most(names or leading or [maps.names[0]]))


def _at_most(maps: list[Any]) -> list[Any]:
    if not 0 < len(maps) <= MOST_MAPS:
        raise InputError(f"{len(maps)} maps are given, but a figure holds from 1 to {MOST_MAPS}.")
    return maps


def _read(path: Path) -> tuple[Space, Array]:
    space, values = read_single_volume(path, "a map to draw")
    return space, np.where(np.isfinite(values), values, np.nan)


def _map_in_file(path: Path) -> NamedMap:
    space, values = _read(path)
    statistic, record = entities(path).get("stat", ""), _record_beside(path)
    if not record and not np.isnan(values).any() and not values.all():
        note(f"{path}: has no NaN, so its exact zeros are taken to lie outside the map.")
        values[values == 0] = np.nan
    if np.isnan(values).all():
        raise InputError(f"{path}: has no value to draw. Check how the map was made.")

    def beside(other: str) -> Array | None:
        sibling = path.with_name(path.name.replace(f"_stat-{statistic}_", f"_stat-{other}_"))
        if "_stat-" not in path.name or not is_there(sibling):
            return None
        own_space, sibling_values = _read(sibling)
        space.check_holds(own_space, sibling, path, "Run `wuc group-maps` again.")
        return sibling_values[space.channels_in(own_space, np.arange(space.size))]

    t, p_family = (beside("t"), beside("pfwe")) if statistic in _TESTED else (None, None)
    if statistic in _TESTED and p_family is None:
        warn(f"{path}: has no stat-pfwe map beside it, so no corrected threshold can be applied.")
    return NamedMap(
        _title(re.sub(r"_?hemi-\{L,R\}", "", stem(path)), record),
        statistic,
        space,
        values,
        record,
        t,
        p_family,
    )


def _record_beside(path: Path) -> dict[str, Any]:
    """The record of the command that wrote this map, if it lies beside it."""
    path = hemisphere_files(path)[0]
    record_path = path.with_name(f"{_STATISTIC.split(path.name)[0]}.json")
    if "_stat-" in path.name and record_path.is_file():
        record = read_json(record_path)
        if isinstance(record.get("maps"), list) and path.name in record["maps"]:
            with reading(record_path, "the record of a map", "Make the maps again, or remove it."):
                settings = dict(record.get("settings", {}))
                settings["alpha"] = float(settings.get("alpha", 0.05))
                return {"settings": settings, "inputs": list(map(str, record.get("inputs", ())))}
    return {}


def _title(name: str, record: Mapping[str, Any]) -> str:
    """What a group test asked, or else the map's name in words."""
    settings = record.get("settings", {})
    if "n_subjects" in settings and "maps" in settings and "coverage" not in name:
        claim = f"exceed {settings['minus']}" if settings.get("minus") else "are above 0"
        claim = settings.get("claim") or f"{settings['maps']} {claim}"
        return f"Testing where {claim} ({settings['n_subjects']} subjects)"
    parts = re.fullmatch(r"(.*?)_?(?:model-([^_]+)_)?stat-([^_]+)(?:_statmap)?", name)
    if not parts:
        return name
    prefix, model, statistic = parts.groups()
    title = f"The {_LABELS.get(statistic) or statistic_title(statistic)}"
    return title + f" of the model {model}" * bool(model) + f" ({prefix})" * bool(prefix)
