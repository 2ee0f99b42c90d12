"""The sentences of a methods paragraph that are about the cortical surface."""

from collections.abc import Mapping
from typing import Any


def disc_sentences(size: str, settings: Mapping[str, Any]) -> str:
    """`size` is such as "a radius of 10mm"."""
    mesh = "the mean of the white and pial surfaces" if settings.get("white") else "the mesh"
    sentences = [
        f"A searchlight (Kriegeskorte et al., 2006) with {size} was moved over the cortical "
        "surface, and all steps were carried out within each disc.",
        f"Geodesic distances were shortest paths on {mesh}, with straight links across up to three "
        "edges of unfolded triangles.",
    ]
    if settings.get("white"):
        sentences.append(
            "Each disc held the voxels nearest to six evenly spaced points between the white and "
            "the pial surface at each of its vertices, each voxel once."
        )
    if settings.get("channel") == "grayordinate":
        sentences.append("Any subcortical voxels were searched in spheres within each structure.")
    return " ".join(sentences)


def tfce_terms(settings: Mapping[str, Any]) -> str:
    """How the extent was measured, by the kinds of channel that were tested."""
    terms = {
        "area_mm2": "E = 1, H = 2, with the extent as area on the mesh",
        "volume_mm3": "E = 0.5, H = 2, voxels connected by their faces",
    }
    first, *others = (terms[extent] for extent in settings.get("extents", ["volume_mm3"]))
    if not others:
        return first
    return f"in the cortex {first}; in the subcortex {others[0]}; each at half of that level"
