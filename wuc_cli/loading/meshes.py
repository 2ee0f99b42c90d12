"""The meshes that the options name, with their cortex masks and vertex areas."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from wuc_cli.errors import InputError
from wuc_cli.formats.images.reading import read_single_volume
from wuc_cli.formats.other_subjects import warn_of_other_subjects
from wuc_cli.formats.paths import expand
from wuc_cli.formats.surfaces.meshes import read_meshes, read_ribbons
from wuc_cli.loading.regions import one_image, read_mask
from wuc_cli.settings import Paths, SphereSettings
from wuc_cli.spaces.space import Space
from wuc_cli.spaces.surfaces.mesh import Mesh
from wuc_cli.spaces.surfaces.structures import VertexSpace


def searchlight_meshes(settings: SphereSettings, data: Path) -> list[Mesh]:
    """The meshes on which discs lie; none for spheres."""
    if settings.white:
        meshes = read_ribbons(settings.white, settings.pial)
    else:
        meshes = read_meshes(settings.surface) if settings.surface else []
    for mesh in meshes:
        warn_of_other_subjects(mesh.origin, [data], fills_in=True)
    if not settings.cortex:
        return meshes
    if not meshes:
        raise InputError("--cortex has no mesh to apply to. Add --surface, or --white and --pial.")
    space, path = VertexSpace.of_meshes(meshes), one_image(settings.cortex)
    is_cortex = np.zeros(space.size, bool)
    is_cortex[read_mask(path, space)] = True
    masks = np.split(is_cortex, space.starts[1:-1])
    for mesh, mask in zip(meshes, masks, strict=True):
        if not mask.any():
            raise InputError(
                f"{path}: marks no vertex of {mesh.origin}. Give --cortex a mask for each mesh."
            )
    return [replace(mesh, is_cortex=mask) for mesh, mask in zip(meshes, masks, strict=True)]


def on_surface(space: Space, surface: Paths, vertex_areas: Paths = ()) -> Space:
    """The space with the meshes of `surface`, whose vertices have these areas or else their own."""
    if not expand(surface):
        if expand(vertex_areas):
            raise InputError("--vertex-areas has no mesh to apply to. Add --surface.")
        return space
    meshes = read_meshes(surface, measured=not vertex_areas)
    if vertex_areas:
        vertices, path = VertexSpace.of_meshes(meshes), one_image(vertex_areas)
        areas_space, areas = read_single_volume(path, "a file of vertex areas")
        if not (np.isfinite(areas).all() and areas.min() >= 0):
            raise InputError(f"{path}: has negative or missing values. Give each vertex's mm².")
        areas = vertices.values_from(areas_space, areas.astype(float), path, False)
        for number, part in enumerate(np.split(areas, vertices.starts[1:-1])):
            if not part.any():
                raise InputError(
                    f"{path}: has no areas for {meshes[number].origin}. Give a file for each mesh."
                )
            meshes[number] = replace(meshes[number], given_areas=part)
    return space.on_meshes(meshes)
