"""The options that several commands share, each declared once."""

from pathlib import Path
from typing import Annotated, Any

from wuc_cli import settings as s
from wuc_cli.cli.declaring import AUTOMATIC, Options, argument, option
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL, PCM
from wuc_cli.output_names import REPORT, after_prefix

SOURCE, REGIONS, DISTANCES, MODELS, OUTPUT = "Source", "Regions", "Distances", "Models", "Output"
GLM, SPHERES, TESTS, NOISE = "GLM", "Spheres", "Tests", "Simulated noise"
_QUESTIONS = {PARTIAL: " (does a model explain structure?)", "wuc": " (which model is best?)"}
METHOD_NAMES = ", ".join(name + _QUESTIONS.get(name, "") for name in (*MEASURES, PCM))

Files = list[str] | None
RdmFiles = Annotated[
    list[str], argument("RDM files, from wuc rdm or in any form that a model may have.", "RDM")
]
_MODEL = (
    "Model RDMs of squared distances: TSV, CSV, xlsx, NPY, NPZ, MATLAB or HDF5. Write {subject} "
    "for the subject's label where each has their own.",
    "--model",
    "-m",
)
Models = Annotated[list[str], option(MODELS, *_MODEL, metavar="FILE...")]
OptionalModels = Annotated[Files, option(MODELS, *_MODEL, metavar="FILE...")]
Controls = Annotated[
    Files,
    option(
        MODELS,
        "Confound models to partial out of data and models. Their paths may hold {subject}.",
        "--control",
        metavar="FILE...",
    ),
]
SquareModel = Annotated[
    bool, option(MODELS, "The models hold plain distances: square them.", "--square-model")
]
SelectShared = Annotated[
    Files,
    option(
        MODELS,
        "Use only these conditions, of data and models; * is a wildcard.",
        "--select",
        metavar="CONDITION...",
    ),
]
Select = Annotated[
    Files,
    option(
        SOURCE, "Use only these conditions; * is a wildcard.", "--select", metavar="CONDITION..."
    ),
]
Rename = Annotated[
    Files,
    option(
        SOURCE,
        "Rename conditions; * is a wildcard. Those that get one name are averaged as its trials, "
        "as in 'face_*=face'.",
        "--rename",
        metavar="PATTERN=NAME...",
    ),
]
AssumeAligned = Annotated[
    bool,
    option(SOURCE, "Go on though the runs do not seem aligned to each other.", "--assume-aligned"),
]
Ridge = Annotated[
    float,
    option(MODELS, "Penalty on each weight, as a share of its component's energy.", metavar="R"),
]
AllowNegative = Annotated[bool, option(MODELS, "Let weights be negative.", "--allow-negative")]
Seed = Annotated[int, option("General", "Seed of the random numbers.", metavar="N")]
Alpha = Annotated[
    float, option(TESTS, "The level at which the report calls a result significant.", metavar="P")
]
TableOutput = Annotated[
    Path | None,
    option(
        OUTPUT,
        "A .tsv, .csv or .npz file. By default, standard output.",
        "--output",
        "-o",
        metavar="FILE",
    ),
]
FolderOutput = Annotated[
    Path, option(OUTPUT, "The folder to write.", "--output", "-o", metavar="DIR")
]
PrefixOutput = Annotated[
    str,
    option(
        OUTPUT,
        "The start of the files' names, such as maps/sub-01.",
        "--output",
        "-o",
        metavar="PREFIX",
    ),
]
Report = Annotated[
    str | None,
    option(
        OUTPUT,
        "Also write an HTML report; with no file named, beside the output.",
        metavar="FILE.html",
    ),
]
MaskThreshold = Annotated[
    float | None,
    option(REGIONS, "Keep the voxels above this, in a mask that is not binary.", metavar="T"),
]
ResampleMask = Annotated[
    bool,
    option(
        REGIONS,
        "Resample a mask or atlas to the data's grid, by nearest neighbour.",
        "--resample-mask",
    ),
]
Radius = Annotated[
    str | None, option(SPHERES, "The spheres' radius, inclusive.", metavar="9mm|3vox")
]
Memory = Annotated[
    str | None,
    option(
        SPHERES,
        "Bound on memory, such as 2G. By default 4G, or less if the job has less.",
        metavar="SIZE",
    ),
]


def methods_option(default: tuple[str, ...]) -> Any:
    text = (
        f"Any of {METHOD_NAMES}. By default {' '.join(default)}, and {s.CORRELATION_METHOD} for "
        "correlation distances."
    )
    return option(MODELS, text, "--method", metavar="NAME...")


def report_path(report: str | None, stem: str | Path | None) -> Path | None:
    """The file that `--report` names or implies, checked before the work starts."""
    from wuc_cli.formats.outputs import check_output

    if report is None:
        return None
    path = after_prefix(stem or "wuc", REPORT) if report == AUTOMATIC else Path(report)
    check_output(path, (".html", ".htm"))
    return path


