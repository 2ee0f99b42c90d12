from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from wuc_cli import settings as s
from wuc_cli.cli import group_options as g
from wuc_cli.cli import options as o
from wuc_cli.cli import surface_options as surfaces
from wuc_cli.cli.console import BAD_INPUT, print_table
from wuc_cli.cli.declaring import argument, option
from wuc_cli.cli.order_option import Order
from wuc_cli.record import current_record, logger, note, warn

EXAMPLE = (
    "wuc bids study study/derivatives/wuc participant --model models/*.tsv --participant-label 01"
)
SELECTION, CLUSTER = "Selection", "Cluster"


def bids(
    bids_dir: Annotated[Path, argument("The folder of the BIDS dataset.", "BIDS_DIR")],
    out_dir: Annotated[
        Path, argument("The folder to write the results to, as a BIDS derivative.", "OUT_DIR")
    ],
    level: Annotated[
        Literal["participant", "group"],
        argument(
            "Run participant first, to analyse each subject, and then group.", "participant|group"
        ),
    ],
    model: o.Models,
    glm: o.GlmOptions,
    regions: o.RegionOptions,
    distances: o.DistanceOptions,
    tests: o.GroupOptions,
    derivatives: Annotated[
        Path | None,
        option(
            SELECTION,
            "The folder of fMRIPrep's results. The default is BIDS_DIR/derivatives/fmriprep.",
            metavar="DIR",
        ),
    ] = None,
    first_level: Annotated[
        str | None,
        option(
            SELECTION,
            "Use each subject's existing first level, such as 'spm/sub-{subject}', in place of "
            "fitting a GLM.",
            metavar="PATTERN",
        ),
    ] = None,
    participant_label: Annotated[
        o.Files,
        option(
            SELECTION,
            "Analyse only these subjects. You may leave out the sub- of their labels.",
            "--participant-label",
            "--participant_label",
            metavar="LABEL...",
        ),
    ] = None,
    session_label: Annotated[
        o.Files,
        option(
            SELECTION,
            "Use only these sessions. Their runs are analysed together.",
            metavar="LABEL...",
        ),
    ] = None,
    task: Annotated[
        str | None,
        option(SELECTION, "The task to analyse, if the dataset has several.", metavar="LABEL"),
    ] = None,
    space: Annotated[
        str | None,
        option(
            SELECTION,
            "The space of the preprocessed data, such as T1w, MNI152NLin2009cAsym:res-2, "
            "fsaverage or fsLR.",
            metavar="NAME",
        ),
    ] = None,
    filters: Annotated[
        o.Files,
        option(
            SELECTION,
            "Use only the runs whose names have these entities, such as rec=nordic. Give rec=none "
            "for the runs that lack the entity.",
            "--filter",
            metavar="ENTITY=VALUE...",
        ),
    ] = None,
    dry_run: Annotated[
        bool, option(SELECTION, "Show what would be done, and write nothing.", "--dry-run")
    ] = False,
    select: o.Select = None,
    rename: o.Rename = None,
    order: Order = None,
    assume_aligned: o.AssumeAligned = False,
    control: o.Controls = None,
    square_model: o.SquareModel = False,
    participants: Annotated[
        Path | None,
        option(
            g.DESIGN,
            "The table that holds the columns of --effect and --covariates. The default is "
            "BIDS_DIR/participants.tsv.",
            "--participants",
            metavar="FILE",
        ),
    ] = None,
    effect: g.Effect = None,
    covariates: g.Covariates = None,
    minus_session: Annotated[
        o.Files,
        option(
            g.DESIGN,
            "Subtract these sessions' results from those of --session-label, subject by subject, "
            "and test the difference.",
            metavar="LABEL...",
        ),
    ] = None,
    pool_sessions: g.PoolSessions = False,
    compare_regions: g.CompareRegions = None,
    smooth: g.Smooth = 0.0,
    tfce: Annotated[
        bool,
        option(
            o.TESTS,
            "Correct the group's maps by threshold-free cluster enhancement (TFCE), in place of "
            "the maximum t.",
            "--tfce",
        ),
    ] = False,
    searchlight: Annotated[
        bool,
        option(
            o.SPHERES, "Also run the searchlight, by default with a radius of 9mm.", "--searchlight"
        ),
    ] = False,
    radius: o.Radius = None,
    memory: o.Memory = None,
    surface: surfaces.Surface = None,
    white: surfaces.White = None,
    pial: surfaces.Pial = None,
    cortex: surfaces.Cortex = None,
    scheduler: Annotated[
        str | None,
        option(
            CLUSTER,
            "Send the work to the Dask scheduler that is running at this address.",
            metavar="ADDRESS",
        ),
    ] = None,
    cluster: Annotated[
        s.Cluster | None,
        option(
            CLUSTER,
            "Submit jobs to this kind of queue, and spread the work over them with Dask.",
            metavar="slurm|pbs|sge|lsf",
        ),
    ] = None,
    jobs: Annotated[int, option(CLUSTER, "The largest number of jobs to submit.", metavar="N")] = 8,
    cluster_option: Annotated[
        o.Files,
        option(
            CLUSTER,
            "Options to pass on to dask-jobqueue, such as queue=short walltime=02:00:00.",
            metavar="KEY=VALUE...",
        ),
    ] = None,
    wait: Annotated[
        float | None,
        option(
            CLUSTER,
            "Give up after this long without a worker. The default is 60 seconds, or 12 hours "
            "with --cluster.",
            metavar="SECONDS",
        ),
    ] = None,
    threads: int | None = None,
) -> None:
    """Run a whole BIDS study, skipping what is finished."""
    from wuc_cli.formats.subject_paths import expand_shared
    from wuc_cli.study.cluster import ClusterSettings
    from wuc_cli.study.plan import DEFAULT_RADIUS, GroupDesign, Recipe, Selection
    from wuc_cli.study.running import run_group, run_participants
    from wuc_cli.study.variants import with_filters

    selection = Selection(
        dataset=bids_dir.absolute(),
        derivatives=derivatives and derivatives.absolute(),
        first_level=first_level,
        participants=tuple(label.removeprefix("sub-") for label in participant_label or ()),
        sessions=tuple(label.removeprefix("ses-") for label in session_label or ()),
        task=task and task.removeprefix("task-"),
        space=space,
    )
    selection = with_filters(selection, filters or ())
    if distances.sigma_k not in s.SIGMA_K_KEYWORDS:
        distances = replace(distances, sigma_k=Path(distances.sigma_k).absolute())

    def absolute(names: list[str] | None) -> tuple[str | Path, ...]:
        if names == [s.TEMPLATE_MESH]:
            return (s.TEMPLATE_MESH,)
        return tuple(path.absolute() for path in expand_shared(names or ()))

    table_of_people = participants or (bids_dir / "participants.tsv" if effect else None)
    recipe = Recipe(
        output=out_dir.absolute(),
        models=tuple(path.absolute() for path in expand_shared(model)),
        square_model=square_model,
        select=tuple(select or ()),
        glm=glm,
        regions=replace(
            regions,
            masks=tuple(path.absolute() for path in expand_shared(regions.masks)),
            atlas=regions.atlas and Path(regions.atlas).absolute(),
            labels=regions.labels and Path(regions.labels).absolute(),
        ),
        rdm=distances,
        spheres=s.SphereSettings(
            radius=radius or DEFAULT_RADIUS,
            surface=absolute(surface),
            white=absolute(white),
            pial=absolute(pial),
            cortex=absolute(cortex),
        )
        if searchlight or radius or surface or white or pial or cortex
        else None,
        memory=memory,
        group=tests,
        threads=threads,
        command=current_record().command,
        rename=tuple(rename or ()),
        assume_aligned=assume_aligned,
        order=order and order.absolute(),
        controls=tuple(path.absolute() for path in expand_shared(control or ())),
        design=GroupDesign(
            participants=table_of_people and table_of_people.absolute(),
            effect=effect,
            covariates=tuple(covariates or ()),
            minus_session=tuple(label.removeprefix("ses-") for label in minus_session or ()),
            pool_sessions=pool_sessions,
            compare_regions=tuple(compare_regions or ()),
            smooth=smooth,
            tfce=tfce,
        ),
    )
    where = ClusterSettings(
        scheduler=scheduler,
        cluster=cluster,
        jobs=jobs,
        options=tuple(cluster_option or ()),
        wait=wait,
    )
    idle = {
        "--jobs is not used without --cluster.": jobs != ClusterSettings.jobs and not cluster,
        "--wait is not used without --cluster or --scheduler.": wait and not (cluster or scheduler),
        "--memory is not used without --searchlight or --cluster.": memory
        and not (recipe.spheres or cluster),
    }
    for message in filter(idle.get, idle):
        warn(message)
    if level == "group" and (scheduler or cluster):
        note("The group level is small, and runs on this machine.")
    table = (
        run_group(selection, recipe, dry_run)
        if level == "group"
        else run_participants(selection, recipe, where, dry_run)
    )
    print_table(table)
    if failed := table.column("status").count("failed"):
        logger.error(
            "%d of %d subjects failed; the others are not affected.", failed, len(table.rows)
        )
        raise typer.Exit(BAD_INPUT)
