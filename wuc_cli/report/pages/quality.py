"""The quality checks of RDMs, for any page that rests on them."""

from collections.abc import Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.pairs import moment_to_distances
from wuc_cli.core.results import RdmSet, Table
from wuc_cli.report.figures.map_view import Backdrop
from wuc_cli.report.pages.check_pictures import check_pictures
from wuc_cli.report.pages.methods import sigma_k_origin
from wuc_cli.report.pages.page import Page

_RUN_COLUMNS = (
    *("rdm", "runs", "degrees of freedom", "voxels dropped", "source of the condition covariance"),
    "ratio of the pairs' largest variance to their smallest",
)


def add_rdm_checks(
    page: Page,
    subjects: Sequence[RdmSet],
    backdrop: Backdrop | None = None,
    covered: Array | None = None,
) -> None:
    """`covered` are the channels with data, which stand for the brain where there is no anatomy."""
    page.check_pictures += check_pictures(subjects, backdrop, covered)
    runs, regions, warnings = [], [], []
    for rdms in subjects:
        settings, errors = rdms.provenance.get("settings", {}), rdms.errors[0]
        variances = moment_to_distances(errors.sigma_k)[errors.estimable]
        runs.append(
            (
                rdms.name,
                len(settings["runs"]) if "runs" in settings else None,
                settings.get("total_dof"),
                settings.get("voxels_dropped"),
                sigma_k_origin(settings),
                float(variances.max() / variances.min()) if len(variances) else None,
            )
        )
        for row, (region, distances) in enumerate(zip(rdms.regions, rdms.distances, strict=True)):
            known = distances[~np.isnan(distances)]
            stored = (
                rdms.arrays[k][row].item() if k in rdms.arrays else None
                for k in ("n_voxels", "reliability")
            )
            negative = round(100 * float((known < 0).mean())) if len(known) else None
            regions.append((rdms.name, region, *stored, negative, len(distances) - len(known)))
        earlier = rdms.provenance.get("warnings", ())
        warnings += [
            f"{rdms.name}: {text}"
            for text in earlier
            if not any(text in said for said in page.provenance["warnings"])
        ]
    page.earlier_warnings = warnings
    page.checks["Runs and noise"] = Table(_RUN_COLUMNS, runs)
    page.checks["Regions, and their reliability (which needs four runs)"] = Table(
        ("rdm", "region", "voxels", "reliability", "negative distances (%)", "missing distances"),
        regions,
    )
