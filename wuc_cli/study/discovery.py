"""Finding each subject's files in a BIDS dataset and its derivatives."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from wuc_cli.errors import InputError, listing
from wuc_cli.formats.bids_inheritance import applicable_files, nearest
from wuc_cli.formats.hemispheres import joint_name
from wuc_cli.formats.paths import entities, expand, matching, natural_key
from wuc_cli.record import note, warn
from wuc_cli.sources.bold.tables import RunFiles
from wuc_cli.sources.bold.timing import timing_files
from wuc_cli.study.meshes import SURFACE_BOLD_ENDINGS, is_on_surface
from wuc_cli.study.plan import BoldRun, Selection, Subject
from wuc_cli.study.variants import (
    ABSENT,
    BIDS_LABEL,
    is_selected,
    refuse_versions_of_one_run,
    result_entities,
    space_entities,
    space_of,
    unprocessed,
    without_combined_echoes,
)

_CONFOUND_SUFFIXES = ("timeseries.tsv", "regressors.tsv", "bold_confounds.tsv")  # newest first


def participant_labels(selection: Selection) -> list[str]:
    for label in (*selection.participants, *selection.sessions, selection.task or "x"):
        if not re.fullmatch(BIDS_LABEL, label):
            raise InputError(f"{label}: is not a valid BIDS label. Use letters, digits and + only.")
    if not selection.dataset.is_dir():
        raise InputError(f"{selection.dataset}: is not a folder. Give the root of a BIDS dataset.")
    folders = (path.name[4:] for path in selection.dataset.glob("sub-*") if path.is_dir())
    labels = sorted(folders, key=natural_key)
    if not labels and not (selection.first_level and selection.participants):
        raise InputError(f"{selection.dataset}: has no sub-* folder. Give a BIDS dataset's root.")
    if labels and (unknown := [label for label in selection.participants if label not in labels]):
        raise InputError(
            f"{selection.dataset}: has no participant {listing(unknown)}. "
            f"Choose from {listing(labels, 30)}."
        )
    return list(dict.fromkeys(selection.participants)) or labels


def _entities(selection: Selection) -> str:
    return "_".join(f"{key}-{label}" for key, label in result_entities(selection).items())


def find_subjects(selection: Selection) -> list[Subject]:
    labels = participant_labels(selection)
    if selection.first_level:
        return [_with_first_level(label, selection, selection.first_level) for label in labels]
    derivatives = _derivatives(selection)
    bolds = {label: _bold_files(derivatives / f"sub-{label}", selection) for label in labels}
    candidates = [path for paths in bolds.values() for path in paths]
    _check_labels_exist(selection, candidates, derivatives)
    chosen = [path for path in candidates if is_selected(path, selection)]
    if not selection.space:  # fMRIPrep's surfaces come beside volumes, and must be asked for
        chosen = [path for path in chosen if not is_on_surface(path)] or chosen
    if not chosen:
        raise InputError(
            f"{derivatives}: has no *_desc-preproc_bold.nii.gz, nor BOLD on the surface, for this "
            "selection. Check --derivatives, --task, --session-label, --space and --filter."
        )
    tasks = {entities(path).get("task", "") for path in chosen}
    if len(tasks) > 1:  # rest has no events
        with_events = (path for path in chosen if _events_of(path, selection))
        tasks = {entities(path).get("task", "") for path in with_events} or tasks
    task = _only("--task", tasks, derivatives)
    chosen = [path for path in chosen if entities(path).get("task", "") == task]
    space = _only("--space", _spaces(chosen, selection), derivatives)
    chosen = [path for path in chosen if space_of(path) == space]
    if not (selection.task and selection.space):
        note(f"The runs of task {task} in the space {space} are used.")
    if len({entities(path).get("ses") for path in chosen}) > 1:
        note("The runs of a subject's sessions are taken together.")
    names, is_chosen = (
        _entities(replace(selection, task=task, space=space)),
        set(chosen).__contains__,
    )
    return [
        _with_runs(
            Subject(label, names), list(filter(is_chosen, bolds[label])), selection, derivatives
        )
        for label in labels
    ]


def _check_labels_exist(selection: Selection, bolds: list[Path], derivatives: Path) -> None:
    """A label that matches nothing would otherwise be dropped beside one that does."""
    for key, wanted in (("ses", selection.sessions), *selection.filters) if bolds else ():
        present = {entities(path).get(key, ABSENT) for path in bolds}
        plain = (
            {label.lstrip("0") or "0" for label in present} if key in ("run", "echo") else present
        )
        if not (absent := [label for label in wanted if label not in plain]):
            continue
        problem = f"{derivatives}: has no run with {key}-{absent[0]}"
        choices = listing(sorted(present, key=natural_key))
        # The jobs of an array share one selection, and a subject may have missed a session or run.
        if selection.participants and len(absent) < len(wanted):
            warn(f"{problem} for participant {listing(selection.participants)}, only {choices}.")
        else:
            option = "--session-label" if key == "ses" else f"--filter {key}="
            raise InputError(f"{problem}. For {option}, choose from {choices}.")


def _spaces(bolds: list[Path], selection: Selection) -> set[str]:
    """The files' spaces. One that is named exactly needs no choice from its other resolutions."""
    spaces = set(map(space_of, bolds))
    asked = selection.space and space_entities(selection.space)
    return {space for space in spaces if space_entities(space) == asked} or spaces


def _only(option: str, values: set[str], derivatives: Path) -> str:
    if len(values) > 1:
        raise InputError(f"{derivatives}: has {listing(sorted(values))}. Choose one with {option}.")
    return values.pop()


