"""`wuc group-maps`: where a group's maps are above 0, or depend on an effect."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wuc_cli.analysis.group.cluster_regions import regions_of_clusters
from wuc_cli.analysis.group.map_effects import effect_tests, map_confounds
from wuc_cli.analysis.group.map_meaning import described_maps, meaning_of_maps
from wuc_cli.analysis.group.participants import Effect, check_effect_options, read_effect
from wuc_cli.analysis.group.people import participant_labels
from wuc_cli.analysis.group.subject_maps import (
    controls_of_maps,
    measurement,
    people_of_maps,
    read_maps,
)
from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.adjacency import Adjacency
from wuc_cli.core.inference.clusters import ranked_clusters
from wuc_cli.core.inference.effect_maps import estimable_voxels
from wuc_cli.core.inference.flipped_maps import flip_test
from wuc_cli.core.inference.subject_means import adjusted, known_mean, sign_flips
from wuc_cli.core.results import Table
from wuc_cli.errors import InputError, counted, in_words
from wuc_cli.formats.images.pairing import join_hemispheres
from wuc_cli.formats.paths import expand, stem
from wuc_cli.job import job
from wuc_cli.loading.meshes import on_surface
from wuc_cli.loading.regions import Regions, read_atlas
from wuc_cli.output_names import EFFECT_MAP
from wuc_cli.progress import Progress
from wuc_cli.record import note, provenance, warn
from wuc_cli.results.maps import Maps
from wuc_cli.settings import MAX_RESAMPLES, PathLike, Paths, check_range, check_seed
from wuc_cli.spaces.space import Space

_WIDEST_KERNEL = 50  # millimetres


def compare_group_maps(
    maps: Paths,
    minus: Paths = (),
    *,
    mask: PathLike | None = None,
    tfce: bool = False,
    permutations: int = 5000,
    min_subjects: int | None = None,
    alpha: float = 0.05,
    seed: int = 0,
    threads: int | None = None,
    surface: Paths = (),
    vertex_areas: Paths = (),
    participants: PathLike | None = None,
    effect: str | None = None,
    covariates: Sequence[str] = (),
    pool_sessions: bool = False,
    smooth: float = 0.0,
    atlas: PathLike | None = None,
    labels: PathLike | None = None,
    resample_mask: bool = False,
) -> Maps:
    """Test where subjects' maps are above 0, corrected for all voxels or vertices.

    Give it a model's z maps to find where that model explains structure. The test flips the
    subjects' signs. With `effect`, it is a two-sided test of that effect instead.

    Parameters
    ----------
    maps : path or list of paths
        One map for each subject, all in one space. A path may hold wildcards.
    minus : path or list of paths
        Maps to subtract first, which are paired with the others by subject.
    mask : path, optional
        Test only these voxels or vertices.
    tfce : bool
        Whether the family-wise p comes from threshold-free cluster enhancement, and not from the
        maximum t.
    permutations : int
        The most sign flips or permutations.
    min_subjects : int, optional
        Test the places that this many maps cover. By default, all must.
    alpha : float
        The level at which a result counts as significant.
    seed : int
        The seed of the random numbers.
    threads : int, optional
        How many threads to use. By default, those that the job was given. Results do not depend on
        it.
    surface : path or list of paths
        The mesh of each hemisphere, which maps on the surface need.
    vertex_areas : path or list of paths
        Each vertex's area in mm², in place of the meshes' own.
    participants : path, optional
        A BIDS participants.tsv.
    effect : str, optional
        The column of `participants` to test: two groups, or a number.
    covariates : sequence of str
        Further columns of `participants`, which the test of `effect` allows for.
    pool_sessions : bool
        Whether to average each subject's several files, so that the subject counts once.
    smooth : float
        The full width at half maximum, in millimetres, of a Gaussian that smooths each map.
    atlas : path, optional
        An atlas from which the cluster table names its regions.
    labels : path, optional
        The table that names the atlas's regions.
    resample_mask : bool
        Whether a mask or atlas on another grid is resampled, by nearest neighbour.

    Returns
    -------
    Maps
        "stat-mean", "stat-t", "stat-p", "stat-pfdr", "stat-pfwe" and "stat-coverage", and the
        cluster table. `tfce` adds "stat-tfce", and `effect` adds "stat-effect".

    Examples
    --------
    >>> import wuc_cli as wuc
    >>> spheres = wuc.SphereSettings(radius="6mm")
    >>> model = "sample_data/models/category.tsv"
    >>> for n in range(1, 7):
    ...     maps = wuc.run_searchlight(f"sample_data/sub-0{n}", model, spheres)
    ...     wuc.write_maps(maps, f"maps/sub-0{n}")
    >>> group = wuc.compare_group_maps("maps/sub-*_stat-z_statmap.nii.gz", tfce=True)
    >>> min(group.clusters.column("p_fwe"))
    0.015625
    """
    with job(threads):
        check_range("--permutations", permutations, 2, MAX_RESAMPLES)
        check_range("--alpha", alpha, 1e-9, 0.5)
        check_seed(seed)
        if not atlas and (labels or resample_mask):
            option = "--labels" if labels else "--resample-mask"
            raise InputError(f"{option} is for the atlas that names the clusters. Add --atlas.")
        check_range("--smooth", smooth, 0, _WIDEST_KERNEL)
        check_effect_options(participants, effect, covariates)
        paths, others = join_hemispheres(expand(maps)), join_hemispheres(expand(minus))
        people, subtracted = people_of_maps(paths, others, pool_sessions)
        tested_effect, names = None, [stem(files[0]) for files in people]
        if participants and effect:
            names = participant_labels([measurement(files[0]) for files in people], names)
            tested_effect = read_effect(participants, effect, covariates, names)
        confounds = map_confounds(people, subtracted, tested_effect) if tested_effect else []
        meaning = None if tested_effect else meaning_of_maps(paths, others)
        controls = controls_of_maps([*paths, *others])
        if meaning and controls and meaning != "the conditions differ":
            meaning += f", after controlling for {in_words(controls)},"
        least = len(people) if min_subjects is None else min_subjects
        check_range("--min-subjects", least, 2, len(people))
        space, voxels, values = read_maps(people, subtracted, mask)
        space = on_surface(space, surface, vertex_areas)
        regions = None
        if atlas:
            names_file = Path(labels) if labels else None
            regions = read_atlas(Path(atlas), names_file, space, resample=resample_mask)
        if smooth:
            values = space.smoothed(values, voxels, smooth)
        word = space.channel_word
        coverage = (~np.isnan(values)).sum(0)
        tested = coverage >= least
        if not tested.any():
            raise InputError(
                f"{paths[0]}: no {word} has values in {least} maps. Check that the maps overlap, "
                "or lower --min-subjects."
            )
        if not tested.all():
            note(
                f"{counted(int((~tested).sum()), word)} with values in fewer than {least} maps "
                "are not tested; see the coverage map and --min-subjects."
            )
        if tested_effect:
            tested = _estimable(values, tested, tested_effect, word)
        flips = sign_flips(len(people), permutations, seed)
        exhaustive = len(flips) == 2 ** len(people)
        smallest_p = 1 / min(len(flips), 2 ** int(coverage.max()))
        note(
            f"{'All' if exhaustive else 'A sample of'} {len(flips):,} sign flips "
            f"{'are' if exhaustive else 'is'} used, so the smallest p is 1/{1 / smallest_p:.0f}."
        )
        adjacency = space.adjacency(voxels[tested])
        if tfce and len(adjacency.families) > 1:
            smallest_p *= len(adjacency.families)
            note(
                "TFCE cannot compare areas with volumes, so cortex and subcortex are corrected "
                "apart, each at half of alpha. Their family-wise p is doubled to allow for that."
            )
        if smallest_p > alpha:
            more = "subjects" if exhaustive else "--permutations"
            warn(f"With {len(flips)} sign flips, no p can reach {alpha:g}. It takes more {more}.")
        tests = (
            effect_tests(values[:, tested], tested_effect.design, adjacency, flips, tfce)
            if tested_effect
            else voxel_tests(values[:, tested], adjacency, flips, tfce)
        )
        if tests["stat-p"].min() * len(flips) < 1.5 and tests["stat-pfdr"].min() > alpha:
            note(f"No p can lie under 1/{len(flips)}, which is why no {word} passes the FDR.")
        results = {name: np.full(len(voxels), np.nan) for name in tests}
        for name, statistic in tests.items():
            results[name][tested] = statistic
        settings = {
            "n_subjects": len(people),
            "maps": described_maps(paths[0], "the maps"),
            "minus": described_maps(others[0], "the second maps") if others else None,
            "paired": bool(others),
            "flips": len(flips),
            "exhaustive": exhaustive,
            "correction": "TFCE" if tfce else "maximum t",
            "min_subjects": least,
            "voxels_tested": int(tested.sum()),
            "alpha": alpha,
            "seed": seed,
            "smallest_p": smallest_p,
            "meaning": meaning,
            "effect": tested_effect.settings(names) if tested_effect else None,
            "claim": tested_effect
            and f"{described_maps(paths[0], 'the maps')}{', less the second maps,' * bool(others)} "
            f"depend on {tested_effect.name}: {tested_effect.contrast}",
            "confounds": confounds,
            "controls": controls,
            "pooled_maps": len(paths) + len(others) > len(people) + len(subtracted),
            "smooth": smooth,
            "channel": word,
            "surface": expand(surface),
            "vertex_areas": expand(vertex_areas),
            "extents": [family.extent_column for family in adjacency.families],
        }
        record = provenance("group-maps", settings)
        clusters = replace(_clusters(space, voxels, results, alpha, regions), provenance=record)
        return Maps(space, voxels, {**results, "stat-coverage": coverage}, record, clusters)


def _estimable(values: Array, covered: Array, effect: Effect, word: str) -> Array:
    """Those of the `covered` channels whose subjects suffice to test the effect."""
    estimable = covered.copy()
    estimable[covered] = estimable_voxels(values[:, covered], effect.design)
    if not estimable.any():
        raise InputError(
            f"No {word} is covered by enough subjects to test {effect.name}. Check that the maps "
            "overlap, in both groups if there are two."
        )
    if lost := int(covered.sum() - estimable.sum()):
        note(f"In {counted(lost, word)}, too few subjects have a value to test {effect.name}.")
    return estimable


def voxel_tests(values: Array, adjacency: Adjacency, flips: Array, tfce: bool) -> dict[str, Array]:
    with Progress("Sign flips", len(flips)) as progress:
        test = flip_test(values, flips, progress.advance)
    results = {
        "stat-mean": known_mean(values),
        "stat-t": test.t,
        "stat-p": test.p,
        "stat-pfdr": adjusted(test.p, "fdr"),
        "stat-pfwe": test.p_family,
    }
    if tfce:
        from wuc_cli.core.inference.tfce import tfce_test

        with Progress("TFCE", len(flips)) as progress:
            found = tfce_test(values, flips, adjacency, progress.advance)
        results["stat-tfce"], results["stat-pfwe"] = found
    return results


def _clusters(
    space: Space, voxels: Array, results: dict[str, Array], alpha: float, atlas: Regions | None
) -> Table:
    """The connected sets of voxels with family-wise p ≤ alpha, largest first."""
    adjacency = space.adjacency(voxels)
    significant = np.flatnonzero(results["stat-pfwe"] <= alpha + 1e-12)
    clusters = ranked_clusters(adjacency, significant, results["stat-t"])
    peaks = {"peak_t": "stat-t", "peak_mean": "stat-mean", "p_fwe": "stat-pfwe"}
    peaks |= {"peak_effect": EFFECT_MAP} if EFFECT_MAP in results else {}
    rows: list[tuple[object, ...]] = []
    for number, members in enumerate(clusters, 1):
        peak, extent = members[0], round(float(adjacency.extents[members].sum()), 3)
        by_unit = [extent if family.members[peak] else None for family in adjacency.families]
        at_peak = [float(results[name][peak]) for name in peaks.values()]
        rows.append(
            (number, len(members), *by_unit, *space.place_of(voxels[peak]).values(), *at_peak)
        )
    where = (*(family.extent_column for family in adjacency.families), *space.place_of(voxels[0]))
    columns = ("cluster", "n_voxels", *where, *peaks)
    if atlas is None:
        return Table(columns, rows)
    names = regions_of_clusters([voxels[members] for members in clusters], atlas, space.size)
    return Table((*columns, "regions"), [(*r, name) for r, name in zip(rows, names, strict=True)])
