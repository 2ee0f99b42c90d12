"""FSL FEAT: one first-level folder a run."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from wuc_cli.core.design import design_rank, remove_fit
from wuc_cli.core.pairs import Array
from wuc_cli.errors import InputError, listing, reading
from wuc_cli.io.cells import clean_name
from wuc_cli.io.first_level import Beta, Design, FirstLevel, Residuals, Run, Series, checked_design
from wuc_cli.io.paths import find_image, label_runs, matching, refuse_mixed_subjects, run_labels
from wuc_cli.io.sources.fsl_alignment import check_feat_alignment
from wuc_cli.io.text import read_text
from wuc_cli.record import note, warn
from wuc_cli.settings import Source

_SINUSOID, _INTERACTION, _VOXELWISE = 1, 4, 9
_BASIS_SETS = {4: "gamma", 5: "sinusoid", 6: "FIR"}
_OPTIMAL_BASIS = 7  # FLOBS, whose first function is a canonical response
_CURE = "Run FEAT's statistics again."


@dataclass(frozen=True)
class _Ev:
    name: str
    column: int
    width: int
    shape: int
    convolve: int


def _folders(paths: list[Path]) -> list[Path]:
    folders = [path.parent if path.name == "design.fsf" else path for path in paths]
    if len(paths) == 1 and not (folders[0] / "design.fsf").exists():
        return matching(folders[0], "*.feat", "*/*.feat") or folders
    return folders


def recognises(paths: list[Path]) -> bool:
    first = _folders(paths)[0]
    return (first / "design.fsf").exists() or first.suffix in (".feat", ".gfeat")


def read(paths: list[Path], source: Source) -> FirstLevel:
    folders = _folders(paths)
    refuse_mixed_subjects(folders)
    originals = [folder.with_name(folder.name.replace("+", "")) for folder in folders]
    if len(set(originals)) < len(folders):
        raise InputError(
            f"{listing(f for f in folders if '+' in f.name)}: is FEAT's rerun of another folder "
            "here, not a further run. Name the FEAT folders to use, one a run."
        )
    if len(paths) == 1 < len({folder.parent for folder in folders}) and not run_labels(folders):
        raise InputError(
            f"{paths[0]}: has FEAT folders in several places ({listing(folders, 4)}), which may be "
            "versions of the same runs. Name those to use, one a run."
        )
    labels, named = label_runs(folders)
    runs, left_out = zip(*map(_read_run, folders, labels), strict=True)
    note("FEAT saves no covariance of its estimates, so Σ_K is that of the unwhitened design.")
    if len(folders) > 1:
        check_feat_alignment(folders, source.assume_aligned)
    return FirstLevel(
        "FSL FEAT",
        paths[0],
        runs,
        left_out=tuple(dict.fromkeys(name for names in left_out for name in names)),
        named_runs=named,
        more_noise="Keep stats/res4d or filtered_func_data in each FEAT folder.",
    )


def _read_fsf(path: Path) -> dict[str, str]:
    """The `set fmri(key) value` lines. The file is Tcl, but is never evaluated."""
    lines = re.findall(r"^[ \t]*set[ \t]+fmri\((\S+)\)[ \t]+(.*)$", read_text(path), re.MULTILINE)
    return {key: value.strip().strip('"') for key, value in lines}


def _read_matrix(path: Path) -> Array:
    head, _, body = read_text(path).partition("/Matrix")
    with reading(path, "a FEAT design", _CURE):
        stated = dict(re.findall(r"/(NumWaves|NumPoints)\s+(\d+)", head))
        matrix = checked_design(np.array(body.split(), float), path)
        return matrix.reshape(int(stated["NumPoints"]), int(stated["NumWaves"]))


def _read_evs(path: Path, n_columns: int) -> list[_Ev]:
    settings = _read_fsf(path)
    with reading(path, "a FEAT set-up", _CURE):
        evs, column = [], 0
        for index in range(1, int(settings["evs_orig"]) + 1):
            shape, convolve = (int(settings[f"{key}{index}"]) for key in ("shape", "convolve"))
            width = 1 + int(settings.get(f"deriv_yn{index}", 0))
            if convolve in (*_BASIS_SETS, _OPTIMAL_BASIS):
                width += int(settings[f"basisfnum{index}"]) - 1
            if shape == _SINUSOID:
                width += int(settings.get(f"nharmonics{index}", 0))
            name = clean_name(settings.get(f"evtitle{index}", "")) or f"EV{index}"
            if width < 1:
                raise ValueError(f"{name} has {width} columns")
            evs.append(_Ev(name, column, width, shape, convolve))
            column += width
        if column != int(settings["evs_real"]) or column > n_columns:
            raise ValueError(f"its EVs take {column} columns, which design.mat does not match")
    return evs


def _read_run(folder: Path, label: str) -> tuple[Run, list[str]]:
    if folder.suffix == ".gfeat" or _read_fsf(folder / "design.fsf").get("level", "1") != "1":
        raise InputError(
            f"{folder}: is a higher-level analysis. Give the first-level FEAT folders."
        )
    matrix = _read_matrix(folder / "design.mat")
    evs = _read_evs(folder / "design.fsf", matrix.shape[1])
    conditions, left_out = [], []
    for ev in evs:
        if ev.convolve in _BASIS_SETS and ev.width > 1:
            raise InputError(
                f"{folder}: {ev.name} uses {_BASIS_SETS[ev.convolve]} basis functions, of which no "
                "one is its amplitude. Refit with an HRF, or list the pe images in a betas table."
            )
        left_out += [f"{ev.name} derivative"] * (ev.width > 1)
        if ev.shape in (_INTERACTION, _VOXELWISE):
            left_out.append(ev.name)
        elif not matrix[:, ev.column].any():
            note(f"{folder}: the EV {ev.name} is empty, so that condition is missing there.")
        else:
            conditions.append(ev)
    if unconvolved := [ev.name for ev in conditions if ev.convolve == 0]:
        warn(
            f"The EVs {listing(unconvolved)} are not convolved and may be confounds, but are taken "
            "as conditions. Choose the conditions with --select."
        )
    if not conditions:
        raise InputError(f"{folder}: has no EV with events. Leave this run out.")
    n_confounds = matrix.shape[1] - sum(ev.width for ev in evs)
    left_out += [f"{n_confounds} motion or confound columns"] * (n_confounds > 0)
    with_mean = np.column_stack([matrix, np.ones(len(matrix))])  # FILM demeans the data
    residuals, dof = _find_residuals(folder, with_mean, any(ev.shape == _VOXELWISE for ev in evs))
    variance = find_image(folder / "stats" / "sigmasquareds")
    run = Run(
        label,
        tuple(
            Beta(ev.name, find_image(folder / "stats" / f"pe{ev.column + 1}")) for ev in conditions
        ),
        residuals,
        variance if variance.exists() else None,
        Design(folder / "design.mat", with_mean, tuple(ev.column for ev in conditions)),
        dof=dof,
        length=len(matrix),
    )
    return run, left_out


def _find_residuals(folder: Path, design: Array, voxelwise: bool) -> tuple[Residuals | None, float]:
    saved, data = find_image(folder / "stats" / "res4d"), find_image(folder / "filtered_func_data")
    dof = float(len(design) - design_rank(design))
    if not saved.exists() and data.exists() and not voxelwise:
        note(
            "Where stats/res4d is absent, residuals are recomputed by OLS from filtered_func_data."
        )
        series = (Series(data, tuple(range(len(design)))),)
        return Residuals(series, f"recomputed from {data}", partial(remove_fit, matrix=design)), dof
    stated = folder / "stats" / "dof"
    if stated.exists():
        text = read_text(stated)
        with reading(stated, "a number", _CURE):
            dof = float(text)
            if not 0 < dof <= len(design):
                raise ValueError(f"{dof:g} degrees of freedom from {len(design)} volumes")
    return Residuals((Series(saved),), str(saved)) if saved.exists() else None, dof
