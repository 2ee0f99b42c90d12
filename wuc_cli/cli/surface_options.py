"""The options that name meshes."""

from typing import Annotated

from wuc_cli.cli.declaring import option
from wuc_cli.cli.options import Files

SURFACE = "Surface"

Surface = Annotated[
    Files,
    option(
        SURFACE,
        "The midthickness mesh of each hemisphere, for GIFTI, CIFTI or FreeSurfer data. The word "
        "fsaverage5 stands for that template.",
        metavar="MESH...",
    ),
]
White = Annotated[
    Files,
    option(
        SURFACE,
        "The white surface of each hemisphere. With --pial, this gives discs over volume data.",
        metavar="MESH...",
    ),
]
Pial = Annotated[Files, option(SURFACE, "The pial surface of each hemisphere.", metavar="MESH...")]
Cortex = Annotated[
    Files,
    option(
        SURFACE,
        "A mask of each hemisphere's cortex. The medial wall, outside it, then lies in no disc.",
        metavar="MASK...",
    ),
]
VertexAreas = Annotated[
    Files,
    option(
        SURFACE,
        "Each vertex's area in mm², averaged over subjects, in place of the mesh's own areas.",
        metavar="FILE...",
    ),
]
