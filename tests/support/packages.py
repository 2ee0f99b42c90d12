"""One simulated experiment, fitted by OLS and written in each package's layout."""

import json
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
from scipy import sparse
from scipy.io import savemat
from scipy.linalg import block_diag

from tests.support import textbook
from tests.support.studies import AFFINE, save, save_series, smooth_noise, write_rows

NAMES = ["face", "big_house", "cat"]
SHAPE, N_RUNS, N_TIMES = (6, 5, 4), 3, 30


class Experiment:
    """Each design has the conditions, a motion regressor and a constant."""

    names = NAMES

    def __init__(self):
        rng = np.random.default_rng(5)
        self.designs = np.concatenate(
            [rng.random((N_RUNS, N_TIMES, 4)), np.ones((N_RUNS, N_TIMES, 1))], 2
        )
        self.anatomy = 100 + 10 * smooth_noise(rng, (), SHAPE, 1)
        effects = np.vstack([rng.normal(size=(4, np.prod(SHAPE))), self.anatomy.ravel()])
        self.scans = self.designs @ effects + smooth_noise(rng, (N_RUNS, N_TIMES), SHAPE).reshape(
            N_RUNS, N_TIMES, -1
        )
        self.fit(self.designs, self.scans)

    def fit(self, designs, scans, dof=N_TIMES - 5):
        self.betas = np.linalg.pinv(designs) @ scans
        self.residuals, self.dof = scans - designs @ self.betas, dof
        self.covariances = np.linalg.inv(designs.mT @ designs)

    def expected(self, shrinkage=0.4):
        precision = textbook.noise_precision(
            np.vstack(self.residuals), N_RUNS * self.dof, shrinkage
        )
        return textbook.crossnobis(self.betas[:, :3], precision)

    @property
    def sigma_k(self):
        return self.covariances[:, :3, :3].mean(0)


def volumes(rows):
    return np.reshape(rows, (*np.shape(rows)[:-1], *SHAPE))


class Structs(list):
    """A MATLAB struct array; a plain list is a cell."""


def _classic(value):
    if isinstance(value, dict):
        return {key: _classic(item) for key, item in value.items()}
    if isinstance(value, Structs):
        array = np.empty((1, len(value)), [(key, object) for key in value[0]])
        for index, item in enumerate(value):
            array[0, index] = tuple(map(_classic, item.values()))
        return array
    return np.array([value], object) if isinstance(value, list) else value


