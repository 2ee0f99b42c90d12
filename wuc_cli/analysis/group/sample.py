"""The people of a group: one RDM each, and with `--minus` a second to subtract."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from wuc_cli.analysis.group.people import Measurement, by_person, paired, session_of
from wuc_cli.analysis.models.matching import (
    TOOLBOX_NAME,
    Data,
    Models,
    RdmInputs,
    gather_rdms,
    owner_of,
)
from wuc_cli.analysis.subjects import region_rdms
from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.fitting import FitSettings
from wuc_cli.core.comparison.measures import Measure
from wuc_cli.core.distances.sessions import have_one_design, pooled_distances, pooled_errors
from wuc_cli.core.distances.sigma_k_check import as_measured
from wuc_cli.core.inference.paired_panel import AnyPanel, PairedPanel
from wuc_cli.core.inference.panel import Panel, interned
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.core.pairs import count_pairs
from wuc_cli.core.results import RdmSet
from wuc_cli.errors import InputError, listing
from wuc_cli.record import note
from wuc_cli.settings import as_list


def measurement(rdms: RdmSet) -> Measurement:
    named = TOOLBOX_NAME.fullmatch(rdms.name)
    session = named["session"] if named else session_of((rdms.path or Path()) / rdms.name)
    return Measurement(owner_of(rdms).label, rdms.origin, session)


def gather_sides(rdms: RdmInputs, minus: RdmInputs) -> tuple[list[RdmSet], int]:
    """All RDMs under distinct names, with those to subtract last; and how many come before them."""
    first = gather_rdms(rdms)
    second = gather_rdms(minus) if as_list(minus) else []
    taken = {(rdms.path.resolve(), rdms.name.rsplit("/")[-1]) for rdms in first if rdms.path}
    for other in second:
        if other.path and (other.path.resolve(), other.name.rsplit("/")[-1]) in taken:
            raise InputError(
                f"{other.origin}: is given both as an RDM and in --minus. Give each side its own."
            )
    names = {rdms.name for rdms in first}
    second = [replace(r, name=f"minus/{r.name}") if r.name in names else r for r in second]
    return [*first, *second], len(first)


@dataclass(frozen=True)
class Sample:
    """`data` has an RDM for each of `size` people; any further ones are subtracted, in that order.

    The models' `by_subject` follow `data`.
    """

    data: Data
    size: int
    models: Models
    components: Models
    controls: Models

    @classmethod
    def of(cls, data: Data, n_first: int, models: Sequence[Models], pool: bool) -> "Sample":
        files = [measurement(rdms) for rdms in data.subjects]
        people = by_person(files[:n_first], pool, "RDM")
        size = len(people)
        if n_first < len(files):
            others = [[n_first + i for i in own] for own in by_person(files[n_first:], pool, "RDM")]
            order = paired([files[p[0]] for p in people], [files[p[0]] for p in others], "RDM")
            people += [others[position] for position in order]
        subjects = [_pooled([data.subjects[i] for i in sessions]) for sessions in people]
        fixed, parts, controls = (_of_people(predictions, people) for predictions in models)
        return cls(replace(data, subjects=subjects), size, fixed, parts, controls)

    @property
    def is_paired(self) -> bool:
        return len(self.data.subjects) > self.size

    @property
    def people(self) -> list[RdmSet]:
        return self.data.subjects[: self.size]

    def members(self, region: str) -> list[int]:
        """The people who have distances in this region, on both sides if there are two."""
        held = {index for index, _, _ in region_rdms(self.data, region)}
        return [i for i in range(self.size) if {i, i + self.size * self.is_paired} <= held]

    def sides(self, members: Sequence[int]) -> list[list[int]]:
        """The positions in `data` of these people's RDMs, and of any that are subtracted."""
        return [[i + side * self.size for i in members] for side in range(1 + self.is_paired)]

    def panel(
        self, region: str, members: Sequence[int], measure: Measure, fit: FitSettings | None
    ) -> AnyPanel:
        """Without `fit`, the panel has no fitted model."""
        panels = [self.side_panel(region, side, measure, fit) for side in self.sides(members)]
        return PairedPanel(*panels) if self.is_paired else panels[0]

    def side_panel(
        self, region: str, positions: Sequence[int], measure: Measure, fit: FitSettings | None
    ) -> Panel:
        subjects = [self.data.subjects[position] for position in positions]
        rows = [(rdms, rdms.regions.index(region)) for rdms in subjects]
        n_pairs = count_pairs(len(self.data.conditions))

        def stacked(models: Models) -> Array:
            if models.by_subject:
                return np.array([models.by_subject[position].distances for position in positions])
            return models.distances.reshape(-1, n_pairs)

        errors = interned([rdms.errors[row] for rdms, row in rows])
        measured = [rdms.noise_sigma_k(row) for rdms, row in rows]
        is_contradicted = any(sigma_k is not None for sigma_k in measured)
        return Panel(
            np.array([rdms.distances[row] for rdms, row in rows]),
            errors,
            stacked(self.models),
            stacked(self.components) if fit else np.empty((0, n_pairs)),
            measure,
            fit or FitSettings(),
            stacked(self.controls),
            list(map(as_measured, errors, measured)) if is_contradicted else None,
        )


