"""Loops that are kept as object files, and run without numba."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.conftest import ROOT
from wuc_cli.core.searchlight import kernels

OUTER = """
from wuc_cli.core.compiling import helper
from loops.inner import STEP
@helper
def step(pair, out):
    out[0] = pair[0][1, 2] * pair[1] + STEP
"""
SCRIPT = """
import sys, numpy as np
from wuc_cli.core.native.loop import Loop
out = np.zeros(1)
Loop("loops.outer", "step")((np.arange(6, dtype="f4").reshape(2, 3), -2), out)
print(out[0], "numba" in sys.modules)
"""


def test_a_loop_needs_numba_only_when_its_source_changes_or_its_file_is_damaged():
    Path("loops").mkdir()
    Path("loops/outer.py").write_text(OUTER)
    environment = {**os.environ, "PYTHONPATH": f".{os.pathsep}{ROOT}", "NUMBA_CACHE_DIR": "cache"}

    def run(step):
        Path("loops/inner.py").write_text(f"STEP = {step}\n")
        return subprocess.check_output([sys.executable, "-Bc", SCRIPT], env=environment, text=True)

    assert [run(1), run(1), run(2)] == ["-9.0 True\n", "-9.0 False\n", "-8.0 True\n"]
    (kept,) = Path("cache/wuc").iterdir()
    kept.write_bytes(kept.read_bytes()[:-100])
    assert run(2) == "-8.0 True\n"


@pytest.mark.parametrize("value", [np.zeros((4, 4))[:, :2], np.zeros(4, ">f4"), 0.5])
def test_a_loop_refuses_what_it_would_misread(value):
    with pytest.raises(TypeError, match="A compiled loop takes"):
        kernels.pack(value)
