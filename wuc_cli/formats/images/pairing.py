"""Finding, among the files that a user gave, the two hemispheres of one image."""

from collections.abc import Sequence
from pathlib import Path

from wuc_cli.formats.hemispheres import (
    hemisphere_files,
    is_there,
    joint_name,
    side_in_name,
    without_sides,
)
from wuc_cli.formats.images.reading import open_image
from wuc_cli.formats.paths import is_image
from wuc_cli.spaces.surfaces.mesh import LEFT, RIGHT
from wuc_cli.spaces.surfaces.structures import VertexSpace


def join_hemispheres(paths: Sequence[Path]) -> list[Path]:
    """The paths, with each pair of hemispheres under one name, in the place of its first file."""
    names = joint_names(paths)
    joined: list[Path] = []
    for path in paths:
        if path not in names or names[path] not in joined:
            joined.append(names.get(path, path))
    return joined


def joint_names(paths: Sequence[Path]) -> dict[Path, Path]:
    """The name of the pair, for each file whose other hemisphere is among the paths."""
    alike: dict[str, list[Path]] = {}
    for path in paths:
        alike.setdefault(without_sides(path), []).append(path)
    return {
        file: name
        for files in alike.values()
        if len(files) == 2 and (name := joint_name(*files)) and _are_hemispheres(name)
        for file in files
    }


def _are_hemispheres(name: Path) -> bool:
    """Left and right in a name may as well be hands, so the files must bear it out."""
    files = hemisphere_files(name)
    if not (is_image(name) and is_there(name)):
        return False
    spaces = [open_image(file).space for file in files]
    sides = [space.structures[0].name for space in spaces if isinstance(space, VertexSpace)]
    is_named = [side_in_name(file) for file in files] == ["L", "R"]
    return sides == [LEFT, RIGHT] or (is_named and len(sides) == 2)
