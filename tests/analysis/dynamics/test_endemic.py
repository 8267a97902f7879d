import math

import numpy as np
import pytest
from pytest import approx
from support.role_models import written
from support.threshold_models import parse

import kermack as km


@pytest.mark.slow
def test_age_classes_follow_sir_with_births():
    summary = km.endemic_summary(km.load("sir-age"))
    twin = km.endemic_summary(km.load("sir-vital").set(beta=60, gamma=12, mu=0.02))
    assert [summary.prevalence, summary.mean_age, summary.period] == approx(
        [twin.prevalence, twin.mean_age, twin.period]
    )
    state, exit_rate = summary.equilibrium.state, summary.force_of_infection + 0.02
    shares = np.array([state[f"S[{age}]"] for age in range(20)]) / sum(state.values())
    assert shares == approx(0.02 / (1 + exit_rate) ** np.arange(1, 21))
    assert shares == approx(0.02 * np.exp(-exit_rate * (np.arange(20) + 0.5)), rel=0.06)


def test_endemic_summary_of_sir():
    beta, gamma, mu = 500, 30, 0.02
    summary, r0 = km.endemic_summary(km.load("sir-vital").set(beta=beta, gamma=gamma, mu=mu)), beta / (gamma + mu)
    assert summary.mean_age == approx(1 / (mu * r0)) and summary.force_of_infection == approx(mu * (r0 - 1))
    assert summary.period == approx(math.tau / math.sqrt(mu * (gamma + mu) * (r0 - 1) - (mu * r0 / 2) ** 2))
    assert summary.damping_time == approx(2 / (mu * r0)) and "Mean age at infection" in repr(summary)
    assert km.endemic_summary(km.load("sirs")).mean_age is None
    with pytest.raises(km.ModelError, match="no endemic equilibrium"):
        km.endemic_summary(km.load("sir"))


@pytest.mark.parametrize(("wait", "protected"), [("after fixed(2)", 2), ("@ M / 2", 1 / 0.52)])
def test_mean_age_counts_the_time_under_maternal_antibodies(wait, protected):
    summary = km.endemic_summary(
        parse(
            "compartment M = 0;compartment S = 990;compartment I = 10;compartment R = 0;infected I;"
            f"birth: -> M @ 0.02 * N;loss: M -> S {wait};infection: S -> I @ 50 * S * I / N;recovery: I -> R @ 10 * I;"
            + ";".join(f"death_{each}: {each} -> @ 0.02 * {each}" for each in "MSIR")
        )
    )
    assert summary.mean_age == approx(protected + 1 / (summary.force_of_infection + 0.02))


def test_the_period_with_a_delay_is_that_of_the_leading_pair():
    summary = km.endemic_summary(km.load("sirs-delay").set(w=5))
    assert summary.period == approx(math.tau / summary.equilibrium.eigenvalues[0].imag)


def test_the_period_between_epidemics_is_no_ripple_within_a_stay():
    model = km.parse("""
        compartment S = 999
        compartment I = 1
        infected I
        birth: -> S @ 10
        infection: S -> I @ 0.0005 * S * I
        recovery: I -> after fixed(5)
        death: S -> @ 0.01 * S
    """)
    # About 2π √(G / λ), for a generation G of half the stay and the force of infection λ = μ (R0 − 1).
    assert km.endemic_summary(model).period == pytest.approx(2 * np.pi * (2.5 / 0.015) ** 0.5, rel=0.1)


@pytest.mark.parametrize("death", ["0.3 * R", "0.1 * R * 3", "R * (1 - 0.7)", "0.3 * R * (N + 1) / (1 + R + I + S)"])
def test_deaths_paired_with_births_in_any_spelling(death):
    events = "S -> I @ 5 * S * I / N", "I -> R @ 0.7 * I", "I -> S @ 0.3 * I", f"R -> S @ {death}"
    assert km.endemic_summary(written("S=99 I=1 R=0", "I", *events)).mean_age == approx(1 / (0.3 * 5))


@pytest.mark.slow
@pytest.mark.parametrize("infected", ["I", "E, I"])
@pytest.mark.parametrize("other", ["R -> I @ R / 20", "-> I @ I / 20", "-> E @ 1"])
def test_the_force_of_infection_is_that_on_a_susceptible(other, infected):
    events = "-> S @ 10", "S -> E @ S * I / 20", "E -> I @ E", "I -> R @ I", *(f"{x} -> @ {x} / 10" for x in "SEIR")
    summary = km.endemic_summary(written("S=99 E=0 I=1 R=0", infected, *events, other))
    assert summary.force_of_infection == approx(summary.equilibrium.state["I"] / 20)
