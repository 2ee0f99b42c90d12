"""Going through several subjects' RDMs region by region."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wuc_cli.analysis.models.matching import Data
from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.results import RdmSet
from wuc_cli.record import note


def shared_region_name(name: str) -> str:
    return re.sub(r"sub-[A-Za-z0-9]+[_./]?", "", name) or "region"


def with_shared_regions(data: Data) -> Data:
    """The data with each subject's own mask, such as sub-01_vt, under the name that all share."""

    def shared(rdms: RdmSet) -> RdmSet:
        names = tuple(map(shared_region_name, rdms.regions))
        return replace(rdms, regions=names) if len(set(names)) == len(names) else rdms

    renamed = replace(data, subjects=[shared(rdms) for rdms in data.subjects])
    if len(renamed.regions) == len(data.regions):
        return data
    note("Regions are matched by their names without the sub- entity.")
    return renamed


def region_rdms(data: Data, region: str) -> Iterator[tuple[int, Array, ErrorStructure]]:
    """Each subject that has distances in this region: its number, them, and their errors."""
    for index, rdms in enumerate(data.subjects):
        if region in rdms.regions:
            row = rdms.regions.index(region)
            if np.count_nonzero(~np.isnan(rdms.distances[row])) > 1 and np.nansum(
                rdms.distances[row] ** 2
            ):
                yield index, rdms.distances[row], rdms.errors[row]
