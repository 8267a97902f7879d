"""R0 as a formula."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from kermack.deterministic.analysis.thresholds.baseline import Baseline
from kermack.deterministic.analysis.thresholds.remarks import Note, on_r0, warn_of
from kermack.deterministic.analysis.thresholds.reproduction import baseline_of
from kermack.deterministic.analysis.thresholds.schedule import periods
from kermack.model import Model

if TYPE_CHECKING:
    import sympy

_MOST_CALLS = 2_000_000
_MOST_CARRIERS = 60
_MOST_OPERATIONS = 600


def closed_form(baseline: Baseline) -> tuple[sympy.Expr, list[Note]]:
    """R0 as an expression, checked against the number; or else the number, with a note of the kind "no-formula"."""
    import sympy

    from kermack.deterministic.analysis.thresholds.derivation import Derivation
    from kermack.deterministic.analysis.thresholds.symbolic import NoFormulaError, work_limit

    number, structure = baseline.number(), baseline.structure
    if math.isinf(number):
        return sympy.oo, []
    if not structure.infection.any() or (number == 0 and baseline.slopes.shallow.any()):
        return sympy.S.Zero, []
    # An amplitude that is now 0 is still a symbol, so seasons are looked for with no parameter at 0.
    generic = np.where(baseline.parameter == 0, 0.1, baseline.parameter)
    seasonal = bool(baseline.orbit or (baseline.cycles == set() and periods(structure.case_rates, generic)))
    staged, notes = len(structure.carriers) > 1 or bool(structure.stays), []
    if seasonal and staged:
        notes.append(Note("average", "The formula for R0 is exact only while the seasons are switched off, as now."))
    try:
        if len(structure.carriers) > _MOST_CARRIERS:
            raise NoFormulaError(f"it has more than {_MOST_CARRIERS} infected states")
        if baseline.pulses or (baseline.parameter != structure.flat.parameter_values).any():
            raise NoFormulaError("actions change it")
        if baseline.orbit and staged:
            raise NoFormulaError("its rates are periodic, and a case has more than one exponential stage")
        with work_limit(_MOST_CALLS):
            derivation = Derivation(baseline, averaged=seasonal)
            formula = derivation.radius(derivation.next_generation())
            if sympy.count_ops(formula) > _MOST_OPERATIONS:
                raise NoFormulaError("the formula is too long to read")
            if not math.isclose(derivation.value(formula), number, rel_tol=1e-7):
                raise NoFormulaError("the one that was derived does not hold at these values")
    except NoFormulaError as reason:
        text = f"No closed form for R0 is in reach for this model: {reason}. The number is given in its place."
        return sympy.Float(number), [Note("no-formula", text)]
    # Plain symbols equal those that a user makes with sympy.symbols, and can be replaced by name.
    return formula.xreplace({symbol: sympy.Symbol(symbol.name) for symbol in derivation.symbols}), notes


def r0_formula(model: Model) -> sympy.Expr:
    """R0 as a SymPy expression in the model's own parameter names. ``sympy.latex`` gives it as LaTeX.

    A level of a grouped parameter is a symbol such as ``C[child, adult]``. Initial values that matter appear as they
    are defined. The formula is checked against ``r0``; where the model switches (``if``, ``min``, a power of I), it is
    that of the branch in force. Where no closed form is in reach, the result is the number, with a warning.
    """
    baseline = baseline_of(model, "R0")
    formula, notes = closed_form(baseline)
    warn_of([*on_r0(baseline, baseline.number()), *notes])
    return formula
