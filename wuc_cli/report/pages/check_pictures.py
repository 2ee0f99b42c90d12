"""The pictures from which a reader can judge RDMs' data by eye."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wuc_cli.analysis.subjects import shared_region_name
from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.core.results import RdmSet
from wuc_cli.errors import reading
from wuc_cli.report.figures.map_view import Backdrop
from wuc_cli.report.figures.overviews import MOST_ROWS
from wuc_cli.report.figures.quality import agreement_panel, regions_panel, reliability_panel
from wuc_cli.report.figures.rdms import region_title
from wuc_cli.report.figures.sheet import Sheet
from wuc_cli.report.figures.style import styled
from wuc_cli.report.pages.page import Picture
from wuc_cli.results.rdms.region_layout import read_layout
from wuc_cli.results.rdms.stored import CURE

_MOST_SUBJECTS = 60


def check_pictures(
    subjects: Sequence[RdmSet], backdrop: Backdrop | None = None, covered: Array | None = None
) -> list[Picture]:
    """Whichever of the three pictures the RDMs have the arrays for."""
    with styled():
        pictures = [
            _regions(subjects, backdrop or Backdrop(), covered),
            _reliability([rdms for rdms in subjects if _has(rdms, "reliability")]),
            _agreement([rdms for rdms in subjects if _has(rdms, "run_agreement")]),
        ]
    return [picture for picture in pictures if picture]


def _has(rdms: RdmSet, key: str) -> bool:
    return key in rdms.arrays and not np.isnan(rdms.arrays[key]).all()


def _regions(
    subjects: Sequence[RdmSet], backdrop: Backdrop, covered: Array | None
) -> Picture | None:
    rdms = next((rdms for rdms in subjects if rdms.layout), None)
    if rdms is None:
        return None
    with reading(rdms.path or Path(rdms.name), "a wuc RDM file", CURE):
        layout = read_layout(rdms.layout)
    layout = replace(layout, regions={region_title(n): v for n, v in layout.regions.items()})
    backdrop = replace(backdrop, sources=rdms.provenance.get("inputs", ()))
    caption = (
        "The voxels that were used. Check that they lie where you expect, on the correct side."
    )
    if len(subjects) > 1:
        caption += " For the other subjects, see the reports of wuc rdm --report."
    panel = regions_panel(layout, f"The regions of {rdms.name}", backdrop, covered)
    return Picture.of(Sheet().add(panel), caption)


def _reliability(subjects: Sequence[RdmSet]) -> Picture | None:
    if not subjects:
        return None
    by_region: dict[str, Array] = {}
    for column, rdms in enumerate(subjects):
        for region, value in zip(rdms.regions, rdms.arrays["reliability"], strict=True):
            name = shared_region_name(region) if len(subjects) > 1 else region
            by_region.setdefault(name, np.full(len(subjects), np.nan))[column] = value
    panel = reliability_panel(
        np.array(list(by_region.values())), list(map(region_title, by_region))
    )
    return Picture.of(
        Sheet().add(panel),
        "How alike the RDMs from two halves of the data are. It is about 0 in pure noise and 1 "
        "without noise. Where it is low, no model can score well.",
    )


def _run_labels(rdms: RdmSet) -> list[str]:
    n_runs = rdms.arrays["run_agreement"].shape[1]
    labels = list(map(str, rdms.provenance.get("settings", {}).get("runs", ())))
    return labels if len(set(labels)) == n_runs else [str(run + 1) for run in range(n_runs)]


def _agreement(subjects: Sequence[RdmSet]) -> Picture | None:
    if not subjects:
        return None
    caption = (
        "A run that stands out from its row, with a value near or below 0, may have had much "
        "motion, a sleeping subject or wrong condition labels. In pure noise all are near 0."
    )
    first = subjects[0]
    if len(subjects) == 1 and len(first.regions) <= MOST_ROWS:
        rows = list(map(region_title, first.regions))
        panel = agreement_panel(first.arrays["run_agreement"], rows, _run_labels(first))
        return Picture.of(Sheet().add(panel), caption)
    labels = list(map(_run_labels, subjects))
    runs = sorted({run for own in labels for run in own}, key=lambda run: (len(run), run))
    if len(runs) > 2 * max(map(len, labels)):  # the subjects do not share their runs' names
        labels = [[str(run + 1) for run in range(len(own))] for own in labels]
        runs = max(labels, key=len)
    values = np.full((len(subjects), len(runs)), np.nan)
    for row, rdms, own in zip(values, subjects, labels, strict=True):
        row[list(map(runs.index, own))] = known_mean(rdms.arrays["run_agreement"])
    shown = np.sort(np.argsort(np.nanmin(values, axis=1), kind="stable")[:_MOST_SUBJECTS])
    caption += " Each value is the mean over the regions." * (len(first.regions) > 1)
    if len(shown) < len(subjects):
        caption += f" These are the {len(shown)} subjects with the lowest values."
    panel = agreement_panel(values[shown], [subjects[row].name for row in shown], runs)
    return Picture.of(Sheet().add(panel), caption)
