from typing import Annotated

from wuc_cli import settings as s
from wuc_cli.cli import options as o
from wuc_cli.cli.console import check_table_output, deliver
from wuc_cli.cli.declaring import option

EXAMPLE = "wuc fit sub-*.npz --model models/*.tsv"


def fit(
    rdms: o.RdmFiles,
    model: o.Models,
    ridge: o.Ridge = 0.0,
    allow_negative: o.AllowNegative = False,
    cv: Annotated[
        s.CrossValidation,
        option(
            o.MODELS,
            "What to leave out when the fit is crossvalidated. Give auto, subjects, conditions or "
            "none.",
            metavar="OVER",
        ),
    ] = "auto",
    square_model: o.SquareModel = False,
    select: o.SelectShared = None,
    output: o.TableOutput = None,
    seed: o.Seed = 0,
) -> None:
    """Fit RDMs as weighted sums of component models.

    The rows describe the fit, and are not for a t test. To test the sum, use wuc group --fit.
    """
    from wuc_cli.analysis.fit import fit_components

    check_table_output(output)
    table = fit_components(
        rdms,
        model,
        ridge=ridge,
        allow_negative=allow_negative,
        cv=cv,
        square_model=square_model,
        select=select or (),
        seed=seed,
    )
    deliver(table, output)
