"""The group's steps: inference on the subjects' RDMs, and on their maps."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from wuc_cli.errors import InputError
from wuc_cli.formats.outputs import check_folder
from wuc_cli.formats.text import read_json
from wuc_cli.output_names import (
    BIDS_RDM,
    CLUSTERS,
    GROUP_MAPS,
    REPORT,
    after_prefix,
    group_files,
    map_path,
    record_path,
    score_map_name,
)
from wuc_cli.record import note
from wuc_cli.results.maps import check_prefix
from wuc_cli.settings import CORRELATION_METHOD, Paths
from wuc_cli.study.finished import finished_prefixes
from wuc_cli.study.meshes import group_meshes
from wuc_cli.study.plan import Recipe, Selection
from wuc_cli.study.steps import Step


def group_steps(selection: Selection, recipe: Recipe) -> Iterator[Step]:
    prefixes, shared = finished_prefixes(selection, recipe.output, with_maps=bool(recipe.spheres))
    folder = recipe.output / "group" / shared
    rdms = [after_prefix(prefix, BIDS_RDM) for prefix in prefixes]

    def regions() -> None:
        from wuc_cli.analysis.group.regions import compare_group
        from wuc_cli.report.pages.group import write_group

        check_folder(folder, group_files())
        write_group(
            compare_group(rdms, recipe.models, recipe.group, square_model=recipe.square_model),
            folder,
        )

    def voxels(maps: list[Path], prefix: Path, meshes: Paths) -> None:
        from wuc_cli.analysis.group.maps import compare_group_maps
        from wuc_cli.report.pages.maps import write_group_maps

        check_prefix(prefix, GROUP_MAPS, [CLUSTERS, REPORT])
        write_group_maps(
            compare_group_maps(
                maps, alpha=recipe.group.alpha, seed=recipe.group.seed, surface=meshes
            ),
            prefix,
        )

    yield Step(
        "regions",
        folder / "group",
        (rdms, recipe.models, recipe.square_model, recipe.group),
        regions,
    )
    if not recipe.spheres:
        return
    sidecars = [record_path(prefix) for prefix in prefixes]
    if absent := [sidecar for sidecar in sidecars if not sidecar.exists()]:
        raise InputError(
            f"{absent[0]}: no such file. Run the participant level with --searchlight."
        )
    record = read_json(sidecars[0])
    if (meshes := group_meshes(recipe.spheres, prefixes)) is None:
        return
    settings = record["settings"]
    tested = CORRELATION_METHOD if settings.get("distance") == "correlation" else "z"
    for label, model in settings["models"].items():
        name = score_map_name(label, tested)
        if name in settings.get("empty_maps", ()):
            note(f"The model {model} has no {tested} maps to test, as its distances are all equal.")
            continue
        maps = [
            path for prefix in prefixes for path in _files_of(name, prefix, record, prefixes[0])
        ]
        if absent := [path for path in maps if not path.exists()]:
            raise InputError(
                f"{absent[0]}: no such file. Run the participant level again, with --searchlight "
                "and the same models for everyone."
            )
        work = partial(voxels, maps, folder / f"model-{label}", meshes)
        yield Step(
            f"maps-{label}",
            folder / "group",
            (maps, recipe.group.alpha, recipe.group.seed, *meshes),
            work,
        )


def _files_of(name: str, prefix: Path, record: dict[str, Any], recorded_prefix: Path) -> list[Path]:
    """A subject's files of one map, with the hemispheres and ending that a `record` lists."""
    tails = [file.removeprefix(recorded_prefix.name) for file in record.get("maps", ())]
    files = [Path(f"{prefix}{tail}") for tail in tails if f"_{name}_statmap." in tail]
    return files or [map_path(prefix, name)]
