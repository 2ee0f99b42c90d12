"""Figures of RDMs: their size, type, scale, order and names."""

import re
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from numpy.testing import assert_allclose
from PIL import Image
from scipy.spatial.distance import pdist, squareform
from scipy.stats import rankdata

import wuc_cli
from tests.conftest import SAMPLE
from tests.support.studies import letters, write_rows, write_square
from wuc_cli.core.results import plain_rdms
from wuc_cli.report.figures import lettering
from wuc_cli.report.figures.colours import ScaleChoice
from wuc_cli.report.figures.heat_maps import percentile_ranks
from wuc_cli.report.figures.mds import principal_coordinates


def clustered(rng, size):
    """Conditions of two kinds in turn, and their squared distances."""
    kinds = np.arange(size) % 2
    names = [f"{('face', 'house')[kind]}_{n:03}" for n, kind in enumerate(kinds)]
    return names, pdist(3 * kinds[:, None] + rng.normal(size=(size, 6)), "sqeuclidean")


@pytest.mark.parametrize(("width", "millimetres"), [("85mm", 85), ("3.5in", 88.9), (None, 180)])
def test_the_width_is_exact_and_text_stays_text(wuc, rng, width, millimetres):
    write_square("r.tsv", rng.random(10), ["thumb", *letters(4)])
    with matplotlib.rc_context({"savefig.bbox": "tight", "font.size": 3}):  # the user's settings
        for ending in ("pdf", "svg", "png"):
            wuc(f"plot r.tsv -o f.{ending}", f"--width {width}" * bool(width))
    pdf, points = Path("f.pdf").read_bytes(), millimetres / 25.4 * 72
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == pytest.approx(points, 1e-7)
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    svg = ElementTree.parse("f.svg").getroot()
    assert float(svg.get("width").removesuffix("pt")) == pytest.approx(points, 1e-7)
    texts = list(svg.iter("{http://www.w3.org/2000/svg}text"))
    assert [text.text for text in texts].count("thumb") == 3
    assert min(float(re.search(r"([\d.]+)px", text.get("style"))[1]) for text in texts) == 7
    with Image.open("f.png") as png:
        assert 25.4 * png.width / png.info["dpi"][0] == pytest.approx(millimetres, abs=0.01)


@pytest.mark.parametrize(
    ("size", "width", "least_named"),
    [
        (5, "50mm", 5),
        (5, "85mm", 5),
        (31, "85mm", 31),
        (92, "85mm", 40),
        (92, "180mm", 92),
        (1000, "180mm", 40),
    ],
)
def test_names_are_legible_at_any_size(drawn, rng, size, width, least_named):
    names, distances = clustered(rng, size)
    rdms = plain_rdms("r", names, squareform(distances))
    wuc_cli.plot_rdms(rdms, "f.svg", kind="rdm" if size > 31 else "all", width=width)
    drawn[0].check_legible()
    named = set(drawn[0].words) & set(names)
    assert len(named) >= least_named
    assert len(named) == size or f"Of the {size:,} conditions, {len(named)} are" in drawn[0].prose


def test_each_cell_stands_beside_its_names(drawn):
    square = 1 - np.eye(4)
    square[0, 2] = square[2, 0] = 5
    wuc_cli.plot_rdms(plain_rdms("r", "wxyz", square), "f.svg", kind="rdm", colormap="gray_r")
    figure, matrix = drawn[0], drawn[0].images[0]
    rows, columns = figure.boxes[1:5], figure.boxes[5:9]
    assert figure.words[1:9] == list("wxyzwxyz")
    seen = [[figure.pixels[int(r.y0 + 5), int(c.x0 + 5), 0] for c in columns] for r in rows]
    assert (np.array(seen) == np.where(square == 5, 0, 255)).all()
    assert all(matrix.y0 < row.y0 < matrix.y1 for row in rows)


def test_long_names_that_differ_only_in_the_middle_stay_distinct(drawn, rng):
    names = [f"{'long ' * 20}{n}{' name' * 20}" for n in range(5)]
    wuc_cli.plot_rdms(plain_rdms("r", names, squareform(rng.random(10))), "f.svg", kind="rdm")
    drawn[0].check_legible()
    assert len(set(drawn[0].words[1:6])) == 5


def test_the_scale_follows_the_data(rng):
    def ends(values, **choice):
        scale = ScaleChoice(**choice).scale_for(np.array(values, float), trim=True)
        return scale.low, scale.high, scale.colormap, scale.beyond

    assert ends([0.7, 1.1, np.nan]) == (0.7, 1.1, "viridis", (False, False))
    assert ends([-0.1, 3]) == (-0.1, 3, "viridis", (False, False))
    assert ends([-1, 3]) == (-3, 3, "RdBu_r", (False, False))
    assert ends([2, 2])[:2] == (0, 2)
    assert ends([0, 1, 5], limits=(0, 2), colormap="magma") == (0, 2, "magma", (False, True))
    assert ends([*rng.random(500), 1000])[1] < 1
    assert ends([*np.zeros(500), 1])[:2] == (0, 1)


