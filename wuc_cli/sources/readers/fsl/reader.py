"""FSL FEAT: one first-level folder a run."""

import re
from collections import ChainMap
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import design_rank, remove_fit
from wuc_cli.errors import InputError, listing, reading
from wuc_cli.formats.paths import (
    find_image,
    label_runs,
    matching,
    refuse_mixed_subjects,
    run_labels,
)
from wuc_cli.formats.tables.cells import clean_name
from wuc_cli.formats.text import read_text
from wuc_cli.record import note
from wuc_cli.settings import Source
from wuc_cli.sources.first_level import (
    Beta,
    Design,
    FirstLevel,
    Residuals,
    Run,
    Series,
    checked_design,
)
from wuc_cli.sources.naming import without_run_marks
from wuc_cli.sources.reader import Reader
from wuc_cli.sources.readers.fsl.alignment import check_feat_alignment
from wuc_cli.sources.readers.fsl.stats_folder import HCP_FOLDERS, StatsFolder

_SINUSOID, _INTERACTION, _VOXELWISE, _EMPTY = 1, 4, 9, 10
_BASIS_SETS = {4: "gamma", 5: "sinusoid", 6: "FIR"}
_OPTIMAL_BASIS = 7  # FLOBS, whose first function is a canonical response
_CURE = "Run FEAT's statistics again."


@dataclass(frozen=True)
class _Ev:
    name: str
    column: int
    n_functions: int
    width: int
    shape: int
    convolve: int


def _folders(paths: list[Path]) -> list[Path]:
    folders = [path.parent if path.name in ("design.fsf", *HCP_FOLDERS) else path for path in paths]
    if len(paths) == 1 and not (folders[0] / "design.fsf").exists():
        return matching(folders[0], "*.feat", "*/*.feat") or folders
    return folders


def recognises(paths: list[Path], source: Source) -> bool:
    first = _folders(paths)[0]
    return (first / "design.fsf").exists() or first.suffix in (".feat", ".gfeat")


def read(paths: list[Path], source: Source) -> FirstLevel:
    folders = _folders(paths)
    refuse_mixed_subjects(folders)
    originals = [folder.with_name(folder.name.replace("+", "")) for folder in folders]
    if len(set(originals)) < len(folders):
        raise InputError(
            f"{listing(f for f in folders if '+' in f.name)}: is FEAT's rerun of another folder "
            "here, not a further run. Name the FEAT folders to use, one for each run."
        )
    if len(paths) == 1 < len({folder.parent for folder in folders}) and not run_labels(folders):
        raise InputError(
            f"{paths[0]}: has FEAT folders in several places ({listing(folders, 4)}), which may "
            "be versions of the same runs. Name those to use, one for each run."
        )
    labels, named = label_runs(folders)
    stats = list(map(StatsFolder.of, folders, paths if len(paths) == len(folders) else folders))
    levels = list(map(_read_run, folders, labels, stats))
    runs = tuple(level.runs[0] for level in levels)
    note("FEAT saves no covariance of its estimates, so Σ_K is that of the unwhitened design.")
    if len(folders) > 1 and not stats[0].is_hcp:  # the HCP fits its runs in a standard space
        check_feat_alignment(folders, source.assume_aligned)
    return FirstLevel(
        "the HCP's FEAT" if stats[0].is_hcp else "FSL FEAT",
        paths[0],
        runs,
        left_out=tuple(dict.fromkeys(name for level in levels for name in level.left_out)),
        plain_names=without_run_marks(runs),
        unusable=dict(ChainMap(*(level.unusable for level in levels))),
        doubtful={name: reason for level in levels for name, reason in level.doubtful.items()},
        named_runs=named,
        more_noise=f"Keep {stats[0].path.name}/res4d"
        + " or filtered_func_data" * (not stats[0].is_hcp)
        + " in each FEAT folder.",
    )


def _read_fsf(path: Path) -> dict[str, str]:
    """The `set fmri(key) value` lines. The file is Tcl, but is never evaluated."""
    lines = re.findall(r"^[ \t]*set[ \t]+fmri\((\S+)\)[ \t]+(.*)$", read_text(path), re.MULTILINE)
    return {key: value.strip().strip('"') for key, value in lines}


def _recorded_scans(path: Path, n_volumes: int) -> frozenset[tuple[str, int]]:
    """The run's input; none where the set-up lists those of several runs."""
    names = re.findall(r'^[ \t]*set[ \t]+feat_files\(\d+\)[ \t]+"?([^"\n]+)', read_text(path), re.M)
    if len(names) != 1:
        return frozenset()
    name = re.sub(r"\.nii(\.gz)?$", "", names[0].strip())
    return frozenset((str(path.parent / name), volume) for volume in range(n_volumes))


def _read_matrix(path: Path) -> Array:
    head, _, body = read_text(path).partition("/Matrix")
    with reading(path, "a FEAT design", _CURE):
        stated = dict(re.findall(r"/(NumWaves|NumPoints)\s+(\d+)", head))
        matrix = checked_design(np.array(body.split(), float), path)
        return matrix.reshape(int(stated["NumPoints"]), int(stated["NumWaves"]))


