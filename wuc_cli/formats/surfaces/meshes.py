"""Meshes from GIFTI and FreeSurfer files, in the scanner's coordinates."""

import re
import warnings
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, counted, listing, reading
from wuc_cli.formats.hemispheres import hemisphere_files, joint_name, side_in_name
from wuc_cli.formats.paths import expand, refuse_repeats, require
from wuc_cli.formats.surfaces.frames import structure_of
from wuc_cli.formats.surfaces.gifti import POINTS, TRIANGLES, GiftiFile, is_gifti
from wuc_cli.record import note, record_input, warn
from wuc_cli.settings import TEMPLATE_MESH, Paths, as_list
from wuc_cli.spaces.surfaces.mesh import LEFT, RIGHT, Mesh, checked_mesh, structure_in_words

_TRIANGLE_MAGIC = b"\xff\xff\xfe"
_DISTORTED = re.compile(r"(?<![a-z])(infl|(very_?|semi)?inflated|sphere|spherical|flat)(?![a-z])")
_TKREGISTER_AXES = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])
_THICKEST_MM = 8.0


def read_meshes(paths: Paths, *, placed: bool = False, measured: bool = True) -> list[Mesh]:
    """One mesh for each hemisphere, left first.

    `placed` meshes are to be laid over a volume, so their position counts and not only their shape.
    Distances or areas are taken from `measured` ones, so they should not be inflated.
    """
    if list(map(str, as_list(paths))) == [TEMPLATE_MESH] and not Path(TEMPLATE_MESH).is_file():
        if placed:
            raise InputError(f"{TEMPLATE_MESH}: is a template. Give the subject's own surfaces.")
        return _template()
    files = [require(file) for path in expand(paths) for file in hemisphere_files(path)]
    refuse_repeats(files, "a mesh")
    meshes = [_read_mesh(file, placed, measured) for file in files]
    if len(meshes) == 2 and joint_name(*files) and meshes[0].structure == meshes[1].structure:
        sides = ({"L": LEFT, "R": RIGHT}[side_in_name(file, loosely=True) or "L"] for file in files)
        meshes = [replace(m, structure=side) for m, side in zip(meshes, sides, strict=True)]
    if len(meshes) > 1 and sorted(mesh.structure for mesh in meshes) != [LEFT, RIGHT]:
        raise InputError(
            f"{listing(files, 3)}: are meshes of "
            f"{listing(structure_in_words(mesh.structure) for mesh in meshes)}. Give one mesh for "
            "each hemisphere, with hemi-L or hemi-R in its name."
        )
    return sorted(meshes, key=lambda mesh: mesh.structure)


def read_ribbons(white: Paths, pial: Paths) -> list[Mesh]:
    """Each hemisphere's midthickness, with the steps from its white to its pial surface."""
    inner, outer = read_meshes(white, placed=True), read_meshes(pial, placed=True)
    if len(inner) != len(outer):
        raise InputError(
            f"--white has {len(inner)} and --pial has {len(outer)} of the hemispheres. Give both "
            "surfaces of each."
        )
    return [_midthickness(*pair) for pair in zip(inner, outer, strict=True)]


def _midthickness(white: Mesh, pial: Mesh) -> Mesh:
    cure = "Give the white and the pial surface of one hemisphere of one subject."
    if white.structure and pial.structure and white.structure != pial.structure:
        raise InputError(
            f"{white.origin}: is of {structure_in_words(white.structure)}, but {pial.origin} is of "
            f"{structure_in_words(pial.structure)}. {cure}"
        )
    if len(white) != len(pial):
        raise InputError(
            f"{white.origin}: has {counted(len(white), 'vertex')}, but {pial.origin} has "
            f"{len(pial):,}. {cure}"
        )
    steps = pial.points - white.points
    if (thickness := np.median(np.linalg.norm(steps, axis=1))) > _THICKEST_MM:
        raise InputError(
            f"{white.origin}: lies typically {thickness:.0f} mm from {pial.origin}, and no cortex "
            f"is so thick. {cure}"
        )
    if not thickness:
        warn(f"{white.origin}: is the same surface as {pial.origin}, so the ribbon has no depth.")
    structure = white.structure or pial.structure
    return Mesh(structure, white.points + steps / 2, white.triangles, white.origin, steps)


def _template() -> list[Mesh]:
    """nilearn ships it. Finding the package spares the seconds that importing it takes."""
    package = find_spec("nilearn")
    folder = Path(str(package and package.origin)).parent / "datasets" / "data" / TEMPLATE_MESH
    meshes = []
    for side, structure in (("left", LEFT), ("right", RIGHT)):
        white, pial = (
            _read_mesh(require(folder / f"{surface}_{side}.gii.gz"), False, False)
            for surface in ("white", "pial")
        )
        meshes.append(
            Mesh(structure, (white.points + pial.points) / 2, white.triangles, Path(TEMPLATE_MESH))
        )
    return meshes


