"""The paper's 31-chord experiment, against a loop over rsatoolbox and PcmPy."""

import numpy as np
import PcmPy
from rsatoolbox.data import Dataset
from rsatoolbox.rdm import RDMs, calc_rdm, compare

from benchmarks.measuring import real_data, report, run_wuc, timed
from wuc_cli import NoiseSettings, read_rdms
from wuc_cli.core.pairs import distances_to_moment
from wuc_cli.core.simulation.power import Experiment
from wuc_cli.settings import PAPER_METHODS

N_SIMULATIONS, N_SAMPLED, SIGNAL = 3000, 60, 0.15


def peer_scores(betas, models):
    runs, conditions = np.repeat(range(8), 31), np.tile(range(31), 8)
    rows, theirs = betas.reshape(-1, 160), RDMs(models)
    dataset = Dataset(rows, obs_descriptors={"run": runs, "cond": conditions})
    biased, unbiased = (
        calc_rdm(dataset, "euclidean", "cond"),
        calc_rdm(dataset, "crossnobis", "cond", cv_descriptor="run"),
    )
    uses = ((biased, "corr"), (biased, "corr_cov"), (unbiased, "cosine"), (unbiased, "cosine_cov"))
    fixed = [PcmPy.FixedModel(str(n), distances_to_moment(m)) for n, m in enumerate(models)]
    patterns = PcmPy.Dataset(rows, obs_descriptors={"part_vec": runs, "cond_vec": conditions})
    table, _ = PcmPy.fit_model_individ(patterns, fixed, fit_scale=True, verbose=False)
    return [
        *(compare(rdm, theirs, method)[0] for rdm, method in uses),
        table.likelihood.to_numpy()[0],
    ]


if __name__ == "__main__":
    path = real_data("paper-models/Model_chords.mat")
    models = np.vstack([rdms.distances for rdms in read_rdms(path)])
    ours = run_wuc(
        "power", "--model", path, "--signal", SIGNAL, "--simulations", N_SIMULATIONS, repeats=3
    )
    experiment = Experiment(models, np.eye(31), 8, 160, NoiseSettings())
    patterns, noise = experiment.draw(0, N_SAMPLED, np.random.default_rng(0))
    subjects = np.sqrt(SIGNAL) * patterns + noise
    seconds, theirs = timed(lambda: np.array([peer_scores(betas, models) for betas in subjects]))
    same = np.mean(experiment.scores(subjects, PAPER_METHODS).argmax(2) == theirs.argmax(2).T)
    peer = seconds / N_SAMPLED * N_SIMULATIONS * len(models)
    text = f"{ours}; the loop {peer:.0f} s, {peer / ours.seconds:.0f}×; same winner in {same:.1%}"
    report("power, 31 chords", text, peer / ours.seconds >= 20)
