"""RDMs as tables with one row for each pair of conditions."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError, listing
from wuc_cli.formats.tables.cells import Row
from wuc_cli.formats.tables.numbers import is_value
from wuc_cli.formats.tables.reading import TextTable, find_header, table_from_rows
from wuc_cli.results.rdms.squares import Square, check_count

_PAIR_COLUMNS = (
    ("condition_a", "condition_b"),
    ("condition_1", "condition_2"),
    ("condition1", "condition2"),
    ("cond1", "cond2"),
    ("cond_a", "cond_b"),
    ("item1", "item2"),
    ("var1", "var2"),
)
_VALUE_COLUMNS = ("distance", "dissimilarity", "value")
_GROUP_COLUMNS = ("rdm", "subject", "model", "name", "region", "roi")


def tidy_table(rows: list[Row], path: Path) -> tuple[TextTable, tuple[str, str]] | None:
    """The table and its two columns of conditions, or None if it is not tidy."""
    for names in _PAIR_COLUMNS:
        start = find_header(rows, names)
        # A matrix's conditions may bear these very names, but then they label its rows too.
        if start is not None and not _labels_rows(rows[start], rows[start + 1 :]):
            return table_from_rows(rows, path, names), names
    header = rows[0].cells
    plain = len(header) == 3 and all(header) and not any(map(is_value, header))
    if plain and len(rows) > 3 and not all(is_value(c) for row in rows[1:] for c in row.cells[1:2]):
        return table_from_rows(rows, path, header), (header[0], header[1])
    return None


def _labels_rows(header: Row, body: list[Row]) -> bool:
    square = len(body) in (len(header.cells), len(header.cells) - 1)
    return square and all(all(map(is_value, row.cells[1:])) for row in body)


def tidy_squares(table: TextTable, pair: tuple[str, str]) -> Iterator[tuple[str, str, Square]]:
    """(name, region, matrix) of each RDM; the name and region are empty where not given."""
    firsts, seconds = table.texts(pair[0]), table.texts(pair[1])
    names = tuple(
        dict.fromkeys(name for both in zip(firsts, seconds, strict=True) for name in both)
    )
    check_count(len(names), table.path)
    position = {name: index for index, name in enumerate(names)}
    cells = np.array([[position[name] for name in side] for side in (firsts, seconds)])
    keys = {name: table.texts(name) for name in _GROUP_COLUMNS if table.has(name)}
    region = keys.pop("region", None) or keys.pop("roi", None) or [""] * len(firsts)
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, key in enumerate(zip(region, *keys.values(), strict=True)):
        groups.setdefault(key, []).append(row)
    columns = _value_columns(table, pair)
    for column in columns:
        values = table.numbers(column)
        for (own_region, *labels), rows in groups.items():
            name = "_".join([*labels, column] if len(columns) > 1 else labels)
            yield name, own_region, _assemble(table, names, cells[:, rows], values[rows], rows)


def _value_columns(table: TextTable, pair: tuple[str, str]) -> list[str]:
    named = [name for name in _VALUE_COLUMNS if table.has(name)]
    used = {table.position(name) for name in (*pair, *_GROUP_COLUMNS) if table.has(name)}
    columns = named[:1] or [table.header[i] for i in table.named_positions() if i not in used]
    if not columns or any("similarity" in c.lower() and "dis" not in c.lower() for c in columns):
        raise InputError(
            f"{table.path}: has no column of distances among {listing(table.header)}. "
            "Add one called `distance`; a similarity must be turned into a dissimilarity first."
        )
    return columns


def _assemble(
    table: TextTable, names: tuple[str, ...], cells: Array, values: Array, rows: list[int]
) -> Square:
    square = np.full((len(names), len(names)), np.nan)
    square[cells[0], cells[1]] = values
    kept = square[cells[0], cells[1]]
    clashes = np.flatnonzero((kept != values) & ~(np.isnan(kept) & np.isnan(values)))
    if len(clashes):
        first, second = (names[index] for index in cells[:, clashes[0]])
        raise InputError(
            f"{table.path}, line {table.rows[rows[clashes[0]]].line}: the pair ({first}, {second}) "
            "comes again with another value. Give each pair once, or add a `model` column."
        )
    return Square(names, np.where(np.isnan(square), square.T, square))
