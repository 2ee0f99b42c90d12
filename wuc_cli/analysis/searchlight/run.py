"""`wuc searchlight`: RDMs and model scores in a sphere around every voxel."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path

from wuc_cli.analysis.bias import default_methods, refuse_pcm
from wuc_cli.analysis.models.matching import RdmInputs, checked_methods
from wuc_cli.analysis.rdm import open_source, refuse_stats, settings_used
from wuc_cli.analysis.searchlight.scoring import MapBuilder, score_saved, searchlight_models
from wuc_cli.analysis.searchlight.sweep import Sweep
from wuc_cli.core.comparison.measures import PCM
from wuc_cli.errors import InputError, byte_size
from wuc_cli.formats.numpy_files import machine_memory
from wuc_cli.formats.outputs import Outputs, named_by_user
from wuc_cli.formats.paths import expand
from wuc_cli.formats.subject_paths import Owner
from wuc_cli.job import job
from wuc_cli.record import note
from wuc_cli.results.maps import Maps
from wuc_cli.results.saved_spheres import SphereRdmWriter, holds_sphere_rdms
from wuc_cli.settings import (
    SEARCHLIGHT_METHODS,
    PathLike,
    Paths,
    RdmSettings,
    Source,
    SphereSettings,
    as_list,
    parse_memory,
)

_DEFAULT_MEMORY = 4 * 2**30


def run_searchlight(
    source: Source | Paths,
    models: RdmInputs = (),
    spheres: SphereSettings | None = None,
    settings: RdmSettings | None = None,
    *,
    methods: str | Sequence[str] | None = None,
    controls: RdmInputs = (),
    square_model: bool = False,
    stats: bool = False,
    save_rdms: PathLike | None = None,
    memory: str | None = None,
    threads: int | None = None,
) -> Maps:
    """Score models in a sphere around every voxel, or in a disc around every vertex.

    Parameters
    ----------
    source : Source or path
        One subject's first level, or a file from `save_rdms`, whose RDMs are then scored without
        `spheres`.
    models : path, RdmSet, or a list of them
        The predicted squared distances. A path may hold wildcards, and `{subject}` for each
        subject's own file.
    spheres : SphereSettings, optional
        The spheres' size, and the mask within which they lie.
    settings : RdmSettings, optional
        How patterns become distances.
    methods : str or sequence of str, optional
        The measures. By default they are those of the command: the WUC and its relatives, or the
        Spearman correlation for correlation distances.
    controls : path, RdmSet, or a list of them
        Confound models, which are projected out of the data and the models.
    square_model : bool
        Whether the models hold plain distances, which are then squared.
    stats : bool
        Whether also to map the z of the mean distance, which asks whether the conditions differ at
        all.
    save_rdms : path, optional
        An NPZ file in which to keep every sphere's RDM.
    memory : str, optional
        The bound on memory, such as "2G". It changes no number.
    threads : int, optional
        How many threads to use. By default, those that the job was given. Results do not depend on
        it.

    Returns
    -------
    Maps
        A map for each model and method, and maps of the mean distance and the number of voxels. The
        method "wuc-partial" also gives the z maps, which are the ones to test in a group.

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> spheres = wuc.SphereSettings(radius="6mm")
    >>> maps = wuc.run_searchlight("sample_data/sub-01", "sample_data/models/size.tsv", spheres)
    >>> "model-size_stat-z" in maps.names
    True
    """
    with job(threads), named_by_user(save_rdms), ExitStack() as stack:
        source = source if isinstance(source, Source) else Source(source)
        settings, names, paths = (
            settings or RdmSettings(),
            None if methods is None else checked_methods(methods),
            expand(source.paths),
        )
        inputs = models, controls
        if len(paths) == 1 and holds_sphere_rdms(paths[0]):
            plain = source == Source(source.paths, select=source.select, subject=source.subject)
            if spheres or save_rdms or settings != RdmSettings() or not plain:
                raise InputError(
                    f"{paths[0]}: holds finished RDMs, so options for spheres, noise and sources "
                    "do not apply. Give only --model, --control, --method, --select and -o."
                )
            owner, select = Owner.of_source(source), as_list(source.select)
            return score_saved(paths[0], owner, inputs, names, square_model, select, stats)
        if spheres is None:
            raise InputError("Give one of --radius, such as 9mm or 3vox, and --voxels N.")
        names = names or default_methods(SEARCHLIGHT_METHODS, [asdict(settings)])
        refuse_pcm("--method", asdict(settings), names)
        if stats:
            refuse_stats(settings)
        loader = open_source(source, settings)
        level, owner = loader.first_level, Owner.of_source(source)
        spheres = replace(
            spheres,
            mask=owner.file(spheres.mask, "a mask"),
            centres=owner.file(spheres.centres, "a mask of centres"),
            surface=tuple(owner.files(spheres.surface, "a mesh")),
            white=tuple(owner.files(spheres.white, "a white surface")),
            pial=tuple(owner.files(spheres.pial, "a pial surface")),
            cortex=tuple(owner.files(spheres.cortex, "a cortex mask")),
        )
        aligned, confounds = searchlight_models(
            inputs,
            level.conditions,
            level.unselected,
            names,
            square_model,
            lenient=bool(source.select),
            origin=level.origin,
            owner=owner,
            order_by_timing=level.order_from == "timing",
        )
        sweep = Sweep(loader, spheres, PCM in names and bool(aligned.names), stats)
        slabs = sweep.plan(_budget(memory), len(aligned.names) * (len(names) + 1))
        builder = MapBuilder(aligned, confounds, names, len(sweep.wanted), stats)
        writer = None
        if save_rdms:
            writer = SphereRdmWriter(
                Path(save_rdms), stack, len(sweep.wanted), len(level.conditions)
            )
        centres, n_voxels, errors = sweep.run(slabs, builder, writer)
        used = {
            **settings_used(loader, errors),
            **asdict(spheres),
            **sweep.report(builder.mean_distances[: len(centres)]),
            "slabs": len(slabs),
            "square_model": square_model,
            "subject": owner.label,
        }
        maps = builder.maps(sweep.map_space, centres, n_voxels, used)
        if writer:
            with Outputs() as outputs:
                writer.stage(
                    outputs,
                    sweep.map_space,
                    centres,
                    n_voxels,
                    level.conditions,
                    errors,
                    sweep.z_sigma_k,
                    maps.provenance,
                )
        return maps


def _budget(memory: str | None) -> int:
    available = machine_memory()
    if memory is None:
        return min(_DEFAULT_MEMORY, int(0.85 * available))
    if parse_memory(memory) > available:
        note(f"--memory {memory} is more than there is, so {byte_size(available)} is the limit.")
    return min(parse_memory(memory), available)
