"""AFNI's datasets: sub-brick labels, and which bucket and residuals belong to a design."""

import html
import os
import re
from pathlib import Path

from wuc_cli.errors import InputError, listing
from wuc_cli.formats.images.reading import Image, open_image
from wuc_cli.formats.paths import ending, matching, run_labels, stem
from wuc_cli.record import Record, note, recording, warn
from wuc_cli.sources.first_level import Series
from wuc_cli.sources.readers.afni.xmat import Xmat, option_values

DATASET_ENDINGS = (".head", ".nii", ".nii.gz")
_AFNI_EXTENSION = 4
_AVERAGED_SCANS = 4
_RESIDUAL_NAME = re.compile("errts|wherr|resid", re.IGNORECASE)


def _attribute(image: Image, name: str) -> str:
    """A text from a HEAD file or from AFNI's extension of a NIfTI header."""
    if ending(image.path) == ".head":
        return str(image.header.info.get(name, ""))
    for extension in getattr(image.header, "extensions", ()):
        if extension.get_code() == _AFNI_EXTENSION:
            text = extension.content.decode(errors="replace")
            if found := re.search(rf'atr_name\s*=\s*"{name}"[^>]*>([^<]*)<', text):
                return html.unescape("".join(re.findall(r'"([^"]*)"', found[1])))
    return ""


def brick_labels(image: Image) -> list[str]:
    labels = _attribute(image, "BRICK_LABS")
    return labels.split("~") if labels else []


def beta_bricks(image: Image) -> dict[str, int]:
    """The sub-brick of each column's beta, by the column's label.

    A -bucket or -Rbuck adds `_Coef` to the labels. A -cbucket or -Rbeta holds betas only, and has
    the labels as they are.
    """
    labels = brick_labels(image)
    if all(re.fullmatch(r".+#\d+", label) for label in labels):
        return {label: index for index, label in enumerate(labels)}
    return {n.removesuffix("_Coef"): i for i, n in enumerate(labels) if n.endswith("_Coef")}


def is_reml(image: Image) -> bool:
    named = re.search("reml|wherr", image.path.name, re.IGNORECASE)
    return bool(named) or "3dREMLfit" in _attribute(image, "HISTORY_NOTE")


def is_whitened(image: Image) -> bool:
    whitened = map(_prefix, option_values(_attribute(image, "HISTORY_NOTE"), "Rwherr"))
    return "wherr" in image.path.name.lower() or _prefix(image.path.name) in whitened


def _prefix(name: str) -> str:
    """A dataset's name without its folder, view and ending."""
    return re.sub(r"(\+(orig|tlrc|acpc))?\.?(HEAD|BRIK(\.gz)?|nii(\.gz)?)?$", "", Path(name).name)


def _datasets_beside(xmat: Xmat) -> list[Path]:
    return [path for path in matching(xmat.path.parent, "*") if ending(path) in DATASET_ENDINGS]


def _named_in_command(xmat: Xmat, options: str) -> list[str]:
    return [_prefix(name) for name in option_values(xmat.command, options)]


def _peek(path: Path) -> Image | None:
    try:
        with recording(Record()):  # looking at a header does not make the file an input
            return open_image(path)
    except InputError:
        return None


def _narrow(xmat: Xmat, candidates: list[Path], *options: str, shared: bool) -> list[Path]:
    """Of several datasets, those that the design's command line or run entity points to."""
    own_run = run_labels([xmat.path])
    if shared and own_run:
        candidates = [path for path in candidates if run_labels([path]) in (own_run, None)]
    for name in (name for option in options for name in _named_in_command(xmat, option)):
        for spelling in (name, f"{name}_REML"):
            if named := [path for path in candidates if _prefix(path.name) == spelling]:
                return named
    return candidates


def find_bucket(xmat: Xmat, labels: list[str], given: list[Path], shared: bool) -> Image | None:
    """The dataset with a beta for each label; None where there are no datasets.

    `shared` says that other designs lie in the same folder.
    """
    paths = given or [p for p in _datasets_beside(xmat) if not _RESIDUAL_NAME.search(p.name)]
    images = {path: open_image(path) if given else _peek(path) for path in paths}
    fitting = [
        path for path, image in images.items() if image and set(labels) <= set(beta_bricks(image))
    ]
    if not fitting:
        expected = _named_in_command(xmat, "bucket|cbucket")
        if meant := given or [path for path in paths if _prefix(path.name) in expected]:
            open_image(meant[0])
            raise InputError(
                f"{meant[0]}: has no sub-bricks for {listing(labels, 3)}. Give the bucket "
                f"fitted with {xmat.path}, with its labels (do not set AFNI_NIFTI_NOEXT)."
            )
        return None
    chosen = _narrow(xmat, fitting, "bucket", "cbucket", shared=shared)
    # A fit's bucket and its betas alone hold the same numbers.
    with_statistics = [
        path
        for path, image in images.items()
        if image and path in chosen and f"{labels[0]}_Coef" in brick_labels(image)
    ]
    chosen = with_statistics or chosen
    if len(chosen) != 1:
        raise InputError(
            f"{xmat.path}: could belong to any of {listing(fitting, 4)}. Name the design and its "
            "bucket, as in `wuc rdm X.xmat.1D stats+tlrc.HEAD`."
        )
    if len(fitting) > 1 and not shared and not given:
        note(f"{xmat.path}: betas come from {chosen[0].name}; name another bucket to use that.")
    return open_image(chosen[0])


