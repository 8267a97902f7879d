"""How long to follow a model when nobody says: solve for longer and longer, until the path shows what it does.

The rules are heuristics. They choose only the span of a plot or a table, and never a value within it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kermack.errors import KermackError
from kermack.grids import round_step, stepped_times
from kermack.model import Model, timeline
from kermack.model.equations import flows, safe_rates
from kermack.model.flat import Flat, stages_of
from kermack.model.model import require_model
from kermack.model.wait_forms import with_clocks, with_stages
from kermack.ode.solver import Solver
from kermack.runtime.recording import Recording

_TIDY = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)
_MARGIN = 1.25  # by which the horizon passes a named time, or the time of settling
_NAMED_CYCLES = 3
_ENDLESS_WAIT = 1e12  # a longer wait is a way to switch it off
_FEWEST_INTERVALS = 200

# The search. Each trial adds 2 × _POINTS times, and the first four see too little to tell rest from a slow start.
_GROWTH, _TRIALS, _POINTS = 4, 24, 512
_FEWEST_TIMES_AT_REST = 10 * _POINTS
_MOST_COUNTERS = 200

# Growth, in multiples of the first total: what counts as unbounded, and the least and the most that is shown of it.
_UNBOUNDED, _LEAST_GROWTH, _MOST_GROWTH = 1e12, 100, 1e6
# A row has settled once it stays within this share of its range from its end: a level, or a share of a growing total.
_LEVEL_SETTLED, _SHARE_SETTLED = 0.01, 0.02
# A cell is still if it moves by less than a share of its range, plus what the solver's own error stirs up: a share of
# its level, up to a share of its range. Rounding adds a share of the total.
_STILL, _STIR_OF_LEVEL, _STIR_OF_RANGE, _ROUNDING = 1e-6, 1e-4, 1e-3, 1e-13
_RISING = 1.01  # infection that grows by more is not at rest, however little there is
# An outbreak, in shares of its peak: below which it has died out, and below which it is too small to see.
_EXTINCT, _VISIBLE, _MARGIN_AFTER_OUTBREAK = 1e-7, 1e-3, 1.1
# Waves: how many are shown, and how many must be seen first where they keep their height and where they do not.
_WAVES = 6
_SUSTAINED_WAVES, _CHANGING_WAVES = 5 * _WAVES, 50 * _WAVES
_SAME_HEIGHT = 0.8, 1.25  # the ratios between which two waves are equally high
_NEAR_TOP, _MARGIN_AFTER_TOP = 0.8, 1.5  # the horizon passes the first time at this share of the greatest height
# A peak stands out from the dip before it by a share of its height, and reaches a share of the greatest height.
_PROMINENCE, _LEAST_PEAK = 1e-3, 1e-4


def horizon(model: Model) -> float:
    """The model's ``until``, or else a tidy time that shows what its equations do.

    That is a little past the end of the outbreak, or past settling to a steady level; some waves, if they go on; or
    a hundredfold growth, if there is no bound. It covers every time that the model names. It never raises for a model
    whose equations fail: the method that is then run says why.
    """
    require_model(with_clocks(model))
    if model.until is not None:
        return model.until
    flat = with_stages(model).flat
    waits = flat.evaluate([wait.duration for wait in flat.clocked.delays])
    named = float(waits[waits < _ENDLESS_WAIT].max(initial=timeline.last_named_time(flat, cycles=_NAMED_CYCLES)))
    return _tidy(max(_time_of_interest(flat, named), _MARGIN * named))


def default_times(model: Model, dt: float | None = None) -> np.ndarray:
    """From 0 to the horizon in 200 to 500 round steps; with ``dt``, in steps that are multiples of it."""
    end = horizon(model)
    step = round_step(end, _FEWEST_INTERVALS)
    if dt is None:
        return stepped_times(end, step)
    step = dt * max(1, math.floor(step / dt))
    times = stepped_times(math.ceil(end / dt * (1 - 1e-9)) * dt, step)
    # Multiples of 1/3 have no round form, and one that is rounded down would show the state a step earlier.
    exact = np.append(step * np.arange(len(times) - 1), times[-1])
    return np.where(times < exact * (1 - 1e-14), exact, times)


def lengthening(first: float, trials: int) -> Iterator[float]:
    """The spans for solving for longer and longer: ``first``, then each four times the last, ``trials`` in all."""
    for trial in range(trials):
        yield first * _GROWTH**trial


def _tidy(time: float) -> float:
    power = math.floor(math.log10(time))
    return min(tidy for each in _TIDY if (tidy := float(f"{each}e{power}")) >= time * (1 - 1e-9))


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
    held = [stages_of(cell)[0] for cell in cells if cell.op in ("state", "sum")]
    cells = cells if len(flat.counters) <= _MOST_COUNTERS else cells[: len(held)]
    infected = np.flatnonzero(flat.cases[held])
    people = np.flatnonzero((flat.hosts | flat.carriers)[held]).tolist() or list(range(len(held)))
    quickest = _quickest_time(flat)
    times, answer = np.linspace(0, quickest / 100, _POINTS), 10 * quickest
    try:
        solver = Solver(flat, cells, rtol=1e-6)
        for reached in lengthening(times[-1], _TRIALS):
            times = np.concatenate([times, reached * np.geomspace(1, _GROWTH, 2 * _POINTS + 1)[1:]])
            if times[-1] > 2 * _MARGIN * named:  # the later half of the path, which is judged, is past all that
                path = solver(times)
                if (found := _time_to_show(times, path[infected].sum(axis=0), path[people])) is not None:
                    return found or 10 * quickest
                answer = times[-1]
    except KermackError:
        return answer
    return 100 * quickest


def _time_to_show(times: np.ndarray, infected: np.ndarray, cells: np.ndarray) -> float | None:
    """The time that shows this path, 0 if nothing happens in it, or None if it is too soon to say."""
    if (grown := _time_of_unbounded_growth(times, cells)) is not None:
        return grown
    signal = infected if infected.any() else cells[np.ptp(cells, axis=1).argmax()]
    peaks = _peaks(signal)
    if not _is_at_rest(times, infected, cells):
        needed = _SUSTAINED_WAVES if _keeps_its_height(times, signal) else _CHANGING_WAVES
        return _time_of_waves(times, signal, peaks) if len(peaks) > needed else None
    if infected.any() and infected[-1] < _EXTINCT * infected.max():
        return _MARGIN_AFTER_OUTBREAK * times[np.flatnonzero(infected > _VISIBLE * infected.max())[-1]]
    settled = _MARGIN * _settling_time(times, np.vstack([signal, cells]), _LEVEL_SETTLED)
    if len(peaks) > 1:
        settled = max(settled, times[peaks[:_WAVES][-1]])
    return min(settled, _time_of_waves(times, signal, peaks)) if len(peaks) > _WAVES else settled


def _time_of_unbounded_growth(times: np.ndarray, cells: np.ndarray) -> float | None:
    """When the total has grown enough to see and its make-up has settled; None unless it grows without bound."""
    total = np.abs(cells).sum(axis=0)
    start = total[0] or 1.0
    if not total[-1] > _UNBOUNDED * start:
        return None
    earliest, latest = (times[np.argmax(total > factor * start)] for factor in (_LEAST_GROWTH, _MOST_GROWTH))
    settled = _settling_time(times[total > 0], cells[:, total > 0] / total[total > 0], _SHARE_SETTLED)
    return float(min(max(earliest, settled), latest))


def _is_at_rest(times: np.ndarray, infected: np.ndarray, cells: np.ndarray) -> bool:
    """Whether, over the later half of a path that is long enough to tell, no cell moves and infection does not rise."""
    late, ranges, last = times > times[-1] / 2, np.ptp(cells, axis=1), np.abs(cells[:, -1])
    allowed = _STILL * ranges + np.minimum(_STIR_OF_LEVEL * last, _STIR_OF_RANGE * ranges) + _ROUNDING * last.sum()
    still = (np.ptp(cells[:, late], axis=1) <= allowed).all()
    return bool(still and infected[-1] <= _RISING * infected[late][0] and len(times) > _FEWEST_TIMES_AT_REST)


def _keeps_its_height(times: np.ndarray, signal: np.ndarray) -> bool:
    """Whether the later half of a signal reaches about as high as the quarter before it."""
    late, (low, high) = times > times[-1] / 2, _SAME_HEIGHT
    earlier = signal[~late & (times > times[-1] / 4)].max()
    return bool(low * earlier <= signal[late].max() <= high * earlier)


def _time_of_waves(times: np.ndarray, signal: np.ndarray, peaks: np.ndarray) -> float:
    """The time that shows the first few of many waves, and the rise to the highest."""
    near_top = times[np.argmax(signal > _NEAR_TOP * signal.max())]
    return float(max(times[peaks[_WAVES - 1]], _MARGIN_AFTER_TOP * near_top))


def _settling_time(times: np.ndarray, rows: np.ndarray, share: float) -> float:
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
    return tops[(signal[tops] - dips > _PROMINENCE * heights) & (heights > _LEAST_PEAK * np.abs(signal).max())]
