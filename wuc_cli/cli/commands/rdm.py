from pathlib import Path
from typing import Annotated

from wuc_cli.cli import options as o
from wuc_cli.cli.console import check_table_output, print_table
from wuc_cli.cli.declaring import option
from wuc_cli.cli.figure_options import Background, checked_backdrop
from wuc_cli.errors import InputError
from wuc_cli.record import note

EXAMPLE = (
    "wuc rdm run-*_betas.nii.gz --conditions conditions.txt --residuals run-*_residuals.nii.gz "
    "--mask vt.nii.gz -o sub-01.npz"
)


def rdm(
    source: o.SourceOptions,
    regions: o.RegionOptions,
    settings: o.DistanceOptions,
    stats: Annotated[
        bool,
        option(
            o.DISTANCES,
            "Add each distance's standard error, and a one-sided test of whether it is above 0. "
            "Its z is the normal score of its p.",
            "--stats",
        ),
    ] = False,
    output: Annotated[
        list[Path] | None,
        option(
            o.OUTPUT,
            "The files to write, as .npz, .tsv, .csv, or .h5 for rsatoolbox. By default a table "
            "is printed.",
            "--output",
            "-o",
            metavar="FILE...",
        ),
    ] = None,
    matrix: Annotated[
        bool,
        option(
            o.OUTPUT,
            "Write the distances as a square matrix with names, in place of one row for each pair.",
            "--matrix",
        ),
    ] = False,
    save_v: Annotated[
        Path | None,
        option(
            o.OUTPUT,
            "Write V, the covariance of the distances' estimates, to this .tsv or .npz file.",
            metavar="FILE",
        ),
    ] = None,
    full_covariance: Annotated[
        bool,
        option(
            o.OUTPUT,
            "Make --save-v write the covariance that also depends on the signal, in place of V.",
            "--full-covariance",
        ),
    ] = False,
    save_regions: Annotated[
        Path | None,
        option(
            o.OUTPUT,
            "Write a table of each region's voxels, reliability and mean distance.",
            metavar="FILE",
        ),
    ] = None,
    report: o.Report = None,
    background: Background = None,
) -> None:
    """Compute one subject's crossvalidated distances in each region."""
    from wuc_cli.analysis.rdm import (
        covered_channels,
        distance_covariance,
        open_source,
        rdms_of,
        read_regions,
    )
    from wuc_cli.formats.outputs import Outputs, check_output
    from wuc_cli.formats.subject_paths import Owner
    from wuc_cli.formats.tables.writing import stage_table
    from wuc_cli.job import job
    from wuc_cli.results.rdms.covariance import check_dense_size, stage_covariance
    from wuc_cli.results.rdms.writing import (
        RDM_ENDINGS,
        check_one_region,
        rdm_table,
        region_table,
        stage_rdms,
    )

    if full_covariance and not save_v:
        raise InputError("--full-covariance says what --save-v writes. Add --save-v FILE.")
    with job():
        loader, owner = open_source(source, settings), Owner.of_source(source)
        voxels = read_regions(regions, loader.space, owner)
        for path in output or ():
            check_output(path, RDM_ENDINGS)
        check_table_output(save_v)
        check_table_output(save_regions)
        page = o.report_path(report, output[0].with_suffix("") if output else None)
        backdrop = checked_backdrop(background, page)
        if matrix:
            check_one_region(len(voxels), "--matrix")
        if save_v:
            n_matrices = len(voxels) if full_covariance or settings.sigma_k == "data" else 1
            check_dense_size(len(loader.first_level.conditions), save_v, n_matrices)
        rdms = rdms_of(loader, voxels, stats or full_covariance, owner.label)
        with Outputs() as outputs:
            if page:
                from wuc_cli.report.pages.subject import rdm_report

                covered = covered_channels(loader) if rdms.layout else None
                outputs.write(page, rdm_report(rdms, backdrop, covered))
            if save_v:
                covariance = distance_covariance(rdms, full=full_covariance)
                stage_covariance(outputs, rdms, covariance, save_v, full=full_covariance)
            if save_regions:
                stage_table(outputs, region_table(rdms), save_regions)
            stage_rdms(outputs, rdms, output or (), matrix=matrix)
    if not output:
        print_table(rdm_table(rdms, matrix=matrix))
    for row in region_table(rdms).records() if stats and not save_regions else ():
        note(
            "In the region {region}, the mean distance is {mean_distance:.4g} ± {mean_se:.2g} "
            "(z = {mean_z:.2f}, p = {mean_p:.3g}). There are {effective_voxels:.0f} effective "
            "voxels of {n_voxels}.".format(**row)
        )
