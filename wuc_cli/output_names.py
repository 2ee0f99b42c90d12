"""The names of all files that wuc names itself. Scripts rely on them, so none may change."""

import re
from itertools import compress
from pathlib import Path

from wuc_cli.settings import PathLike

REPORT, CLUSTERS = "report.html", "clusters.tsv"  # in a folder, or after a prefix

# Maps, by the middle of their file names.
MEAN_DISTANCE, MEAN_DISTANCE_Z, N_VOXELS = "stat-meandistance", "stat-meandistancez", "stat-nvoxels"
GROUP_MAPS = ("stat-mean", "stat-t", "stat-p", "stat-pfdr", "stat-pfwe", "stat-coverage")
TFCE_MAP, EFFECT_MAP = "stat-tfce", "stat-effect"

# The folder of `wuc group`.
GROUP_TABLES = ("subjects", "pairs", "models")
OPTIONAL_GROUP_TABLES = ("effects", "regions")

# A folder that is a SOURCE, and the study of `wuc simulate` around such folders.
BETAS_TABLE, BETAS_RECORD = "betas.tsv", "betas.json"
TRUTH, ATLAS_LABELS = "truth.tsv", "atlas.tsv"

# What `wuc bids` writes after a subject's prefix.
BIDS_GLM, BIDS_RDM, BIDS_SCORES = "glm", "rdm.npz", "scores.tsv"


def group_files(effects: bool = False, regions: bool = False) -> list[str]:
    tables = (*GROUP_TABLES, *compress(OPTIONAL_GROUP_TABLES, (effects, regions)))
    return [*(f"{name}{end}" for name in tables for end in (".json", ".tsv")), REPORT]


def after_prefix(prefix: PathLike, name: str) -> Path:
    return Path(f"{prefix}_{name}")


def record_path(prefix: PathLike) -> Path:
    """The JSON that is written last, and so says that all files of a prefix are there."""
    return Path(f"{prefix}.json")


def score_map_name(label: str, method: str) -> str:
    return f"model-{label}_stat-{method.replace('-', '')}"


def map_path(prefix: PathLike, name: str, ending: str = ".nii.gz") -> Path:
    return after_prefix(prefix, f"{name}_statmap{ending}")


def prefix_of_map(path: Path) -> Path:
    """The prefix from which `map_path` made this name."""
    named = r"(?:_hemi-(?:[LR]|\{L,R\}))?(?:_model-[A-Za-z0-9]+)?_stat-[A-Za-z0-9]+_statmap"
    return path.parent / re.split(named, path.name)[0]


def mask_name(ending: str = ".nii.gz", hemisphere: str = "") -> str:
    return f"{hemisphere}mask{ending}"


def atlas_name(ending: str = ".nii.gz", hemisphere: str = "") -> str:
    return f"{hemisphere}atlas{ending}"


def run_files(label: str, ending: str = ".nii.gz", hemisphere: str = "") -> dict[str, str]:
    """One run's files in a SOURCE folder, under their keys in its record."""
    run = label if "run-" in label else f"run-{label:0>2}"
    return {
        "betas": f"{run}_{hemisphere}betas{ending}",
        "sigma_k": f"{run}_sigmak.tsv",
        "residuals": f"{run}_{hemisphere}residuals{ending}",
        "design": f"{run}_design.tsv",
        "trial_covariance": f"{run}_trialcov.tsv",
    }