def save_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as root:
        references = root.create_group("#refs#")

        def refer(group, name, items):
            links = [put(references, str(len(references)), item).ref for item in items]
            return group.create_dataset(name, data=np.array(links, h5py.ref_dtype)[:, None])

        def put(group, name, value):
            kind = "double"
            if isinstance(value, Structs) and len(value) > 1:
                node, kind = group.create_group(name), "struct"
                for key in value[0]:
                    refer(node, key, [item[key] for item in value])
            elif isinstance(value, dict | Structs):
                node, kind = group.create_group(name), "struct"
                for key, item in (value if isinstance(value, dict) else value[0]).items():
                    put(node, key, item)
            elif isinstance(value, list):
                group[name] = 0  # holds the name while the items take theirs
                links = refer(group, f"{name}_", value)
                del group[name]
                group.move(links.name, name)
                node, kind = group[name], "cell"
            elif isinstance(value, str):
                node, kind = (
                    group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")),
                    "char",
                )
            elif sparse.issparse(value):
                node = group.create_group(name)
                node["data"], node["ir"], node["jc"] = value.data, value.indices, value.indptr
                node.attrs["MATLAB_sparse"] = value.shape[0]
            else:
                node = group.create_dataset(name, data=np.atleast_2d(value).astype(float).T)
            node.attrs["MATLAB_class"] = np.bytes_(kind)
            return node

        for name, value in variables.items():
            put(root, name, value)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_spm(experiment, version="6", residuals=True, filtered=False, change=None):
    """With `filtered`, the scans are scaled, whitened and high-passed, and then refitted."""
    folder, total, names = Path("spm"), N_RUNS * N_TIMES, experiment.names
    size = len(names)
    width = size + 2
    whitening, drift, scaling = (
        np.eye(N_TIMES),
        np.zeros((N_TIMES, 0)),
        np.ones((N_RUNS, N_TIMES, 1)),
    )
    if filtered:
        whitening = whitening - 0.3 * np.eye(N_TIMES, k=-1)
        drift = np.sqrt(2 / N_TIMES) * np.cos(np.pi * (np.arange(N_TIMES)[:, None] + 0.5) / N_TIMES)
        scaling = scaling * np.linspace(0.5, 0.6, total).reshape(scaling.shape)
    operator = whitening - drift @ drift.T @ whitening
    experiment.fit(
        operator @ experiment.designs,
        operator @ (scaling * experiment.scans),
        N_TIMES - width - filtered,
    )
    # Session 2 lists its conditions backwards, and all constants come last.
    orders = [range(size)[:: -1 if run == 1 else 1] for run in range(N_RUNS)]
    columns = [width * run + c for run, order in enumerate(orders) for c in (*order, size)] + [
        width * r + size + 1 for r in range(N_RUNS)
    ]
    design, treated = (
        block_diag(*each)[:, columns]
        for each in (experiment.designs, operator @ experiment.designs)
    )
    for index, beta in enumerate(np.vstack(experiment.betas)[columns], 1):
        save(folder / f"beta_{index:04d}.nii", volumes(beta))
    for index, scan in enumerate(np.vstack(experiment.residuals) if residuals else (), 1):
        save(folder / f"Res_{index:04d}.nii", volumes(scan))
    save(
        folder / "ResMS.nii",
        volumes((experiment.residuals**2).sum((0, 1)) / (N_RUNS * experiment.dof)),
    )
    for run in range(N_RUNS):
        save_series(f"moved/scans/run{run}.nii", volumes(experiment.scans[run]))
    rows = np.arange(1, total + 1, dtype="u1").reshape(N_RUNS, -1)
    model = {
        "swd": "C:\\old\\stats",
        "nscan": np.full(N_RUNS, N_TIMES),
        "xBF": {"name": "hrf", "order": 1},
        "xGX": {"gSF": scaling.reshape(-1, 1)},
        "xY": {
            "VY": Structs(
                {
                    "fname": f"C:\\old\\scans\\run{t // N_TIMES}.nii",
                    "n": np.array([t % N_TIMES + 1, 1]),
                }
                for t in range(total)
            )
        },
        "Sess": Structs(
            {
                "row": rows[run],
                "col": np.arange(1, width, dtype="u1") + (size + 1) * run,
                "U": Structs({"name": [names[c]]} for c in order),
                "Fc": Structs({"i": index + 1} for index in range(size)),
            }
            for run, order in enumerate(orders)
        ),
        "xX": {
            "X": design,
            "name": [
                f"Sn({c // width + 1}) {[*names, 'R1', 'constant'][c % width]}" for c in columns
            ],
            "iB": np.arange(1, N_RUNS + 1) + (size + 1) * N_RUNS,
            "K": Structs({"row": own, "X0": drift} for own in rows),
            "W": sparse.csc_matrix(block_diag(*[whitening] * N_RUNS)),
            "xKXs": {"X": treated},
            "Bcov": np.linalg.inv(treated.T @ treated),
            "erdf": N_RUNS * experiment.dof,
            "trRV": N_RUNS * experiment.dof,
        },
        "Vbeta": Structs({"fname": f"beta_{index + 1:04d}.nii"} for index in range(len(columns))),
        "VResMS": {"fname": "ResMS.nii"},
        **(change or {}),
    }
    if version == "7.3":
        save_matlab_73(folder / "SPM.mat", {"SPM": model})
    else:
        savemat(folder / "SPM.mat", {"SPM": _classic(model)}, do_compression=version == "7")
    return folder


