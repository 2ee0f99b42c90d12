"""The names of conditions: wildcards, runs' numbers, --rename, and where their order comes from."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase, translate
from itertools import count

from wuc_cli.errors import InputError, listing
from wuc_cli.formats.tables.cells import clean_name
from wuc_cli.sources.first_level import FirstLevel, Run

_RUN_MARK = re.compile(r"[ ._-]?run[ ._-]?(\d+)", re.IGNORECASE)
# These could also number stimuli, so they count only where no name comes in two runs.
_LOOSE_MARKS = tuple(
    re.compile(mark, re.IGNORECASE) for mark in (r"(?:^|[ ._-])r(\d+)", r"[ ._-]?(\d+)$", r"^(\d+)")
)


def matching_names(pattern: str, names: Iterable[str]) -> list[str]:
    """The name that is given outright, or else those that match it as a wildcard."""
    names = list(names)
    return [pattern] if pattern in names else [name for name in names if fnmatchcase(name, pattern)]


def without_run_marks(*models: Sequence[Run]) -> dict[str, str]:
    """Names such as face_run1, each with its plain name, from the runs of one or more models."""
    plain_names = _plain_names([run for runs in models for run in runs])
    for runs in models:  # each may count its runs from 1
        plain_names |= _plain_names(runs)
    return plain_names


def _plain_names(runs: Sequence[Run]) -> dict[str, str]:
    n_runs = Counter(name for run in runs for name in run.conditions)
    for mark in (_RUN_MARK, *_LOOSE_MARKS):
        matches = {name: match for name in n_runs if (match := mark.search(name))}
        numbers = [{matches[n][1] for n in run.conditions if n in matches} for run in runs]
        plain = {name: mark.sub("", name, count=1).strip(" ._-") for name in matches}
        if (
            (mark is _RUN_MARK or len(matches) == len(n_runs))
            and all(n_runs[name] == 1 and plain[name] for name in matches)
            and sum(map(bool, numbers)) >= 2
            and max(map(len, numbers)) == 1
        ):
            return plain
    return {}


def merging_advice(names: Sequence[str]) -> str:
    """The --rename option that merges names which differ only in a number; empty if none do."""
    families: dict[str, list[str]] = {}
    for name in names:
        families.setdefault(re.sub(r"\d+", "*", name), []).append(name)
    rules = []
    for pattern, members in families.items():
        plain = re.sub(r"[ ._-]?(run|trial|(?<![a-z])r)?[ ._-]?\*", "", pattern, flags=re.I)
        if len(members) > 1 and (plain := plain.strip(" ._-")):
            if len(matching_names(pattern, names)) > len(members):
                pattern = pattern.replace("*", "[0-9]*")
            rules.append(shlex.quote(f"{pattern}={plain}"))
    return f"--rename {' '.join(rules[:20])}{' …' * (len(rules) > 20)}" if rules else ""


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
