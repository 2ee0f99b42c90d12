from pathlib import Path
from typing import Annotated

from wuc_cli import settings as s
from wuc_cli.cli import options as o
from wuc_cli.cli.console import print_table
from wuc_cli.cli.declaring import argument, option

EXAMPLE = "wuc model stimuli.tsv --categories animacy -o models/animacy.tsv"


def model(
    file: Annotated[
        Path,
        argument(
            "A table with one row for each condition, a network's layers (NPY, NPZ, HDF5 or a "
            "folder of NPY files), or an RDM file to convert.",
            "FILE",
        ),
    ],
    features: Annotated[
        bool,
        option(
            o.MODELS,
            "Treat the table's columns as features, and compute the distances between its rows.",
            "--features",
        ),
    ] = False,
    distance: Annotated[
        s.FeatureDistance,
        option(
            o.MODELS,
            "The distance between rows of features: squared-euclidean (which crossnobis also "
            "means here), correlation for 1 − r, or cosine for 1 − cos.",
            metavar="KIND",
        ),
    ] = "squared-euclidean",
    layers: Annotated[
        o.Files,
        option(
            o.MODELS,
            "The layers to use. A * stands for any text. By default each layer becomes a model.",
            metavar="NAME...",
        ),
    ] = None,
    columns: Annotated[
        o.Files,
        option(
            o.MODELS,
            "The columns to use as features. By default they are all columns of numbers.",
            metavar="COLUMN...",
        ),
    ] = None,
    standardise: Annotated[
        bool,
        option(o.MODELS, "Give each feature the mean 0 and the variance 1 first.", "--standardise"),
    ] = False,
    categories: Annotated[
        o.Files,
        option(
            o.MODELS,
            "Treat these columns as categories. The distance between two conditions is the number "
            "of them in which they differ.",
            metavar="COLUMN...",
        ),
    ] = None,
    conditions: Annotated[
        Path | None,
        option(
            o.MODELS,
            "A text file that names the conditions, one on each line, for a FILE that does not "
            "name them.",
            metavar="FILE",
        ),
    ] = None,
    name: Annotated[
        str | None,
        option(
            o.MODELS,
            "The name of the RDM to take from a file that holds several.",
            "--name",
            metavar="NAME",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        option(
            o.OUTPUT,
            "The .tsv, .csv, .npz or .h5 file to write, or a folder that gets one table for each "
            "layer. By default the table is printed.",
            "--output",
            "-o",
            metavar="FILE|DIR",
        ),
    ] = None,
) -> None:
    """Build a model RDM from features or categories, or convert one."""
    from wuc_cli.analysis.models.building import build_model
    from wuc_cli.formats.outputs import check_output
    from wuc_cli.results.rdms.model_folder import write_model_folder
    from wuc_cli.results.rdms.writing import RDM_ENDINGS, rdm_table, write_rdms

    folder = output if features and output and (output.is_dir() or not output.suffix) else None
    if output and not folder:
        check_output(output, RDM_ENDINGS)
    built = build_model(
        file,
        features=features,
        categories=categories or (),
        columns=columns or (),
        standardise=standardise,
        conditions=conditions,
        name=name,
        distance=distance,
        layers=layers or (),
    )
    as_square = len(built.regions) == 1
    if folder:
        write_model_folder(built, folder)
    elif output:
        write_rdms(built, output, matrix=as_square)
    else:
        print_table(rdm_table(built, matrix=as_square))
