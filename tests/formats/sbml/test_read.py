import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats
from support.sbml_documents import DECAY, concentration, document, events, libsbml, roadrunner_solution

import kermack as km

TIMES = np.linspace(0, 5, 18)


@pytest.fixture
def load(tmp_path):
    def loaded(infected=None, **parts):
        (path := tmp_path / "model.xml").write_text(document(**parts), "utf-8")
        model = km.load(path, infected=infected)
        assert km.parse(model.to_text()) == model == pickle.loads(pickle.dumps(model))
        return model

    return loaded


AGAINST_ROADRUNNER = {
    "concentrations": {
        "size": 2.5,
        "species": {
            "A": concentration(4),
            "B": {"initialAmount": 3},
            "C": concentration(2, hasOnlySubstanceUnits=True),
        },
        "reactions": {"r": ("2 A + B -> C", "V * 0.1 * A^2 * B"), "s": ("C -> A", "0.3 * C")},
    },
    "level 2, local parameters and functions": {
        "level": (2, 4),
        "size": 0.5,
        "functions": {"f": "lambda(B, A, B / (1 + A))", "g": "lambda(k, x, k * f(x, k))"},
        "species": {"A": concentration(4), "B": concentration(1)},
        "parameters": {"k": 9, "r_k": 0.7},
        "reactions": {"r": ("A -> B", "g(k, A) * r_k", {"k": 2}), "s": ("B ->", "B * A / k", {"A": 3})},
        "events": [("time >= 0", {"A": "100"}), ("B > 2", {"A": "A + 1"})],
    },
    "boundary and constant species": {
        "size": 2,
        "species": {
            "A": concentration(1),
            "P": concentration(2.25, boundaryCondition=True),
            "K": concentration(3, constant=True),
            "Z": concentration(0, boundaryCondition=True),
        },
        "reactions": {"r": ("P -> A", "P * K"), "s": ("A -> Z", "A * (1 + Z)")},
        "events": [("time >= 2", {"P": "0.3"})],
    },
    "initial assignments of moving things": {
        "size": 2,
        "species": {"A": concentration(1), "B": 3},
        "parameters": {"k": None, "total": None, "start": None},
        "initial": {"A": "2 * B + V", "k": "1 / total + time + r", "V": "3", "start": "A"},
        "rules": {"total": "A + B + cos(time)"},
        "reactions": {"r": ("A -> B", "0.1 * A"), "s": ("B ->", "k * B + B * r / start")},
    },
    "rate rules in a growing compartment": {
        "size": 2,
        "species": {"A": concentration(1), "B": concentration(2), "C": concentration(0), "D": 1},
        "parameters": {"p": 1},
        "rates": {"V": "0.3 * V", "A": "p - 1", "p": "-A", "D": "-1"},
        "rules": {"C": "A * B"},
        "reactions": {"r": ("B ->", "B * p^2")},
    },
    "rules alone": {"parameters": {"x": 1, "y": 0}, "rates": {"x": "y", "y": "-x"}},
    "fractional stoichiometry": {
        "species": {"A": 10, "B": 0, "C": 0},
        "reactions": {"r": ("A -> 0.4 B + 3 C", "0.5 * A"), "s": ("1.5 B -> A", "B")},
    },
    "assigned stoichiometry": DECAY
    | {"reactions": {"r": ("A -> n*B", "0.1 * n * A")}, "parameters": {"p": 1.5}, "initial": {"n": "2 * p"}},
    "conversion factors": DECAY
    | {
        "parameters": {"all": 2, "own": 0.3},
        "edit": lambda model: (model.setConversionFactor("all"), model.getSpecies("B").setConversionFactor("own")),
    },
    "reversible": {
        "species": {"A": 1, "B": 9, "C": 2, "D": 5},
        "parameters": {"v": None},
        "rules": {"v": "(2 * B - C / 3) / (1 + B)"},
        "reactions": {
            "r": ("A <-> B", "V * (2 * A - B)"),
            "s": ("B <-> C", "v"),
            "u": ("C <-> D", "C * D * sin(3 * time) / 10"),
        },
    },
    "reserved words and N": {
        "species": {"t": 10, "N": 3, "infected": 0},
        "parameters": {"t_": 0.1, "move": 2, "to": 1, "sum": 0.3, "drift": 1, "steps": 1},
        "rates": {"drift": "-drift"},
        "reactions": {"run": ("t -> infected", "t_ * t * N * move"), "noise": ("N ->", "sum * N * time * drift * to")},
        "events": [("time >= 1", {"move": "steps", "to": "3"})],
    },
    "a reaction called N": {"species": {"A": 10, "B": 1}, "reactions": {"N": ("A ->", "A"), "s": ("-> B", "N")}},
    "a catalyst that is absent": {"species": {"A": 10, "E": 0}, "reactions": {"r": ("A + E -> 2 E", "A")}},
    "a swap": events(("time >= 1", {"A": "B", "B": "A", "p": "A + q", "q": "p"})),
    "a trigger that starts true": events(("A > 5", {"p": "p + 1"}, {"initialValue": True}), ("time > 3", {"A": "9"})),
    "a trigger that fires at 0": events(("A > 5", {"p": "p + 1"}), ("time >= 0", {"B": "4"}), ("3 < time", {"A": "9"})),
    "a time that events move": events(("time >= p", {"p": "p + 1.1", "A": "A + 5"})),
    "values from the trigger's time": events(("time >= 1", {"p": "q"}), ("time >= 1", {"q": "p"})),
    "priorities": events(
        ("time >= 1", {"p": "10 * p"}, {"priority": "1", "early": False}),
        ("time >= 1", {"p": "p + 1"}, {"priority": "q", "early": False}),
    ),
    "a trigger that lapses": events(
        ("A < 5", {"p": "7"}, {"priority": "1", "persistent": False}), ("A < 5", {"A": "10"}, {"priority": "2"})
    ),
    "a cascade": events(("p > 5", {"q": "p + A"}), ("A < 5", {"p": "6"}), ("time >= 4", {"V": "2"}, {"delay": "0"})),
}


