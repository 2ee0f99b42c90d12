"""Options of `wuc bids` that would have no effect, which must not pass without a word."""

from dataclasses import fields
from typing import Any

from wuc_cli.errors import InputError, listing
from wuc_cli.record import note, warn
from wuc_cli.settings import GlmSettings, GroupSettings, RdmSettings, RegionSettings
from wuc_cli.study.group import group_prefixes
from wuc_cli.study.plan import DEFAULT_RADIUS, GroupDesign, Recipe, Selection
from wuc_cli.study.steps import stamped_key


def _given(settings: Any, defaults: Any) -> dict[str, str]:
    """The options that differ from their defaults, each as a step's key would show it."""
    return {
        f"--{field.name.replace('masks', 'mask').replace('_', '-')}": f"{field.name}={value!r}"
        for field in fields(settings)
        if (value := getattr(settings, field.name)) != getattr(defaults, field.name)
    }


def check_participant_options(selection: Selection, recipe: Recipe) -> None:
    if selection.first_level:
        for_bold = [*_given(recipe.glm, GlmSettings()), *["--filter"] * bool(selection.filters)]
        if for_bold:
            raise InputError(
                f"{listing(for_bold)}: applies to fitting BOLD data, but --first-level takes "
                "models that are already fitted. Leave out one or the other."
            )
        if selection.derivatives:
            warn("--derivatives is not used, since --first-level says where the data are.")
    has_regions = recipe.regions.masks or recipe.regions.atlas
    if recipe.regions.resample_mask and not has_regions:
        warn("--resample-mask is not used, since there is no --mask or --atlas.")
    if recipe.spheres and has_regions:
        note("--mask and --atlas choose the regions only. The searchlight covers the whole brain.")
    if tests := _given(recipe.group, GroupSettings()) | _given(recipe.design, GroupDesign()):
        note(f"{listing(tests)}: applies to the group level only.")


def check_group_options(selection: Selection, recipe: Recipe) -> None:
    """Both levels may get the same options, but the group cannot change a subject's results."""
    given = _given(recipe.glm, GlmSettings()) | _given(recipe.rdm, RdmSettings())
    given |= _given(recipe.regions, RegionSettings())
    for name in ("select", "rename", "order"):
        if value := getattr(recipe, name):
            given[f"--{name}"] = f"{name}={value!r}"
    if recipe.spheres and recipe.spheres.radius != DEFAULT_RADIUS:
        given["--radius"] = f"radius={recipe.spheres.radius!r}"
    if not recipe.spheres and (recipe.design.smooth or recipe.design.tfce):
        warn("--smooth and --tfce are for maps, and are not used without --searchlight.")
    for prefix in group_prefixes(selection, recipe)[0] if given else ():
        keys = " ".join(stamped_key(prefix, step) for step in ("glm", "rdm", "searchlight"))
        unmet = [
            option
            for option, text in given.items()
            if f"{text}," not in keys and f"{text})" not in keys
        ]
        if unmet and keys.strip():
            warn(
                f"{listing(unmet)}: has no effect on the group level, and the results of "
                f"{prefix.parent.name} were made otherwise. Run the participant level with the "
                "same options first."
            )
            return