def write_feat(experiment, residuals=True):
    """Each run also has an empty EV, first."""
    n_evs = len(experiment.names) + 1
    for run in range(N_RUNS):
        folder, design = Path(f"fsl/run-{run + 1}.feat"), experiment.designs[run, :, :-1]
        for index, beta in enumerate(
            [0 * experiment.betas[run, 0], *experiment.betas[run, :-1]], 1
        ):
            save(folder / f"stats/pe{index}.nii.gz", volumes(beta))
        if residuals:
            save_series(folder / "stats/res4d.nii.gz", volumes(experiment.residuals[run]))
        save_series(folder / "filtered_func_data.nii.gz", volumes(experiment.scans[run]))
        save(folder / "mean_func.nii.gz", experiment.anatomy)
        (folder / "stats/dof").write_text(f"{experiment.dof} \n")
        matrix = np.pad(design - design.mean(0), ((0, 0), (1, 0)))
        write_rows(
            folder / "design.mat",
            [["/NumWaves", n_evs + 1], ["/NumPoints", N_TIMES], ["/Matrix"], *matrix],
        )
        settings = {"level": 1, "evs_orig": n_evs, "evs_real": n_evs}
        for index, name in enumerate(["errors", *experiment.names], 1):
            settings |= {
                f"evtitle{index}": f'"{name}"',
                f"shape{index}": 3,
                f"convolve{index}": 3,
                f"deriv_yn{index}": 0,
            }
        (folder / "design.fsf").write_text(
            "".join(f"set fmri({k}) {v}\n" for k, v in settings.items())
        )
    return Path("fsl")


def save_brik(prefix, rows, labels=()):
    Path(prefix).parent.mkdir(parents=True, exist_ok=True)
    attributes = {
        "DATASET_RANK": [3, len(rows)],
        "DATASET_DIMENSIONS": list(SHAPE),
        "BRICK_TYPES": [3] * len(rows),
        "SCENE_DATA": [2, 11, 1],
        "DELTA": [-2.0, -2.0, 2.0],
        "IJK_TO_DICOM_REAL": (np.diag([-1, -1, 1]) @ AFFINE[:3]).ravel().tolist(),
        "BYTEORDER_STRING": "LSB_FIRST",
        "BRICK_LABS": "~".join(labels or [f"#{index}" for index in range(len(rows))]),
    }
    blocks = []
    for name, value in attributes.items():
        kind = (
            "string"
            if isinstance(value, str)
            else "float"
            if isinstance(value[0], float)
            else "integer"
        )
        text = f"'{value}~" if kind == "string" else " ".join(map(str, value))
        blocks.append(
            f"\ntype = {kind}-attribute\nname = {name}\n"
            f"count = {len(value) + (kind == 'string')}\n{text}\n"
        )
    Path(f"{prefix}+tlrc.HEAD").write_text("".join(blocks))
    Path(f"{prefix}+tlrc.BRIK").write_bytes(
        np.moveaxis(volumes(rows), 0, -1).astype("<f4").tobytes("F")
    )


def save_nifti_bucket(prefix, rows, labels):
    image = nib.Nifti1Image(np.moveaxis(volumes(rows), 0, -1)[:, :, :, None], AFFINE)
    text = "~".join(labels)
    pieces = f' "{text[:15]}"\n "{text[15:]}"\n'
    xml = f'<AFNI_atr\n ni_type="String"\n atr_name="BRICK_LABS" >\n{pieces}</AFNI_atr>'
    image.header.extensions.append(nib.nifti1.Nifti1Extension("afni", xml.encode()))
    nib.save(image, f"{prefix}.nii.gz")


