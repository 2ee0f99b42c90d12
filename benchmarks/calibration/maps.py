"""The family-wise error of group maps, from patterns through the searchlight to the test."""

from collections import defaultdict

import numpy as np

from benchmarks.calibration.scenarios import EQUAL, HAXBY, MODELS, Scenario, model_distances
from wuc_cli import RdmSettings, SphereSettings
from wuc_cli.analysis.group.maps import voxel_tests
from wuc_cli.core.distances.sigma_k_check import as_measured, pooled_over_voxels
from wuc_cli.core.inference.subject_means import sign_flips
from wuc_cli.core.searchlight.distances import SphereEstimator
from wuc_cli.core.searchlight.results import SphereScorer
from wuc_cli.spaces.spheres import Ball, cube_slots
from wuc_cli.spaces.volume import VolumeSpace

N_CONDITIONS, N_SUBJECTS, SHAPE, N_FLIPS = 6, 16, (6, 6, 6), 200
WARNED = "`group-maps --tfce` on `wucvsequal` maps, which gets a warning"


def subject_maps(patterns, spheres, stats):
    """(z or wuc-vs-equal, spheres, models), and the mean distance's z."""
    estimator = SphereEstimator(
        patterns, spheres, RdmSettings(), np.float32, False, lambda _: None, None, stats
    )
    rdms, models = estimator(slice(None)), model_distances(N_CONDITIONS)
    misfit = pooled_over_voxels(patterns.betas, patterns.errors)
    z_errors = misfit and as_measured(patterns.errors, misfit.sigma_k)
    scorer = SphereScorer(
        models, patterns.errors, ["z", "wuc-vs-equal"], len(spheres.counts), z_errors
    )
    return scorer(rdms, spheres.counts), rdms.mean_z


def group_maps(truth, n_studies, rng, signal=0.05):
    """Each study's smallest corrected p, by (test, model)."""
    scenario = Scenario(truth, N_CONDITIONS, SHAPE, signal)
    places = scenario.coordinates()
    ball = Ball(SphereSettings(radius="3vox" if truth == HAXBY else "2vox"), np.eye(3), (99,) * 3)
    spheres = ball.neighbours(places, np.arange(len(places)), cube_slots(places))
    grid = VolumeSpace(tuple(places.max(0) + 1), np.eye(4))
    adjacency = grid.adjacency(np.ravel_multi_index(tuple(places.T), grid.shape, order="F"))
    found = defaultdict(list)
    for study in range(n_studies):
        stats = truth != EQUAL and study % 2 == 0  # these take several times as long
        maps = [subject_maps(scenario.subject(rng), spheres, stats) for _ in range(N_SUBJECTS)]
        z, above_equal = np.moveaxis([scores for scores, _ in maps], (1, 3), (0, 1))
        flips = sign_flips(N_SUBJECTS, N_FLIPS, study)

        def least_p(values, tfce, name="stat-pfwe", flips=flips):
            return voxel_tests(np.array(values), adjacency, flips, tfce)[name].min()

        for name, values in zip(MODELS, z, strict=True):
            found["`group-maps` on z, maximum t", name].append(least_p(values, False))
            found["`group-maps --tfce` on z", name].append(least_p(values, True))
        found["`group-maps` on z, FDR", MODELS[2]].append(least_p(z[2], False, "stat-pfdr"))
        found["`group-maps --tfce --minus` on z", MODELS[2]].append(least_p(z[2] - z[0], True))
        if stats:
            mean_z = [values for _, values in maps]
            found["`group-maps --tfce` on `meandistancez`", ""].append(least_p(mean_z, True))
        found[WARNED, MODELS[0]].append(least_p(above_equal[0], True))
    return {key: np.array(p) for key, p in found.items()}
