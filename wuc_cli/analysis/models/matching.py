"""Reading models, and matching them to the data's conditions by name."""

import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, compress
from pathlib import Path
from typing import Any

import numpy as np

from wuc_cli.analysis.bias import with_bias_marked
from wuc_cli.core.arrays import Array
from wuc_cli.core.comparison.measures import MEASURES, PCM
from wuc_cli.core.comparison.pcm import ROUNDING_EIGENVALUE, negative_share
from wuc_cli.core.inference.subject_means import known_mean
from wuc_cli.core.pairs import reindex_pairs
from wuc_cli.core.results import RdmSet, positions_of, with_conditions
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.other_subjects import warn_of_other_subjects
from wuc_cli.formats.paths import distinct_stems, stem, subject_of
from wuc_cli.formats.subject_paths import Owner, is_personal
from wuc_cli.record import note, warn
from wuc_cli.results.rdms.reading import read_rdms
from wuc_cli.results.rdms.squares import check_count
from wuc_cli.settings import PathLike, Paths, as_list, check_choice

RdmInputs = Paths | RdmSet | Sequence[RdmSet | PathLike]
"""Files of RDMs, or `RdmSet`s that are already in memory."""

# How the MATLAB RSA toolbox names a subject's RDM.
TOOLBOX_NAME = re.compile(r"(?P<region>[^|]+) \| (?P<subject>[\w-]+) \| Session: (?P<session>\d+)")


@dataclass(frozen=True)
class Models:
    """(models, D) predicted squared distances over `conditions`.

    Where a path held `{subject}`, `by_subject` has each subject's models, in the order of the data,
    and `distances` is only their mean, for figures. `personal` names the models that differ.
    """

    names: tuple[str, ...]
    origins: tuple[str, ...]
    conditions: tuple[str, ...]
    distances: Array
    by_subject: tuple["Models", ...] = ()
    personal: tuple[str, ...] = ()

    def of_subject(self, index: int) -> "Models":
        return self.by_subject[index] if self.by_subject else self

    @property
    def versions(self) -> tuple["Models", ...]:
        """Every set of models that some subject is scored with."""
        return self.by_subject or (self,)

    def by_origin(self) -> dict[str, Array]:
        """Every subject's models, each once, under the name that messages give it."""
        return {
            origin: distances
            for models in self.versions
            for origin, distances in zip(models.origins, models.distances, strict=True)
        }


def checked_methods(methods: str | Sequence[str]) -> list[str]:
    names = list(dict.fromkeys(name.lower().replace("_", "-") for name in as_list(methods)))
    for name in names or [""]:
        check_choice("--method", name, [*MEASURES, PCM])
    return names


def gather_rdms(inputs: RdmInputs) -> list[RdmSet]:
    items = as_list(inputs)
    if not items:
        raise InputError("No RDM file is given. Give at least one.")
    if pattern := next(filter(is_personal, items), None):
        raise InputError(
            f"{pattern}: {{subject}} only works in models that meet subjects' data. Here, name one "
            "subject's file, or write * for all."
        )
    if not any(isinstance(item, RdmSet) for item in items):
        return read_rdms(items)
    return [rdms for i in items for rdms in ([i] if isinstance(i, RdmSet) else read_rdms(i))]


def models_of(owner: Owner, inputs: RdmInputs) -> list[RdmSet]:
    """One subject's models. Those whose path holds `{subject}` are named without the label."""
    items = as_list(inputs)
    shared = [item for item in items if not is_personal(item)]
    return [*(gather_rdms(shared) if shared else ()), *_personal_models(owner, items)]


def _personal_models(owner: Owner, inputs: RdmInputs) -> list[RdmSet]:
    files = owner.files(list(filter(is_personal, as_list(inputs))), "a model")
    return [
        replace(model, name=name) if model.name == stem(path) else model
        for path, name in zip(files, distinct_stems(list(files.values())), strict=True)
        for model in read_rdms([path])
    ]


def owner_of(rdms: RdmSet) -> Owner:
    """By the sub- entity of the file's name or folder, or else by the record of its making."""
    recorded = rdms.provenance.get("settings", {}).get("subject")
    label = subject_of((rdms.path or Path()) / rdms.name)
    if named := TOOLBOX_NAME.fullmatch(rdms.name):
        label = named["subject"]
    label = label or (str(recorded) if recorded else subject_of(_subject_path(rdms)))
    return Owner(label, rdms.origin)


