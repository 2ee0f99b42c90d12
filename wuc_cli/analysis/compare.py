"""`wuc compare`: scores of model RDMs."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from wuc_cli.analysis.bias import (
    default_methods,
    is_correlation_distance,
    refuse_pcm,
    warn_of_bias,
    warn_of_moments,
)
from wuc_cli.analysis.caveats import repeat_caveats
from wuc_cli.analysis.models.matching import (
    Data,
    Models,
    RdmInputs,
    check_euclidean,
    checked_methods,
    read_data_and_models,
)
from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL, PCM, column_name
from wuc_cli.core.comparison.pcm import PcmScorer
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.inference.relabelling import is_exhaustive, permutation_p, smallest_p
from wuc_cli.core.pairs import moment_to_distances
from wuc_cli.core.results import RdmSet, Table
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.job import job
from wuc_cli.record import note, provenance, warn
from wuc_cli.settings import DEFAULT_METHODS, MAX_RESAMPLES, check_range, check_seed
from wuc_cli.threads import parallel_map

_UNEVEN_NOISE = 1.5  # the ratio of the largest to the smallest variance of a contrast


def compare_rdms(
    rdms: RdmInputs,
    models: RdmInputs,
    methods: str | Sequence[str] | None = None,
    *,
    controls: RdmInputs = (),
    square_model: bool = False,
    select: Sequence[str] = (),
    permutations: int = 0,
    alpha: float = 0.05,
    seed: int = 0,
    threads: int | None = None,
) -> Table:
    """Score each model on each RDM and region.

    The partial WUC says whether a model explains structure, and the WUC which model is best.

    Parameters
    ----------
    rdms : path, RdmSet, or a list of them
        The data RDMs. A path may hold wildcards.
    models : path, RdmSet, or a list of them
        The predicted squared distances. A path may hold wildcards, and `{subject}` for each
        subject's own file.
    methods : str or sequence of str, optional
        The measures. By default they are those of the command: the WUC and its relatives, or the
        Spearman correlation for correlation distances.
    controls : path, RdmSet, or a list of them
        Confound models, which are projected out of the data and the models.
    square_model : bool
        Whether the models hold plain distances, which are then squared.
    select : sequence of str
        The conditions to keep, in which `*` is a wildcard. By default, all.
    permutations : int
        How often to relabel the conditions, for a one-sided test of each score. At 0 there is no
        test.
    alpha : float
        The level of that test. A warning says where its p cannot reach it.
    seed : int
        The seed of the random numbers.
    threads : int, optional
        How many threads to use. By default, those that the job was given. Results do not depend on
        it.

    Returns
    -------
    Table
        The columns `rdm`, `region` and `model`, and one for each method. With `permutations`, each
        method also has a column that ends in `_p`.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> rdms = wuc.compute_rdms("sample_data/sub-01")
    >>> scores = wuc.compare_rdms(rdms, "sample_data/models/*.tsv", ["wuc-partial", "wuc"])
    >>> scores.columns
    ('rdm', 'region', 'model', 'wuc_partial', 'wuc')
    """
    with job(threads):
        check_range("--permutations", permutations, 0, MAX_RESAMPLES)
        check_range("--alpha", alpha, 1e-9, 0.5)
        check_seed(seed)
        names = checked_methods(DEFAULT_METHODS if methods is None else methods)
        data, (predictions, confounds) = read_data_and_models(
            rdms, [models, controls], square_model, select
        )
        if methods is None:
            names = default_methods(
                names, (r.provenance.get("settings", {}) for r in data.subjects)
            )
        for subject in data.subjects:
            refuse_pcm(subject.origin, subject.provenance.get("settings", {}), names)
        check_methods(names, predictions, bool(confounds.names))
        floors = {}
        if permutations:
            _check_permutations(data, names, permutations)
            floors = _report_smallest_p(data, predictions, permutations, seed, alpha)
        _report_cells(data, predictions, names)

        def score(index: int) -> Array:
            nuisance = confounds.of_subject(index).distances if confounds.names else None
            subject, predicted = data.subjects[index], predictions.of_subject(index)
            return _score(subject, predicted, names, nuisance, permutations, seed)

        tables = parallel_map(score, range(len(data.subjects)))
        rows = [
            (subject.name, region, model, *values[:, i, j].tolist())
            for subject, values in zip(data.subjects, tables, strict=True)
            for i, region in enumerate(subject.regions)
            for j, model in enumerate(predictions.names)
        ]
        if undefined := sum(np.isnan(row[3:]).any() for row in rows):
            note(
                f"Some scores are n/a in {counted(int(undefined), 'row')}: a score is undefined "
                "for under 3 conditions, an empty or all-zero RDM, a correlation or partial WUC "
                "with equal distances, or a model that the controls explain."
            )
        columns = [column_name(name) for name in names]
        columns += [f"{column}_p" for column in columns] if permutations else []
        settings = {
            "methods": names,
            "controls": list(confounds.names),
            "personal_models": [*predictions.personal, *confounds.personal],
            "square_model": square_model,
            "n_conditions": len(data.conditions),
            "permutations": permutations,
            "seed": seed,
            "rdms": {rdms.name: rdms.provenance.get("settings", {}) for rdms in data.subjects},
        }
        settings |= {"alpha": alpha, "smallest_p": floors}
        table = Table(("rdm", "region", "model", *columns), rows, provenance("scores", settings))
        return _with_new_default_last(table) if names == list(DEFAULT_METHODS) else table


def _with_new_default_last(table: Table) -> Table:
    """Scripts count on the places of the default columns that came before the partial WUC."""
    new = [i for i, name in enumerate(table.columns) if name.startswith(column_name(PARTIAL))]
    reordered = itemgetter(*(i for i in range(len(table.columns)) if i not in new), *new)
    return Table(reordered(table.columns), list(map(reordered, table.rows)), table.provenance)


def check_methods(methods: Sequence[str], models: Models, controlled: bool = False) -> None:
    if not models.names:
        raise InputError("No model is given. Give at least one with --model.")
    if PCM in methods:
        check_euclidean(models, "PCM")
    check_controls(methods, controlled)


def check_controls(methods: Sequence[str], controlled: bool) -> None:
    unfit = [name for name in methods if name == PCM or MEASURES[name].formula]
    if controlled and unfit:
        raise InputError(
            f"--control cannot be partialled out of {listing(unfit)}. "
            "Use wuc, wuc-partial, a Pearson or Spearman correlation, cosine or cka."
        )


def by_errors(rdms: RdmSet) -> Iterator[tuple[ErrorStructure, list[int]]]:
    """The regions that share each error structure."""
    for errors in dict.fromkeys(rdms.errors):
        yield errors, [row for row, own in enumerate(rdms.errors) if own is errors]


def _score(
    rdms: RdmSet,
    models: Models,
    methods: list[str],
    controls: Array | None,
    permutations: int,
    seed: int,
) -> Array:
    """(columns, regions, models)."""
    measures = [name for name in methods if name != PCM]
    parts = []
    order: list[int] = []
    for errors, rows in by_errors(rdms):
        data = rdms.distances[rows]
        scores = Scorer(models.distances, errors, measures, controls)(data)
        if PCM in methods:
            scores = np.insert(scores, methods.index(PCM), _pcm(rdms, rows, models, errors), axis=0)
        if permutations:
            test = partial(
                permutation_p,
                models=models.distances,
                controls=controls,
                n_permutations=permutations,
                seed=seed,
            )
            p = np.empty(scores.shape)
            fitting = [rdms.noise_sigma_k(row) is None for row in rows]
            if any(fitting):
                p[:, fitting] = test(data[fitting], errors=errors, methods=methods)
            # A Σ_K from the runs' deviations would bias every whitened score but the partial one.
            stand_ins = [PARTIAL if MEASURES[m].whitening == "own" else m for m in methods]
            for index in np.flatnonzero(np.logical_not(fitting)):
                from wuc_cli.core.distances.sigma_k_check import as_measured

                measured = as_measured(errors, rdms.noise_sigma_k(rows[index]))
                p[:, [index]] = test(data[[index]], errors=measured, methods=stand_ins)
            scores = np.concatenate([scores, p])
        parts.append(scores)
        order += rows
    return np.concatenate(parts, axis=1)[:, np.argsort(order)]


def _pcm(rdms: RdmSet, rows: list[int], models: Models, errors: ErrorStructure) -> Array:
    if not {"pcm_moment", "pcm_total", "n_voxels"} <= set(rdms.arrays):
        raise InputError(
            f"{rdms.origin}: lacks the statistics of the patterns that PCM needs. They come with "
            "the unedited output of `wuc rdm`, unless noise was estimated from other runs; "
            "choose conditions there, with --select."
        )
    moments, totals, counts = (
        rdms.arrays[k][rows] for k in ("pcm_moment", "pcm_total", "n_voxels")
    )
    return PcmScorer(models.distances, errors)(moments, totals, counts)


def _check_permutations(data: Data, methods: list[str], permutations: int) -> None:
    if unfit := [name for name in methods if name == PCM or MEASURES[name].is_distance]:
        raise InputError(f"--permutations does not apply to {unfit[0]}. Choose another --method.")
    if is_exhaustive(len(data.conditions), permutations):
        note(f"With {len(data.conditions)} conditions, all their orders are tried.")
    note("The permutation test assumes that the conditions' noise is exchangeable once whitened.")
    if "wuc-vs-equal" in methods:
        note(
            "wuc_vs_equal_p only repeats wuc_p, since relabelling leaves equal distances as they "
            "are. To ask whether a model explains structure beyond them, read wuc_partial_p."
        )
    for rdms in data.subjects:
        errors = rdms.errors[0]
        if is_correlation_distance(rdms.provenance.get("settings", {})):
            if errors.exchangeable.max() > 0:
                note("Items that are shown in one run only are permuted within that run.")
            continue  # no method allows for their uneven noise, which `wuc rdm` warns of
        if "pattern_variances" in rdms.arrays:
            note(
                "For pairs of trials, the p of each whitened method is that of the partial WUC, "
                "with each condition's noise as large as its patterns are."
            )
            if all(MEASURES[name].whitening == "own" for name in methods):
                continue
        variances = moment_to_distances(errors.sigma_k)[errors.estimable]
        uneven = len(variances) and variances.max() > _UNEVEN_NOISE * variances.min()
        if "noise_sigma_k" in rdms.arrays:
            note(
                f"{rdms.origin}: where its runs contradict the assumed Σ_K, the p of each whitened "
                "method is that of the partial WUC under the Σ_K that they show."
            )
            uneven = uneven or any(MEASURES[name].whitening != "own" for name in methods)
        if (uneven or not errors.complete) and methods != [PARTIAL]:
            warn(
                f"{rdms.origin}: its conditions differ in their noise, so p is approximate. "
                "Rely on that of --method wuc-partial, which allows for this."
            )


def _report_smallest_p(
    data: Data, models: Models, permutations: int, seed: int, alpha: float
) -> dict[str, float]:
    """Each model's smallest p, in the subject where it is largest."""
    # Subjects who share their conditions and their models share the answer.
    cases = {
        (sets.tobytes(), index * bool(models.by_subject)): sets
        for index, sets in enumerate(rdms.errors[0].exchangeable for rdms in data.subjects)
    }
    floors = {
        name: max(
            smallest_p(models.of_subject(index).distances[row], sets, permutations, seed)
            for (_, index), sets in cases.items()
        )
        for row, name in enumerate(models.names)
    }
    stated = {name: f"{floor:.2g} for {name}" for name, floor in floors.items()}
    note(f"The smallest p that the permutations can give is {listing(stated.values())}.")
    if unreachable := [stated[name] for name, floor in floors.items() if floor > alpha]:
        warn(
            f"Even a perfect fit cannot reach p ≤ {alpha:g}: the smallest p is "
            f"{listing(unreachable)}. There are too few permutations, or too few orders of the "
            "conditions change the model. Test it over subjects with `wuc group`."
        )
    return floors


