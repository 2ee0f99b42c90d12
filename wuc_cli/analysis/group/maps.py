"""`wuc group-maps`: where a group's maps are above 0."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from wuc_cli.analysis.group.map_meaning import described_maps, meaning_of_maps
from wuc_cli.core.arrays import Array
from wuc_cli.core.inference.adjacency import Adjacency
from wuc_cli.core.inference.flipped_maps import flip_test
from wuc_cli.core.inference.subject_means import adjusted, known_mean, sign_flips
from wuc_cli.core.results import Table
from wuc_cli.errors import InputError, counted, listing
from wuc_cli.formats.images.pairing import join_hemispheres
from wuc_cli.formats.images.reading import open_image, read_single_volume
from wuc_cli.formats.paths import entities, expand, refuse_repeats, subject_of
from wuc_cli.job import job
from wuc_cli.loading.meshes import on_surface
from wuc_cli.loading.regions import read_mask
from wuc_cli.progress import Progress
from wuc_cli.record import note, provenance, warn
from wuc_cli.results.maps import Maps
from wuc_cli.settings import MAX_RESAMPLES, PathLike, Paths, check_range, check_seed
from wuc_cli.spaces.space import Space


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
) -> Maps:
    """Test where the subjects' maps, less their `minus` maps, are above 0, by flipping signs.

    The maps are `stat-mean`, `stat-t`, `stat-p`, `stat-pfdr`, `stat-pfwe` and `stat-coverage`.
    With `tfce` there is also `stat-tfce`, and `stat-pfwe` comes from it, not from the maximum t.
    Maps on the surface need `surface`, the mesh of each hemisphere, and may have files of
    `vertex_areas` in mm², which replace the meshes' own.
    """
    with job(threads):
        check_range("--permutations", permutations, 2, MAX_RESAMPLES)
        check_range("--alpha", alpha, 1e-9, 0.5)
        check_seed(seed)
        paths = join_hemispheres(expand(maps))
        others = _paired(paths, join_hemispheres(expand(minus)))
        meaning = meaning_of_maps(paths, others)
        least = len(paths) if min_subjects is None else min_subjects
        check_range("--min-subjects", least, 2, len(paths))
        space, voxels, values = _read_maps(paths, others, mask)
        space = on_surface(space, surface, vertex_areas)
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
        flips = sign_flips(len(paths), permutations, seed)
        exhaustive = len(flips) == 2 ** len(paths)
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
                "apart, each at half of alpha. Their family-wise p is doubled to that end."
            )
        if smallest_p > alpha:
            more = "subjects" if exhaustive else "--permutations"
            warn(f"With {len(flips)} sign flips, no p can reach {alpha:g}. It takes more {more}.")
        found = voxel_tests(values[:, tested], adjacency, flips, tfce)
        if found["stat-p"].min() * len(flips) < 1.5 and found["stat-pfdr"].min() > alpha:
            note(f"No p can lie under 1/{len(flips)}, which is why no {word} passes the FDR.")
        results = {name: np.full(len(voxels), np.nan) for name in found}
        for name, own in found.items():
            results[name][tested] = own
        used = {
            "n_subjects": len(paths),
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
            "channel": word,
            "extents": [family.extent_column for family in adjacency.families],
        }
        record = provenance("group-maps", used)
        clusters = replace(_clusters(space, voxels, results, alpha), provenance=record)
        return Maps(space, voxels, {**results, "stat-coverage": coverage}, record, clusters)


def _paired(paths: list[Path], others: list[Path]) -> list[Path]:
    """The maps to subtract, in the order of `paths`."""
    if len(paths) < 2:
        raise InputError(
            f"{listing(paths)}: is one subject's map, but a group test needs at least two "
            "subjects. Give one map a subject."
        )
    refuse_repeats([*paths, *others], "a map")
    for files, key in ((paths, "model"), (others, "model"), (paths + others, "stat")):
        if len(kinds := {entities(path).get(key) for path in files} - {None}) > 1:
            raise InputError(
                f"{files[0]}: the maps mix the {key}s {listing(sorted(map(str, kinds)))}. "
                "Give one map a subject, all of one model and statistic."
            )
    subjects, theirs = [subject_of(path) for path in paths], [subject_of(path) for path in others]
    if None not in subjects and len(set(subjects)) < len(subjects):
        warn("Some subjects have several maps, but each map counts as a subject of its own.")
    if not others:
        return others
    named = None not in subjects + theirs and len(set(subjects)) == len(subjects)
    if len(others) != len(paths) or (named and set(subjects) != set(theirs)):
        raise InputError(
            f"--minus has {counted(len(others), 'map')} ({listing(others, 3)}), which do not pair "
            f"with the {len(paths)} others ({listing(paths, 3)}). Give one of each a subject."
        )
    if not named:
        note("The maps are paired by position, since sub- entities do not name them all.")
    return [others[theirs.index(subject)] for subject in subjects] if named else others


def _read_maps(
    paths: list[Path], others: list[Path], mask: PathLike | None
) -> tuple[Space, Array, Array]:
    """The grid, the voxels that any map covers, and (subjects, voxels) values with NaN."""
    space = open_image(paths[0]).space
    cure = "Put all subjects in one standard space, on one grid."
    for path in (*paths, *others):
        space.check_holds(open_image(path).space, path, paths[0], cure)
    inside = read_mask(Path(mask), space) if mask else np.arange(space.size)

    def read(path: Path) -> Array:
        own, values = read_single_volume(path, "a subject's map")
        if not np.isnan(values).any() and not values.all():
            note("Maps without NaN are taken to be padded with 0, so exact zeros are missing.")
            values[values == 0] = np.nan
        values = values[space.channels_in(own, inside)].astype(float)
        return np.where(np.isfinite(values), values, np.nan)

    subjects = []
    for index, path in enumerate(paths):
        values = read(path) - read(others[index]) if others else read(path)
        known = np.flatnonzero(~np.isnan(values))
        if not len(known):
            raise InputError(f"{path}: has no value to test. Check the map and any --mask.")
        subjects.append((known, values[known]))
    covered = np.flatnonzero(np.bincount(np.concatenate([known for known, _ in subjects])))
    table = np.full((len(paths), len(covered)), np.nan)
    for row, (known, values) in zip(table, subjects, strict=True):
        row[np.searchsorted(covered, known)] = values
    return space, inside[covered], table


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
        from wuc_cli.core.inference.tfce import tfce_test  # imports numba

        with Progress("TFCE", len(flips)) as progress:
            found = tfce_test(values, flips, adjacency, progress.advance)
        results["stat-tfce"], results["stat-pfwe"] = found
    return results


def _clusters(space: Space, voxels: Array, results: dict[str, Array], alpha: float) -> Table:
    """The connected sets of voxels with family-wise p ≤ alpha, largest first."""
    significant, adjacency = (
        np.flatnonzero(results["stat-pfwe"] <= alpha + 1e-12),
        space.adjacency(voxels),
    )
    significant = significant[np.argsort(-results["stat-t"][significant], kind="stable")]
    labels = adjacency.clusters(significant) if len(significant) else significant
    _, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    extents, rows = np.bincount(labels, adjacency.extents[significant]), []
    for number, cluster in enumerate(np.lexsort((firsts, -sizes)), 1):
        peak = significant[firsts[cluster]]
        at_peak = [float(results[f"stat-{name}"][peak]) for name in ("t", "mean", "pfwe")]
        extent = round(float(extents[cluster]), 3)
        by_unit = [extent if family.members[peak] else None for family in adjacency.families]
        rows.append(
            (
                number,
                int(sizes[cluster]),
                *by_unit,
                *space.place_of(voxels[peak]).values(),
                *at_peak,
            )
        )
    where = (*(family.extent_column for family in adjacency.families), *space.place_of(voxels[0]))
    return Table(("cluster", "n_voxels", *where, "peak_t", "peak_mean", "p_fwe"), rows)
