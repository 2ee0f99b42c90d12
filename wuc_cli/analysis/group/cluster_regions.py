"""The names of the atlas regions in which clusters lie."""

from collections.abc import Sequence

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.loading.regions import Regions

_LEAST_SHARE = 0.1


def regions_of_clusters(clusters: Sequence[Array], atlas: Regions, size: int) -> list[str]:
    """For each cluster, given as channels with the peak first, the regions that it lies in.

    The peak's region comes first. Any others that hold a tenth of the cluster follow, the largest
    share first. A cluster outside all regions gets n/a.
    """
    names, numbers = list(atlas), np.full(size, -1)
    for number, channels in enumerate(atlas.values()):
        numbers[channels] = number
    described = []
    for channels in clusters:
        regions, counts = np.unique(numbers[channels], return_counts=True)
        by_share = np.argsort(-counts, kind="stable")
        n_large = int((counts >= _LEAST_SHARE * len(channels)).sum())
        listed = dict.fromkeys([numbers[channels[0]], *regions[by_share[:n_large]]])
        labelled = [number for number in listed if number >= 0]
        labelled = labelled or [number for number in regions[by_share] if number >= 0][:1]
        described.append("; ".join(names[number] for number in labelled) or "n/a")
    return described
