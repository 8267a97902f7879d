"""Answers are about hosts, and an outbreak lasts while any carrier is left, whatever ``infected`` lists."""

import functools

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq
from support.role_models import cholera, dengue, ross, written

import kermack as km
from kermack.model.lint import lint
from kermack.ode.horizon import horizon

STATED = "hosts Sh, Ih, Rh"


def reached(r0, first):
    return brentq(lambda z: 1 - (1 - first) * np.exp(-r0 * z) - z, 1e-3, 1, xtol=1e-14)


@pytest.mark.parametrize("infected", ["I", "I, W"])
def test_attack_rate_with_water(infected):
    """Tien and Earn (2010): the final-size relation holds, and water at the start adds its own dose."""
    model = cholera(infected, people=1000, water=50)
    first = 1 - 0.999 * np.exp(-0.48e-3 * 50 / 0.5)
    assert km.attack_rate(model) == pytest.approx(reached(0.48 / 0.5 / 0.25, first), rel=1e-7)


@pytest.mark.parametrize("size", ["N", "(S + I + R + V)"])
def test_those_vaccinated_beforehand_are_hosts(size):
    model = written("S=599 I=1 R=0 V=400", "I", f"S -> I @ 3 * S * I / {size}", "I -> R @ I")
    assert km.attack_rate(model) == pytest.approx(0.6 * reached(1.8, 1 / 600), rel=1e-7)


@pytest.mark.slow
def test_attack_rate_with_vectors_says_whom_it_counted():
    expected = float(km.solve(dengue(), [5000], rtol=1e-10).Rh[0]) / 1000
    assert km.attack_rate(dengue()) == pytest.approx(expected, rel=1e-6)
    assert km.attack_rate(dengue("Ih, Ev, Iv", STATED)) == pytest.approx(expected, rel=1e-6)
    with pytest.warns(km.KermackWarning, match=STATED):
        assert km.attack_rate(dengue("Ih, Ev, Iv")) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("compartments", "lines"),
    [
        ("S=990 C=10", ["hosts S, I, R", "S -> I + C @ 0.5 * S * I / N"]),
        ("S=990 T=1000", ["S -> I @ 0.5 * S * I / T"]),
        ("S=990 C=0", ["S -> I @ S * I / 2000", "-> C @ 3 + 10 * I"]),
        ("", ["-> I @ (1000 - I - R) * I / 2000"]),
    ],
)
def test_attack_rate_beside_tallies_totals_costs_and_remainders(compartments, lines):
    model = written(f"I=10 R=0 {compartments}", "I", "I -> R @ I / 4", *lines)
    assert km.attack_rate(model) == pytest.approx(reached(2, 0.01), rel=1e-7)


def test_a_relapse_reaches_nobody_new():
    lines = "S -> I @ S * I / 2000", "I -> R @ I / 4", "I -> D @ I / 4", "R -> I @ R / 10"
    assert km.attack_rate(written("S=990 I=10 R=0 D=0", "I", *lines)) == pytest.approx(reached(2, 0.01), rel=1e-7)


def test_attack_rate_by_group_with_water_that_has_none():
    lines = "group g = a, b", "drink[k in g]: S[k] -> I[k] @ S[k] * W / 4000", "heal[k in g]: I[k] -> @ I[k] / 4"
    model = written("S[g]=495 I[g]=5 W=0", "I, W", *lines, "-> W @ sum(I)", "W -> @ W / 2")
    assert km.attack_rate(model).values == pytest.approx([reached(2, 0.01)] * 2, rel=1e-7)


@pytest.mark.parametrize("infected", ["x, z", "x"])
def test_ross_macdonald_in_shares(infected):
    model = ross(infected, "hosts x")
    x = (0.3 * 0.15 - 0.02 * 0.1) / (0.15 * (0.3 + 0.02))
    free, endemic = km.equilibria(model)
    assert (free.endemic, endemic.endemic) == (False, True)
    summary = km.endemic_summary(model)
    assert (summary.prevalence, summary.susceptible_share, summary.incidence) == pytest.approx((x, 1 - x, 0.02 * x))


@pytest.mark.parametrize("infected", ["I", "I, W"])
def test_endemic_summary_with_water(infected):
    mu, model = 0.01, cholera(infected, "I -> S @ I / 100", "R -> S @ R / 100", people=1000)
    r0 = 0.48 / 0.5 / (0.25 + mu)
    summary = km.endemic_summary(model)
    assert summary.susceptible_share == pytest.approx(1 / r0)
    assert summary.prevalence == pytest.approx(mu / (0.25 + mu) * (1 - 1 / r0))
    assert summary.incidence == pytest.approx(mu * (1 - 1 / r0))


def test_mean_age_is_that_of_hosts():
    vital = "-> Sh @ 10", *(f"{each} -> @ {each} / 100" for each in ("Sh", "Ih", "Rh"))
    summary = km.endemic_summary(dengue("Ih, Ev, Iv", STATED, *vital))
    state = summary.equilibrium.state
    assert summary.prevalence == pytest.approx(state["Ih"] / 1000)
    assert summary.mean_age == pytest.approx(1 / (0.2 * state["Iv"] / 1000 + 0.01))


def test_the_horizon_follows_the_hosts():
    assert horizon(cholera("I, W")) == horizon(cholera()) == horizon(cholera("I", "compartment C = 0", "-> C @ 1"))


