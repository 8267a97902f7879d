"""Sobol indices of an SEIR peak from 8,192 base samples, beside SALib over SciPy's odeint at equal accuracy.

Both sides make 40,960 solutions on one thread, and give first-order and total indices with intervals. The error is the
worst in a peak, as a share of that peak, against SciPy's DOP853 at 1e-13 with an event. odeint gets the loosest
tolerance at which it is as accurate as kermack. Its peak is the top of a Hermite cubic on a daily grid, put right by
one short solution to that time, which is far cheaper than a grid as fine as that accuracy would need.

SALib's sampling and analysis are timed whole. Its solutions are timed on every 64th and scaled up; the values that it
analyses are kermack's, at its own samples.
"""

import numba
import numpy as np
from harness import Row, best
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling
from scipy.integrate import odeint, solve_ivp

import kermack as km
from kermack.decisions.evaluator import Evaluator

PEOPLE, SAMPLES, END, EVERY = 1e6, 8192, 365, 64
START, DAYS = np.array([PEOPLE - 100, 0, 100, 0]), np.arange(END + 1.0)
RANGES = {"beta": (0.35, 0.8), "epsilon": (0.15, 0.5), "gamma": (0.08, 0.2)}
PROBLEM = {"num_vars": 3, "names": list(RANGES), "bounds": list(RANGES.values())}
MODEL = km.load("seir").set(dict(zip("SEIR", START, strict=True)))


def slopes(y, t, beta, epsilon, gamma):
    infection, onset, recovery = beta * y[0] * y[2] / PEOPLE, epsilon * y[1], gamma * y[2]
    return np.array([-infection, infection - onset, onset - recovery, recovery])


def exact(row):
    def top(t, y):
        return slopes(y, t, *row)[2]

    found = solve_ivp(lambda t, y: slopes(y, t, *row), (0, END), START, "DOP853", events=top, rtol=1e-13, atol=1e-13)
    return found.y_events[0][:, 2].max()


def with_odeint(function, row, rtol):
    path = odeint(function, START, DAYS, tuple(row), rtol=rtol, atol=rtol)
    rise = row[1] * path[:, 1] - row[2] * path[:, 2]
    day = path[:, 2].argmax()
    day -= rise[day] < 0
    (a, b), change = rise[day : day + 2], path[day + 1, 2] - path[day, 2]
    square, linear = 3 * (a + b) - 6 * change, 6 * change - 4 * a - 2 * b
    later = 2 * a / (np.sqrt(linear**2 - 4 * square * a) - linear)
    return odeint(function, path[day], [0, later], tuple(row), rtol=rtol, atol=rtol)[1, 2]


def run() -> list[Row]:
    ours, found = best(
        lambda: km.sensitivity(MODEL, RANGES, of="peak(I)", samples=SAMPLES, until=END, seed=1, threads=1)
    )
    drawing, rows = best(lambda: sampling.sample(PROBLEM, SAMPLES, calc_second_order=False, seed=1), 1)
    peaks = Evaluator(MODEL, {"peak": "peak(I)"}, free=list(RANGES), until=END)(rows).values[:, 0]
    analysing, theirs = best(lambda: analysis.analyze(PROBLEM, peaks, calc_second_order=False, seed=1), 1)
    frame = found.to_frame()
    if not np.abs([frame["first"] - theirs["S1"], frame.total - theirs["ST"]]).max() < 0.005:
        raise AssertionError(f"Sobol indices: kermack has {frame}, and SALib {theirs}")

    checked = slice(None, None, 1024)
    truth = np.array([exact(row) for row in rows[checked]])
    error, compiled = np.abs(peaks[checked] / truth - 1).max(), numba.njit(slopes)
    for rtol in np.geomspace(1e-6, 1e-13, 22):
        if np.abs([with_odeint(compiled, row, rtol) for row in rows[checked]] / truth - 1).max() <= error:
            break
    else:
        raise AssertionError(f"SEIR peak: odeint never comes within kermack's error of {error:.3g}")

    table, note = [], f"error {error:.1g}; odeint at rtol {rtol:.1g}, timed on 1 in {EVERY} solutions"
    for peer, function, must in (("SALib, odeint", slopes, 20), ("SALib, odeint with Numba", compiled, None)):
        solving, _ = best(lambda f=function: [with_odeint(f, row, rtol) for row in rows[::EVERY]], 1)
        seconds = drawing + EVERY * solving + analysing
        table.append(Row("Sobol indices of an SEIR peak, 8,192 samples", ours, peer, seconds, must, note))
    return table
