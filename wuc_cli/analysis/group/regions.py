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
    """The tables of a group's tests.

    Attributes
    ----------
    models, pairs : Table
        The tests of each model, and of each two, in every region.
    subjects : Table
        Each subject's scores.
    provenance : dict
    effects, regions : Table or None
        The tests of `effect` and of `compare_regions`, where they were asked for.

    `data` and `predictions`, kept for figures, are internal.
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
    """Test the models over subjects, one `RdmSet` each, in every region.

    `p_partial` tests whether a model explains structure, and `pairs` which model is better.
    Correlation distances are compared by Spearman's ρ by default, and `p` is then the test.
    A weighted sum of `components` joins them as the model `fitted`, each subject scored with the
    weights of the others. `controls` are partialled out of data and models. The paths of all three
    may hold `{subject}`.

    `pool_sessions` averages each subject's RDMs. With `minus`, every score is the subject's less
    that of their RDM in `minus`. `effect` and `covariates` are columns of the table `participants`,
    and give the table `effects`. `compare_regions` gives the table `regions`, in which each model
    is tested between each two of these regions.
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
