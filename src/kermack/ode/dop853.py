"""DOP853: Dormand and Prince's Runge-Kutta method of order 8, with error estimates of orders 5 and 3 and dense output
of order 7 (Hairer, Nørsett and Wanner 1993, Solving Ordinary Differential Equations I, sections II.5, II.6 and II.10).

Stage ``END`` is the step's end, so its row of ``WEIGHTS`` gives the solution. Three more serve the dense output.

The method's own estimates say nothing of the dense output, which can be a thousand times worse than the step's end
where a fast decay holds the step back. So a last stage is added on the interpolant, and ``_DEFECT`` compares the
derivative there with the interpolant's. At θ = 0.7 that difference, times the step size, is 7 to 10 times the
interpolant's worst error in y′ = λy, all over the region of stability.

``Stepper`` writes the arithmetic into a model's own machine code. With the sizes and weights known to the compiler, and
the model's rates inlined, a small model's step is several times faster than the same loops in a kernel. Each function
takes the workspace and the array of ``state``:

- ``step`` tries the step from ``NOW`` to ``TARGET``, and leaves its polynomials and its ``ERROR``.
- ``interpolate`` puts the components in the workspace as they are at the workspace's time, within that step.
- ``report`` also takes the output times and a run's ``out[cell, time]``. It fills the columns from ``COLUMN`` that are
  before ``LIMIT``, and moves ``COLUMN`` on.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from llvmlite import ir

from kermack.codegen.llvm import DOUBLE, WORD, Value, Writer, index
from kermack.codegen.workspace import STATE, TIME, Plan
from kermack.ode.state import (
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

STAGES, END = 17, 12
# By default errors are relative, down to this share of all the infected (for their states) or of the population.
FLOOR = 1e-30
LEAST = 1e-280
ROUNDING = 1e-14
# The dense output may be off by about four tolerances, since its errors do not add up from step to step.
_DEFECT_WEIGHT = 1 / 32

# fmt: off
_NODES = (
    0, 0.05260015195876773, 0.0789002279381516, 0.1183503419072274, 0.2816496580927726, 0.3333333333333333, 0.25,
    0.3076923076923077, 0.6512820512820513, 0.6, 0.8571428571428571, 1.0, 1.0, 0.1, 0.2, 0.7777777777777778,
)
_WEIGHTS = (
    (),
    (0.05260015195876773,),
    (0.0197250569845379, 0.0591751709536137),
    (0.02958758547680685, 0, 0.08876275643042054),
    (0.2413651341592667, 0, -0.8845494793282861, 0.924834003261792),
    (0.037037037037037035, 0, 0, 0.17082860872947386, 0.12546768756682242),
    (0.037109375, 0, 0, 0.17025221101954405, 0.06021653898045596, -0.017578125),
    (0.03709200011850479, 0, 0, 0.17038392571223998, 0.10726203044637328, -0.015319437748624402,
     0.008273789163814023),
    (0.6241109587160757, 0, 0, -3.3608926294469414, -0.868219346841726, 27.59209969944671, 20.154067550477894,
     -43.48988418106996),
    (0.47766253643826434, 0, 0, -2.4881146199716677, -0.590290826836843, 21.230051448181193, 15.279233632882423,
     -33.28821096898486, -0.020331201708508627),
    (-0.9371424300859873, 0, 0, 5.186372428844064, 1.0914373489967295, -8.149787010746927, -18.52006565999696,
     22.739487099350505, 2.4936055526796523, -3.0467644718982196),
    (2.273310147516538, 0, 0, -10.53449546673725, -2.0008720582248625, -17.9589318631188, 27.94888452941996,
     -2.8589982771350235, -8.87285693353063, 12.360567175794303, 0.6433927460157636),
    (0.054293734116568765, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
     0.3111643669578199, -0.1521609496625161, 0.20136540080403034, 0.04471061572777259),
    (0.056167502283047954, 0, 0, 0, 0, 0, 0.25350021021662483, -0.2462390374708025, -0.12419142326381637,
     0.15329179827876568, 0.00820105229563469, 0.007567897660545699, -0.008298),
    (0.03183464816350214, 0, 0, 0, 0, 0.028300909672366776, 0.053541988307438566, -0.05492374857139099, 0, 0,
     -0.00010834732869724932, 0.0003825710908356584, -0.00034046500868740456, 0.1413124436746325),
    (-0.42889630158379194, 0, 0, 0, 0, -4.697621415361164, 7.683421196062599, 4.06898981839711, 0.3567271874552811,
     0, 0, 0, -0.0013990241651590145, 2.9475147891527724, -9.15095847217987),
)
_ERROR_5 = (
    0.01312004499419488, 0, 0, 0, 0, -1.2251564463762044, -0.4957589496572502, 1.6643771824549864,
    -0.35032884874997366, 0.3341791187130175, 0.08192320648511571, -0.022355307863886294,
)
_ERROR_3 = (
    -0.18980075407240762, 0, 0, 0, 0, 4.450312892752409, 1.8915178993145003, -5.801203960010585,
    -0.4226823213237919, -0.1521609496625161, 0.20136540080403034, 0.02265179219836082,
)
_DENSE = (
    (-8.428938276109013, 0, 0, 0, 0, 0.5667149535193777, -3.0689499459498917, 2.38466765651207, 2.117034582445028,
     -0.871391583777973, 2.2404374302607883, 0.6315787787694688, -0.08899033645133331, 18.148505520854727,
     -9.194632392478356, -4.436036387594894),
    (10.427508642579134, 0, 0, 0, 0, 242.28349177525817, 165.20045171727028, -374.5467547226902,
     -22.113666853125306, 7.733432668472264, -30.674084731089398, -9.332130526430229, 15.697238121770845,
     -31.139403219565178, -9.35292435884448, 35.81684148639408),
    (19.985053242002433, 0, 0, 0, 0, -387.0373087493518, -189.17813819516758, 527.8081592054236, -11.57390253995963,
     6.8812326946963, -1.0006050966910838, 0.7777137798053443, -2.778205752353508, -60.19669523126412,
     84.32040550667716, 11.99229113618279),
    (-25.69393346270375, 0, 0, 0, 0, -154.18974869023643, -231.5293791760455, 357.6391179106141, 93.40532418362432,
     -37.45832313645163, 104.0996495089623, 29.8402934266605, -43.53345659001114, 96.32455395918828,
     -39.17726167561544, -149.72683625798564),
)
# fmt: on
_PROBE = 0.7


def _interpolant(share: complex) -> np.ndarray:
    """The stages' weights in the dense output at this share of the step."""
    whole, stage = np.pad(_WEIGHTS[END], (0, len(_NODES) - END)), np.eye(len(_NODES))
    coefficients = [whole, stage[0] - whole, 2 * whole - stage[0] - stage[END], *_DENSE]
    basis = np.cumprod([1 - share if power % 2 else share for power in range(len(coefficients))])
    return basis @ np.array(coefficients)


