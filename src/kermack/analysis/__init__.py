"""Thresholds, equilibria and bifurcations of the differential equations.

Each part is imported when it is first used, so that R0 does not wait for what continuation or a formula needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kermack.analysis.dynamics.attractors import (
        Attractor as Attractor,
        ForcingDiagram as ForcingDiagram,
        attractor as attractor,
        forcing_diagram as forcing_diagram,
    )
    from kermack.analysis.dynamics.bifurcation import Bifurcation as Bifurcation, bifurcation as bifurcation
    from kermack.analysis.dynamics.endemic import EndemicSummary as EndemicSummary, endemic_summary as endemic_summary
    from kermack.analysis.dynamics.equilibria import Equilibrium as Equilibrium, equilibria as equilibria
    from kermack.analysis.dynamics.phase_portrait import phase_portrait as phase_portrait
    from kermack.analysis.thresholds.attack_rate import attack_rate as attack_rate
    from kermack.analysis.thresholds.growth_rate import doubling_time as doubling_time, growth_rate as growth_rate
    from kermack.analysis.thresholds.herd_immunity import herd_immunity as herd_immunity
    from kermack.analysis.thresholds.r0 import r0 as r0
    from kermack.analysis.thresholds.r0_estimators import estimate_r0 as estimate_r0
    from kermack.analysis.thresholds.r0_sensitivity import r0_sensitivity as r0_sensitivity
    from kermack.analysis.thresholds.r0_symbolic import r0_formula as r0_formula
    from kermack.analysis.thresholds.r_effective import r_effective as r_effective

_EXPORTS = {
    "thresholds.r0": ("r0",),
    "thresholds.r0_symbolic": ("r0_formula",),
    "thresholds.r0_sensitivity": ("r0_sensitivity",),
    "thresholds.r0_estimators": ("estimate_r0",),
    "thresholds.r_effective": ("r_effective",),
    "thresholds.growth_rate": ("doubling_time", "growth_rate"),
    "thresholds.herd_immunity": ("herd_immunity",),
    "thresholds.attack_rate": ("attack_rate",),
    "dynamics.equilibria": ("Equilibrium", "equilibria"),
    "dynamics.endemic": ("EndemicSummary", "endemic_summary"),
    "dynamics.bifurcation": ("Bifurcation", "bifurcation"),
    "dynamics.attractors": ("Attractor", "ForcingDiagram", "attractor", "forcing_diagram"),
    "dynamics.phase_portrait": ("phase_portrait",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_HOMES)

if not TYPE_CHECKING:  # a type checker that saw this would accept any name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module '{__name__}' has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