def _is_of_another_fit(xmat: Xmat, residuals: Image) -> bool:
    """Whether the residuals' history names other data or another design than the design's does."""
    _, program, call = _attribute(residuals, "HISTORY_NOTE").rpartition("3dDeconvolve")
    if not (program and xmat.command) or "3dTproject" in call:
        return False
    call = call.split("\\n")[0]  # AFNI writes a line break as these two characters
    for option in ("input", "x1D"):
        ours, theirs = (option_values(text, option) for text in (xmat.command, call))
        if ours and theirs and ours[0] != theirs[0]:
            return True
    return False


def find_residuals(xmat: Xmat, bucket: Image | None, shared: bool) -> Image | None:
    """The residuals of the same fit as the bucket: REML with REML, and whitened ones first."""
    named = _named_in_command(xmat, "errts")
    history = _attribute(bucket, "HISTORY_NOTE") if bucket else ""
    named += map(_prefix, option_values(history, "Rerrts|Rwherr"))
    reml, paths, whitened = bool(bucket and is_reml(bucket)), [], []
    for path in _datasets_beside(xmat):
        if not (_RESIDUAL_NAME.search(stem(path)) or _prefix(path.name) in named):
            continue
        if (candidate := _peek(path)) is None:  # its fault is reported if it is chosen
            paths += [path] * (bool(re.search("reml|wherr", path.name.lower())) == reml)
        elif is_reml(candidate) == reml:
            paths.append(path)
            whitened += [path] * is_whitened(candidate)
    paths = whitened or paths
    foreign = [p for p in paths if (image := _peek(p)) and _is_of_another_fit(xmat, image)]
    chosen = _narrow(xmat, [p for p in paths if p not in foreign], "errts", shared=shared)
    if foreign and not chosen:
        warn(
            f"{listing(foreign, 3)}: is not used, since its history shows that it comes from "
            f"another fit than {xmat.path}."
        )
    if len(chosen) > 1:
        note(
            f"{xmat.path}: none of {listing(chosen, 3)} is used, since it is not clear which fits."
        )
    if len(chosen) != 1:
        return None
    image = open_image(chosen[0])
    if image.count not in (xmat.n_full, len(xmat.good)):
        raise InputError(
            f"{image.path}: has {image.count} volumes, but {xmat.path} has {xmat.n_full} time "
            "points. Give the residuals of this fit with --residuals, or move the file away."
        )
    return image if image.data_path.exists() else None


def _input_of(xmat: Xmat, run: int) -> tuple[str, int] | None:
    """The dataset that the design's command gives for a run, and where the run starts in it."""
    names = option_values(xmat.command, "input")
    if len(names) not in (1, len(xmat.run_starts)):
        return None
    name, start = (names[0], int(xmat.run_starts[run])) if len(names) == 1 else (names[run], 0)
    return os.path.normpath(xmat.path.parent / name), start


def recorded_scans(xmat: Xmat, run: int) -> frozenset[tuple[str, int]]:
    if (found := _input_of(xmat, run)) is None:
        return frozenset()
    volumes = xmat.good[xmat.run_of_row == run] - xmat.run_starts[run] + found[1]
    return frozenset((found[0], volume) for volume in volumes.tolist())


def find_anatomy(xmat: Xmat, run: int, bucket: Image | None) -> Series | None:
    """The run's baseline, which -bout and -cbucket save, or else its first uncensored scans."""
    label = f"Run#{run + 1}Pol#0"
    if bucket and label in beta_bricks(bucket):
        return Series(bucket.path, (beta_bricks(bucket)[label],))
    named = _named_in_command(xmat, "cbucket")
    for path in _datasets_beside(xmat) if named else ():
        if _prefix(path.name) in named and (image := _peek(path)) and label in beta_bricks(image):
            return Series(path, (beta_bricks(image)[label],))
    scans = sorted(recorded_scans(xmat, run))[:_AVERAGED_SCANS]
    for name in (scans[0][0], f"{scans[0][0].rstrip('.')}.HEAD") if scans else ():
        if os.path.isfile(name):  # noqa: PTH113 (Path.is_file raises on names that are too long)
            return Series(Path(name), tuple(volume for _, volume in scans))
    return None
