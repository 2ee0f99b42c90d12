"""`--order`: the conditions in an order that the user chose."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from wuc_cli.errors import InputError, listing
from wuc_cli.formats.tables.reading import read_names, unique_names
from wuc_cli.record import warn
from wuc_cli.settings import PathLike
from wuc_cli.sources.first_level import FirstLevel


def read_order(path: PathLike, count: int | None = None) -> tuple[str, ...]:
    """The file's names. `count`, the number of conditions, settles whether it has a header."""
    return unique_names(read_names(Path(path), count), Path(path))


def in_order(
    conditions: Sequence[str], path: PathLike, unselected: Collection[str] = ()
) -> tuple[str, ...]:
    """The conditions in the order of the file, which may also list `unselected` ones."""
    order = read_order(path, len(conditions))
    surplus = [name for name in order if name not in conditions and name not in unselected]
    if unlisted := [name for name in conditions if name not in order]:
        instead = f" It lists {listing(surplus)}, which the data do not have." if surplus else ""
        raise InputError(
            f"{path}: does not list {listing(unlisted, 30)}.{instead} For --order, list every "
            "condition as the data spell it, with one name on each line."
        )
    if surplus:
        warn(f"{path}: lists {listing(surplus)}, which the data do not have.")
    return tuple(name for name in order if name in conditions)


def with_order(level: FirstLevel, path: PathLike) -> FirstLevel:
    order = in_order(level.conditions, path, level.unselected)
    return replace(level, order=order, glm=level.glm and {**level.glm, "order": list(order)})
