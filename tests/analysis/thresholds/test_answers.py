import math
import warnings

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.optimize import brentq
from support.threshold_models import build, host_vector, sir, two_ages, vital

import kermack as km
from kermack.analysis.thresholds import baseline_of, closed_form, r0_symbolic

GROUPS = """
group age = young, middle, old
parameter size[age] = 1000
parameter M[age, age] = [[3e-3, 1e-3, 0], [1e-3, 1e-3, 5e-4], [0, 5e-4, 5e-4]]
parameter u[age] = 1
compartment S[a in age] = size[a] * (1 - 1e-12)
compartment I[a in age] = size[a] * 1e-12
compartment R[age] = 0
infected I
infection[a in age]: S[a] -> I[a] @ u[a] * S[a] * sum(M[a, b] * I[b] for b in age)
recovery[a in age]: I[a] -> R[a] @ I[a]
"""


@pytest.mark.parametrize(("wave", "expected"), [("spring", 1.436914), ("autumn", 3.763679)])
def test_geneva(wave, expected):
    assert km.r0(km.load(f"geneva-1918-{wave}")) == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sir", "beta / gamma"),
        ("seirs", "beta / gamma"),
        ("sirs-delay", "beta / gamma"),
        ("sir-vital", "beta / (gamma + mu)"),
        ("sis-vital", "beta / (gamma + mu)"),
        ("sis-logistic", "beta / (b + gamma)"),
        ("sirc", "beta / (alpha + mu)"),
        ("sir-seasonal", "beta0 / (gamma + mu)"),
        ("mseir", "beta * epsilon / ((b + epsilon) * (alpha + b + gamma))"),
    ],
)
def test_textbook_formulas(name, expected):
    model = km.load(name)
    symbols = {name: sympy.Symbol(name) for name in model.parameters}
    assert km.r0_formula(model) == sympy.parse_expr(expected, symbols)


@pytest.mark.parametrize("name", km.catalog())
def test_formula_and_number_agree_in_the_catalogue(name):
    model = km.load(name)
    if model.infected:
        values = dict(zip(map(sympy.Symbol, model.flat.parameters), model.flat.parameter_values, strict=True))
        with warnings.catch_warnings(action="ignore", category=km.KermackWarning):
            assert float(km.r0_formula(model).subs(values)) == pytest.approx(km.r0(model), rel=1e-8)


def test_names_that_sympy_has_its_own_use_for():
    model = build("lambda=2 E=3 β=4", "S=9 I=1", "I", "S -> I @ lambda * E * S * I / N", "I -> @ β * I")
    assert sympy.latex(km.r0_formula(model)) == r"\frac{E \lambda}{β}"


def test_formulas_for_two_groups():
    text = GROUPS.replace("middle, ", "").replace(GROUPS.splitlines()[3], "parameter M[age, age] = 1")
    model = km.parse(text).set(M=[[3e-3, 1e-3], [2e-3, 1e-3]])
    other = model.set(M=[[1e-3, 4e-3], [1e-3, 5e-3]], u=[0.5, 2])
    values = dict(zip(map(sympy.Symbol, other.flat.parameters), other.flat.parameter_values, strict=True))
    assert float(km.r0_formula(model).subs(values)) == pytest.approx(km.r0(other))


def test_formulas_with_stays():
    def with_deaths(stay, mu):
        return km.r0_formula(sir(*vital(), parameters=f"mu={mu} D=4", recovery=f"after {stay}"))

    assert str(with_deaths("fixed(D)", 0.02)) == "beta*(1 - exp(-D*mu))/mu"
    assert str(with_deaths("fixed(D)", 0)) == "D*beta"
    assert sympy.count_ops(with_deaths("erlang(D, 30)", 0.02)) < 15


