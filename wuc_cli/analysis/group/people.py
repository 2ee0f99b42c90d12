"""Which of a group's files belong to one person, and which are to be subtracted from which."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.paths import LABEL
from wuc_cli.record import note, warn


@dataclass(frozen=True)
class Measurement:
    """An RDM or a map. `label` is that of its subject, where anything tells it."""

    label: str | None
    origin: str
    session: str | None


def session_of(path: Path) -> str | None:
    """The ses- entity of a file's name, or else of one of its two folders."""
    found = (re.search(rf"(?:^|[_.])ses-({LABEL})", part) for part in reversed(path.parts[-3:]))
    return next((match[1] for match in found if match), None)


def by_person(files: Sequence[Measurement], pool: bool, what: str) -> list[list[int]]:
    """The positions of each person's files. `what` names one of them in messages.

    Without `pool`, one label is one person only where ses- entities say so, since the subjects of
    two folders or studies may be numbered alike.
    """
    if pool and (unknown := [file.origin for file in files if file.label is None]):
        raise InputError(
            f"{listing(unknown, 4)}: --pool-sessions cannot tell whose {what} this is. Put "
            "sub-LABEL in each file's name, as in sub-01_ses-2."
        )
    alike: dict[object, list[int]] = {}
    for position, file in enumerate(files):
        alike.setdefault(file.label or position, []).append(position)
    people, pooled, apart = list[list[int]](), list[str](), list[str]()
    for label, positions in alike.items():
        together = pool or len({files[position].session for position in positions}) > 1
        people += [positions] if together else [[position] for position in positions]
        (pooled if together else apart).extend([f"sub-{label}"] * (len(positions) > 1))
    if apart:
        warn(
            f"{listing(apart)}: has several {what}s, but each counts as a subject of its own. If "
            "they are one person's, p is far too small: add --pool-sessions, or use --minus."
        )
    if pooled and not pool:
        warn(
            f"{listing(pooled)}: has {what}s of several sessions, which are not independent "
            "subjects. They are averaged, as --pool-sessions would; to compare them, use --minus."
        )
    elif pool:
        note(
            f"The {len(files)} {what}s are averaged within {counted(len(people), 'subject')}."
            if pooled
            else f"No subject has several {what}s, so --pool-sessions changes nothing."
        )
    return sorted(people)


def paired(files: Sequence[Measurement], minus: Sequence[Measurement], what: str) -> list[int]:
    """For each of the `files`, the position in `minus` of the same person's."""
    ours, theirs = [file.label for file in files], [file.label for file in minus]
    named = None not in ours + theirs and len(set(ours)) == len(ours)
    if len(ours) != len(theirs) or (named and set(ours) != set(theirs)):
        single = sorted(f"sub-{label}" for label in set(ours) ^ set(theirs)) if named else []
        raise InputError(
            f"--minus has {counted(len(minus), what)} ({listing((f.origin for f in minus), 3)}), "
            f"which do not pair with the {len(files)} others "
            f"({listing((f.origin for f in files), 3)})"
            f"{f': {listing(single)} is on one side only' * bool(single)}. Give one of each for "
            "every subject. To compare different people, use --effect."
        )
    if not named:
        note(f"The {what}s are paired by position, since sub- entities do not name them all.")
    return [theirs.index(label) for label in ours] if named else list(range(len(files)))


def participant_labels(files: Sequence[Measurement], names: Sequence[str]) -> list[str]:
    """How participants.tsv calls each file's subject: by the label, or else by its name."""
    labels = [file.label or name for file, name in zip(files, names, strict=True)]
    if twice := [
        f.origin for f, label in zip(files, labels, strict=True) if labels.count(label) > 1
    ]:
        raise InputError(
            f"{listing(twice, 4)}: share their subject's label, but --effect needs independent "
            "subjects. Add --pool-sessions, or give different people different labels."
        )
    return labels
