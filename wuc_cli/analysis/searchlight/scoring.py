"""Gathering spheres' scores into maps, whether their RDMs are fresh or were saved."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.analysis.bias import default_methods
from wuc_cli.analysis.caveats import repeat_caveats
from wuc_cli.analysis.compare import check_methods, warn_of_estimator
from wuc_cli.analysis.models.matching import (
    Models,
    RdmInputs,
    align_models,
    is_order_by_timing,
    models_of,
    warn_of_borrowed_models,
)
from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import PARTIAL, PARTIAL_Z, PCM
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.sigma_k_check import as_measured
from wuc_cli.core.results import positions_of
from wuc_cli.core.searchlight.results import SphereRdms, SphereScorer
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.subject_paths import Owner
from wuc_cli.output_names import MEAN_DISTANCE, MEAN_DISTANCE_Z, N_VOXELS, score_map_name
from wuc_cli.progress import Progress
from wuc_cli.record import note, provenance
from wuc_cli.results.maps import Maps, bids_labels
from wuc_cli.results.rdms.squares import check_count
from wuc_cli.results.saved_spheres import SavedSpheres
from wuc_cli.settings import SEARCHLIGHT_METHODS, as_list
from wuc_cli.sources.options import select_names
from wuc_cli.spaces.space import Space
from wuc_cli.threads import allowed_threads, parallel_map


def searchlight_models(
    inputs: tuple[RdmInputs, RdmInputs],
    conditions: Sequence[str],
    unselected: Sequence[str],
    methods: Sequence[str],
    square: bool,
    *,
    lenient: bool,
    origin: Path,
    owner: Owner,
    order_by_timing: bool,
) -> tuple[Models, Models]:
    """The models and the controls of `inputs`, over the `conditions`."""
    read = [models_of(owner, files) for files in inputs]
    warn_of_borrowed_models([*read[0], *read[1]], [origin])
    models, controls = (
        align_models(
            rdms,
            conditions,
            file_order=conditions,
            spare=unselected,
            square=square,
            lenient=lenient,
            order_by_timing=order_by_timing,
        )
        for rdms in read
    )
    if models.names or controls.names:
        check_methods(methods, models, bool(controls.names))
    else:
        note("With no --model, only the maps of mean distance and voxel count are made.")
    return models, controls


class MapBuilder:
    """Takes the spheres' RDMs in batches, from any thread."""

    def __init__(
        self, models: Models, controls: Models, methods: Sequence[str], n_spheres: int, stats: bool
    ) -> None:
        self._models, self._controls, self._methods = models, controls, list(methods)
        self._layers = [*methods, *[PARTIAL_Z] * (PARTIAL in methods)]
        self._labels = bids_labels(models.names)
        shape = len(self._layers), n_spheres, len(models.names)
        self._scores = np.full(shape, np.nan, np.float32)
        self.mean_distances = np.full(n_spheres, np.nan, np.float32)
        self._mean_z = np.full(n_spheres, np.nan, np.float32) if stats else None
        self._scorer: SphereScorer | None = None

    def use_errors(self, errors: ErrorStructure, z_sigma_k: Array | None) -> None:
        if self._models.names and self._scorer is None:
            z_errors = None if z_sigma_k is None else as_measured(errors, z_sigma_k)
            self._scorer = SphereScorer(
                self._models.distances,
                errors,
                self._layers,
                len(self.mean_distances),
                z_errors,
                self._controls.distances if self._controls.names else None,
            )
            gaps = not errors.complete or np.isnan(self._models.distances).any()
            if PARTIAL_Z in self._layers and gaps:
                note(
                    "Cells are missing, so the z maps take their degrees of freedom from the "
                    "distances that exist, and allow for the missing runs in their skew."
                )

    def add(self, first: int, rdms: SphereRdms, n_voxels: Array) -> None:
        rows = slice(first, first + len(n_voxels))
        known = (~np.isnan(rdms.distances)).sum(1)
        self.mean_distances[rows] = np.nansum(rdms.distances, 1) / np.where(known, known, np.nan)
        if self._mean_z is not None:
            self._mean_z[rows] = rdms.mean_z
        if self._scorer:
            self._scores[:, rows] = self._scorer(rdms, n_voxels)

    def maps(self, space: Space, centres: Array, n_voxels: Array, settings: dict[str, Any]) -> Maps:
        count = len(centres)
        values = {
            score_map_name(label, method): self._scores[layer, :count, column]
            for column, label in enumerate(self._labels)
            for layer, method in enumerate(self._layers)
        }
        undefined = np.isnan(self._scores[:, :count]).any((0, 2)) & ~np.isnan(
            self.mean_distances[:count]
        )
        if undefined.any():
            note(
                f"{counted(int(undefined.sum()), 'sphere')} have an undefined score, which is "
                "NaN. That happens with under 3 conditions, and for a correlation or partial WUC "
                "where all distances are equal, and for a model that the controls explain."
            )
        values[MEAN_DISTANCE] = self.mean_distances[:count]
        values[N_VOXELS] = n_voxels.astype(np.float32)
        if self._mean_z is not None:
            values[MEAN_DISTANCE_Z] = self._mean_z[:count]
        warn_of_estimator("The spheres", settings, self._methods)
        labels = dict(zip(self._labels, self._models.names, strict=True))
        empty = [name for name, own in values.items() if np.isnan(own).all()]
        used = {**settings, "methods": self._methods, "models": labels, "empty_maps": empty}
        used["controls"] = list(self._controls.names)
        return Maps(space, centres, values, provenance("searchlight", used))


