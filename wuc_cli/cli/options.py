"""The options that several commands share, each declared once."""

from pathlib import Path
from typing import Annotated, Any

from wuc_cli import settings as s
from wuc_cli.cli.declaring import AUTOMATIC, Options, argument, option
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL, PCM
from wuc_cli.errors import in_words
from wuc_cli.output_names import REPORT, after_prefix

SOURCE, REGIONS, DISTANCES, MODELS, OUTPUT = "Source", "Regions", "Distances", "Models", "Output"
GLM, SPHERES, TESTS, NOISE = "GLM", "Spheres", "Tests", "Simulated noise"
_QUESTIONS = {PARTIAL: " (does a model explain structure?)", "wuc": " (which model is best?)"}
METHOD_NAMES = ", ".join(name + _QUESTIONS.get(name, "") for name in (*MEASURES, PCM))

Files = list[str] | None
RdmFiles = Annotated[
    list[str],
    argument(
        "The data's RDMs, as files from wuc rdm or in any format that a model may have.", "RDM"
    ),
]
_MODEL = (
    "The models, as RDMs of squared distances in TSV, CSV, xlsx, NPY, NPZ, MATLAB or HDF5 "
    "files. If each subject has their own, write {subject} in the path for the subject's "
    "label.",
    "--model",
    "-m",
)
Models = Annotated[list[str], option(MODELS, *_MODEL, metavar="FILE...")]
OptionalModels = Annotated[Files, option(MODELS, *_MODEL, metavar="FILE...")]
Controls = Annotated[
    Files,
    option(
        MODELS,
        "Models of confounds, which are partialled out of both the data and the models. In a "
        "path, {subject} stands for the subject's label.",
        "--control",
        metavar="FILE...",
    ),
]
SquareModel = Annotated[
    bool,
    option(
        MODELS,
        "Square the models' values first, because they are plain distances.",
        "--square-model",
    ),
]
SelectShared = Annotated[
    Files,
    option(
        MODELS,
        "Use only these conditions, in both the data and the models. A * stands for any text.",
        "--select",
        metavar="CONDITION...",
    ),
]
Select = Annotated[
    Files,
    option(
        SOURCE,
        "Use only these conditions. A * stands for any text.",
        "--select",
        metavar="CONDITION...",
    ),
]
Rename = Annotated[
    Files,
    option(
        SOURCE,
        "Rename the conditions that match PATTERN, in which * stands for any text. Conditions "
        "that get the same name are averaged as its trials, as with 'face_*=face'.",
        "--rename",
        metavar="PATTERN=NAME...",
    ),
]
AssumeAligned = Annotated[
    bool,
    option(
        SOURCE,
        "Go on even if the runs do not seem to be aligned with each other.",
        "--assume-aligned",
    ),
]
Ridge = Annotated[
    float,
    option(
        MODELS,
        "Shrink the weights by a ridge penalty, given as a share of each component's squared "
        "length.",
        metavar="R",
    ),
]
AllowNegative = Annotated[
    bool, option(MODELS, "Allow the weights of the components to be negative.", "--allow-negative")
]
Seed = Annotated[
    int,
    option(
        "General",
        "The seed of the random numbers. The same seed gives the same result.",
        metavar="N",
    ),
]
Alpha = Annotated[float, option(TESTS, "The largest p that counts as significant.", metavar="P")]
TableOutput = Annotated[
    Path | None,
    option(
        OUTPUT,
        "The .tsv, .csv or .npz file to write. By default the table is printed.",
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
        "The start of the names of the files to write, such as maps/sub-01.",
        "--output",
        "-o",
        metavar="PREFIX",
    ),
]
Report = Annotated[
    str | None,
    option(
        OUTPUT,
        "Also write an HTML report. If you name no file, it is put beside the output.",
        metavar="FILE.html",
    ),
]
MaskThreshold = Annotated[
    float | None,
    option(
        REGIONS,
        "For a mask that is not binary, keep the voxels whose values are above this.",
        metavar="T",
    ),
]
ResampleMask = Annotated[
    bool,
    option(
        REGIONS,
        "Resample a mask or atlas to the data's grid, by nearest neighbour. It must already "
        "be in the same space.",
        "--resample-mask",
    ),
]
Radius = Annotated[
    str | None,
    option(
        SPHERES,
        "The radius of the spheres, in millimetres or voxels. Voxels at exactly this distance "
        "are included.",
        metavar="9mm|3vox",
    ),
]
Memory = Annotated[
    str | None,
    option(
        SPHERES,
        "The most memory to use, such as 2G. The default is 4G, or less if the job has less.",
        metavar="SIZE",
    ),
]


