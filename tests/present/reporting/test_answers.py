import pytest

import kermack as km
from kermack.present.reporting.answers import answers_from
from kermack.present.reporting.budget import Sampling
from kermack.present.reporting.compute import compute

SIR = km.load("sir")


def said(model, runs=0):
    answers = answers_from(compute(model, Sampling.checked(runs, None, 1, 1)))
    return " ".join(text for each in answers for text in (each.headline, *(text for text, _ in each.sentences)))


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
