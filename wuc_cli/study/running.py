"""`wuc bids`: the participant and group levels."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from wuc_cli.analysis.group.participants import check_effect_options
from wuc_cli.analysis.models.matching import gather_rdms
from wuc_cli.core.results import RdmSet, Table
from wuc_cli.errors import InputError
from wuc_cli.formats.paths import require
from wuc_cli.formats.subject_paths import Owner, is_personal
from wuc_cli.record import Record, current_record, detail, logger, note, warn
from wuc_cli.settings import as_list
from wuc_cli.sources.condition_order import read_order
from wuc_cli.study.cluster import ClusterSettings, run_on_dask
from wuc_cli.study.dataset import check_output_folder, describe_dataset
from wuc_cli.study.discovery import find_subjects
from wuc_cli.study.group import group_steps
from wuc_cli.study.orders import refuse_differing_orders
from wuc_cli.study.participant import FAILED, Outcome, run_subject, subject_steps
from wuc_cli.study.plan import Recipe, Selection, Subject
from wuc_cli.study.steps import pending, state_path
from wuc_cli.study.unused_options import check_group_options, check_participant_options

_COLUMNS = ("participant", "status", "steps")


def _check(selection: Selection, recipe: Recipe) -> list[RdmSet]:
    """Refuse once what would otherwise fail in every subject, and return the shared models."""
    check_output_folder(recipe.output, selection.dataset)
    shared = (
        [path for path in paths if not is_personal(path)]
        for paths in (recipe.models, recipe.controls)
    )
    models = [model for paths in shared if paths for model in gather_rdms(paths)]
    check_effect_options(recipe.design.participants, recipe.design.effect, recipe.design.covariates)
    if recipe.order:
        read_order(recipe.order)
    for path in filter(
        None, (recipe.regions.atlas, recipe.regions.labels, *as_list(recipe.regions.masks))
    ):
        if not is_personal(path):
            require(Path(path))
    return models


def _with_own_files_checked(subject: Subject, recipe: Recipe) -> Subject:
    """A subject who lacks a file of `{subject}` fails at once, and not after the GLM."""
    owner, regions = Owner(subject.label, subject.name), recipe.regions
    try:
        for what, paths in (
            ("a model", recipe.models),
            ("a control", recipe.controls),
            ("a mask", as_list(regions.masks)),
            ("an atlas", [regions.atlas, regions.labels]),
        ):
            owner.files([path for path in paths if path and is_personal(path)], what)
    except InputError as error:
        return replace(subject, problem=subject.problem or str(error))
    return subject


def _due(subject: Subject, recipe: Recipe) -> list[str]:
    return (
        [] if subject.problem else [step.name for step in pending(subject_steps(subject, recipe))]
    )


def run_participants(
    selection: Selection, recipe: Recipe, cluster: ClusterSettings, dry_run: bool
) -> Table:
    """One row a subject: `done`, `up to date`, `failed` or, in a dry run, `to do`."""
    models = _check(selection, recipe)
    check_participant_options(selection, recipe)
    subjects = find_subjects(selection)
    subjects = [_with_own_files_checked(subject, recipe) for subject in subjects]
    refuse_differing_orders(models, subjects, recipe)
    rows = {subject.name: (subject.name, "up to date", "") for subject in subjects}
    outcomes: Iterable[Outcome]
    if dry_run:
        outcomes = [Outcome(s.name, _due(s, recipe), s.problem) for s in subjects]
    else:
        describe_dataset(recipe.output, selection.dataset)
        due = [
            subject
            for subject in subjects
            if subject.problem
            or _due(subject, recipe)
            or state_path(subject.prefix(recipe.output), FAILED).exists()
        ]
        outcomes = (run_subject(subject, recipe) for subject in due)
        if due and (cluster.scheduler or cluster.cluster):
            outcomes = run_on_dask(due, recipe, cluster)
    for outcome in outcomes:
        for message, level in outcome.messages.items():
            if level > logging.INFO:
                warn(f"{outcome.subject}: {message}")
            else:  # those about one subject's files stand in that subject's results
                (detail if outcome.subject in message else note)(message)
        steps = " ".join(outcome.done)
        if outcome.error:
            logger.error("%s failed: %s", outcome.subject, outcome.error)
            rows[outcome.subject] = (outcome.subject, "failed", steps)
        elif steps or not dry_run:
            rows[outcome.subject] = (outcome.subject, "to do" if dry_run else "done", steps)
            if not dry_run:
                logger.info("%s is done", outcome.subject, extra={"label": "progress"})
    return Table(_COLUMNS, list(rows.values()))


def run_group(selection: Selection, recipe: Recipe, dry_run: bool) -> Table:
    _check(selection, recipe)
    check_group_options(selection, recipe)
    rows, said = [], current_record().messages
    for step in group_steps(selection, recipe):
        status = "up to date" if step.is_current() else "to do" if dry_run else "done"
        if status == "done":
            step.run(Record(recipe.command, messages=dict(said)))
            logger.info("%s: see %s", step.name, step.prefix.parent, extra={"label": "progress"})
        rows.append(("group", status, step.name))
    return Table(_COLUMNS, rows)
