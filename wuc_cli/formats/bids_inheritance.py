"""The inheritance principle of BIDS: which sidecars, events, confounds and masks apply to a file.

A file applies if it lies in the data's folder or one above it, within the dataset, and the data
have every entity of its name. The nearest table holds. Sidecars are merged key by key.
"""

import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from wuc_cli.errors import InputError
from wuc_cli.formats.hemispheres import hemisphere_files
from wuc_cli.formats.paths import LABEL, entities, plain_label, stem
from wuc_cli.formats.text import read_json

DESCRIPTION = "dataset_description.json"
_LEADING_ENTITIES = re.compile(rf"(?:[a-zA-Z]+-{LABEL}_)*")


def _folder_of(path: Path) -> Path:
    """Absolute, but not through links: DataLad's lead out of the dataset's tree."""
    return Path(os.path.abspath(path)).parent  # noqa: PTH100 (Path.absolute keeps `..`)


def _suffix(name: str) -> str:
    """What follows a name's entities, such as bold.json."""
    return _LEADING_ENTITIES.sub("", name, count=1)


def _comparable_entities(path: Path, ignored: Collection[str] = ()) -> set[tuple[str, str]]:
    return {
        (key, plain_label(label) if key in ("run", "echo") else label)
        for key, label in entities(path).items()
        if key not in ignored
    }


def dataset_root(path: Path) -> Path:
    """The folder above the file's subject folder, or else the file's own."""
    folder, subject = _folder_of(path), f"sub-{entities(path).get('sub')}"
    return next((f.parent for f in (folder, *folder.parents)[:3] if f.name == subject), folder)


def applicable_files(
    data: Path, suffixes: Sequence[str], root: Path | None = None, desc: str | None = None
) -> list[Path]:
    """The files that apply to `data`, nearest and most specific first. Dangling links count.

    `suffixes` include the ending, and the first is preferred. `root` is the dataset to search, if
    not the data's own. `desc` is the files' own `desc-` label, where they do not share the data's.
    """
    data = hemisphere_files(data)[0]
    own_root = dataset_root(data)
    place = _folder_of(data).relative_to(own_root)
    as_written = set(entities(data).items())
    inherited = _comparable_entities(data)

    def applies(path: Path) -> bool:
        if desc and entities(path).get("desc", desc) != desc:
            return False
        return _comparable_entities(path, ["desc"] if desc else []) <= inherited

    def precedence(path: Path) -> tuple[int, int, int, str]:
        named = set(entities(path).items())
        return -len(named), suffixes.index(_suffix(path.name)), len(named - as_written), path.name

    files: list[Path] = []
    for level in (place, *place.parents):
        folder, names = (root or own_root) / level, []
        with suppress(OSError):
            names = [name for name in os.listdir(folder) if name.endswith(tuple(suffixes))]  # noqa: PTH208
        candidates = (folder / name for name in names if _suffix(name) in suffixes)
        files += sorted(filter(applies, candidates), key=precedence)
    return files


def nearest(files: Sequence[Path], data: Path) -> Path | None:
    """The one of the `applicable_files` that holds."""
    for rival in files[1:]:
        is_more_general = _comparable_entities(rival) <= _comparable_entities(files[0])
        if rival.parent == files[0].parent and not is_more_general:
            raise InputError(
                f"{files[0]} and {rival.name}: both apply to {data.name}, and BIDS does not say "
                "which holds. Remove one, or add to their names the entities that tell them apart."
            )
    return files[0] if files else None


def inherited_among(events: Sequence[Path], images: Sequence[Path]) -> list[Path] | None:
    """Each image's events, where fewer are given than images since some apply to several runs."""
    if not 0 < len(events) < len(images):
        return None
    given = {_folder_of(path) / path.name: path for path in events}
    roots = dict.fromkeys(map(dataset_root, events))
    chosen = []
    for image in images:
        files = [path for root in roots for path in applicable_files(image, ["events.tsv"], root)]
        if (table := nearest(files, image)) not in given:
            return None
        chosen.append(given[table])
    return chosen if set(chosen) == set(events) else None


def sidecars_of(image: Path, raw_root: Path | None = None) -> list[Path]:
    """The JSON files that apply to a BOLD image, or to its source in the dataset at `raw_root`."""
    if raw_root:
        return applicable_files(image, ["bold.json"], raw_root)
    return applicable_files(image, [_suffix(stem(hemisphere_files(image)[0])) + ".json"])


def raw_root_of(image: Path, events: Path) -> Path:
    """The dataset that an image was made from: the one around its derivatives, or its events'."""
    root = dataset_root(image)
    around = [f.parent for f in (root, *root.parents)[:3] if f.name == "derivatives"]
    return around[0] if around and sidecars_of(image, around[0]) else dataset_root(events)


class Metadata:
    """What the sidecars that apply to an image state."""

    def __init__(self, image: Path, raw_root: Path | None = None) -> None:
        self._image = image
        self._contents = {path: read_json(path) for path in sidecars_of(image, raw_root)}

    def origin(self, *keys: str) -> Path | None:
        """The nearest sidecar that states any of the keys."""
        stated = {
            path: values
            for path, content in self._contents.items()
            if (values := {key: content[key] for key in keys if content.get(key) is not None})
        }
        paths = list(stated)
        disagreeing = [path for path in paths[1:] if stated[path] != stated[paths[0]]]
        return nearest([*paths[:1], *disagreeing], self._image)

    def get(self, key: str, origin: Path | None = None) -> Any:
        """The key's value in the nearest sidecar that has it, or in `origin`; else None."""
        origin = origin or self.origin(key)
        return origin and self._contents[origin].get(key)
