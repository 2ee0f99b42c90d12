"""Rates with their intervals, as the rows of the table in docs/calibration.md."""

import numpy as np
from scipy.stats import binomtest

from benchmarks.calibration.scenarios import MODELS, NULLS

ALPHA = 0.05
CHANCE = 0.001  # there are some hundred rates, so a few lie outside their own 95% interval
_HEADER = ("Test", "Model", *(name[0].upper() + name[1:] for name in NULLS), "Power")
BY_NULL_HEADER = ("Test", "Null", "Studies", "Rate", "Power")


def rejections(p):
    return int((np.asarray(p) <= ALPHA + 1e-9).sum())


def is_too_high(p):
    return binomtest(rejections(p), len(p), ALPHA, alternative="greater").pvalue < CHANCE


def _rate(p):
    low, high = binomtest(rejections(p), len(p)).proportion_ci()
    text = f"{100 * rejections(p) / len(p):.1f} ({100 * low:.1f}–{100 * high:.1f})"
    return f"**{text}**" if is_too_high(p) else text


def rows_of(results):
    """From p values by truth, and then by (test, model). Power is under the row's own model."""
    rows = []
    for test, model in dict.fromkeys(key for found in results.values() for key in found):
        key = test, model
        rates = [
            _rate(results[null][key]) if key in results.get(null, ()) else "" for null in NULLS
        ]
        true = [results[name][key] for name in MODELS if key in results.get(name, ())]
        true = [results[model][key]] if model in MODELS and true else true
        power = f"{100 * rejections(p := np.concatenate(true)) / len(p):.0f}" if true else ""
        rows.append((test, model, *rates, power))
    return rows


def rows_by_null(results):
    """For tests with nulls of their own. From (p under it, p under a real effect) by null."""
    return [
        (
            test,
            null,
            f"{len(p):,}",
            _rate(p),
            f"{100 * rejections(real[test]) / len(real[test]):.0f}",
        )
        for null, (tests, real) in results.items()
        for test, p in tests.items()
    ]


def lines_of(rows, header=_HEADER):
    return ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]


def update_page(page, rows, header=_HEADER):
    """Put these rows in place of those of the same tests, in the page's table with this header."""
    before, _, rest = page.read_text("utf-8").partition(lines_of([], header)[0])
    table, _, after = rest.partition("\n\n")
    known = (tuple(line[2:-2].split(" | ")) for line in table.splitlines()[2:])
    merged = {row[:2]: row for row in (*known, *rows)}
    lines = "\n".join(lines_of(merged.values(), header))
    page.write_text(f"{before}{lines}\n" + f"\n{after}" * bool(after), "utf-8")
