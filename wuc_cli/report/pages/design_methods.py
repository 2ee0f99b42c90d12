"""The sentences of a methods paragraph on sessions, pairs, effects and smoothing."""

from collections.abc import Mapping
from typing import Any

from wuc_cli.analysis.bias import has_correlation_distances
from wuc_cli.errors import in_words

Settings = Mapping[str, Any]

REFERENCES = {
    "Freedman and Lane, 1983": "Freedman D, Lane D (1983). A nonstochastic interpretation of "
    "reported significance levels. Journal of Business & Economic Statistics 1(4), 292–298.",
    "MacKinnon and White, 1985": "MacKinnon JG, White H (1985). Some heteroskedasticity-consistent "
    "covariance matrix estimators with improved finite sample properties. Journal of Econometrics "
    "29(3), 305–325.",
}


def model_sentences(settings: Settings) -> list[str]:
    sentences = []
    if personal := settings.get("personal_models"):
        sentences.append(f"Each subject had their own version of {in_words(personal, 20)}.")
    if controls := settings.get("controls"):
        what = "models {} were" if len(controls) > 1 else "model {} was"
        sentences.append(
            f"The control {what.format(in_words(controls, 20))} partialled out of data and models."
        )
    return sentences


def _statistic(effect: Settings) -> str:
    if effect["groups"] and not effect["covariates"]:
        return "Welch's t"
    covariates = f" that adjusted for {in_words(effect['covariates'], 20)}"
    return (
        f"the t of a linear regression{covariates * bool(effect['covariates'])}, with a standard "
        f"error that allows for unequal variances ({'HC2' if effect['sizes'] else 'HC3'}; "
        "MacKinnon and White, 1985)"
    )


def _subject_of_effect(effect: Settings) -> str:
    if not effect["groups"]:
        return f"The linear effect of {effect['name']}"
    (earlier, later), sizes = effect["groups"], effect["sizes"]
    return (
        f"The difference between the groups {later} (n = {sizes[1]}) and {earlier} (n = {sizes[0]})"
    )


def group_design_sentences(settings: Settings) -> list[str]:
    sentences = []
    if settings["pooled_rdms"]:
        sentences.append(
            "The distances of each subject's sessions were averaged, weighted by their numbers of "
            "pairs of runs, so that each subject counted once."
        )
    if effect := settings["effect"]:
        sentences.append(
            f"{_subject_of_effect(effect)} was tested for each model, two-sided, by "
            f"{_statistic(effect)}, with Satterthwaite's degrees of freedom."
        )
    if settings["region_pairs"]:
        regions = list(dict.fromkeys(name for pair in settings["region_pairs"] for name in pair))
        sentences.append(
            f"Each model was compared between the regions {in_words(regions, 50)} by two-sided "
            "paired tests."
        )
    if (effect or settings["region_pairs"] or settings["minus"]) and not has_correlation_distances(
        settings
    ):
        sentences.append("The findings of differences rest on the partial WUC.")
    return sentences


def paired_sentence(settings: Settings, tests: str) -> str:
    return (
        f"Each of {len(settings['subjects'])} subjects had two RDMs, and the scores of the second "
        f"were subtracted from those of the first. The differences were tested by {tests}, "
        "two-sided for the findings."
    )


def map_preparation_sentences(settings: Settings) -> list[str]:
    sentences = model_sentences(settings)
    if settings.get("pooled_maps"):
        sentences.append("The maps of each subject's sessions were averaged.")
    if fwhm := settings.get("smooth"):
        how = (
            "along the cortex"
            if settings["channel"] != "voxel"
            else "within the voxels that it covered"
        )
        sentences.append(
            f"Each subject's map was smoothed by a Gaussian of {fwhm:g} mm full width at half "
            f"maximum, {how}."
        )
    return sentences


def map_effect_sentence(settings: Settings, flips: str, places: str) -> str:
    effect = settings["effect"]
    maps = "the paired differences of the maps" if settings["paired"] else "the maps"
    return (
        f"{_subject_of_effect(effect)} was tested in {maps} of {settings['n_subjects']} subjects, "
        f"two-sided, by {_statistic(effect)}, in {places}. Its null distribution came from {flips} "
        "sign flips of the residuals of the model without the effect (Freedman and Lane, 1983). "
        "That model was fitted with each subject weighted by their precision over the map, and its "
        "residuals were scaled for their leverage."
    )
