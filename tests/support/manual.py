"""Running a page of the manual, and holding it to the output that it shows.

A block marked `sh` or `python` is run. One marked `csv NAME` is saved under that name. One marked
`output` must be what the block before it prints on a terminal of 80 columns, where … stands for
anything left out, and lines may be folded.
"""

import re
import shlex
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks_of(page):
    """(language, file name, text) of each fenced block."""
    return re.findall(r"^```(\w+) ?(.*?)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def has_commands(page):
    return any(language in ("sh", "python") for language, _, _ in blocks_of(page))


def commands_in(block):
    def unrolled(loop):
        return "".join(loop[2].replace("$subject", value) for value in loop[1].split())

    joined = block.replace("\\\n", "")
    plain = re.sub(r"for subject in (.*); do\n((?:.*\n)+?)done\n", unrolled, joined)
    return [shlex.split(line, comments=True) for line in plain.splitlines()]


def is_shown_rightly(shown, printed):
    parts = (re.escape(" ".join(part.split())) for part in shown.split("…"))
    return bool(re.fullmatch(".*".join(parts), " ".join(printed.split())))


def printed_by(wuc, block):
    printed = ""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys.stdout, "isatty", lambda: True)
        patch.setenv("COLUMNS", "80")
        for program, *arguments in commands_in(block):
            assert program == "wuc"
            result = wuc.run(arguments)
            assert result.status == 0, (arguments, result.err)
            printed += result.err + result.out
    return printed


def run_page(wuc, page):
    printed, mismatches = "", []
    for language, name, block in blocks_of(page):
        if language == "python":
            exec(block, {})
        elif language == "csv":
            Path(name).write_text(block, "utf-8")
        elif language == "sh":
            printed = printed_by(wuc, block)
        elif language == "output" and not is_shown_rightly(block, printed):
            mismatches.append(f"The page shows:\n{block}\nThe commands print:\n{printed}")
    assert not mismatches, "\n".join(mismatches)