def _read_evs(path: Path, settings: dict[str, str], matrix: Array) -> list[_Ev]:
    with reading(path, "a FEAT set-up", _CURE):
        evs, column, n_unwritten = [], 0, 0
        for index in range(1, int(settings["evs_orig"]) + 1):
            shape, convolve = (int(settings[f"{key}{index}"]) for key in ("shape", "convolve"))
            name = clean_name(settings.get(f"evtitle{index}", "")) or f"EV{index}"
            n_functions = 1
            if convolve in (*_BASIS_SETS, _OPTIMAL_BASIS):
                n_functions = int(settings[f"basisfnum{index}"])
            elif shape == _SINUSOID and not convolve:
                n_functions += int(settings.get(f"nharmonics{index}", 0))
            if shape == _EMPTY:  # FEAT never convolves it, though evs_real may count its basis
                n_functions, n_unwritten = 1, n_unwritten + n_functions - 1
            width = n_functions + int(settings.get(f"deriv_yn{index}", 0))
            if min(width, n_functions) < 1:
                raise ValueError(f"{name} has {width} columns")
            if shape == _EMPTY and np.abs(matrix[:, column : column + 1]).max(initial=0) > 1e-6:
                raise ValueError(f"{name} is empty, but column {column + 1} of design.mat is not")
            evs.append(_Ev(name, column, n_functions, width, shape, convolve))
            column += width
        if (
            int(settings["evs_real"]) not in (column, column + n_unwritten)
            or column > matrix.shape[1]
        ):
            raise ValueError(f"its EVs take {column} columns, which design.mat does not match")
    return evs


def _read_run(folder: Path, label: str, stats: StatsFolder) -> FirstLevel:
    settings = {} if folder.suffix == ".gfeat" else _read_fsf(folder / "design.fsf")
    if folder.suffix == ".gfeat" or settings.get("level", "1") != "1":
        raise InputError(
            f"{folder}: is a higher-level analysis. Give the first-level FEAT folders."
        )
    matrix = _read_matrix(folder / "design.mat")
    evs = _read_evs(folder / "design.fsf", settings, matrix)
    conditions, left_out, unusable = [], [], {}
    for ev in evs:
        if ev.convolve in _BASIS_SETS and ev.n_functions > 1:
            unusable[ev.name] = (
                f"{folder}: {ev.name} uses {_BASIS_SETS[ev.convolve]} basis functions, so no "
                "single beta is its amplitude. Refit with an HRF, or list the pe images in a "
                "betas table."
            )
            continue
        left_out += [f"{ev.name} derivative"] * (ev.width > 1)
        if ev.shape in (_INTERACTION, _VOXELWISE):
            left_out.append(ev.name)
        elif ev.shape == _EMPTY or not matrix[:, ev.column].any():
            note(f"{folder}: the EV {ev.name} is empty, so that condition is missing there.")
        else:
            conditions.append(ev)
    if not conditions:
        no_events = f"{folder}: has no EV with events. Leave this run out."
        raise InputError(next(iter(unusable.values()), no_events))
    n_confounds = matrix.shape[1] - sum(ev.width for ev in evs)
    left_out += [f"the columns of motion and confounds ({n_confounds})"] * (n_confounds > 0)
    with_mean = np.column_stack([matrix, np.ones(len(matrix))])  # FILM demeans the data
    voxelwise = any(ev.shape == _VOXELWISE for ev in evs)
    residuals, dof = _find_residuals(stats, with_mean, voxelwise)
    is_ols = settings.get("prewhiten_yn") == "0" and not stats.is_hcp  # the HCP always whitens
    if residuals and is_ols and not voxelwise:
        residuals = replace(residuals, orthogonal_to=Design(folder / "design.mat", matrix, ()))
    variance = stats.image("sigmasquareds")
    run = Run(
        label,
        tuple(Beta(ev.name, stats.image(f"pe{ev.column + 1}")) for ev in conditions),
        residuals,
        variance if variance.exists() else None,
        Design(folder / "design.mat", with_mean, tuple(ev.column for ev in conditions)),
        dof=dof,
        length=len(matrix),
        # The HCP's set-up is a template, whose input is not what was fitted.
        scans=frozenset() if stats.is_hcp else _recorded_scans(folder / "design.fsf", len(matrix)),
    )
    doubtful = {
        ev.name: "not convolved and perhaps confounds" for ev in conditions if not ev.convolve
    }
    return FirstLevel(
        "FSL FEAT", folder, (run,), left_out=tuple(left_out), unusable=unusable, doubtful=doubtful
    )


def _find_residuals(
    stats: StatsFolder, design: Array, voxelwise: bool
) -> tuple[Residuals | None, float]:
    saved, data = stats.image("res4d"), find_image(stats.path.parent / "filtered_func_data")
    dof = float(len(design) - design_rank(design))
    if not saved.exists() and data.exists() and not voxelwise:
        note(
            "Where stats/res4d is absent, residuals are recomputed by OLS from filtered_func_data."
        )
        series = (Series(data, tuple(range(len(design)))),)
        return Residuals(series, f"recomputed from {data}", partial(remove_fit, matrix=design)), dof
    stated = stats.path / "dof"
    if stated.exists():
        text = read_text(stated)
        with reading(stated, "a number", _CURE):
            dof = float(text)
            if not 0 < dof <= len(design):
                raise ValueError(f"{dof:g} degrees of freedom from {len(design)} volumes")
    return Residuals((Series(saved),), str(saved)) if saved.exists() else None, dof


READER = Reader(recognises, read, sign="FEAT folder")