def test_falls_back_to_the_number(monkeypatch):
    model = km.parse(GROUPS)
    with pytest.warns(km.KermackWarning, match="No closed form"):
        assert float(km.r0_formula(model)) == km.r0(model)
    monkeypatch.setattr(r0_symbolic, "_MOST_CALLS", 100)
    value, (note,) = closed_form(baseline_of(sir(), "R0"))
    assert float(value) == pytest.approx(3)
    assert "grows too large" in note.text


def test_growth_rates():
    assert km.growth_rate(sir()) == pytest.approx(0.2)
    assert km.doubling_time(sir()) == pytest.approx(math.log(2) / 0.2)
    assert km.doubling_time(sir().set(beta=0.05)) == math.inf
    assert km.growth_rate(host_vector()) == pytest.approx(0.2)
    with pytest.warns(km.KermackWarning, match="rates of time 0"):
        assert km.growth_rate(sir(infection="beta * (1 + cos(t)) * S * I / N")) == pytest.approx(0.5)


@pytest.mark.parametrize("beta", [0.001, 0.05, 0.1000001, 0.3, 50])
def test_growth_with_delays_solves_the_characteristic_equation(beta):
    rate = km.growth_rate(sir(recovery="after fixed(10)").set(beta=beta))
    assert beta * -math.expm1(-10 * rate) / rate == pytest.approx(1, rel=1e-12)
    latent = build(f"b={beta}", "S=9 E=0 I=1", "E, I", "S -> E @ b*S*I/N", "E -> I after fixed(3)", "I -> @ I / 10")
    assert km.growth_rate(latent) == pytest.approx(
        brentq(lambda r: beta * math.exp(-3 * r) - 0.1 - r, -1, 9), abs=1e-11
    )


def test_growth_with_a_clock_that_changes_level():
    def renewal(r):
        return 0.2 * -math.expm1(-4 * r) / r + 0.7 * -math.expm1(-4 * (r + 0.2)) / (r + 0.2) - 1

    assert km.growth_rate(two_ages("fixed(4)")) == pytest.approx(brentq(renewal, 0.01, 2))


def test_herd_immunity():
    assert km.herd_immunity(sir()) == pytest.approx(2 / 3)
    assert km.herd_immunity(sir(), among="S", efficacy=0.8) == pytest.approx(2 / 3 / 0.8)
    assert km.herd_immunity(sir().set(beta=0.05)) == 0
    assert km.herd_immunity(host_vector(), among=["Sh"]) == pytest.approx(1 - 1 / 9)
    assert km.herd_immunity(sir(infection="beta * I * (S / N) ^ 2")) == pytest.approx(1 - 3**-0.5)
    model = km.parse(GROUPS).set(u=0.7)
    share = km.herd_immunity(model, among="S[young]")
    assert km.r0(model.set({"u[young]": 0.7 * (1 - share)})) == pytest.approx(1)


def test_herd_immunity_out_of_reach():
    with pytest.warns(km.KermackWarning, match="leaves R0 at 1.5. It takes an efficacy of at least 0.6667"):
        assert km.herd_immunity(sir(), efficacy=0.5) == pytest.approx(4 / 3)
    with pytest.warns(km.KermackWarning, match="No vaccine for them alone"):
        assert km.herd_immunity(km.parse(GROUPS), among="S[old]") == math.inf


@pytest.mark.parametrize("recovery", ["@ gamma * I", "after erlang(10, 3)", "after fixed(10)"])
def test_attack_rate_of_sir(recovery):
    assert float(km.attack_rate(sir(recovery=recovery))) == pytest.approx(1 - 0.0587973648, abs=2e-9)


@pytest.mark.parametrize("number", [0.5, 1.01, 20])
def test_attack_rate_from_a_tiny_seed(number):
    expected = brentq(lambda z: z - 1e-9 + (1 - 1e-9) * math.expm1(-number * z), 1e-12, 1, xtol=1e-20)
    model = sir().set(beta=number / 10, S=1 - 1e-9, I=1e-9)
    assert float(km.attack_rate(model)) == pytest.approx(expected, rel=1e-6)


