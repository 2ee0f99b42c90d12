"""One subject's steps: the GLM, region RDMs, comparisons and the searchlight."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from wuc_cli.errors import InputError, listing
from wuc_cli.formats.outputs import Outputs, check_output, writing
from wuc_cli.output_names import (
    BIDS_GLM,
    BIDS_RDM,
    BIDS_SCORES,
    MEAN_DISTANCE,
    N_VOXELS,
    after_prefix,
    mask_name,
)
from wuc_cli.record import Record, warn
from wuc_cli.settings import Source
from wuc_cli.study.meshes import is_on_surface, with_subjects_meshes
from wuc_cli.study.plan import Recipe, Subject
from wuc_cli.study.steps import Step, pending, state_path
from wuc_cli.study.variants import advice_on_twins
from wuc_cli.threads import allowing_threads

BRAIN = "brain"
FAILED = "failed.txt"
_TWIN_RUNS = "are not independent"  # how loading a first level refuses them


@dataclass
class Outcome:
    """What became of a subject: the steps done, any error, and what was said, by log level."""

    subject: str
    done: list[str] = field(default_factory=list)
    error: str | None = None
    messages: dict[str, int] = field(default_factory=dict)


def subject_steps(subject: Subject, recipe: Recipe) -> list[Step]:
    prefix = subject.prefix(recipe.output)
    glm, rdm = after_prefix(prefix, BIDS_GLM), after_prefix(prefix, BIDS_RDM)
    source = Source(
        subject.first_level or glm,
        select=recipe.select,
        rename=recipe.rename,
        assume_aligned=recipe.assume_aligned and bool(subject.first_level),
        order=recipe.order,
        subject=subject.label,
    )
    # The file lists the conditions as they are after --select and --rename, which the GLM is not.
    glm_order = None if recipe.select or recipe.rename else recipe.order
    in_volume = subject.runs and not is_on_surface(subject.runs[0].files.bold)
    brain = glm / mask_name() if in_volume else None
    # A first level may gain files, such as residuals, that change how it is read.
    contents = sorted(
        str(inside)
        for path in subject.first_level
        for pattern in ("*", "stats/*")
        for inside in (path if path.is_dir() else path.parent).glob(pattern)
        if not inside.is_relative_to(recipe.output) and not inside.name.startswith(".")
    )

    # Each step imports what it needs, so that a rerun with nothing to do stays quick.
    def fit() -> None:
        from wuc_cli.analysis.glm.fitting import fit_runs
        from wuc_cli.job import job

        _check_confounds(subject, recipe)
        masks = [run.mask for run in subject.runs if run.mask]
        with job():
            fit_runs(
                [run.files for run in subject.runs],
                glm,
                masks,
                recipe.glm,
                order=glm_order,
                assume_aligned=recipe.assume_aligned,
            )

    def distances() -> None:
        from wuc_cli.analysis.rdm import compute_rdms
        from wuc_cli.results.rdms.writing import stage_rdms

        for path in (rdm, rdm.with_suffix(".tsv"), rdm.with_suffix(".json")):
            check_output(path)
        whole = not (recipe.regions.atlas or recipe.regions.masks)
        regions = replace(recipe.regions, masks=brain or ()) if whole else recipe.regions
        rdms = compute_rdms(source, regions, recipe.rdm)
        if whole:
            rdms = replace(rdms, regions=(BRAIN,))
            rdms.provenance["settings"]["voxels"] = {BRAIN: int(rdms.arrays["n_voxels"][0])}
        with Outputs() as outputs:
            stage_rdms(outputs, rdms, [rdm.with_suffix(".tsv"), rdm])

    def compare() -> None:
        from wuc_cli.analysis.compare import compare_rdms
        from wuc_cli.formats.tables.writing import stage_table

        scores = compare_rdms(
            rdm, recipe.models, controls=recipe.controls, square_model=recipe.square_model
        )
        with Outputs() as outputs:
            stage_table(outputs, scores, after_prefix(prefix, BIDS_SCORES))

    def searchlight() -> None:
        from wuc_cli.analysis.searchlight.run import run_searchlight
        from wuc_cli.results.maps import check_prefix, write_maps

        check_prefix(prefix, [MEAN_DISTANCE, N_VOXELS])
        spheres = recipe.spheres and with_subjects_meshes(
            replace(recipe.spheres, mask=brain), subject
        )
        maps = run_searchlight(
            source,
            recipe.models,
            spheres,
            recipe.rdm,
            controls=recipe.controls,
            memory=recipe.memory,
            square_model=recipe.square_model,
        )
        write_maps(maps, prefix)

    models = recipe.models, recipe.square_model, recipe.controls
    patterns = source, contents, recipe.rdm
    fitting = (subject.runs, recipe.glm, glm_order, recipe.assume_aligned)
    steps = [Step("glm", prefix, fitting, fit)] if subject.runs else []
    steps += [
        Step("rdm", prefix, (patterns, recipe.regions), distances, after="glm"),
        Step("compare", prefix, models, compare, after="rdm"),
    ]
    if recipe.spheres:
        steps.append(
            Step(
                "searchlight", prefix, (patterns, models, recipe.spheres), searchlight, after="glm"
            )
        )
    return steps


def _check_confounds(subject: Subject, recipe: Recipe) -> None:
    files = subject.runs[0].files
    if files.confounds:
        return
    problem = f"{files.bold.parent}: no confounds were found (*_desc-confounds_timeseries.tsv)"
    if columns := recipe.glm.confound_columns:
        raise InputError(
            f"{problem}, so --confound-columns {listing(columns)} cannot be used. Add the files, "
            "or leave the option out."
        )
    warn(f"{problem}, so the GLM has no regressors for head motion.")


@contextmanager
def _alone(prefix: Path) -> Iterator[None]:
    """Wait for any other job on this subject, then clear what a killed one left half written."""
    lock = state_path(prefix, "lock")
    with writing(lock):
        lock.parent.mkdir(parents=True, exist_ok=True)
        file = lock.open("a")
    with file:
        with suppress(OSError, AttributeError):  # some file systems have no locks
            os.lockf(file.fileno(), os.F_LOCK, 0)
            for part in (
                *prefix.parent.glob(f".{prefix.name}[_.]*.part"),
                *after_prefix(prefix, BIDS_GLM).glob(".*.part"),
            ):
                part.unlink()
        yield


def run_subject(subject: Subject, recipe: Recipe) -> Outcome:
    """Do what is pending. Whatever goes wrong is returned, so that other subjects go on."""
    outcome, prefix = Outcome(subject.name), subject.prefix(recipe.output)
    try:
        if subject.problem:
            raise InputError(subject.problem)
        with _alone(prefix), allowing_threads(recipe.threads):
            for step in pending(subject_steps(subject, recipe)):
                record = Record(recipe.command, silent=True)
                try:
                    step.run(record)
                finally:
                    outcome.messages |= record.messages
                outcome.done.append(step.name)
            state_path(prefix, FAILED).unlink(missing_ok=True)
    except Exception as error:
        outcome.error = str(error) if isinstance(error, InputError) else repr(error)
        if subject.runs and _TWIN_RUNS in outcome.error:
            outcome.error += f" {advice_on_twins([run.files.bold for run in subject.runs])}"
        with suppress(OSError):
            state_path(prefix, FAILED).write_text(outcome.error, errors="replace")
    return outcome
