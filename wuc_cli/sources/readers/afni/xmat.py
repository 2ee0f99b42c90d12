"""AFNI's design matrix file, X.xmat.1D."""

import html
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import design_rank
from wuc_cli.errors import InputError, reading
from wuc_cli.formats.paths import matching, run_labels
from wuc_cli.formats.text import read_text
from wuc_cli.record import Record, recording
from wuc_cli.sources.first_level import checked_design

_MAX_ROWS = 1_000_000


@dataclass(frozen=True)
class Stimulus:
    """`option` and `formula` are such as -stim_times_IM and BLOCK(2,1); empty where not stated."""

    label: str
    columns: range
    option: str
    formula: str


@dataclass(frozen=True)
class Xmat:
    """`matrix` lacks the censored rows; `good` is each row's place among all `n_full` volumes."""

    path: Path
    matrix: Array
    labels: list[str]
    stimuli: list[Stimulus]
    good: Array
    run_starts: Array
    n_full: int
    command: str

    @property
    def run_of_row(self) -> Array:
        return np.searchsorted(self.run_starts, self.good, side="right") - 1

    @property
    def dof(self) -> int:
        return len(self.matrix) - design_rank(self.matrix)

    def runs_of(self, column: int) -> list[int]:
        return [int(run) for run in np.unique(self.run_of_row[self.matrix[:, column] != 0])]


def _integers(text: str) -> list[int]:
    """A list in which `3@7` is 7, 7, 7 and `1..3` is 1, 2, 3."""
    values: list[int] = []
    for part in filter(None, re.split(r"[,;\s]+", text)):
        first, mark, second = re.split(r"(@|\.\.|$)", part, maxsplit=1)
        count = int(first) if mark == "@" else int(second) - int(first) + 1 if mark else 1
        if len(values) + count > _MAX_ROWS:
            raise ValueError(f"a list of over {_MAX_ROWS:,} numbers")
        values += [int(second)] * count if mark == "@" else range(int(first), int(first) + count)
    return values


def option_values(command: str, options: str) -> list[str]:
    """What follows these options, given as `a|b`, in a recorded command line."""
    lists = re.findall(rf"(?<!\S)-(?:{options})((?: +[^\s-]\S*)+)", command.replace("\\n", "\n"))
    return [value.strip("'\"") for values in lists for value in values.split()]


def fitted_designs(folder: Path) -> list[Path]:
    """The design matrices that were fitted, in the folder or else in its subfolders."""
    for pattern in ("*.xmat.1D", "*/*.xmat.1D"):
        paths = [path for path in matching(folder, pattern) if not is_by_product(path)]
        if fitted := [path for path in paths if not _is_derived(path, paths)]:
            return fitted
    return []


def is_by_product(path: Path) -> bool:
    """afni_proc.py's matrices without censoring or without baseline would give a wrong dof."""
    return re.search(r"nocensor|uncensor|\.stim\.", path.name) is not None


def _is_derived(path: Path, paths: list[Path]) -> bool:
    """Whether a matrix was made from another beside it, or for a step that has no stimuli."""
    others = {other.name for other in paths if other.parent == path.parent} - {path.name}
    if not others:
        return False
    with recording(Record()):  # looking at a header does not make the file an input
        header = _header(read_text(path))
    written = {Path(name).name for name in option_values(header.get("CommandLine", ""), "x1D")}
    if run_labels([Path(path.name)]):
        return False
    is_variant = "X.xmat.1D" in others and path.name.startswith("X.") and not written
    return is_variant or "StimLabels" not in header or bool(written & others)


def _header(text: str) -> dict[str, str]:
    pairs = re.findall(r'^#[ \t]*(\w+)[ \t]*=[ \t]*"([^"]*)"', text, re.MULTILINE)
    return {key: html.unescape(value) for key, value in pairs}


def _labels(text: str) -> list[str]:
    return [label.strip() for label in text.split(";") if label.strip()]


def read_xmat(path: Path) -> Xmat:
    text = read_text(path)
    header = _header(text)
    if "StimLabels" not in header:
        raise InputError(
            f"{path}: names no stimuli. Give the X.xmat.1D that 3dDeconvolve wrote for the task."
        )
    with reading(path, "an AFNI design matrix", "Write it again with 3dDeconvolve -x1D."):
        lines = [line.split() for line in text.split("\n") if line.strip()[:1] not in ("", "#")]
        matrix = checked_design(np.array(lines, float), path)
        labels = _labels(header["ColumnLabels"])
        good = np.array(_integers(header["GoodList"]))
        starts, n_full = np.array(_integers(header.get("RunStart", "0"))), int(header["NRowFull"])
        if matrix.shape != (len(good), len(labels)):
            raise ValueError(f"its header states {len(good)} rows of {len(labels)} numbers")
        ordered = all((np.diff([-1, *times, n_full]) > 0).all() for times in (good, starts))
        if not ordered or starts[0] != 0 or n_full > _MAX_ROWS:
            raise ValueError("GoodList or RunStart does not fit NRowFull")
        bases = {
            header.get(key.replace("Option", "Name")): (
                option,
                header.get(key.replace("Option", "Formula"), ""),
            )
            for key, option in header.items()
            if key.startswith("BasisOption_")
        }
        spans = _integers(header["StimBots"]), _integers(header["StimTops"])
        stimuli = []
        for label, first, last in zip(_labels(header["StimLabels"]), *spans, strict=True):
            if not 0 <= first <= last < len(labels):
                raise ValueError(f"{label} has the columns {first}..{last}")
            stimuli.append(Stimulus(label, range(first, last + 1), *bases.get(label, ("", ""))))
    return Xmat(path, matrix, labels, stimuli, good, starts, n_full, header.get("CommandLine", ""))
