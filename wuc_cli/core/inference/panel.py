"""One region's scores in a group of subjects, for any weighting of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.fitting import FitSettings, Moments, scores_over_subjects
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL, Measure
from wuc_cli.core.comparison.metric_vectors import MetricVectors
from wuc_cli.core.comparison.partial_z import partial_z
from wuc_cli.core.comparison.scorer import unit_scale
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.whitener import Whitener
from wuc_cli.core.pairs import contrast_basis, distances_to_moment, reindex_pairs

EQUAL, LOWER_CEILING = -2, -1  # the last columns of a panel's scores


@dataclass(frozen=True)
class _Scored:
    """One subject under one measure. `data` lacks the `nuisance`, as any pool must."""

    data: MetricVectors
    nuisance: MetricVectors
    size: float
    scores: Array
    moments: Moments | None


@dataclass(frozen=True)
class _Subject:
    """On the subject's own cells: under the panel's measure, and under the partial WUC."""

    whitener: Whitener
    main: _Scored
    partial: _Scored


@dataclass(frozen=True)
class Panel:
    """Subjects' (S, D) RDMs, each with its own errors, and the (m, D) models to score.

    The scores' columns are the models, then the fitted sum of the `components` if there are any;
    the same again under the partial WUC; equal distances; and the lower noise ceiling.
    The (c, D) `controls` are projected out of all. Models, components and controls may each have a
    leading axis of S, where subjects have their own. `measured_errors` have the Σ_K that the runs
    showed, where that contradicts any subject's `errors`.
    """

    data: Array
    errors: Sequence[ErrorStructure]
    models: Array
    components: Array
    measure: Measure
    fit: FitSettings
    controls: Array | None = None
    measured_errors: Sequence[ErrorStructure] | None = None

    @property
    def n_models(self) -> int:
        return int(self.models.shape[-2])

    @property
    def size(self) -> tuple[int, int]:
        """The numbers of subjects and of conditions."""
        return len(self.data), self.errors[0].n_conditions

    def partial_column(self, column: int) -> int:
        return column + self.n_models + bool(self.components.size)

    def _predictions(self, subject: int) -> list[Array]:
        """The models, components and controls that this subject meets, each (n, D)."""
        controls = self.data[:0] if self.controls is None else self.controls
        return [
            part[subject] if part.ndim == 3 else part
            for part in (self.models, self.components, controls)
        ]

    @property
    def fitted_columns(self) -> dict[int, list[Moments | None]]:
        """The columns of the fitted sum, each with every subject's moments."""
        if not self.components.size:
            return {}
        subjects = [self._subjects.get(index) for index in range(len(self.data))]
        return {
            self.n_models: [s.main.moments if s else None for s in subjects],
            self.partial_column(self.n_models): [
                s.partial.moments if s else None for s in subjects
            ],
        }

    def z_of_left_skewed(self) -> dict[int, Array]:
        """The (S,) z under the partial column of each model whose score is skewed to the left.

        Those are models with tr Ĝ³ < 0, such as one close pair among equal distances.
        """
        if self.measured_errors:  # under a wrong Σ_K, z would keep some of the skew
            measured = replace(self, errors=self.measured_errors, measured_errors=None)
            return measured.z_of_left_skewed()
        models = self._predictions(0)[0]
        skewed = [index for index, model in enumerate(models) if _is_left_skewed(model)]
        z = np.full((len(skewed), len(self.data)), np.nan)
        for index, subject in self._subjects.items() if skewed else ():
            scored, whitener = subject.partial, subject.whitener
            values = unit_scale(self._predictions(index)[0][skewed][:, whitener.cells])
            vectors = MetricVectors.of(values, whitener.solve).without(scored.nuisance)
            n_removed = len(scored.nuisance.basis.values)
            z[:, index] = partial_z(scored.data, vectors, whitener, n_removed)[0]
        return dict(zip(map(self.partial_column, skewed), z, strict=True))

    @cached_property
    def _subjects(self) -> dict[int, _Subject]:
        parts = self.models, self.components, self.controls
        personal = any(part is not None and part.ndim == 3 for part in parts)
        groups: dict[tuple[ErrorStructure, bytes, int], list[int]] = {}
        for index, (row, errors) in enumerate(zip(self.data, self.errors, strict=True)):
            if personal or not index:
                predicted = ~np.isnan(np.vstack(self._predictions(index))).any(0)
            cells = predicted & errors.estimable & ~np.isnan(row)
            if cells.sum() >= 2:
                groups.setdefault((errors, cells.tobytes(), index * personal), []).append(index)
        subjects: dict[int, _Subject] = {}
        for (errors, cells, _), rows in groups.items():
            scored = self._score(rows, Whitener(errors, np.frombuffer(cells, bool)))
            subjects.update(
                (row, subject)
                for row, subject in zip(rows, scored, strict=True)
                if subject.main.size
            )
        return dict(sorted(subjects.items()))

    def _score(self, rows: list[int], whitener: Whitener) -> list[_Subject]:
        """The vectors are stacked as data, models, equal distances, controls and components."""
        cells, measure = whitener.cells, self.measure
        models, components, controls = (part[:, cells] for part in self._predictions(rows[0]))
        fixed = np.vstack([models, np.ones(cells.sum()), controls])
        stacked = np.vstack([unit_scale(self.data[rows][:, cells]), unit_scale(fixed), components])
        first, end = len(rows) + len(models), len(rows) + len(fixed)
        whitened = vectors = MetricVectors.of(stacked, whitener.solve)
        equal = whitened[[first]]
        yardstick = equal
        if (measure.prepare, measure.whitening) != (MEASURES[PARTIAL].prepare, "own"):
            vectors = MetricVectors.of(measure.prepare(stacked), measure.metric(whitener))
            yardstick = MetricVectors.of(equal.values, measure.metric(whitener))
        nuisance = vectors[first + (not measure.beyond_equal) : end]
        main = self._scored(vectors, nuisance, len(rows), measure, yardstick)
        partial = self._scored(whitened, whitened[first:end], len(rows), MEASURES[PARTIAL], equal)
        return [_Subject(whitener, *both) for both in zip(main, partial, strict=True)]

    def _scored(
        self,
        vectors: MetricVectors,
        nuisance: MetricVectors,
        n_subjects: int,
        measure: Measure,
        yardstick: MetricVectors,
    ) -> list[_Scored]:
        """The `yardstick`'s length takes the scale of Σ_K and the count of cells out of sizes."""
        vectors, first_part = (
            vectors.without(nuisance),
            len(vectors.values) - self.components.shape[-2],
        )
        data, models = vectors[:n_subjects], vectors[n_subjects : n_subjects + self.n_models + 1]
        formula, parts = measure.formula, vectors[first_part:]
        scores = formula(data.values, models.values) if formula else data.cosines(models)
        gram, products = parts.values @ parts.solved.T, data.values @ parts.solved.T
        return [
            _Scored(
                data[row : row + 1],
                nuisance,
                float(np.sqrt(max(energy, 0) / yardstick.energies[0])),
                scores[row],
                Moments(gram, products[row], energy) if len(gram) and energy > 0 else None,
            )
            for row, energy in enumerate(data.energies.tolist())
        ]

    @cached_property
    def units(self) -> Array:
        """(S, D): each RDM at length 1 in its own whitened space, NaN where it has no cell."""
        units = np.full(self.data.shape, np.nan)
        for index, subject in self._subjects.items():
            units[index, subject.whitener.cells] = subject.main.data.values[0] / subject.main.size
        return units

    def ceiling(self, weights: Array, *, leave_out: bool) -> Array:
        """(B, S): each subject's score for the pooled RDM, under (B, S) weights of subjects.

        With `leave_out`, all copies of the subject are left out of its pool.
        """
        known = ~np.isnan(self.units)
        units = np.where(known, self.units, 0)
        scores = np.full(weights.shape, np.nan)
        for index, subject in self._subjects.items():
            others = weights * (np.arange(len(units)) != index) if leave_out else weights
            rows = np.flatnonzero(
                (weights[:, index] > 0) & (others[:, list(self._subjects)].sum(1) > 0)
            )
            cells = subject.whitener.cells
            pools, counts = (
                (others[rows] @ units).compress(cells, 1),
                (others[rows] @ known).compress(cells, 1),
            )
            pools /= np.maximum(counts, 1e-300)
            if not counts.all():  # for a cell that no other subject has, predict the mean
                means = pools.sum(1) / np.maximum((counts > 0).sum(1), 1)
                pools = np.where(counts > 0, pools, means[:, None])
            if len(rows):
                scores[rows, index] = self._against(subject, self.measure.prepare(pools))
        return scores

    def _against(self, subject: _Subject, pools: Array) -> Array:
        data, metric = subject.main.data, self.measure.metric(subject.whitener)
        if self.measure.formula:
            return self.measure.formula(data.values, pools)[0]
        return MetricVectors.of(pools, metric).without(subject.main.nuisance).cosines(data)[:, 0]

    def scores(self, weights: Array) -> Array:
        """(B, S, columns) for (B, S) counts of how often each subject is drawn."""
        scores = self.model_scores(weights)
        scores[..., LOWER_CEILING] = self.ceiling(weights, leave_out=True)
        return scores

    def model_scores(self, weights: Array) -> Array:
        """As `scores`, with NaN for the ceiling."""
        n_models, first_partial = self.n_models, self.partial_column(0)
        scores = np.full((*weights.shape, 2 * first_partial + 2), np.nan)
        for index, subject in self._subjects.items():
            scores[:, index, [*range(n_models), EQUAL]] = subject.main.scores
            scores[:, index, first_partial : first_partial + n_models] = subject.partial.scores[:-1]
        for column, moments in self.fitted_columns.items():
            rows = [index for index, own in enumerate(moments) if own]
            for batch, counts in zip(scores, weights[:, rows], strict=True):
                batch[rows, column] = scores_over_subjects(
                    list(filter(None, moments)), self.fit, counts
                )
        return scores

    @cached_property
    def _noise_parts(self) -> dict[ErrorStructure, tuple[Array, Array]]:
        return {errors: _split_sigma_k(errors.sigma_k) for errors in dict.fromkeys(self.errors)}

    def resampled(self, conditions: Array) -> "Panel":
        """The panel for a draw of conditions. Copies of one have no distance, and own noise."""
        errors = {
            old: ErrorStructure.from_sigma_k(
                shared[np.ix_(conditions, conditions)] + np.diag(own[conditions])
            )
            for old, (shared, own) in self._noise_parts.items()
        }
        return replace(
            self,
            data=reindex_pairs(self.data, conditions),
            errors=[errors[old] for old in self.errors],
            measured_errors=None,
            models=reindex_pairs(self.models, conditions),
            components=reindex_pairs(self.components, conditions),
            controls=None if self.controls is None else reindex_pairs(self.controls, conditions),
        )


