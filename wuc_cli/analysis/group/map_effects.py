"""The test of an effect in subjects' maps, and what it says of them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wuc_cli.analysis.caveats import repeat_caveats
from wuc_cli.analysis.group.map_meaning import record_of
from wuc_cli.analysis.group.participants import Effect
from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.adjacency import Adjacency
from wuc_cli.core.inference.effect_maps import effect_maps
from wuc_cli.core.inference.effects import Design, effect_test
from wuc_cli.core.inference.subject_means import adjusted, known_mean
from wuc_cli.formats.paths import entities
from wuc_cli.output_names import EFFECT_MAP, TFCE_MAP
from wuc_cli.progress import Progress
from wuc_cli.record import warn

_LEVEL = 0.05


def effect_tests(
    values: Array, design: Design, adjacency: Adjacency, flips: Array, tfce: bool
) -> dict[str, Array]:
    """The maps of an effect in (S, V) `values`. All p are two-sided, and t and TFCE are signed."""
    with Progress("TFCE" if tfce else "Sign flips", len(flips)) as progress:
        test = effect_maps(values, design, flips, adjacency if tfce else None, progress.advance)
    return {
        "stat-mean": known_mean(values),
        "stat-t": test.t,
        "stat-p": test.p,
        "stat-pfdr": adjusted(test.p, "fdr"),
        "stat-pfwe": test.p_family,
        **({TFCE_MAP: test.enhanced} if tfce else {}),
        EFFECT_MAP: test.estimate,
    }


def map_confounds(
    people: Sequence[Sequence[Path]], minus: Sequence[Sequence[Path]], effect: Effect
) -> list[str]:
    """Warn of what else an effect in these people's maps may show, and return those sentences."""
    records = {path: record_of(path) for paths in (*people, *minus) for path in paths}
    repeat_caveats({str(path): record for path, record in records.items()})

    def n_runs(path: Path) -> float:
        settings = records[path].get("settings")
        runs = settings.get("runs") if isinstance(settings, dict) else None
        return len(runs) if isinstance(runs, list) else np.nan

    sentences = []
    runs = effect_test(np.array([[sum(map(n_runs, paths))] for paths in people]), effect.design)
    if abs(runs.mean[0]) > 1e-9 and not runs.two_sided[0] > _LEVEL:
        sentences.append(
            f"The subjects' numbers of runs also depend on {effect.name}. More runs give higher "
            "scores, which may explain an effect with no difference in geometry."
        )
    if entities(people[0][0]).get("stat") in ("wuc", "cosine", "cka", "wucvsequal"):
        sentences.append(
            "These maps rise wherever the conditions are easier to tell apart, so an effect in "
            "them need not concern the model's structure, as one in its z maps would."
        )
    for sentence in sentences:
        warn(sentence)
    return sentences
