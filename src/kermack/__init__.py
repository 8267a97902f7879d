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
    from kermack import exact as exact, households as households
    from kermack.analysis import (
        attack_rate as attack_rate,
        attractor as attractor,
        bifurcation as bifurcation,
        doubling_time as doubling_time,
        endemic_summary as endemic_summary,
        equilibria as equilibria,
        estimate_r0 as estimate_r0,
        forcing_diagram as forcing_diagram,
        growth_rate as growth_rate,
        herd_immunity as herd_immunity,
        phase_portrait as phase_portrait,
        r0 as r0,
        r0_formula as r0_formula,
        r0_sensitivity as r0_sensitivity,
        r_effective as r_effective,
    )
    from kermack.distribution import Distribution as Distribution
    from kermack.errors import (
        DataError as DataError,
        KermackError as KermackError,
        KermackWarning as KermackWarning,
        LimitError as LimitError,
        ModelError as ModelError,
        NumericalError as NumericalError,
        UnsupportedError as UnsupportedError,
    )
    from kermack.exact import outbreak_probability as outbreak_probability
    from kermack.fitting import Fit as Fit, fit as fit
    from kermack.formats.load import catalog as catalog, load as load, parse as parse
    from kermack.formats.sbml import to_sbml as to_sbml
    from kermack.markov import MarkovChain as MarkovChain
    from kermack.model import Model as Model
    from kermack.ode.api import solve as solve
    from kermack.present.plots import plot as plot
    from kermack.present.reporting import report as report
    from kermack.stochastic.api import outcomes as outcomes, simulate as simulate
    from kermack.tables.case_series import read_cases as read_cases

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
    "formats.load": ("catalog", "load", "parse"),
    "formats.sbml": ("to_sbml",),
    "tables.case_series": ("read_cases",),
    "markov": ("MarkovChain",),
    "ode.api": ("solve",),
    "analysis": (
        "attack_rate",
        "attractor",
        "bifurcation",
        "doubling_time",
        "endemic_summary",
        "equilibria",
        "estimate_r0",
        "forcing_diagram",
        "growth_rate",
        "herd_immunity",
        "phase_portrait",
        "r0",
        "r0_formula",
        "r0_sensitivity",
        "r_effective",
    ),
    "stochastic.api": ("outcomes", "simulate"),
    "exact": ("outbreak_probability",),
    "fitting": ("Fit", "fit"),
    "present.reporting": ("report",),
    "present.plots": ("plot",),
}
_NAMESPACES = ("exact", "households")
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted([*_HOMES, *_NAMESPACES])


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return import_module(f"kermack.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'kermack' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"kermack.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
