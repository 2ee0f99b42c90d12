"""File names: globs, endings, BIDS entities, and pairing files with runs."""

import glob
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.hemispheres import hemisphere_files
from wuc_cli.record import note, warn
from wuc_cli.settings import Paths

_COMPRESSED_IMAGES = tuple(
    kind + packing
    for kind in (".nii", ".img", ".hdr", ".brik")
    for packing in (".gz", ".bz2", ".zst")
)
_SURFACE_IMAGES = (
    *(f".{kind}.gii" for kind in ("func", "shape", "label", "surf", "time")),
    *(f".{kind}.nii" for kind in ("dtseries", "dscalar", "dlabel")),
    *(".gii.gz", ".gii.dset"),
)
_DOUBLE_ENDINGS = (*_COMPRESSED_IMAGES, *_SURFACE_IMAGES, ".tsv.gz")
_LOOSE_RUN = re.compile(r"(?:(?<![a-z])[Rr]un_?|(?<![A-Za-z0-9])r(?=\d\d(?!\d)))(\d+)")  # run1, r01
# A label may hold a plus, but those in AFNI's sub-01+tlrc and FEAT's run-1+.feat end it.
LABEL = r"(?:[a-zA-Z0-9]|\+(?=\+*[a-zA-Z0-9_])(?!(?:orig|acpc|tlrc)(?![a-zA-Z0-9])))+"
IMAGE_ENDINGS = (
    *_COMPRESSED_IMAGES,
    *_SURFACE_IMAGES,
    *(".nii", ".img", ".hdr", ".head", ".brik", ".mgh", ".mgz", ".gii", ".annot", ".label"),
)


def natural_key(name: object) -> list[tuple[int, str]]:
    """Sorts run-2 before run-10."""
    parts = re.split(r"([0-9]{1,18})", str(name))
    return [(int(part), "") if index % 2 else (-1, part) for index, part in enumerate(parts)]


def expand(paths: Paths) -> list[Path]:
    """The given files, with quoted globs expanded in natural order."""
    found: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        name = os.path.expanduser(given)  # noqa: PTH111 (Path.expanduser raises on unknown users)
        if os.path.lexists(name) or not re.search(r"[*?\[]", name):
            found.append(Path(name))
            continue
        matches = glob.glob(name, recursive=True)  # noqa: PTH207 (patterns may be absolute)
        if not matches:
            raise InputError(f"{name}: no file matches this pattern. Check the path.")
        found.extend(map(Path, sorted(matches, key=natural_key)))
    return found


def matching(folder: Path, *patterns: str) -> list[Path]:
    """The folder's matches in natural order, without hidden files such as macOS's ._ copies."""
    found = {path for pattern in patterns for path in folder.glob(pattern)}
    return sorted((path for path in found if not path.name.startswith(".")), key=natural_key)


def require(path: Path) -> Path:
    if len(files := hemisphere_files(path)) > 1:
        for file in files:
            require(file)
        return path
    if os.path.islink(path) and not os.path.exists(path):  # noqa: PTH110, PTH114
        raise InputError(
            f"{path}: is a link to a file that is not there. "
            "In a DataLad dataset, fetch it with `datalad get`."
        )
    if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on names that are too long)
        raise InputError(f"{path}: no such file. Check the path.")
    return path


def refuse_repeats(paths: Sequence[Path], what: str) -> None:
    repeated = [path for path, count in Counter(p.resolve() for p in paths).items() if count > 1]
    if repeated:
        raise InputError(f"{repeated[0]}: is given more than once as {what}. Give each file once.")


def ending(path: Path) -> str:
    name = path.name.lower()
    return next((end for end in _DOUBLE_ENDINGS if name.endswith(end)), path.suffix.lower())


def stem(path: Path) -> str:
    return path.name[: len(path.name) - len(ending(path))]


def is_image(path: Path) -> bool:
    return ending(path) in IMAGE_ENDINGS


def sidecar_of(path: Path) -> Path:
    return path.with_name(stem(path) + ".json")


def distinct_stems(paths: Sequence[Path]) -> list[str]:
    """Each file's stem, led by as many of its folders as it takes to tell the files apart."""
    parts = [(*path.absolute().parent.parts[1:], stem(path)) for path in paths]
    names = []
    for own in parts:
        rivals = [other for other in parts if other != own]
        depth = 1
        while depth < len(own) and any(other[-depth:] == own[-depth:] for other in rivals):
            depth += 1
        names.append("/".join(own[-depth:]))
    return [
        name + ending(path) if names.count(name) > 1 else name
        for name, path in zip(names, paths, strict=True)
    ]


