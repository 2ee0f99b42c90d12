"""Block designs of several runs in one model, fitted by OLS and written as AFNI and SPM do."""

from pathlib import Path

import numpy as np
from scipy.io import savemat
from scipy.linalg import block_diag

from tests.support import textbook
from tests.support.packages import NAMES, SHAPE, Structs, _classic, save_brik, volumes
from tests.support.studies import save, save_series, smooth_noise, write_rows

N_RUNS, N_TIMES = 3, 40
ORDERS = ([0, 1, 2], [2, 0, 1], [1, 2, 0])


def blocks(order):
    design = np.zeros((N_TIMES, len(order)))
    for place, condition in enumerate(order):
        design[3 + 12 * place :][:8, condition] = 1
    return design


class JointFit:
    """Columns: each run's conditions, `press` across all runs, and each run's constant.

    `overlap` is how much the presses follow the faces, and so how much they link the runs.
    """

    def __init__(self, overlap=0.0, orders=ORDERS, shifts=(0, 0, 0), late=False, seed=3):
        rng = np.random.default_rng(seed)
        self.tasks = np.array([blocks(order) for order in orders])
        if late:
            self.tasks[1, :, 2] = 1e-3 * (np.arange(N_TIMES) == N_TIMES - 1)
        self.press = overlap * self.tasks[:, :, 0] + (-1.0) ** np.arange(N_TIMES) / 4
        constants = block_diag(*np.ones((N_RUNS, N_TIMES, 1)))
        self.matrix = np.column_stack([block_diag(*self.tasks), self.press.ravel(), constants])
        anatomy = 100 + 10 * smooth_noise(rng, (), SHAPE)
        heads = np.array([np.roll(anatomy, shift, 0).ravel() for shift in shifts])
        self.scans = heads[:, None] + rng.normal(size=(N_RUNS, N_TIMES, anatomy.size))
        self.names = [f"{name}_run{run + 1}" for run in range(N_RUNS) for name in NAMES]
        self.fit()

    def fit(self):
        self.betas = np.linalg.pinv(self.matrix) @ np.vstack(self.scans)
        self.residuals = np.vstack(self.scans) - self.matrix @ self.betas
        self.dof = len(self.matrix) - self.matrix.shape[1]

    def joint(self):
        precision = textbook.noise_precision(self.residuals, self.dof, 0.4)
        return textbook.crossnobis(self.betas[:9].reshape(N_RUNS, 3, -1), precision)

    def separate(self, shrinkage=0.4):
        """The distances from fitting each run's scans on their own."""
        designs = np.dstack([self.tasks, self.press, np.ones_like(self.press)])
        betas = np.linalg.pinv(designs) @ self.scans
        residuals = np.vstack(self.scans - designs @ betas)
        precision = np.eye(betas.shape[2])
        if shrinkage is not None:
            precision = textbook.noise_precision(residuals, N_RUNS * (N_TIMES - 5), shrinkage)
        return textbook.crossnobis(betas[:, :3], precision)

    def write_afni(self, residuals=True, formula="GAM"):
        """With a -cbucket only. A `formula` of several functions widens `press` to four columns."""
        stimuli = [*self.names, "press"]
        labels = [*(f"{name}#0" for name in stimuli), *(f"Run#{r + 1}Pol#0" for r in range(N_RUNS))]
        header = {
            "ColumnLabels": " ; ".join(labels),
            "GoodList": f"0..{len(self.matrix) - 1}",
            "NRowFull": len(self.matrix),
            "RunStart": "0,40,80",
            "StimBots": "0..9",
            "StimTops": "0..9" if formula == "GAM" else "0..8,12",
            "StimLabels": " ; ".join(stimuli),
            "CommandLine": "3dDeconvolve -input all.nii -x1D X.xmat.1D -cbucket b -errts errts",
        }
        for index, name in enumerate(stimuli, 1):
            header[f"BasisOption_{index:06d}"] = "-stim_times"
            header[f"BasisName_{index:06d}"] = name
            header[f"BasisFormula_{index:06d}"] = formula if name == "press" else "GAM"
        lines = ([f'#  {key} = "{value}"'] for key, value in header.items())
        write_rows("afni/X.xmat.1D", [*lines, *self.matrix], " ")
        save_brik("afni/b", self.betas, labels)
        if residuals:
            save_brik("afni/errts", self.residuals)
        return Path("afni")

    def write_spm(self, residuals=True, added=0.0):
        """As spm_fmri_concatenate leaves it. The residuals come from the scans."""
        folder, rows = Path("spm"), np.arange(1.0, len(self.matrix) + 1)
        for index, beta in enumerate(self.betas, 1):
            save(folder / f"beta_{index:04d}.nii", volumes(beta))
        variance = (self.residuals**2).sum(0) / self.dof
        save(folder / "ResMS.nii", volumes(variance + added * variance.max()))
        if residuals:
            save_series(folder / "all.nii", volumes(np.vstack(self.scans)))
        model = {
            "nscan": np.full(N_RUNS, N_TIMES),
            "xGX": {"gSF": np.ones((len(rows), 1))},
            "xY": {"RT": 2, "VY": Structs({"fname": "all.nii", "n": row} for row in rows)},
            "Sess": {
                "row": rows,
                "col": np.arange(1, 11),
                "U": Structs({"name": [name]} for name in [*self.names, "press"]),
                "Fc": Structs({"i": index} for index in range(1, 11)),
            },
            "xX": {
                "X": self.matrix,
                "name": [*self.names, "press", *["constant"] * N_RUNS],
                "iB": np.arange(11, 14),
                "K": 1,
                "W": np.eye(len(rows)),
                "xKXs": {"X": self.matrix},
                "Bcov": np.linalg.inv(self.matrix.T @ self.matrix),
                "erdf": self.dof,
            },
            "Vbeta": Structs({"fname": f"beta_{index:04d}.nii"} for index in range(1, 14)),
            "VResMS": {"fname": "ResMS.nii"},
        }
        savemat(folder / "SPM.mat", {"SPM": _classic(model)})
        return folder