@dataclass(frozen=True)
class Data:
    """Subjects' RDMs over the same conditions, NaN where a subject lacks one.

    `file_order` is the order that a model without names would follow, and None where the subjects
    differ in it. `spare` are conditions that a model may have though the data do not.
    `order_by_timing` says that nobody chose the order: it is that of the first trials.
    """

    subjects: list[RdmSet]
    file_order: tuple[str, ...] | None
    spare: frozenset[str]
    order_by_timing: bool = False

    @property
    def conditions(self) -> tuple[str, ...]:
        return self.subjects[0].conditions

    @property
    def regions(self) -> list[str]:
        return list(dict.fromkeys(region for rdms in self.subjects for region in rdms.regions))


def read_data(
    inputs: RdmInputs,
    model_names: Sequence[str] | None,
    select: Sequence[str],
    *,
    report: bool = True,
) -> Data:
    """`model_names` are the conditions that RDMs without names of their own are taken to have.

    Without `report`, nothing is said of an assumed Σ_K, for uses to which it does not matter.
    """
    subjects = with_bias_marked(gather_rdms(inputs))
    if report:
        _report_origins(subjects)
    named = next((rdms.conditions for rdms in subjects if rdms.labelled), model_names)
    by_timing = any(is_order_by_timing(rdms.provenance.get("settings", {})) for rdms in subjects)
    subjects = [rdms if rdms.labelled else _named_like(rdms, named, by_timing) for rdms in subjects]
    union = tuple(dict.fromkeys(name for rdms in subjects for name in rdms.conditions))
    longest = max((rdms.conditions for rdms in subjects), key=len)
    in_order = all((np.diff(positions_of(r.conditions, longest)) > 0).all() for r in subjects)
    if not in_order and len(longest) == len(union):
        note("The RDMs list their conditions in different orders, and are matched by name.")
    if len(longest) < len(union) and len(subjects[0].conditions) < 2 * (len(union) - len(longest)):
        raise InputError(
            f"{subjects[0].origin}: shares few conditions with the other RDMs, which also have "
            f"{listing(name for name in union if name not in subjects[0].conditions)}. "
            "Use the same names in all."
        )
    chosen = list(union)
    if select:
        from wuc_cli.sources.options import select_names  # brings all image formats with it

        chosen = select_names(as_list(select), union, subjects[0].origin)
    check_count(len(chosen), subjects[0].origin)
    if len(chosen) < len(union):
        note(f"Left out by --select: {listing(_absent(union, chosen))}.")
    for rdms in subjects:
        if lacking := _absent(chosen, rdms.conditions):
            warn(f"{rdms.origin}: lacks {listing(lacking)}; its other conditions are used.")
    earlier = (rdms.provenance.get("settings", {}).get("unselected") or () for rdms in subjects)
    spare = {name for names in earlier for name in as_list(names)} | set(union)
    return Data(
        [with_conditions(rdms, chosen) for rdms in subjects],
        longest if in_order and len(longest) == len(union) else None,
        frozenset(spare - set(chosen)),
        by_timing,
    )


def _absent(names: Sequence[str], among: Collection[str]) -> list[str]:
    known = set(among)
    return [name for name in names if name not in known]


def is_order_by_timing(settings: Mapping[str, Any]) -> bool:
    """Whether a result's conditions stand in the order of their first trials."""
    if "order_from" in settings:
        return bool(settings["order_from"] == "timing")
    glm = settings.get("glm")  # results of wuc 1.0.0 have no `order_from`
    return isinstance(glm, dict) and bool(glm) and not glm.get("order")


def _say_order(rdms: RdmSet, order: Sequence[str], whose: str, by_timing: bool) -> None:
    taken = f"{rdms.path or rdms.name}: names no conditions, so it is taken to follow {whose} order"
    if by_timing:
        warn(
            f"{taken}: {listing(order, 30)}. That order is an accident of which trials came first, "
            f"so the scores are probably wrong. {_naming_cure(rdms)} Or give `--order names.txt` "
            "to `wuc glm` or `wuc bids`."
        )
    else:
        note(f"{taken}: {listing(order, 8)}.")


def _naming_cure(rdms: RdmSet) -> str:
    file = shlex.quote(str(rdms.path or "FILE"))
    return (
        "List its conditions in names.txt, with one name on each line, and use the result of "
        f"`wuc model {file} --conditions names.txt -o named.tsv`, with --name if it holds several."
    )


