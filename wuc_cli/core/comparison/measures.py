"""The table of measures that compare data RDMs with model RDMs.

It imports no numerical library, so that `--help` can list it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from wuc_cli.core.arrays import Array
    from wuc_cli.core.comparison.metric_vectors import Metric
    from wuc_cli.core.covariance.whitener import Whitener


def _formula(name: str, module: str = "formulas") -> Callable[..., Array]:
    """A function of a module beside this one, which is imported on its first call."""
    return lambda *arrays: getattr(import_module(f"{__package__}.{module}"), name)(*arrays)


def _as_is(vectors: Array) -> Array:
    return vectors


@dataclass(frozen=True)
class Measure:
    """A cosine of `prepare`d vectors in the metric that `whitening` names, unless `formula` is set.

    `above_equal` subtracts the cosine of equal distances, and `beyond_equal` projects them out of
    both sides. `for_biased` marks the measures that the paper pairs with biased distances.
    `on_moments` marks formulas that need all pairs of their conditions, and `is_distance` those
    that are lower for a better model, and in the RDMs' units.
    """

    title: str
    prepare: Callable[[Array], Array] = _as_is
    whitening: Literal["own", "identity"] | None = None
    formula: Callable[[Array, Array], Array] | None = None
    above_equal: bool = False
    beyond_equal: bool = False
    for_biased: bool = True
    on_moments: bool = False
    is_distance: bool = False

    @property
    def is_centred(self) -> bool:
        return self.prepare is _CENTRE

    @property
    def is_correlation(self) -> bool:
        """Whether it ignores what is added to all distances alike."""
        return self.prepare is not _as_is or self.beyond_equal

    @property
    def is_linear(self) -> bool:
        """Whether the vectors are compared as they are, or only less their mean."""
        return self.prepare is _as_is or self.is_centred

    def metric(self, whitener: Whitener) -> Metric:
        if self.whitening is None:
            return _as_is
        return (whitener if self.whitening == "own" else whitener.with_identity).solve


_CENTRE, _CENTRED_RANKS = _formula("centre"), _formula("centred_ranks")

MEASURES = {
    "wuc": Measure("WUC", whitening="own", for_biased=False),
    "wuc-partial": Measure("partial WUC", whitening="own", beyond_equal=True, for_biased=False),
    "wuc-vs-equal": Measure(
        "WUC above equal distances", whitening="own", above_equal=True, for_biased=False
    ),
    "whitened-pearson": Measure("whitened Pearson correlation", _CENTRE, "own"),
    "cosine": Measure("cosine", for_biased=False),
    "pearson": Measure("Pearson correlation", _CENTRE),
    "spearman": Measure("Spearman correlation", _CENTRED_RANKS),
    "rho-a": Measure("Spearman's ρa", _CENTRED_RANKS, formula=_formula("rho_a")),
    "tau-a": Measure("Kendall's τa", _CENTRED_RANKS, formula=_formula("tau_a")),
    "tau-b": Measure("Kendall's τb", _CENTRED_RANKS, formula=_formula("tau_b")),
    "cka": Measure("linear CKA", whitening="identity"),
    "bures": Measure(
        "Bures similarity", formula=_formula("bures_similarity", "geometry"), on_moments=True
    ),
    "bures-metric": Measure(
        "squared Bures metric",
        formula=_formula("bures_metric", "geometry"),
        on_moments=True,
        is_distance=True,
    ),
    "neg-riem-dist": Measure(
        "negative Riemannian distance",
        formula=_formula("negative_riemannian", "geometry"),
        on_moments=True,
    ),
}
PARTIAL = "wuc-partial"
PARTIAL_Z = "z"  # no method of its own: it comes with the partial WUC where maps are made
PCM = "pcm"  # takes the patterns' sufficient statistics, not distances: see `core.pcm`


def method_title(method: str) -> str:
    titles = {PCM: "PCM log-likelihood ratio", PARTIAL_Z: "z of the partial WUC"}
    return titles.get(method) or MEASURES[method].title


def column_name(method: str) -> str:
    return method.replace("-", "_")
