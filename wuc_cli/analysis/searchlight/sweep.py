"""Going through a mask slab by slab, and through each slab in batches of spheres."""

from pathlib import Path

import numpy as np

from wuc_cli.analysis.caveats import report_misfits
from wuc_cli.analysis.rdm import check_stats, check_whitened_size, singular_cure
from wuc_cli.analysis.searchlight.scoring import MapBuilder
from wuc_cli.core.arrays import Array
from wuc_cli.core.covariance.error_structure import ErrorStructure
from wuc_cli.core.covariance.null_covariance import MAX_DENSE_PAIRS
from wuc_cli.core.distances.patterns import Patterns
from wuc_cli.core.distances.sigma_k_check import MOST_VOXELS, Misfit, pooled_over_voxels
from wuc_cli.core.pairs import count_pairs
from wuc_cli.core.searchlight.slabs import Footprint, Slab, plan_slabs, precision_for
from wuc_cli.errors import InputError, counted, plural
from wuc_cli.loading.meshes import searchlight_meshes
from wuc_cli.loading.patterns import PatternLoader
from wuc_cli.loading.regions import read_mask
from wuc_cli.progress import Progress
from wuc_cli.record import detail, note, warn
from wuc_cli.results.saved_spheres import SphereRdmWriter
from wuc_cli.settings import (
    SIGMA_K_KEYWORDS,
    PathLike,
    SphereSettings,
)
from wuc_cli.spaces.space import Space
from wuc_cli.threads import allowed_threads, parallel_map


