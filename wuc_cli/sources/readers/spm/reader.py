"""SPM: an estimated first-level SPM.mat, with its betas and residuals."""

import ntpath
import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import design_rank
from wuc_cli.errors import InputError, listing, reading
from wuc_cli.formats.hemispheres import joint_name
from wuc_cli.formats.matlab.reading import read_matlab
from wuc_cli.formats.paths import ending, label_runs, matching, refuse_mixed_subjects
from wuc_cli.formats.tables.cells import clean_name
from wuc_cli.record import note, warn
from wuc_cli.settings import Source
from wuc_cli.sources.first_level import Beta, FirstLevel, Fit, Run, Series, Share, checked_design
from wuc_cli.sources.naming import without_run_marks
from wuc_cli.sources.reader import Reader
from wuc_cli.sources.readers.spm.model import (
    Block,
    Struct,
    beta_image,
    indices,
    is_concatenated,
    read_blocks,
    recorded_scans,
    result_image,
    structs,
)
from wuc_cli.sources.readers.spm.residuals import find_residuals

_UNUSED_FIELDS = ("private", "xVol", "xCon", "xVi", "xM", "xsDes")
_MORE_NOISE = (
    "Run spm_write_residuals(SPM, NaN) in MATLAB; or, where there are no Res_* images, point "
    "--remap OLD=NEW at the scans."
)
_REFIT = (
    "Specify one session per run, or give each run conditions of its own (face_run1, face_run2, "
    "…), and estimate the model again."
)
_RESPONSE_SECONDS = 48  # how far a run's last event can reach into the next of a concatenated model


def recognises(paths: list[Path], source: Source) -> bool:
    path = paths[0]
    is_file = ending(path) == ".mat" and not path.name.upper().startswith(("TYPE", "DESIGN"))
    return is_file or (path / "SPM.mat").exists()


def models_below(folder: Path) -> list[Path]:
    return matching(folder, "*/SPM.mat") or matching(folder, "*/*/SPM.mat")


def read(paths: list[Path], source: Source) -> FirstLevel:
    """One SPM.mat, or several whose sessions are taken as further runs."""
    levels = [_read_model(path / "SPM.mat" if path.is_dir() else path, source) for path in paths]
    if len(levels) > 1:
        note(
            f"The sessions of {len(levels)} SPM models are numbered consecutively, in the order "
            "given."
        )
    n_runs = sum(len(level.runs) for level in levels)
    return _joined(levels, [str(index + 1) for index in range(n_runs)])


def read_folder(folder: Path, source: Source) -> FirstLevel:
    """A folder with one model for each run."""
    paths = models_below(folder)
    refuse_mixed_subjects(paths)
    levels = []
    for path in paths:
        levels.append(_read_model(path, source))
        if len(paths) > 1 and len(levels[-1].runs) > 1:
            raise InputError(
                f"{folder}: holds several SPM models ({listing(paths, 4)}). Since {path} has "
                "several runs, they may be other subjects or other models of the same scans. Name "
                "the SPM.mat files to use."
            )
    if len(levels) == 1:
        return levels[0]
    note(f"{folder}: its SPM models are taken as one subject's runs: {listing(paths, 4)}.")
    labels, named = label_runs(paths)
    return replace(_joined(levels, labels), origin=folder, named_runs=named)


def _refuse_hemispheres(levels: list[FirstLevel]) -> None:
    """SPM's GIFTI files do not state their hemisphere, so the two could pass for further runs."""
    on_surface = [
        level.origin
        for level in levels
        if any(beta.path.suffix == ".gii" for run in level.runs for beta in run.betas)
    ]
    for first, second in combinations(on_surface, 2):
        if joint_name(first, second):
            raise InputError(
                f"{first} and {second}: seem to be models of the two hemispheres, which SPM "
                "whitened apart. Analyse one at a time."
            )


