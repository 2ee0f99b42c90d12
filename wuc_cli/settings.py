"""The settings that several commands share. Light enough to import for `--help`."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

from wuc_cli.errors import InputError, listing

PathLike = str | os.PathLike[str]
Paths = PathLike | Iterable[PathLike]

Noise = Literal["auto", "multivariate", "univariate", "none"]
Estimator = Literal["unbiased", "biased"]
Weighting = Literal["equal", "precision"]
Distance = Literal["crossnobis", "correlation"]
Pairing = Literal["runs", "trials"]
FeatureDistance = Literal["squared-euclidean", "crossnobis", "correlation", "cosine"]
Transform = Literal["sqrt"]
NoiseModel = Literal["ar1", "ols"]
Hrf = Literal["spm", "glover"]
Scaling = Literal["percent", "none"]
TrialModel = Literal["lsa", "lss", "lss-pooled"]
Distribution = Literal["gaussian", "t", "chi2"]
CrossValidation = Literal["auto", "subjects", "conditions", "none"]
GroupTest = Literal[
    "t", "wilcoxon", "sign-flip", "bootstrap-subjects", "bootstrap-conditions", "bootstrap-both"
]
PlotKind = Literal["all", "rdm", "mds", "models"]
Cluster = Literal["slurm", "pbs", "sge", "lsf"]
Correction = Literal["holm", "fdr", "none"]
CorrectOver = Literal["region", "all"]

SIGMA_K_KEYWORDS = ("auto", "design", "identity", "data")
DEFAULT_SHRINKAGE = 0.4
DEFAULT_METHODS = ("wuc", "whitened-pearson", "wuc-vs-equal", "wuc-partial")
SEARCHLIGHT_METHODS = ("wuc", "wuc-vs-equal", "wuc-partial")
CORRELATION_METHOD = "spearman"  # the default for correlation distances
PAPER_METHODS = ("pearson", "whitened-pearson", "cosine", "wuc", "pcm")
MAX_RESAMPLES = 1_000_000
MAX_SPHERE_VOXELS = 5000
TEMPLATE_MESH = "fsaverage5"  # the word that may stand for the files of a mesh
_RADIUS = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(mm|vox|voxels?)\s*", re.IGNORECASE)


class UnchosenMethod(str):
    """A default that reads as its name, but gives way to `CORRELATION_METHOD` if that applies."""

    def __repr__(self) -> str:
        return f"{str(self)!r} by default"


GROUP_METHOD = UnchosenMethod("wuc")


def check_choice(option: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        names = listing((choice for choice in choices if choice is not None), most=20)
        raise InputError(f"{option} {value}: is not known. Choose from {names}.")


def check_range(option: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise InputError(f"{option} {value}: give a number from {least:,} to {most:,}.")


def check_seed(seed: int) -> None:
    check_range("--seed", seed, 0, 2**63)


def parse_memory(text: str) -> int:
    """Bytes from a size such as 2G or 500MB, in powers of 1,024 as Slurm counts them."""
    found = re.fullmatch(r"\s*(\d{1,9}\.?\d*)\s*([KMGT])(i?B)?\s*", str(text), re.IGNORECASE)
    if not found:
        raise InputError(f"--memory {text}: give a size with its unit, such as 800M or 2G.")
    return int(float(found[1]) * 1024 ** (1 + "KMGT".index(found[2].upper())))


def as_list(values: Any) -> list[Any]:
    """One value or several, as a list; a string is one value."""
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


@dataclass(frozen=True, kw_only=True)
class RdmSettings:
    """How patterns become distances. Each field is the `wuc rdm` option of the same name.

    Parameters
    ----------
    noise : {"auto", "multivariate", "univariate", "none"}
        How patterns are normalised by their noise. "auto" is the best that the files allow.
    shrinkage : float or "auto"
        The weight of the diagonal in the voxels' noise covariance, from 0 to 1.
    estimator : {"unbiased", "biased"}
        Whether distances are crossvalidated over runs.
    weighting : {"equal", "precision"}
        How pairs of runs are weighted.
    sigma_k : str or path
        The source of the noise covariance across conditions: "auto", "design", "identity", "data"
        or a file.
    remove_mean : bool
        Whether each pattern's mean over voxels is removed.
    transform : {"sqrt"}, optional
        Take the square root of counts first.
    distance : {"crossnobis", "correlation"}
        The kind of distance. Correlation distances are biased by noise.
    pairing : {"runs", "trials"}
        What is multiplied with what. Pairs of trials suit stimuli that are scattered over runs.
    keep_same_run : bool
        Whether correlation distances between items shown only in one and the same run are kept.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> settings = wuc.RdmSettings(noise="univariate")
    >>> wuc.compute_rdms("sample_data/sub-01", settings=settings).provenance["settings"]["noise"]
    'univariate'
    """

    noise: Noise = "auto"
    shrinkage: float | Literal["auto"] = DEFAULT_SHRINKAGE
    estimator: Estimator = "unbiased"
    weighting: Weighting = "equal"
    sigma_k: str | Path = "auto"
    remove_mean: bool = False
    transform: Transform | None = None
    distance: Distance = "crossnobis"
    pairing: Pairing = "runs"
    keep_same_run: bool = False

    def __post_init__(self) -> None:
        check_choice("--noise", self.noise, get_args(Noise))
        check_choice("--estimator", self.estimator, get_args(Estimator))
        check_choice("--weighting", self.weighting, get_args(Weighting))
        check_choice("--transform", self.transform, (None, *get_args(Transform)))
        in_range = isinstance(self.shrinkage, int | float) and 0 <= self.shrinkage <= 1
        if not in_range and self.shrinkage != "auto":
            raise InputError(f"--shrinkage {self.shrinkage}: give a number from 0 to 1, or auto.")
        if self.weighting == "precision" and self.estimator == "biased":
            raise InputError(
                "--weighting precision weights pairs of different runs, so it needs "
                "--estimator unbiased. Drop one of the two options."
            )
        self._check_distance()

    def _check_distance(self) -> None:
        check_choice("--distance", self.distance, get_args(Distance))
        check_choice("--pairing", self.pairing, get_args(Pairing))
        if self.keep_same_run and self.distance != "correlation":
            raise InputError("--keep-same-run applies to --distance correlation. Add that option.")
        conflicts = {
            "--distance correlation": self.pairing == "trials" and self.distance == "correlation",
            "--estimator biased": self.pairing == "trials" and self.estimator == "biased",
            "--weighting precision": self.weighting == "precision",
            "--sigma-k data": self.sigma_k == "data",
        }
        if not self.pairs_runs and (
            given := [name for name, is_set in conflicts.items() if is_set]
        ):
            how = (
                "--pairing trials averages the products of all trials from different runs"
                if self.pairing == "trials"
                else "--distance correlation compares patterns that are plain means over runs"
            )
            raise InputError(f"{how}, so it cannot be used with {given[0]}. Drop one of the two.")

    @property
    def crossvalidated(self) -> bool:
        """Whether noise alone leaves the distances at 0 on average."""
        return self.estimator == "unbiased" and self.distance == "crossnobis"

    @property
    def pairs_runs(self) -> bool:
        """Whether the distances are products of differences that are each taken within a run."""
        return self.distance == "crossnobis" and self.pairing == "runs"


@dataclass(frozen=True)
class Source:
    """One subject's first level, with the options that say how to read it.

    Parameters
    ----------
    paths : path or list of paths
        The SOURCE of `wuc rdm`: a package's folder, beta images, a betas table or patterns.
    conditions : path or list of paths
        The names of the beta volumes: one file for all runs, or one for each.
    residuals : path or list of paths
        The GLM's residuals, as one 4-D image for each run.
    design : path or list of paths
        Each run's design matrix, which gives the degrees of freedom and the covariance across
        conditions.
    dof : float or sequence of float
        The residual degrees of freedom of every run, or of each.
    select : sequence of str
        The conditions to keep, in which `*` is a wildcard. By default, all.
    reference : path, optional
        For GLMsingle, an image on the betas' grid, or the mask that flattened them.
    remap : sequence of str
        For SPM, rules "OLD=NEW" that replace the start of stale paths to the scans.
    assume_aligned : bool
        Whether to go on although the runs' mean images lie a voxel or more apart.
    rename : sequence of str
        Rules "PATTERN=NAME". Conditions that get one name are its trials.
    order : path, optional
        A file of the conditions' names, one on each line, in the order that results should have.
    subject : str, optional
        The label that replaces `{subject}` in paths. By default, the one after `sub-` in `paths`.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> source = wuc.Source("sample_data/sub-01", select=["face", "h*"])
    >>> wuc.compute_rdms(source).conditions
    ('face', 'hand', 'house', 'hammer')
    """

    paths: Paths
    conditions: Paths = ()
    residuals: Paths = ()
    design: Paths = ()
    dof: Sequence[float] | float = ()
    select: Sequence[str] = ()
    reference: PathLike | None = None
    remap: Sequence[str] = ()
    assume_aligned: bool = False
    rename: Sequence[str] = ()
    order: PathLike | None = None
    subject: str | None = None


@dataclass(frozen=True, kw_only=True)
class RegionSettings:
    """Which voxels or vertices form the regions. With neither masks nor an atlas, all form one.

    Parameters
    ----------
    masks : path or list of paths
        Binary masks, one for each region. A path may hold `{subject}`.
    atlas : path, optional
        An image whose whole numbers label the regions.
    labels : path, optional
        The table that names the atlas's regions.
    mask_threshold : float, optional
        Keep the voxels above this, in a mask that is not binary.
    resample_mask : bool
        Whether a mask or atlas on another grid is resampled, by nearest neighbour.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> regions = wuc.RegionSettings(
    ...     atlas="sample_data/atlas.nii.gz", labels="sample_data/atlas.tsv"
    ... )
    >>> wuc.compute_rdms("sample_data/sub-01", regions).regions
    ('signal', 'noise')
    """

    masks: Paths = ()
    atlas: PathLike | None = None
    labels: PathLike | None = None
    mask_threshold: float | None = None
    resample_mask: bool = False

    def __post_init__(self) -> None:
        if self.masks and self.atlas:
            raise InputError(f"--mask and --atlas {self.atlas} are both given. Choose one.")
        if self.labels and not self.atlas:
            raise InputError(f"--labels {self.labels} names an atlas's regions. Add --atlas.")
        if self.mask_threshold is not None and not self.masks:
            raise InputError("--mask-threshold has no mask to apply to. Add --mask.")


@dataclass(frozen=True, kw_only=True)
class GlmSettings:
    """How `fit_glm` fits a run. Each field is the `wuc glm` option of the same name.

    Parameters
    ----------
    tr : float, optional
        The repetition time in seconds. By default it comes from the sidecars or the image header.
    start_time : float, optional
        The time of the first volume in seconds. By default it comes from the sidecars, or is 0.
    noise_model : {"ar1", "ols"}
        The model of the noise over time.
    hrf : {"spm", "glover"}
        The haemodynamic response.
    high_pass : float
        The cut-off period of the drifts in seconds, or 0 for no filter.
    scaling : {"percent", "none"}
        Whether each voxel is scaled to percent of its mean.
    condition_column : str
        The column of the events that names the conditions.
    confound_columns : sequence of str
        The confounds to use, in which `*` is a wildcard. By default, fMRIPrep's six of motion.
    trials : {"lsa", "lss", "lss-pooled"}, optional
        How to fit one beta for each trial. By default, each condition has one beta in a run.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> wuc.GlmSettings(tr=2.0, confound_columns=["trans_*", "rot_*"]).high_pass
    128.0
    """

    tr: float | None = None
    start_time: float | None = None
    noise_model: NoiseModel = "ar1"
    hrf: Hrf = "spm"
    high_pass: float = 128.0
    scaling: Scaling = "percent"
    condition_column: str = "trial_type"
    confound_columns: Sequence[str] = ()
    trials: TrialModel | None = None

    def __post_init__(self) -> None:
        check_choice("--noise-model", self.noise_model, get_args(NoiseModel))
        check_choice("--hrf", self.hrf, get_args(Hrf))
        check_choice("--scaling", self.scaling, get_args(Scaling))
        if self.trials is not None:
            check_choice("--trials", self.trials, get_args(TrialModel))
        if not (self.high_pass == 0 or 10 <= self.high_pass < float("inf")):
            raise InputError(
                f"--high-pass {self.high_pass:g}: give the cut-off period in seconds, such as "
                "128, or 0 for no filter."
            )


@dataclass(frozen=True, kw_only=True)
class NoiseSettings:
    """The noise of a simulation. Each field is the `wuc simulate` option of the same name.

    Parameters
    ----------
    sigma_k : path, optional
        A file with the noise covariance across conditions. By default it is the identity.
    spatial_kernel : float
        The covariance of two voxels is exp(−distance² / spatial_kernel), with the distance in
        voxels. At 0 they are independent.
    distribution : {"gaussian", "t", "chi2"}
        The shape of the noise, which always has variance 1.
    distribution_dof : float
        The degrees of freedom of "t" or "chi2".

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> wuc.NoiseSettings(spatial_kernel=2).distribution
    'gaussian'
    """

    sigma_k: PathLike | None = None
    spatial_kernel: float = 0.0
    distribution: Distribution = "gaussian"
    distribution_dof: float = 6.0

    def __post_init__(self) -> None:
        check_choice("--distribution", self.distribution, get_args(Distribution))
        check_range("--spatial-kernel", self.spatial_kernel, 0, 1e6)
        least = 2.01 if self.distribution == "t" else 0.01  # t has no variance up to 2
        check_range("--distribution-dof", self.distribution_dof, least, 1e6)


@dataclass(frozen=True, kw_only=True)
class GroupSettings:
    """How `compare_group` tests models. Each field is the `wuc group` option of the same name.

    Parameters
    ----------
    method : str
        The measure that ranks the models. By default it is the WUC, or the Spearman correlation for
        correlation distances.
    test : str
        "t", "wilcoxon", "sign-flip", "bootstrap-subjects", "bootstrap-conditions" or
        "bootstrap-both".
    correction : {"holm", "fdr", "none"}
        The correction for multiple tests.
    correct_over : {"region", "all"}
        Whether the tables are corrected within each region, or over all regions.
    resamples : int
        The number of bootstrap samples, or the most sign flips.
    alpha : float
        The level at which a result counts as significant.
    seed : int
        The seed of the random numbers.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> wuc.GroupSettings(test="wilcoxon", correct_over="all").correction
    'holm'
    """

    method: str = GROUP_METHOD
    test: GroupTest = "t"
    correction: Correction = "holm"
    correct_over: CorrectOver = "region"
    resamples: int = 1000
    alpha: float = 0.05
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("--test", self.test, get_args(GroupTest))
        check_choice("--correction", self.correction, get_args(Correction))
        check_choice("--correct-over", self.correct_over, get_args(CorrectOver))
        check_range("--resamples", self.resamples, 20, MAX_RESAMPLES)
        check_range("--alpha", self.alpha, 1e-9, 0.5)
        check_seed(self.seed)


@dataclass(frozen=True, kw_only=True)
class SphereSettings:
    """A searchlight's spheres, or its discs on the cortex. Give either `radius` or `voxels`.

    Parameters
    ----------
    mask : path, optional
        The voxels that spheres may use. By default, all that are usable.
    centres : path, optional
        A mask of the places around which spheres lie. By default, all of `mask`.
    radius : str, optional
        The inclusive radius with its unit, such as "9mm" or "3vox".
    voxels : int, optional
        The number of nearest voxels or vertices in each sphere.
    min_voxels : int
        Smaller spheres get no result.
    mask_threshold : float, optional
        Keep the voxels above this, in a mask that is not binary.
    resample_mask : bool
        Whether a mask or atlas on another grid is resampled, by nearest neighbour.
    surface : path or list of paths
        The midthickness mesh of each hemisphere, for discs of the data's vertices.
    white, pial : path or list of paths
        The meshes of each hemisphere, for discs of the voxels between them.
    cortex : path or list of paths
        Masks of the vertices that may lie in a disc.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> spheres = wuc.SphereSettings(radius="6mm")
    >>> maps = wuc.run_searchlight("sample_data/sub-01", spheres=spheres)
    >>> maps.names
    ('stat-meandistance', 'stat-nvoxels')
    """

    mask: PathLike | None = None
    centres: PathLike | None = None
    radius: str | None = None
    voxels: int | None = None
    min_voxels: int = 1
    mask_threshold: float | None = None
    resample_mask: bool = False
    surface: Paths = ()
    white: Paths = ()
    pial: Paths = ()
    cortex: Paths = ()

    def __post_init__(self) -> None:
        if bool(self.white) != bool(self.pial):
            raise InputError(
                "--white and --pial go together. Give both surfaces of each hemisphere."
            )
        if self.surface and self.white:
            raise InputError(
                "--surface is for data on the surface, and --white with --pial for volumes. Give "
                "one or the other."
            )
        if (self.radius is None) == (self.voxels is None):
            raise InputError("Give one of --radius, such as 9mm or 3vox, and --voxels N.")
        check_range("--min-voxels", self.min_voxels, 1, self.voxels or MAX_SPHERE_VOXELS)
        if self.voxels is not None:
            check_range("--voxels", self.voxels, 1, MAX_SPHERE_VOXELS)
        elif not _RADIUS.fullmatch(str(self.radius)):
            raise InputError(f"--radius {self.radius}: give a number with its unit: 9mm or 3vox.")

    @property
    def length(self) -> tuple[float, str]:
        """The radius as a number and `mm` or `vox`; for a count of voxels, 0 mm."""
        found = _RADIUS.fullmatch(self.radius or "")
        return (float(found[1]), found[2].lower()[:3]) if found else (0.0, "mm")