def _report_cells(data: Data, models: Models, methods: list[str]) -> None:
    for origin, distances in models.by_origin().items():
        if gaps := int(np.isnan(distances).sum()):
            note(f"{origin}: lacks {counted(gaps, 'cell')}, and is scored on the others.")
    for rdms in data.subjects:
        absent = np.isnan(rdms.distances)
        if (absent.any(1) & ~absent.all(1)).any():
            note(f"{rdms.origin}: lacks some cells; models are scored on the others.")
    warn_of_data(data, methods)


def warn_of_data(data: Data, methods: Sequence[str]) -> None:
    """Say all that can mislead these methods in these subjects' RDMs."""
    repeat_caveats({rdms.origin: rdms.provenance for rdms in data.subjects})
    for rdms in data.subjects:
        warn_of_estimator(rdms.origin, rdms.provenance.get("settings", {}), methods)


def warn_of_estimator(origin: str, settings: Mapping[str, Any], methods: Sequence[str]) -> None:
    """Warn where the way in which distances were estimated can mislead these methods."""
    warn_of_bias(origin, settings, methods)
    warn_of_moments(settings, methods)
    if settings.get("sigma_k_from") == "data" and {"wuc-vs-equal", PARTIAL} & set(methods):
        note(
            "Σ_K from the data holds signal too. Where that is strong, it changes how models "
            "compare with equal distances; a design's Σ_K does not."
        )