def _read_mesh(path: Path, placed: bool, measured: bool) -> Mesh:
    mesh, kind = (
        _from_gifti(path, placed) if is_gifti(path) else (_from_freesurfer(path, placed), "")
    )
    if measured and _DISTORTED.search(f"{kind} {path.name}".lower()):
        warn(
            f"{path}: seems to be an inflated, spherical or flat surface, on which distances and "
            "areas are distorted. Give the midthickness surface."
        )
    return mesh


def _from_gifti(path: Path, placed: bool) -> tuple[Mesh, str]:
    """The mesh, and what kind of surface it says it is."""
    file = GiftiFile(path)
    numbers = [*file.with_intent(POINTS)[:1], *file.with_intent(TRIANGLES)[:1]]
    if len(numbers) < 2:
        raise InputError(
            f"{path}: is not a mesh, since it lacks vertices' positions or triangles. Give a "
            "surface, such as a .surf.gii file."
        )
    points, triangles = file.decode(numbers)
    structure = structure_of(path, file.stated_structure(), loosely=True)
    mesh, array = checked_mesh(structure, points, triangles, path), file.arrays[numbers[0]]
    with reading(path, "a mesh"):
        centre = np.array([float(array.meta.get(f"VolGeomC_{axis}", 0)) for axis in "RAS"])
    # Workbench keeps FreeSurfer's entries when it moves a mesh, but it signs the file.
    is_untouched = not array.coordsys.dataspace and "Provenance" not in file.header.meta
    if placed and is_untouched and centre.any() and np.isfinite(centre).all():
        warn(
            f"{path}: seems to come from mris_convert without --to-scanner, so FreeSurfer's c_ras "
            f"({listing(centre.round(1))} mm) is added. To leave no doubt, give FreeSurfer's own "
            "file, such as lh.white."
        )
        mesh = replace(mesh, points=mesh.points + centre)
    return mesh, str(array.meta.get("GeometricType", ""))


def _from_freesurfer(path: Path, placed: bool) -> Mesh:
    from nibabel.freesurfer import read_geometry

    record_input(path)
    with reading(path, "a FreeSurfer surface"), warnings.catch_warnings(action="ignore"):
        with path.open("rb") as file:
            if file.read(3) != _TRIANGLE_MAGIC:
                raise InputError(
                    f"{path}: is not a mesh. Give a GIFTI surface (.surf.gii), or one of "
                    "FreeSurfer's, such as lh.white."
                )
            file.readline(), file.readline()
            counts = np.frombuffer(file.read(8), ">u4").tolist()
            if 12 * sum(counts) > path.stat().st_size - file.tell():
                raise ValueError("it is truncated")
        try:
            points, triangles, footer = read_geometry(path, read_metadata=True)
        except (OSError, ValueError):  # a damaged footer
            (points, triangles), footer = read_geometry(path), {}
        mesh = checked_mesh(structure_of(path, loosely=True), points, triangles, path)
        to_scanner = _to_scanner(path, footer, placed)
        moved = mesh.points @ to_scanner[:3, :3].T + to_scanner[:3, 3]
    return checked_mesh(mesh.structure, moved, mesh.triangles, path)


def _to_scanner(path: Path, footer: dict[str, Any], placed: bool) -> Array:
    """The affine from FreeSurfer's tkregister coordinates to the scanner's."""
    affine = np.eye(4)
    if list(footer.get("head", ())) == [2, 1, 20]:  # it is in the scanner's already
        return affine
    if str(footer.get("valid", "")).startswith("1"):
        axes = np.column_stack([footer[f"{axis}ras"] for axis in "xyz"])
        if not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3):
            raise ValueError("the axes in its footer are damaged")
        affine[:3, :3], affine[:3, 3] = axes @ _TKREGISTER_AXES.T, footer["cras"]
        return affine
    volumes = (path.absolute().parent.parent / "mri" / f"{n}.mgz" for n in ("orig", "T1", "brain"))
    if volume := next(filter(Path.is_file, volumes), None):
        import nibabel

        record_input(volume)
        note(f"{path}: does not say where it lies in the scanner, so that is taken from {volume}.")
        with reading(volume, "an image"):
            header = nibabel.load(volume).header
            return np.asarray(header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr()))
    if placed:
        warn(
            f"{path}: does not say where it lies in the scanner, and has no ../mri/orig.mgz. Its "
            "c_ras is taken to be 0, which is right for fsaverage but seldom for a subject."
        )
    return affine
