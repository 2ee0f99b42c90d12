"""The tests of effects, pairs, sessions and controls, each under nulls of its own.

An effect's test sees only scores, so those are simulated directly. The others start from betas.
Each function takes the number of studies, a generator and whether its effect is real, and returns
each study's p by test.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.calibration.scenarios import MODELS, N_RUNS, as_rdms, model_distances, models
from wuc_cli import compare_group
from wuc_cli.analysis.group.map_effects import effect_tests
from wuc_cli.analysis.group.maps import voxel_tests
from wuc_cli.core.comparison.scorer import Scorer
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.crossnobis import estimate_distances
from wuc_cli.core.inference.effects import Design, effect_test
from wuc_cli.core.inference.subject_means import sign_flips
from wuc_cli.core.searchlight.results import SphereRdms, SphereScorer
from wuc_cli.core.simulation.sampling import model_factor
from wuc_cli.spaces.volume import VolumeSpace

N_CONDITIONS, N_SUBJECTS, N_VOXELS, N_FLIPS, N_SPHERES = 8, 12, 24, 100, 16
_CHEAP = 3  # times as many studies, where they cost little
_SPACE = VolumeSpace((6, 6, 6), np.diag([2.0, 2, 2, 1]))
_CHANNELS = np.arange(_SPACE.size)
_BLOB = (_SPACE.coordinates(_CHANNELS) < 3).all(1)
_ERRORS = ErrorStructure(np.eye(N_CONDITIONS)[None], np.ones((N_RUNS, N_CONDITIONS), bool))


def _smooth_maps(n_subjects, rng):
    noise = gaussian_filter(rng.standard_normal((n_subjects, *_SPACE.shape)), 0.7, axes=(1, 2, 3))
    return (noise / noise.std()).reshape(n_subjects, -1)


def _distances(truth, leading, rng, n_sessions=1):
    """(sessions, *leading, pairs) of the same random patterns, whose distances average `truth`."""
    factor = (
        model_factor(truth) * np.sqrt(np.linalg.norm(truth))
        if truth.any()
        else np.zeros((N_CONDITIONS, 1))
    )
    patterns = factor @ rng.standard_normal((*leading, 1, factor.shape[1], N_VOXELS))
    noise = rng.standard_normal((n_sessions, *leading, N_RUNS, N_CONDITIONS, N_VOXELS), np.float32)
    return estimate_distances(patterns + noise, _ERRORS) / N_VOXELS


def _truth(**norms):
    """The sum of these models, each scaled to the given norm."""
    units = dict(zip(MODELS, model_distances(N_CONDITIONS), strict=True))
    units = {name.replace(" ", "_"): m / np.linalg.norm(m) for name, m in units.items()}
    return sum(norm * units[name] for name, norm in norms.items())


@dataclass(frozen=True)
class Population:
    """Two groups of these `sizes`, or with one size a number. `spread` is the ratio of SDs."""

    sizes: tuple[int, ...]
    spread: float = 1.0
    n_covariates: int = 0

    def draw(self, rng):
        """The design, each subject's SD, and the means that the covariates give them."""
        if len(self.sizes) == 2:
            effect = np.repeat([0.0, 1.0], self.sizes)
            deviations = self.spread**effect
        else:
            effect = (
                rng.normal(size=self.sizes)
                if self.spread == 1
                else rng.exponential(size=self.sizes)
            )
            deviations = 1 + (self.spread - 1) * (effect - effect.min()) / np.ptp(effect)
        covariates = rng.standard_normal((len(effect), self.n_covariates))
        covariates[:, :1] += 0.75 * (effect / effect.std())[:, None]  # a correlation of 0.6
        return Design(effect, covariates), deviations[:, None], covariates.sum(1, keepdims=True)


def effects(population, n_studies, rng, is_real):
    adjacency, p = _SPACE.adjacency(_CHANNELS), {"regions": [], False: [], True: []}
    scorer = Scorer(model_distances(N_CONDITIONS)[:1], _ERRORS, ["wuc-partial"])
    scores = scorer(_distances(_truth(categories=0), (4000,), rng)[0]).ravel()
    scores = (scores - scores.mean()) / scores.std()  # with the skew of a real score
    for study in range(n_studies):
        design, deviations, means = population.draw(rng)
        size, flips = len(means), sign_flips(len(means), N_FLIPS, study)
        shift = (
            is_real
            * np.sqrt((deviations**2).mean())
            * (design.effect / design.effect.std())[:, None]
        )
        values = means + deviations * rng.choice(scores, (size, 10)) + 0.6 * shift
        p["regions"] += effect_test(values, design).two_sided.tolist()
        maps = means + deviations * _smooth_maps(size, rng) + 0.8 * shift * _BLOB
        for tfce in (False, True):
            p[tfce].append(effect_tests(maps, design, adjacency, flips, tfce)["stat-pfwe"].min())
    tests = ("`group --effect`", "`group-maps --effect`", "`group-maps --effect --tfce`")
    return dict(zip(tests, p.values(), strict=True))


