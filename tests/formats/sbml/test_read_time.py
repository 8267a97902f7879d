"""The time symbol, rateOf and delayed events, against closed forms. In DECAY, A = 10 exp(−t / 2)."""

import math

import numpy as np
import pytest
from support.sbml_documents import DECAY, concentration, document, events

import kermack as km

HALF_LIFE = 2 * math.log(2)
TIMES = np.linspace(0, 5, 18)
DERIVATIVE = (
    '<symbols xmlns="http://sbml.org/annotations/symbols" definition="http://en.wikipedia.org/wiki/Derivative"/>'
)


@pytest.fixture
def load(tmp_path):
    def loaded(**parts):
        (path := tmp_path / "model.xml").write_text(document(**parts), "utf-8")
        model = km.load(path)
        assert km.parse(model.to_text()) == model
        return model

    return loaded


def course(model, name, times=TIMES):
    return km.solve(model, times, record=name, rtol=1e-10)[name].values


@pytest.mark.parametrize(("formula", "value"), [("time", 0), ("2 + time", 2), ("clock", 0), ("cos(clock)", 1)])
@pytest.mark.parametrize("target", ["d", "X"])
def test_an_initial_assignment_reads_the_time_as_0(load, target, formula, value):
    parts = {"species": {"X": 7}, "parameters": {"d": 7, "clock": None}, "rules": {"clock": "time"}}
    assert course(load(**parts, initial={target: formula}), target, [0, 1]).tolist() == [value, value]


A = 10 * np.exp(-TIMES / 2)
RATES = {
    "an amount": ("rateOf(A)", {}, -A / 2),
    "a constant": ("rateOf(k)", {}, 0 * A),
    "a rate rule": ("rateOf(k)", {"rates": {"k": "B"}}, 10 - A),
    "through functions": ("g(B)", {"functions": {"f": "lambda(x, 3 * rateOf(x))", "g": "lambda(y, f(y))"}}, 1.5 * A),
    "a boundary species": ("rateOf(B)", {"species": {"A": 10, "B": concentration(1, boundaryCondition=True)}}, 0 * A),
    "a concentration in a growing compartment": (
        "rateOf(B)",  # B = (10 − A) / (2 + t)
        {"species": {"A": 10, "B": concentration(0)}, "size": 2.0, "rates": {"V": "1"}},
        A / 2 / (2 + TIMES) - (10 - A) / (2 + TIMES) ** 2,
    ),
}


@pytest.mark.parametrize(("formula", "parts", "expected"), RATES.values(), ids=RATES)
def test_rate_of(load, formula, parts, expected):
    model = load(**DECAY | parts, parameters={"k": 1, "y": None}, rules={"y": formula})
    np.testing.assert_allclose(course(model, "y"), expected, rtol=1e-7, atol=1e-9)


def test_rate_of_a_local_parameter_is_0_though_it_hides_one_that_changes(load):
    reactions = {"r": ("A -> B", "(k + rateOf(k)) * A", {"k": 0.5})}
    model = load(**DECAY | {"reactions": reactions}, parameters={"k": 1}, rates={"k": "1"})
    np.testing.assert_allclose(course(model, "A"), A, rtol=1e-7)


def test_an_event_notes_the_peak_through_the_rate_of_level_2(load):
    """B = 10 (exp(−t / 2) − exp(−t)) peaks at 2 log 2."""
    model = load(
        level=(2, 4),
        functions={"slope": "lambda(a, NaN)"},
        species=DECAY["species"],
        parameters={"peak": 0},
        reactions=DECAY["reactions"] | {"s": ("B ->", "B")},
        events=[("slope(B) < 0", {"peak": "time"})],
        edit=lambda model: model.getFunctionDefinition(0).setAnnotation(DERIVATIVE),
    )
    assert course(model, "peak", [5]) == pytest.approx([HALF_LIFE])
    np.testing.assert_allclose(course(model, "A"), A, rtol=1e-7)


WINDOW = "time >= 1 && time < 2"
PULSES = "sin(2 * pi * time) > 0.5"  # true from 1/12 to 5/12 of each unit of time
# Events, and what they leave in p, which starts at 1, by time 5.
DELAYED = {
    "when it runs": ([("A < 5", {"p": "time"}, {"delay": "2", "early": False})], HALF_LIFE + 2),
    "values from the trigger": ([("A < 5", {"p": "A"}, {"delay": "2"})], 5),
    "values from the execution": ([("A < 5", {"p": "A"}, {"delay": "2", "early": False})], 5 / math.e),
    "the delay is read at the trigger": ([("A < 5", {"p": "time"}, {"delay": "B / 5", "early": False})], HALF_LIFE + 1),
    "a fixed time": ([("time >= 1", {"p": "A"}, {"delay": "q"})], 10 * math.exp(-0.5)),
    "a strict time": ([("time > 1", {"p": "q"}, {"delay": "1"}), ("time >= 1", {"q": "7"})], 7),
    "past the end": ([("A < 5", {"p": "9"}, {"delay": "4"})], 1),
    "true from the start": ([("A > 5", {"p": "9"}, {"delay": "1", "initialValue": True})], 1),
    "persistent": ([(WINDOW, {"p": "9"}, {"delay": "2"})], 9),
    "cancelled": ([(WINDOW, {"p": "9"}, {"delay": "2", "persistent": False})], 1),
    "not cancelled": ([(WINDOW, {"p": "9"}, {"delay": "0.5", "persistent": False})], 9),
    "again and again": ([(PULSES, {"p": "p + 1"}, {"delay": "0.7"})], 6),
    "cancelled again and again": ([(PULSES, {"p": "p + 1"}, {"delay": "1.1", "persistent": False})], 1),
    "priorities at the execution": (
        [
            ("time >= 1", {"p": "p + 3"}, {"delay": "2", "early": False, "priority": "1"}),
            ("time >= 2", {"p": "p * 5"}, {"delay": "1", "early": False, "priority": "2"}),
        ],
        8,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("listed", "expected"), DELAYED.values(), ids=DELAYED)
def test_delayed_events(load, listed, expected):
    assert course(load(**events(*listed)), "p", [5]) == pytest.approx([expected])


def test_a_saved_concentration_fills_the_size_at_the_execution(load):
    parts = {"species": {"C": concentration(1)}, "rates": {"V": "1"}}
    model = load(**parts, events=[("time >= 1", {"C": "3 * time"}, {"delay": "2"})])
    assert course(model, "C", [4]) == pytest.approx([3 * (1 + 3)])


def test_a_second_trigger_during_a_delay_stops_the_run(load):
    model = load(**events((PULSES, {"p": "p + 1"}, {"delay": "1.1"})))
    for method in (km.solve, km.simulate):
        with pytest.raises(km.NumericalError, match=r"event1_triggered_again.*'event1' is triggered again.*set a flag"):
            method(model, [5])


def test_a_delay_is_exact_in_stochastic_runs(load):
    model = load(**events(("A < 5", {"p": "time"}, {"delay": "2", "early": False}), ("A < 5", {"q": "time"})))
    ends = km.simulate(model, [60], runs=50, seed=1, record=["p", "q"])
    np.testing.assert_allclose(ends.p - ends.q, 2, rtol=1e-12)
    assert ends.q.std() > 0.3
