"""Thresholds, equilibria and bifurcations of the differential equations.

Each half is imported when it is first used, so that R0 does not wait for what continuation needs.
"""

from importlib import import_module
from typing import Any

_EXPORTS = {
    "thresholds": (
        "attack_rate",
        "doubling_time",
        "estimate_r0",
        "growth_rate",
        "herd_immunity",
        "r0",
        "r0_formula",
        "r0_sensitivity",
        "r_effective",
    ),
    "dynamics": ("attractor", "bifurcation", "endemic_summary", "equilibria", "forcing_diagram", "phase_portrait"),
}
_HOMES = {name: package for package, names in _EXPORTS.items() for name in names}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
