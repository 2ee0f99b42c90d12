"""Writing a folder that is a SOURCE. `sources.folder` reads it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.results import Table
from wuc_cli.formats.images.writing import stage_image
from wuc_cli.formats.outputs import Outputs, check_folder
from wuc_cli.formats.tables.writing import square_table, stage_table
from wuc_cli.output_names import BETAS_RECORD, BETAS_TABLE, mask_name, run_files
from wuc_cli.spaces.space import Space

_COLUMNS, _TRIAL_COLUMNS = ("run", "condition", "path", "volume"), ("trial", "onset", "duration")


class Trial(NamedTuple):
    """An event with a beta of its own. `name` is that of its column in the design."""

    condition: str
    name: str
    onset: float
    duration: float


@dataclass(frozen=True)
class FittedRun:
    """`betas` (K, P) and `residuals` (T, P) are at the numbered `voxels`.

    With J `trials`, `betas` are (J, P) and have the J×J `trial_covariance`. `sigma_k` is then that
    of each condition's mean over its trials.
    """

    label: str
    voxels: Array
    conditions: Sequence[str]
    betas: Array
    sigma_k: Array
    residuals: Array | None
    dof: float
    design: Table | None = None
    trials: Sequence[Trial] = ()
    trial_covariance: Array | None = None


def check_source_folder(
    folder: Path,
    labels: Sequence[str],
    *,
    residuals: bool = True,
    designs: bool = True,
    trials: bool = False,
) -> None:
    """Refuse, before the work, a folder in which someone else's file would be replaced."""
    skipped = ["residuals"] * (not residuals) + ["design"] * (not designs)
    skipped += ["trial_covariance"] * (not trials)
    runs = [
        name for label in labels for key, name in run_files(label).items() if key not in skipped
    ]
    check_folder(folder, [mask_name(), BETAS_RECORD, BETAS_TABLE, *runs])


class SourceFolder:
    def __init__(self, outputs: Outputs, folder: Path, space: Space) -> None:
        self._outputs, self._folder, self._space = outputs, folder, space
        self._columns: tuple[str, ...] = _COLUMNS
        self._rows: list[tuple[Any, ...]] = []
        self._entries: list[dict[str, Any]] = []
        self._common: Array | None = None

    def add(self, run: FittedRun) -> None:
        outputs, folder = self._outputs, self._folder
        files = run_files(run.label, self._space.image_ending, self._space.hemisphere_entity)
        betas, entry = files["betas"], {"sigma_k": files["sigma_k"]}
        stage_image(outputs, folder / betas, self._space, run.voxels, run.betas, 0)
        sigma_k = square_table("condition", run.conditions, run.sigma_k, {})
        stage_table(outputs, sigma_k, folder / entry["sigma_k"], sidecar=False)
        if run.residuals is not None:
            entry["residuals"] = files["residuals"]
            path = folder / entry["residuals"]
            stage_image(outputs, path, self._space, run.voxels, run.residuals, 0)
        if run.design:
            entry["design"] = files["design"]
            stage_table(outputs, run.design, folder / entry["design"], sidecar=False)
        labels: Sequence[tuple[Any, ...]] = [(name,) for name in run.conditions]
        if run.trial_covariance is not None:
            labels, self._columns = run.trials, _COLUMNS + _TRIAL_COLUMNS
            entry["trial_covariance"] = files["trial_covariance"]
            names = [trial.name for trial in run.trials]
            covariance = square_table("trial", names, run.trial_covariance, {})
            stage_table(outputs, covariance, folder / entry["trial_covariance"], sidecar=False)
        self._rows += [
            (run.label, condition, betas, volume, *details)
            for volume, (condition, *details) in enumerate(labels)
        ]
        self._entries.append({"run": run.label, "dof": run.dof, **entry})
        self._common = (
            run.voxels if self._common is None else np.intersect1d(self._common, run.voxels)
        )

    def finish(self, provenance: dict[str, Any]) -> None:
        """Add the mask of voxels in every run, the list of runs, and last the betas table."""
        voxels = np.asarray(self._common)
        stage_image(
            self._outputs,
            self._folder / mask_name(self._space.image_ending, self._space.hemisphere_entity),
            self._space,
            voxels,
            np.ones(len(voxels)),
            0,
        )
        self._outputs.write_provenance(
            self._folder / BETAS_RECORD,
            {**provenance, "runs": self._entries},
            self._folder / BETAS_TABLE,
        )
        table = Table(self._columns, self._rows, provenance)
        stage_table(self._outputs, table, self._folder / BETAS_TABLE, sidecar=False)
