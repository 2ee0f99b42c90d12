from pathlib import Path
from typing import Annotated

from wuc_cli import settings as s
from wuc_cli.cli import options as o
from wuc_cli.cli.declaring import option
from wuc_cli.cli.order_option import Order

EXAMPLE = "wuc plot sub-*.npz --model models/*.tsv -o figure.pdf"


def plot(
    rdms: o.RdmFiles,
    output: Annotated[
        Path, option(o.OUTPUT, "A .png, .svg or .pdf file.", "--output", "-o", metavar="FILE")
    ],
    settings: o.GroupOptions,
    kind: Annotated[
        s.PlotKind, option(o.OUTPUT, "Which panels to draw.", metavar="all|rdm|mds|models")
    ] = "all",
    region: Annotated[
        o.Files, option(o.OUTPUT, "Draw only these regions.", metavar="NAME...")
    ] = None,
    order: Order = None,
    model: o.OptionalModels = None,
    square_model: o.SquareModel = False,
) -> None:
    """Draw RDMs, their MDS view and the models' scores."""
    from wuc_cli.report.plot import plot_rdms

    plot_rdms(
        rdms,
        output,
        model or (),
        kind=kind,
        regions=region or (),
        settings=settings,
        square_model=square_model,
        order=order,
    )