@pytest.mark.slow
@pytest.mark.parametrize("parts", AGAINST_ROADRUNNER.values(), ids=AGAINST_ROADRUNNER)
def test_solution_agrees_with_roadrunner(load, parts):
    model = load(**parts)
    keys = [*parts.get("species", ()), *parts.get("parameters", ())]
    ours = {key: {"t": "t__2", "infected": "infected_", "move": "move_", "sum": "sum_"}.get(key, key) for key in keys}
    ours |= {f"[{key}]": name for key in keys if (name := f"{key}_concentration") in model.flat.variables}
    result = km.solve(model, TIMES, record=list(ours.values()), rtol=1e-10)
    for key, expected in roadrunner_solution(document(**parts), TIMES, ours).items():
        np.testing.assert_allclose(result[ours[key]], expected, rtol=1e-6, atol=1e-7, err_msg=key)


def test_results_are_amounts_with_concentrations_beside_them(load):
    model = load(size=4, species={"A": concentration(5)}, reactions={"r": ("A ->", "2 * A")})
    for size in (4, 8):
        result = km.solve(model.set(V=size), TIMES, record=["A", "A_concentration"])
        np.testing.assert_allclose(result.A, 5 * size * np.exp(-2 / size * TIMES), rtol=1e-6)
        np.testing.assert_allclose(result.A_concentration, result.A / size)


def test_a_rate_rule_gives_the_slope_of_a_concentration_whatever_the_size_does(load):
    """libRoadRunner is no judge here: it leaves out the slope of a size that has an assignment rule."""
    model = load(species={"A": concentration(3)}, rules={"V": "2 + sin(time)"}, rates={"A": "-A"})
    result = km.solve(model, TIMES, record="A")
    np.testing.assert_allclose(result.A, 3 * np.exp(-TIMES) * (2 + np.sin(TIMES)), rtol=1e-6)


def test_a_rate_that_turns_negative_in_a_one_way_reaction_is_an_error(load):
    with pytest.raises(km.NumericalError, match="'r'"):
        km.solve(load(**DECAY | {"reactions": {"r": ("A -> B", "A * (1 - time)")}}), TIMES)


def test_a_start_that_a_parameter_reads_follows_set(load):
    model = load(**DECAY, parameters={"total": None}, initial={"total": "A + B"}).set(A=25)
    assert (model.initial["A"], model.parameters["total"]) == (25, 25)


def test_a_reservoir_is_no_part_of_the_population(load):
    assert load(**AGAINST_ROADRUNNER["boundary and constant species"]).compartments == ("A", "Z")


def test_numbers_built_into_events_cannot_be_set(load):
    with pytest.raises(km.ModelError, match="cannot be given a value"):
        load(**AGAINST_ROADRUNNER["conversion factors"]).set(all=3)


