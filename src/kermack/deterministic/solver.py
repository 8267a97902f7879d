"""Solving without a Dataset: for fitting, which solves thousands of times, and for analysis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kermack.ensemble import actions as acts
from kermack.model import terms
from kermack.model.flat import Flat, work_out
from kermack.model.terms import Term
from kermack.native.plan import STATE, TIME
from kermack.native.program import compile_program


class Solver:
    """``Solver(flat, cells, free=leaves)(times, values)`` gives a new array ``[cell, time]``.

    ``cells`` are any terms, with ``count`` and ``total`` leaves too. ``free`` are parameter or state leaves, which
    start at ``values``; whatever is defined from them is worked out again. A failure raises a KermackError.
    """

    def __init__(
        self, flat: Flat, cells: Sequence[Term], *, free: Sequence[Term] = (), rtol: float = 1e-8, atol: Any = None
    ) -> None:
        flat.refuse("solve", {"fixed": "Use erlang."})
        self.flat, self.cells, self.free, self.rtol, self.atol = flat, list(cells), list(free), rtol, atol
        n = len(flat.states)
        parts: list[list[Term]] = [[] for _ in range(n + len(flat.counters))]
        for each in flat.transitions:
            for state, change in each.changes:
                parts[state].append(change * each.rate)
            if each.counter >= 0:
                parts[n + each.counter].append(each.rate)
        for state, slope in flat.drifts:
            parts[state].append(slope)
        self.program = compile_program(flat, {"slopes": list(map(terms.add_up, parts)), **acts.action_outputs(flat)})

    def __call__(self, times: np.ndarray, values: Any = ()) -> np.ndarray:
        from scipy.integrate import solve_ivp

        flat, program, n = self.flat, self.program, len(self.flat.states)
        start = work_out(flat.definitions, n, len(flat.parameters), dict(zip(self.free, values, strict=True)))
        w, kept = program.workspace(flat), slice(STATE + n, program.slot["count"])
        w[STATE : kept.stop] = [*start["state"], *start["parameter"]]
        program.run("prepare", w)
        y = np.concatenate([w[STATE : STATE + n], np.zeros(len(flat.counters))])
        tables, agenda = acts.action_tables(flat, program, whole=False), acts.new_agenda(flat)

        def slopes(t: float, y: np.ndarray) -> np.ndarray:
            w[TIME], w[STATE : STATE + n] = t, np.maximum(y[:n], 0)
            program.run("slopes", w)
            return w[program.slot["slopes"] :][: len(y)].copy()

        if flat.actions:
            acts.start_agenda(tables, agenda, w, times)
        t, rows, parameters = 0.0, [], []
        while len(rows) < len(times):
            w[TIME], w[STATE : STATE + n], due = t, y[:n], np.inf
            if flat.actions:
                acts.settle(tables, agenda, w, times, np.ones(4, np.uint64))
                y[:n], due = w[STATE : STATE + n], acts.next_due(agenda)
            if t == times[len(rows)]:
                rows.append(y.copy())
                parameters.append(w[kept].copy())
                continue
            end = min(due, times[len(rows)] if "when" in flat.features else times[-1])
            inside = [*times[(times > t) & (times < end)], end]
            path = solve_ivp(slopes, (t, end), y, "LSODA", inside, rtol=self.rtol, atol=self.atol or 1e-20).y.T
            rows += list(path[:-1])
            parameters += [w[kept].copy()] * (len(path) - 1)
            t, y = end, path[-1].copy()
        table = np.array(rows).T
        count = np.diff(table[n:], prepend=0)
        found = terms.evaluate(
            self.cells, state=table[:n], parameter=np.array(parameters).T, time=times, count=count, total=table[n:]
        )
        return np.array([np.broadcast_to(each, times.shape) for each in found])


def follow(flat: Flat, times: Any, state: Any = None, parameters: Any = None, *, rtol: float = 1e-8) -> np.ndarray:
    """The whole flat state, stages included, as ``[time, state]``, from ``state`` and ``parameters`` at time 0."""
    states = [terms.state(i) for i in range(len(flat.states))]
    free = [*states, *map(terms.parameter, range(len(flat.parameters)))]
    values = [
        *(flat.initial_state if state is None else state),
        *(flat.parameter_values if parameters is None else parameters),
    ]
    return Solver(flat, states, free=free, rtol=rtol)(np.asarray(times, dtype=float), values).T
