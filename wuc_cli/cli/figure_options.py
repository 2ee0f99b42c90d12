"""The options of the commands that draw."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from wuc_cli.cli.declaring import option
from wuc_cli.errors import InputError

if TYPE_CHECKING:
    from wuc_cli.report.figures.map_view import Backdrop

FIGURE = "Figure"

Width = Annotated[
    str | None,
    option(
        FIGURE,
        "The figure's exact width, in mm, cm, in or pt. The default is 180mm.",
        metavar="85mm",
    ),
]
Background = Annotated[
    str | None,
    option(
        FIGURE,
        "An anatomical image in the same space as the data, on which to draw them. By default "
        "it is the MNI152 template if the data are in MNI space.",
        metavar="IMAGE|mni|none",
    ),
]


def checked_backdrop(background: str | None, report: Path | None) -> "Backdrop | None":
    """What a report draws on. A background that cannot be read is refused before the work."""
    if not report:
        if background:
            raise InputError("--background is for the figures of the report. Add --report.")
        return None
    from wuc_cli.report.figures.anatomy import read_background
    from wuc_cli.report.figures.map_view import Backdrop

    read_background(background or "none")
    return Backdrop(background, has_option=True)