def score_saved(
    path: Path,
    owner: Owner,
    inputs: tuple[RdmInputs, RdmInputs],
    methods: Sequence[str] | None,
    square: bool,
    select: Sequence[str],
    stats: bool,
) -> Maps:
    if methods and PCM in methods:
        raise InputError(f"{path}: holds distances only, but pcm needs patterns. Give the SOURCE.")
    saved = SavedSpheres(path)
    earlier, conditions = saved.provenance.get("settings", {}), saved.conditions
    methods = methods or default_methods(SEARCHLIGHT_METHODS, [earlier])
    if select:
        conditions = tuple(select_names(list(select), saved.conditions, path))
        check_count(len(conditions), path)
    dropped = [name for name in saved.conditions if name not in conditions]
    if dropped:
        note(f"Left out by --select: {listing(dropped)}.")
    if stats and (dropped or not saved.has_stats):
        raise InputError(
            f"{path}: holds no test of the mean distance between these conditions, which needs "
            "the patterns. Give the SOURCE with --stats."
        )
    repeat_caveats({str(path): saved.provenance})
    unselected = [*as_list(earlier.get("unselected") or ()), *dropped]
    # With --select, a model may have any further conditions, as in `wuc compare`.
    models, controls = searchlight_models(
        inputs,
        conditions,
        unselected,
        methods,
        square,
        lenient=bool(select),
        origin=path,
        owner=replace(owner, label=owner.label or earlier.get("subject")),
        order_by_timing=is_order_by_timing(earlier),
    )
    order = positions_of(conditions, saved.conditions)
    builder = MapBuilder(models, controls, methods, len(saved.centres), stats)
    z_sigma_k = None if saved.z_sigma_k is None else saved.z_sigma_k[np.ix_(order, order)]
    builder.use_errors(saved.errors.reindex(order), z_sigma_k)
    batches = saved.batches()
    with Progress("Scoring spheres", len(saved.centres)) as progress:

        def score(batch: tuple[int, SphereRdms]) -> None:
            first, count = batch[0], len(batch[1].distances)
            builder.add(first, batch[1].reindex(order), saved.n_voxels[first : first + count])
            progress.advance(count)

        while wave := list(islice(batches, 2 * allowed_threads())):
            parallel_map(score, wave)
    changed = {"square_model": square, "unselected": unselected, "n_conditions": len(conditions)}
    return builder.maps(saved.space, saved.centres, saved.n_voxels, earlier | changed)