@pytest.mark.slow
def test_stoichiometry_math_of_level_2(load):
    def edit(model):
        model.getReaction(0).getProduct(0).createStoichiometryMath().setMath(libsbml.parseL3Formula("2 * time"))

    result = km.solve(load(**DECAY, level=(2, 4), edit=edit), TIMES)
    np.testing.assert_allclose(result.B, 40 - (40 + 20 * TIMES) * np.exp(-TIMES / 2), atol=1e-6)


def test_fractional_stoichiometry_is_not_simulated(load):
    with pytest.raises(km.UnsupportedError, match="solve"):
        km.simulate(load(**AGAINST_ROADRUNNER["fractional stoichiometry"]), TIMES)


def test_a_strict_time_trigger_has_not_fired_at_its_time(load):
    model = load(species={"A": 0, "B": 0}, events=[("time > 2", {"A": "5"}), ("time >= 2", {"B": "5"})])
    for result in (km.solve(model, [1, 2, 3]), km.simulate(model, [1, 2, 3], seed=1).isel(run=0)):
        assert (result.A.values.tolist(), result.B.values.tolist()) == ([0, 0, 5], [0, 5, 5])


def test_whether_a_trigger_starts_true_follows_set(load):
    model = load(**events(("A < 5", {"p": "7"}, {"initialValue": True})))
    assert km.simulate(model, [50], seed=1, record="p").p.item() == 7
    assert km.simulate(model.set(A=4), [50], seed=1, record="p").p.item() == 1


FORMULAS = {
    **{f"{name}(x)": getattr(np, name)(0.3) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "sqrt")},
    "sec(x)": 1 / np.cos(0.3),
    "csc(x)": 1 / np.sin(0.3),
    "cot(x)": 1 / np.tan(0.3),
    "tanh(1e4 * x)": 1,
    "sech(x)": 1 / np.cosh(0.3),
    "csch(x)": 1 / np.sinh(0.3),
    "coth(x)": 1 / np.tanh(0.3),
    "arcsinh(-1e9 * x)": np.arcsinh(-3e8),
    "arccosh(1 + x)": np.arccosh(1.3),
    "arctanh(x)": np.arctanh(0.3),
    "arccsch(x)": np.arcsinh(1 / 0.3),
    "arcsech(x)": np.arccosh(1 / 0.3),
    "arccoth(1 + x)": np.arctanh(1 / 1.3),
    "ln(x)": np.log(0.3),
    "log(x)": np.log10(0.3),
    "log(2, x)": np.log2(0.3),
    "root(3, x)": np.cbrt(0.3),
    "ceil(-1 - x)": -1,
    "floor(-x)": -1,
    "abs(-x)": 0.3,
    "factorial(5)": 120,
    "-x^2": -0.09,
    "(-2)^2": 4,
    "quotient(-7, 2)": -3,
    "rem(-7, 2)": -1,
    "rem(7, -2)": 1,
    "min(3, x, 1)": 0.3,
    "max(x)": 0.3,
    "1 - (2 - x) - 4": -4.7,
    "8 / (4 / 2) / 2 * 3": 6,
    "(2^3)^2": 64,
    "plus()": 0,
    "times()": 1,
    "2.09e-7": 2.09e-7,
    "pi": math.pi,
    "exponentiale": math.e,
    "avogadro": 6.02214179e23,
    "min(INF, 2)": 2,
    "max(-INF, 2)": 2,
    "xor(true, x < 1, x > 0)": 1,
    "xor(true, x < 1)": 0,
    "implies(x > 1, false)": 1,
    "!(x == 1) && x != 2": 1,
    "lt(0, x, 1)": 1,
    "lt(0, x, 0.2)": 0,
    "and()": 1,
    "or()": 0,
    "piecewise(1, x > 1, 2, x > 0, 3, true)": 2,
    f"piecewise({', '.join(f'{i}, 500 * x <= {i}.5' for i in range(400))}, -1)": 150,
    f"piecewise({', '.join(f'{i}, x > {i + 1}' for i in range(20))}, -1)": -1,
    " + ".join(["x"] * 2000): 600,
}


@pytest.mark.slow
def test_mathml(load):
    rules = {f"y{i}": formula for i, formula in enumerate(FORMULAS)}
    values = load(parameters={"x": 0.3} | dict.fromkeys(rules), initial=rules).parameters
    for name, formula in rules.items():
        assert values[name] == pytest.approx(FORMULAS[formula], rel=1e-12, abs=0), formula[:60]


