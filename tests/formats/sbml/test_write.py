import re
import warnings

import numpy as np
import pytest
from support.sbml_documents import libsbml, roadrunner_solution

import kermack as km

INEXPRESSIBLE = {"ross-macdonald": "fixed waits", "sirs-delay": "fixed waits", "sis-noise": "noise"}
SIR = """
parameter beta = 1.5
compartment S = 990
compartment I = 10
compartment R = 0
infection: S -> I @ beta * S * I / N
"""
RECOVERY = "recovery: I -> R @ I / 3\n"
STAGED = "recovery: I -> R after erlang(3, 3)\n"
WRITTEN = {
    "actions in turn": SIR
    + RECOVERY
    + "parameter T = 2\n"
    + "at T: beta = beta / 2; S = S * beta; T = 9\nat 2: beta = beta + 1\nat T + 1: I = 5\nat 0: R = 3",
    "repeats": SIR + RECOVERY + "every 1.3 from 0.5 until 4.4: move 0.2 * S from S to R\nevery 3: move 900 from R to S",
    "conditions": SIR + RECOVERY + "when I > 100: beta = 0.1\nwhen I < 50 and t > 1: beta = 2\nwhen S: R = 7",
    "stages": SIR + STAGED + "death: I -> @ 0.1 * I\nat 2: move I / 2 from I to R\nat 4: I = 500\nat 6: I = 20",
    "series": SIR
    + "recovery: I -> R @ I * steps([[1, 0.2], [2, 0.5], [5, 0.1]]) * linear([[1, 1], [3, 2], [6, 0.5]])\n"
    + "waning: R -> S @ R * (mod(t - 4, 3) + (t > 2) + min(t, 2, abs(t - 5)) + floor(t / 4) + sqrt(log(2 + t))) / 9",
    "drift": SIR + RECOVERY + "drift beta = -beta * I / N",
    "groups with clocks": """
        group age = "0-4", "5+"
        parameter β[age] = [0.4, 0.2]
        parameter I_5 = 2
        compartment S[age] = [100, 300]
        compartment I[age] = I_5
        infected I
        let λ[a in age] = β[a] * sum(I) / N
        infection[a in age]: S[a] -> I[a] @ 5 * λ[a] * S[a]
        recovery[a in age]: I[a] -> S[a] (0.3) | (0.7) after erlang(2, 2)
        ageing[a in age]: I[a] -> I[next(a)] @ I[a] / 5
        every 2.5: move I[a] / 2 from I[a] to I[next(a)] for a in age
    """,
}

