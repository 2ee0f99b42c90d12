"""Finding the subjects' results that the group level is to take."""

from pathlib import Path

from wuc_cli.errors import InputError, listing
from wuc_cli.formats.paths import entities
from wuc_cli.output_names import BIDS_RDM
from wuc_cli.record import warn
from wuc_cli.study.discovery import participant_labels
from wuc_cli.study.participant import FAILED
from wuc_cli.study.plan import Selection
from wuc_cli.study.steps import stamped_key, state_path
from wuc_cli.study.variants import ABSENT, SPACE_MODIFIERS, result_entities
from wuc_cli.version import __version__


def finished_prefixes(
    selection: Selection, output: Path, with_maps: bool = False
) -> tuple[list[Path], str]:
    """Each finished subject's prefix, and the entities that they share."""
    wanted, labels = result_entities(selection), participant_labels(selection)
    without = {key for key, values in selection.filters if values == (ABSENT,)} - set(wanted)
    analyses: dict[str, dict[str, Path]] = {}
    for label in labels:
        for path in (output / f"sub-{label}").glob(f"sub-{label}*_{BIDS_RDM}"):
            prefix, named = path.with_name(path.name.removesuffix(f"_{BIDS_RDM}")), entities(path)
            matches = wanted.items() <= named.items() and not without & set(named)
            if matches and not state_path(prefix, FAILED).exists():
                analyses.setdefault(prefix.name.partition("_")[2], {})[label] = prefix
    names = _least_narrowed(list(analyses), selection)
    if not names:
        raise InputError(
            f"{output}: has no subject's RDMs for this selection. Run the participant level first."
        )
    if len(names) > 1:
        raise InputError(
            f"{output}: has results for {listing(sorted(names))}. Choose with --task, --space, "
            "--session-label or --filter."
        )
    prefixes = analyses[names[0]]
    if absent := [label for label in labels if label not in prefixes]:
        warn(
            "These have not finished, and are left out of the group: participant "
            f"{listing(absent, 30)}."
        )
    _warn_of_other_versions(prefixes, ("rdm", "searchlight") if with_maps else ("rdm",))
    return list(prefixes.values()), names[0]


def _least_narrowed(names: list[str], selection: Selection) -> list[str]:
    """Where no session or filter is asked for, the analysis of all runs is meant, if it exists."""
    asked = {
        "task",
        "space",
        *result_entities(selection),
        *(() if selection.space else SPACE_MODIFIERS),
    }
    narrowing = {name: set(entities(Path(name))) - asked for name in names}
    return [
        name for name in names if not any(keys < narrowing[name] for keys in narrowing.values())
    ]


def _warn_of_other_versions(prefixes: dict[str, Path], steps: tuple[str, ...]) -> None:
    outdated = {
        label: version
        for label, prefix in prefixes.items()
        for step in steps
        if (version := stamped_key(prefix, step).partition(" ")[0]) not in ("", __version__)
    }
    if outdated:
        warn(
            f"The results of participant {listing(outdated, 30)} come from wuc "
            f"{listing(dict.fromkeys(outdated.values()))}, not {__version__}. Run the participant "
            "level again, which redoes them."
        )
