"""The simulations of Diedrichsen et al. (2021), as figures and a table."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform

from benchmarks.measuring import real_data
from wuc_cli import NoiseSettings, estimate_power, read_rdms
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.distances.crossnobis import estimate_distances
from wuc_cli.core.distances.standard_errors import full_covariance
from wuc_cli.core.results import plain_rdms
from wuc_cli.core.simulation.power import Experiment
from wuc_cli.core.simulation.sampling import NoiseSampler
from wuc_cli.report.figures.power import draw_power
from wuc_cli.report.figures.style import BLUE, ORANGE, figure_bytes, styled

# Accuracy in % by an independent NumPy implementation of the paper's method.
EXPERIMENTS = {
    "5 fingers": ("fiveFinger", 0.3, 160, 0, 6000, [78.2, 79.0, 78.6, 80.6, 82.0]),
    "31 chords": ("chords", 0.15, 160, 0, 3000, [74.7, 85.1, 73.4, 84.0, 85.2]),
    "92 images": ("START", 0.3, 160, 0, 400, [65.8, 74.2, 65.5, 74.7, 75.4]),
    "31 chords, smooth noise": ("chords", 0.15, 216, 5, 3000, [60.2, 65.1, 58.4, 64.0, 62.8]),
}


def grid_of_axes(count):
    figure = Figure((3.3 * count + 2.2, 3.2))
    return figure, figure.subplots(1, count, squeeze=False)[0]


def with_legend(figure):
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def accuracy(folder):
    figure, panels = grid_of_axes(len(EXPERIMENTS))
    for axes, (title, (name, signal, voxels, kernel, count, reference)) in zip(
        panels, EXPERIMENTS.items(), strict=True
    ):
        models, noise = (
            read_rdms(folder / f"Model_{name}.mat")[:8],
            NoiseSettings(spatial_kernel=kernel),
        )
        table = estimate_power(
            models,
            [signal, 0, signal / 2, 2 * signal],
            voxels=voxels,
            simulations=count,
            noise=noise,
        )
        ours = 100 * np.array(table.column("accuracy")[:5])
        print(
            f"{title}: {ours.round(1)}, reference {reference}, largest gap "
            f"{np.abs(ours - reference).max():.1f}"
        )
        if np.abs(ours - reference).max() > 2.5:
            raise SystemExit("That is more than 2.5 points.")
        draw_power(axes, table.records(), "signal")
        axes.set_title(title)
    noise = NoiseSampler((6, 6, 6), NoiseSettings(spatial_kernel=5)).smooth(np.eye(216))
    print(f"effective voxels of the smooth noise: {216**2 / ((noise.T @ noise) ** 2).sum():.1f}")
    return with_legend(figure)


def bias_and_variance(_):
    """One distance of 5 runs of 30 smooth voxels: its mean and variance against theory."""
    rng, sampler = (
        np.random.default_rng(0),
        NoiseSampler((5, 3, 2), NoiseSettings(spatial_kernel=1)),
    )
    covariance, direction = sampler.smooth(sampler.smooth(np.eye(30))), rng.choice([-1, 1], 30)
    truths, (figure, (means, spreads)) = np.linspace(0, 1.2, 7), grid_of_axes(2)
    unbiased = ErrorStructure.from_sigma_k(np.eye(2), 5)
    for errors, colour in ((unbiased, BLUE), (replace(unbiased, estimator="biased"), ORANGE)):
        found, theory = [], []
        for truth in truths:
            patterns = np.sqrt(truth) * np.outer([0, 1], direction)
            distances = estimate_distances(
                (patterns + sampler.draw((40_000, 5, 2), rng)) / np.sqrt(30), errors
            )
            signal = patterns @ covariance @ patterns.T / 30**2
            found.append((distances.mean(), distances.var()))
            theory.append(
                (
                    truth + 2 / 5 * (errors is not unbiased),
                    full_covariance(errors, (covariance**2).sum() / 30**2, signal).item(),
                )
            )
        found, theory = np.array(found).T, np.array(theory).T
        for axes, ours, stated in zip((means, spreads), found, theory, strict=True):
            axes.plot(truths, stated, color=colour, label=f"{errors.estimator}, theory")
            axes.plot(truths, ours, "o", color=colour, label="simulated")
        ratios = found[1] / theory[1]
        misprinted = found[1, -1] / (theory[1, 0] + 30 * (theory[1, -1] - theory[1, 0]))
        print(
            f"{errors.estimator}: mean off theory by at most "
            f"{np.abs(found[0] - theory[0]).max():.4f}; variance over"
        )
        print(
            f"  theory {ratios.min():.3f} to {ratios.max():.3f}, and {misprinted:.2f} with the "
            "printed 4P/M"
        )
    means.set(xlabel="true distance", ylabel="mean estimate")
    spreads.set(xlabel="true distance", ylabel="variance")
    return with_legend(figure)


def correlated_noise(_):
    """Pure noise, correlated between neighbouring conditions, favours one model."""
    models = np.array(
        [pdist(np.reshape(groups, (4, 1))) for groups in ([0, 0, 1, 1], [0, 1, 0, 1])]
    )
    sigma_k, counts = np.eye(4) + 0.15 * (np.eye(4, k=1) + np.eye(4, k=-1)), [5, 10, 20, 50, 100]
    shares = []
    for count in counts:
        experiment = Experiment(models, sigma_k, 8, count, NoiseSettings())
        scores = experiment.scores(
            experiment.draw(0, 10_000, np.random.default_rng(0))[1], ["pearson", "cosine"]
        )
        shares.append(100 * (scores[..., 0] > scores[..., 1]).mean(1))
        print(
            f"correlated noise, {count} voxels: first model chosen by Pearson, cosine "
            f"{shares[-1].round(1)}"
        )
    figure, (axes,) = grid_of_axes(1)
    for values, colour, label in zip(
        np.transpose(shares), (ORANGE, BLUE), ("Pearson, biased", "cosine, unbiased"), strict=True
    ):
        axes.plot(counts, values, "o-", color=colour, label=label)
    axes.set(xlabel="voxels", ylabel="first model chosen in pure noise, %", ylim=(40, 100))
    return with_legend(figure)


def distance_ratio(_):
    """Two models that differ only in the ratio of their two distances."""
    between = squareform(pdist(np.array([[0], [0], [1], [1]])))
    models = [plain_rdms(str(r), list("abcd"), 1 - np.eye(4) + (r - 1) * between) for r in (1.5, 6)]
    table = estimate_power(models, [0, 0.05, 0.1, 0.2], simulations=3000)
    print(
        f"distance ratio, signal 0.2: {np.round(100 * np.array(table.column('accuracy')[-5:]), 1)}"
    )
    figure, (axes,) = grid_of_axes(1)
    draw_power(axes, table.records(), "signal")
    return with_legend(figure)


def relabelling(folder):
    """The same 160 patterns, as more and more conditions in fewer and fewer runs."""
    fingers, (figure, panels) = read_rdms(folder / "Model_fiveFinger.mat"), grid_of_axes(3)
    for axes, distribution in zip(panels, ("gaussian", "t", "chi2"), strict=True):
        rows = []
        for copies in (1, 2, 4, 8):
            names = [str(n) for n in range(5 * copies)]
            squares = [np.tile(model.matrices()[0], (copies, copies)) for model in fingers]
            # Scaled to unit norm, a larger RDM has smaller distances; this signal undoes that.
            models = [plain_rdms(str(n), names, square) for n, square in enumerate(squares)]
            noise = NoiseSettings(distribution=distribution)
            table = estimate_power(
                models,
                0.1 * copies,
                runs=32 // copies,
                simulations=3000,
                methods=["cosine", "wuc"],
                noise=noise,
            )
            rows += [{**row, "conditions": 5 * copies} for row in table.records()]
        leads = 100 * np.diff(np.reshape([row["accuracy"] for row in rows], (4, 2))).ravel()
        print(f"relabelling, {distribution}: WUC's lead over the cosine {leads.round(1)}")
        draw_power(axes, rows, "conditions")
        axes.set_title(f"{distribution} noise")
    return with_legend(figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=Path, help="the folder of the paper's Model_*.mat files")
    parser.add_argument("-o", "--output", type=Path, required=True)
    arguments = parser.parse_args()
    models_folder = arguments.models or real_data("paper-models")
    arguments.output.mkdir(parents=True, exist_ok=True)
    with styled():
        for experiment in (
            bias_and_variance,
            correlated_noise,
            distance_ratio,
            accuracy,
            relabelling,
        ):
            picture = figure_bytes(experiment(models_folder), dpi=90)
            (arguments.output / f"{experiment.__name__.replace('_', '-')}.png").write_bytes(picture)
