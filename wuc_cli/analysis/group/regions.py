"""`wuc group`: which model explains a group of subjects best, in each region."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from wuc_cli.analysis.bias import group_method
from wuc_cli.analysis.compare import warn_of_data
from wuc_cli.analysis.group import checks
from wuc_cli.analysis.group.differences import (
    EFFECT_COLUMNS,
    REGION_COLUMNS,
    effect_rows,
    region_pair_rows,
    region_pairs,
)
from wuc_cli.analysis.group.distance_checks import check_distances, methods_in_use
from wuc_cli.analysis.group.noise_confounds import confounds
from wuc_cli.analysis.group.participants import check_effect_options, read_effect
from wuc_cli.analysis.group.people import participant_labels
from wuc_cli.analysis.group.sample import Sample, gather_sides, measurement
from wuc_cli.analysis.group.tables import (
    CHANGE_COLUMNS,
    CHANGE_TESTS,
    MODEL_COLUMNS,
    MODEL_TESTS,
    PAIR_COLUMNS,
    RegionRows,
    Row,
    corrected,
    region_rows,
)
from wuc_cli.analysis.models.matching import (
    Data,
    Models,
    RdmInputs,
    checked_methods,
    read_data_and_models,
)
from wuc_cli.analysis.subjects import with_shared_regions
from wuc_cli.core.comparison.fitting import FitSettings
from wuc_cli.core.results import Table
from wuc_cli.job import job
from wuc_cli.progress import Progress
from wuc_cli.record import provenance
from wuc_cli.settings import GroupSettings, PathLike, as_list, check_range
from wuc_cli.threads import parallel_map


@dataclass(frozen=True)
class GroupResult:
    """The tables of a group's tests, from `compare_group`. Attributes not listed here are internal.

    Attributes
    ----------
    models : Table
        The tests of each model in every region.
    pairs : Table
        The tests between each two models.
    subjects : Table
        Each subject's scores.
    effects, regions : Table or None
        The tests of `effect` and of `compare_regions`, where they were asked for.
    provenance : dict
        How the result was made: the command, versions, inputs, settings, notes and warnings.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> subjects = [wuc.compute_rdms(f"sample_data/sub-0{n}") for n in range(1, 7)]
    >>> group = wuc.compare_group(subjects, "sample_data/models/*.tsv")
    >>> group.models.column("model")
    ['animacy', 'category', 'size']
    """

    models: Table
    pairs: Table
    subjects: Table
    provenance: dict[str, Any]
    data: Data
    predictions: Models
    effects: Table | None = None
    regions: Table | None = None


def compare_group(
    rdms: RdmInputs,
    models: RdmInputs,
    settings: GroupSettings | None = None,
    *,
    components: RdmInputs = (),
    controls: RdmInputs = (),
    ridge: float = 0.0,
    allow_negative: bool = False,
    square_model: bool = False,
    select: Sequence[str] = (),
    minus: RdmInputs = (),
    pool_sessions: bool = False,
    participants: PathLike | None = None,
    effect: str | None = None,
    covariates: Sequence[str] = (),
    compare_regions: Sequence[str] = (),
    threads: int | None = None,
) -> GroupResult:
    """Test models over subjects, in every region.

    The column `p_partial` tests whether a model explains structure, and the table `pairs` which
    model is better. Correlation distances are compared by the Spearman correlation by default, and
    `p` is then the test.

    Parameters
    ----------
    rdms : path, RdmSet, or a list of them
        One RDM file or `RdmSet` for each subject. A path may hold wildcards.
    models : path, RdmSet, or a list of them
        The predicted squared distances. A path may hold wildcards, and `{subject}` for each
        subject's own file.
    settings : GroupSettings, optional
        The measure, the test and its correction.
    components : path, RdmSet, or a list of them
        Models whose weighted sum joins the others as `fitted`. Each subject is scored with the
        weights of the other subjects.
    controls : path, RdmSet, or a list of them
        Confound models, which are projected out of the data and the models.
    ridge : float
        The penalty on each weight, as a share of its component's whitened energy.
    allow_negative : bool
        Whether weights may be negative.
    square_model : bool
        Whether the models hold plain distances, which are then squared.
    select : sequence of str
        The conditions to keep, in which `*` is a wildcard. By default, all.
    minus : path, RdmSet, or a list of them
        The same subjects' second RDMs, whose scores are subtracted for a paired test.
    pool_sessions : bool
        Whether to average each subject's several files, so that the subject counts once.
    participants : path, optional
        A BIDS participants.tsv.
    effect : str, optional
        The column of `participants` to test: two groups, or a number.
    covariates : sequence of str
        Further columns of `participants`, which the test of `effect` allows for.
    compare_regions : sequence of str
        Regions between each two of which every model is tested.
    threads : int, optional
        How many threads to use. By default, those that the job was given. Results do not depend on
        it.

    Returns
    -------
    GroupResult
        The tables of the tests, which `write_group` writes with a report.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> subjects = [wuc.compute_rdms(f"sample_data/sub-0{n}") for n in range(1, 7)]
    >>> group = wuc.compare_group(subjects, "sample_data/models/*.tsv")
    >>> max(group.models.records(), key=lambda row: row["mean"])["model"]
    'category'
    """
    with job(threads):
        settings = settings or GroupSettings()
        checked_methods(settings.method)
        check_range("--ridge", ridge, 0, 1e6)
        fit = FitSettings(ridge, allow_negative)
        check_effect_options(participants, effect, covariates)
        files, n_first = gather_sides(rdms, minus)
        data, predictions = read_data_and_models(
            files, [models, components, controls], square_model, select
        )
        method = checked_methods(group_method(settings.method, data.subjects))[0]
        settings, data = replace(settings, method=method), with_shared_regions(data)
        check_distances(data, predictions[0], settings)
        sample = Sample.of(data, n_first, predictions, pool_sessions)
        checks.check_group(sample, settings, fit, differences=bool(effect or compare_regions))
        pairs_of_regions, tested_effect = region_pairs(sample, as_list(compare_regions)), None
        names = [person.name for person in sample.people]
        if participants and effect:
            labels = participant_labels(list(map(measurement, sample.people)), names)
            tested_effect = read_effect(participants, effect, covariates, labels)
        checks.report_gaps(sample)
        checks.report_mixtures(data)
        checks.report_design(sample, tested_effect, settings)
        warn_of_data(data, methods_in_use(data, settings.method))
        with Progress("Testing regions", len(data.regions)) as progress:

            def test(region: str) -> RegionRows:
                rows = region_rows(sample, region, settings, fit)
                progress.advance()
                return rows

            regions = parallel_map(test, data.regions)
        model_tests = (*MODEL_TESTS, *CHANGE_TESTS * sample.is_paired)
        model_rows = corrected([region.models for region in regions], model_tests, settings)
        pair_rows = corrected([region.pairs for region in regions], ["p"], settings)
        effects = effect_rows(sample, regions, tested_effect, settings) if tested_effect else []
        between = region_pair_rows(sample, pairs_of_regions, settings)
        degenerate = max(region.degenerate for region in regions)
        checks.report_undefined(model_rows, degenerate, settings, sample.is_paired)
        smallest_p, underpowered = checks.report_smallest_p(
            model_rows, pair_rows, len(regions), settings
        )
        settings_used = {
            **asdict(settings),
            **asdict(fit),
            "subjects": names,
            "n_conditions": len(data.conditions),
            "components": sample.components.names,
            "controls": list(sample.controls.names),
            "personal_models": [name for kind in predictions for name in kind.personal],
            "minus": [rdms.name for rdms in sample.data.subjects[sample.size :]],
            "pooled_rdms": len(files) > len(sample.data.subjects),
            "effect": tested_effect.settings(names) if tested_effect else None,
            "region_pairs": pairs_of_regions,
            "confounds": confounds(sample, tested_effect, (effects, model_rows, between), settings),
            "square_model": square_model,
            "degenerate_draws": degenerate,
            "underpowered": underpowered,
            "smallest_p": smallest_p,
            "rdms": {rdms.name: rdms.provenance.get("settings", {}) for rdms in data.subjects},
        }
        record = provenance("group", settings_used)
        scores = [row for region in regions for row in region.subjects]
        return GroupResult(
            _table((*MODEL_COLUMNS, *CHANGE_COLUMNS * sample.is_paired), model_rows, record),
            _table(PAIR_COLUMNS, pair_rows, record),
            Table(("rdm", "region", "model", "score", "score_partial"), scores, record),
            record,
            replace(data, subjects=sample.people),
            sample.models,
            _table(EFFECT_COLUMNS, effects, record) if effects else None,
            _table(REGION_COLUMNS, between, record) if between else None,
        )


def _table(columns: tuple[str, ...], rows: list[Row], record: dict[str, Any]) -> Table:
    return Table(
        columns, [tuple(row.get(name, np.nan) for name in columns) for row in rows], record
    )
