"""The arithmetic of a step, written into a model's own machine code.

With the sizes and weights known to the compiler, and the model's rates inlined, a small model's step is several times
faster than the same loops in a kernel. Each function takes the workspace and the array of ``layout``:

- ``step`` tries the step from ``NOW`` to ``TARGET``, and leaves its polynomials and its ``ERROR``.
- ``place`` puts the components in the workspace as they are at the workspace's time, within that step.
- ``report`` also takes the output times and a run's ``out[cell, time]``. It fills the columns from ``COLUMN`` that are
  before ``LIMIT``, and moves ``COLUMN`` on.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from llvmlite import ir

from kermack.deterministic import tableau
from kermack.deterministic.layout import (
    ATOL,
    COLUMN,
    COLUMNS,
    DEGREE,
    EDGE,
    EMPTY,
    ERROR,
    LIMIT,
    NOW,
    RTOL,
    TARGET,
    VALUES,
    Layout,
)
from kermack.native.plan import STATE, TIME, Plan
from kermack.native.writer import DOUBLE, WORD, Value, Writer, index

# By default errors are relative, down to this share of all the infected (for their states) or of the population.
FLOOR = 1e-30
LEAST = 1e-280
ROUNDING = 1e-14
# The dense output may be off by about four tolerances, since its errors do not add up from step to step.
_DEFECT_WEIGHT = 1 / 32


@dataclass(frozen=True)
class Stepper:
    """The extension of a program. ``lagged``, ``matrices`` and ``totals`` are the first inputs of their kinds."""

    layout: Layout
    infected: tuple[bool, ...]
    lagged: int
    matrices: int
    totals: int
    reads_counts: tuple[int, ...]
    cells: int
    lanes: int = 1

    def __call__(self, module: ir.Module, plan: Plan) -> None:
        _Function(self, module, plan, "step", 2).write_step()
        if self.lanes == 1:
            _Function(self, module, plan, "place", 2).write_place()
            _Function(self, module, plan, "report", 4).write_report()


class _Function(Writer):
    def __init__(self, stepper: Stepper, module: ir.Module, plan: Plan, name: str, arrays: int) -> None:
        super().__init__(module, f"kermack_{name}", [DOUBLE] * arrays, stepper.lanes)
        self.stepper, self.layout, self.slot = stepper, stepper.layout, plan.first
        self.w, self.s = self.arguments[:2]
        self.now = self.load(self.s, NOW)
        self.width = self.ir.fsub(self.load(self.s, TARGET), self.now)

    def at(self, first: int, i: Value, stride: int = 1) -> Value:
        return self.ir.add(i if stride == 1 else self.ir.mul(i, index(stride)), index(first))

    def do(self, op: str, *args: Value | float) -> Value:
        return self.operate(op, [self.number(arg) if isinstance(arg, int | float) else arg for arg in args])

    def fused(self, a: Value, b: Value, c: Value) -> Value:
        return self.intrinsic("fmuladd", a, b, c)

    def larger(self, a: Value, b: Value) -> Value:
        """One instruction, where ``max`` takes four. A NaN in ``b`` comes through."""
        return self.ir.select(self.ir.fcmp_ordered(">", a, b), a, b)

    def run(self, name: str) -> None:
        self.ir.call(self.module.globals[f"kermack_{name}"], [self.w])

    def value(self, i: Value) -> Value:
        return self.load(self.s, self.at(VALUES, i))

    def slope(self, i: Value, stage: int) -> Value:
        return self.load(self.s, self.at(self.layout.slopes + stage, i, tableau.STAGES))

    def coefficient(self, i: Value, power: int) -> Value:
        return self.at(self.layout.polynomial + power, i, DEGREE)

    def weighted(self, i: Value, weights: Sequence[float]) -> Value:
        total, row = self.number(0), self._row(self.s, self.at(self.layout.slopes, i, tableau.STAGES))
        for stage, weight in enumerate(weights):
            if weight:
                slope = self.ir.load(self.ir.gep(row, [index(stage)], inbounds=True), align=8)
                total = self.fused(self.number(weight), slope, total)
        return total

    def put(self, value: Callable[[Value], Value], clip: bool) -> None:
        """Fill the workspace's states and matrices."""
        layout, matrices = self.layout, self.slot["input"] + self.stepper.matrices
        for first, last, slot, people in (
            (0, layout.drifts, STATE, False),
            (layout.drifts, layout.states, STATE, True),
            (layout.states, layout.read, matrices - layout.states, False),
        ):
            if first < last:
                with self.repeat(first, last) as i:
                    found = value(i)
                    if clip and people:
                        empty = self.ir.fcmp_ordered("<", found, self.number(EMPTY))
                        found = self.ir.select(empty, self.number(0), found)
                    self.store(self.w, self.at(slot, i), found)

    def write_stage(self, stage: int) -> None:
        layout, weights = self.layout, tableau.WEIGHTS[stage]
        time = self.fused(self.number(tableau.NODES[stage]), self.width, self.now)
        edge = self.load(self.s, EDGE)
        self.store(self.w, TIME, self.ir.select(self.ir.fcmp_ordered("<", time, edge), time, edge))
        self.put(lambda i: self.fused(self.width, self.weighted(i, weights), self.value(i)), clip=False)
        if waits := layout.first_count - layout.read:
            with self.repeat(0, waits) as j:
                lagged = self.load(self.s, self.at(layout.lags + stage * waits, j))
                self.store(self.w, self.at(self.slot["input"] + self.stepper.lagged, j), lagged)
        self.run("slopes")
        with self.repeat(0, layout.size) as i:
            slope = self.load(self.w, self.at(self.slot["slopes"], i))
            self.store(self.s, self.at(layout.slopes + stage, i, tableau.STAGES), slope)

    def write_step(self) -> None:
        for stage in range(tableau.STAGES):
            self.write_stage(stage)
        with self.repeat(0, self.layout.size) as i:
            whole = self.do("*", self.width, self.weighted(i, tableau.WEIGHTS[tableau.END]))
            first, last = (self.do("*", self.width, self.slope(i, stage)) for stage in (0, tableau.END))
            bend = self.do("-", first, whole)
            higher = [self.do("*", self.width, self.weighted(i, weights)) for weights in tableau.DENSE]
            for power, value in enumerate([whole, bend, self.do("-", self.do("-", whole, last), bend), *higher]):
                self.store(self.s, self.coefficient(i, power), value)
        self.write_error()
        self.finish()

    def extent(self, i: Value) -> Value:
        """The greater size of a component at the step's two ends."""
        end = self.do("+", self.value(i), self.load(self.s, self.coefficient(i, 0)))
        return self.larger(self.do("abs", self.value(i)), self.do("abs", end))

    def write_error(self) -> None:
        """The worst component counts, so that a large model does not average away the error of a rare state."""
        layout, b, do = self.layout, self.ir, self.do
        mask = self.table([int(each) for each in self.stepper.infected] or [0])

        def if_infected(i: Value, yes: Value, no: Value) -> Value:
            return b.select(b.icmp_signed("!=", self.look_up(mask, i), index(0)), yes, no)

        everyone, infected, fifth, third, defect, poison = (self.variable(self.number(0)) for _ in range(6))
        with self.repeat(0, layout.states) as i:
            b.store(do("+", b.load(everyone), self.extent(i)), everyone)
            b.store(do("+", b.load(infected), if_infected(i, self.extent(i), self.number(0))), infected)
        rtol, atol = self.load(self.s, RTOL), self.load(self.s, ATOL)
        general, fine = (do("if", atol, atol, do("+", do("*", b.load(x), FLOOR), LEAST)) for x in (everyone, infected))

        def integral(i: Value) -> Value:
            # A count is judged by what this step adds to it, or by a longer stretch where steps are very short.
            stretch = do("*", do("*", do("+", self.now, 1e-3), 1e-3), do("abs", self.slope(i, 0)))
            return self.larger(stretch, do("abs", self.load(self.s, self.coefficient(i, 0))))

        kinds: list[tuple[int, int, Callable[[Value], Value]]] = [
            (0, layout.states, lambda i: self.fused(rtol, self.extent(i), if_infected(i, fine, general))),
            (layout.states, layout.read, lambda i: do("*", rtol, do("+", self.extent(i), 1e-2))),
            (layout.read, layout.size, lambda i: self.fused(rtol, integral(i), general)),
        ]
        if "noise" in self.slot:
            self.run("noise")
        for first, last, tolerance in kinds:
            with self.repeat(first, last) as i:
                allowed = tolerance(i)
                if "noise" in self.slot:
                    noise = do("*", self.width, self.load(self.w, self.at(self.slot["noise"], i)))
                    allowed = self.fused(noise, self.number(ROUNDING), allowed)
                scale = do("/", self.width, allowed)
                for worst, weights in ((fifth, tableau.ERROR_5), (third, tableau.ERROR_3), (defect, tableau.DEFECT)):
                    b.store(self.larger(do("abs", do("*", scale, self.weighted(i, weights))), b.load(worst)), worst)
                # The defect reads every stage that counts, so 0 times it is NaN if any is not finite.
                probe = do("+", self.weighted(i, tableau.DEFECT), allowed)
                b.store(self.fused(probe, self.number(0), b.load(poison)), poison)
        ratio = do("/", do("*", b.load(third), 0.1), do("+", b.load(fifth), 1e-100))
        error = do("/", b.load(fifth), do("sqrt", self.fused(ratio, ratio, self.number(1))))
        # Rounding swamps the defect where rtol is below about 1e-12.
        between = do("*", b.load(defect), do("min", do("*", rtol, 1e12 * _DEFECT_WEIGHT), _DEFECT_WEIGHT))
        self.store(self.s, ERROR, do("+", self.larger(between, error), b.load(poison)))

    def change_at(self, time: Value) -> Callable[[Value], Value]:
        share = self.do("if", self.width, self.do("/", self.do("-", time, self.now), self.width), 0)
        rest = self.do("-", 1, share)

        def change(i: Value) -> Value:
            value = self.load(self.s, self.coefficient(i, DEGREE - 1))
            for power in range(DEGREE - 2, -1, -1):
                value = self.fused(value, share if power % 2 else rest, self.load(self.s, self.coefficient(i, power)))
            return self.do("*", value, share)

        return change

    def write_place(self) -> None:
        change = self.change_at(self.load(self.w, TIME))
        self.put(lambda i: self.do("+", self.value(i), change(i)), clip=True)
        self.finish()

    def write_report(self) -> None:
        layout, b, (times, out) = self.layout, self.ir, self.arguments[2:]
        limit, columns = self.load(self.s, LIMIT), b.fptosi(self.load(self.s, COLUMNS), WORD)
        counters = self.table(list(self.stepper.reads_counts) or [0])
        with self.repeat(b.fptosi(self.load(self.s, COLUMN), WORD), columns) as column:
            time = self.load(times, column)
            with b.if_then(b.fcmp_ordered(">=", time, limit)):
                self.store(self.s, COLUMN, b.sitofp(column, DOUBLE))
                b.ret_void()
            change = self.change_at(time)
            self.store(self.w, TIME, time)
            self.put(lambda i: self.do("+", self.value(i), change(i)), clip=True)
            with self.repeat(0, len(self.stepper.reads_counts)) as position:
                k = self.look_up(counters, position)
                i, pending = self.at(layout.first_count, k), self.at(layout.pending, k)
                added = change(i)
                count = self.larger(self.number(0), self.do("+", self.load(self.s, pending), added))
                self.store(self.w, self.at(self.slot["count"], k), count)
                self.store(self.s, pending, self.do("neg", added))
                if self.stepper.totals:
                    total = self.larger(self.number(0), self.do("+", self.value(i), added))
                    self.store(self.w, self.at(self.slot["input"] + self.stepper.totals, k), total)
            self.run("cells")
            with self.repeat(0, self.stepper.cells) as cell:
                self.store(
                    out, b.add(b.mul(cell, columns), column), self.load(self.w, self.at(self.slot["cells"], cell))
                )
        self.store(self.s, COLUMN, self.load(self.s, COLUMNS))
        self.finish()
