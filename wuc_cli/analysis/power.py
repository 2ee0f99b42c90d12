"""`wuc power`: can a design tell these models apart?"""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import product

import numpy as np

from wuc_cli.analysis.models.matching import RdmInputs, checked_methods
from wuc_cli.analysis.simulate import read_truth
from wuc_cli.core.arrays import Array
from wuc_cli.core.results import Table
from wuc_cli.core.simulation.power import Experiment, wins
from wuc_cli.errors import InputError
from wuc_cli.formats.numpy_files import check_fits
from wuc_cli.job import job
from wuc_cli.progress import Progress
from wuc_cli.record import note, provenance
from wuc_cli.settings import (
    MAX_RESAMPLES,
    PAPER_METHODS,
    NoiseSettings,
    as_list,
    check_range,
    check_seed,
)
from wuc_cli.threads import parallel_map

_COLUMNS = ("signal", "method", "accuracy", "se", "runs", "voxels")


def estimate_power(
    models: RdmInputs,
    signal: float | Sequence[float],
    *,
    runs: int | Sequence[int] = 8,
    voxels: int | Sequence[int] = 160,
    simulations: int = 1000,
    methods: str | Sequence[str] = PAPER_METHODS,
    noise: NoiseSettings | None = None,
    square_model: bool = False,
    seed: int = 0,
    threads: int | None = None,
) -> Table:
    """Estimate how often a design would tell models apart, by simulating each in turn.

    Parameters
    ----------
    models : path, RdmSet, or a list of them
        The true squared distances. A path may hold wildcards.
    signal : float or sequence of float
        The norms of the true RDM to try. The noise has variance 1.
    runs, voxels : int or sequence of int
        The numbers of runs and of voxels to try.
    simulations : int
        How many subjects to simulate from each model.
    methods : str or sequence of str
        The measures to compare.
    noise : NoiseSettings, optional
        The simulated noise. By default it is white and Gaussian.
    square_model : bool
        Whether the models hold plain distances, which are then squared.
    seed : int
        The seed of the random numbers.
    threads : int, optional
        How many threads to use. By default, those that the job was given. Results do not depend on
        it.

    Returns
    -------
    Table
        The columns `signal`, `method`, `accuracy`, `se`, `runs` and `voxels`. Accuracy is the share
        of pairs of a true and a rival model in which the true one scores higher. Ties count half,
        and chance is 0.5.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> table = wuc.estimate_power("sample_data/models/*.tsv", 2, methods="wuc", simulations=50)
    >>> table.column("accuracy")[0] > 0.9
    True
    """
    with job(threads):
        noise, names = noise or NoiseSettings(), checked_methods(methods)
        signals, run_counts, voxel_counts = as_list(signal), as_list(runs), as_list(voxels)
        check_range("--simulations", simulations, 2, MAX_RESAMPLES)
        check_seed(seed)
        truth, sigma_k = read_truth(models, square_model, noise, signals, run_counts, voxel_counts)
        if len(truth.names) < 2:
            raise InputError(
                f"{truth.origins[0]}: is the only model. Give at least two to --model."
            )
        check_fits(
            48 * max(run_counts) * max(voxel_counts) * len(sigma_k), "One subject", "Use fewer."
        )
        rows = []
        total = len(run_counts) * len(voxel_counts) * len(truth.names) * simulations
        with Progress("Simulating", total) as progress:
            for n_runs, n_voxels in product(run_counts, voxel_counts):
                experiment = Experiment(truth.distances, sigma_k, n_runs, n_voxels, noise)
                outcomes = _outcomes(experiment, signals, names, simulations, seed, progress)
                accuracy = outcomes.mean((2, 3))
                error = np.sqrt(outcomes.var(3, ddof=1).mean(2) / outcomes[0, 0].size)
                rows += [
                    (float(s), name, float(accuracy[i, j]), float(error[i, j]), n_runs, n_voxels)
                    for i, s in enumerate(signals)
                    for j, name in enumerate(names)
                ]
        if any(np.isnan(row[2]) for row in rows):
            note("Accuracy is n/a for a correlation where a model's distances are all equal.")
        used = {"models": truth.names, "simulations": simulations, "seed": seed, **asdict(noise)}
        return Table(_COLUMNS, rows, provenance("power", used))


def _outcomes(
    experiment: Experiment,
    signals: list[float],
    methods: list[str],
    simulations: int,
    seed: int,
    progress: Progress,
) -> Array:
    """(signals, methods, true models, simulations). All signals share the same noise."""

    def simulate(batch: tuple[int, int]) -> Array:
        true, start = batch
        count = min(experiment.batch_size, simulations - start)
        patterns, noise = experiment.draw(true, count, np.random.default_rng([seed, true, start]))
        scores = [experiment.scores(np.sqrt(s) * patterns + noise, methods) for s in signals]
        progress.advance(count)
        return wins(np.array(scores), true)

    batches = product(range(len(experiment.models)), range(0, simulations, experiment.batch_size))
    outcomes = np.concatenate(parallel_map(simulate, batches), axis=-1)
    return outcomes.reshape(len(signals), len(methods), len(experiment.models), simulations)
