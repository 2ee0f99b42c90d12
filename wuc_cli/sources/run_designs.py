"""Each run's degrees of freedom and Σ_K."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.design import design_covariance, design_rank
from wuc_cli.core.covariance.error_structure import is_valid_sigma_k
from wuc_cli.core.results import positions_of
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.numpy_files import read_npy, read_npz, real_numbers
from wuc_cli.formats.paths import ending
from wuc_cli.formats.tables.cells import read_rows
from wuc_cli.formats.tables.reading import read_table
from wuc_cli.record import note
from wuc_cli.results.rdms.squares import Square, square_from_rows, symmetric
from wuc_cli.sources.first_level import Design, Run, checked_design


def read_design_table(path: Path) -> tuple[list[str], Array]:
    """A design's column names and matrix, without any index column."""
    table = read_table(path)
    positions = table.named_positions()
    matrix = checked_design(table.matrix(positions, finite=True), path)
    return [table.header[i] for i in positions], matrix


def read_design(path: Path, conditions: Sequence[str]) -> Design:
    """The design, with a column for each beta: trials share one, or have one each, in order."""
    names, matrix = read_design_table(path)
    columns = {
        name: [i for i, own in enumerate(names) if own == name]
        or [
            i
            for i, own in enumerate(names)
            if own.casefold() == name.casefold() and own not in conditions
        ]
        for name in set(conditions)
    }
    unfit = [
        c for c in dict.fromkeys(conditions) if len(columns[c]) not in (1, conditions.count(c))
    ]
    if unfit:
        raise InputError(
            f"{path}: has no column, or too many, for the condition {listing(unfit)}. Its columns "
            f"are {listing(names)}. Name them as the conditions are named, in a header line."
        )
    chosen = [columns[c].pop(0) if len(columns[c]) > 1 else columns[c][0] for c in conditions]
    return Design(path, matrix, tuple(chosen))


def _uncensored(design: Design, kept: Array | None, residuals: object) -> Array:
    if kept is None or len(design.matrix) == kept.sum():
        return design.matrix
    if len(design.matrix) != len(kept):
        raise InputError(
            f"{design.path}: has {counted(len(design.matrix), 'row')}, but {residuals} has "
            f"{counted(len(kept), 'volume')}. Give the design and residuals of the same fit."
        )
    return design.matrix[kept]


def residual_dof(run: Run, kept: Array | None) -> tuple[float | None, str]:
    """The run's dof and where it comes from, given which residual volumes are not censored."""
    file = run.residuals.series[0].path if run.residuals else None
    matrix = _uncensored(run.design, kept, file) if run.design else None
    if run.dof is not None:
        dof, origin = run.dof, "given"
    elif matrix is not None:
        dof, origin = len(matrix) - design_rank(matrix), "design"
    elif kept is not None:
        n_conditions = len({beta.condition for beta in run.betas}) + run.n_unselected
        dof, origin = int(kept.sum()) - n_conditions, "time points − conditions"
    else:
        return None, "unknown"
    if kept is not None and not 0 < dof <= kept.sum() + 1e-6:
        raise InputError(
            f"{file}: has {counted(int(kept.sum()), 'usable volume')}, which cannot have {dof:g} "
            f"degrees of freedom ({origin}). Give one run's residuals, and its own dof with --dof."
        )
    return dof, origin


def beta_variances(run: Run, kept: Array | None) -> Array:
    """Each beta's variance, in noise variances; 0 where it is unknown or its regressor is empty."""
    if run.covariance is not None:
        return np.diag(run.covariance)
    if run.design is None:
        return np.zeros(len(run.betas))
    file = run.residuals.series[0].path if run.residuals else None
    matrix, columns = _uncensored(run.design, kept, file), list(run.design.columns)
    return np.diag(design_covariance(matrix)[0])[columns] * matrix[:, columns].any(0)


def design_sigma_k(run: Run, kept: Array | None, averaging: Array) -> Array | None:
    """Σ_K of the run's averaged betas, where `averaging` is (conditions held, betas)."""
    if run.covariance is not None:
        sigma_k, confounded = averaging @ run.covariance @ averaging.T, False
    elif run.design is not None:
        file = run.residuals.series[0].path if run.residuals else None
        covariance, unknown, _ = design_covariance(_uncensored(run.design, kept, file))
        weights = averaging @ np.eye(len(covariance))[list(run.design.columns)]
        sigma_k = weights @ covariance @ weights.T
        confounded = np.abs((weights - weights.mean(0)) @ unknown.T).max(initial=0) > 1e-4
    else:
        return None
    if confounded or not is_valid_sigma_k(sigma_k):
        raise InputError(
            f"{run.design.path if run.design else run.betas[0].path}: the design of run "
            f"{run.label} cannot tell its conditions apart: some columns depend on others. "
            "Refit the model, or leave those conditions out with --select."
        )
    return (sigma_k + sigma_k.T) / 2


def read_sigma_k(
    path: Path,
    conditions: Sequence[str],
    unselected: Sequence[str] = (),
    *,
    of_one_run: bool = False,
) -> Array:
    """A covariance across conditions, labelled or in their order.

    That `of_one_run` may have huge variances, from betas that are later treated as missing.
    """
    if ending(path) in (".npy", ".npz"):
        arrays = {"sigma_k": read_npy(path)} if ending(path) == ".npy" else read_npz(path)
        values = real_numbers(arrays.get("sigma_k", []), path)
        names = tuple(map(str, arrays["conditions"].ravel())) if "conditions" in arrays else None
        if values.shape != (len(names or np.atleast_1d(values)),) * 2:
            raise InputError(f"{path}: holds no square matrix `sigma_k`. Give one, K×K.")
        square = Square(names, values)
    else:
        square = square_from_rows(read_rows(path), path)
    sigma_k = symmetric(square, path)
    if square.names is None and len(sigma_k) == len(conditions):
        note(f"{path}: names no conditions, so it is taken to follow the data's order.")
    elif square.names is None:
        raise InputError(
            f"{path}: is {len(sigma_k)}×{len(sigma_k)}, but the data have "
            f"{counted(len(conditions), 'condition')}. Give a row and column for each."
        )
    else:
        if strangers := (set(square.names) - set(unselected)) ^ set(conditions):
            raise InputError(
                f"{path}: these conditions are not in both it and the data: "
                f"{listing(sorted(strangers))}. Use the same names in both."
            )
        order = positions_of(conditions, square.names)
        sigma_k = sigma_k[np.ix_(order, order)]
    with np.errstate(all="ignore"):
        correlations = sigma_k / np.sqrt(np.outer(np.diag(sigma_k), np.diag(sigma_k)))
    if not (is_valid_sigma_k(sigma_k) or (of_one_run and is_valid_sigma_k(correlations))):
        raise InputError(
            f"{path}: is not positive definite, so it cannot be a covariance of conditions. "
            "Give a full matrix with the variances on its diagonal."
        )
    return sigma_k
