"""Warnings that bear on every conclusion drawn from some distances, and so travel with them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from wuc_cli.core.covariance.mean_errors import SAME_RUN, UNEVEN_BIAS
from wuc_cli.errors import listing
from wuc_cli.record import note, warn

if TYPE_CHECKING:
    from wuc_cli.core.distances.sigma_k_check import Misfit

_UNEQUAL_NOISE = "noise is not as the assumed Σ_K says"
_LASTING = ("the same order in every run", _UNEQUAL_NOISE, UNEVEN_BIAS, SAME_RUN)
_SERIOUS_SPREAD, _FALSE_ALARMS = 0.25, 0.001


def report_misfits(origin: object, misfits: Mapping[str, "Misfit | None"], outcome: str) -> None:
    """Say in which of these places the runs contradict Σ_K, and with what `outcome`."""
    from statistics import NormalDist

    places = {name: misfit for name, misfit in misfits.items() if misfit}
    sure = NormalDist().inv_cdf(1 - _FALSE_ALARMS / len(misfits))
    serious = {n: m for n, m in places.items() if m.z > sure and m.spread > _SERIOUS_SPREAD}
    cure = "give --design, or use --sigma-k data"
    if any(misfit.of_variances for misfit in places.values()):
        outcome = "Scores stay unbiased, and permutation tests allow for it unless you gave Σ_K."
        cure = "give --design, or each condition's variance in a file for --sigma-k"
    if serious:
        warn(
            f"{origin}: the conditions' {_UNEQUAL_NOISE} in {listing(serious, 4)}: its variances "
            f"are off by about {max(m.spread for m in serious.values()):.0%}. Some conditions are "
            f"noisier than others, or neighbouring trials share noise. {outcome} For better "
            f"scores, {cure}."
        )
    elif places:
        note(
            f"{origin}: the conditions' noise may differ a little from the assumed Σ_K in "
            f"{listing(places, 4)}. {outcome}"
        )


def bias_may_pass_for_structure(provenance: Mapping[str, Any]) -> bool:
    """Whether a result carries a warning that noise shapes its correlation distances."""
    warnings = [str(text) for text in provenance.get("warnings") or ()]
    return any(UNEVEN_BIAS in text or SAME_RUN in text for text in warnings)


def repeat_caveats(provenances: Mapping[str, Mapping[str, Any]]) -> None:
    """Warn again of what lasts from the making of these results, once for each kind."""
    for phrase in _LASTING:
        texts = {
            origin: text
            for origin, provenance in provenances.items()
            for text in provenance.get("warnings") or ()
            if phrase in str(text)
        }
        if texts:
            first = next(iter(texts.values()))
            warn(
                f"{listing(texts, 4)}: {'was' if len(texts) == 1 else 'were'} made with a "
                f"warning that still holds. {first}"
            )
