"""Whether a group's kinds of distance go together, and with the method."""

import numpy as np

from wuc_cli.analysis.bias import is_correlation_distance
from wuc_cli.analysis.models.matching import Data, Models
from wuc_cli.core.comparison.geometry import has_all_pairs
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL
from wuc_cli.errors import InputError, listing
from wuc_cli.record import note
from wuc_cli.settings import GroupSettings


def _with_correlations(data: Data) -> list[str]:
    return [
        rdms.origin
        for rdms in data.subjects
        if is_correlation_distance(rdms.provenance.get("settings", {}))
    ]


def check_distances(data: Data, models: Models, settings: GroupSettings) -> None:
    correlations = _with_correlations(data)
    ours = [
        rdms.origin for rdms in data.subjects if "source" in rdms.provenance.get("settings", {})
    ]
    if correlations and (others := [origin for origin in ours if origin not in correlations]):
        raise InputError(
            f"{listing(correlations, 3)}: holds correlation distances, but {listing(others, 3)} "
            "holds squared distances. Make all subjects' RDMs with the same --distance."
        )
    measure = MEASURES.get(settings.method)
    if not (measure and measure.on_moments):
        return
    if measure.is_distance:
        raise InputError(
            f"--method {settings.method} depends on the size of each subject's distances, so it "
            "cannot be pooled over a group. Use --method bures."
        )
    if settings.test in ("bootstrap-conditions", "bootstrap-both"):
        raise InputError(
            f"--method {settings.method} needs all pairs of conditions, and a bootstrap sample of "
            "conditions lacks some. Choose another --test."
        )
    for index, rdms in enumerate(data.subjects):
        predicted = ~np.isnan(models.of_subject(index).distances).any(0)
        if not all(has_all_pairs(predicted & ~np.isnan(row)) for row in rdms.distances):
            raise InputError(
                f"{rdms.origin}: it or a model lacks single cells, but --method {settings.method} "
                "needs all pairs of the conditions. Choose another method."
            )


def methods_in_use(data: Data, method: str) -> list[str]:
    """Those that the group's conclusions rest on."""
    if not _with_correlations(data):
        return [method, PARTIAL]
    if MEASURES[method].is_correlation:
        note(
            "For correlation distances, read p and p_adjusted, not the columns of the partial WUC."
        )
    return [method]