NODES = (*_NODES, _PROBE)
WEIGHTS = (*_WEIGHTS, tuple(_interpolant(_PROBE).tolist()))
# A tiny imaginary step gives the derivative exactly.
_DEFECT = (*(_interpolant(_PROBE + 1e-30j).imag * 1e30).tolist(), -1.0)


@dataclass(frozen=True)
class Stepper:
    """The extension of a program. ``lagged`` and ``matrices`` are the first inputs of their kinds.

    Outputs read the counters ``reads_counts``, and their totals too if ``totals``. Conditions read those ``watched``.
    """

    layout: Layout
    infected: tuple[bool, ...]
    lagged: int
    matrices: int
    totals: bool
    watched: tuple[int, ...]
    reads_counts: tuple[int, ...]
    cells: int
    lanes: int = 1

    def __call__(self, module: ir.Module, plan: Plan) -> None:
        _Function(self, module, plan, "step", 2).write_step()
        if self.lanes == 1 or "watched" in plan.first:
            _Function(self, module, plan, "interpolate", 2).write_interpolate()
        if self.lanes == 1:
            _Function(self, module, plan, "report", 4).write_report()


class _Function(Writer):
    def __init__(self, stepper: Stepper, module: ir.Module, plan: Plan, name: str, arrays: int) -> None:
        super().__init__(module, f"kermack_{name}", [DOUBLE] * arrays, stepper.lanes)
        self.stepper, self.layout, self.slot = stepper, stepper.layout, plan.first
        self.w, self.s = self.arguments[:2]
        self.now = self.load(self.s, NOW)
        self.h = self.ir.fsub(self.load(self.s, TARGET), self.now)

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

    def derivative(self, i: Value, stage: int) -> Value:
        return self.load(self.s, self.at(self.layout.stages + stage, i, STAGES))

    def coefficient(self, i: Value, power: int) -> Value:
        return self.at(self.layout.polynomial + power, i, DEGREE)

    def weighted(self, i: Value, weights: Sequence[float]) -> Value:
        total, row = self.number(0), self._row(self.s, self.at(self.layout.stages, i, STAGES))
        for stage, weight in enumerate(weights):
            if weight:
                derivative = self.ir.load(self.ir.gep(row, [index(stage)], inbounds=True), align=8)
                total = self.fused(self.number(weight), derivative, total)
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
        layout, weights = self.layout, WEIGHTS[stage]
        time = self.fused(self.number(NODES[stage]), self.h, self.now)
        edge = self.load(self.s, EDGE)
        self.store(self.w, TIME, self.ir.select(self.ir.fcmp_ordered("<", time, edge), time, edge))
        self.put(lambda i: self.fused(self.h, self.weighted(i, weights), self.value(i)), clip=False)
        if waits := layout.first_count - layout.read:
            with self.repeat(0, waits) as j:
                lagged = self.load(self.s, self.at(layout.lags + stage * waits, j))
                self.store(self.w, self.at(self.slot["input"] + self.stepper.lagged, j), lagged)
        self.run("rhs")
        with self.repeat(0, layout.size) as i:
            derivative = self.load(self.w, self.at(self.slot["rhs"], i))
            self.store(self.s, self.at(layout.stages + stage, i, STAGES), derivative)

    def write_step(self) -> None:
        for stage in range(STAGES):
            self.write_stage(stage)
        with self.repeat(0, self.layout.size) as i:
            whole = self.do("*", self.h, self.weighted(i, WEIGHTS[END]))
            first, last = (self.do("*", self.h, self.derivative(i, stage)) for stage in (0, END))
            bend = self.do("-", first, whole)
            higher = [self.do("*", self.h, self.weighted(i, weights)) for weights in _DENSE]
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

        everyone, infected, fifth, third, defect, nan_flag = (self.variable(self.number(0)) for _ in range(6))
        with self.repeat(0, layout.states) as i:
            b.store(do("+", b.load(everyone), self.extent(i)), everyone)
            b.store(do("+", b.load(infected), if_infected(i, self.extent(i), self.number(0))), infected)
        rtol, atol = self.load(self.s, RTOL), self.load(self.s, ATOL)
        general, fine = (do("if", atol, atol, do("+", do("*", b.load(x), FLOOR), LEAST)) for x in (everyone, infected))

        def integral(i: Value) -> Value:
            # A count is judged by what this step adds to it, or by a longer stretch where steps are very short.
            stretch = do("*", do("*", do("+", self.now, 1e-3), 1e-3), do("abs", self.derivative(i, 0)))
            return self.larger(stretch, do("abs", self.load(self.s, self.coefficient(i, 0))))

        kinds: list[tuple[int, int, Callable[[Value], Value]]] = [
            (0, layout.states, lambda i: self.fused(rtol, self.extent(i), if_infected(i, fine, general))),
            (layout.states, layout.read, lambda i: do("*", rtol, do("+", self.extent(i), 1e-2))),
            (layout.read, layout.size, lambda i: self.fused(rtol, integral(i), general)),
        ]
        if "roundoff" in self.slot:
            self.run("roundoff")
        for first, last, tolerance in kinds:
            with self.repeat(first, last) as i:
                allowed = tolerance(i)
                if "roundoff" in self.slot:
                    roundoff = do("*", self.h, self.load(self.w, self.at(self.slot["roundoff"], i)))
                    allowed = self.fused(roundoff, self.number(ROUNDING), allowed)
                scale = do("/", self.h, allowed)
                for worst, weights in ((fifth, _ERROR_5), (third, _ERROR_3), (defect, _DEFECT)):
                    b.store(self.larger(do("abs", do("*", scale, self.weighted(i, weights))), b.load(worst)), worst)
                # The defect reads every stage that counts, so 0 times it is NaN if any is not finite.
                probe = do("+", self.weighted(i, _DEFECT), allowed)
                b.store(self.fused(probe, self.number(0), b.load(nan_flag)), nan_flag)
        ratio = do("/", do("*", b.load(third), 0.1), do("+", b.load(fifth), 1e-100))
        error = do("/", b.load(fifth), do("sqrt", self.fused(ratio, ratio, self.number(1))))
        # Rounding swamps the defect where rtol is below about 1e-12.
        between = do("*", b.load(defect), do("min", do("*", rtol, 1e12 * _DEFECT_WEIGHT), _DEFECT_WEIGHT))
        self.store(self.s, ERROR, do("+", self.larger(between, error), b.load(nan_flag)))

    def change_at(self, time: Value) -> Callable[[Value], Value]:
        share = self.do("if", self.h, self.do("/", self.do("-", time, self.now), self.h), 0)
        rest = self.do("-", 1, share)

        def change(i: Value) -> Value:
            value = self.load(self.s, self.coefficient(i, DEGREE - 1))
            for power in range(DEGREE - 2, -1, -1):
                value = self.fused(value, share if power % 2 else rest, self.load(self.s, self.coefficient(i, power)))
            return self.do("*", value, share)

        return change

    def write_interpolate(self) -> None:
        change = self.change_at(self.load(self.w, TIME))
        self.put(lambda i: self.do("+", self.value(i), change(i)), clip=True)
        for k in self.stepper.watched:
            i = index(self.layout.first_count + k)
            self.store(self.w, self.slot["total"] + k, self.do("+", self.value(i), change(i)))
            self.store(self.w, self.slot["count"] + k, self.number(0))  # conditions add it, and the total has it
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
                    self.store(self.w, self.at(self.slot["total"], k), total)
            self.run("cells")
            with self.repeat(0, self.stepper.cells) as cell:
                self.store(
                    out, b.add(b.mul(cell, columns), column), self.load(self.w, self.at(self.slot["cells"], cell))
                )
        self.store(self.s, COLUMN, self.load(self.s, COLUMNS))
        self.finish()