TREATED = SIR + RECOVERY + "compartment V = 0\n"
PATCHES = """
group p = town, camp
parameter size[p] = [1000, 0]
compartment S[p] = [990, 0]
compartment I[p] = [10, 0]
infected I
recovery[a in p]: I[a] -> S[a] @ I[a] / 3
"""
FLEEING = PATCHES + "flight: S[town] -> S[camp] @ 0.1 * S[town]\n"
DOSES = TREATED + "dose: S -> V @ 300\nwaning: R -> S @ 0.1 * R\n"
# Models that solve runs only by its own rules for empty compartments, or by stopping at each jump.
ODD = {
    "an empty patch": FLEEING + "infection[a in p]: S[a] -> I[a] @ S[a] * I[a] / (S[a] + I[a])",
    "dividing first": FLEEING + "infection[a in p]: S[a] -> I[a] @ 1.5 / (S[a] + I[a]) * I[a] * S[a]",
    "dividing in a let": FLEEING + "let f[a in p] = I[a] / (S[a] + I[a])\ninfection[p]: S -> I @ f * S",
    "a size of 0": PATCHES + "infection[a in p]: S[a] -> I[a] @ S[a] * sum(I[b] / size[b] for b in p)",
    "a tamed infinity": TREATED + "parameter beds = 0\ntreatment: I -> V @ I * min(1, I / beds) / 9",
    "a cull and restocking": TREATED + "at 2: S = 0; I = 0; R = 0\nat 4: S = 100; I = 1",
    "0 / 0 in a condition": TREATED + "when V / R > 2 or I / (I + R) < 0.6: beta = 0.1",
    "fixed doses": DOSES,
    "doses written with a switch": DOSES.replace("@ 300", "@ if(S > 0, 300, 0)"),
    "two takers and a refill": DOSES + "leaving: S -> @ 100\nat 5: S = 200",
    "a stock": TREATED + "compartment D = 0\nsupply: -> D @ 50\ndose: S + D -> V @ S",
    "doses in shares": "compartment S = 0.99\ncompartment V = 0\ndose: S -> V @ 0.3\nwaning: V -> S @ 0.1 * V",
    "doses for a nation": "compartment S = 6e7\ncompartment V = 0\ndose: S -> V @ 2e7\nwaning: V -> S @ 0.1 * V",
    "a root that empties its source": TREATED + "treatment: I -> V @ 9 * sqrt(I)",
    "a short pulse": TREATED + "arrival: -> V @ if(6.3 < t < 6.301, 1e4, 0)",
    "a short step": TREATED + "arrival: -> V @ steps([[0, 0], [6.3, 1e4], [6.301, 0]])",
    "a short peak": TREATED + "arrival: -> V @ linear([[6.3, 0], [6.301, 1e4], [6.302, 0]])",
    "weekly pulses": "compartment V = 0\narrival: -> V @ if(mod(t, 0.7) < 0.1, 10, 0)",
    "a short condition": TREATED + "when mod(t, 0.7) < 0.001: V = V + 5",
    "names of MathML": "parameter avogadro = 0.1\ncompartment true = 9\ncompartment delay = 0\n"
    + "day: true -> delay @ avogadro * true",
    "a subnormal start": TREATED + "compartment X = 1e-320",
}


def faults(text):
    owner = libsbml.readSBMLFromString(text)
    owner.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)  # a model states no units of its rates
    owner.checkConsistency()
    found = map(owner.getError, range(owner.getNumErrors()))
    return [each.getMessage() for each in found if each.isError() or each.isFatal()]


def check_export(model, times, folder):
    """The export is valid, and has the model's solution both when loaded again and in libRoadRunner."""
    text = km.to_sbml(model, folder / "model.xml")
    assert faults(text) == []
    again = km.load(folder / "model.xml")
    assert (again.title, again.unit, again.until) == (model.title, model.unit, model.until)
    assert again.flat.infected.tolist() == model.flat.infected.tolist()
    assert km.parse(again.to_text()) == again

    owner = libsbml.readSBMLFromString(text)
    declared = (*owner.getModel().getListOfSpecies(), *owner.getModel().getListOfParameters())
    ids = {each.getName().replace('"', "") or each.getId(): each.getId() for each in declared}
    result, expected = km.solve(model, times, rtol=1e-10), {}
    for name in model.compartments:
        dims = result[name].dims[1:]
        for at in np.ndindex(result[name].shape[1:]):
            levels = ", ".join(str(result[dim].values[i]) for dim, i in zip(dims, at, strict=True))
            expected[ids[f"{name}[{levels}]" if at else name]] = result[name].values[:, *at]

    def compare(found):
        for key, values in expected.items():
            np.testing.assert_allclose(found[key], values, rtol=1e-6, atol=1e-6 * values.max() + 1e-12, err_msg=key)

    compare(km.solve(again, times, record=list(expected), rtol=1e-10))
    compare(roadrunner_solution(text, times, expected))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in km.catalog() if name not in INEXPRESSIBLE])
