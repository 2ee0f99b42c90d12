from pathlib import Path
from typing import Annotated

from wuc_cli.cli import group_options as g
from wuc_cli.cli import options as o
from wuc_cli.cli.console import check_table_output, deliver
from wuc_cli.cli.declaring import option
from wuc_cli.output_names import REPORT, group_files
from wuc_cli.record import logger, note

EXAMPLE = "wuc group sub-*.npz --model models/*.tsv -o group"


def group(
    rdms: o.RdmFiles,
    settings: o.GroupOptions,
    model: o.OptionalModels = None,
    fit: Annotated[
        o.Files,
        option(
            o.MODELS,
            "Also test a weighted sum of these models. Each subject is scored with the weights of "
            "the others.",
            metavar="FILE...",
        ),
    ] = None,
    control: o.Controls = None,
    ridge: o.Ridge = 0.0,
    allow_negative: o.AllowNegative = False,
    square_model: o.SquareModel = False,
    select: o.SelectShared = None,
    participants: g.Participants = None,
    effect: g.Effect = None,
    covariates: g.Covariates = None,
    minus: Annotated[
        o.Files,
        option(
            g.DESIGN,
            "Subtract the scores of these RDMs, subject by subject, and test the difference, as "
            "between two sessions.",
            metavar="RDM...",
        ),
    ] = None,
    pool_sessions: g.PoolSessions = False,
    compare_regions: g.CompareRegions = None,
    output: Annotated[
        Path | None,
        option(
            o.OUTPUT,
            "The folder for the tables and the report, or a .tsv, .csv or .npz file for one table: "
            "that of --effect, of --compare-regions, or else of the models. By default, that table "
            "is printed.",
            "--output",
            "-o",
            metavar="FILE|DIR",
        ),
    ] = None,
) -> None:
    """Test models over subjects, in each region, and write a report.

    The column p_partial tests whether a model explains structure. The table of pairs tests which
    model is better, by the WUC.
    """
    from wuc_cli.analysis.group.regions import compare_group
    from wuc_cli.formats.outputs import check_folder
    from wuc_cli.formats.paths import ending
    from wuc_cli.formats.tables.writing import RESULT_ENDINGS

    is_table = output and not output.is_dir() and ending(output) in RESULT_ENDINGS
    folder = None if is_table else output
    if folder:
        from wuc_cli.report.pages.group import write_group
        from wuc_cli.report.pages.group_findings import group_findings

        check_folder(folder, group_files(bool(effect), bool(compare_regions)))
    else:
        check_table_output(output)
    result = compare_group(
        rdms,
        model or (),
        settings,
        components=fit or (),
        controls=control or (),
        ridge=ridge,
        allow_negative=allow_negative,
        square_model=square_model,
        select=select or (),
        minus=minus or (),
        pool_sessions=pool_sessions,
        participants=participants,
        effect=effect,
        covariates=covariates or (),
        compare_regions=compare_regions or (),
    )
    if not folder:
        if result.effects or result.regions:
            shown = "effects" if result.effects else "regions"
            note(f"This is the table of {shown}. For all tables and a report, give -o a folder.")
        deliver(result.effects or result.regions or result.models, output)
        return
    write_group(result, folder)
    for finding in (*group_findings(result), f"The report is {folder / REPORT}"):
        logger.info("%s", finding, extra={"label": "result"})
