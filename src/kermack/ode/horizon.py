"""How long to follow a model when nobody says."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kermack.errors import KermackError
from kermack.expr import terms
from kermack.model import Model
from kermack.model.equations import flows, safe_rates
from kermack.model.flat import Flat, stages_of
from kermack.model.model import require_model
from kermack.ode.solver import Solver
from kermack.runtime.recording import Recording

_TIDY = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)
_GROWTH = 4
_WAVES = 6
_POINTS = 512
_TRIALS = 24
_MOST_COUNTERS = 200


def horizon(model: Model) -> float:
    """The model's ``until``, or else a tidy time that shows what its equations do.

    That is a little past the end of the outbreak, or past settling to a steady level; some waves, if they go on; or
    a hundredfold growth, if there is no bound. It covers every time that the model names. It never raises for a model
    whose equations fail: the method that is then run says why.
    """
    flat = require_model(model)
    if model.until is not None:
        return model.until
    named = _last_named_time(flat)
    return _tidy(max(_time_of_interest(flat, named), 1.25 * named))


def default_times(model: Model, dt: float | None = None) -> np.ndarray:
    """From 0 to the horizon in 200 to 500 round steps; with ``dt``, in steps that are multiples of it."""
    end = horizon(model)
    unit = 10.0 ** math.floor(math.log10(end / 200))
    step = max(factor * unit for factor in (1, 2, 5) if factor == 1 or factor * unit <= end / 200)
    if dt is not None:
        step = dt * max(1, math.floor(step / dt))
    times = np.array([float(f"{k * step:.12g}") for k in range(math.ceil(end / step * (1 - 1e-9)))])
    return np.append(times, end if dt is None else math.ceil(end / dt * (1 - 1e-9)) * dt)


def lengthening(first: float, trials: int) -> Iterator[float]:
    """The spans for solving for longer and longer: ``first``, then each four times the last, ``trials`` in all."""
    for trial in range(trials):
        yield first * _GROWTH**trial


def _tidy(time: float) -> float:
    power = math.floor(math.log10(time))
    return min(tidy for each in _TIDY if (tidy := float(f"{each}e{power}")) >= time * (1 - 1e-9))


def _last_named_time(flat: Flat) -> float:
    """The latest of the model's actions, knots, waits and times that ``t`` is set against; three rounds of a cycle."""
    named = [wait.duration for wait in flat.waits]
    for action in flat.actions:
        named += [action.first, action.last, terms.apply("min", action.first + 3 * action.period, action.last)]
    roots = [*(each.rate for each in flat.transitions), *(action.condition for action in flat.actions)]
    for term in terms.walk([*roots, *(slope for _, slope in flat.drifts)], lambda term: term.reads_time):
        if term.op in ("steps", "linear"):
            named.append(terms.number(term.value[0][-1]))
        elif terms.TIME in term.args and term.op in (*terms.COMPARISONS, "-", "mod"):
            named += [arg * (3 if term.op == "mod" else 1) for arg in term.args if arg.is_static]
    times = flat.evaluate(named)
    return float(times[times < 1e12].max(initial=0))


def _quickest_time(flat: Flat) -> float:
    """About how long the fastest process takes at the start."""
    gains, losses = (flat.evaluate(side) for side in flows(flat, safe_rates(flat)))
    held = np.abs(flat.initial_state)
    with np.errstate(all="ignore"):
        speeds = (gains + losses) / np.where(held > 0, held, held.sum() or 1)
    fastest = speeds[np.isfinite(speeds)].max(initial=0)
    return float(np.clip(1 / fastest, 1e-9, 1e9)) if fastest > 0 else 10.0


