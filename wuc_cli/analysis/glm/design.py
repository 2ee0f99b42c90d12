"""One run's design matrix for `wuc glm`."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import design_covariance, design_rank
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.images.reading import Image
from wuc_cli.record import note, warn
from wuc_cli.settings import GlmSettings
from wuc_cli.sources.bold.tables import Events, RunFiles, read_confounds, read_events
from wuc_cli.sources.bold.timing import Timing, read_timing

_OVERSAMPLING = 50
_FINE_STEP, _FINE_OVERSAMPLING = 0.1, 10
_EARLIEST_ONSET = -24  # seconds before the first volume; nilearn ignores earlier events


@dataclass(frozen=True)
class RunDesign:
    """`matrix` has the conditions first, and rows for the `steady` volumes only."""

    conditions: list[str]
    nuisance: list[str]
    matrix: Array
    steady: Array
    timing: Timing

    def in_order(self, order: Sequence[str]) -> "RunDesign":
        conditions = [name for name in order if name in self.conditions]
        columns = [self.conditions.index(name) for name in conditions]
        columns += range(len(conditions), self.matrix.shape[1])
        return replace(self, conditions=conditions, matrix=self.matrix[:, columns])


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
        warn(f"{events.path}: ignoring {counted(int(outside.sum()), 'event')} outside the run.")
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
        warn(f"{events.path}: some events have no duration; they weigh as much as 1 s of others.")
    responses = dict.fromkeys(events.conditions, 0.0)
    for (name, is_impulse), code in codes.items():
        # nilearn gives an impulse the area of one of its small time steps; SPM gives it 1 s.
        responses[name] += frame.pop(code) * (oversampling / step if is_impulse else 1)
    return pd.DataFrame(responses), frame


def build_design(image: Image, files: RunFiles, settings: GlmSettings) -> RunDesign:
    if image.count < 3:
        raise InputError(f"{image.path}: has {counted(image.count, 'volume')}. Give a 4-D run.")
    events = read_events(files.events, settings.condition_column)
    timing = read_timing(image, settings, files.raw_root)
    _check_onsets(events, timing.times, image)
    confounds = read_confounds(files.confounds, image.count, settings)
    responses, drifts = _regressors(events, timing, settings, not confounds.has_drifts)
    responses, drifts = responses[confounds.steady], drifts[confounds.steady]
    # An empty column is not exactly 0, since nilearn nudges singular designs.
    conditions = [name for name in responses if (responses[name].abs() > 1e-8).any()]
    if empty := [name for name in responses if name not in conditions]:
        warn(f"{events.path}: {listing(empty)} has no response within the run, so is missing.")
    task, drift = responses[conditions].to_numpy(), drifts.to_numpy()
    matrix = np.hstack([task, confounds.matrix[confounds.steady], drift])
    if not conditions or len(matrix) - design_rank(matrix) < 2:
        raise InputError(
            f"{image.path}: {len(matrix)} volumes cannot fit {len(conditions)} conditions and "
            f"{matrix.shape[1] - len(conditions)} other regressors. Use fewer confounds."
        )
    tangled = (np.abs(design_covariance(matrix)[1][:, : len(conditions)]) > 1e-4).any(0)
    if tangled.any():
        raise InputError(
            f"{events.path}: the design cannot separate {listing(np.array(conditions)[tangled])} "
            "from its other regressors. Merge or drop conditions with the same timing."
        )
    return RunDesign(conditions, [*confounds.names, *drifts], matrix, confounds.steady, timing)
