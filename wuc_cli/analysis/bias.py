"""Telling whether noise alone raises an RDM's distances, which misleads the cosines."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from wuc_cli.core.comparison.measures import MEASURES, PCM
from wuc_cli.core.results import RdmSet
from wuc_cli.errors import InputError, listing
from wuc_cli.record import note, warn
from wuc_cli.settings import CORRELATION_METHOD, UnchosenMethod


def with_bias_marked(subjects: Sequence[RdmSet]) -> list[RdmSet]:
    """Data RDMs, with `suspect_files` in the settings of other tools' that are or may be biased."""

    def settings(rdms: RdmSet) -> dict[str, Any]:
        return dict(rdms.provenance.get("settings", {}))

    def file(rdms: RdmSet) -> str:
        return str(rdms.path or rdms.name)

    # Crossvalidated distances scatter below 0 wherever two conditions hardly differ.
    cleared = {file(rdms) for rdms in subjects if (rdms.distances < 0).any()}
    suspects: dict[str | None, list[RdmSet]] = {}
    for rdms in subjects:
        is_ours, is_unbiased = (
            "source" in settings(rdms),
            settings(rdms).get("estimator") == "unbiased",
        )
        if not (is_ours or is_unbiased or file(rdms) in cleared):
            suspects.setdefault(settings(rdms).get("stated_measure"), []).append(rdms)
    marked = {}
    for alike in suspects.values():
        files = listing(dict.fromkeys(map(file, alike)), 3)  # so that one warning serves them all
        for rdms in alike:
            marks = {**settings(rdms), "suspect_files": files}
            marked[rdms] = replace(rdms, provenance={**rdms.provenance, "settings": marks})
    return [marked.get(rdms, rdms) for rdms in subjects]


def is_correlation_distance(settings: Mapping[str, Any]) -> bool:
    """Whether these are the settings of RDMs from `--distance correlation`."""
    return bool(settings.get("distance") == "correlation")


def default_methods(usual: Sequence[str], settings: Iterable[Mapping[str, Any]]) -> list[str]:
    """The methods for RDMs with these settings, where the user chose none."""
    if not any(map(is_correlation_distance, settings)):
        return [str(method) for method in usual]
    note(f"These are correlation distances, so the default method is {CORRELATION_METHOD}.")
    return [CORRELATION_METHOD]


def group_method(method: str, subjects: Iterable[RdmSet]) -> str:
    """The `method` of `GroupSettings`, with its default settled for these RDMs."""
    if not isinstance(method, UnchosenMethod):
        return method
    return default_methods([method], (rdms.provenance.get("settings", {}) for rdms in subjects))[0]


def has_correlation_distances(result_settings: Mapping[str, Any]) -> bool:
    """Whether a result of `compare` or `group` rests on any correlation distances."""
    return any(map(is_correlation_distance, result_settings.get("rdms", {}).values()))


def suits_correlation_distances(method: str) -> bool:
    """Whether a method's score of correlation distances is 0 on average in even noise."""
    return method in MEASURES and MEASURES[method].is_correlation


def structure_column(group_settings: Mapping[str, Any]) -> str | None:
    """The column of p values that says whether a model fits a group, if any can be trusted."""
    if not has_correlation_distances(group_settings):
        return "p_partial"
    return "p" if suits_correlation_distances(group_settings["method"]) else None


def distance_label(settings: Mapping[str, Any]) -> str:
    """What to call the distances of RDMs with these settings."""
    return (
        "correlation distance (1 − r)" if is_correlation_distance(settings) else "squared distance"
    )


def refuse_pcm(origin: object, settings: Mapping[str, Any], methods: Sequence[str]) -> None:
    """PCM fits a model to whole runs of patterns, which these distances do not keep."""
    if PCM in methods and (
        is_correlation_distance(settings) or settings.get("pairing") == "trials"
    ):
        option = (
            "--pairing trials" if settings.get("pairing") == "trials" else "--distance correlation"
        )
        raise InputError(
            f"{origin}: pcm is a likelihood of the runs' patterns, and does not apply to the "
            f"distances of {option}. Choose another --method, or leave that option out."
        )


def warn_of_moments(settings: Mapping[str, Any], methods: Sequence[str]) -> None:
    chosen = [name for name in methods if name != PCM and MEASURES[name].on_moments]
    if not chosen:
        return
    note(
        "The Bures and Riemannian measures are n/a where single cells are missing, and "
        "neg-riem-dist also where the data's second moment is not positive definite."
    )
    if settings.get("estimator") == "unbiased":
        warn(
            f"{listing(chosen)}: needs distances that some patterns really have, and "
            "crossvalidated ones seldom are. The Bures similarity can then exceed 1, its metric "
            "can be negative, and neg-riem-dist is n/a. Use `--estimator biased` for these methods."
        )


def _warn_of_correlations(methods: Sequence[str]) -> None:
    if cosines := [name for name in methods if name != PCM and not MEASURES[name].for_biased]:
        warn(
            f"{listing(cosines)}: is made for crossvalidated squared distances, but correlation "
            "distances are biased. Noise alone gives them a WUC or cosine far above 0, which can "
            f"rank models wrongly. Use --method {CORRELATION_METHOD}, or crossnobis distances."
        )


def warn_of_bias(origin: str, settings: Mapping[str, Any], methods: Sequence[str]) -> None:
    if is_correlation_distance(settings):
        _warn_of_correlations(methods)
        return
    # Like a correlation, the partial WUC ignores what is added to all distances alike.
    measures = {name: MEASURES[name] for name in methods if name != PCM}
    cosines = [name for name, m in measures.items() if not (m.for_biased or m.beyond_equal)]
    if not cosines:
        return
    origin, measure = settings.get("suspect_files", origin), settings.get("stated_measure")
    cure = "a correlation, such as `--method whitened-pearson` of `wuc compare` or `wuc group`"
    if settings.get("estimator") == "biased":
        why = f" (its measure is {measure})" if measure else ""
        warn(
            f"{origin}: the distances are biased{why}, so noise alone raises them and "
            f"{cosines[0]}, which can then rank models wrongly. Use {cure}."
        )
    elif "suspect_files" in settings:
        warn(
            f"{origin}: no distance is negative, and nothing says that they are "
            "crossvalidated. If they are not, as with 1 − r or Euclidean distances, they are "
            f"biased: noise alone raises {cosines[0]}, which can then rank models wrongly. "
            f"In that case use {cure}."
        )
