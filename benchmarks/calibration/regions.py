"""The tests of regions, in one subject and in a group. Each region is a study of its own."""

from dataclasses import replace

import numpy as np

from benchmarks.calibration.scenarios import EQUAL, MODELS, NULLS, Scenario, as_rdms, models
from wuc_cli import GroupSettings, RdmSettings, compare_group, compare_rdms
from wuc_cli.core.distances.region import estimate_region

N_CONDITIONS, N_SUBJECTS, SHAPE = 8, 12, (4, 4, 4)
# The share of the studies that each slower test gets, and its resamples.
_OTHER_TESTS = {
    "wilcoxon": (0.4, 1000),
    "sign-flip": (1, 1000),
    "bootstrap-subjects": (1, 200),
    "bootstrap-conditions": (0.1, 40),
    "bootstrap-both": (0.1, 40),
}


def simulate_rdms(scenario, n_studies, rng, name="subject", stats=False):
    estimates = [
        estimate_region(scenario.subject(rng), RdmSettings(), stats) for _ in range(n_studies)
    ]
    examples = {key: value for each in estimates for key, value in each.arrays.items()}
    arrays = {
        key: np.array([each.arrays.get(key, np.nan * example) for each in estimates])
        for key, example in examples.items()
    }
    distances = np.array([each.distances for each in estimates])
    return as_rdms(name, distances, [each.errors for each in estimates], arrays=arrays)


def _by_model(test, table, column, names=MODELS):
    p = np.reshape(table.column(column), (-1, len(names))).T
    return {(test, name): values for name, values in zip(names, p, strict=True)}


def one_subject(truth, n_studies, rng):
    """p values by (test, model)."""
    rdms = simulate_rdms(Scenario(truth, N_CONDITIONS, SHAPE, 0.3), n_studies, rng, stats=True)
    found = {}
    if truth != EQUAL:
        found["`rdm --stats`, the mean", ""] = rdms.arrays["mean_p"]
    if truth in NULLS and truth != EQUAL:
        found["`rdm --stats`, one pair", ""] = rdms.arrays["p"][:, 0]
    elif truth == MODELS[1]:
        found["`rdm --stats`, one pair", ""] = rdms.arrays["p"][:, N_CONDITIONS - 2]
    candidates = models(N_CONDITIONS)
    scores = compare_rdms(rdms, candidates, ["wuc-partial", "wuc"], permutations=999)
    for column in ("wuc_partial_p", "wuc_p"):
        found |= _by_model(f"`compare`, `{column}`", scores, column)
    return found


def group(truth, n_studies, rng, other_tests=_OTHER_TESTS):
    """p values by (test, model)."""
    scenario, candidates = Scenario(truth, N_CONDITIONS, SHAPE, 0.08), models(N_CONDITIONS)
    subjects = [simulate_rdms(scenario, n_studies, rng, f"sub-{n}") for n in range(N_SUBJECTS)]
    result = compare_group(subjects, candidates, components=candidates)
    names, found = (*MODELS, "fitted"), {}
    for column in ("p_partial", "p_vs_equal", *["p"] * (truth != EQUAL)):
        found |= _by_model(f"`group`, `{column}`", result.models, column, names)
    adjusted = np.reshape(result.models.column("p_partial_adjusted"), (-1, len(names)))
    found["`group`, any finding of structure", ""] = adjusted.min(1)
    if truth != EQUAL:
        pairs = np.reshape(result.pairs.column("p_adjusted"), (n_studies, -1))
        found["`group`, any two models differ", ""] = pairs.min(1)
    if truth == MODELS[0]:  # only a clear signal lifts the ceiling above a wrong model
        clear = replace(scenario, signal=0.6)
        clear = [simulate_rdms(clear, n_studies, rng, f"sub-{n}") for n in range(N_SUBJECTS)]
        result = compare_group(clear, candidates)
    if truth not in (EQUAL, *MODELS[1:]):
        rows = [row for row in result.models.records() if row["model"] == MODELS[1]]
        found["`group`, `p_vs_ceiling`", ""] = np.array([row["p_vs_ceiling"] for row in rows])
    for test, (share, resamples) in other_tests.items():
        some = [_first_regions(rdms, max(1, int(share * n_studies))) for rdms in subjects]
        result = compare_group(some, candidates, GroupSettings(test=test, resamples=resamples))
        found |= _by_model(f"`group --test {test}`, `p_partial`", result.models, "p_partial")
    return found


def _first_regions(rdms, count):
    parts = {key: getattr(rdms, key)[:count] for key in ("regions", "distances", "errors")}
    return replace(rdms, **parts, arrays={key: rows[:count] for key, rows in rdms.arrays.items()})
