import csv
import io
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from wuc_cli.threads import BLAS_VARIABLES

os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))

import numpy as np
import pytest
import typer.main
from hypothesis import settings

from tests.support.studies import Study
from wuc_cli.cli.app import build_app

ROOT = Path(__file__).parents[1]
SAMPLE = ROOT / "sample_data"
WUC = [sys.executable, "-m", "wuc_cli"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out), delimiter="\t"))

    def numbers(self, column="distance"):
        return numbers(self.rows, column)


def numbers(rows, column):
    return np.array([float(row[column].replace("n/a", "nan")) for row in rows])


def read_tsv(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def words(arguments):
    """Strings are split at spaces; paths and the items of lists stay whole."""
    for argument in arguments:
        if isinstance(argument, str):
            yield from argument.split()
        else:
            yield from map(str, argument) if isinstance(argument, list) else [str(argument)]


class Wuc:
    """The real command line, run in this process."""

    def __init__(self, command, capsys):
        self._command, self._capsys = command, capsys

    def run(self, *arguments):
        self._capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            self._command.main(list(words(arguments)), "wuc")
        return Result(stopped.value.code, *self._capsys.readouterr())

    def __call__(self, *arguments):
        result = self.run(*arguments)
        assert result.status == 0, result.err
        return result

    def refuses(self, *arguments, saying):
        before = set(Path().rglob("*"))
        result = self.run(*arguments)
        assert (result.status, result.out) == (2, ""), result.err
        for part in [saying] if isinstance(saying, str) else saying:
            assert part in result.err
        assert set(Path().rglob("*")) == before


def spawn(*arguments, **options):
    """The command line in a process of its own."""
    done = subprocess.run(
        [*WUC, *words(arguments)], capture_output=True, text=True, timeout=240, **options
    )
    return Result(done.returncode, done.stdout, done.stderr)


@pytest.fixture(scope="session")
def command():
    return typer.main.get_command(build_app())


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def wuc(command, capsys):
    return Wuc(command, capsys)


@pytest.fixture(scope="session")
def real():
    """Other people's data, which cannot be part of the repository."""
    folder = Path(os.environ.get("WUC_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set WUC_TEST_DATA")
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture
def study():
    return Study().write()
