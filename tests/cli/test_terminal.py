"""Tables and help, as they look in a terminal."""

import fcntl
import os
import pty
import re
import struct
import subprocess
import termios

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from rich.cells import cell_len

from tests.conftest import WUC
from tests.support.studies import letters, write_square
from wuc_cli.cli.app import COMMANDS
from wuc_cli.cli.help import _MAIN_OPTIONS
from wuc_cli.cli.terminal_tables import aligned_lines, rounded


def on_a_terminal(arguments, columns):
    leader, follower = pty.openpty()
    fcntl.ioctl(follower, termios.TIOCSWINSZ, struct.pack("HHHH", 24, columns, 0, 0))
    environment = {key: value for key, value in os.environ.items() if key != "COLUMNS"}
    subprocess.run([*WUC, *arguments.split()], stdout=follower, check=True, env=environment)
    return os.read(leader, 10_000).decode().replace("\r", "")


def test_a_wide_table_fits_80_columns_and_a_pipe_keeps_all_digits(wuc, rng):
    model = np.arange(10.0)
    for n in range(5):
        write_square(f"sub-{n}.tsv", model + rng.normal(0, 3, 10), letters(5))
    arguments = f"group sub-*.tsv --model {write_square('m.tsv', model, letters(5))}"
    piped, text = wuc(arguments).rows[0], on_a_terminal(arguments, 80)
    assert max(map(len, text.splitlines())) <= 80
    shown = {}
    for block in text.strip().split("\n\n"):
        header, row = map(str.split, block.splitlines())
        assert (header[:2], row[:2]) == (["region", "model"], ["all", "m"])
        shown |= dict(zip(header, row, strict=True))
    assert list(shown) == list(piped)
    for name in list(piped)[2:]:
        assert_allclose(float(shown[name]), float(piped[name]), rtol=5e-3)
    assert len(shown["mean"]) == 5 < 12 < len(piped["mean"])


@given(st.floats(allow_nan=False, min_value=-1e300, max_value=1e300))
def test_rounding_keeps_three_digits(value):
    assert float(rounded(value)) == pytest.approx(value, rel=5.1e-3, abs=0)
    assert len(rounded(value)) <= 10


@given(
    st.lists(st.text("ab_/猫", min_size=1, max_size=120), min_size=3, max_size=3),
    st.lists(st.floats(-1e12, 1e12).filter(lambda x: x % 1), min_size=1, max_size=25),
    st.sampled_from([60, 80, 120]),
)
def test_any_table_fits_and_no_number_is_broken(texts, values, width):
    names = ["rdm", "region", *["some_long_name"] * len(values), "last"]
    lines = list(aligned_lines(names, [(*texts[:2], *values, texts[2])], width))
    assert max(cell_len(line.rstrip("\n")) for line in lines) <= width
    assert re.findall(r"-?\d\S*", "".join(lines)) == list(map(rounded, values))


@pytest.mark.parametrize("name", ["", *COMMANDS])
def test_help_shows_what_to_type_and_fits(wuc, command, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "80")
    text = wuc(name, "--help").out
    assert max(map(len, text.splitlines())) <= 80
    assert not re.search(r"<\w|\[x>=|[{}]\.\.\.", text)
    assert text.strip().split("\n\n")[-1].startswith(f"Example: wuc {name}")
    parameters = command.commands[name].params if name else []
    for parameter in parameters:
        is_option = parameter.opts[0].startswith("-")
        assert not is_option or re.search(rf"^  (-\w, )?{parameter.opts[0]}\b", text, re.MULTILINE)
        assert (is_option and parameter.is_flag) or parameter.metavar.strip(), parameter.name
        assert parameter.help.endswith("."), parameter.name
    main = _MAIN_OPTIONS.get(name, "").split()
    assert set(main) <= {flag for parameter in parameters for flag in parameter.opts}
    if main:
        assert re.findall(r"^(\w[\w ]+):$", text, re.MULTILINE)[:2].count("Main options") == 1
        assert len(main) <= 6
