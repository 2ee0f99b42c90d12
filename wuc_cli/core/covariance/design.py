"""What a GLM's design matrix says of its betas and residuals."""

import numpy as np

from wuc_cli.core.arrays import Array


def design_covariance(matrix: Array) -> tuple[Array, Array, int]:
    """(XᵀX)⁻¹, a basis of the combinations of betas that X cannot estimate, and X's rank.

    Columns are scaled to length 1 first, so that a tiny nuisance column does no harm.
    """
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    wide = matrix.shape[0] < matrix.shape[1]
    _, values, directions = np.linalg.svd(matrix / lengths, full_matrices=wide)
    # Designs are often saved with six decimals, which hides exact dependence down to this.
    rank = int((values > 1e-7 * values.max(initial=0)).sum())
    root = directions[:rank] / values[:rank, None] / lengths
    unknown = directions[rank:] / lengths
    return root.T @ root, unknown / np.linalg.norm(unknown, axis=1, keepdims=True), rank


def design_rank(matrix: Array) -> int:
    return design_covariance(matrix)[2]


def remove_fit(series: Array, matrix: Array) -> Array:
    """The OLS residuals of (T, P) series on a (T, p) design."""
    return series - matrix @ (design_covariance(matrix)[0] @ (matrix.T @ series))
