"""The reports of `wuc searchlight` and `wuc group-maps`."""

from dataclasses import replace

import numpy as np

from wuc_cli.analysis.bias import is_correlation_distance
from wuc_cli.core.comparison.measures import PARTIAL, PARTIAL_Z, method_title
from wuc_cli.core.results import Table
from wuc_cli.errors import counted, in_words, plural
from wuc_cli.formats.outputs import Outputs
from wuc_cli.output_names import (
    EFFECT_MAP,
    MEAN_DISTANCE,
    MEAN_DISTANCE_Z,
    N_VOXELS,
    REPORT,
    after_prefix,
    score_map_name,
)
from wuc_cli.report.figures.colours import ScaleChoice
from wuc_cli.report.figures.map_view import Backdrop, MapView, whole_view
from wuc_cli.report.figures.maps import map_panel
from wuc_cli.report.figures.sheet import Sheet
from wuc_cli.report.figures.style import styled
from wuc_cli.report.pages.map_effect_findings import map_effect_finding
from wuc_cli.report.pages.methods import Methods, sigma_k_origin
from wuc_cli.report.pages.page import Page, Picture, cell_text
from wuc_cli.report.plot_maps import map_in_memory, view_of
from wuc_cli.results.maps import Maps, stage_maps
from wuc_cli.settings import PathLike

_MOST_MODELS = 8


def _at(position: list[float]) -> str:
    return "(" + ", ".join(f"{value:.0f}" for value in position) + ") mm"


def _whole(maps: Maps, name: str, title: str, label: str) -> MapView:
    return whole_view(maps.space, map_in_memory(maps, name).values, title, label)


def _picture(maps: Maps, view: MapView, backdrop: Backdrop | None, caption: str) -> Picture:
    backdrop = replace(backdrop or Backdrop(), sources=maps.provenance.get("inputs", ()))
    return Picture.of(Sheet().add(map_panel(view, backdrop)), caption)


def _shown_maps(maps: Maps) -> dict[str, tuple[str, str]]:
    """Each map to draw, with what it shows and the label of its scale."""
    settings = maps.provenance["settings"]
    method = PARTIAL_Z if PARTIAL in settings["methods"] else settings["methods"][0]
    shown = {
        score_map_name(label, method): (
            f"{method_title(method)} of the model {name}",
            "z" if method == PARTIAL_Z else method_title(method),
        )
        for label, name in list(settings["models"].items())[:_MOST_MODELS]
    }
    shown[MEAN_DISTANCE] = "mean distance between conditions", "mean distance"
    if MEAN_DISTANCE_Z in maps.values:
        shown[MEAN_DISTANCE_Z] = "z of the mean distance", "z"
    return shown


def searchlight_report(maps: Maps, backdrop: Backdrop | None = None) -> str:
    settings = maps.provenance["settings"]
    methods = Methods().spheres(settings).distances([settings])
    if settings["models"]:
        methods.comparison(settings["methods"], settings)
    page = Page("Searchlight", maps.provenance, methods, heading="Description")
    sphere, voxels = (
        settings.get("neighbourhood", "sphere"),
        plural(settings.get("channel", "voxel")),
    )
    is_correlation = is_correlation_distance(settings)
    page.findings.append(
        f"These are one subject's maps of {counted(len(maps.voxels), sphere)}. They are not "
        "tested, and pure noise also gives peaks and patches. To find where a model explains "
        f"structure, give every subject's {'Spearman' if is_correlation else 'z'} map to "
        "`wuc group-maps`."
    )
    if is_correlation:
        page.findings.append(
            "The distances are 1 − r, which noise alone raises to about 1, so the map of their "
            "mean does not show where the conditions differ."
        )
    with styled():
        for name, (subject, label) in _shown_maps(maps).items():
            values = maps.values[name]
            if np.isnan(values).all():
                page.findings.append(f"The {subject} is undefined in every {sphere}.")
                continue
            low, middle, high = map(cell_text, np.nanquantile(values, [0.05, 0.5, 0.95]).tolist())
            page.findings.append(
                f"The {subject} has a median of {middle}, and lies between {low} and {high} in "
                f"90% of the {sphere}s."
            )
            view = _whole(maps, name, f"The {subject}", label)
            caption = f"The {subject}, without a threshold. Any slices cut through its peak."
            page.pictures.append(_picture(maps, view, backdrop, caption))
        counts = replace(
            _whole(maps, N_VOXELS, f"The {sphere}s' sizes", f"number of {voxels}"), peaks={}
        )
        caption = f"{sphere.title()}s are smaller, and so noisier, at the edge of the mask."
        page.check_pictures.append(_picture(maps, counts, backdrop, caption))
    facts = {
        f"{sphere}s": len(maps.voxels),
        f"median {voxels}": int(np.median(maps.values[N_VOXELS])),
        "too small": settings.get("spheres_too_small"),
        "singular": settings.get("spheres_singular"),
        f"{voxels} dropped": settings.get("voxels_dropped"),
        "degrees of freedom": settings.get("total_dof"),
        "source of the condition covariance": sigma_k_origin(settings),
    }
    page.checks[f"{sphere.title()}s and noise"] = Table(tuple(facts), [tuple(facts.values())])
    return page.html()


