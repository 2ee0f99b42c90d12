"""Preconditioned conjugate gradients for many right-hand sides at once."""

from collections.abc import Callable

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.errors import InputError

Operator = Callable[[Array], Array]

_TOLERANCE = 1e-13
_MAX_ITERATIONS = 5000


def conjugate_gradients(multiply: Operator, precondition: Operator, targets: Array) -> Array:
    """Solve multiply(x) = b for each row b of `targets`, (n, size)."""
    solution = 0.0 * targets  # a row with NaN stays NaN
    residual = np.array(targets, float)
    direction = precondition(residual).copy()
    energy = np.vecdot(residual, direction)
    goal = energy * _TOLERANCE**2
    for _ in range(_MAX_ITERATIONS):
        rows = np.flatnonzero(energy > goal)
        if not len(rows):
            return solution
        product = multiply(direction[rows])
        step = (energy[rows] / np.vecdot(direction[rows], product))[:, None]
        solution[rows] += step * direction[rows]
        residual[rows] -= step * product
        preconditioned = precondition(residual[rows])
        new_energy = np.vecdot(residual[rows], preconditioned)
        direction[rows] = preconditioned + (new_energy / energy[rows])[:, None] * direction[rows]
        energy[rows] = new_energy
    raise InputError(
        "The covariance of the distances is too close to singular to invert. "
        "Leave out conditions that the design cannot separate, or use --sigma-k identity."
    )
