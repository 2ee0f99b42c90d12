"""The family-wise error of group maps on a mesh and on grayordinates, from patterns onwards."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

from benchmarks.calibration.maps import N_CONDITIONS, subject_maps
from benchmarks.calibration.scenarios import EQUAL, HAXBY, MODELS, SMOOTH, Scenario
from wuc_cli import SphereSettings
from wuc_cli.core.inference.flipped_maps import flip_test
from wuc_cli.core.inference.subject_means import sign_flips
from wuc_cli.core.inference.tfce import tfce_test
from wuc_cli.spaces.surfaces.mesh import LEFT, checked_mesh
from wuc_cli.spaces.surfaces.structures import GrayordinateSpace, Structure
from wuc_cli.spaces.volume import VolumeSpace

N_SUBJECTS, SHAPE, N_VERTICES, N_FLIPS = 10, (12, 8, 1), 64, 120
MODEL = MODELS[2]  # the most skewed


def grayordinates(places, rng):
    """The first of the (channels, 3) places as an uneven mesh, and the others as a thalamus."""
    flat = 2.0 * places[:N_VERTICES, :2] + rng.uniform(-0.6, 0.6, (N_VERTICES, 2))
    points = np.column_stack([flat, 2 * np.sin(flat[:, 0] / 2)])
    mesh = checked_mesh(LEFT, points, Delaunay(flat).simplices, Path("mesh"))
    grid = VolumeSpace(tuple(places.max(0) + 1), np.diag([2.0, 2, 2, 1]))
    voxels = np.ravel_multi_index(tuple(places[N_VERTICES:].T), grid.shape, order="F")
    cortex = Structure(LEFT, np.arange(N_VERTICES), N_VERTICES, mesh)
    return GrayordinateSpace((cortex, Structure("ThalamusLeft", voxels)), grid=grid)


def group_maps(truth, n_studies, rng, signal=0.2):
    """Each study's smallest corrected p, by (test, model)."""
    if truth not in (SMOOTH, EQUAL, HAXBY, MODEL):
        return {}
    scenario = Scenario(truth, N_CONDITIONS, SHAPE, signal)
    space = grayordinates(scenario.coordinates(), rng)
    channels, discs = np.arange(space.size), space.neighbourhoods(SphereSettings(radius="5mm"))
    centres, sets = discs.around(channels, channels, discs.slots(channels))
    cortex, everywhere = space.adjacency(channels[:N_VERTICES]), space.adjacency(channels)
    least_p = defaultdict(list)
    for study in range(n_studies):
        z = np.empty((N_SUBJECTS, space.size))
        for row in z:
            row[centres] = subject_maps(scenario.subject(rng), sets, False)[0][0, :, 2]
        flips, on_mesh = sign_flips(N_SUBJECTS, N_FLIPS, study), z[:, :N_VERTICES]
        for test, p in {
            "`group-maps` on z on a mesh, maximum t": flip_test(on_mesh, flips, int).p_family,
            "`group-maps --tfce` on z on a mesh": tfce_test(on_mesh, flips, cortex, int)[1],
            "`group-maps --tfce` on z on grayordinates": tfce_test(z, flips, everywhere, int)[1],
        }.items():
            least_p[test, MODEL].append(p.min())
    return {key: np.array(p) for key, p in least_p.items()}
