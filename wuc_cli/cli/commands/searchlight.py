from pathlib import Path
from typing import Annotated

from wuc_cli import settings as s
from wuc_cli.cli import options as o
from wuc_cli.cli import surface_options as surfaces
from wuc_cli.cli.declaring import option
from wuc_cli.cli.figure_options import Background, checked_backdrop
from wuc_cli.output_names import MEAN_DISTANCE, MEAN_DISTANCE_Z, N_VOXELS

EXAMPLE = (
    "wuc searchlight sub-01/glm --mask brain.nii.gz --radius 9mm --model models/*.tsv -o "
    "maps/sub-01"
)


def searchlight(
    source: o.SourceOptions,
    settings: o.DistanceOptions,
    output: o.PrefixOutput,
    mask: Annotated[
        Path | None,
        option(
            o.REGIONS,
            "A mask of the voxels that the spheres may use. In the path, {subject} stands for the "
            "subject's label.",
            metavar="FILE",
        ),
    ] = None,
    centres: Annotated[
        Path | None,
        option(o.REGIONS, "Centre spheres only on the voxels of this mask.", metavar="MASK"),
    ] = None,
    mask_threshold: o.MaskThreshold = None,
    resample_mask: o.ResampleMask = False,
    radius: o.Radius = None,
    voxels: Annotated[
        int | None,
        option(
            o.SPHERES,
            "Make each sphere of the nearest N voxels or vertices, in place of a radius.",
            metavar="N",
        ),
    ] = None,
    min_voxels: Annotated[
        int,
        option(o.SPHERES, "Leave out the spheres that have fewer voxels than this.", metavar="N"),
    ] = 1,
    memory: o.Memory = None,
    surface: surfaces.Surface = None,
    white: surfaces.White = None,
    pial: surfaces.Pial = None,
    cortex: surfaces.Cortex = None,
    model: o.OptionalModels = None,
    method: Annotated[o.Files, o.methods_option(s.SEARCHLIGHT_METHODS)] = None,
    control: o.Controls = None,
    square_model: o.SquareModel = False,
    stats: Annotated[
        bool,
        option(
            o.DISTANCES,
            "Also map the z of the mean distance, which asks whether the conditions differ at all.",
            "--stats",
        ),
    ] = False,
    save_rdms: Annotated[
        Path | None,
        option(
            o.OUTPUT,
            "Save the spheres' RDMs in this .npz file. Give it as the SOURCE later, to score new "
            "models quickly.",
            metavar="FILE",
        ),
    ] = None,
    report: o.Report = None,
    background: Background = None,
) -> None:
    """Map how well models explain the sphere around every voxel, or a disc on the cortex.

    Each model's z map shows where it explains structure, and is the one to give to wuc group-maps.
    Its WUC map shows how well it fits, for comparing it with other models. Correlation distances
    get a map of the Spearman correlation instead, which serves both purposes.
    """
    from wuc_cli.analysis.searchlight.run import run_searchlight
    from wuc_cli.formats.outputs import Outputs
    from wuc_cli.formats.subject_paths import is_personal
    from wuc_cli.results.maps import check_prefix, likely_score_maps, stage_maps

    is_correlation = settings.distance == "correlation"
    methods = method or ([s.CORRELATION_METHOD] if is_correlation else s.SEARCHLIGHT_METHODS)
    layers = [*methods, *["z"] * ("wuc-partial" in methods)]
    plain = [MEAN_DISTANCE, N_VOXELS, *[MEAN_DISTANCE_Z] * stats]
    shared = [path for path in model or () if not is_personal(path)]
    check_prefix(output, [*plain, *likely_score_maps(shared, layers)])
    page = o.report_path(report, output)
    backdrop = checked_backdrop(background, page)
    spheres = None
    on_surface = surface or white or pial or cortex
    if on_surface or mask or centres or radius or voxels is not None or min_voxels != 1:
        spheres = s.SphereSettings(
            mask=mask,
            centres=centres,
            radius=radius,
            voxels=voxels,
            min_voxels=min_voxels,
            mask_threshold=mask_threshold,
            resample_mask=resample_mask,
            surface=surface or (),
            white=white or (),
            pial=pial or (),
            cortex=cortex or (),
        )
    maps = run_searchlight(
        source,
        model or (),
        spheres,
        settings,
        methods=method or None,
        controls=control or (),
        square_model=square_model,
        stats=stats,
        save_rdms=save_rdms,
        memory=memory,
    )
    with Outputs() as outputs:
        if page:
            from wuc_cli.report.pages.maps import searchlight_report

            outputs.write(page, searchlight_report(maps, backdrop))
        stage_maps(outputs, maps, output)