def _derivatives(selection: Selection) -> Path:
    inside = selection.dataset / "derivatives"
    given = selection.derivatives
    options = [given, given / "fmriprep"] if given else [*sorted(inside.glob("fmriprep*")), inside]
    found = [folder for folder in options if any(folder.glob("sub-*/"))]
    if len(found) != 1 and not (found and given):
        problem = f"could be any of {listing(found)}" if found else "are not there"
        raise InputError(
            f"{given or inside}: fMRIPrep's derivatives {problem}. Name their folder with "
            "--derivatives, or existing first levels with --first-level."
        )
    return found[0]


def _bold_files(folder: Path, selection: Selection) -> list[Path]:
    filters = dict(selection.filters)
    name = "*_bold.nii" if "desc" in filters else "*_desc-preproc_bold.nii"
    patterns = [f"{session}func/{name}{end}" for session in ("", "ses-*/") for end in ("", ".gz")]
    patterns += [f"{s}func/*_bold{end}" for s in ("", "ses-*/") for end in SURFACE_BOLD_ENDINGS]
    bolds = [path for path in matching(folder, *patterns) if not Path(f"{path}.gz").exists()]
    return bolds if "echo" in filters else without_combined_echoes(bolds)


def _events_of(bold: Path, selection: Selection) -> list[Path]:
    return applicable_files(bold, ["events.tsv"], selection.dataset)


def _with_runs(
    subject: Subject, bolds: list[Path], selection: Selection, derivatives: Path
) -> Subject:
    try:
        if not bolds:
            raise InputError(
                f"{derivatives / subject.name}: has no preprocessed run for this selection. "
                "Run fMRIPrep, or leave the subject out with --participant-label."
            )
        bolds = _with_hemispheres_joined(bolds)
        refuse_versions_of_one_run(bolds)
        runs = tuple(_run_of(bold, selection) for bold in bolds)
        bare = [run.files.bold for run in runs if run.files.confounds is None]
        if 0 < len(bare) < len(runs):
            raise InputError(f"{bare[0]}: has no confounds, but other runs do. Add them.")
    except InputError as error:
        return replace(subject, problem=str(error))
    raw = matching(selection.dataset / subject.name, "func/*_bold.nii*", "ses-*/func/*_bold.nii*")
    if absent := unprocessed(raw, bolds, selection):
        warn(
            f"{listing((path.name for path in absent), 4)}: left out, since {derivatives} has no "
            "preprocessed version in this space."
        )
    return replace(subject, runs=runs)


def _with_hemispheres_joined(bolds: list[Path]) -> list[Path]:
    """By their names alone, so that a dry run opens no image."""
    by_run: dict[str, list[Path]] = {}
    for bold in bolds:
        by_run.setdefault(re.sub("_hemi-[LR]_", "_", str(bold)), []).append(bold)
    sizes = {len(files): files[0] for files in by_run.values()}
    if len(sizes) > 1:
        raise InputError(
            f"{sizes[1]}: lacks its other hemisphere, which other runs have. Add it, or choose one "
            "hemisphere with --filter hemi=L or --filter hemi=R."
        )
    return [joint_name(files[0], files[-1]) or files[0] for files in by_run.values()]


def _run_of(bold: Path, selection: Selection) -> BoldRun:
    events = nearest(_events_of(bold, selection), bold)
    if events is None:
        raise InputError(
            f"{bold}: has no events.tsv in {selection.dataset}. Add it, or choose the other runs "
            "with --filter."
        )
    confounds = [
        path
        for path in applicable_files(bold, _CONFOUND_SUFFIXES, desc="confounds")
        if "confounds" in path.name
    ]
    masks = [
        path
        for path in applicable_files(bold, ["mask.nii.gz", "mask.nii"], desc="brain")
        if entities(path).get("desc") == "brain"
        and space_of(path) == space_of(bold)
        and not is_on_surface(bold)
    ]
    return BoldRun(
        RunFiles(bold, events, nearest(confounds, bold), selection.dataset),
        nearest(masks, bold),
        tuple(timing_files(bold, selection.dataset)),
    )


def _with_first_level(label: str, selection: Selection, pattern: str) -> Subject:
    if "{subject}" not in pattern:
        raise InputError(
            f"--first-level {pattern}: write {{subject}} where the label goes, as in "
            "'derivatives/spm/sub-{subject}'."
        )
    subject = Subject(label, _entities(selection))
    values: dict[str, Sequence[str | None]] = {
        "subject": [label],
        "task": [selection.task],
        "space": [selection.space],
        "session": selection.sessions,
    }
    patterns, words = [pattern], set(re.findall(BIDS_LABEL, pattern))
    for key, own in values.items():
        if f"{{{key}}}" not in pattern and not set(filter(None, own)) <= words:
            warn(
                f"--first-level {pattern}: has no {{{key}}}, so the choice of {key} only names "
                "the results. To choose the data with it, write it in the pattern."
            )
        if f"{{{key}}}" in pattern and not all(own or [None]):
            raise InputError(f"--first-level {pattern}: has {{{key}}}, so choose a {key} too.")
        if f"{{{key}}}" in pattern:
            patterns = [
                each.replace(f"{{{key}}}", str(value)) for each in patterns for value in own
            ]
    try:
        return replace(subject, first_level=tuple(path.absolute() for path in expand(patterns)))
    except InputError as error:
        return replace(subject, problem=str(error))
