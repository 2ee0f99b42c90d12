"""Noticing that a file named after one subject is used for another."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from wuc_cli.errors import listing
from wuc_cli.record import warn

_SUBJECT = re.compile(r"(?:^|[_.])sub-([a-zA-Z0-9+]+)")
_EVERYONE = ("all", "group", "average", "avg", "mean", "template", "fsaverage")


def warn_of_other_subjects(file: Path, users: Sequence[Path], *, fills_in: bool = False) -> None:
    """Warn if `file` bears a subject's label and meets other subjects' data.

    `fills_in` says that its option takes `{subject}`, as those of masks and models do.
    """
    labels = {}
    for user in users:
        # A folder that holds both says nothing about whose the file is.
        shared = len(Path(os.path.commonpath([_whole(file), _whole(user)])).parts)
        owner, label = _label(_whole(file).parts[shared:]), _label(_whole(user).parts)
        if owner and label and owner.lower() not in _EVERYONE and _plain(owner) != _plain(label):
            labels[f"sub-{label}"] = owner
    if labels:
        owner = next(iter(labels.values()))
        pattern = str(file).replace(f"sub-{owner}", "sub-{subject}")
        cure = (
            f"To give each subject their own file, write '{pattern}', and wuc fills in the label."
            if fills_in
            else "If each subject has such a file, give each their own."
        )
        warn(f"{file}: is named after sub-{owner}, but is used for {listing(labels, 4)}. {cure}")


def _whole(path: Path) -> Path:
    return Path(os.path.normpath(path.absolute()))  # links stay, since DataLad's lose the name


def _label(parts: Sequence[str]) -> str | None:
    matches = (_SUBJECT.search(part) for part in reversed(parts))
    return next((match[1] for match in matches if match), None)


def _plain(label: str) -> str:
    return label.lower().lstrip("0")
