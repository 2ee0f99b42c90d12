"""Representational similarity analysis with the whitened unbiased cosine.

The names in `__all__` are the public API. Every submodule is internal.
"""

from importlib import import_module
from typing import Any

from wuc_cli.version import __version__ as __version__

# Imported on first use, so that `wuc --help` loads no numerical library.
_HOMES = {
    "InputError": "errors",
    "GlmSettings": "settings",
    "GroupSettings": "settings",
    "NoiseSettings": "settings",
    "RdmSettings": "settings",
    "RegionSettings": "settings",
    "Source": "settings",
    "SphereSettings": "settings",
    "GroupResult": "analysis.group.regions",
    "Maps": "results.maps",
    "RdmSet": "core.results",
    "Table": "core.results",
    "build_model": "analysis.models.building",
    "compare_group": "analysis.group.regions",
    "compare_group_maps": "analysis.group.maps",
    "compare_rdms": "analysis.compare",
    "compute_rdms": "analysis.rdm",
    "distance_covariance": "analysis.rdm",
    "estimate_power": "analysis.power",
    "fit_components": "analysis.fit",
    "fit_glm": "analysis.glm.fitting",
    "fit_nonlinear": "analysis.nonlinear_fit",
    "inspect_source": "analysis.inspect",
    "plot_maps": "report.plot_maps",
    "plot_rdms": "report.plot",
    "read_rdms": "results.rdms.reading",
    "run_searchlight": "analysis.searchlight.run",
    "simulate_study": "analysis.simulate",
    "write_group": "report.pages.group",
    "write_maps": "results.maps",
    "write_rdms": "results.rdms.writing",
    "write_table": "formats.tables.writing",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
