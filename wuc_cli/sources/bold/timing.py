"""When each volume of a run was taken, by the options, the BIDS sidecars and the image header."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, counted
from wuc_cli.formats.bids_inheritance import DESCRIPTION, Metadata, dataset_root, sidecars_of
from wuc_cli.formats.images.reading import Image
from wuc_cli.formats.paths import entities, sidecar_of
from wuc_cli.formats.text import read_json
from wuc_cli.record import note, warn
from wuc_cli.settings import GlmSettings

_SHORTEST_TR, _LONGEST_TR, _LONGEST_RUN = 0.05, 20.0, 6 * 3600.0
_TOLERANCE = 1e-3  # seconds
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_SPACING_KEYS = ("RepetitionTime", "VolumeTiming")
_FMRIPREP_WITH_START_TIME = (20, 2, 4)


@dataclass(frozen=True)
class Timing:
    """Each volume's time on the events' clock, in seconds. `tr` is None where they are uneven."""

    times: Array
    tr: float | None


def timing_files(image: Path, raw_root: Path) -> list[Path]:
    """Every file that `read_timing` may consult."""
    description = dataset_root(image) / DESCRIPTION
    files = [*sidecars_of(image), *sidecars_of(image, raw_root)]
    return [*files, description] if description.exists() else files


def read_timing(image: Image, settings: GlmSettings, raw_root: Path) -> Timing:
    """`raw_root` is the dataset that the image was made from, whose sidecars fill any gaps."""
    if settings.start_time is not None and not abs(settings.start_time) < 3600:
        raise InputError(f"--start-time {settings.start_time:g}: is not plausible. Give seconds.")
    if settings.tr is not None and settings.start_time is not None:
        with suppress(InputError):  # the options say all that is needed
            _warn_if_overruled(Metadata(image.path))
        tr = _checked_tr(image, settings.tr, "--tr")
        return Timing(settings.start_time + tr * np.arange(image.count), tr)
    stated = Metadata(image.path)
    spacing = _spacing(image, settings, stated, raw_root)
    if settings.start_time is not None:
        return Timing(spacing.times - spacing.times[0] + settings.start_time, spacing.tr)
    if spacing.times[0]:
        warn(
            f"{image.path}: its VolumeTiming begins at {spacing.times[0]:g} s, and is taken to be "
            "on the events' clock. If onsets count from the first volume, give --start-time 0."
        )
    return Timing(spacing.times + _start_time(image, stated, raw_root, spacing.tr), spacing.tr)


def _warn_if_overruled(stated: Metadata) -> None:
    origin = stated.origin(*_SPACING_KEYS)
    if origin and stated.get("VolumeTiming", origin) is not None:
        warn(f"{origin}: its VolumeTiming is not used, since --tr is given.")


def _spacing(image: Image, settings: GlmSettings, stated: Metadata, raw_root: Path) -> Timing:
    def even(tr: float, origin: str) -> Timing:
        return Timing(_checked_tr(image, tr, origin) * np.arange(image.count), tr)

    if settings.tr is not None:
        _warn_if_overruled(stated)
        return even(settings.tr, "--tr")
    is_raw = not stated.origin(*_SPACING_KEYS)
    stated = Metadata(image.path, raw_root) if is_raw else stated
    if (origin := stated.origin(*_SPACING_KEYS)) is None:
        if (tr := _header_tr(image)) is None:
            raise InputError(
                f"{image.path}: states no repetition time (TR). Give it with --tr SECONDS."
            )
        return even(tr, "the image header")
    if stated.get("VolumeTiming", origin) is not None:
        return _listed_times(image, stated, origin)
    # No subject's name, so that a study says this once and not for every run.
    name = "the image sidecar" if origin.name == sidecar_of(image.path).name else origin.name
    name = "a sidecar of the subject" if name.startswith("sub-") else name
    tr = _seconds(stated.get("RepetitionTime"), "RepetitionTime", origin, "--tr")
    return even(tr, f"{name} in the raw dataset" if is_raw else name)


def _header_tr(image: Image) -> float | None:
    if not hasattr(image.header, "get_xyzt_units"):
        return image.time_step
    step = float(f"{image.header['pixdim'][4]:.7g}")  # undoes float32's rounding
    unit = {8: "sec", 16: "msec", 24: "usec"}.get(int(image.header["xyzt_units"]) & 0x38, "")
    # A step of 1 without a unit is what programs write when they do not know.
    return None if step == 0 or (step == 1 and not unit) else step * _SECONDS.get(unit, 1.0)


def _checked_tr(image: Image, tr: float, origin: str) -> float:
    if not _SHORTEST_TR <= tr <= _LONGEST_TR:
        raise InputError(
            f"{image.path}: a TR of {tr:g} s, from {origin}, is not plausible. "
            "Give it in seconds with --tr."
        )
    if (header := _header_tr(image)) and abs(header - tr) > _TOLERANCE:
        note(f"The TR is {tr:g} s, from {origin}, though the image header says {header:g} s.")
    elif origin != "--tr":
        note(f"The TR is {tr:g} s, from {origin}.")
    return float(tr)


def _seconds(value: Any, key: str, origin: Path | None, option: str) -> float:
    """A sidecar's number, which people sometimes put in quotation marks."""
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and abs(seconds := float(value)) < _LONGEST_RUN:
            return seconds
    raise InputError(
        f"{origin}: {str(value)[:40]} in its {key} is not plausible as a number of seconds. "
        f"Mend the file, or give {option}."
    )


