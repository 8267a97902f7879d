"""Where a model's equations end up: equilibria, their bifurcations, cycles, and the response to forcing."""

from kermack.deterministic.analysis.dynamics.attractors import attractor, forcing_diagram
from kermack.deterministic.analysis.dynamics.diagram import bifurcation
from kermack.deterministic.analysis.dynamics.endemic import endemic_summary
from kermack.deterministic.analysis.dynamics.portrait import phase_portrait
from kermack.deterministic.analysis.dynamics.steady import equilibria

__all__ = ["attractor", "bifurcation", "endemic_summary", "equilibria", "forcing_diagram", "phase_portrait"]