def _joined(levels: list[FirstLevel], labels: list[str]) -> FirstLevel:
    _refuse_hemispheres(levels)
    runs = [run for level in levels for run in level.runs]
    return replace(
        levels[0],
        runs=tuple(replace(run, label=label) for run, label in zip(runs, labels, strict=True)),
        left_out=tuple(dict.fromkeys(name for level in levels for name in level.left_out)),
        plain_names=without_run_marks(*(level.runs for level in levels)),
    )


def _read_model(path: Path, source: Source) -> FirstLevel:
    content = read_matlab(path, ["SPM"], _UNUSED_FIELDS)
    if "SPM" not in content:
        raise InputError(f"{path}: holds no variable SPM. Give the SPM.mat of a first level.")
    with reading(path, "an SPM model", "Estimate the model again in SPM."):
        model = content["SPM"][0]
        _refuse_unusable(model, path)
        design, blocks = model["xX"][0], read_blocks(model)
        matrix = checked_design(np.asarray(design["xKXs"][0]["X"], float), path)
        if not matrix.shape[1] == len(model["Vbeta"]) == len(design["name"]):
            raise ValueError(f"{matrix.shape[1]} columns and {len(model['Vbeta'])} betas")
        by_run = _columns_by_run(model, blocks, path)
        variance = result_image(path, model["VResMS"][0]["fname"]) if model.get("VResMS") else None
        variance = variance if variance and variance.exists() else None
        residuals = find_residuals(model, blocks, path, source.remap)
        if residuals[0] and not variance:
            note(f"{path}: has no ResMS image beside it to check the residuals against.")
        covariance, dofs = np.asarray(design["Bcov"], float), _dofs(model, blocks, matrix)
        fit, scans, runs = Fit(path, matrix, covariance), _scans(model), []
        for index, (block, columns) in enumerate(zip(blocks, by_run, strict=True)):
            runs.append(
                Run(
                    str(index + 1),
                    tuple(Beta(name, beta_image(model, path, c)) for c, name in columns.items()),
                    residuals[index],
                    variance,
                    covariance=covariance[np.ix_(list(columns), list(columns))],
                    dof=dofs[index],
                    length=len(block.rows),
                    variance_divisor=float(np.ravel(design.get("trRV", design["erdf"]))[0]),
                    share=Share(fit, block.rows, tuple(columns), block.drifts.shape[1]),
                    time_courses=np.asarray(design["X"][block.rows][:, [*columns]], float),
                    anatomy=Series(beta_image(model, path, block.constant)),
                    scans=frozenset(scans[row] for row in block.rows if row < len(scans)),
                )
            )
        used = {column for columns in by_run for column in columns}
        others = (name for column, name in enumerate(design["name"]) if column not in used)
        left_out = dict.fromkeys(clean_name(re.sub(r"^Sn\(\d+\) ", "", name)) for name in others)
        return FirstLevel(
            "SPM",
            path,
            tuple(runs),
            left_out=tuple(left_out),
            plain_names=without_run_marks(runs),
            more_noise=_MORE_NOISE,
        )


def _refuse_unusable(model: Struct, path: Path) -> None:
    if not structs(model.get("Sess")):
        raise InputError(
            f"{path}: is a second-level model: it has no sessions. Give one subject's first level."
        )
    if not structs(model.get("Vbeta")) or not {"Bcov", "erdf"} <= set(model["xX"][0]):
        raise InputError(f"{path}: the model is not estimated. Run Model estimation in SPM first.")
    if is_concatenated(model) and len(model["Sess"]) > 1:
        raise InputError(
            f"{path}: its runs were concatenated into several sessions, so it does not say which "
            "betas are whose. Specify one session per run, and estimate it again."
        )
    basis = model["xBF"][0] if model.get("xBF") else {"name": "hrf"}
    # A Fourier set of order 1 has three functions: a constant, a sine and a cosine.
    is_set = basis["name"].startswith("Fourier") or np.ravel(basis.get("order", 2))[0] > 1
    if is_set and not basis["name"].startswith("hrf"):
        raise InputError(
            f"{path}: uses the basis set {basis['name']!r}, in which no single beta is a "
            "condition's amplitude. Refit with the canonical HRF, or list the betas you want in "
            "a betas table."
        )


