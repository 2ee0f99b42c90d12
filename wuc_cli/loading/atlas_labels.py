"""The names of an atlas's labels, from a table in any of the forms in which atlases are shipped."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from xml.etree import ElementTree

from wuc_cli.errors import InputError, counted, listing, reading
from wuc_cli.formats.paths import ending
from wuc_cli.formats.tables.cells import Row, clean_name, read_rows
from wuc_cli.formats.tables.numbers import is_number
from wuc_cli.formats.tables.reading import find_header, table_from_rows
from wuc_cli.formats.text import read_text
from wuc_cli.record import note, warn

Names = dict[int, str]

_BACKGROUND = re.compile(
    r"back|unknown|none|unlabel|unclassif|clear|outside|wall|^bg$|^[*.]+$|\?|n/a", re.IGNORECASE
)
_INDEX_COLUMNS = (
    *("index", "roi label", "roi index", "roi id", "label id", "label index", "region id"),
    *("parcel id", "id", "idx", "value", "number", "no", "label", "roi"),
)
_NAME_COLUMNS = (
    *("name", "roi name", "label name", "region name", "parcel name", "names", "region"),
    *("structure", "label", "labels", "roi", "parcel"),
)
_CURE = "Give a table with the columns `index` and `name`."


def read_labels(path: Path, atlas: Path, in_atlas: Collection[int]) -> Names:
    """The name of each label above 0. `in_atlas` are the labels of the whole, uncropped atlas."""
    is_xml = ending(path) == ".xml"
    rows = [] if is_xml else read_rows(path)
    is_plain = not is_xml and find_header(rows, ["index", "name"]) is not None
    if is_xml:
        names = _from_xml(path)
    else:
        names = _from_named_columns(rows, path) or _from_bare_rows(path, in_atlas)
    _check_first_label(names, path, atlas, in_atlas)
    names.pop(0, None)
    if is_plain:
        return names
    # A shipped table may serve many atlases: FreeSurfer's has over a thousand rows.
    used = {index: name for index, name in names.items() if index in in_atlas}
    if 2 * len(used) < len(in_atlas):
        raise InputError(
            f"{path}: names only {len(used)} of the {counted(len(in_atlas), 'label')} in {atlas}. "
            f"Check that the two belong together. {_CURE}"
        )
    if len(used) < len(names):
        note(
            f"{path}: {len(names) - len(used):,} of its labels are not in {atlas}, so they are "
            "left out."
        )
    return used


def _check_first_label(names: Names, path: Path, atlas: Path, in_atlas: Collection[int]) -> None:
    if 0 not in names or _BACKGROUND.search(names[0]):
        return
    last = max(in_atlas)
    if last == max(names) + 1:
        raise InputError(
            f"{path}: seems to count from 0: it calls 0 {names[0]!r}, and has no name for "
            f"{last}, the last label of {atlas}. Number its rows as the atlas does."
        )
    if last < max(names):  # the atlas may have lost its last labels to cropping
        warn(
            f"{path}: calls 0 {names[0]!r}, but 0 is the background of {atlas}. If the table "
            "counts from 0, each region has its neighbour's name. Number it as the atlas does."
        )


def _numbered(indices: Sequence[float], names: Sequence[str], path: Path) -> Names:
    if any(index % 1 for index in indices) or len(set(indices)) < len(indices):
        raise InputError(f"{path}: `index` must hold whole numbers, each once. Mend the table.")
    return {int(index): name for index, name in zip(indices, names, strict=True)}


def _from_named_columns(rows: list[Row], path: Path) -> Names | None:
    for index in (column for column in _INDEX_COLUMNS if find_header(rows, [column]) is not None):
        for name in _NAME_COLUMNS:
            if name == index or find_header(rows, [index, name]) is None:
                continue
            table = table_from_rows(rows, path, [index, name])
            is_plain = (index, name) == ("index", "name")
            if is_plain or any(map(is_number, table.texts(index, allow_empty=True))):
                if not is_plain:
                    note(f"{path}: its column `{index}` numbers the regions that `{name}` names.")
                indices = table.matrix([table.position(index)], finite=True)[:, 0]
                return _numbered(indices.tolist(), table.texts(name), path)
    return None


def _is_index(cell: str) -> bool:
    return re.fullmatch(r"[0-9]{1,10}(\.\d*)?([eE]\+?\d\d?)?", cell) is not None


def _words(row: Row) -> list[str]:
    """Lookup tables mix tabs with runs of spaces, and quote names that hold a space."""
    cells = [cell for cell in row.cells if cell]
    if remark := re.fullmatch(r"(\d.*(\s+\d+){4})\s+#.*", " ".join(cells)):
        cells = [remark[1]]
    if not (re.match(r"\d+\s", cells[0]) or any(re.search(r"\s\d+\s+\d+$", c) for c in cells)):
        return cells
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', " ".join(cells))]


def _from_bare_rows(path: Path, in_atlas: Collection[int]) -> Names:
    rows = read_rows(path, split_on_spaces=False)
    rows = [Row(row.line, _words(row)) for row in rows if not row.cells[0].startswith("#")]
    if rows and all(len(row.cells) == 1 for row in rows):
        return _from_list([row.cells[0] for row in rows], path, in_atlas)
    if len(rows) % 2 == 0 and all(len(row.cells) == 1 for row in rows[::2]):
        # Connectome Workbench puts each name on a line above its number and colour.
        couples = zip(rows[::2], rows[1::2], strict=True)
        rows = [Row(numbers.line, [*numbers.cells, *name.cells]) for name, numbers in couples]
    start = next((i for i, row in enumerate(rows) if any(map(_is_index, row.cells))), None)
    if start is None:
        raise InputError(f"{path}: has no column of labels' numbers. {_CURE}")
    if start:
        note(f"{path}: the text above line {rows[start].line} is skipped.")
    rows = rows[start:]
    # AAL's lists have a count and a code, and each is the label in one of its images.
    is_aal = all(len(row.cells) == 3 and _is_index(row.cells[2]) for row in rows)
    column = (
        2 if is_aal and _count_known(rows, 2, in_atlas) > _count_known(rows, 0, in_atlas) else 0
    )
    names = [row.cells[1] if column else _name_in(row) for row in rows]
    for row, name in zip(rows, names, strict=True):
        if not name or not _is_index(row.cells[column]):
            raise InputError(f"{path}, line {row.line}: is not a number and a name. {_CURE}")
    pairs = [(float(row.cells[column]), name) for row, name in zip(rows, names, strict=True)]
    # A number that comes twice does no harm where the atlas does not use it.
    unused = {index: name for index, name in pairs if index not in in_atlas}
    used = [(index, name) for index, name in pairs if index in in_atlas]
    if used:
        note(f"{path}: has no header, and is read so that {used[0][0]:.0f} is {used[0][1]}.")
    pairs = [*used, *unused.items()]
    return _numbered([index for index, _ in pairs], [name for _, name in pairs], path)


def _count_known(rows: list[Row], column: int, in_atlas: Collection[int]) -> int:
    cells = (row.cells[column] for row in rows)
    return sum(_is_index(cell) and int(float(cell)) in in_atlas for cell in cells)


def _name_in(row: Row) -> str:
    """The words after the row's number, without the colours or coordinates on either side."""
    words = [index for index, cell in enumerate(row.cells) if index and not is_number(cell)]
    return " ".join(row.cells[words[0] : words[-1] + 1]) if words else ""