def _source(
    sources: Annotated[
        list[str],
        argument("Beta images, a betas table, patterns, or a first-level folder.", "SOURCE"),
    ],
    conditions: Annotated[
        Files,
        option(
            SOURCE,
            "Names of the beta volumes, one a line: one file, or one a run.",
            metavar="FILE...",
        ),
    ] = None,
    residuals: Annotated[
        Files, option(SOURCE, "GLM residuals, one 4-D image a run.", metavar="FILE...")
    ] = None,
    design: Annotated[
        Files,
        option(
            SOURCE,
            "Design matrices with named columns, one a run. They give dof and Σ_K.",
            metavar="FILE...",
        ),
    ] = None,
    dof: Annotated[
        list[float] | None,
        option(
            SOURCE, "A run's residual degrees of freedom: one number, or one a run.", metavar="N..."
        ),
    ] = None,
    select: Select = None,
    reference: Annotated[
        Path | None,
        option(
            SOURCE,
            "GLMsingle: an image on the betas' grid, or the mask that flattened them.",
            metavar="IMAGE",
        ),
    ] = None,
    remap: Annotated[
        Files,
        option(SOURCE, "SPM: replace the start of stale paths to the scans.", metavar="OLD=NEW..."),
    ] = None,
    assume_aligned: AssumeAligned = False,
    rename: Rename = None,
    subject: Annotated[
        str | None,
        option(
            SOURCE,
            "The label that replaces {subject} in paths. By default, the one after sub- in SOURCE.",
            metavar="LABEL",
        ),
    ] = None,
) -> s.Source:
    return s.Source(
        sources,
        conditions=conditions or (),
        residuals=residuals or (),
        design=design or (),
        dof=dof or (),
        select=select or (),
        reference=reference,
        remap=remap or (),
        assume_aligned=assume_aligned,
        rename=rename or (),
        subject=subject,
    )


def _regions(
    mask: Annotated[
        Files,
        option(
            REGIONS,
            "Binary masks, one for each region. Their paths may hold {subject}.",
            metavar="FILE...",
        ),
    ] = None,
    atlas: Annotated[
        Path | None,
        option(
            REGIONS, "An image of whole-number labels. Its path may hold {subject}.", metavar="FILE"
        ),
    ] = None,
    labels: Annotated[
        Path | None,
        option(
            REGIONS,
            "The atlas's labels: index and name, or as the atlas ships them.",
            metavar="dseg.tsv",
        ),
    ] = None,
    mask_threshold: MaskThreshold = None,
    resample_mask: ResampleMask = False,
) -> s.RegionSettings:
    return s.RegionSettings(
        masks=mask or (),
        atlas=atlas,
        labels=labels,
        mask_threshold=mask_threshold,
        resample_mask=resample_mask,
    )


def _distances(
    distance: Annotated[
        s.Distance,
        option(
            DISTANCES,
            "The distance: crossnobis, which is unbiased, or correlation, which is 1 − r between "
            "the patterns averaged over runs, as in most published work, and is biased.",
            metavar="KIND",
        ),
    ] = "crossnobis",
    pairing: Annotated[
        s.Pairing,
        option(
            DISTANCES,
            "What crossvalidation pairs. Choose trials where each stimulus is shown a few times in "
            "arbitrary runs, so that few pairs of stimuli share two runs.",
            metavar="runs|trials",
        ),
    ] = "runs",
    keep_same_run: Annotated[
        bool,
        option(
            DISTANCES,
            "Keep the correlation distances between items that are shown in one and the same run "
            "only. By default they are n/a, because closeness in time passes for similarity.",
            "--keep-same-run",
        ),
    ] = False,
    noise: Annotated[
        s.Noise,
        option(
            DISTANCES,
            "Noise normalisation: multivariate, univariate, none, or auto for the best that the "
            "files allow. For correlation distances, auto means none.",
            metavar="KIND",
        ),
    ] = "auto",
    shrinkage: Annotated[
        str,
        option(
            DISTANCES,
            "Weight of the noise covariance's diagonal, from 0 to 1, or auto.",
            metavar="H|auto",
        ),
    ] = str(s.DEFAULT_SHRINKAGE),
    estimator: Annotated[
        s.Estimator,
        option(DISTANCES, "Crossvalidated distances, or not.", metavar="unbiased|biased"),
    ] = "unbiased",
    weighting: Annotated[
        s.Weighting, option(DISTANCES, "How pairs of runs are weighted.", metavar="equal|precision")
    ] = "equal",
    sigma_k: Annotated[
        str,
        option(
            DISTANCES,
            "Noise covariance across conditions: auto, design, identity, data or a file.",
            metavar="FROM",
        ),
    ] = "auto",
    remove_mean: Annotated[
        bool, option(DISTANCES, "Remove each pattern's mean over voxels.", "--remove-mean")
    ] = False,
    transform: Annotated[
        s.Transform | None,
        option(DISTANCES, "Take the square root of counts first.", metavar="sqrt"),
    ] = None,
) -> s.RdmSettings:
    weight: Any
    try:
        weight = float(shrinkage)
    except ValueError:
        weight = shrinkage
    return s.RdmSettings(
        noise=noise,
        shrinkage=weight,
        estimator=estimator,
        weighting=weighting,
        sigma_k=sigma_k,
        remove_mean=remove_mean,
        transform=transform,
        distance=distance,
        pairing=pairing,
        keep_same_run=keep_same_run,
    )