def test_the_92_images_use_the_whole_scale(wuc, drawn, real):
    wuc("plot", real / "images92/92_brainRDMs.mat", "--kind rdm --colormap gray -o f.svg")
    grid = (np.arange(92) + 0.5) / 92
    greys = [drawn[0].colour_at(drawn[0].images[0], x, y)[0] for x in grid for y in grid]
    assert np.ptp(np.percentile(greys, [10, 90])) > 100
    assert "dissimilarity" in drawn[0].words


def test_ranks_and_mds_agree_with_scipy(rng):
    values = rng.integers(0, 9, 45).astype(float)
    ranks = percentile_ranks(np.append(values, np.nan))
    assert_allclose(ranks, [*100 * (rankdata(values) - 1) / 44, np.nan])
    points = rng.normal(size=(6, 2))
    _, places, shares = principal_coordinates(pdist(points, "sqeuclidean"))
    assert_allclose(pdist(places), pdist(points))
    assert shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("order", ["cluster", "category"])
def test_ordering_brings_categories_together(wuc, drawn, rng, order):
    names, distances = clustered(rng, 12)
    write_square("r.tsv", distances - 8, names)
    write_rows("c.tsv", [["condition", "category"], ["house_*", "places"], ["face_*", "people"]])
    wuc(f"plot r.tsv --kind rdm --rank --categories c.tsv --order {order} -o f.svg")
    kinds = "".join(word[0] for word in drawn[0].words[1:13])
    assert kinds == "hhhhhhffffff" or (order == "cluster" and kinds == "ffffffhhhhhh")
    assert {"places", "people", "percentile of the dissimilarity"} <= set(drawn[0].words)
    drawn[0].check_legible()
    matrix = drawn[0].images[0]
    bands = [tuple(drawn[0].colour_at(matrix, -6 / matrix.width, up)) for up in (0.75, 0.25)]
    blue, orange = (0, 0x72, 0xB2), (0xE6, 0x9F, 0)
    assert bands == ([blue, orange] if kinds[0] == "h" else [orange, blue])


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ("", "crossnobis distance"),
        ("--noise none", "crossvalidated squared distance"),
        ("--estimator biased", "squared distance (biased)"),
        ("--distance correlation", "correlation distance (1 − r)"),
    ],
)
def test_the_colour_bar_names_the_distance(wuc, drawn, options, name):
    wuc("rdm", SAMPLE / "sub-01", options, "-o r.npz")
    wuc("plot r.npz --kind rdm -o f.svg")
    assert name in drawn[0].prose


@pytest.mark.parametrize(
    ("options", "saying"),
    [
        ("--width 85", "its unit"),
        ("--width 10mm", "from 50mm"),
        ("--limits 2 1", "lower one first"),
        ("--limits 0 nan", "two numbers"),
        ("--limits 1", "two numbers"),
        ("--colormap sunset", "viridis"),
        ("--order category", "--categories"),
        ("--threshold 3", "is for maps"),
        ("--categories c.tsv", "--category-column"),
        ("--categories c.tsv --category-column kind", "none of the conditions"),
    ],
)
def test_bad_options_are_refused(wuc, options, saying):
    write_square("r.tsv", np.arange(10.0), letters(5))
    write_rows("c.tsv", [["condition", "kind", "size"], ["other", "x", 1]])
    wuc.refuses("plot r.tsv -o f.png", options, saying=saying)


def write_font(path, character):
    """A font whose one character is a filled square."""
    pen = TTGlyphPen(None)
    pen.moveTo((100, 0))
    for corner in ((100, 800), (900, 800), (900, 0)):
        pen.lineTo(corner)
    pen.closePath()
    builder = FontBuilder(1000)
    builder.setupGlyphOrder([".notdef", "square"])
    builder.setupCharacterMap({ord(character): "square"})
    builder.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "square": pen.glyph()})
    builder.setupHorizontalMetrics(dict.fromkeys([".notdef", "square"], (1000, 100)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Squares", "styleName": "Regular", "psName": "Squares"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(Path(path).absolute())


@pytest.fixture
def installed_fonts(monkeypatch):
    fonts = []
    monkeypatch.setattr(lettering, "_installed_fonts", lambda: fonts)
    monkeypatch.setattr(lettering, "_borrowed", {})
    monkeypatch.setattr(lettering, "_family_with", lettering._family_with.__wrapped__)
    return fonts


def test_chinese_names_use_an_installed_font_or_get_a_warning(wuc, drawn, installed_fonts):
    write_square("r.tsv", np.arange(10.0), ["猫", *letters(4)])
    assert wuc("plot r.tsv --kind rdm -o f.png").err.count("no installed font") == 1
    assert drawn[0].words[1] == "U+732B"
    assert "no installed font" in wuc("plot r.tsv --kind rdm -o f.svg").err
    assert ">猫<" in Path("f.svg").read_text("utf-8")
    installed_fonts.append(write_font("squares.ttf", "猫"))
    assert "font" not in wuc("plot r.tsv --kind rdm -o f.pdf").err
    assert b"Squares" in Path("f.pdf").read_bytes()
    assert not drawn[2].colour_at(drawn[2].box_of("猫"), 0.5, 0.6).any()
