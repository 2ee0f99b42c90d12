"""The one reader of tables: any saved or typed table, as rows of text cells."""

import csv
import io
import re
import unicodedata
import zipfile
from dataclasses import dataclass
from pathlib import Path

from wuc_cli.errors import InputError, byte_size, reading
from wuc_cli.formats.paths import ending, require
from wuc_cli.formats.text import MAX_TEXT_BYTES, read_text
from wuc_cli.record import note, record_input

SPREADSHEET_ENDINGS = (".xlsx", ".xlsm")
_MAX_SHEET_CELLS = 5_000_000
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_COMMA_NUMBER = r"[+\-−]?\d*,\d+([eE][+-]?\d+)?"


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def escape_formula(text: str) -> str:
    """Lead with an apostrophe whatever a spreadsheet would run. Reading takes it off again."""
    return "'" + text if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def clean_name(text: str) -> str:
    """A name as it is matched: without outer spaces, and with accents composed."""
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").strip().strip("\u200b"))


def _clean_cell(text: str) -> str:
    text = text.strip() if text.isascii() else clean_name(text)
    return text[1:] if text[:1] == "'" and escape_formula(text[1:]) == text else text


def read_rows(path: Path, *, split_on_spaces: bool = True) -> list[Row]:
    """The rows that hold anything, less empty outer columns. Rows may differ in length."""
    if ending(path) in SPREADSHEET_ENDINGS:
        sheets = read_sheets(path)
        name, rows = next(iter(sheets.items()))
        if len(sheets) > 1:
            note(f"{path}: has several sheets; the first, {name}, is read.")
        return rows
    if ending(path) in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path}: this kind of spreadsheet is not read. Save it as .xlsx or CSV.")
    text = read_text(path)
    declared = re.match(r'"?sep=(.)"?\n', text)
    lines, comments = _without_comments(text.split("\n"))
    if declared:
        lines[0] = ""
    separator = declared[1] if declared else _separator("\n".join(lines), split_on_spaces)
    _restore_header(lines, comments, separator)
    if separator == " ":
        lines = [line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines]
    with reading(path, "a table", "Check its quotation marks, or save it again as TSV."):
        reader = csv.reader(
            io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True
        )
        rows = [Row(reader.line_num, list(map(_clean_cell, cells))) for cells in reader]
    if not (rows := _trimmed(rows)):
        raise InputError(f"{path}: is empty. Check that it was saved.")
    return rows


def _without_comments(lines: list[str]) -> tuple[list[str], dict[int, str]]:
    """`# text` is a comment, unless it stands within quotes; `#1` or `#<tab>` can start a row."""
    comments, quoted = {}, False
    for index, line in enumerate(lines):
        if not quoted and re.match(r"#+( |$)", line):
            comments[index], lines[index] = line.lstrip("# "), ""
        quoted ^= lines[index].count('"') % 2 == 1
    return lines, comments


def _restore_header(lines: list[str], comments: dict[int, str], separator: str) -> None:
    """numpy.savetxt writes its header as a comment, just above the numbers."""
    first = next((index for index, line in enumerate(lines) if line.strip()), 0)
    if first - 1 in comments:
        names, cells = (
            text.split(separator.strip(" ") or None) for text in (comments[first - 1], lines[first])
        )
        if len(names) == len(cells) > 1 and all(_PLAIN_NUMBER.fullmatch(c.strip()) for c in cells):
            lines[first - 1] = comments[first - 1]


def _separator(text: str, split_on_spaces: bool) -> str:
    """The mark that most of the last lines hold outside quotes."""
    filled = [line for line in re.sub(r'"[^"]*"', "q", text).split("\n") if line.strip()]
    sample = [line[:100_000].strip(" ") for line in filled[-200:]]
    counts = {mark: sum(mark in line.rstrip() for line in sample) for mark in "\t;,|"}
    # Commas that only ever stand inside numbers, between other marks, are decimal.
    words = [word for line in sample for word in re.split(r"[\s;|]+", line) if word]
    if len(words) > 2 and all(re.fullmatch(_COMMA_NUMBER, word) for word in words if "," in word):
        counts[","] = 0
    best = max(counts, key=counts.__getitem__)
    for mark in ("\t", best):
        if 2 * counts[mark] >= max(len(sample), 1):
            return mark
    # A triangle's short rows, or a list with stray tabs, may hold too few to count above.
    return " " if split_on_spaces and not any("\t" in line for line in sample) else "\t"


def _trimmed(rows: list[Row]) -> list[Row]:
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        return rows
    first = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    last = max(
        len(row.cells) - next(i for i, cell in enumerate(reversed(row.cells)) if cell)
        for row in rows
    )
    return [Row(row.line, row.cells[first:last]) for row in rows]


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """The rows of each visible sheet that holds any. Formulas give their saved values."""
    from openpyxl import load_workbook

    record_input(require(path))
    with reading(path, "a spreadsheet", "Save it again as .xlsx or CSV."):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_TEXT_BYTES:
            raise InputError(f"{path}: unpacks to {byte_size(unpacked)}. Save the numbers as NPZ.")
        book = load_workbook(path, read_only=True, data_only=True)
        sheets: dict[str, list[Row]] = {}
        n_cells = 0
        try:
            for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
                sheet.reset_dimensions()  # many programs write the stored ones wrongly
                rows = []
                for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    n_cells += len(values) + 1
                    if n_cells > _MAX_SHEET_CELLS:
                        raise InputError(
                            f"{path}: has over {_MAX_SHEET_CELLS:,} cells. Save it as TSV."
                        )
                    rows.append(
                        Row(line, ["" if v is None else _clean_cell(str(v)) for v in values])
                    )
                if rows := _trimmed(rows):
                    sheets[sheet.title] = rows
        finally:
            book.close()
    if not sheets:
        raise InputError(f"{path}: is empty. Check that it was saved.")
    return sheets
