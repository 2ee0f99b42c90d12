"""What a test of subjects' maps would show, judged by the names and records of their files."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from wuc_cli.analysis.bias import is_correlation_distance, suits_correlation_distances
from wuc_cli.analysis.caveats import bias_may_pass_for_structure, repeat_caveats
from wuc_cli.core.comparison.measures import MEASURES, PARTIAL, PARTIAL_Z, PCM, method_title
from wuc_cli.errors import InputError
from wuc_cli.formats.paths import entities
from wuc_cli.formats.text import read_json
from wuc_cli.output_names import prefix_of_map, record_path
from wuc_cli.record import note, warn
from wuc_cli.settings import CORRELATION_METHOD

_TITLES = {
    **{method.replace("-", ""): method_title(method) for method in (*MEASURES, PCM)},
    PARTIAL_Z: "z",
    "meandistance": "mean distance",
    "meandistancez": "mean distance's z",
}
_METHODS = {method.replace("-", ""): method for method in MEASURES} | {PARTIAL_Z: PARTIAL}
_ALWAYS_POSITIVE = "is above 0 for almost any model wherever the conditions differ"
_FAULTS = {
    **dict.fromkeys(("wuc", "cosine", "cka", "bures"), _ALWAYS_POSITIVE),
    PCM: "is never below 0, even in pure noise",
    "buresmetric": "is above 0 for any model, and lower for a better one",
    "negriemdist": "is below 0 for any model",
    "wucvsequal": "averages above 0 in pure noise, and below 0 for real but partial structure",
}


def statistic_title(statistic: str) -> str:
    """In words, what a map's name calls its `stat`."""
    return _TITLES.get(statistic, statistic)


def described_maps(path: Path, otherwise: str) -> str:
    named = entities(path)
    if "stat" not in named:
        return otherwise
    title = statistic_title(named["stat"])
    return f"the {title} maps" + (f" of {named['model']}" if "model" in named else "")


def meaning_of_maps(paths: list[Path], minus: list[Path]) -> str | None:
    """What it means if the maps are above 0, or exceed the others. Warns where that is unclear."""
    records = {str(path): record_of(path) for path in (*paths, *minus)}
    repeat_caveats(records)
    stat, model = (entities(paths[0]).get(key) for key in ("stat", "model"))
    made_with = [s for record in records.values() if isinstance(s := record.get("settings"), dict)]
    if stat == "meandistance" and any(s.get("estimator") == "biased" for s in made_with):
        warn(
            "These distances are biased: noise alone raises their mean, so this test does not show "
            "that the conditions differ. Use the default distance and estimator for that."
        )
        return None
    if stat in _METHODS and any(map(is_correlation_distance, made_with)):
        return _meaning_for_correlations(_METHODS[stat], records, minus, model)
    if stat == "meandistance" and not minus:
        note("The mean distance is skewed. With --stats, the searchlight maps its z, which is not.")
    if stat in ("meandistance", "meandistancez"):
        return None if minus else "the conditions differ"
    if stat not in _TITLES or (minus and entities(minus[0]).get("model") == model):
        return None
    if stat == PARTIAL_Z:
        rival = f" more strongly than {entities(minus[0]).get('model')}" if minus else ""
        return f"the model explains structure beyond equal distances{rival}"
    better = paths[0].name.replace(f"stat-{stat}", f"stat-{PARTIAL_Z}")
    cure = f"Test the z maps of the partial WUC instead, such as {better}."
    if stat not in _FAULTS:
        advise = warn if stat == "wucpartial" else note
        advise(f"The {_TITLES[stat]} is skewed, so sign flips can find too much in noise. {cure}")
    elif minus:
        warn(
            f"Wherever the conditions differ, the {_TITLES[stat]} favours the model that is closer "
            "to equal distances. The better model is evidence of structure only where its own z "
            f"maps, such as {better}, are significant too."
        )
    else:
        warn(f"The {_TITLES[stat]} {_FAULTS[stat]}, so this test can mislead. {cure}")
    return None


def _meaning_for_correlations(
    method: str, records: dict[str, dict[str, Any]], minus: list[Path], model: str | None
) -> str | None:
    if not suits_correlation_distances(method):
        warn(
            f"The {method_title(method)} of correlation distances is far above 0 in pure noise, so "
            f"this test can mislead. Test the maps of --method {CORRELATION_METHOD} instead."
        )
        return None
    rival = entities(minus[0]).get("model") if minus else None
    if (minus and rival == model) or any(map(bias_may_pass_for_structure, records.values())):
        return None
    return "the distances correlate with the model" + f" more than with {rival}" * bool(minus)


def record_of(path: Path) -> dict[str, Any]:
    """The searchlight's record that lies beside a map, if there is one."""
    record = record_path(prefix_of_map(path))
    with suppress(InputError):
        return read_json(record) if record.is_file() else {}
    return {}
