"""nilearn and FitLins: one effect map for each run and condition, named by BIDS entities."""

import re
from functools import cache, partial
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import design_rank, remove_fit
from wuc_cli.errors import InputError, listing
from wuc_cli.formats.paths import (
    entities,
    is_image,
    matching,
    plain_label,
    refuse_mixed_subjects,
    run_labels,
    stem,
)
from wuc_cli.formats.text import read_json
from wuc_cli.record import note
from wuc_cli.settings import Source
from wuc_cli.sources.first_level import (
    Beta,
    Design,
    FirstLevel,
    Residuals,
    Run,
    Series,
    is_surely_nuisance,
)
from wuc_cli.sources.reader import Reader
from wuc_cli.sources.readers.statmaps.contrast_names import (
    columns_of,
    condition_of,
    contrast_of,
    names_nuisance,
)
from wuc_cli.sources.run_designs import read_design_table

_EFFECT = "*contrast-*_stat-effect_statmap.*"
_RUN_ENTITIES = ("sub", "ses", "task", "acq", "rec", "dir", "run", "echo")
_SCAN_ENTITIES = ("ses", "task", "acq", "dir", "run")


def _effect_maps(paths: list[Path]) -> list[Path]:
    found = []
    for path in paths:
        inside = matching(path, *("*/" * depth + _EFFECT for depth in range(5)))
        found += inside if path.is_dir() else [path] * path.match(_EFFECT)
    return list(filter(is_image, found))


def recognises(paths: list[Path], source: Source) -> bool:
    return bool(_effect_maps(paths))


def read(paths: list[Path], source: Source) -> FirstLevel:
    maps = _maps_of_single_runs(_effect_maps(paths))
    if not maps:
        raise InputError(
            f"{paths[0]}: its effect maps have no run entity, so they are averages over runs. Fit "
            "one model per run, and save each with a prefix such as sub-01_task-x_run-1; or use "
            "`wuc glm`."
        )
    refuse_mixed_subjects(maps)
    if len(spaces := {entities(path).get("space", "none") for path in maps}) > 1:
        raise InputError(
            f"{paths[0]}: has maps in the spaces {listing(sorted(spaces))}. "
            "Name those of one space with a pattern, such as '*space-T1w*stat-effect*'."
        )
    groups: dict[tuple[str | None, ...], list[Path]] = {}
    for path in maps:
        groups.setdefault(tuple(map(entities(path).get, _RUN_ENTITIES)), []).append(path)
    labels = _labels([own[0] for own in groups.values()])
    if labels is None:
        raise InputError(
            f"{paths[0]}: has several fits of one run. Name the maps of one fit with a pattern."
        )
    if len(tasks := {entities(path).get("task", "none") for path in maps}) > 1:
        note(f"{paths[0]}: the runs of the tasks {listing(sorted(tasks))} are taken together.")
    fitlins = _is_fitlins(maps[0])
    runs, left_out = zip(
        *(
            _read_run(label, own, fitlins)
            for label, own in zip(labels, groups.values(), strict=True)
        ),
        strict=True,
    )
    return FirstLevel(
        "FitLins" if fitlins else "nilearn",
        paths[0],
        runs,
        left_out=tuple(dict.fromkeys(name for names in left_out for name in names)),
        named_runs=True,
        more_noise="Use FitLins's AFNI estimator with --error-ts."
        if fitlins
        else "Fit with minimize_memory=False, and keep the errorts and design files.",
    )


def _maps_of_single_runs(maps: list[Path]) -> list[Path]:
    """A session's only run has no run entity, but unlike an average it has a design of its own."""

    @cache
    def is_one_run(folder: Path, prefix: str) -> bool:
        effect = folder / f"{prefix}contrast-x_stat-effect_statmap.nii"
        if "run" in entities(effect) or _design_of(effect):
            return True
        # Without any design, only FitLins's usual name for the node tells.
        return "ses" in entities(effect) and "node-run" in effect.absolute().parts[-4:]

    def scan(path: Path) -> dict[str, str]:
        return {key: label for key, label in entities(path).items() if key in _SCAN_ENTITIES}

    single = {path: scan(path) for path in maps if is_one_run(path.parent, _prefix(path))}
    scans = {frozenset(own.items()) for own in single.values()}
    numbered = [dict(own) for own in scans if "run" in dict(own)]

    def stands_alone(own: dict[str, str]) -> bool:
        """Not a fit of the other runs together, nor another task such as a localiser."""
        if any(frozenset(own.items()) < other for other in scans):
            return False
        is_new_session = "ses" in own and all(own["ses"] != run.get("ses") for run in numbered)
        is_same_task = any(own.get("task") == run.get("task") for run in numbered)
        return not numbered or (is_new_session and is_same_task)

    return [path for path, own in single.items() if "run" in own or stands_alone(own)]


def _prefix(effect: Path) -> str:
    return effect.name.split("contrast-")[0]


def _labels(effects: list[Path]) -> list[str] | None:
    """A label for each map's run; None if two are versions of one run."""
    if labels := run_labels(effects):
        return labels
    named = [entities(path) for path in effects]
    keys = [key for key in _SCAN_ENTITIES if len({own.get(key) for own in named}) > 1]
    labels = ["_".join(f"{key}-{own[key]}" for key in keys if key in own) or "1" for own in named]
    return labels if len(set(labels)) == len(labels) else None