def smoothing(n_studies, rng, is_real):
    n_studies *= _CHEAP
    adjacency, p = _SPACE.adjacency(_CHANNELS), []
    for study in range(n_studies):
        maps = _SPACE.smoothed(_smooth_maps(N_SUBJECTS, rng) + 0.5 * is_real * _BLOB, _CHANNELS, 5)
        flips = sign_flips(N_SUBJECTS, N_FLIPS, study)
        p.append(voxel_tests(maps, adjacency, flips, True)["stat-pfwe"].min())
    return {"`group-maps --smooth 5 --tfce`": p}


def _subjects(distances, session=1):
    """From (subjects, studies, pairs). Each region is a study of its own."""
    return [as_rdms(f"sub-{n}_ses-{session}", rows) for n, rows in enumerate(distances)]


def controls(model, control, strength, n_studies, rng, is_real):
    """The `control` is true, and the `model` correlates with it."""
    n_studies *= _CHEAP
    truth = _truth(**{control.replace(" ", "_"): strength, model.replace(" ", "_"): 0.4 * is_real})
    tested, confound = (models(N_CONDITIONS)[MODELS.index(name)] for name in (model, control))
    subjects = _subjects(_distances(truth, (N_SUBJECTS, n_studies), rng)[0])
    table = compare_group(subjects, [tested], controls=[confound]).models
    scorer = SphereScorer(tested.distances, _ERRORS, ["z"], N_SPHERES, None, confound.distances)
    adjacency, p = _SPACE.adjacency(_CHANNELS[:N_SPHERES]), []
    for study in range(n_studies):
        spheres = SphereRdms(_distances(truth, (N_SUBJECTS * N_SPHERES,), rng)[0])
        z = scorer(spheres, np.full(len(spheres.distances), N_VOXELS)).reshape(N_SUBJECTS, -1)
        flips = sign_flips(N_SUBJECTS, N_FLIPS, study)
        p.append(voxel_tests(z, adjacency, flips, True)["stat-pfwe"].min())
    return {
        "`group --control`": table.column("p_partial"),
        "`searchlight --control`, then `group-maps --tfce`": p,
    }


def pairs(n_studies, rng, is_real):
    """Both sessions or regions of a subject hold the same patterns, which follow the model."""
    first, second = _distances(_truth(categories=0.5), (N_SUBJECTS, n_studies), rng, 2)
    first = first + is_real * _truth(categories=0.3)
    model = models(N_CONDITIONS)[:1]
    table = compare_group(_subjects(first), model, minus=_subjects(second, 2)).models
    between = []
    for both in np.stack([first, second], 2).swapaxes(0, 1)[: n_studies // 2]:
        regions = compare_group(_subjects(both), model, compare_regions=["0", "1"]).regions
        between += regions.column("p_partial")
    return {
        "`group --minus`": table.column("p_partial_two_sided"),
        "`group --compare-regions`": between,
    }


def sessions(n_studies, rng, is_real):
    """Each subject has patterns of their own, the same in three sessions."""
    equal = np.full(len(_truth(categories=0)), 0.3)
    distances = _distances(
        equal + is_real * _truth(categories=0.5), (N_SUBJECTS, n_studies), rng, 3
    )
    rdms = [rdms for session, rows in enumerate(distances) for rdms in _subjects(rows, session)]
    table = compare_group(rdms, models(N_CONDITIONS)[:1], pool_sessions=True).models
    return {"`group --pool-sessions`": table.column("p_partial")}


_UNEQUAL = Population((24, 8), 3)
NULLS = {
    "Groups of 12 and 12": partial(effects, Population((12, 12))),
    "24 and 8; the small group has 3 times the SD": partial(effects, _UNEQUAL),
    "24 and 8; the large group has 3 times the SD": partial(
        effects, replace(_UNEQUAL, spread=1 / 3)
    ),
    "24 and 8; the small group has 3 times the SD; 2 covariates": partial(
        effects, replace(_UNEQUAL, n_covariates=2)
    ),
    "A normal number in 30; 2 covariates": partial(effects, Population((30,), 1, 2)),
    "A skewed number in 30, along which the SD triples; 2 covariates": partial(
        effects, Population((30,), 3, 2)
    ),
    "Smooth noise": smoothing,
    "A weak continuum is true, and categories are tested": partial(controls, *MODELS[:2], 0.5),
    "Strong categories are true, and a continuum is tested": partial(controls, *MODELS[1::-1], 4),
    "The same true patterns on both sides": pairs,
    "Equal distances; the same patterns in 3 sessions": sessions,
}
