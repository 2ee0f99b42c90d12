from typing import Annotated

from wuc_cli.cli import options as o
from wuc_cli.cli.declaring import argument, option
from wuc_cli.cli.order_option import Order

EXAMPLE = "wuc glm run-*_bold.nii.gz --events run-*_events.tsv --mask brain.nii.gz -o sub-01_glm"


def glm(
    bold: Annotated[
        list[str], argument("The preprocessed BOLD data, as one file per run.", "BOLD")
    ],
    events: Annotated[
        list[str],
        option(
            o.SOURCE,
            "One BIDS events table per run, with each trial's onset, duration and condition.",
            metavar="FILE...",
        ),
    ],
    settings: o.GlmOptions,
    output: o.FolderOutput,
    confounds: Annotated[
        o.Files,
        option(
            o.SOURCE,
            "One confounds table from fMRIPrep per run, or one plain file of motion parameters.",
            metavar="FILE...",
        ),
    ] = None,
    mask: Annotated[
        o.Files,
        option(o.REGIONS, "Fit only the voxels that are in all these masks.", metavar="FILE..."),
    ] = None,
    resample_mask: o.ResampleMask = False,
    order: Order = None,
    assume_aligned: o.AssumeAligned = False,
) -> None:
    """Fit a GLM to each run of BOLD data, giving a first level for the other commands."""
    from wuc_cli.analysis.glm.fitting import fit_glm

    fit_glm(
        bold,
        events,
        output,
        confounds=confounds or (),
        mask=mask or (),
        resample_mask=resample_mask,
        settings=settings,
        order=order,
        assume_aligned=assume_aligned,
    )