def _from_list(names: list[str], path: Path, in_atlas: Collection[int]) -> Names:
    last = max(in_atlas)
    has_zero = bool(_BACKGROUND.search(names[0])) or names[0].lower() in _NAME_COLUMNS
    names = names[1:] if has_zero else names
    if len(names) != last or any(map(is_number, names)):
        raise InputError(
            f"{path}: has {counted(len(names), 'name')} without numbers ({listing(names, 3)}), "
            f"but the atlas's labels run to {last}. {_CURE}"
        )
    note(f"{path}: has no numbers, so its names are counted from 1, which is {names[0]}.")
    return dict(enumerate(names, 1))


def _from_xml(path: Path) -> Names:
    """FSL's atlases, and those in SPM's dialect, such as AAL."""
    text = read_text(path).lstrip()
    with reading(path, "an atlas's XML", _CURE):
        if "<!ENTITY" in text:
            raise ValueError("it defines entities")
        root = ElementTree.fromstring(text)
        labels = list(root.iter("label"))
        if not labels:
            raise ValueError("it has no <label>")
        indices = [int(label.get("index") or label.findtext("index") or "") for label in labels]
        names = [clean_name(label.findtext("name") or label.text or "") for label in labels]
        if "" in names:
            raise ValueError("a <label> has no name")
    kind = (root.findtext("header/type") or "").strip().lower()
    # FSL numbers the volumes of a 4-D atlas from 0; its summary image holds that number plus 1.
    counts_volumes = labels[0].get("index") is not None and (
        kind != "label" if kind else indices[0] == 0 and not _BACKGROUND.search(names[0])
    )
    if counts_volumes:
        note(f"{path}: counts from 0, so 1 is added to each index, as in FSL's maxprob images.")
    return _numbered([index + counts_volumes for index in indices], names, path)
