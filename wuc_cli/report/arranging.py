"""The order in which a figure shows the conditions, and their categories."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.tables.reading import header_key, read_table, unique_names
from wuc_cli.record import note, warn
from wuc_cli.report.figures.style import CATEGORY_COLOURS
from wuc_cli.settings import PathLike

BY_CLUSTERING, BY_CATEGORY = "cluster", "category"
_MISSING = ("", "n/a", "na", "nan")
_MOST_FOR_BEST_LEAVES = 300  # finding the best order of a tree's leaves takes K³ steps


def clustered_order(distances: Array) -> Array:
    """The leaves of the average-linkage tree of (D,) distances, with similar ones side by side."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    filled = np.nan_to_num(np.where(np.isnan(distances), known_mean(distances), distances))
    # Average linkage ignores a constant, and scipy wants no distance below 0.
    few = len(filled) <= _MOST_FOR_BEST_LEAVES**2 / 2
    return np.asarray(leaves_list(linkage(filled - filled.min(), "average", optimal_ordering=few)))


def categories_of(
    conditions: Sequence[str], source: PathLike | Mapping[str, str], column: str | None
) -> dict[str, str]:
    """Each condition's category, in the source's order. A name in the source may hold wildcards."""
    if isinstance(source, Mapping):
        origin, listed = "categories", {str(name): str(kind) for name, kind in source.items()}
    else:
        origin, listed = str(source), _read_categories(Path(source), column)
    categories, known = dict[str, str](), set(conditions)
    for pattern, category in listed.items():
        if pattern in known:
            categories[pattern] = category
        else:
            for name in conditions:
                if name not in listed and fnmatchcase(name, pattern):
                    categories.setdefault(name, category)
    categories = {name: kind for name, kind in categories.items() if kind.lower() not in _MISSING}
    if not categories:
        raise InputError(
            f"{origin}: gives a category for none of the conditions, which are "
            f"{listing(conditions)}. Spell them as the data do."
        )
    if (count := len(set(categories.values()))) > len(CATEGORY_COLOURS):
        raise InputError(
            f"{origin}: has {count} categories, but only {len(CATEGORY_COLOURS)} colours can be "
            "told apart. Merge some, or choose another column with --category-column."
        )
    if unlisted := [name for name in conditions if name not in categories]:
        warn(
            f"{origin}: gives no category for {counted(len(unlisted), 'condition')}, so the figure "
            f"leaves them unmarked: {listing(unlisted)}."
        )
    return categories


def _read_categories(path: Path, column: str | None) -> dict[str, str]:
    table = read_table(path, ["condition"])
    names = unique_names(table.texts("condition"), path)
    others = [table.header[position] for position in table.named_positions()]
    others = [name for name in others if name and header_key(name) != "condition"]
    if column is None and len(others) == 1 and not table.has("category"):
        note(f"{path}: its column {others[0]} gives the categories.")
        column = others[0]
    if column is None and not table.has("category"):
        raise InputError(
            f"{path}: has no column called category. Add one, or choose one with "
            f"--category-column. Its columns are {listing(table.header)}."
        )
    return dict(zip(names, table.texts(column or "category", allow_empty=True), strict=True))


def order_by_category(conditions: Sequence[str], categories: Mapping[str, str]) -> list[str]:
    rank = {category: n for n, category in enumerate(dict.fromkeys(categories.values()))}
    return sorted(conditions, key=lambda name: rank.get(categories.get(name, ""), len(rank)))
