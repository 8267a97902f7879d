"""The branching process under periodic rates (Bacaër and Ait Dads 2014)."""

from __future__ import annotations

import itertools

import numpy as np

from kermack.deterministic.analysis.thresholds import linear, schedule
from kermack.deterministic.analysis.thresholds.growth import Onset
from kermack.deterministic.analysis.thresholds.orbits import orbit_at_rest
from kermack.deterministic.analysis.thresholds.periodic import periodic_number
from kermack.exact.branching_process import Process, any_survives, greatest_fixed_point


def seasonal_survival(onset: Onset, period: float) -> np.ndarray:
    """The chance of a lasting line from a case of each type at time 0.

    It is the periodic solution of the backward equations −p′ = gain(t, p) − loss(t, p)·p.
    """
    from scipy.integrate import solve_ivp

    structure, parameter = onset.structure, onset.parameter
    process = Process(structure, onset.slopes.per_case, parameter)
    edges = [0.0, *schedule.jumps(structure.case_rates, parameter, 0.0, period), period]
    orbit = orbit_at_rest(structure, onset.state, parameter, edges, min(onset.cycles or [period]))
    if periodic_number(structure, orbit, np.ones(len(onset.state))).value <= 1:
        return np.zeros(len(structure.carriers))

    near = np.tile(np.where(structure.carrier, linear.TINY, onset.state), 2)

    def one_period_back(survival: np.ndarray) -> np.ndarray:
        shape = survival.shape

        def field(time: float, values: np.ndarray, low: float, high: float) -> np.ndarray:
            rates = structure.spread(near, parameter, min(max(time, low), high))[1]
            gain, loss = process.balance(rates, any_survives(process.fresh, values.reshape(shape)))
            return loss.ravel() * values - gain.ravel()

        for end, start in itertools.pairwise(reversed(edges)):
            inside = (start + 1e-11 * period, end - 1e-11 * period)
            run = solve_ivp(field, (end, start), survival.ravel(), "DOP853", rtol=1e-10, atol=1e-100, args=inside)
            survival = run.y[:, -1].reshape(shape)
        return survival

    # Types that cannot infect at all must be held at 0, or one that is never left would count as lasting.
    times = np.concatenate([np.linspace(a, b, 9)[1:-1] for a, b in itertools.pairwise(edges)])
    rates = linear.linearise(structure, orbit.legs[0].path(times), parameter, times).per_case.max(axis=0)
    return greatest_fixed_point(one_period_back, Process(structure, rates, parameter).hopeful(floor=0.0), noise=1e-9)