def test_attack_rate_waits_for_the_wave_after_a_lockdown():
    model = sir("at 1: beta = 0", "at 300: beta = 0.11")
    assert float(km.attack_rate(model)) == pytest.approx(float(1 - km.solve(model, [1e5], atol=1e-25).S[0] / 1000))
    assert km.attack_rate(model) > 0.1


@pytest.mark.parametrize(
    "force",
    ["I / (N - Q)", "I / (N - 1) * 0.999", "I / (S + R)", "I / (S + 2 * I + R)", "(1 - exp(-I / N))"],
)
def test_the_vaccinated_count_in_a_population_however_it_is_written(force):
    model = km.parse(f"""
        compartment S = 999
        compartment I = 1
        compartment Q = 0
        compartment R = 0
        infected I, Q
        infection: S -> I @ 4 * S * {force}
        recovery: I -> R @ I
        release: Q -> R @ Q
    """)
    assert (km.r0(model), km.herd_immunity(model)) == pytest.approx((4, 0.75))


def test_infection_that_ignores_the_cases_is_remarked_on():
    model = km.parse("compartment S = 0.9\ncompartment I = 0.1\ninfected I\ninfection: S -> I @ S * (1 - S)")
    with pytest.warns(km.KermackWarning, match="reads the infected"):
        assert km.r0(model) == 0


def test_attack_rate_of_a_first_wave():
    model = km.load("geneva-1918-spring")
    with pytest.warns(km.KermackWarning, match="first wave"):
        assert km.attack_rate(model) == pytest.approx((339 + km.solve(model, [1000]).infection.item()) / 175000)


def test_a_jump_in_r0_at_zero_has_no_derivative():
    with pytest.warns(km.KermackWarning, match="no derivative"):
        assert km.r0_sensitivity(km.load("pig-herd"), parameters="moving[sow]").derivative.isna().all()


def test_attack_rate_where_the_infection_stays():
    model = sir(*vital(), parameters="mu=0.02")
    with pytest.raises(km.UnsupportedError, match="until="):
        km.attack_rate(model)
    with pytest.warns(km.KermackWarning, match="renewed"):
        assert km.attack_rate(model, until=90) == pytest.approx((10 + km.solve(model, [90]).infection.item()) / 1000)


def test_published_attack_rates(reference_data):
    table = pd.read_csv(reference_data / "polymod_uk_3groups_scaled.csv", index_col=0)
    model = km.parse(GROUPS).set(size=table.pop("population").values, M=1.5 * table.values, u=[1, 0.5, 0.5])
    assert km.r0(model) == pytest.approx(1.171758, abs=5e-7)
    shares = km.attack_rate(model)
    assert list(shares["age"]) == ["young", "middle", "old"]
    np.testing.assert_allclose(shares, [0.32849966, 0.10532481, 0.06995193], atol=1e-5)


def test_effective_number_follows_runs_and_actions():
    model = sir("at 20: beta = beta / 2", recovery="after erlang(10, 2)")
    result = km.solve(model, np.arange(41), vary={"beta": [0.3, 0.4]})
    expected = 10 * result.beta * result.S / 1000 / (1 + (result.time >= 20))
    numbers = km.r_effective(model, result)
    assert numbers.dims == ("run", "time")
    np.testing.assert_allclose(numbers, expected, rtol=1e-10)
    assert km.r_effective(model, result.isel(run=1, time=30)) == pytest.approx(expected[1, 30].item())


def test_effective_number_follows_one_varied_level():
    model = km.parse(GROUPS)
    result = km.solve(model, [0], vary={"u[young]": [0.2, 2]})
    expected = [km.r0(model.set({"u[young]": u})) for u in (0.2, 2)]
    np.testing.assert_allclose(km.r_effective(model, result).squeeze(), expected, rtol=1e-9)


