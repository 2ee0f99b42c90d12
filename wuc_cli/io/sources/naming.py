"""The names of conditions: wildcards, --rename, and where their order comes from."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase, translate
from itertools import count

from wuc_cli.errors import InputError, listing
from wuc_cli.io.cells import clean_name
from wuc_cli.io.first_level import FirstLevel


def matching_names(pattern: str, names: Iterable[str]) -> list[str]:
    """The name that is given outright, or else those that match it as a wildcard."""
    names = list(names)
    return [pattern] if pattern in names else [name for name in names if fnmatchcase(name, pattern)]


def renamed(names: dict[str, str], rules: Sequence[str], origin: object) -> dict[str, str]:
    """Apply `PATTERN=NAME` rules, of which the first that matches a condition counts.

    `names` maps each name in the files to the one that it has without rules. A pattern may match
    either of the two.
    """
    new_names: dict[str, str] = {}
    for rule in rules:
        pattern, _, name = map(clean_name, rule.rpartition("="))
        if not (pattern and name) or name.count("*") > pattern.count("*"):
            raise InputError(f"--rename {rule}: give PATTERN=NAME, such as 'face_*=face'.")
        matches = set(matching_names(pattern, [*names, *names.values()]))
        if not matches:
            raise InputError(
                f"{origin}: has no condition {pattern!r} to --rename. "
                f"Its conditions are {listing(names, 30)}."
            )
        for stored, usual in names.items():
            if match := next((old for old in (usual, stored) if old in matches), None):
                new_names.setdefault(stored, _filled(name, pattern, match) or usual)
    return names | new_names


def _filled(name: str, pattern: str, match: str) -> str:
    """The new name, with each * replaced by what the pattern's * in that place has matched."""
    if "*" not in name or pattern == match:
        return name
    parts = re.findall(r"\[!?.[^]]*]|.", pattern)
    regex = "".join("(.*)" if part == "*" else translate(part)[:-2] for part in parts)
    groups = re.fullmatch(regex, match)
    texts = iter(groups.groups() if groups else ())
    return clean_name(re.sub(r"\*", lambda _: next(texts, "*"), name))


def with_order_origin(level: FirstLevel) -> FirstLevel:
    """Tell from a list of betas whether it follows the experiment's timing.

    A list that someone has sorted names the conditions in the same order in every run, with the
    trials either grouped by condition or going round the conditions.
    """
    place = {name: index for index, name in enumerate(level.conditions)}
    lists = [[place[beta.condition] for beta in run.betas] for run in level.runs]
    if all(map(_is_sorted, lists)):
        return level
    has_trials = any(len(set(places)) < len(places) for places in lists)
    shown = has_trials and not any(_is_sorted(places) for places in lists)
    return replace(level, order_from="timing", chronological=level.chronological or shown)


def _is_sorted(places: list[int]) -> bool:
    counters = {place: count() for place in places}
    rounds = [(next(counters[place]), place) for place in places]
    return places == sorted(places) or rounds == sorted(rounds)