def _scans(model: Struct) -> list[tuple[str, int]]:
    """The scans, with relative paths taken from the folder in which the model was estimated."""
    folder = str(model.get("swd") or "")
    return [(ntpath.normpath(ntpath.join(folder, name)), n) for name, n in recorded_scans(model)]


def _dofs(model: Struct, blocks: list[Block], matrix: Array) -> list[float]:
    """The runs' shares of SPM's dof, which are their own dof where SPM whitened separate runs."""
    separate = []
    for block in blocks:
        rows = matrix[block.rows]
        separate.append(len(rows) - design_rank(rows[:, rows.any(0)]) - block.drifts.shape[1])
    total = float(np.ravel(model["xX"][0]["erdf"])[0])
    return [round(dof * total / sum(separate), 6) for dof in separate]


def _condition_columns(model: Struct, session: Struct, path: Path, place: str) -> dict[int, str]:
    """The canonical column of each of the session's conditions that has events."""
    conditions, terms = structs(session["U"]), structs(session["Fc"])
    if len(terms) < len(conditions):
        raise ValueError(f"{len(conditions)} conditions, but columns for {len(terms)}")
    columns: dict[int, str] = {}
    # Fc also lists Volterra interactions, after the conditions.
    for inputs, term in zip(conditions, terms, strict=False):
        name = inputs["name"] if isinstance(inputs["name"], str) else inputs["name"][0]
        column = int(indices(session["col"])[indices(term["i"])[0]])
        if clean_name(name) != name:
            note(f"{path}: the name {name!r} is read without its outer spaces.")
        if np.any(model["xX"][0]["X"][:, column]):
            columns[column] = clean_name(name)
        else:
            note(
                f"{path}: {clean_name(name)} has no events in {place}, so it is treated as missing."
            )
    return columns


def _columns_by_run(model: Struct, blocks: list[Block], path: Path) -> list[dict[int, str]]:
    """For each run, the columns that are its betas, with their conditions' names."""
    if is_concatenated(model):
        return _concatenated_columns(model, blocks, path)
    by_run = [
        _condition_columns(model, block.session, path, f"session {number}")
        for number, block in enumerate(blocks, 1)
    ]
    if not any(by_run):
        raise InputError(
            f"{path}: has no conditions, only regressors. List the betas you want in a betas table."
        )
    return by_run


def _concatenated_columns(model: Struct, blocks: list[Block], path: Path) -> list[dict[int, str]]:
    tr = float(np.ravel(model["xY"][0].get("RT", 2))[0]) if structs(model.get("xY")) else 2
    by_run: list[dict[int, str]] = [{} for _ in blocks]
    spanning = []
    for column, name in _condition_columns(model, blocks[0].session, path, "any run").items():
        size = np.abs(model["xX"][0]["X"][:, column])
        active = np.flatnonzero(size > 1e-6 * size.max())
        index = next(i for i, block in enumerate(blocks) if active[0] <= block.rows[-1])
        rows = blocks[index].rows
        reach = min(_RESPONSE_SECONDS / tr, len(rows) / 2) if rows[-1] in active else 0
        if active[-1] <= rows[-1] + reach:
            by_run[index][column] = name
        else:
            spanning.append(name)
    if sum(map(bool, by_run)) < 2:
        raise InputError(
            f"{path}: its runs were concatenated into one session, with one beta across runs for "
            f"{listing(spanning) or 'its regressors'}, so there are no betas for each run. {_REFIT}"
        )
    if spanning:
        warn(f"{path}: {listing(spanning)} has one beta across runs, and is left out.")
    return by_run


READER = Reader(recognises, read, ("remap",), "SPM.mat")
FOLDER_READER = Reader(
    lambda paths, _: len(paths) == 1 and bool(models_below(paths[0])),
    lambda paths, source: read_folder(paths[0], source),
    READER.options,
)
