"""The meshes of a study: those that the options name, or else fMRIPrep's."""

from dataclasses import replace
from pathlib import Path

from wuc_cli.errors import InputError
from wuc_cli.formats.hemispheres import hemisphere_files
from wuc_cli.formats.paths import ending, entities, matching
from wuc_cli.formats.subject_paths import is_personal
from wuc_cli.formats.text import read_json
from wuc_cli.output_names import record_path
from wuc_cli.record import warn
from wuc_cli.settings import TEMPLATE_MESH, SphereSettings, as_list
from wuc_cli.study.plan import Subject

SURFACE_BOLD_ENDINGS = (".func.gii", ".dtseries.nii")
_NATIVE = "fsnative"


def is_on_surface(bold: Path) -> bool:
    return ending(bold) in SURFACE_BOLD_ENDINGS


def with_subjects_meshes(spheres: SphereSettings, subject: Subject) -> SphereSettings:
    """Fill in what the options leave open from the subject's `anat` folder."""
    if not subject.runs:
        return spheres
    bolds = hemisphere_files(subject.runs[0].files.bold)
    named = entities(bolds[0])
    space, sides = named.get("space", ""), [entities(bold).get("hemi") for bold in bolds]
    if not is_on_surface(bolds[0]) or spheres.surface or spheres.white:
        return spheres
    if space == TEMPLATE_MESH:
        return replace(spheres, surface=(TEMPLATE_MESH,))
    density = {"91k": "32k", "170k": "59k"}.get(named.get("den", ""), named.get("den"))

    def anatomical(suffix: str, descs: tuple[str | None, ...]) -> tuple[Path, ...]:
        """One file for each of the data's hemispheres, or none at all."""
        chosen = [
            [
                path
                for path in _anatomical_files(bolds[0], subject, suffix)
                if (entities(path).get("hemi"), entities(path).get("space", _NATIVE))
                == (side, space)
                and entities(path).get("desc") in descs
                and density in (None, entities(path).get("den"))
            ]
            for side in (sides if all(sides) else "LR")
        ]
        return tuple(files[0] for files in chosen) if {*map(len, chosen)} == {1} else ()

    if not (meshes := anatomical("midthickness.surf.gii", (None, "preproc"))):
        raise InputError(
            f"{bolds[0]}: the searchlight needs the meshes of the space {space}, and the anat "
            f"folder of {subject.name} does not hold exactly one midthickness surface for each "
            "hemisphere. Give them with --surface."
        )
    cortex = spheres.cortex or anatomical("mask.label.gii", ("cortex",))
    return replace(spheres, surface=meshes, cortex=cortex)


def _anatomical_files(bold: Path, subject: Subject, suffix: str) -> list[Path]:
    """From the run's own session where that has them, and otherwise from the subject's folder."""
    folder = next(parent for parent in bold.parents if parent.name == subject.name)
    return matching(bold.parent.parent, f"anat/*_{suffix}") or matching(
        folder, f"anat/*_{suffix}", f"ses-*/anat/*_{suffix}"
    )


def group_meshes(spheres: SphereSettings, prefixes: list[Path]) -> tuple[str | Path, ...] | None:
    """The meshes on which to test the maps: none for volumes, and None where none will do."""
    searches = [read_json(record_path(prefix))["settings"] for prefix in prefixes]
    if not (searches[0].get("surface") or searches[0].get("white")):
        return ()
    if spheres.surface and not any(map(is_personal, as_list(spheres.surface))):
        return tuple(as_list(spheres.surface))
    meshes = {tuple(search.get("surface") or ()) for search in searches}
    if len(meshes) == 1 and all(meshes):
        return meshes.pop()
    warn(
        "The searchlight's maps are not tested, since each subject has meshes of their own. If "
        "these share their vertices, as in fsLR, give one mesh for each hemisphere with --surface. "
        "Maps on native meshes must first be resampled to a template, for `wuc group-maps`."
    )
    return None