def group_maps_finding(maps: Maps) -> str:
    settings = maps.provenance["settings"]
    if settings["effect"]:
        return map_effect_finding(maps)
    clusters = maps.clusters.records() if maps.clusters else []
    claim = (
        f"{settings['maps']} "
        f"{'exceed ' + settings['minus'] if settings['paired'] else 'are above 0'}"
    )
    level = f"family-wise p ≤ {settings['alpha']:g}, by {settings['correction']}"
    voxel, voxels = maps.space.channel_word, plural(maps.space.channel_word)
    spheres = "discs" if maps.hemispheres else "spheres"
    scope = f" The correction is for all {voxels} of this one test, not for other models or maps."
    if not clusters:
        least = cell_text(float(np.nanmin(maps.values["stat-pfwe"])))
        if settings["smallest_p"] > settings["alpha"]:
            least += ", and no data could have given a significant one"
        return (
            f"In {settings['n_subjects']} subjects, no {voxel} shows that {claim} ({level}); the "
            f"smallest corrected p is {least}."
        )
    largest = clusters[0]
    regions = [name for name in largest.get("regions", "n/a").split("; ") if name != "n/a"]
    lies_in = f" It lies in region{'s' * (len(regions) > 1)} {in_words(regions)}." * bool(regions)
    if settings["meaning"]:
        scope = f" That is evidence that {settings['meaning']} in {spheres} around there.{scope}"
    if settings["correction"] == "TFCE":
        scope += (
            f" TFCE shows an effect somewhere in each cluster, not in every one of its {voxels}."
        )
    return (
        f"In {settings['n_subjects']} subjects, {claim} in "
        f"{counted(sum(row['n_voxels'] for row in clusters), voxel)}, forming "
        f"{counted(len(clusters), 'cluster')} ({level}). The largest has "
        f"{counted(largest['n_voxels'], voxel)} and peaks at {_at([largest[a] for a in 'xyz'])}, "
        f"with t = {cell_text(largest['peak_t'])}.{lies_in}{scope}"
    )


def group_maps_report(maps: Maps, backdrop: Backdrop | None = None) -> str:
    settings = maps.provenance["settings"]
    page = Page(
        "Group maps", maps.provenance, Methods().group_maps(settings), [group_maps_finding(maps)]
    )
    with styled():
        significant = view_of(map_in_memory(maps, "stat-t"), ScaleChoice())
        if significant.shown.any():
            caption = "The group's t, wherever it is significant after correction."
            page.pictures.append(_picture(maps, significant, backdrop, caption))
        name, title, label = "stat-mean", "The mean of the subjects' maps", "mean"
        if effect := settings["effect"]:
            name, title = EFFECT_MAP, f"The effect of {effect['name']}: {effect['contrast']}"
            label = "effect"
        mean = _whole(maps, name, title, label)
        mean = replace(mean, outlined=significant.shown, peaks={})
        caption = f"The group's {label}, without a threshold. Whatever is significant is outlined."
        page.pictures.append(_picture(maps, mean, backdrop, caption))
        coverage = replace(_whole(maps, "stat-coverage", "Coverage", "subjects"), peaks={})
        caption = "The number of subjects whose maps have a value in each place."
        page.check_pictures.append(_picture(maps, coverage, backdrop, caption))
    if maps.clusters:
        page.tables["Clusters"] = maps.clusters
    voxels = plural(maps.space.channel_word)
    facts = {
        f"{voxels} tested": settings["voxels_tested"],
        f"{voxels} dropped for coverage": len(maps.voxels) - settings["voxels_tested"],
        "sign flips": settings["flips"],
        f"{voxels} passing FDR": int((maps.values["stat-pfdr"] <= settings["alpha"]).sum()),
    }
    page.checks["Coverage"] = Table(tuple(facts), [tuple(facts.values())])
    return page.html()


def write_group_maps(maps: Maps, prefix: PathLike, backdrop: Backdrop | None = None) -> None:
    """Write the maps, `PREFIX_clusters.tsv`, `PREFIX_report.html`, and last `PREFIX.json`."""
    report = group_maps_report(maps, backdrop)
    with Outputs() as outputs:
        outputs.write(after_prefix(prefix, REPORT), report)
        stage_maps(outputs, maps, prefix)
