"""Where a model's equations end up: equilibria, their bifurcations, cycles, and the response to forcing."""

from kermack.analysis.dynamics.attractors import attractor, forcing_diagram
from kermack.analysis.dynamics.bifurcation import bifurcation
from kermack.analysis.dynamics.endemic import endemic_summary
from kermack.analysis.dynamics.equilibria import equilibria
from kermack.analysis.dynamics.phase_portrait import phase_portrait

__all__ = ["attractor", "bifurcation", "endemic_summary", "equilibria", "forcing_diagram", "phase_portrait"]