def _is_left_skewed(model: Array) -> bool:
    known = ~np.isnan(model)
    if not known.any():
        return False
    moment = distances_to_moment(np.where(known, model - model[known].mean(), 0))
    return bool(np.vdot(moment @ moment, moment) < -1e-6 * np.vdot(moment, moment) ** 1.5)


def _split_sigma_k(sigma_k: Array) -> tuple[Array, Array]:
    """Σ_K as a part that copies of a condition share, and variances that each has to itself."""
    size = len(sigma_k)
    centring = np.eye(size) - 1 / size
    own = np.linalg.lstsq(centring**2, np.diag(centring @ sigma_k @ centring), rcond=None)[0]
    own = np.maximum(own, 0.05 * own.mean())
    basis = contrast_basis(size)
    root = np.linalg.inv(np.linalg.cholesky(basis * own @ basis.T)) @ basis
    own *= np.linalg.eigvalsh(root @ sigma_k @ root.T)[0]
    return sigma_k - np.diag(own), own


def interned(structures: Sequence[ErrorStructure]) -> list[ErrorStructure]:
    """The same errors, as one object wherever V is the same, so that its work is shared."""
    known: dict[bytes, ErrorStructure] = {}
    return [
        known.setdefault(errors.sigma_k.tobytes(), ErrorStructure.from_sigma_k(errors.sigma_k))
        if errors.averaged
        else errors
        for errors in structures
    ]
