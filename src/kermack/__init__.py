"""Write an epidemic model once and get every answer about it.

>>> import kermack as km
>>> round(km.r0(km.load("sir").set(beta=0.3, gamma=0.1)), 6)
3.0

Each name is imported when it is first used, so ``import kermack`` loads nothing heavy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kermack._version import __version__ as __version__

if TYPE_CHECKING:
    pass

_EXPORTS = {
    "errors": (
        "DataError",
        "KermackError",
        "KermackWarning",
        "LimitError",
        "ModelError",
        "NumericalError",
        "UnsupportedError",
    ),
    "distribution": ("Distribution",),
    "model": ("Model",),
    "formats.loading": ("catalog", "load", "parse"),
    "formats.sbml": ("to_sbml",),
    "tables.cases": ("read_cases",),
    "markov": ("MarkovChain",),
    "deterministic.solving": ("solve",),
    "deterministic.analysis": (
        "attack_rate",
        "attractor",
        "bifurcation",
        "endemic_summary",
        "equilibria",
        "estimate_r0",
        "forcing_diagram",
        "growth_rate",
        "doubling_time",
        "herd_immunity",
        "phase_portrait",
        "r0",
        "r0_formula",
        "r0_sensitivity",
        "r_effective",
    ),
    "stochastic.simulation": ("outcomes", "simulate"),
    "exact": ("outbreak_probability",),
    "fitting": ("Fit", "fit"),
    "present.reporting": ("report",),
    "present.plots": ("plot",),
}
_NAMESPACES = ("exact", "households")
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted([*_HOMES, *_NAMESPACES])  # noqa: PLE0605


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return import_module(f"kermack.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'kermack' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"kermack.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