@functools.cache
def small_dengue():
    """The generator of three people and two mosquitoes, by hand, over (Sh, Ih, Ev, Iv, the peak so far)."""
    states, links = [(2, 1, 0, 0, 1)], []
    for row, (s, i, e, v, top) in enumerate(states):
        jumps = {
            (s - 1, i + 1, e, v, max(top, i + 1)): 0.2 * v * s / 3,
            (s, i - 1, e, v, top): 0.2 * i,
            (s, i, e + 1, v, top): 0.2 * (2 - e - v) * i / 3,
            (s, i, e - 1, v + 1, top): e / 10,
            (s, i, e - 1, v, top): e / 10,
            (s, i, e, v - 1, top): v / 10,
        }
        for target in filter(jumps.get, jumps):
            states += [target] * (target not in states)
            links.append((row, states.index(target), jumps[target]))
    rates = np.zeros((len(states),) * 2)
    for row, column, rate in links:
        rates[row, column] = rate
    return np.array(states), rates - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize("listing", [("Ih",), ("Ih, Ev, Iv", STATED)])
def test_exact_answers_wait_for_the_vectors(listing):
    model, (states, rates) = dengue(*listing, people=3, mosquitoes=2), small_dengue()
    live = states[:, 1:4].any(axis=1)
    stays = np.linalg.inv(-rates[live][:, live])[0]
    ends = stays @ rates[live][:, ~live]
    assert km.exact.final_size(model).pmf == pytest.approx(np.bincount(2 - states[~live, 0], ends))
    assert km.exact.peak(model).pmf == pytest.approx(np.bincount(states[~live, 4], ends))
    assert km.exact.duration(model).mean == pytest.approx(stays.sum())
    course, later = km.exact.distribution(model, [8]), expm(8 * rates)[0]
    assert course.extinct[0] == pytest.approx(later[~live].sum())
    assert course.mean()[0] == pytest.approx(later @ states[:, 1])


def test_an_outbreak_that_starts_in_the_water():
    """One dose. Each step is a race of exponentials: 2 to 1 for the first infection, then three at even rates."""
    model = written("S=2 I=0 W=1", "I", "S -> I @ S * W", "I -> @ I", "W -> @ W")
    assert km.exact.final_size(model).pmf == pytest.approx([1 / 3, 1 / 3, 1 / 3])
    assert km.exact.peak(model).pmf == pytest.approx([1 / 3, 4 / 9, 2 / 9])


def test_a_cap_on_water_and_the_same_size_in_both_listings():
    unlisted, listed = (km.exact.final_size(cholera(each, people=5), cap={"W": 40}) for each in ("I", "I, W"))
    assert listed.pmf == pytest.approx(unlisted.pmf)
    # Until the next infection each dose acts alone, and is drunk at the rate 0.384 or decays at the rate 0.5.
    assert len(listed.pmf) == 5
    assert listed.beyond < 1e-6
    assert listed.pmf[0] == pytest.approx(0.25 / (0.25 + 0.384 / (0.384 + 0.5)), rel=1e-6)


@pytest.mark.parametrize(
    ("compartment", "lines", "warned"),
    [
        ("C=0", ["S -> I + C @ S * I / N"], True),
        ("C=0", ["let force = I / N", "S -> I @ S * force", "-> C @ I"], True),
        ("C=100", ["S -> I @ S * I / N"], True),
        ("C=0", ["S -> I @ S * C / N", "-> C @ I", "C -> @ C"], True),
        ("C=0", ["S -> I @ S * I / N", "-> S @ 1", "S -> C @ S", "I -> C @ I", "R -> C @ R"], True),
        ("C=5", ["S -> I @ S * I / N", "I -> R @ min(I, C)"], True),
        ("C=40", ["S -> I @ S * I / N"], False),
        ("C=0", ["S -> I @ S * I / N"], False),
        ("C=0", ["S -> I + C @ S * I"], False),
        ("C=0", ["S -> I + C @ S * I / N", "hosts S, I, R"], False),
        ("C=0", ["S -> I + C @ S * I / N", "let N = S + I + R + C"], False),
        ("C=0", ["S -> I @ S * I / N", "at 5: move 9 from S to C"], False),
    ],
)
def test_the_default_n_warns_of_what_is_no_host(compartment, lines, warned):
    notes = lint(written(f"S=99 I=1 R=0 {compartment}", "I", "I -> R @ I", *lines))
    assert [(note.kind, "'hosts S, I, R'" in note.text) for note in notes] == [("others-in-n", True)] * warned


@pytest.mark.slow
@pytest.mark.parametrize("incidence", ["S * I / 200", "5 * S * I / N", "S * I / (200 + 2 * I)"])
def test_equations_copied_term_by_term_have_the_same_answers(incidence):
    def answers(*events):
        model = written("S=990 I=10 R=0", "I", "-> S @ 100", *(f"{x} -> @ {x} / 10" for x in "SIR"), *events)
        endemic, path = km.endemic_summary(model), km.solve(model, [0, 1, 2, 30])
        thresholds = km.r0(model), km.herd_immunity(model), *km.r_effective(model, path).values
        return [*thresholds, endemic.mean_age, endemic.force_of_infection, endemic.susceptible_share]

    apart = answers(f"S -> @ {incidence}", f"-> I @ {incidence}", "I -> @ 0.9 * I", "-> R @ 0.9 * I")
    assert apart[:2] == pytest.approx([5, 0.8])
    assert apart == pytest.approx(answers(f"S -> I @ {incidence}", "I -> R @ 0.9 * I"))
