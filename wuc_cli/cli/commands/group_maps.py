from pathlib import Path
from typing import Annotated

from wuc_cli.cli import group_options as g
from wuc_cli.cli import options as o
from wuc_cli.cli import surface_options as surfaces
from wuc_cli.cli.declaring import argument, option
from wuc_cli.cli.figure_options import Background, checked_backdrop
from wuc_cli.output_names import CLUSTERS, EFFECT_MAP, GROUP_MAPS, REPORT, TFCE_MAP, after_prefix
from wuc_cli.record import logger

EXAMPLE = "wuc group-maps maps/sub-*_model-faces_stat-z_statmap.nii.gz -o group/faces"


def group_maps(
    maps: Annotated[
        list[str], argument("One map per subject, all on the same grid or mesh.", "MAP")
    ],
    output: o.PrefixOutput,
    minus: Annotated[
        o.Files,
        option(
            o.TESTS,
            "Subtract these maps first, subject by subject, for a paired test.",
            metavar="MAP...",
        ),
    ] = None,
    tfce: Annotated[
        bool,
        option(
            o.TESTS,
            "Correct by threshold-free cluster enhancement (TFCE), which favours extended "
            "effects, in place of the maximum t.",
            "--tfce",
        ),
    ] = False,
    permutations: Annotated[
        int,
        option(
            o.TESTS,
            "The number of random sign flips. If no more than this exist, all are used.",
            metavar="N",
        ),
    ] = 5000,
    alpha: o.Alpha = 0.05,
    mask: Annotated[
        Path | None, option(o.REGIONS, "Test only the voxels of this mask.", metavar="FILE")
    ] = None,
    min_subjects: Annotated[
        int | None,
        option(
            o.REGIONS,
            "Test the voxels in which at least this many subjects have a value. By default all "
            "must have one.",
            metavar="N",
        ),
    ] = None,
    seed: o.Seed = 0,
    surface: surfaces.Surface = None,
    vertex_areas: surfaces.VertexAreas = None,
    participants: g.Participants = None,
    effect: g.Effect = None,
    covariates: g.Covariates = None,
    pool_sessions: g.PoolSessions = False,
    smooth: g.Smooth = 0.0,
    atlas: Annotated[
        Path | None,
        option(
            o.REGIONS, "Name the regions of this atlas in which each cluster lies.", metavar="FILE"
        ),
    ] = None,
    labels: Annotated[
        Path | None,
        option(o.REGIONS, "The table with the names of the atlas's regions.", metavar="dseg.tsv"),
    ] = None,
    resample_mask: Annotated[
        bool,
        option(
            o.REGIONS,
            "Resample the atlas to the maps' grid, by nearest neighbour.",
            "--resample-mask",
        ),
    ] = False,
    background: Background = None,
) -> None:
    """Test where subjects' maps are above 0, corrected for all voxels.

    Give it a model's z maps from wuc searchlight, to find where the model explains structure.
    With --effect, it finds where they differ between two groups, or change with a number.
    """
    from wuc_cli.analysis.group.maps import compare_group_maps
    from wuc_cli.results.maps import check_prefix

    check_prefix(
        output, [*GROUP_MAPS, *[TFCE_MAP] * tfce, *[EFFECT_MAP] * bool(effect)], [CLUSTERS, REPORT]
    )
    backdrop = checked_backdrop(background, after_prefix(output, REPORT))
    result = compare_group_maps(
        maps,
        minus or (),
        mask=mask,
        tfce=tfce,
        permutations=permutations,
        min_subjects=min_subjects,
        alpha=alpha,
        seed=seed,
        surface=surface or (),
        vertex_areas=vertex_areas or (),
        participants=participants,
        effect=effect,
        covariates=covariates or (),
        pool_sessions=pool_sessions,
        smooth=smooth,
        atlas=atlas,
        labels=labels,
        resample_mask=resample_mask,
    )
    from wuc_cli.report.pages.maps import group_maps_finding, write_group_maps

    write_group_maps(result, output, backdrop)
    for finding in (group_maps_finding(result), f"The report is {after_prefix(output, REPORT)}"):
        logger.info("%s", finding, extra={"label": "result"})
