"""The check of alignment for first levels whose fit or scans show each run's anatomy."""

import numpy as np

from wuc_cli.errors import InputError
from wuc_cli.formats.images.peeking import peek
from wuc_cli.formats.images.reading import open_image
from wuc_cli.record import detail
from wuc_cli.sources.alignment.mean_images import MeanImage, check_alignment
from wuc_cli.sources.first_level import FirstLevel, Run


def check_run_alignment(level: FirstLevel, assume_aligned: bool) -> None:
    runs = [run for run in level.runs if run.betas and run.anatomy]
    if len(runs) < 2:
        return
    try:
        images = list(filter(None, map(_mean_image, runs)))
    except InputError as error:  # the analysis itself does not need these files
        detail(f"The runs' alignment is not checked: {error}")
        return
    check_alignment(images, assume_aligned)


def _mean_image(run: Run) -> MeanImage | None:
    if run.anatomy is None:
        return None
    image = open_image(run.anatomy.path)
    volumes = [volume for volume in run.anatomy.volumes or [0] if volume < image.count]
    values = np.zeros(image.space.size, np.float32)
    with np.errstate(all="ignore"):
        for volume in peek(image, volumes):
            values += volume
    # All runs share one mask, whose edge would make them look aligned.
    values[values == 0] = np.nan
    return MeanImage(f"run {run.label} ({image.path})", image.space, values)
