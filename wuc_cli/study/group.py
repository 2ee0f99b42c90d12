"""The group's steps: inference on the subjects' RDMs, and on their maps."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from wuc_cli.errors import InputError, listing
from wuc_cli.formats.outputs import check_folder
from wuc_cli.formats.subject_paths import is_personal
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
from wuc_cli.record import logger, note, warn
from wuc_cli.results.maps import bids_labels, check_prefix
from wuc_cli.settings import CORRELATION_METHOD, Paths
from wuc_cli.study.finished import finished_prefixes
from wuc_cli.study.meshes import group_meshes
from wuc_cli.study.plan import Recipe, Selection
from wuc_cli.study.steps import Step, stamped_key


def group_prefixes(selection: Selection, recipe: Recipe) -> tuple[list[Path], list[Path], str]:
    """The prefixes of the subjects' results, those to subtract, and the group's folder's name."""
    design = recipe.design
    if design.minus_session and (
        not selection.sessions or set(design.minus_session) & set(selection.sessions)
    ):
        raise InputError(
            f"--minus-session {listing(design.minus_session)}: name another session with "
            "--session-label, from which this one is subtracted."
        )
    if design.pool_sessions and len(selection.sessions) < 2:
        raise InputError(
            "--pool-sessions averages sessions that were analysed apart. Name two or more with "
            "--session-label, or leave it out to take all of a subject's runs together."
        )

    def of_sessions(sessions: tuple[str, ...]) -> tuple[list[Path], str]:
        analyses = [(label,) for label in sessions] if design.pool_sessions else [sessions]
        finished = [
            finished_prefixes(
                replace(selection, sessions=labels), recipe.output, bool(recipe.spheres)
            )
            for labels in analyses
        ]
        name = finished[0][1]
        if design.pool_sessions:
            name = name.replace(f"ses-{sessions[0]}", f"ses-{'and'.join(sorted(sessions))}", 1)
            name += "_desc-pooled"
        return [prefix for prefixes, _ in finished for prefix in prefixes], name

    prefixes, name = of_sessions(selection.sessions)
    if not design.minus_session:
        return prefixes, [], name
    sides = prefixes, of_sessions(design.minus_session)[0]
    first, second = ({prefix.parent.name for prefix in side} for side in sides)
    prefixes, minus = ([p for p in side if p.parent.name in first & second] for side in sides)
    return prefixes, minus, f"{name}_minus-{'and'.join(sorted(design.minus_session))}"


def group_steps(selection: Selection, recipe: Recipe) -> Iterator[Step]:
    prefixes, subtracted, shared = group_prefixes(selection, recipe)
    folder, design = recipe.output / "group" / shared, recipe.design
    if design.effect:  # so that no analysis replaces another
        folder /= f"effect-{bids_labels([design.effect])[0]}"
    rdms, minus = ([after_prefix(p, BIDS_RDM) for p in side] for side in (prefixes, subtracted))
    people: dict[str, Any] = {
        "participants": design.participants,
        "effect": design.effect,
        "covariates": design.covariates,
        "pool_sessions": design.pool_sessions,
    }
    for_regions, for_maps = dict(people), dict(people)
    for_regions |= {"controls": recipe.controls, "square_model": recipe.square_model}
    for_regions |= {"minus": minus, "compare_regions": design.compare_regions}
    for_maps |= {"alpha": recipe.group.alpha, "seed": recipe.group.seed}
    for_maps |= {"smooth": design.smooth, "tfce": design.tfce}

    def regions() -> None:
        from wuc_cli.analysis.group.regions import compare_group
        from wuc_cli.report.pages.group import write_group
        from wuc_cli.report.pages.group_findings import group_findings

        check_folder(folder, group_files(bool(design.effect), bool(design.compare_regions)))
        result = compare_group(rdms, recipe.models, recipe.group, **for_regions)
        write_group(result, folder)
        for finding in group_findings(result):
            logger.info("%s", finding, extra={"label": "result"})

    def voxels(maps: list[Path], minus: list[Path], prefix: Path, meshes: Paths) -> None:
        from wuc_cli.analysis.group.maps import compare_group_maps
        from wuc_cli.report.pages.maps import group_maps_finding, write_group_maps

        check_prefix(prefix, GROUP_MAPS, [CLUSTERS, REPORT])
        result = compare_group_maps(maps, minus, surface=meshes, **for_maps)
        write_group_maps(result, prefix)
        logger.info("%s", group_maps_finding(result), extra={"label": "result"})

    yield Step(
        "regions", folder / "group", (rdms, recipe.models, recipe.group, for_regions), regions
    )
    if not recipe.spheres:
        return
    sidecars = [record_path(prefix) for prefix in (*prefixes, *subtracted)]
    if absent := [sidecar for sidecar in sidecars if not sidecar.exists()]:
        raise InputError(
            f"{absent[0]}: no such file. Run the participant level with --searchlight."
        )
    record = read_json(sidecars[0])
    if (meshes := group_meshes(recipe.spheres, prefixes)) is None:
        return
    settings = record["settings"]
    # Discs over volume data lie on the surface, and the atlas of the regions does not.
    if (atlas := recipe.regions.atlas) and not is_personal(atlas) and not settings.get("white"):
        labels = recipe.regions.labels
        for_maps |= {"atlas": Path(atlas), "resample_mask": recipe.regions.resample_mask}
        for_maps |= {"labels": Path(labels)} if labels and not is_personal(labels) else {}
    if f"{recipe.controls!r})" not in stamped_key(prefixes[0], "searchlight") and (
        recipe.controls or settings.get("controls")
    ):
        warn(
            "The subjects' maps were made with other controls, which the group level cannot "
            "change. Give both levels the same --control."
        )
    tested = CORRELATION_METHOD if settings.get("distance") == "correlation" else "z"
    for label, model in settings["models"].items():
        name = score_map_name(label, tested)
        if name in settings.get("empty_maps", ()):
            note(f"The model {model} has no {tested} maps to test, as its distances are all equal.")
            continue
        maps, minus = (
            [path for prefix in side for path in _files_of(name, prefix, record, prefixes[0])]
            for side in (prefixes, subtracted)
        )
        if absent := [path for path in (*maps, *minus) if not path.exists()]:
            raise InputError(
                f"{absent[0]}: no such file. Run the participant level again, with --searchlight "
                "and the same models for everyone."
            )
        work = partial(voxels, maps, minus, folder / f"model-{label}", meshes)
        yield Step(f"maps-{label}", folder / "group", (maps, minus, for_maps, *meshes), work)


def _files_of(name: str, prefix: Path, record: dict[str, Any], recorded_prefix: Path) -> list[Path]:
    """A subject's files of one map, with the hemispheres and ending that a `record` lists."""
    tails = [file.removeprefix(recorded_prefix.name) for file in record.get("maps", ())]
    files = [Path(f"{prefix}{tail}") for tail in tails if f"_{name}_statmap." in tail]
    return files or [map_path(prefix, name)]