def test_effective_number_is_one_at_an_endemic_state():
    model = sir(*vital(), parameters="mu=0.02", infection="beta * S * I / N / (1 + I / 50)")
    assert km.r_effective(model, km.solve(model, [5000])).item() == pytest.approx(1, rel=1e-6)


def test_effective_number_after_extinction_and_with_imports():
    model = sir(infection="beta * S * (I + 2) / N").set(I=0)
    result = km.simulate(model, np.arange(0, 300, 10), runs=3, seed=1)
    np.testing.assert_allclose(km.r_effective(model, result), 3 * result.S / 990, rtol=1e-9)


def test_effective_number_needs_a_record_of_responses():
    model = sir("when I > 100: beta = 0.1")
    with pytest.raises(km.UnsupportedError, match="record="):
        km.r_effective(model, km.solve(model, [0, 50]))
    result = km.solve(model, [0, 50], record=[*model.compartments, "beta"])
    np.testing.assert_allclose(km.r_effective(model, result), [3, 1] * result.S / 1000)


def test_sensitivity():
    model = sir(*vital(born="(1 - p) * mu * N"), "-> R @ p * mu * N", parameters="life=50 mu=1/life p=0")
    table = km.r0_sensitivity(model)
    expected = {"beta": 2.5 / 0.3, "gamma": -2.5 / 0.12, "life": 2.5 / 0.12 / 2500, "mu": -2.5 / 0.12, "p": -2.5}
    assert table["derivative"].to_dict() == pytest.approx(expected, rel=1e-7)
    assert table["elasticity"].tolist() == pytest.approx([1, -5 / 6, 1 / 6, -1 / 6, 0])
    assert list(km.r0_sensitivity(model, parameters="gamma").index) == ["gamma"]
    with pytest.warns(km.KermackWarning, match="no derivative by p"):
        km.r0_sensitivity(sir(parameters="p=1", infection="beta * S * I ^ p / N"))


def test_estimates_from_data():
    assert km.estimate_r0(attack_rate=1 - 0.0595202092926404) == pytest.approx(3)
    assert km.estimate_r0(attack_rate=0.3, initial_susceptible=0.6) == pytest.approx(math.log(2) / 0.3)
    assert km.estimate_r0(peak=1 - (1 + math.log(3)) / 3) == pytest.approx(3)
    assert km.estimate_r0(peak=0.6 - (1 + math.log(1.8)) / 3, initial_susceptible=0.6) == pytest.approx(3)
    assert km.estimate_r0(endemic_susceptible=0.0625) == 16
    assert km.estimate_r0(age_at_infection=5, life_span=70) == 14


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: km.estimate_r0(), "one observation"),
        (lambda: km.estimate_r0(peak=0.1, life_span=70), "one observation"),
        (lambda: km.estimate_r0(attack_rate=60), "share"),
        (lambda: km.estimate_r0(peak=0.5, initial_susceptible=0.4), "must be below"),
        (lambda: km.estimate_r0(age_at_infection=80, life_span=70), "same unit"),
        (lambda: km.herd_immunity(sir(), efficacy=95), "efficacy"),
        (lambda: km.herd_immunity(sir(), among="R"), "Choose from: S"),
        (lambda: km.herd_immunity(sir(), among="beta"), "Choose from: S"),
        (lambda: km.herd_immunity(sir(), among="Z"), "Z"),
        (lambda: km.herd_immunity(sir(), among=3), "among takes names"),
        (lambda: km.r0_sensitivity(sir(), parameters=["S"]), "no parameter"),
        (lambda: km.r0_sensitivity(sir(), parameters=3), "3"),
        (lambda: km.attack_rate(sir(), until=-1), "until"),
        (lambda: km.r_effective(sir(), [1, 2]), "needs the result"),
        (lambda: km.r_effective(sir(), km.solve(sir(), [1], record=["I"])), "needs R, S"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(km.ModelError, match=words):
        call()
