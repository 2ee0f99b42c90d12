"""The docs' commands run, their links lead somewhere, and the reference is current."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import wuc_cli
from tests.conftest import ROOT, SAMPLE
from tests.support import packages
from tests.support.bids_study import write_bids
from tests.support.studies import Study

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCKS = {
    page.name: re.findall(r"```(sh|python)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    for page in PAGES
}


def commands_in(block):
    def unrolled(loop):
        return "".join(loop[2].replace("$subject", value) for value in loop[1].split())

    plain = re.sub(r"for subject in (.*); do\n(.*\n)done\n", unrolled, block)
    return [shlex.split(line, comments=True) for line in plain.splitlines()]


def write_what_the_docs_assume(wuc):
    shutil.copytree(SAMPLE, "sample_data")
    Study().write()
    experiment = packages.Experiment()
    packages.write_spm(experiment, residuals=False)
    packages.write_feat(experiment)
    packages.write_afni(experiment, "labels")
    packages.write_glmsingle(experiment, "npy")
    for package in ("nilearn", "fitlins"):
        packages.write_statmaps(experiment, package)
    Path("bold").mkdir()
    for path in write_bids("raw").glob("**/sub-01_*"):
        name = re.sub(r".*(run-\d).*_", r"\1_", path.name).replace("timeseries", "confounds")
        shutil.copy(path, Path("bold", "mask.nii.gz" if "mask" in name else name))
    for n in (1, 2, 3):
        wuc(
            f"rdm sample_data/sub-0{n} --atlas sample_data/atlas.nii.gz --labels "
            f"sample_data/atlas.tsv -o sub-0{n}.npz"
        )


@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_the_commands_run(wuc, page):
    write_what_the_docs_assume(wuc)
    for language, block in BLOCKS[page]:
        if language == "python":
            exec(block, {})
        for program, *arguments in commands_in(block) if language == "sh" else ():
            assert program == "wuc"
            assert wuc.run(arguments).status == 0, arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text("utf-8")
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target
        assert path.exists(), target
        assert not anchor or f"# {anchor}" in path.read_text("utf-8").lower().replace(
            " ", "-"
        ).replace("#-", "# ")


def test_the_command_reference_is_current():
    made = runpy.run_path(str(ROOT / "docs/command_reference.py"))["reference"]()
    assert made == (ROOT / "docs/commands.md").read_text("utf-8"), "run `make reference`"


def test_the_api_is_documented():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in wuc_cli.__all__:
        assert f"`{name}`" in page
        assert getattr(wuc_cli, name).__doc__