class Sweep:
    """Goes through the mask slab by slab."""

    def __init__(
        self, loader: PatternLoader, spheres: SphereSettings, pcm: bool, stats: bool
    ) -> None:
        self._loader, self._spheres, self._pcm, self._stats = loader, spheres, pcm, stats
        self._misfit: Misfit | None = None
        self._sigma_k_checked = loader.settings.sigma_k == "data" or not loader.settings.pairs_runs
        self._space, meshes = loader.space, searchlight_meshes(spheres, loader.first_level.origin)
        self._neighbourhoods = self._space.neighbourhoods(spheres, meshes)
        self._set, self._channel = self._neighbourhoods.word, self._space.channel_word
        self.map_space = self._neighbourhoods.centre_space
        if self._neighbourhoods.size == 1 and spheres.radius:
            warn(
                f"--radius {spheres.radius} reaches no neighbour, "
                f"so each {self._set} is one {self._channel}."
            )
        self._dtype = precision_for(loader.method, loader.settings)
        if loader.settings.distance == "correlation":  # a baseline stays in their patterns
            self._dtype = np.float64
        check_whitened_size(loader.settings, self._neighbourhoods.size)
        # A dropped voxel only leaves a sphere of fixed radius, but in one of fixed count another
        # takes its place: there, correlations must wait until all runs are screened.
        self._streams = (
            (loader.method, loader.origin) == ("multivariate", "residuals")
            and loader.settings.shrinkage != 1
            and loader.settings.distance != "correlation"  # whose whitening takes the residuals
            and not spheres.voxels
        )
        if spheres.mask is None:
            note(f"With no --mask, all usable {plural(self._channel)} are searched.")
        in_mask = self._read(spheres.mask, self._space, spheres.mask_threshold)
        self._voxels = self._neighbourhoods.usable(in_mask)
        self._in_mask = self._voxels
        self.wanted = self._neighbourhoods.centres_over(self._voxels)
        if spheres.centres:
            given = self._read(spheres.centres, self.map_space, None)
            self.wanted = np.intersect1d(given, self.wanted)
            if not len(self.wanted):
                raise InputError(
                    f"{spheres.centres}: has no {self.map_space.channel_word} in the mask. "
                    "Check both files."
                )
            if outside := len(given) - len(self.wanted):
                note(
                    f"{spheres.centres}: {counted(outside, 'centre')} lay outside the mask, and "
                    "had to be left out."
                )
        self._n_small = 0

    def _read(self, path: PathLike | None, space: Space, threshold: float | None) -> Array:
        if path is None:
            return np.arange(space.size)
        resample = self._spheres.resample_mask
        voxels = read_mask(Path(path), space, resample=resample, threshold=threshold)
        if not len(voxels):
            raise InputError(f"{path}: the mask is empty. Give one with voxels in it.")
        return voxels

    def _voxels_of(self, slab: Slab) -> Array:
        layers = self._neighbourhoods.layers(self._voxels)
        return self._voxels[(slab.voxels.start <= layers) & (layers < slab.voxels.stop)]

    def _centres_of(self, slab: Slab) -> Array:
        # Slabs span the layers of the channels, and a disc's centre may lie just beyond these.
        spanned = self._neighbourhoods.layers(self._voxels)
        layers = self._neighbourhoods.centre_layers(self.wanted).clip(spanned.min(), spanned.max())
        return self.wanted[(slab.centres.start <= layers) & (layers < slab.centres.stop)]

    def plan(self, budget: int, n_maps: int) -> list[Slab]:
        loader = self._loader
        multivariate = loader.method == "multivariate"
        n_times = loader.n_times if loader.origin == "residuals" else loader.n_betas
        n_cells = len(loader.first_level.runs) * len(loader.first_level.conditions)
        footprint = Footprint(
            n_betas=max(loader.n_betas, n_cells * loader.settings.pairs_runs),
            held_times=n_times if multivariate and not self._streams else 0,
            reading_bytes=loader.reading_bytes,
            sphere_size=self._neighbourhoods.size,
            n_tables=multivariate * (2 if loader.settings.shrinkage == "auto" else 1),
            item_bytes=np.dtype(self._dtype).itemsize,
            n_threads=allowed_threads(),
            layers_together=self._neighbourhoods.layers_together,
            other_bytes=32 * self._space.size
            + (4 * n_maps + 64) * len(self._voxels)
            + loader.held_bytes
            + self._dense_bytes(),
        )
        neighbourhoods = self._neighbourhoods
        if self._spheres.voxels:
            slabs = plan_slabs(neighbourhoods.layers(self._voxels), 0, footprint, budget)
            if len(slabs) == 1:
                return slabs
            # How far the nearest voxels lie depends on which are usable, so that is found first.
            parts = (self._voxels_of(slab) for slab in slabs)
            usable = [loader.load(part, self._dtype)[1] for part in parts if len(part)]
            self._voxels = np.sort(np.concatenate(usable))
        centres = np.intersect1d(neighbourhoods.centres_over(self._voxels), self.wanted, True)
        if not len(centres):
            raise self._nothing_usable()
        depth = neighbourhoods.depth(self._voxels, centres)
        slabs = plan_slabs(neighbourhoods.layers(self._voxels), depth, footprint, budget)
        return [slab for slab in slabs if len(self._centres_of(slab))]

    def _dense_bytes(self) -> int:
        """What V and its inverse take while they are built, where there is no closed form."""
        n_pairs = count_pairs(len(self._loader.first_level.conditions))
        n_bytes = 6 * 8 * n_pairs**2 * (n_pairs <= MAX_DENSE_PAIRS)
        if n_bytes < 2**25:
            return n_bytes
        probe = self._voxels[len(self._voxels) // 2 :][:1]
        return 0 if self._loader.load(probe, self._dtype)[0].errors.solves_directly else n_bytes

    def _nothing_usable(self) -> InputError:
        return InputError(
            f"{self._spheres.mask or self._loader.first_level.origin}: no {self._set} has "
            f"{counted(self._spheres.min_voxels, f'usable {self._channel}')} or more. Check that "
            f"the mask lies within the data, and --min-voxels. {self._loader.dropped.summary()}"
        )

    def run(
        self, slabs: list[Slab], builder: MapBuilder, writer: SphereRdmWriter | None
    ) -> tuple[Array, Array, ErrorStructure]:
        """The centres of the spheres that were computed, their voxel counts, and the errors."""
        centres: list[Array] = []
        counts: list[Array] = []
        with Progress("Searchlight", 2 * len(self.wanted)) as progress:
            for slab in slabs:
                detail(f"Slices {slab.centres.start} to {slab.centres.stop - 1}")
                first = sum(map(len, centres))
                own, sizes, errors = self._run_slab(slab, first, builder, writer, progress)
                centres.append(own)
                counts.append(sizes)
        if not sum(map(len, centres)):
            raise self._nothing_usable()
        return np.concatenate(centres), np.concatenate(counts), errors

    def _run_slab(
        self,
        slab: Slab,
        first: int,
        builder: MapBuilder,
        writer: SphereRdmWriter | None,
        progress: Progress,
    ) -> tuple[Array, Array, ErrorStructure]:
        from wuc_cli.analysis.searchlight.slab_spheres import SlabSpheres
        from wuc_cli.core.searchlight.distances import SphereEstimator
        from wuc_cli.core.searchlight.other_distances import OtherDistances

        loader, wanted = self._loader, self._centres_of(slab)
        spheres = SlabSpheres(
            self._neighbourhoods,
            wanted,
            self._dtype,
            loader.settings.shrinkage == "auto",
            lambda: progress.advance(len(wanted) / len(loader.first_level.runs)),
        )
        patterns, voxels = loader.load(
            self._voxels_of(slab),
            self._dtype,
            spheres.add_run if self._streams else None,
        )
        if self._pcm and patterns.noise.origin == "other runs":
            raise InputError(
                f"{self._loader.first_level.origin}: pcm needs one prewhitening for all runs, but "
                "here each pair of runs has its own. Give residuals, or use --noise none."
            )
        if not (found := spheres.among(voxels)):
            return voxels[:0], voxels[:0], patterns.errors
        centres, neighbours = found
        large = neighbours.counts >= self._spheres.min_voxels
        if not large.all():
            self._n_small += int((~large).sum())
            centres, neighbours = centres[large], neighbours.take(large)
        if not len(centres):
            return centres, centres, patterns.errors
        if self._stats:
            check_stats(loader.first_level, patterns, loader.settings)
        if not self._sigma_k_checked:
            self._check_sigma_k(patterns, voxels, len(self._voxels_of(slab)) == len(self._voxels))
        builder.use_errors(patterns.errors, self.z_sigma_k)
        estimator = (SphereEstimator if loader.settings.pairs_runs else OtherDistances)(
            patterns,
            neighbours,
            self._loader.settings,
            self._dtype,
            self._pcm,
            lambda share: progress.advance(share * len(wanted)),
            spheres.correlations,
            self._stats,
        )

        def estimate(batch: slice) -> None:
            rdms = estimator(batch)
            builder.add(first + batch.start, rdms, neighbours.counts[batch])
            if writer:
                writer.add(first + batch.start, rdms)
            progress.advance(len(rdms.distances) * estimator.work_per_sphere)

        parallel_map(estimate, neighbours.batches(estimator.batch_size))
        return centres, neighbours.counts, patterns.errors

    def _check_sigma_k(self, patterns: Patterns, voxels: Array, is_whole: bool) -> None:
        """Check one sample of the whole mask, so that the cut into slabs changes no number."""
        sample = self._in_mask[:: 1 + len(self._in_mask) // (4 * MOST_VOXELS)]
        if is_whole:
            betas = patterns.betas[..., np.isin(voxels, sample)]
        else:
            betas = self._loader.load(sample, self._dtype)[0].betas
        self._misfit = pooled_over_voxels(betas, patterns.errors) if betas.size else None
        self._sigma_k_checked = True

    @property
    def z_sigma_k(self) -> Array | None:
        """The Σ_K of the z maps, where the runs contradict one that is not the user's own."""
        overruled = self._loader.settings.sigma_k in SIGMA_K_KEYWORDS
        return self._misfit.sigma_k if self._misfit and overruled else None

    def report(self, mean_distances: Array) -> dict[str, int | str]:
        self._loader.dropped.report()
        if len(self._loader.dropped.voxels):
            self._neighbourhoods.check_covered(
                np.setdiff1d(self._in_mask, self._loader.dropped.voxels)
            )
        report_misfits(
            self._loader.first_level.origin,
            {"the mask": self._misfit},
            "The z maps of models can be off."
            if self.z_sigma_k is None
            else "The z maps of models use a Σ_K from the data of the whole mask instead.",
        )
        singular = int(np.isnan(mean_distances).sum())
        if self._n_small:
            note(f"{counted(self._n_small, self._set)} smaller than --min-voxels are NaN.")
        if singular and self._loader.settings.distance == "correlation":
            warn(f"{counted(singular, self._set)} are NaN. {singular_cure(self._loader.settings)}")
        elif singular:
            warn(
                f"{counted(singular, self._set)} cannot be factorised, and are NaN: their noise "
                f"covariance is singular. {singular_cure(self._loader.settings)}"
            )
        return {
            "neighbourhood": self._set,
            "channel": self._channel,
            "spheres": len(mean_distances),
            "spheres_too_small": self._n_small,
            "spheres_singular": singular,
        }
