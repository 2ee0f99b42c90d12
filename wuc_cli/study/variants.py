"""Choosing among the versions of a run that a dataset holds: spaces, echoes, reconstructions."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from wuc_cli.errors import InputError, listing
from wuc_cli.formats.paths import entities, natural_key, plain_label
from wuc_cli.study.meshes import is_on_surface
from wuc_cli.study.plan import Selection

ABSENT = "none"  # the value of a filter that asks for files without the entity
BIDS_LABEL = r"[A-Za-z0-9+]+"
SPACE_MODIFIERS = ("cohort", "res", "den")
# In the order that BIDS gives them in a file name.
_ENTITIES = ("ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "space")
_LONG_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "density": "den",
}
_SCAN_ENTITIES = ("ses", "task", "acq", "dir", "run")


def with_filters(selection: Selection, filters: Sequence[str]) -> Selection:
    """Add `--filter`. An entity that has an option of its own acts as that option."""
    chosen: dict[str, tuple[str, ...]] = {}
    for given in filters:
        parts = re.fullmatch(rf"([a-zA-Z]+)=((?:{BIDS_LABEL},)*{BIDS_LABEL})?", given)
        if not parts:
            raise InputError(
                f"--filter {given}: give an entity and its label, such as rec=nordic, or "
                f"rec={ABSENT} for the files without it."
            )
        key = _LONG_NAMES.get(parts[1], parts[1])
        labels = {_plain(key, label) for label in (parts[2] or ABSENT).split(",")}
        chosen[key] = tuple(sorted({*chosen.get(key, ()), *labels}, key=natural_key))
    for key, field in (("sub", "participants"), ("ses", "sessions")):
        if key in chosen:
            _refuse_both(key, getattr(selection, field))
            selection = replace(selection, **{field: chosen.pop(key)})  # type: ignore[arg-type]
    for key in ("task", "space"):
        if key in chosen:
            label, *others = chosen.pop(key)
            _refuse_both(key, getattr(selection, key) or others)
            selection = replace(selection, **{key: label})  # type: ignore[arg-type]
    return replace(selection, filters=tuple(sorted(chosen.items())))


def _refuse_both(key: str, other_choice: object) -> None:
    if other_choice:
        raise InputError(f"--filter {key}=...: the {key} entity is chosen twice. Choose it once.")


def _plain(key: str, label: str) -> str:
    return plain_label(label) if key in ("run", "echo") else label


def space_entities(space: str) -> dict[str, str]:
    """From fMRIPrep's spelling, such as MNI152NLin2009cAsym:res-2, or that of its file names."""
    parts = f"space-{space.removeprefix('space-')}".replace("_", ":").split(":")
    pairs = [re.fullmatch(rf"([a-z]+)-({BIDS_LABEL})", part) for part in parts]
    named = {pair[1]: pair[2] for pair in pairs if pair}
    if len(named) != len(parts):
        raise InputError(f"--space {space}: give a name such as T1w or MNI152NLin2009cAsym:res-2.")
    return named


def space_of(path: Path) -> str:
    named = entities(path)
    modifiers = (f"{key}-{named[key]}" for key in SPACE_MODIFIERS if key in named)
    return ":".join([named.get("space", "func"), *modifiers])


def result_entities(selection: Selection) -> dict[str, str]:
    """What the names of results say of the selection, so that no other selection replaces them."""
    named = {key: "and".join(labels) for key, labels in selection.filters}
    named |= {"ses": selection.session_label, "task": selection.task or ""}
    named |= space_entities(selection.space) if selection.space else {}
    # A filter that only picks the space's resolution adds nothing to the space's own name.
    named = {k: v for k, v in named.items() if k not in SPACE_MODIFIERS or v != ABSENT}
    keys = dict.fromkeys((*_ENTITIES, *SPACE_MODIFIERS, *named))
    return {key: named[key] for key in keys if named.get(key)}


def is_selected(bold: Path, selection: Selection) -> bool:
    named = {"space": "func", **entities(bold)}
    desc = ("preproc", ABSENT) if is_on_surface(bold) else ("preproc",)
    wanted = {"desc": desc, "ses": selection.sessions, **dict(selection.filters)}
    wanted |= {"task": (selection.task,)} if selection.task else {}
    if selection.space:
        wanted |= {key: (label,) for key, label in space_entities(selection.space).items()}
    return all(
        (named.get(key, ABSENT) in labels or _plain(key, named.get(key, ABSENT)) in labels)
        for key, labels in wanted.items()
        if labels
    )


def _scan_of(bold: Path) -> tuple[str, ...]:
    named = entities(bold)
    return tuple(_plain(key, named.get(key, "")) for key in _SCAN_ENTITIES)


def unprocessed(
    raw_bolds: Sequence[Path], bolds: Sequence[Path], selection: Selection
) -> list[Path]:
    """The raw runs of the selection that none of the preprocessed `bolds` was made from."""
    processed, tasks = set(map(_scan_of, bolds)), {entities(bold).get("task") for bold in bolds}
    absent = tuple((key, (ABSENT,)) for key in ("desc", "hemi", "den"))
    as_raw = replace(selection, space=None, filters=(*selection.filters, *absent))
    return [
        raw
        for raw in raw_bolds
        if entities(raw).get("task") in tasks
        and is_selected(raw, as_raw)
        and _scan_of(raw) not in processed
    ]


def without_combined_echoes(bolds: Sequence[Path]) -> list[Path]:
    """Single echoes are no runs where fMRIPrep has also combined them."""
    combined = {_scan_of(bold) for bold in bolds if "echo" not in entities(bold)}
    return [b for b in bolds if "echo" not in entities(b) or _scan_of(b) not in combined]


def filter_advice(bolds: Sequence[Path]) -> str | None:
    """How to choose one of several versions; None if their names differ in no such entity."""
    named = [entities(bold) for bold in bolds]
    for key in dict.fromkeys(key for pairs in named for key in pairs if key not in ("ses", "run")):
        labels = sorted({pairs.get(key, ABSENT) for pairs in named}, key=natural_key)
        if len(labels) > 1:
            return f"Choose one with {' or '.join(f'--filter {key}={label}' for label in labels)}."
    return None


def advice_on_twins(bolds: Sequence[Path]) -> str:
    """For runs that hold the same scans, though their names let them pass as different runs."""
    numbers = [(entities(bold).get("ses"), entities(bold).get("run")) for bold in bolds]
    repeated = next((number for number in numbers if numbers.count(number) > 1), None)
    namesakes = [bold for bold, number in zip(bolds, numbers, strict=True) if number == repeated]
    return filter_advice(namesakes) or "Name the runs to keep, as in --filter run=1,3."


def refuse_versions_of_one_run(bolds: Sequence[Path]) -> None:
    scans = [_scan_of(bold) for bold in bolds]
    for scan in scans:
        twins = [bold for bold, other in zip(bolds, scans, strict=True) if other == scan]
        if len(twins) > 1:
            raise InputError(
                f"{listing(twins, 2)}: are versions of one run, which cannot be crossvalidated. "
                f"{filter_advice(twins) or 'Keep one version in the derivatives.'}"
            )
