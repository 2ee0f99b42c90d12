"""The options of the commands that draw."""

from typing import Annotated

from wuc_cli.cli.declaring import option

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
        "The anatomical image to draw the brain from, in the same space as the data. By default "
        "it is the MNI152 template if the data are in MNI space.",
        metavar="IMAGE|mni|none",
    ),
]
