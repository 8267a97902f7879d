"""Thresholds and equilibria turn delays into rates, and numbers into shares, in two ways. They must agree."""

import math

import mpmath
import numpy as np
import pytest
from support.threshold_models import sir, vital

import kermack as km
from kermack.analysis.fixed_delays import FixedDelays, steady_exit
from kermack.analysis.thresholds import threshold
from kermack.expr import terms


@pytest.mark.parametrize("hazard", [0, 1e-9, 0.0024, 0.0026, 0.3, 20])
@pytest.mark.parametrize("growth", [0, 0.001, -0.05])
def test_the_matrix_and_the_term_give_the_closed_form(hazard, growth):
    flat = sir("I -> @ d * I", parameters=f"d={hazard}", recovery="after fixed(4)").flat
    delays, state = FixedDelays(flat, np.arange(3), np.arange(3)), 1
    loss = mpmath.mpf(hazard) + growth
    expected = pytest.approx(float(loss / mpmath.expm1(4 * loss)) if loss else 1 / 4, rel=1e-12, abs=0)
    hazards = np.zeros((3, 3))
    hazards[2, state] = hazard
    assert delays.exit_rates(hazards, flat.parameter_values, growth)[state, state] == expected
    competing = delays.competing_hazard([each.rate for each in flat.transitions], state)
    assert flat.evaluate([steady_exit(state, competing + growth, terms.number(4))], np.ones(3))[0] == expected


@pytest.mark.parametrize("births", [0.02, 0.05])
def test_both_find_one_disease_free_state_under_maternal_immunity(births):
    lines = [f"-> M @ {births} * N", "M -> S after fixed(6)", *vital("MSIR")[1:]]
    model = sir(*lines, parameters="mu=0.02", compartments="M=0")
    for state in (threshold(model).state, km.equilibria(model)[0].state):
        assert state["M"] / sum(state.values()) == pytest.approx(-math.expm1(-6 * births), rel=1e-10)