def test_catalogue_models(name, tmp_path):
    model = km.load(name)
    check_export(model, np.linspace(0, min(model.until or 10, 5 if model.unit == "year" else 200), 24), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("text", WRITTEN.values(), ids=WRITTEN)
def test_features(text, tmp_path):
    check_export(km.parse(text), np.linspace(0, 8, 24), tmp_path)


def parsed_quietly(text):
    with warnings.catch_warnings(action="ignore", category=km.KermackWarning):  # of rates that outlast their sources
        return km.parse(text)


@pytest.mark.slow
@pytest.mark.parametrize("text", ODD.values(), ids=ODD)
def test_odd_models(text, tmp_path):
    check_export(parsed_quietly(text), np.linspace(0, 8, 24), tmp_path)


EXACT_LEVELS = {
    "a time": "when t == 3.37: beta = 0",
    "the start": "when t == 0: beta = 1",
    "a time that never comes": "when t == -1: beta = 0",
    "on the way up and down": "when I == 100: gamma = 1.2 * gamma",
    "a level that is left": "when I != 10: beta = 1",
    "with another condition": "when I == 100 and t > 4: gamma = 2",
    "two levels": "when I == 100 or S == R: gamma = 1.2 * gamma",
    "jumped over": "at 0.5: I = 200\nwhen I == 100: gamma = 2",
    "jumped onto": "at 0.5: I = 100\nwhen I == 100: beta = 1",
    "a level that moves": "parameter cap = 50\nwhen I == cap: cap = cap + 50; beta = 0.9 * beta",
}


@pytest.mark.slow
@pytest.mark.parametrize("actions", EXACT_LEVELS.values(), ids=EXACT_LEVELS)
def test_an_exact_level_is_written_as_a_crossing(actions, tmp_path):
    text = """
compartment S = 990
compartment I = 10
compartment R = 0
infected I
parameter beta = 2
parameter gamma = 0.6
infection: S -> I @ beta * S * I / N
recovery: I -> R @ gamma * I
"""
    check_export(km.parse(text + actions), np.linspace(0, 12, 24), tmp_path)


@pytest.mark.parametrize("condition", ["mod(t, 7) == 3", "I == 100 + 50 * (t > 2)", "S <= 0", "S == 0"])
def test_a_condition_that_other_solvers_would_miss_is_refused(condition):
    with pytest.raises(km.UnsupportedError, match=re.escape(f"when {condition}")):
        km.to_sbml(parsed_quietly(f"{DOSES}when {condition}: beta = 0"))


def test_a_threshold_that_may_hold_the_solution_draws_a_warning():
    with pytest.warns(km.KermackWarning, match="'treatment'"):
        km.to_sbml(km.parse(TREATED + "treatment: I -> V @ if(I > 50, 2 * I, 0)"))
    km.to_sbml(km.parse(TREATED + "treatment: I -> V @ if(R > 50, 2 * I, 0)"))


@pytest.mark.parametrize("name", ["sir-vital", "sir-seasonal", "measles"])
def test_guards_hide_nothing_from_r0(name, tmp_path):
    assert km.r0(reloaded(km.load(name), tmp_path)) == pytest.approx(km.r0(km.load(name)))


def test_a_queue_that_stays_empty_holds_at_most_the_stated_error():
    model, times = parsed_quietly(DOSES + "second: V -> R @ 500"), np.linspace(0, 8, 24)
    expected, found = km.solve(model, times, rtol=1e-10), roadrunner_solution(km.to_sbml(model), times, ["V", "R"])
    assert not expected.V.any() and np.abs(found["V"]).max() <= 1e-9 * 990
    np.testing.assert_allclose(found["R"], expected.R, rtol=1e-6)


def test_whole_people_feel_no_ramp(tmp_path):
    """Three leave at the rate 2, so all have gone after a gamma time."""
    again = reloaded(parsed_quietly("compartment A = 3\nleaving: A -> @ 2"), tmp_path)
    gone = (km.simulate(again, [1.5], runs=4000, seed=1).A == 0).mean()
    assert gone == pytest.approx(1 - 8.5 * np.exp(-3), abs=0.025)


def test_a_closed_population_needs_no_guard():
    assert "piecewise" not in km.to_sbml(km.parse(SIR + RECOVERY))


@pytest.mark.parametrize("name", INEXPRESSIBLE)
def test_what_sbml_cannot_express_is_refused_by_name(name, tmp_path):
    with pytest.raises(km.UnsupportedError, match=INEXPRESSIBLE[name]):
        km.to_sbml(km.load(name), tmp_path / "model.xml")
    assert not list(tmp_path.iterdir())


def reloaded(model, folder):
    km.to_sbml(model, folder / "model.xml")
    return km.load(folder / "model.xml")


def test_numbers_text_and_definitions_survive(tmp_path):
    head = 'title "<R&D> \\"flu\\" in Genève"\nunit fortnight\n'
    head += "parameter R0 = 0.30000000000000004\nparameter tiny = 3e-300\n"
    model = km.parse(head + SIR.replace("1.5", "R0 / 3") + STAGED + "infected I")
    again = reloaded(model, tmp_path)
    assert (again.title, again.unit) == ('<R&D> "flu" in Genève', "fortnight")
    assert again.parameters.items() >= model.parameters.items()
    assert km.r0(again.set(R0=4)) == pytest.approx(4)


def test_an_output_at_the_time_of_a_repeat_shows_it(tmp_path):
    again = reloaded(km.parse(SIR + "every 0.1 until 0.3: R = R + 1"), tmp_path)
    times = [0.1, 0.2, 0.3, 0.4]
    assert km.solve(again, times).R.values.tolist() == [1, 2, 3, 3]
    assert km.simulate(again, times, seed=1).R.values.tolist() == [[1, 2, 3, 3]]


def test_a_rate_that_outlasts_its_source_is_stopped(tmp_path):
    with pytest.warns(km.KermackWarning, match="does not vanish"):
        model = km.parse("compartment A = 3\ncompartment B = 0\nflow: A -> B @ 2")
    found = roadrunner_solution(km.to_sbml(model), [0, 1, 4], ["B"])
    np.testing.assert_allclose(found["B"], [0, 2, 3], atol=1e-6)


def test_a_guard_that_sbml_cannot_state_draws_a_warning():
    with pytest.warns(km.KermackWarning, match="'fight' must wait"):
        km.to_sbml(km.parse("compartment X = 9\nfight: 2 X -> X @ X^2"))
    km.to_sbml(km.parse("compartment X = 9\nfight: 2 X -> X @ X * (X - 1)"))


@pytest.mark.slow
def test_shared_and_deep_parts_stay_small(tmp_path):
    model = km.parse(SIR + "at 1: " + "; ".join(["beta = beta * (3 - beta)"] * 200))
    assert len(km.to_sbml(model)) < 1_000_000
    expected = km.solve(model, [2], record="beta").beta.item()
    assert km.solve(reloaded(model, tmp_path), [2], record="beta").beta.item() == pytest.approx(expected)


@pytest.mark.slow
def test_a_long_series_loads_again(tmp_path):
    days, times = np.arange(3000.0), np.array([0.5, 1234, 2998.5, 4000])
    model = km.parse(f"compartment X = 0\nlet y = steps({np.column_stack([days, days % 7]).tolist()})")
    flat = reloaded(model, tmp_path).flat
    found = flat.evaluate(flat.variables["y"].cells, time=times)[0]
    np.testing.assert_array_equal(found, np.floor(np.minimum(times, 2999)) % 7)


def test_bad_arguments(tmp_path):
    with pytest.raises(km.ModelError, match="must be a Model"):
        km.to_sbml("sir")
    with pytest.raises(km.ModelError, match="path"):
        km.to_sbml(km.load("sir"), 3)
    with pytest.raises(km.DataError, match="one of the inputs"):
        km.to_sbml(reloaded(km.load("sir"), tmp_path), tmp_path / "model.xml")