@pytest.mark.parametrize(
    "law", ["2 * A - B", "V * (A - B / 2) * 2", "-(B - A - A)", "piecewise(2 * A - B, time < 9, 0)"]
)
def test_a_reversible_reaction_has_the_noise_of_both_directions(load, law):
    model = load(species={"A": 30, "B": 0}, reactions={"r": ("A <-> B", law)})
    result = km.simulate(model, [8], runs=4000, seed=1)
    counts = np.bincount(np.clip(result.A.values.ravel(), 4, 16), minlength=17)[4:]
    expected = np.diff(stats.binom.cdf([-1, *range(4, 16), 30], 30, 1 / 3))
    assert stats.chisquare(counts, 4000 * expected).pvalue > 1e-3
    np.testing.assert_array_equal(result.r - result.r_reverse, result.B)


def test_reversible_dimerisation_keeps_its_gross_rates(load):
    flat = load(species={"A": 10, "B": 4}, reactions={"r": ("2 A <-> B", "A * (A - 1) / 2 - 3 * B")}).flat
    assert flat.evaluate(each.rate for each in flat.transitions).tolist() == [45, 12]


@pytest.mark.parametrize("law", ["S * I * (1 - e)", "S * I - e * S * I", "S * I * (1 - I / 8)"])
def test_a_difference_within_one_direction_is_not_split(load, law):
    flat = load(species={"S": 10, "I": 2}, parameters={"e": 0.25}, reactions={"r": ("S <-> I", law)}).flat
    forward, *backward = flat.evaluate(each.rate for each in flat.transitions)
    assert (forward, sum(backward)) == (15, 0)


def test_a_law_that_does_not_separate_is_said_to(load):
    with pytest.warns(km.KermackWarning, match="only the net flow"):
        load(species={"A": 10, "B": 4}, reactions={"r": ("A <-> B", "ln((1 + A) / (1 + B))")})


def test_a_rate_that_would_take_an_amount_below_zero_draws_a_warning(tmp_path):
    parts = {"species": {"A": 10}, "parameters": {"k": 0}, "reactions": {"r": ("A ->", "k")}}
    (tmp_path / "zero.xml").write_text(document(**parts))
    with pytest.warns(km.KermackWarning, match="'r' without A"):
        km.load(tmp_path / "zero.xml")


def test_a_missing_size_is_taken_as_one_with_a_warning(load):
    with pytest.warns(km.KermackWarning, match="'V' has no size"):
        assert load(size=None, species={"A": concentration(3)}).initial == {"A": 3}


def test_r0_and_the_exact_final_size(load):
    model = load(
        level=(2, 4),
        size=2,
        species={"S": concentration(1), "I": concentration(0.5), "R": concentration(0)},
        reactions={"infect": ("S + I <-> 2 I", "V * b * S * I", {"b": 3}), "recover": ("I <-> R", "V * I")},
        infected=["I"],
    )
    assert km.r0(model) == pytest.approx(1.5 * 3)
    # Each pair has the rate 1.5 and each case recovers at rate 1: by hand, from two susceptibles.
    none, one = 1 / 4, 3 / 4 * (1 / 2.5) ** 2
    np.testing.assert_allclose(km.exact.final_size(model).pmf, [none, one, 1 - none - one])


@pytest.mark.slow
def test_infected_on_the_command_line(cli, tmp_path):
    reactions = {"infect": ("S -> I", "S * I / 40"), "recover": ("I ->", "I")}
    (tmp_path / "model.xml").write_text(document(species={"S": 99, "I": 1}, reactions=reactions))
    done = cli("analyze", tmp_path / "model.xml", "--infected", "I", "--json")
    assert json.loads(done.out)["r0"] == pytest.approx(2.5)


def test_every_species_is_in_the_results_by_default(load):
    species = {"A": 10, "B": 0, "twice": 0, "source": concentration(3, boundaryCondition=True)}
    model = load(**DECAY | {"species": species, "rules": {"twice": "2 * A"}}, size=2).set(A=20)
    for result in (km.solve(model, TIMES), km.simulate(model, TIMES, runs=2, seed=1)):
        assert list(result) == [*species, "r"]
        np.testing.assert_allclose(result["twice"], 2 * result["A"])
        assert (result["source"] == 6).all()


def test_infected_takes_the_ids_of_species_that_react(load):
    assert load(["infected"], species={"infected": 1}, reactions={"r": ("infected ->", "infected")}).infected == (
        "infected_",
    )
    with pytest.raises(km.UnsupportedError, match=r"'I' cannot be infected.* rate or assignment rule"):
        load(["I"], species={"I": 1}, rates={"I": "-I"})
