"""The options for the design of a group, which `group`, `group-maps` and `bids` share."""

from pathlib import Path
from typing import Annotated

from wuc_cli.cli.declaring import option
from wuc_cli.cli.options import Files

DESIGN = "Groups and sessions"

Participants = Annotated[
    Path | None,
    option(
        DESIGN,
        "A BIDS participants.tsv with the columns of --effect and --covariates.",
        "--participants",
        metavar="FILE",
    ),
]
Effect = Annotated[
    str | None,
    option(
        DESIGN,
        "Test whether scores depend on this column, two-sided. It holds a number, such as age, or "
        "two groups, of which the earlier name in sorted order is subtracted from the later.",
        "--effect",
        metavar="COLUMN",
    ),
]
Covariates = Annotated[
    Files,
    option(
        DESIGN,
        "Adjust the effect for these columns of numbers or categories.",
        "--covariates",
        metavar="COLUMN...",
    ),
]
PoolSessions = Annotated[
    bool,
    option(
        DESIGN, "Average the sessions of each subject, who then counts once.", "--pool-sessions"
    ),
]
CompareRegions = Annotated[
    Files,
    option(
        DESIGN,
        "Test whether each model's score differs between each two of these regions, paired by "
        "subject. A * stands for any text.",
        "--compare-regions",
        metavar="REGION...",
    ),
]
Smooth = Annotated[
    float,
    option(
        DESIGN,
        "Smooth each subject's map by a Gaussian with this full width at half maximum, within the "
        "mask or along the mesh.",
        "--smooth",
        metavar="MM",
    ),
]
