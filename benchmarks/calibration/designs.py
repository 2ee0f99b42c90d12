"""The tests on pairs of trials and on correlation distances, in regions and in maps.

Each simulated subject has 12 conditions in all runs, and gives three designs: the conditions
scattered over three runs each, all of them, and each in one run only.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from benchmarks.calibration.scenarios import (
    HAXBY,
    MISSING,
    MODELS,
    N_RUNS,
    UNEQUAL,
    Scenario,
    as_rdms,
    model_distances,
    models,
)
from wuc_cli import RdmSettings, SphereSettings, compare_group, compare_rdms
from wuc_cli.core.covariance.mean_errors import MeanErrors
from wuc_cli.core.covariance.trial_errors import TrialErrors
from wuc_cli.core.distances.patterns import Patterns, VoxelNoise
from wuc_cli.core.distances.region import estimate_region
from wuc_cli.core.inference.flipped_maps import flip_test
from wuc_cli.core.inference.subject_means import sign_flips
from wuc_cli.core.searchlight.other_distances import OtherDistances
from wuc_cli.core.searchlight.results import SphereScorer
from wuc_cli.spaces.spheres import Ball, cube_slots

N_CONDITIONS, N_SUBJECTS, SHAPE, N_FLIPS = 12, 8, (4, 4, 3), 256
TRIALS, CORRELATION, ONCE = "`--pairing trials`", "`--distance correlation`", "items shown once"
BIASED = " in uneven noise, which biases it"
_STUDIES_A_SEED = 10
_RUN_OFFSET = 0.5  # the standard deviation of a pattern that a run's betas share, over the noise's


def _scattered(complete, rng, truth):
    n_showings = rng.integers(2, 5, N_CONDITIONS) if truth == MISSING else 3
    ranks = np.argsort(
        np.argsort(rng.random((N_RUNS, N_CONDITIONS)) - complete.errors.present, 0), 0
    )
    present = (ranks < n_showings) & complete.errors.present
    blocks = [complete.errors.sigma_k_of(m)[np.ix_(held, held)] for m, held in enumerate(present)]
    rows = complete.betas[present]
    return Patterns(
        (rows - rows.mean(0))[None], TrialErrors.of(1 * present, blocks), complete.noise
    )


def _averaged(complete, present, only_run):
    means = (complete.betas * present[..., None]).sum(0) / present.sum(0)[:, None]
    errors = MeanErrors.of(np.diag(1 / present.sum(0)), present.any(0), only_run)
    return Patterns(means[None], errors, VoxelNoise("none"))


def designs_of(scenario, rng):
    """One subject's patterns in each design. All betas share a pattern, and each run's another."""
    subject = scenario.subject(rng)
    shared = rng.normal(size=subject.n_voxels) * subject.betas.std()
    if scenario.truth != HAXBY:  # whose runs have offsets of their own
        shared = shared + _RUN_OFFSET * rng.normal(size=(N_RUNS, 1, subject.n_voxels))
    subject = replace(subject, betas=subject.betas + shared)
    only_run = rng.permutation(N_CONDITIONS) % 3
    designs = {
        TRIALS: _scattered(subject, rng, scenario.truth),
        CORRELATION: _averaged(subject, subject.errors.present, np.full(N_CONDITIONS, -1)),
    }
    if scenario.truth != MISSING:
        designs[ONCE] = _averaged(subject, np.arange(N_RUNS)[:, None] == only_run, only_run)
    return designs


def _rdms(name, design, subjects):
    estimates = [estimate_region(subject[design], RdmSettings()) for subject in subjects]
    rdms = as_rdms(
        name,
        np.array([estimate.distances for estimate in estimates]),
        [estimate.errors for estimate in estimates],
        arrays={key: np.array([e.arrays[key] for e in estimates]) for key in estimates[0].arrays},
    )
    settings = {"distance": "crossnobis" if design == TRIALS else "correlation"}
    return replace(rdms, provenance={"kind": "rdm", "settings": settings})


def _maps(design, patterns, spheres):
    """(models, spheres): the maps that `wuc bids` tests."""
    arguments = RdmSettings(), np.float32, False, lambda _: None, None, False
    rdms = OtherDistances(patterns, spheres, *arguments)(slice(None))
    method = "z" if design == TRIALS else "spearman"
    scorer = SphereScorer(model_distances(N_CONDITIONS), patterns.errors, [method], 1)
    return scorer(rdms, spheres.counts)[0].T


def other_distances(truth, n_studies, rng):
    """p values by (test, model)."""
    scenario, candidates = Scenario(truth, N_CONDITIONS, SHAPE, 0.5), models(N_CONDITIONS)
    group = [[designs_of(scenario, rng) for _ in range(n_studies)] for _ in range(N_SUBJECTS)]
    places = scenario.coordinates()
    ball = Ball(SphereSettings(radius="3vox" if truth == HAXBY else "2vox"), np.eye(3), (99,) * 3)
    spheres = ball.neighbours(places, np.arange(0, len(places), 3), cube_slots(places))
    found = defaultdict(list)
    for design in group[0][0]:
        label = design
        if design != TRIALS and truth in (MISSING, UNEQUAL):
            label += BIASED
        subjects = [_rdms(f"sub-{n}", design, studies) for n, studies in enumerate(group)]
        column = "wuc_partial_p" if design == TRIALS else "spearman_p"
        method = column.removesuffix("_p")
        # Studies that all shared 99 permutations would share their luck too.
        singles = (
            _rdms("subject", design, group[n % N_SUBJECTS][start : start + _STUDIES_A_SEED])
            for n, start in enumerate(range(0, n_studies, _STUDIES_A_SEED))
        )
        scores = [
            compare_rdms(rdms, candidates, method, permutations=99, seed=seed).column(column)
            for seed, rdms in enumerate(singles)
        ]
        tested = "p_partial" if design == TRIALS else "p"
        p_values = {
            f"`compare`, `{column}`": np.concatenate(scores),
            f"`group`, `{tested}`": compare_group(subjects, candidates).models.column(tested),
        }
        for study in range(n_studies // 2) if design != ONCE else ():
            maps = np.array([_maps(design, studies[study][design], spheres) for studies in group])
            flips = sign_flips(N_SUBJECTS, N_FLIPS, study)
            p_values.setdefault("`group-maps`, maximum t", []).extend(
                flip_test(values, flips, lambda _: None).p_family.min()
                for values in maps.swapaxes(0, 1)
            )
        for test, p in p_values.items():
            for model, values in zip(MODELS, np.reshape(p, (-1, len(MODELS))).T, strict=True):
                found[f"{label}: {test}", model] = values
    return dict(found)
