# The one list of public names. Type checkers read it, and so does lazy_loader in __init__.py.
from . import exact as exact, households as households
from .analysis.dynamics.attractors import (
    Attractor as Attractor,
    ForcingDiagram as ForcingDiagram,
    attractor as attractor,
    forcing_diagram as forcing_diagram,
)
from .analysis.dynamics.bifurcation import (
    Bifurcation as Bifurcation,
    BifurcationBranch as BifurcationBranch,
    BifurcationPoint as BifurcationPoint,
    bifurcation as bifurcation,
)
from .analysis.dynamics.endemic import EndemicSummary as EndemicSummary, endemic_summary as endemic_summary
from .analysis.dynamics.equilibria import Equilibrium as Equilibrium, equilibria as equilibria
from .analysis.dynamics.phase_portrait import phase_portrait as phase_portrait
from .analysis.thresholds.attack_rate import attack_rate as attack_rate
from .analysis.thresholds.growth_rate import doubling_time as doubling_time, growth_rate as growth_rate
from .analysis.thresholds.herd_immunity import herd_immunity as herd_immunity
from .analysis.thresholds.r0 import r0 as r0
from .analysis.thresholds.r0_estimators import estimate_r0 as estimate_r0
from .analysis.thresholds.r0_sensitivity import r0_sensitivity as r0_sensitivity
from .analysis.thresholds.r0_symbolic import r0_formula as r0_formula
from .analysis.thresholds.r_effective import r_effective as r_effective
from .decisions.comparison import compare as compare
from .decisions.comparison_result import Comparison as Comparison
from .decisions.optimization import optimize as optimize
from .decisions.optimum import Optimum as Optimum
from .decisions.scaling import with_r0 as with_r0
from .decisions.sensitivity_analysis import sensitivity as sensitivity
from .decisions.sensitivity_result import Sensitivity as Sensitivity
from .distribution import Distribution as Distribution
from .errors import (
    DataError as DataError,
    KermackError as KermackError,
    KermackWarning as KermackWarning,
    LimitError as LimitError,
    ModelError as ModelError,
    NumericalError as NumericalError,
    UnsupportedError as UnsupportedError,
)
from .exact import outbreak_probability as outbreak_probability
from .fitting import (
    FilterResult as FilterResult,
    Fit as Fit,
    Posterior as Posterior,
    fit as fit,
    loglik as loglik,
    particle_filter as particle_filter,
    sample as sample,
    simulate_reports as simulate_reports,
)
from .formats.load import catalog as catalog, load as load, parse as parse
from .formats.sbml import to_sbml as to_sbml
from .live import Explorer as Explorer, explore as explore
from .markov import HittingTime as HittingTime, MarkovChain as MarkovChain
from .model import Model as Model
from .ode.api import solve as solve
from .present.plots import plot as plot
from .present.reporting import report as report
from .stochastic.api import outcomes as outcomes, simulate as simulate
from .tables.case_series import read_cases as read_cases

__version__: str
