"""Solving without a Dataset: for fitting, which solves thousands of times, and for analysis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kermack.deterministic.engine import Engine
from kermack.deterministic.system import system_of
from kermack.ensemble.control import new_control
from kermack.ensemble.variation import Starts
from kermack.model import terms
from kermack.model.flat import Flat
from kermack.model.terms import Term
from kermack.native.plan import STATE
from kermack.native.program import compile_program, slot_of

_PATIENCE = 200


class Solver:
    """``Solver(flat, cells, free=leaves)(times, values)`` gives a new array ``[cell, time]``.

    ``cells`` are any terms, with ``count`` and ``total`` leaves too. ``free`` are parameter or state leaves, which
    start at ``values``. Whatever is defined from them is worked out again, and the model's checks are applied.
    ``times`` must increase from 0 or later, which is not checked. A failure raises a KermackError. ``noise`` is left
    out and nothing warns. Make one Solver and call it often; threads may share it.
    """

    def __init__(
        self,
        flat: Flat,
        cells: Sequence[Term],
        *,
        free: Sequence[Term] = (),
        rtol: float = 1e-8,
        atol: float | None = None,
    ) -> None:
        self.flat, self.cells, self.free, self.rtol, self.atol = flat, list(cells), list(free), rtol, atol
        self._system = system_of(flat, self.cells)
        self._idle: list[Engine] = []
        following = {leaf: leaf for leaf in self.free}
        for leaf, term in flat.definitions.items():
            if leaf not in following and term.op != "number" and following.keys() & terms.walk([term]):
                following[leaf] = terms.substitute([term], following)[0]
        self._slots = np.array([slot_of(flat, leaf) for leaf in following], dtype=np.int64)
        self._checks = [check for check in flat.checks if following.keys() & terms.walk([check.value])]
        derived = [*following.values(), *terms.substitute([check.value for check in self._checks], following)]
        self._program = compile_program(flat, {"derived": derived})
        self._blank = self._program.workspace(flat)
        self._derived = slice(self._program.slot["derived"], self._program.slot["derived"] + len(derived))

    def _starts(self, values: Any) -> Starts:
        w = self._blank.copy()
        w[self._slots[: len(self.free)]] = values
        self._program.run("prepare", w)
        self._program.run("derived", w)
        derived = w[self._derived]
        for check, value in zip(self._checks, derived[len(self._slots) :], strict=True):
            if not check.holds(value):
                raise check.place.error(check.complaint(value))
        return Starts(self._slots, derived[None, : len(self._slots)])

    def __call__(self, times: Any, values: Any = ()) -> np.ndarray:
        try:
            engine = self._idle.pop()
        except IndexError:
            engine = Engine(self._system, self.flat, self.rtol, self.atol)
        try:
            return _one_run(engine, self._starts(values), times)
        finally:
            self._idle.append(engine)


def _one_run(engine: Engine, starts: Starts, times: Any) -> np.ndarray:
    times = np.require(times, float, ["C", "W"])
    out = np.empty((1, engine.system.cells, len(times)))
    engine.begin()
    while not engine.run(starts, times, out, new_control(_PATIENCE), None):
        pass  # Python hears Ctrl-C here
    return out[0]


def follow(
    flat: Flat, times: Any, state: Any = None, parameters: Any = None, *, rtol: float = 1e-8, atol: float | None = None
) -> np.ndarray:
    """The whole flat state, stages included, as ``[time, state]``, from ``state`` and ``parameters`` at time 0.

    Both are whole flat vectors, taken as they are, and default to the model's own. Clocks of fixed waits start at 0.
    """
    start = np.concatenate(
        [flat.initial_state if state is None else state, flat.parameter_values if parameters is None else parameters],
        dtype=float,
    )
    engine = Engine(system_of(flat, [terms.state(i) for i in range(len(flat.states))]), flat, rtol, atol)
    return _one_run(engine, Starts(STATE + np.arange(len(start), dtype=np.int64), start[None]), times).T