def _report_origins(subjects: list[RdmSet]) -> None:
    bare = {
        rdms.path or rdms.name: None
        for rdms in subjects
        if rdms.provenance.get("kind") != "rdm"
        and np.array_equal(rdms.sigma_k, np.eye(len(rdms.conditions)))
    }
    if bare:
        warn(
            f"{listing(bare, 3)}: no Σ_K comes with the distances, so it is taken to be the "
            "identity. For a table from `wuc rdm`, write it with -o and keep the JSON beside it."
        )


def _named_like(rdms: RdmSet, names: Sequence[str] | None, by_timing: bool) -> RdmSet:
    if names is None:
        return rdms
    if len(names) != len(rdms.conditions):
        raise InputError(
            f"{rdms.origin}: has {len(rdms.conditions)} conditions without names, but the other "
            f"files have {len(names)}. Label its rows and columns."
        )
    _say_order(rdms, names, "the other files'", by_timing)
    return replace(rdms, conditions=tuple(names))


def named_conditions(models: Sequence[RdmSet]) -> tuple[str, ...] | None:
    return next((model.conditions for model in models if model.labelled), None)


def align_models(
    models: Sequence[RdmSet],
    conditions: Sequence[str],
    *,
    file_order: Sequence[str] | None,
    spare: Collection[str] = (),
    square: bool = False,
    lenient: bool = False,
    order_by_timing: bool = False,
) -> Models:
    """The models over `conditions`. With `lenient`, they may have any further conditions."""
    names, origins, rows = [], [], []
    for model in models:
        own = model.conditions if model.labelled else _implied_names(model, conditions, file_order)
        if not model.labelled:
            _say_order(model, own, "the data's", order_by_timing)
        absent = _absent(conditions, own)
        extra = _absent(own, [*conditions, *spare])
        if absent or (extra and not lenient):
            sides = {"Only in the data": absent, "Only in the model": extra}
            raise InputError(
                f"{model.origin}: its conditions do not match the data's. "
                + "".join(f"{side}: {listing(found)}. " for side, found in sides.items() if found)
                + "Use the same names in both, or choose the shared ones with --select."
            )
        if len(own) > len(conditions):
            note(f"{model.origin}: only the selected conditions are used.")
        distances = reindex_pairs(model.distances, positions_of(conditions, own))
        for region, row in zip(model.regions, distances, strict=True):
            several = len(model.regions) > 1
            name = region if several else model.name
            names.append(f"{model.name}/{region}" if several and name in names else name)
            origins.append(f"{model.origin} ({region})" if several else model.origin)
            rows.append(_checked(row, origins[-1], square))
            if (
                np.nanmin(row) < -1e-6 * np.nanmax(np.abs(row))
                and model.provenance.get("kind") != "rdm"
            ):
                warn(
                    f"{origins[-1]}: has negative values, which squared distances cannot have. If "
                    "it was centred, only correlations mean anything for it."
                )
    if len(set(names)) < len(names):
        raise InputError(f"{listing(origins, 4)}: two models have the same name. Rename one.")
    return Models(tuple(names), tuple(origins), tuple(conditions), np.array(rows))


def _implied_names(
    model: RdmSet, conditions: Sequence[str], file_order: Sequence[str] | None
) -> tuple[str, ...]:
    if file_order is None:
        raise InputError(
            f"{model.origin}: names no conditions, and the RDMs differ in their order, so it "
            f"cannot follow theirs. {_naming_cure(model)}"
        )
    selected = set(conditions)
    for order in (file_order, [name for name in file_order if name in selected]):
        if len(order) == len(model.conditions):
            return tuple(order)
    raise InputError(
        f"{model.origin}: has {counted(len(model.conditions), 'condition')}, but the data have "
        f"{len(conditions)}. Give a row and column for each, best with their names."
    )


def _checked(distances: Array, origin: str, square: bool) -> Array:
    if not np.nan_to_num(distances).any():
        raise InputError(
            f"{origin}: is all zero or missing, so it predicts nothing. For a model without "
            "structure, make all its distances equal."
        )
    if square and np.nanmin(distances) < 0:
        raise InputError(
            f"{origin}: has negative values, which plain distances cannot have. Drop "
            "--square-model."
        )
    return distances**2 if square else distances


