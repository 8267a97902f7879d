"""The free parameters of a fit: their names, their bounds, and the scale and range over which each is searched.

The range ends before the equations get too fast to solve in good time. Data often favour a stage of no length at all.
Following its rate to 10⁹ would take minutes and change no answer, so a value at which the stage is over in an instant
stands in for the limit.
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kermack.calendars import Time
from kermack.errors import ModelError, UnsupportedError, listing
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.inference import Parameter
from kermack.inference.parameters import LOG_RANGE
from kermack.model import ranges, settings
from kermack.model.flat import Flat, evaluate_definitions
from kermack.model.frozen_law import FrozenLaw
from kermack.model.laws import AppliedLaw
from kermack.model.ranges import dynamics

_FASTEST = 1e4  # turnovers of a compartment within the time that the data cover
_LEAST_LOG_RANGE = math.log(30)
_STEPS_PER_WAIT = 6  # a delay equation takes a step for each wait, where a rate takes one for about six turnovers
_MOST_BY_DEFAULT = 6
_MOST_FREE = 100
_FROM_ZERO = 0.01  # where the search for a positive parameter starts if the model gives it 0

# Names, or a mapping from names to a pair of bounds. None leaves a bound, or both, to kermack.
Free = str | Iterable[str] | Mapping[str, Sequence[Time | None] | np.ndarray | None]


@dataclass(frozen=True)
class FreeParameter:
    """A leaf of the model that is estimated. ``is_time`` marks the time of an action or of a switch.

    ``is_capped`` marks a factor that was taken to be the share reported, and so held to 1, without being told.
    """

    leaf: Term
    parameter: Parameter
    is_time: bool
    is_capped: bool


class _TurnoverRates:
    """The fastest rate per head, with people spread evenly over the states, before or after any action."""

    def __init__(self, flat: Flat, span: float) -> None:
        self._flat, self._span = flat, span
        self._level = float(np.abs(flat.initial_state).mean()) or 1.0
        turnover = [
            each.rate / self._level for each in flat.transitions if any(change < 0 for _, change in each.changes)
        ]
        turnover += [_STEPS_PER_WAIT / wait.duration for wait in flat.delays]
        turnover += [_STEPS_PER_WAIT / action.period for action in flat.actions]
        changes = (change for action in flat.actions for step in action.steps for change in step)
        later = {each.parameter: each.value for each in changes if each.parameter is not None}
        self._rates = list(dict.fromkeys([*turnover, *terms.substitute(turnover, later)]))

    def log_range(self, leaf: Term, start: float) -> tuple[float, float]:
        """The logarithms of the factors by which a positive parameter may fall and rise from ``start``.

        A first guess may be out by the size of a population. So the range runs on to where the model gets too fast,
        if that is within twice the usual one, and from a start that is too fast already it runs that much further back.
        """
        flat, steps = self._flat, np.arange(0, 2 * LOG_RANGE + 0.25, 0.5)
        with np.errstate(all="ignore"):
            values = evaluate_definitions(
                flat.definitions, len(flat.states), len(flat.parameters), {leaf: start * np.exp([-steps, steps])}
            )
            state = [
                self._level if entry.compartment else x for entry, x in zip(flat.states, values["state"], strict=True)
            ]
            fastest = np.zeros((2, len(steps)))
            for rate in terms.evaluate(self._rates, state=state, parameter=values["parameter"], time=self._span / 2):
                fastest = np.fmax(fastest, self._span * np.abs(rate))
        too_fast = (fastest > np.maximum(_FASTEST, 2 * fastest[:, :1])) & (steps >= _LEAST_LOG_RANGE)
        back = np.log(np.maximum(fastest[:, 0] / np.maximum(fastest.min(axis=1), _FASTEST), 1))
        down, up = np.where(
            too_fast.any(axis=1), steps[too_fast.argmax(axis=1)], LOG_RANGE + np.nan_to_num(back, posinf=0)
        ).tolist()
        return down, up


def dependencies(flat: Flat, roots: Iterable[Term]) -> set[Term]:
    """All that ``roots`` read, directly or through the definitions of parameters."""
    reached = set(terms.walk(roots))
    for leaf, definition in reversed(list(flat.definitions.items())):
        if leaf in reached and leaf.op == "parameter":
            reached.update(terms.walk([definition]))
    return reached


def _initial_values(flat: Flat) -> list[Term]:
    return [definition for leaf, definition in flat.definitions.items() if leaf.op == "state"]


def find_time_parameters(flat: Flat) -> set[Term]:
    """Parameters that are points in time: ``at x``, ``from x``, ``until x``, or ``t < x``."""
    found = {term for action in flat.actions for term in (action.first, action.last) if term is not action.period}
    for term in terms.walk(dynamics(flat)):
        if term.op in terms.COMPARISONS and terms.TIME in term.args:
            found.update(term.args)
    return found


def _reporting_factors(flat: Flat, observed: Sequence[Term]) -> set[Term]:
    """Parameters that only multiply what is observed, as rho does in ``rho * infection``."""
    inside = dependencies(flat, [*dynamics(flat), *_initial_values(flat)])
    return {arg for term in observed if term.op == "*" for arg in term.args if arg.op == "parameter"} - inside


def default_names(flat: Flat, observed: Sequence[Term], held: Collection[Term] = ()) -> list[str]:
    """The parameters that are given as numbers and act on the course, but set no initial value."""
    acting = (
        dependencies(flat, [*dynamics(flat), *observed]) - dependencies(flat, _initial_values(flat)) - flat.structural
    )
    leaves = (leaf for leaf in map(terms.parameter, range(len(flat.parameters))) if leaf not in held)
    names = [flat.parameters[leaf.value] for leaf in leaves if leaf in acting and flat.definitions[leaf].op == "number"]
    if not 0 < len(names) <= _MOST_BY_DEFAULT:
        known = [each.name for each in flat.variables.values() if each.kind in ("parameter", "compartment")]
        raise ModelError(f"Say what to estimate, with free=[...] / --free. Choose from: {listing(known)}.")
    return names


def split_names(text: str) -> list[str]:
    """Names split by commas, except those inside brackets, as in ``C[child, adult]``."""
    return [name.strip() for name in re.split(r",(?![^\[]*\])", text) if name.strip()]


def split_free(free: Any) -> list[tuple[Any, Any]]:
    if isinstance(free, str):
        free = split_names(free)
    if isinstance(free, set | frozenset):
        free = sorted(free, key=str)
    if not isinstance(free, Iterable) or not (names := list(free)):
        raise ModelError(
            f"free lists what to estimate, as in ['beta', 'gamma'] or {{'beta': (0.1, 5)}}, not {free!r:.60}."
        )
    return [(name, free[name] if isinstance(free, Mapping) else None) for name in names]


def read_bounds(name: str, given: Any) -> tuple[float | None, float | None]:
    pair = (None, None) if given is None else tuple(given) if isinstance(given, list | tuple | np.ndarray) else ()
    if len(pair) != 2 or not all(end is None or (isinstance(end, numbers.Real) and end == end) for end in pair):
        raise ModelError(
            f"The bounds of '{name}' must be a pair such as (0.1, 5), with None for an end that is left to kermack, "
            f"not {given!r:.60}. To start the search elsewhere, use model.set."
        )
    low, high = (None if end is None else float(end) for end in pair)
    return low, high


def _parameter(name: str, start: float, low: float, high: float, size: float | None) -> Parameter:
    """On the log scale where it cannot be negative, unless it has a ``size``. A start out of bounds is moved in."""
    if not low < high:
        raise ModelError(f"The bounds of '{name}' are {low:g} and {high:g}. Give the lower first, and let them differ.")
    if not low <= start <= high:
        if math.isfinite(high - low):
            start = math.sqrt(low * high) if low > 0 and size is None else (low + high) / 2
        else:
            start = min(max(start, low), high)
    if low < 0 or size is not None:
        return Parameter(name, start, low=low, high=high, size=size)
    return Parameter(name, start or min(_FROM_ZERO, high / 2), low=low, high=high, scale="log", scanned=True)


def choose_free_parameters(
    flat: Flat,
    free: Free | None,
    observed: Sequence[Term],
    times: np.ndarray,
    laws: Sequence[AppliedLaw] = (),
    priors: Mapping[str, FrozenLaw] | None = None,
    held: Collection[Term] = (),
    *,
    random: bool = False,
) -> list[FreeParameter]:
    """The parameters that ``free`` names, a grouped name standing for each of its levels. ``times`` are the rows'.

    ``observed`` holds the plain expressions of the columns, and ``laws`` the laws of the rest. A value with one of the
    ``priors`` has its range, and may be one that the data say nothing of. The size of a noise or a walk can be
    estimated only by a ``random`` method.
    The ``held`` leaves cannot be free, since each outbreak sets them.

    Unless bounds say otherwise, what starts at or above 0 stays positive, what starts below 0 may have either sign, a
    share stays at most 1 (as does a reporting factor that starts below 1), and a time lies between 0 and the
    end of the data. The likelihood turns or jumps wherever such a time passes a row. So it does with the length of a
    fixed wait, which is the time at which those who start in it leave.
    """
    means = [*observed, *(law.given[name] for law in laws for name in ("mean", "p") if name in law.given)]
    observed = [*observed, *(term for law in laws for term in law.given.values())]
    requested = split_free(default_names(flat, observed, held) if free is None else free)
    chance = dependencies(flat, [size for _, size in (*flat.noises, *flat.walks)])
    used = dependencies(flat, [*dynamics(flat), *observed, *_initial_values(flat)]) | (chance if random else set())
    time_parameters = find_time_parameters(flat)
    shares, factors = ranges.shares(flat, observed, laws), _reporting_factors(flat, means)
    last = float(times[-1])
    turnover = _TurnoverRates(flat, last)
    found: dict[Term, FreeParameter] = {}
    for key, given in requested:
        variable, at = settings.find(flat, key)
        leaves = settings.leaves_of(variable, at)
        if any(leaf in held for leaf in leaves):
            raise ModelError(
                f"'{key}' is taken from the data (initial), so it cannot be estimated. Leave it out of free."
            )
        if not flat.structural.isdisjoint(leaves):
            raise UnsupportedError(
                f"fit cannot estimate '{key}', which sets a number of stages. Fit the model for each value "
                "(model.set), and compare their AIC."
            )
        known = [(priors or {}).get(flat.label(leaf)) for leaf in leaves]
        if variable.kind == "parameter" and leaves[0].op == "parameter" and used.isdisjoint(leaves) and not all(known):
            if not chance.isdisjoint(leaves):
                raise UnsupportedError(
                    f"'{key}' sets only the size of a noise or a walk, which this method leaves out. To estimate it, "
                    "use method='binomial' or 'sde' (--method binomial)."
                )
            raise ModelError(f"'{key}' is in no rate, action or observed expression, so the data cannot estimate it.")
        for leaf, prior in zip(leaves, known, strict=True):
            name = flat.states[leaf.value].label if leaf.op == "state" else flat.parameters[leaf.value]
            if leaf in found:
                raise ModelError(f"free names '{name}' twice. Name it once.")
            start, (low, high) = (
                float(flat.evaluate([leaf])[0]),
                read_bounds(key, settings.with_times(flat, variable, given)),
            )
            if prior is not None:  # the range that it came with is a guess, which bounds overrule
                if low is None:
                    low = prior.low if high is None or high > prior.low else -math.inf
                if high is None:
                    high = prior.high if prior.high > low else math.inf
                prior = prior.uncut.cut(low, high, name)
                low, high = prior.low, prior.high
            if variable.kind == "compartment":
                low, start = max(low or 0.0, 0.0), start or min(1.0, 1e-3 * flat.initial_state.sum()) or 1.0
            if low is None:
                low = 0.0 if start >= 0 and (high is None or high > 0) else -math.inf
            capped = high is None and leaf in factors and 0 <= start < 1 and low < 1
            if high is None:
                most = (
                    last if leaf in time_parameters else 1.0 if capped or (leaf in shares and start <= 1) else math.inf
                )
                high = most if most > low else math.inf
            size = last / 4 if leaf in time_parameters else None
            parameter = _parameter(name, start, low, high, size)
            if leaf in time_parameters or any(wait.duration is leaf and not wait.law for wait in flat.delays):
                parameter = replace(parameter, discontinuities=tuple(times.tolist()))
            if parameter.scale == "log" and variable.kind == "parameter":
                parameter = replace(parameter, log_range=turnover.log_range(leaf, parameter.start))
            found[leaf] = FreeParameter(leaf, parameter, leaf in time_parameters, capped)
    if len(found) > _MOST_FREE:
        raise ModelError(f"free names {len(found):,} values, and fit takes at most {_MOST_FREE}. Free single levels.")
    return list(found.values())
