"""Tables and models as people save them."""

import csv
import io
import struct
import zlib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io.matlab
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from scipy.sparse import csc_matrix
from scipy.spatial.distance import squareform

from tests.support.packages import save_matlab_73
from tests.support.studies import write_rows, write_square
from wuc_cli import InputError, read_rdms, write_rdms
from wuc_cli.core.results import plain_rdms
from wuc_cli.formats.matlab.damage import check_elements
from wuc_cli.formats.matlab.reading import read_matlab
from wuc_cli.formats.tables.cells import clean_name
from wuc_cli.formats.tables.reading import read_names

NAMES = ("NA", "01", "1e3", "café au lait")
PAIRS = np.array([0.5, 1.25, 3, 0.75, 2, 1.5])
SQUARE = squareform(PAIRS)
LABELLED = [
    ["condition", *NAMES],
    *([n, *row] for n, row in zip(NAMES, SQUARE.tolist(), strict=True)),
]
TIDY = [
    ["condition_a", "condition_b", "distance"],
    *([NAMES[a], NAMES[b], SQUARE[a, b]] for a, b in zip(*np.triu_indices(4, 1), strict=True)),
]


def text_of(rows, separator="\t", **options):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, lineterminator="\n", **options).writerows(rows)
    return buffer.getvalue()


def check(path, names=NAMES):
    (found,) = read_rdms(path)
    assert_allclose(found.distances[0], PAIRS)
    assert (found.conditions if found.labelled else None) == names


