"""`--order`, for the commands that let the user put the conditions in order."""

from pathlib import Path
from typing import Annotated

from wuc_cli.cli.declaring import option
from wuc_cli.cli.options import OUTPUT

Order = Annotated[
    Path | None,
    option(
        OUTPUT,
        "A text file that gives the order of the conditions, with one name on each line.",
        "--order",
        metavar="FILE",
    ),
]
