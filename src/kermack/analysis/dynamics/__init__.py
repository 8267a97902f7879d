"""Long-run dynamics: equilibria, their stability and bifurcations, cycles, and the response to forcing."""

from kermack.analysis.dynamics.attractors import Attractor, ForcingDiagram, attractor, forcing_diagram
from kermack.analysis.dynamics.bifurcation import Bifurcation, bifurcation
from kermack.analysis.dynamics.endemic import EndemicSummary, endemic_summary
from kermack.analysis.dynamics.equilibria import Equilibrium, equilibria
from kermack.analysis.dynamics.phase_portrait import phase_portrait

__all__ = [
    "Attractor",
    "Bifurcation",
    "EndemicSummary",
    "Equilibrium",
    "ForcingDiagram",
    "attractor",
    "bifurcation",
    "endemic_summary",
    "equilibria",
    "forcing_diagram",
    "phase_portrait",
]
