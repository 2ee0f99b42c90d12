from pathlib import Path
from typing import Annotated

from wuc_cli import settings as s
from wuc_cli.cli import options as o
from wuc_cli.cli.console import check_table_output, deliver
from wuc_cli.cli.declaring import option
from wuc_cli.cli.figure_options import Width
from wuc_cli.errors import InputError

EXAMPLE = "wuc power --model models/*.tsv --runs 8 --voxels 160 --signal 0.1 0.3 --plot power.png"
DESIGN = "Design"


def power(
    model: o.Models,
    signal: Annotated[
        list[float],
        option(
            DESIGN,
            "The strengths of signal to try, each as the norm of the true RDM. The noise has the "
            "variance 1.",
            metavar="S...",
        ),
    ],
    noise: o.NoiseOptions,
    runs: Annotated[
        list[int] | None,
        option(DESIGN, "The numbers of runs to try. The default is 8.", metavar="M..."),
    ] = None,
    voxels: Annotated[
        list[int] | None,
        option(DESIGN, "The numbers of voxels to try. The default is 160.", metavar="P..."),
    ] = None,
    simulations: Annotated[
        int, option(DESIGN, "The number of subjects to simulate from each model.", metavar="N")
    ] = 1000,
    method: Annotated[o.Files, o.methods_option(s.PAPER_METHODS)] = None,
    square_model: o.SquareModel = False,
    output: o.TableOutput = None,
    plot: Annotated[
        Path | None,
        option(o.OUTPUT, "Also draw the result in this .png, .svg or .pdf file.", metavar="FILE"),
    ] = None,
    width: Width = None,
    seed: o.Seed = 0,
) -> None:
    """Estimate how often a design would tell these models apart."""
    from wuc_cli.analysis.power import estimate_power
    from wuc_cli.formats.outputs import check_output

    check_table_output(output)
    if plot:
        from wuc_cli.report.figures.power import power_figure
        from wuc_cli.report.figures.style import FIGURE_ENDINGS, figure_bytes, parse_width, styled

        check_output(plot, FIGURE_ENDINGS)
        points = parse_width(width)
    elif width:
        raise InputError("--width is the width of a figure. Add --plot FILE.")
    table = estimate_power(
        model,
        signal,
        runs=runs or 8,
        voxels=voxels or 160,
        simulations=simulations,
        methods=method or s.PAPER_METHODS,
        noise=noise,
        square_model=square_model,
        seed=seed,
    )
    figures: dict[Path, bytes | str] = {}
    if plot:
        with styled():
            figures[plot] = figure_bytes(power_figure(table, points), plot.suffix.lower())
    deliver(table, output, figures)
