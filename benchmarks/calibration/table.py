"""Rates with their intervals, as the rows of the table in docs/calibration.md."""

import numpy as np
from scipy.stats import binomtest

from benchmarks.calibration.scenarios import MODELS, NULLS

ALPHA = 0.05
CHANCE = 0.001  # there are some hundred rates, so a few lie outside their own 95% interval
_HEADER = ("Test", "Model", *(name[0].upper() + name[1:] for name in NULLS), "Power")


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


def lines_of(rows):
    return ["| " + " | ".join(row) + " |" for row in (_HEADER, ["---"] * len(_HEADER), *rows)]


def update_page(page, rows):
    """Put these rows in place of those of the same tests in the page's last table."""
    before, _, table = page.read_text("utf-8").partition(lines_of([])[0])
    known = (tuple(line[2:-2].split(" | ")) for line in table.splitlines()[2:])
    merged = {row[:2]: row for row in (*known, *rows)}
    page.write_text(before + "\n".join(lines_of(merged.values())) + "\n", "utf-8")
