"""An effect in a group's maps, in sentences."""

import numpy as np

from wuc_cli.errors import counted
from wuc_cli.report.pages.difference_findings import (
    NOISE_CAVEAT,
    adjusted_for,
    any_effect,
    effect_direction,
)
from wuc_cli.report.pages.page import cell_text
from wuc_cli.results.maps import Maps


def map_effect_finding(maps: Maps) -> str:
    settings = maps.provenance["settings"]
    effect, word = settings["effect"], settings["channel"]
    clusters = maps.clusters.records() if maps.clusters else []
    quantity = f"the value of {settings['maps']}"
    if settings["paired"]:
        quantity = f"the paired difference between {settings['maps']} and {settings['minus']}"
    level = f"two-sided, family-wise p ≤ {settings['alpha']:g}, by {settings['correction']}"
    if not clusters:
        least = cell_text(float(np.nanmin(maps.values["stat-pfwe"])))
        return (
            f"In {settings['n_subjects']} subjects, no {word} shows that {quantity} "
            f"{any_effect(effect)}{adjusted_for(effect)} ({level}); the smallest corrected p is "
            f"{least}. This does not show that there is no such effect."
        )
    sentences = []
    for sign in (1, -1):
        if side := [row for row in clusters if sign * row["peak_t"] > 0]:
            peak = ", ".join(f"{side[0][axis]:.0f}" for axis in "xyz")
            sentences.append(
                f"In {settings['n_subjects']} subjects, {quantity} {effect_direction(effect, sign)}"
                f"{adjusted_for(effect)}, in {counted(sum(row['n_voxels'] for row in side), word)} "
                f"that form {counted(len(side), 'cluster')} ({level}). The largest has "
                f"{counted(side[0]['n_voxels'], word)} and peaks at ({peak}) mm, with "
                f"t = {cell_text(side[0]['peak_t'])}."
            )
    sentences.append("The correction is for this one test, not for other models or effects.")
    if settings["correction"] == "TFCE":
        sentences.append(
            f"TFCE shows an effect somewhere in each cluster, not in its every {word}."
        )
    sentences.append(
        f"{NOISE_CAVEAT} in all subjects. It is an association, and does not show a cause."
    )
    return " ".join([*sentences, *settings["confounds"]])
