"""Tables with a header, lists of names, and plain grids of numbers, built on `cells`."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, listing
from wuc_cli.formats.tables.cells import Row, read_rows
from wuc_cli.formats.tables.numbers import is_number, is_value, parse_numbers
from wuc_cli.record import note, warn

_NAME_HEADERS = (
    "condition",
    "conditions",
    "trial_type",
    "name",
    "names",
    "label",
    "labels",
    "x",
)  # x is R's
_TITLE_LINES = 10


def is_identifier(column: str) -> bool:
    """Whether a column's name says that its numbers count or label the rows."""
    return bool(
        re.fullmatch(
            r"(.+_)?(id|idx|index|no|nr|number)|trial|block|sub(ject)?|participant|ses(sion)?|onset|duration|rt",
            header_key(column),
        )
    )


def header_key(name: str) -> str:
    """A header as it is matched: `Trial Type` and `trial-type` are `trial_type`."""
    return re.sub(r"[\s.\-_]+", "_", name.casefold())


@dataclass(frozen=True)
class TextTable:
    """Rows of text, all as wide as the header."""

    path: Path
    header: list[str]
    rows: list[Row]

    def has(self, *names: str) -> bool:
        return set(map(header_key, names)) <= set(map(header_key, self.header))

    def position(self, name: str) -> int:
        found = [i for i, own in enumerate(self.header) if own == name] or [
            i for i, own in enumerate(self.header) if header_key(own) == header_key(name)
        ]
        if len(found) != 1:
            problem = "more than one column" if found else "no column"
            raise InputError(
                f"{self.path}: has {problem} {name!r}. Its columns are {listing(self.header, 20)}. "
                f"Name exactly one column {name!r}."
            )
        return found[0]

    def texts(self, name: str, *, allow_empty: bool = False) -> list[str]:
        position = self.position(name)
        for row in () if allow_empty else self.rows:
            if not row.cells[position]:
                raise InputError(f"{self.path}, line {row.line}: {name} is empty. Fill it in.")
        return [row.cells[position] for row in self.rows]

    def numbers(self, name: str) -> Array:
        return self.matrix([self.position(name)])[:, 0]

    def matrix(self, positions: Sequence[int], *, finite: bool = False) -> Array:
        """These columns as (rows, columns) floats, NaN where missing unless `finite` forbids it."""

        def place(index: int) -> str:
            row, column = divmod(index, len(positions))
            return f"line {self.rows[row].line}, column {self.header[positions[column]]!r}"

        cells = [row.cells[position] for row in self.rows for position in positions]
        values = parse_numbers(cells, self.path, place)
        if finite and not np.isfinite(values).all():
            where = place(int(np.argmin(np.isfinite(values))))
            raise InputError(f"{self.path}, {where}: is missing or infinite. Give a number.")
        return values.reshape(len(self.rows), len(positions))

    def named_positions(self) -> list[int]:
        """All columns but the nameless index that pandas and R write first."""
        return [i for i, name in enumerate(self.header) if i or name not in ("", "Unnamed: 0")]


def read_table(path: Path, expected: Sequence[str] = ()) -> TextTable:
    return table_from_rows(read_rows(path), path, expected)


def find_header(rows: Sequence[Row], expected: Sequence[str]) -> int | None:
    """Which of the first rows holds all the expected column names."""
    wanted = set(map(header_key, expected))
    for index, row in enumerate(rows[:_TITLE_LINES]):
        if wanted <= set(map(header_key, row.cells)):
            return index
    return None


