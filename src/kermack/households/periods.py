"""Latent and infectious periods, estimated from households of two."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from kermack.errors import DataError, UnsupportedError, warn
from kermack.households.arguments import choice
from kermack.households.pairs import Pairs, exposure, isolation_loglik, read_pairs, timed_loglik
from kermack.households.results import ATTACK_RATE, AttackRateEstimates, common_fields, rows_of
from kermack.households.sheets import Data
from kermack.households.waits import Gamma, Normal, ShiftedExponential, Wait, log_integrals
from kermack.inference import Derived, Parameter, maximise, summarise

_DESIGNS = ("observed", "isolation", "constant")
_LATENT = {
    "normal": Normal,
    "shifted-exponential": ShiftedExponential,
    "exponential": ShiftedExponential,
    "gamma": Gamma,
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PeriodFit(AttackRateEstimates):
    """Estimates keyed ``beta``, ``latent_mean``, ``latent_sd``, ``infectious_mean`` and, if free, ``infectious_sd``."""


class PairModel:
    """The likelihood of (β, the latent mean, its sd, the infectious mean, and its sd if that is free)."""

    def __init__(self, pairs: Pairs, design: str, latent: type[Wait], free_sd: bool, parabolic: bool) -> None:
        self.pairs, self.design, self.latent, self.parabolic = pairs, design, latent, parabolic
        self.free_sd = free_sd and design != "constant"
        # Where periods are seen, most steps of a search change only one of the likelihood's two factors.
        self._timed = functools.lru_cache(maxsize=64)(functools.partial(timed_loglik, pairs))

    def loglik(self, x: np.ndarray, detail: int = 1) -> float:
        beta, mean, sd, period = x[:4].tolist()
        latent, infectious = self.latent(mean, sd), Gamma(period, float(x[-1]))
        if self.design == "isolation":
            return isolation_loglik(self.pairs, beta, latent, infectious, detail)
        if self.design == "constant":
            return self._timed(beta, latent, period, False, detail)
        seen = self.pairs.periods.weights @ infectious.log_density(self.pairs.periods.values[:, 0])
        return self._timed(beta, latent, None, self.parabolic, detail) + seen

    def attack_rate(self, x: np.ndarray) -> float:
        beta, infectious = x[0], Gamma(x[3], x[-1])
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
        # Below a thousandth of the gaps' spread, a standard deviation is as good as 0, and the integrals are not.
        return [
            Parameter(name, start, low=min(start, spread) / 1000 * name.endswith("sd"), scale="log")
            for name, start in starts.items()
        ]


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
    design, latent = choice("design", design, _DESIGNS), choice("latent distribution", latent, _LATENT)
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
    fields = common_fields(summary, pairs.households, level)
    with np.errstate(all="ignore"):
        error = abs(model.loglik(summary.maximum.values, detail=4) - summary.maximum.loglik)
    if not error < 0.01:
        fields["notes"] += (
            f"The densities are so sharp, or a gap so far out, that the log-likelihood is good only to about {error:.1g}.",
        )
    if not summary.maximum.converged:
        warn(summary.notes[0])
    period = "fixed" if design == "constant" else infectious
    title = f"A {latent.replace('-', ' ')} latent period and a {period} infectious period (design: {design}"
    return PeriodFit(
        **fields,
        _title=title.replace("a exp", "an exp").replace("A exp", "A shifted exp")
        + ", parabolic infectiousness" * parabolic
        + ")",
        _rows=rows_of(summary),
        _keys=tuple(summary.maximum.estimates),
    )