def _glm(
    tr: Annotated[
        float | None,
        option(GLM, "Repetition time. By default from the sidecar or header.", metavar="SECONDS"),
    ] = None,
    start_time: Annotated[
        float | None,
        option(
            GLM,
            "Time of the first volume. By default the sidecar's StartTime, or 0.",
            metavar="SECONDS",
        ),
    ] = None,
    noise_model: Annotated[
        s.NoiseModel, option(GLM, "Temporal noise model.", metavar="ar1|ols")
    ] = "ar1",
    hrf: Annotated[s.Hrf, option(GLM, "Haemodynamic response.", metavar="spm|glover")] = "spm",
    high_pass: Annotated[
        float, option(GLM, "Cut-off period of the drifts; 0 for none.", metavar="SECONDS")
    ] = s.GlmSettings.high_pass,
    scaling: Annotated[
        s.Scaling,
        option(GLM, "Scale each voxel to percent of its mean, or not.", metavar="percent|none"),
    ] = "percent",
    condition_column: Annotated[
        str, option(GLM, "The events' column that names the conditions.", metavar="NAME")
    ] = s.GlmSettings.condition_column,
    confound_columns: Annotated[
        Files,
        option(
            GLM,
            "Confounds to use; * is a wildcard. By default fMRIPrep's six of motion.",
            metavar="NAME...",
        ),
    ] = None,
    trials: Annotated[
        s.TrialModel | None,
        option(
            GLM,
            "Estimate a beta for each trial. lsa fits all trials in one model. lss fits a model "
            "for each trial, with the other trials grouped by condition, and lss-pooled with all "
            "of them in one regressor.",
            metavar="lsa|lss|lss-pooled",
        ),
    ] = None,
) -> s.GlmSettings:
    return s.GlmSettings(
        tr=tr,
        start_time=start_time,
        noise_model=noise_model,
        hrf=hrf,
        high_pass=high_pass,
        scaling=scaling,
        condition_column=condition_column,
        confound_columns=tuple(confound_columns or ()),
        trials=trials,
    )


def _group(
    method: Annotated[
        str | None,
        option(
            TESTS,
            "The measure, which can be any of wuc compare's but wuc-vs-equal, bures-metric and "
            f"pcm. By default wuc, and {s.CORRELATION_METHOD} for correlation distances.",
            metavar="NAME",
        ),
    ] = None,
    test: Annotated[
        s.GroupTest,
        option(
            TESTS,
            "t, wilcoxon, sign-flip, bootstrap-subjects, bootstrap-conditions or bootstrap-both.",
            metavar="NAME",
        ),
    ] = "t",
    resamples: Annotated[
        int, option(TESTS, "Bootstrap samples, or the most sign flips.", metavar="N")
    ] = s.GroupSettings.resamples,
    correction: Annotated[
        s.Correction, option(TESTS, "Correction for multiple tests.", metavar="holm|fdr|none")
    ] = "holm",
    correct_over: Annotated[
        s.CorrectOver,
        option(TESTS, "Correct within each region, or over all.", metavar="region|all"),
    ] = "region",
    alpha: Alpha = s.GroupSettings.alpha,
    seed: Seed = 0,
) -> s.GroupSettings:
    return s.GroupSettings(
        method=s.GROUP_METHOD if method is None else method,
        test=test,
        resamples=resamples,
        correction=correction,
        correct_over=correct_over,
        alpha=alpha,
        seed=seed,
    )


def _simulated_noise(
    sigma_k: Annotated[
        Path | None,
        option(NOISE, "Covariance across conditions. By default the identity.", metavar="FILE"),
    ] = None,
    spatial_kernel: Annotated[
        float,
        option(NOISE, "Covariance across voxels is exp(−distance² / S2), in voxels.", metavar="S2"),
    ] = 0.0,
    distribution: Annotated[
        s.Distribution,
        option(NOISE, "Its shape, always scaled to variance 1.", metavar="gaussian|t|chi2"),
    ] = "gaussian",
    distribution_dof: Annotated[
        float, option(NOISE, "Degrees of freedom of t or chi2.", metavar="N")
    ] = s.NoiseSettings.distribution_dof,
) -> s.NoiseSettings:
    return s.NoiseSettings(
        sigma_k=sigma_k,
        spatial_kernel=spatial_kernel,
        distribution=distribution,
        distribution_dof=distribution_dof,
    )


SourceOptions = Annotated[s.Source, Options(_source)]
RegionOptions = Annotated[s.RegionSettings, Options(_regions)]
DistanceOptions = Annotated[s.RdmSettings, Options(_distances)]
GlmOptions = Annotated[s.GlmSettings, Options(_glm)]
GroupOptions = Annotated[s.GroupSettings, Options(_group)]
NoiseOptions = Annotated[s.NoiseSettings, Options(_simulated_noise)]
