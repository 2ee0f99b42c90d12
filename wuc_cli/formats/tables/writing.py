"""Result tables as TSV, CSV or NPZ."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.results import Table
from wuc_cli.formats.outputs import TABLE_ENDINGS, Outputs, check_output, named_by_user
from wuc_cli.formats.paths import ending
from wuc_cli.formats.tables.cells import escape_formula
from wuc_cli.record import provenance
from wuc_cli.settings import PathLike

RESULT_ENDINGS = (*TABLE_ENDINGS, ".npz")
MISSING = "n/a"


def _cell(value: Any, separator: str) -> str:
    if isinstance(value, float | np.floating):
        return MISSING if math.isnan(value) else repr(float(value))
    if value is None:
        return MISSING
    text = escape_formula(str(value))
    # Any usual separator is quoted, so that readers who guess the separator guess right.
    if re.search(r'["\n\r\t;|]|^#', text) or separator in text:
        return '"' + text.replace('"', '""') + '"'
    return text


def table_lines(table: Table, separator: str = "\t") -> Iterator[str]:
    """Lines whose numbers read back to the same floats, and whose names stay text."""
    for row in (table.columns, *table.rows):
        yield separator.join([_cell(value, separator) for value in row]) + "\n"


def square_table(corner: str, names: Sequence[str], square: Array, record: dict[str, Any]) -> Table:
    rows = [(name, *values) for name, values in zip(names, square.tolist(), strict=True)]
    return Table((corner, *names), rows, record)


def stage_table(outputs: Outputs, table: Table, path: Path, *, sidecar: bool = True) -> None:
    check_output(path, RESULT_ENDINGS)
    record = table.provenance or provenance("table", {})
    if ending(path) == ".npz":
        columns = {name: np.array(table.column(name)) for name in table.columns}
        outputs.write_npz(path, columns, record)
        return
    if sidecar:
        outputs.write_sidecar(path, record)
    outputs.write(path, "".join(table_lines(table, "," if ending(path) == ".csv" else "\t")))


def write_table(table: Table, path: PathLike) -> None:
    """Write a table with its provenance.

    Parameters
    ----------
    table : Table
        Any table that wuc returned.
    path : path
        A file that ends in .tsv or .csv, which get a JSON sidecar, or in .npz for an array for each
        column.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> wuc.write_table(wuc.inspect_source("sample_data/sub-01"), "betas.csv")
    """
    with named_by_user(path), Outputs() as outputs:
        stage_table(outputs, table, Path(path))