def read_data_and_models(
    rdms: RdmInputs, groups: Sequence[RdmInputs], square: bool, select: Sequence[str] = ()
) -> tuple[Data, list[Models]]:
    """The data, and each group of model files matched to them; an empty group has no models."""
    subjects = gather_rdms(rdms)
    paths = [[item for item in as_list(group) if not is_personal(item)] for group in groups]
    shared = [gather_rdms(group) if group else [] for group in paths]
    personal = [[_personal_models(owner_of(rdms), group) for rdms in subjects] for group in groups]
    every_model = chain(*shared, *chain(*personal))
    data = read_data(subjects, named_conditions(list(every_model)), select)
    align = partial(
        align_models,
        file_order=data.file_order,
        square=square,
        lenient=bool(select),
        order_by_timing=data.order_by_timing,
    )
    aligned = []
    for common, individual in zip(shared, personal, strict=True):
        warn_of_borrowed_models(common, [_subject_path(subject) for subject in data.subjects])
        models = align(common, data.conditions, spare=data.spare)
        if any(individual):
            # A subject's own model need not have the conditions that the subject lacks.
            held = (list(compress(data.conditions, rdms.errors[0].held)) for rdms in data.subjects)
            by_subject = [
                align(files, conditions, spare=data.spare | set(data.conditions))
                for files, conditions in zip(individual, held, strict=True)
            ]
            models = _with_personal(models, by_subject)
        aligned.append(models)
    return data, aligned


def _with_personal(common: Models, by_subject: list[Models]) -> Models:
    """The `common` models, followed by each subject's own."""
    personal, conditions, versions = by_subject[0].names, common.conditions, []
    if twice := set(personal) & set(common.names):
        raise InputError(
            f"{by_subject[0].origins[0]}: without its subject's label, a model is called "
            f"{listing(twice)}, as another one is. Rename one."
        )
    for models in by_subject:
        if set(models.names) != set(personal):
            raise InputError(
                f"{listing(models.origins, 3)}: this subject's models are {listing(models.names)}, "
                f"but the first subject's are {listing(personal)}. Give all subjects the same ones."
            )
        rows = positions_of(personal, models.names)
        cells = reindex_pairs(models.distances[rows], positions_of(conditions, models.conditions))
        origins = (*common.origins, *(models.origins[row] for row in rows))
        distances = np.array([*common.distances, *cells])
        versions.append(Models((*common.names, *personal), origins, conditions, distances))
    mean = known_mean(np.array([models.distances for models in versions]))
    return replace(versions[0], distances=mean, by_subject=tuple(versions), personal=personal)


def warn_of_borrowed_models(models: Sequence[RdmSet], data_paths: Sequence[Path]) -> None:
    """Warn of models that are named after one subject, and meet the data of another."""
    for path in dict.fromkeys(model.path for model in models if model.path):
        warn_of_other_subjects(path, data_paths, fills_in=True)


def _subject_path(rdms: RdmSet) -> Path:
    """A path that tells whose RDMs these are: their file with their name, or else an input."""
    path = (rdms.path or Path()) / rdms.name
    inputs = as_list(rdms.provenance.get("inputs") or ())
    by_subject = {subject_of(Path(str(name))): Path(str(name)) for name in inputs}
    by_subject.pop(None, None)
    return path if subject_of(path) or len(by_subject) != 1 else by_subject.popitem()[1]


def read_models_alone(inputs: RdmInputs, square: bool) -> Models:
    """Models without data: the first one with names gives the conditions."""
    models = gather_rdms(inputs)
    conditions = named_conditions(models)
    if conditions is None:
        conditions = models[0].conditions
        note("The models name no conditions, so these are numbered from 1.")
        models = [replace(m, labelled=len(m.conditions) == len(conditions)) for m in models]
    return align_models(models, conditions, file_order=conditions, square=square)


def check_euclidean(models: Models, purpose: str) -> None:
    """Refuse models that no set of patterns has as its squared distances."""
    for origin, distances in models.by_origin().items():
        if np.isnan(distances).any():
            raise InputError(f"{origin}: has missing cells, but {purpose} needs all. Fill them in.")
        if (share := negative_share(distances)) > ROUNDING_EIGENVALUE:
            raise InputError(
                f"{origin}: is not a valid squared-distance matrix: its second moment has a "
                f"negative eigenvalue ({share:.1%} of the largest), which {purpose} cannot use. "
                "Build it from features with `wuc model`, or drop --square-model if it is given."
            )
