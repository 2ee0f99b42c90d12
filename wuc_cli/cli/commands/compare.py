from typing import Annotated

from wuc_cli import settings as s
from wuc_cli.cli import options as o
from wuc_cli.cli.console import check_table_output, deliver
from wuc_cli.cli.declaring import option

EXAMPLE = "wuc compare sub-01.npz --model models/*.tsv"


def compare(
    rdms: o.RdmFiles,
    model: o.Models,
    method: Annotated[o.Files, o.methods_option(s.DEFAULT_METHODS)] = None,
    control: o.Controls = None,
    square_model: o.SquareModel = False,
    select: o.SelectShared = None,
    permutations: Annotated[
        int,
        option(
            o.TESTS,
            "Test each score by shuffling the conditions' labels this many times.",
            metavar="N",
        ),
    ] = 0,
    alpha: o.Alpha = 0.05,
    output: o.TableOutput = None,
    report: o.Report = None,
    seed: o.Seed = 0,
) -> None:
    """Score model RDMs against data RDMs.

    The column wuc_partial says whether a model explains structure beyond the fact that the
    conditions differ. The column wuc says which model is best.
    """
    from wuc_cli.analysis.compare import compare_rdms
    from wuc_cli.results.rdms.reading import read_rdms

    check_table_output(output)
    page = o.report_path(report, output and output.with_suffix(""))
    subjects = read_rdms(rdms)
    scores = compare_rdms(
        subjects,
        model,
        method or None,
        controls=control or (),
        square_model=square_model,
        select=select or (),
        permutations=permutations,
        alpha=alpha,
        seed=seed,
    )
    if page:
        from wuc_cli.report.pages.subject import scores_report

    deliver(scores, output, {page: scores_report(scores, subjects)} if page else None)