SAVINGS = {
    "bom": lambda rows: text_of(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: text_of(rows).encode("utf-16"),
    "utf-16 unmarked": lambda rows: text_of(rows).encode("utf-16-be"),
    "cp1252": lambda rows: text_of(rows, ",").encode("cp1252"),
    "decomposed accents": lambda rows: text_of(rows).replace("é", "e\u0301").encode(),
    "decimal comma": lambda rows: text_of(rows, ";").replace(".", ",").encode(),
    "quoted decimal comma": lambda rows: (
        text_of(rows, ",", quoting=csv.QUOTE_ALL).replace(".", ",").encode()
    ),
    "spaces": lambda rows: text_of(rows, " ").encode(),
    "crlf": lambda rows: text_of(rows).replace("\n", "\r\n").encode(),
    "cr": lambda rows: text_of(rows).replace("\n", "\r").encode(),
    "upper-case header": lambda rows: text_of(rows).replace("condition", "CONDITION").encode(),
    "stray spaces": lambda rows: text_of(rows, ",").replace(",", " , ").encode(),
    "empty rows and columns": lambda rows: text_of(
        [r for row in rows for r in ([""] * 7, ["", *row, ""])], ","
    ).encode(),
    "title": lambda rows: ("My model, second try\n\n" + text_of(rows)).encode(),
    "padded title": lambda rows: text_of(
        [["My model"] + [""] * (len(rows[0]) - 1), *rows], ","
    ).encode(),
    "sep line": lambda rows: ("sep=;\n" + text_of(rows, ";")).encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("rows", [LABELLED, TIDY], ids=["square", "tidy"])
def test_however_it_was_saved(rows, saving):
    Path("m.csv").write_bytes(SAVINGS[saving](rows))
    check("m.csv")


def triangle(keep, filler):
    return [
        [value if keep(a, b) else filler for b, value in enumerate(row)]
        for a, row in enumerate(SQUARE.tolist())
    ]


def labelled(body):
    return [LABELLED[0], *([name, *row] for name, row in zip(NAMES, body, strict=True))]


LAYOUTS = {
    "R's header": ([list(NAMES), *LABELLED[1:]], NAMES),
    "R's row names": ([TIDY[0], *([i, *row] for i, row in enumerate(TIDY[1:], 1))], NAMES),
    "empty corner": ([["", *NAMES], *LABELLED[1:]], NAMES),
    "header in capitals": ([[name.upper() for name in LABELLED[0]], *LABELLED[1:]], NAMES),
    "names last, and remarks": (
        [[*row[1:], "ok" if i else "Remarks", row[0]] for i, row in enumerate(LABELLED)],
        NAMES,
    ),
    "header only": ([list(NAMES), *SQUARE], NAMES),
    "rows in another order": ([LABELLED[0], *LABELLED[:0:-1]], NAMES),
    "numbers as names": (
        [["", 1, 2, 10, 4], *([n, *r] for n, r in zip((1, 2, 10, 4), SQUARE, strict=True))],
        ("1", "2", "10", "4"),
    ),
    "upper triangle": (labelled(triangle(lambda a, b: a < b, "")), NAMES),
    "lower triangle of zeros": (labelled(triangle(lambda a, b: a > b, 0)), NAMES),
    "ragged lower triangle": (labelled([row[:i] for i, row in enumerate(SQUARE)]), NAMES),
    "journal's triangle": (
        [["", *NAMES[:3]], *([NAMES[i], *SQUARE[i, :i]] for i in (1, 2, 3))],
        NAMES,
    ),
    "tidy, both ways": ([*TIDY, *([b, a, d] for a, b, d in TIDY[1:]), ["01", "01", 0]], NAMES),
    "tidy, any header": ([["from", "to", "d"], *TIDY[1:]], NAMES),
    "pandas' row numbers": ([["", *NAMES], *([i, *row] for i, row in enumerate(SQUARE))], NAMES),
    "R's nameless matrix": (
        [["", "V1", "V2", "V3", "V4"], *([i, *row] for i, row in enumerate(SQUARE, 1))],
        None,
    ),
    "bare": (SQUARE, None),
    "bare, empty diagonal": (triangle(lambda a, b: a != b, "nan"), None),
    "bare upper triangle": (triangle(lambda a, b: a < b, ""), None),
    "bare ragged triangle": ([row[: i + 1] for i, row in enumerate(SQUARE)], None),
    "bare ragged upper triangle": ([row[i + 1 :] for i, row in enumerate(SQUARE)], None),
    "row vector": ([PAIRS], None),
    "column vector": ([["distance"], *PAIRS[:, None]], None),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("separator", ["\t", ","])
def test_however_it_was_laid_out(layout, separator):
    rows, names = LAYOUTS[layout]
    check(write_rows("m.txt", rows, separator), names)


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        ("", "is empty"),
        ("0\t1,250\n1,250\t0\n", "decimals or thousands"),
        ("x\ta\tb\na\t0\t1 mm\nb\t1\t0\n", "line 2: '1 mm' is not a number"),
        ("x\ta\tb\tc\na\t0\t1\t1\nb\t1\t0\nc\t1\t1\t0\n", "line 3"),
        ("x\ta\tb\na\t0\t1\nz\t1\t0\n", "different conditions"),
        ("1\t2\t3\t4\n", "4 values"),
        ("condition_a,condition_b,distance\na,b,1\na,b,2\n", "comes again"),
        ("condition_a,condition_b,similarity\na,b,1\n", "similarity"),
        ("1\n0.5\t1\n0.2\t0.3\t1\n", "similarity"),
    ],
)
def test_ambiguous_or_broken_tables_name_the_cause(text, saying):
    Path("m.tsv").write_text(text)
    with pytest.raises(InputError, match=f"m.tsv.*{saying}"):
        read_rdms("m.tsv")


@pytest.mark.parametrize(
    "text",
    [
        "a b\nNA\n01\n",
        "condition\r\na b \r\n\r\nNA\r\n01",
        "a b,NA,01",
        "index;Name\n0;a b\n1;NA\n2;01\n",
        '"x"\n"a b"\n"NA"\n"01"\n',
    ],
)
def test_lists_of_names(text):
    Path("names.txt").write_text(text)
    assert read_names(Path("names.txt"), 3) == ["a b", "NA", "01"]


names = (
    st.text(st.sampled_from(list("ab1.=+-@'\",;\t\n #é$/|")), min_size=1, max_size=5)
    .map(clean_name)
    .filter(bool)
)


@given(
    st.lists(names, min_size=3, max_size=3, unique=True),
    st.lists(st.floats(-1e300, 1e300), min_size=3, max_size=3),
    st.booleans(),
    st.sampled_from(["tsv", "csv", "npz", "h5"]),
)
def test_any_names_and_floats_come_back_exactly(conditions, distances, matrix, ending):
    write_rdms(plain_rdms("r", conditions, squareform(distances)), f"r.{ending}", matrix=matrix)
    (found,) = read_rdms(f"r.{ending}")
    assert found.conditions == tuple(conditions)
    assert_array_equal(found.distances[0], distances)
    if ending == "csv":
        cells = [
            cell
            for row in csv.reader(io.StringIO(Path("r.csv").read_text("utf-8")))
            for cell in row
        ]
        assert not [cell for cell in cells if cell.startswith(("=", "@"))]


def test_numpy_and_matlab_forms():
    conditions = np.array(NAMES, object)
    np.save("square.npy", SQUARE)
    np.save("vector.npy", PAIRS)
    np.savez("named.npz", rdm=SQUARE, conditions=np.array(NAMES))
    savemat("plain.mat", {"anything": SQUARE})
    savemat("struct.mat", {"m": {"RDM": PAIRS, "name": "x", "labels": conditions}})
    save_matlab_73("new.mat", {"m": {"RDM": SQUARE, "name": "x", "labels": list(NAMES)}})
    for path in ("square.npy", "vector.npy", "plain.mat"):
        check(path, None)
    np.savez("other.npz", rdm=SQUARE, names=np.array(NAMES))
    savemat("other.mat", {"RDM": PAIRS, "condNames": conditions})
    for path in ("other.npz", "other.mat", "named.npz", "struct.mat", "new.mat"):
        check(path)
    savemat("stack.mat", {"models": np.dstack([SQUARE, 2 * SQUARE])})
    np.savez("two.npz", near=SQUARE, far=2 * PAIRS)
    found = read_rdms(["stack.mat", "two.npz"])
    assert [rdms.name for rdms in found] == ["models-1", "models-2", "near", "far"]
    assert_allclose([rdms.distances[0] for rdms in found], [PAIRS, 2 * PAIRS] * 2)


def test_savetxt_with_its_header_as_a_comment():
    np.savetxt("m.csv", SQUARE, delimiter=",", header="made today\n" + ",".join(NAMES))
    check("m.csv")
    np.savetxt("m.txt", SQUARE, header="made today")
    check("m.txt", None)


def test_likely_slips_of_typing_are_warned_of(wuc):
    rows = [
        [run, name, run + len(name) / 7] for run in (1, 2) for name in ("face", "Face", "Total")
    ]
    found = wuc("rdm", write_rows("p.tsv", [["run", "condition", "x"], *rows]))
    assert "face, Face are spelt almost alike" in found.err
    assert "Total is taken as a condition" in found.err


def test_a_real_matlab_73_file(real):
    (data,) = read_matlab(real / "first-level/spm/generic_v73_not_spm/testfile1.mat")["data"]
    assert data["arr_char"] == "test"
    assert_allclose(data["arr_two_three"], [[1, 2], [3, 4], [5, 6]])
    assert [item["type"] for item in data["struct2_"]] == ["big", "little"]
    assert data["sparse_"].toarray()[1, 4] == 6


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("code", [0, 8, 14, 32767])
def test_a_matlab_type_code_that_would_crash_scipy(code, compressed):
    savemat("m.mat", {"m": {"RDM": SQUARE, "name": "x"}})
    raw, doubles = Path("m.mat").read_bytes(), struct.pack("II", 9, SQUARE.nbytes)
    assert raw.count(doubles) == 1
    body = raw[128:].replace(doubles, struct.pack("II", code, SQUARE.nbytes))
    if compressed:
        body = struct.pack("II", 15, len(zipped := zlib.compress(body))) + zipped
    Path("m.mat").write_bytes(raw[:128] + body)
    with pytest.raises(InputError, match=r"m\.mat: .*type or size is damaged"):
        read_rdms("m.mat")


@pytest.mark.parametrize("part", ["indices", "indptr"])
def test_a_sparse_matlab_matrix_with_a_wild_index(part):
    matrix = csc_matrix(SQUARE)
    savemat("m.mat", {"m": {"RDM": matrix}})
    sound = getattr(matrix, part)
    wild = sound.copy()
    wild[2] = 2**30
    Path("m.mat").write_bytes(Path("m.mat").read_bytes().replace(sound.tobytes(), wild.tobytes()))
    with pytest.raises(InputError, match=r"m\.mat: cannot be read"):
        read_matlab(Path("m.mat"))


@pytest.mark.filterwarnings("ignore")
def test_the_check_of_matlab_files_passes_all_samples_that_scipy_reads():
    samples = sorted(Path(scipy.io.matlab.__file__).parent.glob("tests/data/test*.mat"))
    samples = [path for path in samples if "hdf5" not in path.name]
    if not samples:
        pytest.skip("this SciPy comes without its samples")
    for path in samples:
        assert scipy.io.loadmat(path)
        with path.open("rb") as file:
            check_elements(file, None)


def test_spreadsheets_with_a_model_a_sheet():
    book = openpyxl.Workbook()
    for sheet, rows in ((book.active, LABELLED), (book.create_sheet("tidy"), TIDY)):
        for row in (["A title"], [], *rows):
            sheet.append([None, *row])
    book.create_sheet("notes").append(["Made in 2020"])
    book.save("m.xlsx")
    found = read_rdms("m.xlsx")
    assert [(rdms.name, rdms.conditions) for rdms in found] == [("Sheet", NAMES), ("tidy", NAMES)]
    assert_allclose([rdms.distances[0] for rdms in found], [PAIRS] * 2)


def test_tidy_tables_of_several_models():
    frame = pd.DataFrame(TIDY[1:], columns=TIDY[0])
    pd.concat([frame.assign(model="a"), frame.assign(model="b", distance=2 * PAIRS)]).to_csv(
        "long.csv"
    )
    frame.rename(columns={"distance": "a"}).assign(b=2 * PAIRS).to_csv("wide.csv", index=False)
    for path in ("long.csv", "wide.csv"):
        assert {rdms.name: rdms.distances[0, 0] for rdms in read_rdms(path)} == {"a": 0.5, "b": 1}


@pytest.mark.parametrize("conditions", [NAMES, ("a", "b", "c", "d")])
def test_hdf5_goes_to_and_from_rsatoolbox(wuc, conditions):
    from rsatoolbox.rdm import RDMs, load_rdm

    wuc("model", write_square("m.tsv", SQUARE, conditions), "-o ours.h5")
    opened = load_rdm("ours.h5")
    assert_allclose(opened.dissimilarities, [PAIRS])
    assert tuple(opened.pattern_descriptors["conds"]) == conditions
    RDMs(
        np.array([PAIRS, PAIRS]),
        rdm_descriptors={"name": ["x", "y"]},
        pattern_descriptors={"stim": list("abcd")},
    ).save("theirs.hdf5")
    assert [(r.name, r.conditions) for r in read_rdms("theirs.hdf5")] == [
        (n, tuple("abcd")) for n in "xy"
    ]