def write_afni(experiment, layout, save_bucket=save_brik):
    """`layout` is fits, labels or trials. Each run gets one censored volume more."""
    names, width = experiment.names, len(experiment.names) + 2
    for runs in [[run] for run in range(N_RUNS)] if layout == "fits" else [list(range(N_RUNS))]:
        folder = Path("afni", f"run-{runs[0] + 1}" if layout == "fits" else "")
        order = [width * r + c for c in range(width) for r in range(len(runs))]
        stimuli = {
            name: [c * len(runs) + r for r in range(len(runs))] for c, name in enumerate(names)
        }
        if layout == "labels":
            stimuli = {
                f"{name}_run{r + 1}": [own[r]] for name, own in stimuli.items() for r in runs
            }
        labels = [f"{name}#{k}" for name, own in stimuli.items() for k in range(len(own))]
        labels += [f"{kind}{r}#0" for kind in ("roll", "Run#1Pol") for r in runs]
        starts = np.arange(len(runs)) * (N_TIMES + 1)
        header = {
            "ColumnLabels": " ; ".join(labels),
            "GoodList": ",".join(f"{start + 1}..{start + N_TIMES}" for start in starts),
            "NRowFull": len(runs) * (N_TIMES + 1),
            "RunStart": ",".join(map(str, starts)),
            "StimBots": ",".join(str(own[0]) for own in stimuli.values()),
            "StimTops": ",".join(str(own[-1]) for own in stimuli.values()),
            "StimLabels": " ; ".join(stimuli),
        }
        for index, name in enumerate(stimuli, 1):
            option = "-stim_times_IM" if layout == "trials" else "-stim_times"
            header |= {
                f"Basis{k}_{index:06d}": v
                for k, v in (("Option", option), ("Name", name), ("Formula", "GAM"))
            }
        matrix = block_diag(*experiment.designs[runs])[:, order]
        write_rows(
            folder / "X.xmat.1D", [*([f'#  {k} = "{v}"'] for k, v in header.items()), *matrix], " "
        )
        betas = np.vstack(experiment.betas[runs])[order]
        bricks = [
            (f"{labels[c]}_{kind}", betas[c] * factor)
            for c in range(len(names) * len(runs))
            for kind, factor in (("Coef", 1), ("Tstat", 7))
        ]
        save_bucket(
            folder / "stats.s1",
            [betas[0], *(row for _, row in bricks)],
            ["Full_Fstat", *(n for n, _ in bricks)],
        )
        save_brik(
            folder / "errts.s1",
            np.vstack(np.pad(experiment.residuals[runs], ((0, 0), (1, 0), (0, 0)))),
        )
    return Path("afni")


def write_statmaps(experiment, package):
    fitlins = package == "fitlins"
    folder = Path(package, "node-run" if fitlins else "", "sub-01")
    for run in range(N_RUNS):
        prefix = f"{folder}/sub-01_task-x_run-{run + 1}"
        maps = prefix + "_space-T1w" * fitlins
        for name, beta in zip(
            ("face", "bigHouse", "cat", "faceMinusCat"), experiment.betas[run], strict=False
        ):
            save(f"{maps}_contrast-{name}_stat-effect_statmap.nii.gz", volumes(beta))
        save_series(f"{maps}_stat-errorts_statmap.nii.gz", volumes(experiment.residuals[run]))
        rows = [
            [*("trial_type." * fitlins + name for name in NAMES), "trans_x", "constant"],
            *experiment.designs[run],
        ]
        write_rows(
            f"{prefix}_design.tsv",
            [[index or "", *row] for index, row in enumerate(rows)] if fitlins else rows,
        )
        if not fitlins:
            Path(f"{prefix}_statmap.json").write_text(
                json.dumps({"ModelParameters": {"noise_model": "ols"}})
            )
    return Path(package)


def write_glmsingle(experiment, ending):
    """Two trials a condition, whose mean is its beta."""
    folder, order = Path("glmsingle"), np.tile([2, 0, 1, 1, 0, 2], N_RUNS)
    folder.mkdir()
    offsets = np.array([1, 2, 3, -3, -2, -1])[:, None] * experiment.residuals[:, :1]
    betas = np.moveaxis(volumes(np.vstack(experiment.betas[:, order[:6]] + offsets)), 0, -1)
    name = folder / f"TYPED_FITHRF_GLMDENOISE_RR.{ending}"
    if ending == "mat":
        save_matlab_73(name, {"modelmd": betas})
        save_matlab_73(
            folder / "DESIGNINFO.mat", {"stimorder": order + 1, "numtrialrun": np.full(N_RUNS, 6)}
        )
    else:
        info = {
            "stimorder": list(order),
            "numtrialrun": [6] * N_RUNS,
            "design": [sparse.csr_matrix(np.eye(2))],
            "params": {"lambda": np.float32(1)},
        }
        np.save(folder / "DESIGNINFO.npy", info)
    if ending == "npy":
        np.save(name, {"betasmd": np.asfortranarray(betas), "R2": betas[..., 0], "pcnum": None})
    elif ending == "hdf5":
        with h5py.File(name, "w") as root:
            root["betasmd"] = betas
    write_rows("names.txt", [[name] for name in NAMES])
    save("reference.nii", experiment.anatomy)
    return folder
