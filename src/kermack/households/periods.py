"""Latent and infectious periods, estimated from households of two."""

import functools
import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from kermack.errors import DataError, UnsupportedError, warn
from kermack.households.arguments import choice
from kermack.households.pairs import Pairs, exposure, isolation_loglik, read_pairs, timed_loglik
from kermack.households.results import ATTACK_RATE, AttackRateEstimates, Estimate, common_fields, rows_of
from kermack.households.sheets import Data
from kermack.households.waits import Gamma, Normal, ShiftedExponential, Wait, log_integrals
from kermack.inference import Derived, Parameter, maximise, summarise

_DESIGNS = ("observed", "isolation", "constant")
_LATENT: dict[str, type[Wait]] = {"normal": Normal, "shifted-exponential": ShiftedExponential, "gamma": Gamma}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PeriodFit(AttackRateEstimates):
    """Estimates keyed ``beta``, ``latent_mean``, ``latent_sd``, ``infectious_mean`` and, if free, ``infectious_sd``."""


class PairModel:
    """The likelihood of (β, the latent mean, its sd, the infectious mean, and its sd if that is free)."""

    def __init__(self, pairs: Pairs, design: str, latent: type[Wait], free_sd: bool, parabolic: bool) -> None:
        self.pairs, self.design, self.latent, self.parabolic = pairs, design, latent, parabolic
        self.free_sd = free_sd and design != "constant"
        # A standard deviation below this is as good as 0 to the data, and the integrals would not resolve it.
        self._least_sd = (pairs.chains.moments()[1] or 1.0) / 1000
        # Where periods are seen, most steps of a search change only one of the likelihood's two factors.
        self._timed = functools.lru_cache(maxsize=64)(functools.partial(timed_loglik, pairs))

    def _infectious(self, x: np.ndarray) -> Gamma:
        return Gamma(float(x[3]), float(max(x[4], self._least_sd) if self.free_sd else x[3]))

    def loglik(self, x: np.ndarray, detail: int = 1) -> float:
        beta, mean, sd, period = x[:4].tolist()
        latent, infectious = self.latent(mean, max(sd, self._least_sd)), self._infectious(x)
        if self.design == "isolation":
            return isolation_loglik(self.pairs, beta, latent, infectious, detail)
        if self.design == "constant":
            return self._timed(beta, latent, period, False, detail)
        seen = self.pairs.periods.weights @ infectious.log_density(self.pairs.periods.values[:, 0])
        return self._timed(beta, latent, None, self.parabolic, detail) + seen

    def attack_rate(self, x: np.ndarray) -> float:
        beta, infectious = x[0], self._infectious(x)
        if not self.parabolic:
            return -math.expm1(-beta * x[3] if self.design == "constant" else infectious.log_escape(beta))

        def infects(y: np.ndarray, _: np.ndarray) -> np.ndarray:
            return infectious.log_density(y) + np.log(-np.expm1(-beta * exposure(y, y, parabolic=True)))

        return math.exp(log_integrals(infects, np.zeros(1), np.array([infectious.highest]), 96)[0])

    def parameters(self) -> list[Parameter]:
        """Starting values from moments."""
        pairs = self.pairs
        gap, spread = pairs.chains.moments()
        spread = spread or abs(gap) / 4 or 1.0
        period, period_sd = pairs.periods.moments() if self.design == "observed" else (2 * spread, spread / 2)
        escaped = (pairs.singles.weights.sum() + 0.5) / (pairs.singles.weights.sum() + pairs.chains.weights.sum() + 1)
        beta = -math.log(escaped) / float(exposure(np.array(period), np.array(period), self.parabolic))
        mean, sd = max(gap - 0.4 * period, abs(gap) / 4, spread / 4), 0.7 * spread
        if self.latent is ShiftedExponential and self.design != "isolation":
            sd = max(sd, mean - pairs.chains.values[:, 0].min() + spread / 4)
        starts = {"beta": beta, "latent_mean": mean, "latent_sd": sd, "infectious_mean": period}
        starts |= {"infectious_sd": period_sd or period / 4} if self.free_sd else {}
        return [Parameter(name, start, scale="log") for name, start in starts.items()]


def _error_from_interval(row: Estimate, level: float) -> Estimate:
    """For a likelihood with a corner at each household, whose curvature at one point says little."""
    width = (row.high - row.low) / (2 * NormalDist().inv_cdf((1 + level) / 2))
    return row._replace(standard_error=width if math.isfinite(width + row.standard_error) else math.nan)


def fit_periods(
    data: Data,
    design: str = "observed",
    latent: str = "normal",
    infectious: str = "gamma",
    *,
    infectiousness: str = "constant",
    level: float = 0.95,
) -> PeriodFit:
    """Estimate the latent period, the infectious period and the infection rate ``beta`` from households of two.

    ``data`` has a row for each household: ``primaries`` (1 or 2), and ``start1``, ``end1``, ``start2`` and ``end2``,
    the bounds of each case's infectious period, empty where unseen. The ``design`` is "observed" (starts and ends are
    seen), "isolation" (only ends) or "constant" (only ends, and the infectious period is fixed). ``latent`` is
    "normal", "shifted-exponential" or "gamma", and ``infectious`` is "gamma" or "exponential". With the design
    "observed", ``infectiousness="parabolic"`` makes the rate β(t − start)(end − t).
    """
    design = choice("design", design, _DESIGNS)
    latent = choice("latent distribution", "shifted-exponential" if latent == "exponential" else latent, _LATENT)
    kinds = ("gamma", "exponential", *["constant"] * (design == "constant"))
    infectious = choice("infectious distribution", infectious, kinds)
    parabolic = choice("infectiousness", infectiousness, ("constant", "parabolic")) == "parabolic"
    if parabolic and design != "observed":
        raise UnsupportedError('Parabolic infectiousness needs the starts and the ends. Use the design "observed".')
    pairs = read_pairs(data, design)
    if latent == "gamma" and design != "isolation" and pairs.chains.values[:, 0].min() <= 0:
        raise DataError(
            "In some household with one primary, the second case is no later than the first, which a gamma latent "
            'period rules out. Give it 2 primaries, or use the latent distribution "normal".'
        )
    model = PairModel(pairs, design, _LATENT[latent], infectious == "gamma", parabolic)
    found = maximise(model.loglik, model.parameters(), starts=1 if design == "observed" else 3)
    summary = summarise(found, [Derived(ATTACK_RATE, model.attack_rate, low=0, high=1)], level=level)
    rows, notes = rows_of(summary), list(summary.notes)
    if latent == "shifted-exponential" and design != "isolation" and not parabolic:
        rows = {name: _error_from_interval(row, level) for name, row in rows.items()}
        notes.append("This likelihood has corners, so the standard errors come from the widths of the intervals.")
    with np.errstate(all="ignore"):
        error = abs(model.loglik(summary.maximum.values, detail=4) - summary.maximum.loglik)
    if not error < 0.01:
        notes.append(f"The densities are so sharp that the log-likelihood is good only to about {error:.1g}.")
    if not summary.maximum.converged:
        warn(summary.notes[0])
    period = "fixed" if design == "constant" else infectious + ", with parabolic infectiousness" * parabolic
    return PeriodFit(
        **common_fields(summary, pairs.households, level, notes=tuple(notes)),
        title=f"The {design} design (latent period {latent}; infectious period {period})",
        _rows=rows,
        _keys=tuple(summary.maximum.estimates),
    )
