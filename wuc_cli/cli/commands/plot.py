from pathlib import Path
from typing import Annotated

import typer

from wuc_cli import settings as s
from wuc_cli.cli import options as o
from wuc_cli.cli.declaring import argument, option
from wuc_cli.cli.figure_options import FIGURE, Background, Width
from wuc_cli.errors import InputError

EXAMPLE = "wuc plot sub-*.npz --model models/*.tsv --width 85mm -o figure.pdf"
RDMS = "RDMs"
_FOR_BOTH = ("files", "output", "width", "limits", "colormap", "alpha")
_FOR_MAPS = ("background", "threshold", "surface")
_GENERAL = ("threads", "quiet", "verbose")


def plot(
    context: typer.Context,
    files: Annotated[list[str], argument("RDM files, one per subject, or brain maps.", "FILE")],
    output: Annotated[
        Path,
        option(o.OUTPUT, "The .png, .svg or .pdf file to write.", "--output", "-o", metavar="FILE"),
    ],
    width: Width = None,
    limits: Annotated[
        list[float] | None,
        option(
            FIGURE,
            "The two ends of the colour scale. By default they are chosen from the values.",
            metavar="LOW HIGH",
        ),
    ] = None,
    colormap: Annotated[
        str | None,
        option(FIGURE, "One of matplotlib's colour maps, such as magma or gray.", metavar="NAME"),
    ] = None,
    kind: Annotated[
        s.PlotKind,
        option(
            RDMS,
            "Draw only the heat map, the multidimensional scaling, or the models' scores.",
            metavar="all|rdm|mds|models",
        ),
    ] = "all",
    region: Annotated[
        o.Files,
        option(
            RDMS,
            "Draw only these regions. By default, more than six are drawn as an overview.",
            metavar="NAME...",
        ),
    ] = None,
    order: Annotated[
        Path | None,
        option(
            RDMS,
            "Order the conditions as in a file with one name on each line, by clustering their "
            "distances, or by their categories.",
            metavar="FILE|cluster|category",
        ),
    ] = None,
    rank: Annotated[
        bool, option(RDMS, "Colour each distance by its percentile among the others.", "--rank")
    ] = False,
    categories: Annotated[
        Path | None,
        option(
            RDMS,
            "Mark the categories that this table gives in its columns condition and category.",
            metavar="FILE",
        ),
    ] = None,
    category_column: Annotated[
        str | None, option(RDMS, "Take the categories from this column instead.", metavar="NAME")
    ] = None,
    background: Background = None,
    surface: Annotated[
        o.Files,
        option(
            FIGURE,
            "The mesh of each hemisphere, or the word fsaverage5, for maps on the surface. By "
            "default these are the meshes on which wuc made the maps.",
            metavar="MESH...",
        ),
    ] = None,
    threshold: Annotated[
        float | None,
        option(
            FIGURE,
            "Show the values that are at least this far from 0. By default a group's map is shown "
            "where it is significant after correction, and any other map is shown whole.",
            metavar="T",
        ),
    ] = None,
    model: o.OptionalModels = None,
    square_model: o.SquareModel = False,
    *,
    settings: o.GroupOptions,
) -> None:
    """Draw RDMs and the models' scores, or brain maps, as a figure for a paper."""
    from wuc_cli.formats.paths import expand, is_image

    paths = expand(files)
    maps = [path for path in paths if is_image(path)]
    if 0 < len(maps) < len(paths):
        raise InputError(f"{maps[0]}: is a map among RDMs. Draw each kind in a figure of its own.")
    given = _given_options(context)
    for name, flag in given.items():
        if name not in (*_FOR_BOTH, *_GENERAL) and (name in _FOR_MAPS) != bool(maps):
            meant, got = ("RDMs", "a map") if maps else ("maps", "an RDM file")
            raise InputError(f"{flag} is for {meant}, but {paths[0]} is {got}. Leave it out.")
    if maps:
        from wuc_cli.report.plot_maps import plot_maps

        plot_maps(
            maps,
            output,
            background=background,
            surface=surface or (),
            alpha=settings.alpha if "alpha" in given else None,
            threshold=threshold,
            limits=limits or None,
            colormap=colormap,
            width=width,
        )
        return
    from wuc_cli.report.plot import plot_rdms

    plot_rdms(
        files,
        output,
        model or (),
        kind=kind,
        regions=region or (),
        settings=settings,
        square_model=square_model,
        order=order,
        width=width,
        limits=limits or None,
        colormap=colormap,
        rank=rank,
        categories=categories,
        category_column=category_column,
    )


def _given_options(context: typer.Context) -> dict[str, str]:
    """The flag of each parameter that the user typed."""
    return {
        parameter.name: parameter.opts[0]
        for parameter in context.command.params
        if parameter.name
        and (source := context.get_parameter_source(parameter.name))
        and source.name == "COMMANDLINE"
    }