def entities(path: Path) -> dict[str, str]:
    """The key-value pairs of a BIDS file name."""
    return dict(re.findall(rf"(?:^|[_.])([a-zA-Z]+)-({LABEL})", stem(path)))


def plain_label(label: str) -> str:
    """A run's label, such that `1`, `01`, `1.0` and `run-01` are the same run."""
    label = unicodedata.normalize("NFKC", label)
    number = re.fullmatch(r"(?:run[-_ ]?)?([0-9]{1,18})(?:\.0*)?", label, re.IGNORECASE)
    return str(int(number[1])) if number else label


def _entity(path: Path, key: str) -> str | None:
    """An entity from the file's name or else from the nearest of its two folders."""
    for part in reversed(path.parts[-3:]):
        if found := re.search(rf"(?:^|[_.]){key}-({LABEL})", part):
            return found[1] if key == "sub" else plain_label(found[1])
        if key == "run" and (found := _LOOSE_RUN.search(part)):
            return plain_label(found[1])
    return None


def run_labels(paths: Sequence[Path]) -> list[str] | None:
    """Each file's `run-` entity, with whatever others it takes to tell them apart, or None."""
    runs = [_entity(path, "run") for path in paths]
    if None in runs:
        return None
    labels = [str(run) for run in runs]
    if len(set(labels)) < len(labels):
        keys = [
            key
            for key in ("ses", "task", "acq", "dir")
            if len({_entity(path, key) for path in paths}) > 1
        ]
        labels = [
            "_".join([*(f"{key}-{_entity(path, key)}" for key in keys), f"run-{run}"])
            for path, run in zip(paths, runs, strict=True)
        ]
    return labels if len(set(labels)) == len(labels) else None


def label_runs(paths: Sequence[Path]) -> tuple[list[str], bool]:
    """A label for each file's run, and whether the files' names gave them."""
    if named := run_labels(paths):
        return named, True
    if None not in (runs := [_entity(path, "run") for path in paths]):
        twins = [path for path, run in zip(paths, runs, strict=True) if runs.count(run) > 1]
        warn(
            f"{listing(twins, 4)}: share their run numbers, but are taken as independent runs. "
            "If they are versions of the same runs, distances are far too large: give one version."
        )
    return [str(index + 1) for index in range(len(paths))], False


def pair_with_runs(
    files: Sequence[Path], runs: Sequence[str], option: str, *, named: bool
) -> list[Path]:
    """One file for each run: by `run-` entity where the runs are `named`, otherwise by position."""
    if len(files) != len(runs):
        raise InputError(
            f"{option} has {counted(len(files), 'file')} ({listing(files, 3)}), but there are "
            f"{counted(len(runs), 'run')}. Give one file per run."
        )
    labels = run_labels(files)
    if labels is not None and set(labels) == set(runs) and named:
        return [files[labels.index(run)] for run in runs]
    if labels is not None and named and all(re.search(r"^\d+$|run-", run) for run in runs):
        raise InputError(
            f"{option} names the runs {listing(labels)} ({listing(files, 2)}), but the data have "
            f"the runs {listing(runs)}. Give the files of the same runs."
        )
    if len(set(files)) > 1:
        in_order = list(files) == sorted(files, key=natural_key)
        (note if in_order else warn)(
            f"{option} files are paired with runs by position, since run- entities do not name "
            f"them all. Their order is {listing(files, 2 if in_order else 4)}."
        )
    return list(files)


def subject_of(path: Path) -> str | None:
    return _entity(path, "sub")


def refuse_mixed_subjects(paths: Sequence[Path]) -> None:
    subjects = {subject_of(path): path for path in paths if subject_of(path)}
    if len(subjects) > 1:
        raise InputError(
            f"{listing(subjects.values(), 3)}: belong to different subjects. "
            "Give one subject's files; `wuc group` combines subjects."
        )


def find_image(without_ending: Path) -> Path:
    """The image of this name with whichever ending exists, or else with .nii.gz."""
    endings = (".nii.gz", ".nii", ".img", ".img.gz", ".nii.bz2", ".nii.zst")
    options = [Path(f"{without_ending}{end}") for end in endings]
    return next((option for option in options if option.exists()), options[0])
