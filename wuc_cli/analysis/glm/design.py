"""One run's design matrix for `wuc glm`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import design_covariance, design_rank
from wuc_cli.core.glm.autoregression import LinearModel
from wuc_cli.core.glm.separate_trials import SeparateTrials
from wuc_cli.core.results import positions_of
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.images.reading import Image
from wuc_cli.record import note, warn
from wuc_cli.settings import GlmSettings
from wuc_cli.sources.bold.tables import Events, RunFiles, read_confounds, read_events
from wuc_cli.sources.bold.timing import Timing, read_timing
from wuc_cli.sources.folder_writing import Trial

MOST_TRIALS = 2000
_OVERSAMPLING = 50
_FINE_STEP, _FINE_OVERSAMPLING = 0.1, 10
_EARLIEST_ONSET = -24  # seconds before the first volume; nilearn ignores earlier events


@dataclass(frozen=True)
class RunDesign:
    """`matrix` has rows for the `steady` volumes only. Its columns are the `trials`, or else the
    conditions, and then the nuisance."""

    conditions: list[str]
    nuisance: list[str]
    matrix: Array
    steady: Array
    timing: Timing
    trials: Sequence[Trial] = ()

    @property
    def beta_names(self) -> list[str]:
        return [trial.name for trial in self.trials] or self.conditions

    @property
    def condition_of(self) -> Array:
        """Each trial's place among the conditions."""
        return positions_of([trial.condition for trial in self.trials], self.conditions)

    def in_order(self, order: Sequence[str]) -> "RunDesign":
        conditions = [name for name in order if name in self.conditions]
        if self.trials:  # which stay in the order of the events
            return replace(self, conditions=conditions)
        columns = [self.conditions.index(name) for name in conditions]
        columns += range(len(conditions), self.matrix.shape[1])
        return replace(self, conditions=conditions, matrix=self.matrix[:, columns])

    def model(self, settings: GlmSettings) -> LinearModel:
        regressors, nuisance = np.hsplit(self.matrix, [len(self.beta_names)])
        autoregressive = settings.noise_model == "ar1"
        if (groups := _groups_of_trials(self, settings)) is None:
            return LinearModel(regressors, nuisance, autoregressive=autoregressive)
        return SeparateTrials(regressors, groups, nuisance, autoregressive=autoregressive)


def _groups_of_trials(design: RunDesign, settings: GlmSettings) -> Array | None:
    """Which trials share a regressor in the models of the others; None without such models."""
    if settings.trials == "lss-pooled":
        return np.zeros(len(design.trials), int)
    return design.condition_of if settings.trials == "lss" else None


def _check_onsets(events: Events, times: Array, image: Image) -> None:
    late = events.onsets >= times[-1]
    outside = late | (events.onsets < times[0] + _EARLIEST_ONSET)
    if outside.mean() > 0.25:
        raise InputError(
            f"{events.path}: {outside.sum()} of its {len(late)} events lie outside {image.path}, "
            f"which ends at {times[-1]:g} s. Give onsets in seconds, and check the TR (--tr)."
        )
    if events.durations.max() > 1.5 * times[-1]:
        raise InputError(
            f"{events.path}: has an event of {events.durations.max():g} s, but {image.path} ends "
            f"at {times[-1]:g} s. Give durations in seconds."
        )
    if outside.any():
        warn(
            f"{events.path}: {counted(int(outside.sum()), 'event')} lay outside the run, and had "
            "to be left out."
        )
    if (events.onsets + events.durations).max() < 0.55 * times[-1]:
        warn(f"{events.path}: its events end halfway through the run or before. Check the TR.")


