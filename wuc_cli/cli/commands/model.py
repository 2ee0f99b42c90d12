from pathlib import Path
from typing import Annotated

from wuc_cli.cli import options as o
from wuc_cli.cli.console import print_table
from wuc_cli.cli.declaring import argument, option

EXAMPLE = "wuc model stimuli.tsv --categories animacy -o models/animacy.tsv"


def model(
    file: Annotated[
        Path, argument("A table with one row a condition, or an RDM file to convert.", "FILE")
    ],
    features: Annotated[
        bool, option(o.MODELS, "Take squared Euclidean distances between the rows.", "--features")
    ] = False,
    columns: Annotated[
        o.Files,
        option(
            o.MODELS,
            "The features to use. By default, all columns of numbers.",
            metavar="COLUMN...",
        ),
    ] = None,
    standardise: Annotated[
        bool, option(o.MODELS, "Give each feature the same variance first.", "--standardise")
    ] = False,
    categories: Annotated[
        o.Files,
        option(
            o.MODELS,
            "Distance 1 for each of these columns in which two conditions differ.",
            metavar="COLUMN...",
        ),
    ] = None,
    conditions: Annotated[
        Path | None,
        option(o.MODELS, "Names, one a line, for a file that has none.", metavar="FILE"),
    ] = None,
    name: Annotated[
        str | None,
        option(o.MODELS, "Which RDM to take from a file of several.", "--name", metavar="NAME"),
    ] = None,
    output: Annotated[
        Path | None,
        option(
            o.OUTPUT,
            "A .tsv, .csv, .npz or .h5 file. By default, standard output.",
            "--output",
            "-o",
            metavar="FILE",
        ),
    ] = None,
) -> None:
    """Build a model RDM from features or categories, or convert one."""
    from wuc_cli.analysis.models.building import build_model
    from wuc_cli.results.rdms.writing import rdm_table, write_rdms

    built = build_model(
        file,
        features=features,
        categories=categories or (),
        columns=columns or (),
        standardise=standardise,
        conditions=conditions,
        name=name,
    )
    if output:
        write_rdms(built, output, matrix=True)
    else:
        print_table(rdm_table(built, matrix=True))
