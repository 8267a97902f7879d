"""The catalogue's models with vectors, water, funerals, imports and strains, against the formulas of their sources."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import kermack as km

pytestmark = pytest.mark.filterwarnings("ignore::kermack.KermackWarning")


def loaded(name, **values):
    model = km.load(name).set(**values)
    return model, SimpleNamespace(**model.parameters)


def final_share(r0, first):
    return brentq(lambda z: 1 - (1 - first) * math.exp(-r0 * z) - z, 0.01, 1, xtol=1e-14)


@pytest.mark.parametrize("values", [{}, {"m": 5, "g": 0.14, "n": 12}])
def test_ross_macdonald(values):
    model, p = loaded("ross-macdonald", **values)
    r0 = p.m * p.a**2 * p.b * p.c * math.exp(-p.g * p.n) / (p.r * p.g)
    prevalence = (r0 - 1) / (r0 + p.a * p.c / p.g)
    assert km.r0(model) == approx(r0) and km.herd_immunity(model) == approx(1 - 1 / r0)
    summary = km.endemic_summary(model)
    assert summary.prevalence == approx(prevalence) and summary.susceptible_share == approx(1 - prevalence)
    sporozoite_rate = p.a * p.c * prevalence * math.exp(-p.g * p.n) / (p.g + p.a * p.c * prevalence)
    assert summary.equilibrium.state["Im"] / (p.m * p.people) == approx(sporozoite_rate)


def test_malaria_takes_off_as_bartlett_found():
    model, p = loaded("ross-macdonald")
    to_mosquitoes, to_people = p.m * p.a * p.c * math.exp(-p.g * p.n) / p.r, p.a * p.b / p.g
    dies_out = (1 + to_people) / (to_people * (1 + to_mosquitoes))
    assert km.outbreak_probability(model) == approx(1 - dies_out)


@pytest.mark.parametrize("values", [{}, {"b_I": 0, "xi": 0.05}])
def test_cholera(values):
    model, p = loaded("cholera", **values)
    direct, water = 2000 * p.b_I, 2000 * p.b_W * p.alpha / p.xi
    r0 = (direct + water) / p.gamma
    growth = (direct - p.gamma - p.xi + math.sqrt((direct - p.gamma + p.xi) ** 2 + 4 * water * p.xi)) / 2
    assert km.r0(model) == approx(r0) and km.growth_rate(model) == approx(growth)
    assert float(km.attack_rate(model)) == approx(final_share(r0, 1 / 2000))


def test_ebola():
    model, p = loaded("ebola")
    # Those who are admitted stay until their time from onset is up, and the rest leave by death or recovery.
    at_home = p.theta / p.gamma_h + (1 - p.theta) * (p.delta / p.gamma_d + (1 - p.delta) / p.gamma_i)
    in_hospital = p.theta * (p.delta / p.gamma_d + (1 - p.delta) / p.gamma_i - 1 / p.gamma_h)
    parts = [p.beta_I * at_home, p.beta_H * in_hospital, p.beta_F * p.delta / p.gamma_f]
    alone = [model.set(beta_H=0, beta_F=0), model.set(beta_I=0, beta_F=0), model.set(beta_I=0, beta_H=0)]
    assert [km.r0(each) for each in alone] == approx(parts) and km.r0(model) == approx(sum(parts))
    assert np.round([*parts, sum(parts)], 1).tolist() == [0.5, 0.4, 1.8, 2.7]
    end = km.solve(model, [0, 2000]).sum("time")
    assert float(end["admission"] / (end["onset"] + 3)) == approx(p.theta)
    assert float(end["burial"] / (end["onset"] + 3)) == approx(p.delta)


def test_hospital_ward():
    closed, p = loaded("hospital-ward", sigma=0)
    beta, leaving = p.contacts * p.p, p.mu + p.gamma
    assert km.r0(closed) == approx(p.beds * beta**2 / (leaving * p.washing * p.carers))
    assert km.r0(closed) * (p.beds - 1) / p.beds == approx(0.57, abs=0.005)

    def change(colonised, sigma=0.05):
        hands = beta * colonised / (beta * colonised + p.washing * p.carers)
        return (beta * hands + sigma * p.mu) * (p.beds - colonised) - (1 - sigma) * leaving * colonised

    assert km.endemic_summary(km.load("hospital-ward")).prevalence == approx(brentq(change, 0, p.beds) / p.beds)


def test_two_strains():
    model = km.load("two-strains")
    assert km.r0(model) == approx(3) and km.growth_rate(model) == approx(0.4)
    endemic = {each.stable: each.state for each in km.equilibria(model) if each.endemic}
    assert endemic[True] == approx({"S": 1000 / 3, "I[acute]": 0, "I[chronic]": 2000 / 3})
    assert endemic[False] == approx({"S": 500, "I[acute]": 500, "I[chronic]": 0})
    (acute, chronic), (late_acute, _) = km.solve(model, [15, 120])["I"].values
    assert acute > 5 * chronic and late_acute < 0.5
    assert km.outbreak_probability(model.set(I=[1, 2])) == approx(1 - 1 / 2 / 3**2)
