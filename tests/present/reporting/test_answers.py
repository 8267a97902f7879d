import numpy as np
import pytest
from support.role_models import ross, written

import kermack as km
from kermack.present.reporting.answers import answers_from
from kermack.present.reporting.budget import Sampling
from kermack.present.reporting.compute import compute

SIR = km.load("sir")


def said(model, runs=0):
    answers = answers_from(compute(model, Sampling.checked(runs, None, 1, 1)))
    return " ".join(text for each in answers for text in (each.headline, *(text for text, _ in each.sentences)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "runs", "words"),
    [
        (km.load("seirs-nonlinear"), 0, "No reproduction number settles"),
        (km.load("sis-noise"), 0, "without the model's noise"),
        (SIR.set(S=890, R=100), 0, "on top of the immunity"),
        (km.parse(SIR.to_text() + "arrival: S -> I @ 1e-6 * S"), 50, "imports can bring"),
    ],
)
def test_a_note_on_r0_reaches_the_answers(model, runs, words):
    assert words in said(model, runs) and words not in said(SIR, runs)


ESTABLISHED = """
compartment S = 4261
compartment I = 449
compartment R = 5290
infected I
birth: -> S @ 100
infection: S -> I @ 0.3 * S * I / N
recovery: I -> R @ 0.1 * I + 0.4 * min(I, 20)
death_S: S -> @ 0.01 * S
death_I: I -> @ 0.01 * I
death_R: R -> @ 0.01 * R
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [km.parse(ESTABLISHED), km.parse(ESTABLISHED).set(S=9999, I=1, R=0), km.load("hospital-ward")],
    ids=["at the endemic state", "from one case", "by imports"],
)
def test_an_infection_that_can_stay_below_the_threshold_is_never_denied(model):
    text = said(model)
    assert "the infection can stay" in text and "cannot" not in text
    assert "cannot keep itself going" in said(SIR.set(beta=0.05))


@pytest.mark.slow
@pytest.mark.parametrize("listed", ["I", "I, W"])
def test_water_is_not_counted_but_keeps_the_outbreak_going(listed):
    model = km.parse(km.load("cholera").to_text().replace("infected I", f"infected {listed}"))
    findings, path = compute(model, Sampling.checked(50, None, 1, 1)), km.solve(model, np.linspace(0, 400, 4001))
    assert findings.to_dict()["counted"] == {"hosts": ("S", "I", "R"), "cases": ("I",), "carriers": ("I", "W")}
    assert findings.ode.peak == pytest.approx(float(path["I"].max()), rel=1e-4)
    assert findings.ode.size == pytest.approx(1999 - float(path["S"][-1]), rel=1e-4)
    assert findings.ode.end == pytest.approx(float(path["time"][path["I"] + path["W"] >= 0.5][-1]), abs=0.1)
    assert findings.paths.sizes.max() <= 1999 and findings.outcomes.final_size.max() <= 1999
    assert "the hosts in S, I and R, and not what is in W" in said(model)


def test_an_outbreak_may_start_in_the_water():
    text = said(km.load("cholera").set(S=2000, I=0, W=30), runs=50)
    assert text.startswith("Yes.") and "Nobody is infected" not in text


@pytest.mark.slow
def test_susceptibles_written_as_a_remainder_are_counted():
    text = said(written("I=5 R=0", "I", "-> I @ 2 * I * (400 - I - R) / 400", "I -> R @ I"), runs=200)
    assert "disagree" not in text and "50% of the susceptible" in text
    assert "equal to 78.9% of the population" in text  # 1 − z = 0.9875 exp(−2 z), less the first cases
    assert "About 90% infected at the peak" in said(ross("x, z", "hosts x"))


def test_filling_a_long_latent_stage_is_no_outbreak():
    model = written("S=99990 E=0 I=10", "E, I", "S -> E @ 4 * S * I / N", "E -> I @ E / 50", "E -> @ E / 9", "I -> @ I")
    assert km.r0(model) < 1 and said(model).startswith("No.")


@pytest.mark.slow
def test_a_few_runs_that_all_take_off_do_not_make_it_certain():
    model = km.parse(SIR.set(S=9996, I=4).to_text() + "arrival: S -> I @ 1e-9 * S")
    text = said(model, 10)  # One outbreak in 3⁴ fades out.
    assert text.startswith("Very likely.")
    assert "None of 10 runs faded out early, which puts the chance of that below 25.9%" in text  # 0.741¹⁰ is 0.05


def test_a_few_runs_give_no_middle_95_percent():
    model = km.load("sis-noise")
    assert "the median of 10 runs" in (text := said(model, 10)) and "95% from" not in text
    assert "95% from" in said(model, 50)
