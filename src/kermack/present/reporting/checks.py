"""Cross-checks: where the report finds one quantity by two independent methods, they are compared.

A check holds one method's ``value`` against the range that the other allows. That range takes in the sampling error,
and what a limit for large numbers may rightly miss in a small population. So a check that fails means that one of the
two does not describe this outbreak, and a check that cannot tell is not made.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from kermack.formatting import number, percent, span, units
from kermack.model.equations import flows, safe_rates
from kermack.model.roles import hosts_at_start
from kermack.ode.solver import follow
from kermack.present.summaries import RUNS_FOR_A_RANGE

if TYPE_CHECKING:
    from kermack.distribution import Distribution
    from kermack.present.reporting.compute import Findings

Name = Literal["outbreak_probability", "growth_rate", "threshold", "final_size", "peak", "duration", "attack_rate"]

# Sampling error alone fails a check in about one report of ten thousand, or fewer.
_STANDARD_ERRORS, _FALSE_ALARMS = 4.0, 1e-4
_FEWEST_RUNS_FOR_A_MEAN = 100
_LIMIT_ERROR = 0.05  # what a limit for large numbers may miss of a probability, or in proportion of a size
_FEW = 0.1  # the share of the susceptible, or of the equations' outbreak, up to which cases are few
_MINOR_TAIL = 5  # minor outbreaks seldom pass twice their mean by this multiple of their spread
# Growth rates agree within a share of the rate, plus a share of the flow through the cases for one that is near 0.
_OF_GROWTH, _OF_TURNOVER = 0.25, 0.02
_E_FOLDS = 5  # for how long the first cases are followed


@dataclass(frozen=True)
class Check:
    """One method gives ``value``, and another allows from ``low`` to ``high``.

    ``first`` and ``second`` say so in words about the ``subject``, and ``advice`` is for where they disagree.
    """

    value: float
    low: float
    high: float
    subject: str
    first: str
    second: str
    advice: str

    @property
    def agrees(self) -> bool:
        return bool(self.low <= self.value <= self.high)

    @property
    def text(self) -> str:
        said = f"{self.subject} is {self.first}, {'and' if self.agrees else 'but'} {self.second}."
        return said if self.agrees else f"Two answers disagree. {said} {self.advice}"

    def to_dict(self) -> dict[str, Any]:
        return {"value": self.value, "low": self.low, "high": self.high, "agrees": self.agrees, "text": self.text}


def _wilson(share: float, runs: int) -> tuple[float, float]:
    """The score interval of a binomial share (Wilson 1927), which holds for few runs and at 0 and 1."""
    spread = _STANDARD_ERRORS**2 / runs
    middle, half = share + spread / 2, math.sqrt(spread * (share * (1 - share) + spread / 4))
    return (middle - half) / (1 + spread), (middle + half) / (1 + spread)


def _range(low: float, high: float, write: Callable[[float], str]) -> str:
    return " to ".join(dict.fromkeys((write(low), write(high))))


def took_off(findings: Findings) -> tuple[float, float] | None:
    """The share of the runs that were plainly large outbreaks, and the share that were not plainly minor ones.

    The two draw apart in a small population and near the threshold, where the kinds merge. With R the reproduction
    number of the branching process given that it dies out, taken as min(R, 1 / R), minor outbreaks have a mean size of
    m = cases / (1 − R), a variance of m R (1 + R) / (1 − R)², and a tail on the scale of 1 / (1 − R)².
    """
    flat, outcomes, ode, plan = findings.model.flat, findings.outcomes, findings.ode, findings.plan
    effective = findings.overview and findings.overview.effective
    if not (outcomes and ode and plan) or plan.method == "sde" or ode.size is None or effective is None:
        return None
    start = flat.initial_state
    gap = max(1 - min(effective, 1 / effective), 1e-9) if effective else 1.0
    mean = start[flat.carriers].sum() / gap
    minor = 2 * mean + _MINOR_TAIL * (math.sqrt(mean * (1 - gap) * (2 - gap)) / gap + 1 / gap**2)
    large = outcomes.final_size > max(minor, ode.size / 2)
    pool = start[flat.susceptible].sum() if flat.susceptible.any() else math.inf
    are_few = start[flat.cases].sum() <= _FEW * pool
    small = are_few & outcomes.ended & (outcomes.final_size <= min(minor, _FEW * ode.size, _FEW * pool))
    return float(large.mean()), 1 - float(small.mean())


def _outbreak_probability(findings: Findings) -> Check | None:
    branching, shares = findings.branching, took_off(findings)
    if not branching or branching.probability is None or shares is None:
        return None
    if any(note.kind in ("actions", "imports") for note in branching.notes):  # It says that it leaves those out.
        return None
    plan, allowed = findings.need("plan"), _LIMIT_ERROR + _STANDARD_ERRORS * branching.error
    return Check(
        branching.probability,
        max(_wilson(shares[0], plan.runs)[0] - allowed, 0),
        min(_wilson(shares[1], plan.runs)[1] + allowed, 1),
        "The chance of a large outbreak",
        f"{percent(branching.probability)} from the first cases alone",
        f"{_range(*shares, percent)} in {plan.name}",
        "The first figure takes the population to be large, and to stay as it starts, so go by the runs.",
    )


def _growth_rate(findings: Findings) -> Check | None:
    """The growth rate against the early solution, by the bounds of Collatz and Wielandt.

    While the equations are linear, the leading eigenvalue lies between the least and the greatest growth per head among
    the carriers, however they are mixed at the start. The bounds close as the mix settles, and are taken when they are
    first close, or else closest. They widen by the flow into the cases times the share of the uninfected used up.
    """
    flat, found = findings.model.flat, findings.overview
    if not found or found.growth_rate is None or not math.isfinite(rate := found.growth_rate):
        return None
    start, carriers = flat.initial_state, np.flatnonzero(flat.carriers)
    changing = found.has_note("growth_rate", "no-threshold", "starting-rates", "actions")
    if changing or flat.clocked.delays or flat.actions or found.has_note("r0", "imports") or not start[carriers].any():
        return None
    times = np.geomspace(1e-4, 1, 60) * min(findings.until, _E_FOLDS / abs(rate) if rate else math.inf)
    states = follow(flat, times, atol=1e-12 * start[carriers].sum()).T
    gains, losses = (
        flat.evaluate([side[i] for i in carriers], states, times) for side in flows(flat, safe_rates(flat))
    )
    held = np.where(states[carriers] > 0, states[carriers], np.nan)
    slowest, fastest = np.fmin.reduce((gains - losses) / held), np.fmax.reduce((gains - losses) / held)
    infecting = (each.changes for each in flat.transitions if any(n > 0 and flat.carriers[i] for i, n in each.changes))
    pools = sorted({i for changes in infecting for i, n in changes if n < 0 and start[i] and not flat.carriers[i]})
    used = np.abs(states[pools] / start[pools, None] - 1).max(axis=0, initial=0)
    used += start[flat.cases].sum() / (start[flat.susceptible].sum() or math.inf)
    inflow = np.fmax.reduce(gains / held)
    allowed = _OF_GROWTH * abs(rate) + (_OF_TURNOVER + used) * inflow
    if not len(early := np.flatnonzero((used <= _FEW) & np.isfinite(allowed))):
        return None
    width = (fastest - slowest + used * inflow)[early]
    at = early[np.argmax(width <= max(_OF_GROWTH * abs(rate), width.min()))]
    return Check(
        rate,
        slowest[at] - allowed[at],
        fastest[at] + allowed[at],
        "The growth rate",
        f"{number(rate)} per {findings.model.unit or 'unit of time'} at the start",
        f"{_range(slowest[at], fastest[at], number)} early in the solution",
        "This start does not behave as a few cases would, so go by the solution.",
    )


def _threshold(findings: Findings) -> Check | None:
    """R0 against the side of 1 that the equilibria point to. Averaged rates, imports and shares have no such side."""
    flat, found = findings.model.flat, findings.overview
    if not found or not found.r0 or math.isclose(found.r0, 1, rel_tol=1e-6):
        return None
    if not found.is_threshold and not found.has_note("r0", "bistable"):  # The report then draws nothing from R0.
        return None
    resting = [each for each in found.equilibria or () if any(each.state.values())]
    if "time" in flat.features or found.has_note("r0", "imports") or any(each.growth for each in resting):
        return None
    free = [each.stable for each in resting if not each.endemic]
    advice = "R0 tells only what a few cases do once the population has settled, so it does not decide the long run."
    if found.stable_endemic is not None:
        spreads, second = True, "the equations have a stable endemic state"
        advice = "A few cases die out, but an infection that is established can stay, even with R0 below 1."
    elif len(set(free)) == 1:
        spreads, second = not free[0], f"the state with no infection is {'stable' if free[0] else 'unstable'}"
    else:
        return None
    low, high = (1, math.inf) if spreads else (0, 1)
    return Check(found.r0, low, high, "R0", number(found.r0, 4), second, advice)


def _complete_runs(findings: Findings) -> bool:
    """Whether the runs are whole outbreaks of the very Markov chain that the exact answers are for."""
    return bool(findings.outcomes and findings.outcomes.ended.all() and findings.need("plan").method == "exact")


_FAULT = "They should differ only by chance, so trust neither, and please report this model as a fault in kermack."


def _distribution(findings: Findings, law: Distribution | None, sample: str, what: str) -> Check | None:
    """The Kolmogorov–Smirnov distance, against the Dvoretzky–Kiefer–Wolfowitz bound, which holds for any law."""
    if law is None or not _complete_runs(findings):
        return None
    values = np.sort(getattr(findings.outcomes, sample))
    seen, expected = np.searchsorted(values, law.values, side="right") / len(values), law.cdf(law.values)
    at, allowed = np.abs(seen - expected).argmax(), math.sqrt(math.log(2 / _FALSE_ALARMS) / (2 * len(values)))
    return Check(
        expected[at],
        max(seen[at] - allowed, 0),
        min(seen[at] + allowed, 1),
        f"The chance of {what.format(number(law.values[at]))}",
        f"{percent(expected[at])} by the exact distribution",
        f"{percent(seen[at])} in {findings.need('plan').name}",
        _FAULT,
    )


def _duration(findings: Findings) -> Check | None:
    law, unit = findings.duration_law, findings.model.unit
    if law is None or not _complete_runs(findings):
        return None
    times = findings.need("outcomes").duration
    # The law's own spread, since the runs may hold none of the rare long outbreaks that make up its mean.
    if len(times) < _FEWEST_RUNS_FOR_A_MEAN or not 0 < law.std < math.inf:
        return None
    error = max(law.std, times.std()) / math.sqrt(len(times))
    return Check(
        law.mean,
        max(times.mean() - _STANDARD_ERRORS * error, 0),
        times.mean() + _STANDARD_ERRORS * error,
        "The mean duration",
        f"{span(law.mean, unit)} by the exact distribution",
        f"{number(times.mean())} ± {number(error, 2)} {units(unit)} in {findings.need('plan').name}",
        _FAULT,
    )


def _attack_rate(findings: Findings) -> Check | None:
    """The hosts ever infected in the equations, against the middle 95% of the large outbreaks."""
    flat, found, ode, outcomes = findings.model.flat, findings.overview, findings.ode, findings.outcomes
    if not (found and ode and outcomes) or found.attack_rate is None or ode.size is None or ode.end is None:
        return None
    hosts, first = hosts_at_start(flat), flat.initial_state[flat.cases].sum()
    sizes = outcomes.final_size[~outcomes.faded] + first
    if len(sizes) < RUNS_FOR_A_RANGE or not outcomes.ended.all() or not hosts:
        return None
    # The whole population's attack rate is a mean of its levels', and with one level is the figure that is shown.
    levels = found.attack_rate.values
    value = float(np.clip(ode.size + first, hosts * np.nanmin(levels), hosts * np.nanmax(levels)))
    low, high = np.quantile(sizes, (0.025, 0.975))
    mean = float(sizes.mean())
    return Check(
        value / hosts,
        max(min(low, (1 - _LIMIT_ERROR) * mean) - 1, 0) / hosts,
        (max(high, (1 + _LIMIT_ERROR) * mean) + 1) / hosts,
        "The number ever infected",
        f"{number(value)} by the attack rate of the equations",
        f"{_range(low, high, number)} in 95% of the {'large outbreaks' if outcomes.faded.any() else 'runs'}",
        "The equations let a fraction of a case carry the infection on, which whole cases cannot, so go by the runs.",
    )


CHECKS: dict[Name, Callable[[Findings], Check | None]] = {
    "outbreak_probability": _outbreak_probability,
    "growth_rate": _growth_rate,
    "threshold": _threshold,
    "attack_rate": _attack_rate,
    "final_size": lambda found: _distribution(found, found.size_law, "final_size", "at most {} new infections"),
    "peak": lambda found: _distribution(found, found.peak_law, "peak", "a peak of at most {}"),
    "duration": _duration,
}