def methods_option(default: tuple[str, ...]) -> Any:
    text = (
        f"The measures that compare the data with a model. Choose from {METHOD_NAMES}. The default "
        f"is {in_words(default)}, or {s.CORRELATION_METHOD} for correlation distances."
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
        argument(
            "One subject's first level, which is the result of their GLM. Give a folder from SPM, "
            "FEAT, AFNI, GLMsingle or wuc glm, or else beta images, a table that lists them, or a "
            "file of patterns.",
            "SOURCE",
        ),
    ],
    conditions: Annotated[
        Files,
        option(
            SOURCE,
            "A text file that names the beta volumes, one on each line. Give one file for all "
            "runs, or one per run.",
            metavar="FILE...",
        ),
    ] = None,
    residuals: Annotated[
        Files,
        option(
            SOURCE,
            "The GLM's residuals, as one 4-D image per run. They are used to estimate the noise.",
            metavar="FILE...",
        ),
    ] = None,
    design: Annotated[
        Files,
        option(
            SOURCE,
            "One design matrix per run, with named columns. They give the degrees of freedom, and "
            "the noise covariance across conditions.",
            metavar="FILE...",
        ),
    ] = None,
    dof: Annotated[
        list[float] | None,
        option(
            SOURCE,
            "The degrees of freedom of a run's residuals. Give one number for all runs, or one "
            "per run.",
            metavar="N...",
        ),
    ] = None,
    select: Select = None,
    reference: Annotated[
        Path | None,
        option(
            SOURCE,
            "For GLMsingle, an image on the same grid as the betas, or the mask with which they "
            "were flattened.",
            metavar="IMAGE",
        ),
    ] = None,
    remap: Annotated[
        Files,
        option(
            SOURCE,
            "For an SPM model whose scans have moved, replace OLD by NEW at the start of their "
            "paths.",
            metavar="OLD=NEW...",
        ),
    ] = None,
    assume_aligned: AssumeAligned = False,
    rename: Rename = None,
    subject: Annotated[
        str | None,
        option(
            SOURCE,
            "The label that replaces {subject} in paths. By default it is the one that follows "
            "sub- in SOURCE.",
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
            "One binary mask for each region. In a path, {subject} stands for the subject's label.",
            metavar="FILE...",
        ),
    ] = None,
    atlas: Annotated[
        Path | None,
        option(
            REGIONS,
            "An image in which each region has its own whole number. In the path, {subject} "
            "stands for the subject's label.",
            metavar="FILE",
        ),
    ] = None,
    labels: Annotated[
        Path | None,
        option(
            REGIONS,
            "The names of the atlas's regions, as a table with the columns index and name, or as "
            "the file that comes with the atlas.",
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
            "The kind of distance. The crossnobis distance is crossvalidated, and so unbiased. "
            "The correlation distance, which most published work uses, is 1 − r between the "
            "patterns averaged over runs, and is biased.",
            metavar="KIND",
        ),
    ] = "crossnobis",
    pairing: Annotated[
        s.Pairing,
        option(
            DISTANCES,
            "Whether crossvalidation pairs whole runs or single trials. Choose trials if each "
            "stimulus is shown a few times in arbitrary runs, so that few pairs of stimuli share "
            "two runs.",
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
            "How to normalise the patterns for noise: by the voxels' covariance (multivariate), "
            "by each voxel's variance (univariate), or not at all (none). With auto, wuc takes "
            "the best that the files allow, and none for correlation distances.",
            metavar="KIND",
        ),
    ] = "auto",
    shrinkage: Annotated[
        str,
        option(
            DISTANCES,
            "How far to shrink the voxels' noise covariance towards its diagonal, from 0 to 1. "
            "With auto, it is estimated from the data.",
            metavar="H|auto",
        ),
    ] = str(s.DEFAULT_SHRINKAGE),
    estimator: Annotated[
        s.Estimator,
        option(
            DISTANCES,
            "Whether distances are crossvalidated (unbiased), or taken between the means over "
            "runs (biased).",
            metavar="unbiased|biased",
        ),
    ] = "unbiased",
    weighting: Annotated[
        s.Weighting,
        option(
            DISTANCES,
            "Whether all pairs of runs count equally, or the more precise ones count more.",
            metavar="equal|precision",
        ),
    ] = "equal",
    sigma_k: Annotated[
        str,
        option(
            DISTANCES,
            "Where the noise covariance across conditions (Σ_K) comes from. Give auto, design, "
            "identity, data, or a file.",
            metavar="FROM",
        ),
    ] = "auto",
    remove_mean: Annotated[
        bool, option(DISTANCES, "Subtract from each pattern its mean over voxels.", "--remove-mean")
    ] = False,
    transform: Annotated[
        s.Transform | None,
        option(
            DISTANCES,
            "Take the square root of the data first, which suits spike counts.",
            metavar="sqrt",
        ),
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
        option(
            GLM,
            "The repetition time. By default it is read from the JSON sidecar or the image's "
            "header.",
            metavar="SECONDS",
        ),
    ] = None,
    start_time: Annotated[
        float | None,
        option(
            GLM,
            "The time of the first volume, on the clock of the events. By default it is the "
            "sidecar's StartTime, or else 0.",
            metavar="SECONDS",
        ),
    ] = None,
    noise_model: Annotated[
        s.NoiseModel,
        option(
            GLM,
            "Whether to model the noise as correlated in time (ar1) or as independent (ols).",
            metavar="ar1|ols",
        ),
    ] = "ar1",
    hrf: Annotated[
        s.Hrf, option(GLM, "The shape of the haemodynamic response.", metavar="spm|glover")
    ] = "spm",
    high_pass: Annotated[
        float,
        option(
            GLM,
            "Remove drifts whose period is longer than this. Give 0 to keep them.",
            metavar="SECONDS",
        ),
    ] = s.GlmSettings.high_pass,
    scaling: Annotated[
        s.Scaling,
        option(
            GLM,
            "Whether to scale each voxel's time series to percent of its mean.",
            metavar="percent|none",
        ),
    ] = "percent",
    condition_column: Annotated[
        str,
        option(GLM, "The column of the events tables that names the conditions.", metavar="NAME"),
    ] = s.GlmSettings.condition_column,
    confound_columns: Annotated[
        Files,
        option(
            GLM,
            "The columns of the confounds tables to regress out. A * stands for any text. By "
            "default they are fMRIPrep's six motion parameters.",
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
            "The measure that ranks the models. It can be any of those of wuc compare, except "
            "wuc-vs-equal, bures-metric and pcm. The default is wuc, or "
            f"{s.CORRELATION_METHOD} for correlation distances.",
            metavar="NAME",
        ),
    ] = None,
    test: Annotated[
        s.GroupTest,
        option(
            TESTS,
            "The test. With t, wilcoxon, sign-flip or bootstrap-subjects, conclusions hold for "
            "new subjects. With bootstrap-conditions they hold for new conditions, and with "
            "bootstrap-both for both.",
            metavar="NAME",
        ),
    ] = "t",
    resamples: Annotated[
        int,
        option(
            TESTS,
            "The number of bootstrap samples, or the largest number of sign flips to try.",
            metavar="N",
        ),
    ] = s.GroupSettings.resamples,
    correction: Annotated[
        s.Correction,
        option(
            TESTS,
            "How to correct for multiple tests: by Holm's method, by the false discovery rate, or "
            "not at all.",
            metavar="holm|fdr|none",
        ),
    ] = "holm",
    correct_over: Annotated[
        s.CorrectOver,
        option(
            TESTS,
            "Whether the tables' p values are corrected within each region, or over all regions. "
            "Findings and figures are always corrected over all.",
            metavar="region|all",
        ),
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
        option(
            NOISE,
            "A file with the noise's covariance across conditions. By default the conditions are "
            "independent and equally noisy.",
            metavar="FILE",
        ),
    ] = None,
    spatial_kernel: Annotated[
        float,
        option(
            NOISE,
            "Make the noise smooth in space. Two voxels that are d voxels apart get the "
            "covariance exp(−d² / S2).",
            metavar="S2",
        ),
    ] = 0.0,
    distribution: Annotated[
        s.Distribution,
        option(
            NOISE,
            "The distribution of the noise, which is always scaled to the variance 1.",
            metavar="gaussian|t|chi2",
        ),
    ] = "gaussian",
    distribution_dof: Annotated[
        float, option(NOISE, "The degrees of freedom of the t or chi2 distribution.", metavar="N")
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