def table_from_rows(rows: list[Row], path: Path, expected: Sequence[str] = ()) -> TextTable:
    """The table under the row that holds the `expected` names, or else under any title lines."""
    start = find_header(rows, expected) if expected else None
    rows = drop_titles(rows, path, start)
    header = list(rows[0].cells)
    # A header comes again where files were joined end to end.
    body = [row for row in rows[1:] if row.cells != header or all(map(is_value, header))]
    if not body:
        raise InputError(f"{path}: has a header but no rows. Check that it was saved whole.")
    while len(header) > 1 and not header[-1]:
        header.pop()
    if all(len(row.cells) == len(header) + 1 for row in body) and _are_row_names(body):
        header.insert(0, "")  # R leaves the corner cell out
    for row in body:
        if any(row.cells[len(header) :]):
            raise InputError(
                f"{path}, line {row.line}: has {len(row.cells)} cells, but the header has "
                f"{len(header)}. Quote cells that hold the separator, or save the table as TSV."
            )
    padding = [""] * len(header)
    table = TextTable(path, header, [Row(r.line, (r.cells + padding)[: len(header)]) for r in body])
    for name in expected:
        table.position(name)
    return table


def _are_row_names(body: Sequence[Row]) -> bool:
    distinct = len({row.cells[0] for row in body}) == len(body)
    return distinct and sum(bool(row.cells[-1]) for row in body) > len(body) / 2


def drop_titles(rows: list[Row], path: Path, count: int | None = None) -> list[Row]:
    """Drop `count` leading rows; by default, those of text that are narrower than the table."""
    if count is None:
        width = Counter(len(row.cells) for row in rows[1:] or rows).most_common(1)[0][0]
        count = 0
        while count < min(_TITLE_LINES, len(rows) - 1) and _is_title(rows[count:], width):
            count += 1
    if count:
        note(f"{path}: the text above line {rows[count].line} is taken as a title and skipped.")
    return rows[count:]


def _is_title(rows: Sequence[Row], width: int) -> bool:
    row, below = rows[0], rows[1]
    if all(map(is_value, row.cells)) or (below.cells[0] and below.cells[0] in row.cells[1:]):
        return False
    if row.filled == 1 and row.cells[0] and (below.filled > 1 and width > 2):
        return True
    fits = width - 1 <= len(row.cells) <= width and row.filled >= width - 1
    return not fits and not any(map(is_number, below.cells))


def read_names(path: Path, count: int | None = None) -> list[str]:
    """Names given one a line, on one line, or as a table's `condition` column.

    `count`, the number expected, settles whether a first line is a header.
    """
    rows = read_rows(path, split_on_spaces=False)
    for name in _NAME_HEADERS:
        start = find_header(rows, [name])
        if (
            start is not None
            and len(rows) > 1
            and (len(rows) != count or name in _NAME_HEADERS[:3])
        ):
            return table_from_rows(rows, path, [name]).texts(name)
    if len(rows) == 1:
        names = [cell for cell in rows[0].cells if cell]
        return names[0].split() if len(names) == 1 and len(names[0].split()) == count else names
    wide = next((row for row in rows if row.filled > 1), None)
    if wide:
        raise InputError(
            f"{path}, line {wide.line}: has several columns, and none is called `condition`. Give "
            "one name on each line, in quotation marks if it holds a comma."
        )
    return ["".join(row.cells) for row in rows]


def warn_of_slips(names: Sequence[str], origin: object) -> None:
    """Names that are more likely a slip of typing, or a spreadsheet's last row, than conditions."""
    alike: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        alike.setdefault(key if len(key) > 1 else name, []).append(name)  # A and a may be letters
    for key, spellings in alike.items():
        if len(spellings) > 1:
            warn(f"{origin}: {listing(spellings)} are spelt almost alike, but are kept apart.")
        elif key in ("total", "sum", "average"):
            warn(f"{origin}: {spellings[0]} is taken as a condition, though it may be a summary.")


def unique_names(names: Sequence[str], path: Path, what: str = "condition") -> tuple[str, ...]:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated or "" in names:
        problem = f"names the {what} {listing(repeated)} more than once" if repeated else ""
        raise InputError(
            f"{path}: {problem or f'has a {what} without a name'}. Give each a name of its own."
        )
    return tuple(names)