def _is_fitlins(path: Path) -> bool:
    """The same name, errorts, means whitened residuals there and signal-bearing ones in nilearn."""
    folders = path.absolute().parents[:4]
    for description in (folder / "dataset_description.json" for folder in folders):
        if description.exists():
            content = read_json(description)
            makers = str([content.get("GeneratedBy"), content.get("PipelineDescription")]).lower()
            if "fitlins" in makers or "nilearn" in makers:
                return "fitlins" in makers
    return any(folder.name.startswith("node-") for folder in folders)


def _design_of(effect: Path) -> Path | None:
    return _companion(effect, "*design.tsv") or _companion(effect, "ses-*/*design.tsv")


def _companion(effect: Path, pattern: str) -> Path | None:
    """The run's own file that matches the pattern.

    FitLins names its designs by task and not by space, and its maps by what the model groups by, so
    only the run must be named by both or neither.
    """
    prefix = _prefix(effect)
    own = entities(effect.with_name(f"{prefix}statmap"))
    mismatches: dict[Path, tuple[int, bool]] = {}
    for path in matching(effect.parent, pattern):
        theirs = entities(path)
        shared = [key for key in (*_RUN_ENTITIES, "space") if key in own and key in theirs]
        agrees = all(plain_label(own[key]) == plain_label(theirs[key]) for key in shared)
        if agrees and "contrast" not in theirs and ("run" in own) == ("run" in theirs):
            n_unshared = len(set(own.items()) ^ set(theirs.items()))
            mismatches[path] = n_unshared, not path.name.startswith(prefix)
    best = [path for path, count in mismatches.items() if count == min(mismatches.values())]
    if len({stem(path) for path in best}) > 1:
        if "run" not in own:  # an average over these
            return None
        raise InputError(
            f"{effect}: its name fits several files: {listing(best, 3)}. Move those of other fits "
            "out of the folder."
        )
    return best[0] if best else None


def _read_run(label: str, maps: list[Path], fitlins: bool) -> tuple[Run, list[str]]:
    contrasts = {contrast_of(path): path for path in maps}
    if len(contrasts) < len(maps):
        raise InputError(
            f"{maps[0]}: its run has several maps of one contrast. Name one fit's maps only."
        )
    design_path = _design_of(maps[0])
    names, matrix = read_design_table(design_path) if design_path else ([], np.empty((0, 0)))
    columns = columns_of(list(contrasts), names, design_path, fitlins) if design_path else {}
    design = None
    if design_path and columns:
        kept = sorted(
            (c for c in columns if not is_surely_nuisance(names[columns[c]])),
            key=columns.__getitem__,
        )
        betas = [Beta(condition_of(names[columns[c]]), contrasts[c]) for c in kept]
        design = Design(design_path, matrix, tuple(columns[c] for c in kept))
    else:
        note("No design names the contrasts, so each effect map is taken as a condition.")
        kept = [contrast for contrast in contrasts if not names_nuisance(contrast)]
        betas = [Beta(contrast, contrasts[contrast]) for contrast in kept]
    if not betas:
        raise InputError(f"{maps[0]}: its run has no map of a condition. Save one for each.")
    residuals, dof = _residuals(maps[0], matrix if design_path else None, fitlins)
    run = Run(label, tuple(betas), residuals, design=design, dof=dof, length=len(matrix) or None)
    return run, [contrast for contrast in contrasts if contrast not in kept]


def _residuals(
    effect: Path, design: Array | None, fitlins: bool
) -> tuple[Residuals | None, float | None]:
    path = _companion(effect, "*stat-errorts_statmap.nii*")
    if path is None:
        return None, None
    lags = 0 if fitlins else _autoregressive_order(effect)
    if not lags:
        dof = None if design is None else len(design) - design_rank(design)
        return Residuals((Series(path),), str(path)), dof
    if design is None:
        note("nilearn's residuals still hold signal, and without the design they are not used.")
        return None, None
    note("nilearn's AR residuals hold signal, so it is projected out with the delayed design.")
    delayed = np.hstack(
        [np.pad(design, ((lag, 0), (0, 0)))[: len(design)] for lag in range(lags + 1)]
    )
    series = (Series(path, tuple(range(len(design)))),)
    residuals = Residuals(series, f"{path}, repaired", partial(remove_fit, matrix=delayed))
    return residuals, len(design) - design_rank(delayed)


def _autoregressive_order(effect: Path) -> int:
    """From the saved model's description; nilearn's default, 1, where there is none."""
    prefix = _prefix(effect)
    sidecar = effect.with_name(f"{prefix}statmap.json")
    parameters = read_json(sidecar).get("ModelParameters") if sidecar.exists() else None
    model = str(parameters.get("noise_model")) if isinstance(parameters, dict) else ""
    order = re.fullmatch(r"ar(\d\d?)", model)
    return 0 if model == "ols" else int(order[1]) if order else 1


READER = Reader(recognises, read, sign="effect maps")
