"""A methods paragraph, made from the settings that were really used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from wuc_cli.analysis.bias import has_correlation_distances, is_correlation_distance
from wuc_cli.core.comparison.measures import MEASURES, method_title
from wuc_cli.errors import counted, in_words, listing, plural
from wuc_cli.report.pages import design_methods as design
from wuc_cli.report.pages.surface_methods import disc_sentences, tfce_terms
from wuc_cli.version import __version__

Settings = Mapping[str, Any]

_REFERENCES = {
    **design.REFERENCES,
    "Diedrichsen et al., 2021": "Diedrichsen J, Berlot E, Mur M, Schütt HH, Shahbazi M, "
    "Kriegeskorte N (2021). Comparing representational geometries using whitened "
    "unbiased-distance-matrix similarity. Neurons, Behavior, Data analysis, and Theory 5(3).",
    "Walther et al., 2016": "Walther A, Nili H, Ejaz N, Alink A, Kriegeskorte N, Diedrichsen J "
    "(2016). Reliability of dissimilarity measures for multi-voxel pattern analysis. "
    "NeuroImage 137, 188–200.",
    "Schäfer and Strimmer, 2005": "Schäfer J, Strimmer K (2005). A shrinkage approach to "
    "large-scale covariance matrix estimation and implications for functional genomics. "
    "Statistical Applications in Genetics and Molecular Biology 4(1).",
    "Nili et al., 2014": "Nili H, Wingfield C, Walther A, Su L, Marslen-Wilson W, Kriegeskorte N "
    "(2014). A toolbox for representational similarity analysis. PLoS Computational Biology 10(4).",
    "Schütt et al., 2023": "Schütt HH, Kipnis AD, Diedrichsen J, Kriegeskorte N (2023). "
    "Statistical inference on representational geometries. eLife 12, e82566.",
    "Kriegeskorte et al., 2006": "Kriegeskorte N, Goebel R, Bandettini P (2006). Information-based "
    "functional brain mapping. PNAS 103(10), 3863–3868.",
    "Nichols and Holmes, 2002": "Nichols TE, Holmes AP (2002). Nonparametric permutation tests for "
    "functional neuroimaging: a primer with examples. Human Brain Mapping 15(1), 1–25.",
    "Smith and Nichols, 2009": "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: "
    "addressing problems of smoothing, threshold dependence and localisation in cluster "
    "inference. NeuroImage 44(1), 83–98.",
}
_NOISE_ORIGINS = {
    "residuals": "the GLM residuals",
    "variance images": "the GLM's residual variance",
    "repeats": "the repeats of conditions within runs",
    "other runs": "the other runs, for each pair of runs",
    "trials": "the spread of all trials around their run's mean",
}
_SIGMA_K_ORIGINS = {
    "design": "taken from the design",
    "identity": "taken to be the identity",
    "trial counts": "taken from the numbers of trials",
    "data": "estimated from the patterns' second moment within runs",
    "file": "supplied as a file",
}
_DEFINITIONS = {
    "wuc": "the whitened unbiased cosine (WUC)",
    "wuc-partial": "the partial WUC (the whitened unbiased cosine after the model of equal "
    "distances is projected out of data and model)",
}
_TESTS = {
    "t": "t-tests over subjects",
    "wilcoxon": "Wilcoxon signed-rank tests over subjects",
    "sign-flip": "sign flips of subjects (all, or else {resamples:,} at random)",
    "bootstrap-subjects": "t-tests with errors from {resamples:,} bootstrap samples of subjects",
    "bootstrap-conditions": (
        "t-tests with errors from {resamples:,} bootstrap samples of conditions"
    ),
    "bootstrap-both": "t-tests with errors from {resamples:,} bootstrap samples of both subjects "
    "and conditions, with the two-factor variance correction (Schütt et al., 2023)",
}


@dataclass
class Methods:
    sentences: list[str] = field(
        default_factory=lambda: [f"Analyses used wuc {__version__} (Diedrichsen et al., 2021)."]
    )

    @property
    def references(self) -> list[str]:
        text = " ".join(self.sentences)
        return sorted(full for cited, full in _REFERENCES.items() if cited in text)

    def distances(self, subjects: Sequence[Settings]) -> "Methods":
        accounts = list(dict.fromkeys(map(_distance_sentences, subjects)))
        if len(accounts) > 1:
            self.sentences.append("Subjects were processed in different ways.")
            accounts = [f"({index}) {account}" for index, account in enumerate(accounts, 1)]
        self.sentences += accounts
        return self

    def comparison(self, methods: Sequence[str], settings: Settings) -> "Methods":
        titles = in_words([_DEFINITIONS.get(name) or method_title(name) for name in methods], 20)
        squared = " Model distances were squared first." if settings.get("square_model") else ""
        self.sentences.append(f"RDMs were compared with the models by {titles}.{squared}")
        if any(name in MEASURES and MEASURES[name].whitening == "own" for name in methods):
            self.sentences.append(
                "Whitening used the covariance of each RDM's distance estimates without signal."
            )
        self.sentences += design.model_sentences(settings)
        if settings.get("permutations"):
            self.sentences.append(
                f"One-sided p-values came from up to {settings['permutations']:,} permutations of "
                "the condition labels."
            )
        return self

    def group(self, settings: Settings, n_regions: int) -> "Methods":
        tests = _TESTS[settings["test"]].format(**settings)
        criterion = (
            "A model counted as explaining structure where its partial WUC was above 0, one-sided. "
        ) * (not has_correlation_distances(settings))
        self.sentences.append(
            design.paired_sentence(settings, tests)
            if settings["minus"]
            else f"The tests were {tests}, in {len(settings['subjects'])} subjects. {criterion}"
            "Scores were tested one-sided against 0 and against the lower noise ceiling, and "
            "two-sided against each other."
        )
        if not settings["test"].startswith("bootstrap") and not settings["minus"]:
            self.sentences.append(
                "Leave-one-out scores entered the tests as jackknife pseudo-values."
            )
        self.sentences += design.group_design_sentences(settings)
        correction = (
            "the false discovery rate" if settings["correction"] == "fdr" else "Holm's method"
        )
        self.sentences.append(
            f"For the findings and figures, each of these families of tests was corrected by "
            f"{correction}, over all models and regions."
        )
        if settings["correction"] == "none":
            self.sentences.append("The tables' p values are not corrected.")
        elif settings["correct_over"] == "region" and n_regions > 1:
            self.sentences.append("The tables' adjusted p values are corrected within each region.")
        if settings["minus"]:
            return self
        self.sentences.append(
            "The noise ceiling (Nili et al., 2014) scored each subject against the mean of the "
            "RDMs, each scaled to length 1 in the measure's own space, with (upper) and without "
            "(lower) that subject."
        )
        if settings["components"]:
            sign = "" if settings["allow_negative"] else "non-negative "
            ridge = f" with a ridge of {settings['ridge']:g}" if settings["ridge"] else ""
            self.sentences.append(
                f"The fitted model was a {sign}weighted sum of {', '.join(settings['components'])}"
                f"{ridge}, crossvalidated by leaving out one subject at a time. Its tests "
                "against 0 allowed for the choice of the weights."
            )
        return self

    def distance_tests(self) -> "Methods":
        self.sentences.append(
            "Distances were tested against 0, one-sided, by their variance without signal, which "
            "was estimated from the runs."
        )
        return self

    def spheres(self, settings: Settings) -> "Methods":
        size = (
            f"a radius of {settings['radius']}"
            if settings.get("radius")
            else counted(settings.get("voxels") or 0, settings.get("channel", "voxel"))
        )
        if settings.get("neighbourhood") == "disc":
            self.sentences.append(disc_sentences(size, settings))
            return self
        self.sentences.append(
            f"A searchlight (Kriegeskorte et al., 2006) with {size} was moved through the mask, "
            "and all steps were carried out within each sphere."
        )
        return self

    def group_maps(self, settings: Settings) -> "Methods":
        what = "The paired differences of the maps" if settings["paired"] else "The maps"
        flips = (
            f"all {settings['flips']:,}"
            if settings["exhaustive"]
            else f"{settings['flips']:,} random"
        )
        statistic = "the maximum t"
        if settings["correction"] == "TFCE":
            statistic = (
                "the maximum of threshold-free cluster enhancement (Smith and Nichols, 2009; "
                f"{tfce_terms(settings)})"
            )
        places = (
            f"the {counted(settings['voxels_tested'], settings['channel'])} that at least "
            f"{settings['min_subjects']} subjects covered"
        )
        self.sentences += design.map_preparation_sentences(settings)
        self.sentences.append(
            design.map_effect_sentence(settings, flips, places)
            if settings["effect"]
            else f"{what} of {settings['n_subjects']} subjects were tested against 0, one-sided, "
            f"with {flips} sign flips (Nichols and Holmes, 2002), in {places}."
        )
        self.sentences.append(
            f"The family-wise error was held at {settings['alpha']:g} by {statistic}."
        )
        return self


def sigma_k_origin(settings: Settings) -> str:
    origin = str(settings.get("sigma_k_from", "identity"))
    return "file" if origin.startswith("file") else origin


_TRIAL_MODELS = {
    "lsa": " Each trial had a regressor of its own in one model (least squares all).",
    "lss": " Each trial's beta came from a model of its own, with one regressor for the other "
    "trials of each condition (least squares separate).",
    "lss-pooled": " Each trial's beta came from a model of its own, with one regressor for all "
    "other trials (least squares separate).",
}


def _glm_sentence(glm: Settings, channel: str) -> str:
    terms = [f"the {'SPM' if glm.get('hrf') == 'spm' else 'Glover'} haemodynamic response"]
    nuisance = [name for name in glm.get("nuisance", ()) if name != "constant"]
    confounds = [name for name in nuisance if not name.startswith("drift_")]
    if len(confounds) < len(nuisance):
        terms.append(f"cosine drifts with a cut-off of {glm.get('high_pass', 0):g} s")
    if confounds:
        terms.append(f"the confounds {listing(confounds)}")
    scaled = f", in percent of each {channel}'s mean," * (glm.get("scaling") == "percent")
    noise = "AR(1) noise" if glm.get("noise_model") == "ar1" else "ordinary least squares"
    return (
        f"Each run{scaled} was fitted with a design from nilearn, using {', '.join(terms)} and "
        f"{noise}.{_TRIAL_MODELS.get(glm.get('trials') or '', '')}"
    )


def _distance_sentences(settings: Settings) -> str:
    if "noise" not in settings:
        return "RDMs were supplied as files, without an account of how they were made."
    channel = settings.get("channel", "voxel")
    channels = plural(channel)
    parts = [_glm_sentence(settings["glm"], channel)] if settings.get("glm") else []
    if settings.get("runs_fitted_apart"):
        parts.append("Regressors that the runs shared were fitted again within each run.")
    parts += ["The square root of the counts was taken."] * (settings.get("transform") == "sqrt")
    parts += [f"Each pattern's mean over {channels} was removed."] * bool(
        settings.get("remove_mean")
    )
    origin, shrinkage = (
        _NOISE_ORIGINS.get(settings.get("noise_from", "")),
        settings.get("shrinkage"),
    )
    if settings["noise"] == "multivariate":
        weight = (
            "the analytic weight (Schäfer and Strimmer, 2005)"
            if shrinkage == "auto"
            else f"a weight of {shrinkage}"
        )
        parts.append(
            f"Patterns were prewhitened by the {channels}' noise covariance, estimated from "
            f"{origin} and shrunk towards its diagonal with {weight}."
        )
    elif settings["noise"] == "univariate":
        parts.append(
            f"Each {channel} was divided by its noise's standard deviation, from {origin}."
        )
    else:
        parts.append("Patterns were not normalised for noise.")
    if is_correlation_distance(settings):
        parts.append(
            f"Distances were 1 − r, with r the Pearson correlation across {channels} between two "
            "conditions' patterns, each averaged over runs. They were not crossvalidated."
        )
        if settings.get("same_run_pairs_left_out"):
            parts.append("Pairs of items that were shown in one and the same run were left out.")
        return " ".join(parts)
    if settings.get("pairing") == "trials":
        parts.append(
            "Squared distances were crossvalidated over trials: after the mean of all trials was "
            "subtracted, each entry of the second moment was the mean product of all pairs of "
            "trials from different runs."
        )
    elif settings.get("estimator") == "biased":
        parts.append("Squared distances were computed between the means over runs (biased).")
    else:
        weighted = ", weighting pairs of runs by their precision" * (
            settings.get("weighting") == "precision"
        )
        parts.append(
            f"Squared distances were crossvalidated over runs (Walther et al., 2016){weighted}."
        )
    parts.append(
        "The noise covariance across conditions was "
        f"{_SIGMA_K_ORIGINS.get(sigma_k_origin(settings))}."
    )
    return " ".join(parts)