def _regressors(
    events: Events, timing: Timing, settings: GlmSettings, with_drifts: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each condition's expected response, in the order of their first events; and the drifts."""
    kinds = list(zip(events.conditions, events.durations == 0, strict=True))
    # Stand-in names, so that no condition can clash with a drift or be reordered.
    codes = {kind: f"c{index}" for index, kind in enumerate(dict.fromkeys(kinds))}
    trials = {"onset": events.onsets, "duration": events.durations}
    times, step, oversampling = timing.times, timing.tr, _OVERSAMPLING
    if step is None:  # nilearn takes even times only, so uneven ones are read off a fine grid
        step, oversampling = _FINE_STEP, _FINE_OVERSAMPLING
        times = np.arange(times[0], times[-1] + step, step)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its cases are checked here, with the file's name
        frame = make_first_level_design_matrix(
            times,
            pd.DataFrame({**trials, "trial_type": [codes[kind] for kind in kinds]}),
            hrf_model=settings.hrf,
            oversampling=oversampling,
            drift_model="cosine" if settings.high_pass and with_drifts else None,
            high_pass=1 / (settings.high_pass or np.inf),
        )
    if timing.tr is None:
        frame = pd.DataFrame({name: np.interp(timing.times, times, frame[name]) for name in frame})
        if settings.noise_model == "ar1":
            note("The volumes are unevenly spaced, but the AR(1) model treats all steps alike.")
    if len({is_impulse for _, is_impulse in codes}) > 1:
        warn(
            f"{events.path}: some events have no duration; each counts as much as an event of 1 s."
        )
    responses = dict.fromkeys(events.conditions, 0.0)
    for (name, is_impulse), code in codes.items():
        # nilearn gives an impulse the area of one of its small time steps; SPM gives it 1 s.
        responses[name] += frame.pop(code) * (oversampling / step if is_impulse else 1)
    return pd.DataFrame(responses), frame


def _trials_of(events: Events) -> list[Trial]:
    rows = zip(events.conditions, events.onsets.tolist(), events.durations.tolist(), strict=True)
    return [
        Trial(condition, f"{condition}_trial-{number}", onset, duration)
        for number, (condition, onset, duration) in enumerate(rows, 1)
    ]


def build_design(image: Image, files: RunFiles, settings: GlmSettings) -> RunDesign:
    if image.count < 3:
        raise InputError(f"{image.path}: has {counted(image.count, 'volume')}. Give a 4-D run.")
    events = read_events(files.events, settings.condition_column)
    timing = read_timing(image, settings, files.raw_root)
    _check_onsets(events, timing.times, image)
    confounds = read_confounds(files.confounds, image.count, settings)
    trials = {trial.name: trial for trial in _trials_of(events)} if settings.trials else {}
    if len(trials) > MOST_TRIALS:
        raise InputError(
            f"{events.path}: has {len(trials):,} events, and --trials fits up to {MOST_TRIALS:,} "
            "in a run. Keep only the rows of trials, or leave --trials out."
        )
    modelled = replace(events, conditions=list(trials)) if trials else events
    responses, drifts = _regressors(modelled, timing, settings, not confounds.has_drifts)
    responses, drifts = responses[confounds.steady], drifts[confounds.steady]
    # An empty column is not exactly 0, since nilearn nudges singular designs.
    has_response = (responses.abs() > 1e-8).any()
    names = list(responses.columns[has_response])
    if empty := list(responses.columns[~has_response]):
        warn(
            f"{events.path}: {listing(empty)} has no response within the run, so it is treated as "
            "missing."
        )
    task, drift = responses[names].to_numpy(), drifts.to_numpy()
    matrix = np.hstack([task, confounds.matrix[confounds.steady], drift])
    fitted = [trials[name] for name in names if trials]
    conditions = list(dict.fromkeys(trial.condition for trial in fitted)) or names
    nuisance = [*confounds.names, *drifts]
    design = RunDesign(conditions, nuisance, matrix, confounds.steady, timing, fitted)
    _check_estimable(design, image, events, settings)
    if settings.trials == "lss" and len(conditions) > len(fitted) / 2:
        note(
            "Most conditions come only once in a run. Since --trials lss keeps a regressor for "
            "each condition, it then gives about the betas of lsa. --trials lss-pooled puts all "
            "other trials into one regressor."
        )
    return design


def _check_estimable(
    design: RunDesign, image: Image, events: Events, settings: GlmSettings
) -> None:
    """Refuse a design that leaves no noise, or in which a beta could take any value."""
    names, kind = design.beta_names, "trial" if settings.trials == "lsa" else "condition"
    task, nuisance = np.hsplit(design.matrix, [len(names)])
    groups = _groups_of_trials(design, settings) if names else None
    if groups is not None:
        task = task @ np.eye(groups.max() + 1)[groups]
        names = design.conditions if settings.trials == "lss" else ["the sum of its trials"]
    matrix = np.hstack([task, nuisance])
    fewer = {"lsa": ", or use --trials lss", "lss": ", or use --trials lss-pooled"}
    alternative = fewer.get(settings.trials or "", "")
    n_columns = len(names) + design_rank(nuisance) + (groups is not None)
    if not names or len(matrix) - n_columns < 2:
        raise InputError(
            f"{image.path}: {len(matrix)} volumes cannot fit {counted(len(names), kind)} and "
            f"{nuisance.shape[1]} other regressors. Use fewer confounds{alternative}."
        )
    tangled = (np.abs(design_covariance(matrix)[1][:, : len(names)]) > 1e-4).any(0)
    if not tangled.any() and isinstance(model := design.model(settings), SeparateTrials):
        names, kind, tangled = design.beta_names, "trial", model.inseparable
    if tangled.any():
        raise InputError(
            f"{events.path}: the design cannot separate {listing(np.array(names)[tangled])} from "
            f"its other regressors. Merge or drop {kind}s with the same timing{alternative}."
        )