def _of_people(models: Models, people: list[list[int]]) -> Models:
    """A person's own models, over the conditions of any of their sessions."""
    if not models.by_subject:
        return models
    versions = ([models.by_subject[position] for position in sessions] for sessions in people)
    merged = (
        replace(alike[0], distances=np.fmax.reduce([version.distances for version in alike]))
        for alike in versions
    )
    return replace(models, by_subject=tuple(merged))


def _pooled(sessions: list[RdmSet]) -> RdmSet:
    if len(sessions) == 1:
        return sessions[0]
    named = filter(None, (TOOLBOX_NAME.fullmatch(rdms.name) for rdms in sessions))
    if len(places := {name["region"].rsplit("/")[-1] for name in named}) > 1:
        raise InputError(
            f"{sessions[0].origin}: this subject's RDMs are of {listing(sorted(places))}, and "
            "regions cannot be averaged as if they were sessions. Give the RDMs of one region at "
            "a time."
        )
    regions = tuple(dict.fromkeys(region for rdms in sessions for region in rdms.regions))
    shared_errors = cache(pooled_errors)  # regions with the same errors then share their work
    distances, errors = [], []
    arrays: dict[str, list[float]] = {
        key: [] for key in ("n_voxels", "reliability") if all(key in r.arrays for r in sessions)
    }
    for region in regions:
        rows = [(rdms, rdms.regions.index(region)) for rdms in sessions if region in rdms.regions]
        rows = [(r, row) for r, row in rows if not np.isnan(r.distances[row]).all()] or rows[:1]
        structures = tuple(rdms.errors[row] for rdms, row in rows)
        distances.append(pooled_distances(np.array([r.distances[i] for r, i in rows]), structures))
        errors.append(shared_errors(structures))
        for key, values in arrays.items():
            values.append(float(known_mean(np.array([r.arrays[key][i] for r, i in rows], float))))
    if not have_one_design([rdms.errors[0] for rdms in sessions]):
        note("Where a subject's sessions differ in design, V comes from their average Σ_K.")
    records = [rdms.provenance.get("settings", {}) for rdms in sessions]
    settings = {**records[0], "subject": (label := owner_of(sessions[0]).label)}
    if all("runs" in record for record in records):
        settings["runs"] = [run for record in records for run in record["runs"]]
        settings["total_dof"] = sum(record.get("total_dof") or 0 for record in records) or None
    warnings = [text for rdms in sessions for text in rdms.provenance.get("warnings", ())]
    return RdmSet(
        name=f"sub-{label}",
        conditions=sessions[0].conditions,
        regions=regions,
        distances=np.array(distances),
        errors=tuple(errors),
        arrays={key: np.array(values) for key, values in arrays.items()},
        provenance={
            **sessions[0].provenance,
            "settings": settings,
            "warnings": list(dict.fromkeys(warnings)),
        },
    )
