"""Household studies: chain-binomial models of spread, and inference from tables of households.

>>> import kermack as km
>>> round(km.households.fit("common-cold", "reed-frost").estimates["q"], 4)
0.8838
"""

from kermack.households.comparison import assumptions, compare, homogeneity, moment_estimates
from kermack.households.data import read
from kermack.households.estimation import fit
from kermack.households.goodness_of_fit import ChiSquare
from kermack.households.models import (
    Becker,
    Greenwood,
    HouseholdModel,
    LonginiKoopman,
    RandomHousehold,
    RandomInfectivity,
    ReedFrost,
)
from kermack.households.people_estimation import fit_people
from kermack.households.people_results import PeopleFit
from kermack.households.period_estimation import fit_periods
from kermack.households.results import Fit, PeriodFit, RegressionFit

__all__ = [
    "Becker",
    "ChiSquare",
    "Fit",
    "Greenwood",
    "HouseholdModel",
    "LonginiKoopman",
    "PeopleFit",
    "PeriodFit",
    "RandomHousehold",
    "RandomInfectivity",
    "ReedFrost",
    "RegressionFit",
    "assumptions",
    "compare",
    "fit",
    "fit_people",
    "fit_periods",
    "homogeneity",
    "moment_estimates",
    "read",
]
