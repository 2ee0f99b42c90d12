"""Figures, and reports as a browser shows them."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from tests.conftest import SAMPLE
from tests.support.studies import Study, letters, write_rows, write_square

HOSTILE = "<img src=x onerror=\"document.title='run'\">$\\x$"
SECTIONS = ["Finding", "Figures", "Quality checks", "Methods", "How to read this"]
# Run from a frame around the report, whose own policy allows no script.
PROBE = """<iframe src="{}" width=1000 onload="const d = this.contentDocument;
document.body.textContent = ['LOADED', d.title, [...d.images].every(i => i.naturalWidth > 0),
d.documentElement.scrollWidth <= 1000, d.body.innerText].join('|')"></iframe>"""


def in_browser(path):
    """The page's text, once its pictures have been seen to load and to fit."""
    browser = shutil.which("chromium") or pytest.skip("needs chromium")
    assert not re.search(
        r"""(src|href)=["'](?!data:|#)|<script|<link""", Path(path).read_text("utf-8")
    )
    Path("probe.html").write_text(PROBE.format(path))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += (
        " --disable-component-update --disable-sync --allow-file-access-from-files "
        "--user-data-dir=profile"
    )
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [browser, *flags.split(), "--dump-dom", Path("probe.html").absolute().as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    _, title, pictures, fits, text = dom.split("|", 4)
    assert (pictures, fits) == ("true", "true")
    assert title != "run"
    lines = ["Finding" if line == "Description" else line for line in text.splitlines()]
    assert [line for line in lines if line in SECTIONS] == SECTIONS
    return text


def test_the_demo_finds_the_truth_and_ends_with_a_report(wuc):
    found = wuc("demo")
    assert found.out.count("$ wuc ") == 8
    text = in_browser("wuc-demo/results/group/report.html")
    assert "In region signal, category scores highest" in text
    assert "significantly better than animacy and size" in text
    assert "In region noise, there is no clear evidence" in text
    assert all(part in text for part in ("reliability", "Negative distances", "Diedrichsen J"))
    Path("mine/results").mkdir(parents=True)
    wuc.refuses("demo mine", saying="not from a demo")


def test_reports_keep_names_as_text_and_state_the_settings_used(wuc):
    study = Study()
    study.names[0] = HOSTILE
    write_rows("dseg.tsv", [["index", "name"], [1, HOSTILE]])
    wuc(
        "rdm",
        study.write().arguments,
        "--atlas mask.nii --labels dseg.tsv --shrinkage 0.25 --stats -o r.npz --report",
    )
    text = in_browser("r_report.html")
    assert all(
        part in text for part in ("a weight of 0.25", "&lt;img src=x", "the conditions differ")
    )
    wuc("compare r.npz --model model.tsv --method spearman --report scores.html")
    text = in_browser("scores.html")
    assert "by Spearman correlation" in text
    assert "Whitening used" not in text


def test_map_reports(wuc):
    for n in range(1, 7):
        wuc(
            "searchlight",
            SAMPLE / f"sub-0{n}",
            "--radius 2vox -m",
            SAMPLE / "models/category.tsv",
            f"-o sub-{n}",
            "--report" * (n == 1),
        )
    text = in_browser("sub-1_report.html")
    assert all(part in text for part in ("a radius of 2vox", "They are not tested", "Description"))
    assert "Finding" not in text
    wuc("group-maps sub-*_stat-z_statmap.nii.gz --tfce -o g")
    text = in_browser("g_report.html")
    assert all(part in text for part in ("all 64 sign flips", "Smith SM", "forming 1 cluster"))


@pytest.mark.parametrize(
    ("ending", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_plot_formats(wuc, rng, ending, start):
    names = [HOSTILE, *letters(4)]
    for n in range(4):
        write_square(f"sub-{n}.tsv", np.append(np.nan, rng.normal(1, 1, 9)), names)
    wuc("plot sub-*.tsv --model", write_square("m.tsv", np.arange(10.0), names), f"-o f.{ending}")
    assert Path(f"f.{ending}").read_bytes().startswith(start)
    wuc("plot sub-0.tsv --kind rdm -o one.png")
    assert imread("one.png").std() > 0.05
    wuc("plot sub-0.tsv --kind rdm -o two.png --order", write_rows("o.txt", zip(names[::-1])))
    assert not np.array_equal(imread("one.png"), imread("two.png"))
    wuc.refuses("plot sub-0.tsv --region v9 -o x.png", saying="v9")
