"""The docs' commands print what is shown, links lead somewhere, and the reference is current."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

import wuc_cli
from tests.conftest import ROOT, SAMPLE
from tests.support import packages, recipes
from tests.support.bids_study import write_bids
from tests.support.manual import PAGES, has_commands, is_shown_rightly, name_of, run_page
from tests.support.studies import Study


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


def write_haxby_as_pymvpa_has_it(real):
    for run in range(1, 13):
        folder, stem = Path(f"haxby/task001_run{run:03d}"), real / f"haxby/bold/run-{run:02d}"
        folder.mkdir(parents=True)
        shutil.copy(f"{stem}_bold.nii.gz", folder / "bold_1slice.nii.gz")
        shutil.copy(f"{stem}_events.tsv", folder / "bold_events.tsv")


@pytest.mark.parametrize("page", list(filter(has_commands, PAGES)), ids=name_of)
def test_the_commands_run_and_print_what_is_shown(wuc, page, request):
    if page.parent.name == "recipes":
        getattr(recipes, f"write_{page.stem}")()
    elif page.stem == "haxby":
        write_haxby_as_pymvpa_has_it(request.getfixturevalue("real"))
    elif page.stem in ("README", "tutorial"):
        shutil.copytree(SAMPLE, "sample_data")
    else:
        write_what_the_docs_assume(wuc)
    run_page(wuc, page)


def test_shown_output_may_be_folded_and_shortened_but_not_changed():
    printed = "note: one\nresult: a is 0.51, and b is 0.2.\n"
    assert is_shown_rightly("…\nresult: a is 0.51,\n  and …", printed)
    for shown in ("… a is 0.52, …", "result: …", "… b is 0.2. … a is 0.51 …"):
        assert not is_shown_rightly(shown, printed)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links(page):
    text = page.read_text("utf-8")
    assert page == PAGES[0] or f"({name_of(page)})" in PAGES[0].read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors_of(path), (target, anchor)


def test_every_column_of_a_table_has_a_heading():
    for page in PAGES:
        for header in re.findall(r"^(\|.*)\n\| ?---", page.read_text("utf-8"), re.MULTILINE):
            assert not re.search(r"\|\s*\|", header), (name_of(page), header)


def test_the_command_reference_is_current():
    made = runpy.run_path(str(ROOT / "docs/command_reference.py"))["reference"]()
    assert made == (ROOT / "docs/commands.md").read_text("utf-8"), "run `make reference`"


def test_the_api_is_documented():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in wuc_cli.__all__:
        assert f"`{name}`" in page
        assert getattr(wuc_cli, name).__doc__
