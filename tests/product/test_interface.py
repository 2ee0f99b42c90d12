"""A program written against any release keeps working, and `help()` tells how to write one."""

import copy
import doctest
import inspect
import json
import re
import shutil
from functools import cache

import pytest

import wuc_cli
from tests.conftest import ROOT, SAMPLE
from tests.support.interface import RESULT_ATTRIBUTES, describe

RELEASES = sorted(ROOT.glob("tests/fixtures/interfaces/*.json"))
describe_once = cache(describe)


def keeps(fact, old, new, part):
    if fact == "choices":
        return set(old) <= set(new) or not new
    if fact in ("required", "several"):
        return new == old or new == (fact == "several")
    if fact == "default" and part in ("methods", "method", "--method"):
        # New default columns and maps come after the old ones; None leaves the choice to the data.
        return new.startswith(old.rstrip(")")) or new == "None"
    return new == old or (fact == "position" and old is None)


def breaks(released, current):
    problems = []
    for name, parts in released.items():
        now = current.get(name, {})
        problems += [f"{name} is gone"] * (name not in current)
        problems += [f"{name} lacks {part}" for part in parts if part not in now]
        problems += [
            f"{name}: {part} has the {fact} {now[part][fact]}, not {old}"
            for part, facts in parts.items()
            for fact, old in facts.items()
            if part in now
            and not keeps(fact, old, now[part][fact], part)
            and not (fact == "default" and facts["required"])
        ]
        problems += [
            f"{name} now needs {part}"
            for part, facts in now.items()
            if part not in parts and facts.get("required")
        ]
    return problems


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_flags_and_signatures_hold(release):
    assert breaks(json.loads(release.read_text()), describe_once()) == []


def test_a_break_would_be_seen():
    released = json.loads(RELEASES[0].read_text())
    changed = copy.deepcopy(released)
    del changed["wuc rdm"]["--stats"], changed["plot_rdms"]
    changed["wuc rdm"]["--shrinkage"]["default"] = "'0.3'"
    changed["wuc rdm"]["--noise"]["choices"].remove("none")
    changed["compare_rdms"]["methods"]["position"] = 3
    changed["Source"]["subject"] = {"required": True}
    found = "\n".join(breaks(released, changed))
    for part in ("--stats", "plot_rdms is gone", "0.3", "--noise", "position", "needs subject"):
        assert part in found


@pytest.mark.parametrize("name", wuc_cli.__all__)
def test_each_public_name_has_a_full_docstring_whose_example_runs(name):
    public = getattr(wuc_cli, name)
    text = inspect.getdoc(public)
    entries = re.findall(r"^(\w+(?:, \w+)*)(?: :.*)?\n    \S", text, re.MULTILINE)
    documented = {part for entry in entries for part in entry.split(", ")}
    assert set(describe_once()[name]) <= documented
    if inspect.isfunction(public) and inspect.signature(public).return_annotation is not None:
        assert "Returns\n-------" in text
    assert (name in RESULT_ATTRIBUTES) <= ("Attributes\n----------" in text)
    shutil.copytree(SAMPLE, "sample_data")
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert example.examples
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0