def _time_of_interest(flat: Flat, named: float) -> float:
    """Solve over longer and longer spans, on a grid that thins with time, until the end shows what the model does."""
    # With the same outputs as a plain solve, the two share their compiled code.
    cells = Recording.of(flat, None, whole=False).cells(flat)
    held = [flat.states[stages_of(cell)[0]] for cell in cells if cell.op in ("state", "sum")]
    cells = cells if len(flat.counters) <= _MOST_COUNTERS else cells[: len(held)]
    infected = np.flatnonzero([state.infected for state in held])
    people = [i for i, state in enumerate(held) if state.compartment] or list(range(len(held)))
    quickest = _quickest_time(flat)
    times, answer = np.linspace(0, quickest / 100, _POINTS), 10 * quickest
    try:
        solver = Solver(flat, cells, rtol=1e-6)
        for _ in range(_TRIALS):
            times = np.concatenate([times, times[-1] * np.geomspace(1, 4, 2 * _POINTS + 1)[1:]])
            if times[-1] > 2.5 * named:
                path = solver(times)
                if (found := _verdict(times, path[infected].sum(axis=0), path[people])) is not None:
                    return found or 10 * quickest
                answer = times[-1]
    except KermackError:
        return answer
    return 100 * quickest


def _verdict(times: np.ndarray, infected: np.ndarray, cells: np.ndarray) -> float | None:
    """The time that shows this path, 0 if nothing happens in it, or None if it is too soon to say."""
    total = np.abs(cells).sum(axis=0)
    start = total[0] or 1.0
    if total[-1] > 1e12 * start:
        grown = times[np.argmax(total > 100 * start)]
        shares = cells[:, total > 0] / total[total > 0]
        return float(min(max(grown, _settled(times[total > 0], shares, 0.02)), times[np.argmax(total > 1e6 * start)]))
    spreads = np.ptp(cells, axis=1)
    signal = infected if infected.any() else cells[spreads.argmax()]
    peaks = _peaks(signal)
    enough = 0.0
    if len(peaks) > _WAVES:
        enough = max(times[peaks[_WAVES - 1]], 1.5 * times[np.argmax(signal > 0.8 * signal.max())])
    late = times > times[-1] / 2
    moved = np.ptp(cells[:, late], axis=1)
    # The solver's own error stirs a steady level a little.
    still = moved <= 1e-6 * spreads + np.minimum(1e-4 * np.abs(cells[:, -1]), 1e-3 * spreads) + 1e-13 * total[-1]
    resting = infected[-1] <= 1.01 * infected[late][0] and len(times) > 10 * _POINTS
    if still.all() and resting:
        if infected.any() and infected[-1] < 1e-7 * infected.max():
            return 1.1 * times[np.flatnonzero(infected > 1e-3 * infected.max())[-1]]
        settled = 1.25 * _settled(times, np.vstack([signal, cells]), 0.01)
        if len(peaks) > 1:
            settled = max(settled, times[peaks[:_WAVES][-1]])
        return min(settled, enough or np.inf)
    earlier = signal[~late & (times > times[-1] / 4)].max()
    sustained = 0.8 * earlier <= signal[late].max() <= 1.25 * earlier
    return enough if len(peaks) > (5 if sustained else 50) * _WAVES else None


def _settled(times: np.ndarray, rows: np.ndarray, share: float) -> float:
    """The last time at which a row is further from its end than this share of its range."""
    reach = share * np.ptp(rows, axis=1, keepdims=True) + 1e-9 * np.abs(rows[:, -1:])
    return float(times[(np.abs(rows - rows[:, -1:]) > reach).any(axis=0)].max(initial=0))


def _peaks(signal: np.ndarray) -> np.ndarray:
    """The positions of the maxima that are large enough to see, and stand out from the dip before them."""
    tops = 1 + np.flatnonzero((signal[1:-1] > signal[:-2]) & (signal[1:-1] >= signal[2:]))
    if not len(tops):
        return tops
    dips = np.minimum.reduceat(signal, np.append(0, tops))[:-1]
    heights = np.abs(signal[tops])
    return tops[(signal[tops] - dips > 1e-3 * heights) & (heights > 1e-4 * np.abs(signal).max())]