def _list_of_seconds(stated: Metadata, key: str, option: str) -> Array:
    values, origin = stated.get(key), stated.origin(key)
    values = values if isinstance(values, list) else [values]
    return np.array([_seconds(value, key, origin, option) for value in values])


def _listed_times(image: Image, stated: Metadata, origin: Path) -> Timing:
    times = _list_of_seconds(stated, "VolumeTiming", "--tr")
    if len(times) != image.count:
        raise InputError(
            f"{origin}: its VolumeTiming has {counted(len(times), 'time')}, but {image.path} has "
            f"{image.count} volumes. List one time for each volume."
        )
    steps = np.diff(times)
    if steps.min() < _SHORTEST_TR:
        raise InputError(
            f"{origin}: its VolumeTiming does not rise by {_SHORTEST_TR} s or more from each "
            "volume to the next. List the times in seconds, in the order of the volumes."
        )
    if (tr := stated.get("RepetitionTime", origin)) is not None and not np.allclose(
        steps, _seconds(tr, "RepetitionTime", origin, "--tr"), atol=_TOLERANCE
    ):
        warn(f"{origin}: its RepetitionTime is not used, since it contradicts its VolumeTiming.")
    note("The volumes' times are those that the sidecar lists as VolumeTiming.")
    return Timing(times, float(steps.mean()) if np.ptp(steps) < 1e-6 else None)


def _start_time(image: Image, stated: Metadata, raw_root: Path, tr: float | None) -> float:
    """The moment within a volume's acquisition that its values stand for."""
    if origin := stated.origin("StartTime"):
        start = _seconds(stated.get("StartTime"), "StartTime", origin, "--start-time")
        if start:
            note(f"The first volume is at {start:g} s, by the sidecar's StartTime.")
        return start
    is_preprocessed = "desc" in entities(image.path) or "_preproc." in image.path.name
    if (corrected := stated.get("SliceTimingCorrected")) is None:
        return _unstated_start_time(image, stated, raw_root) if is_preprocessed else 0.0
    if str(corrected).lower() in ("false", "0", "no"):
        return 0.0
    middle = _middle_slice_time(image, stated, raw_root) if is_preprocessed else None
    if is_preprocessed and middle is None:
        middle = _half_acquisition(stated, tr)
    if middle is None:
        raise InputError(
            f"{stated.origin('SliceTimingCorrected')}: says that slice times were corrected, but "
            "has no StartTime to say to which slice. Give that slice's time with --start-time: "
            "0 for the first slice, or half the TR for the middle one."
        )
    warn(
        "Slice times were corrected, but no StartTime is stated. The first volume is taken to be "
        f"at {middle:g} s, the middle of its acquisition, which is fMRIPrep's default. For another "
        "reference slice, give its time with --start-time."
    )
    return middle


def _unstated_start_time(image: Image, stated: Metadata, raw_root: Path) -> float:
    """Older fMRIPrep corrected slice times wherever they were known, and did not say so."""
    middle = None
    with suppress(InputError):  # nothing says that the raw sidecars matter
        middle = _middle_slice_time(image, stated, raw_root)
    if not middle:
        return 0.0
    version = _fmriprep_version(dataset_root(image.path))
    if version and version < _FMRIPREP_WITH_START_TIME:
        warn(
            "This version of fMRIPrep corrected slice times without stating it, so the first "
            f"volume is taken to be at {middle:g} s, the middle of its acquisition. If you turned "
            "the correction off, give --start-time 0."
        )
        return middle
    warn(
        "The sidecars give slice times, but do not say whether they were corrected, so the first "
        "volume is taken to be at 0 s. If they were corrected to the middle slice, as fMRIPrep "
        f"does, give --start-time {middle:g}."
    )
    return 0.0


def _middle_slice_time(image: Image, stated: Metadata, raw_root: Path) -> float | None:
    stated = stated if stated.get("SliceTiming") else Metadata(image.path, raw_root)
    if not stated.get("SliceTiming"):
        return None
    times = _list_of_seconds(stated, "SliceTiming", "--start-time")
    if not 0 <= times.min() <= times.max() <= _LONGEST_TR:
        raise InputError(
            f"{stated.origin('SliceTiming')}: its SliceTiming is not in seconds. Mend the file, "
            "or give --start-time."
        )
    return round(float(times.min() + times.max()) / 2, 3)


def _half_acquisition(stated: Metadata, tr: float | None) -> float | None:
    def seconds(key: str) -> float:
        return _seconds(stated.get(key) or 0, key, stated.origin(key), "--start-time")

    if tr is not None:
        return (tr - seconds("DelayTime")) / 2
    return (seconds("FrameAcquisitionDuration") or seconds("AcquisitionDuration")) / 2 or None


def _fmriprep_version(root: Path) -> tuple[int, ...] | None:
    if not (root / DESCRIPTION).exists():
        return None
    description = read_json(root / DESCRIPTION)
    makers = description.get("GeneratedBy") or description.get("PipelineDescription")
    for maker in makers if isinstance(makers, list) else [makers]:
        if isinstance(maker, dict) and str(maker.get("Name")).lower() == "fmriprep":
            return tuple(map(int, re.findall(r"\d{1,9}", str(maker.get("Version")))[:3]))
    return None
