import numpy as np
import pytest
from support.threshold_models import build, sir, vital

from kermack.analysis.thresholds import baseline_of, threshold
from kermack.analysis.thresholds.bistability import endemic_below_threshold


def treated(beta, *lines):
    return sir(*vital(born="100"), "I -> R @ 0.4 * min(I, 20)", *lines, parameters="mu=0.01").set(beta=beta, S=9990)


def kinds(model):
    return {note.kind for note in threshold(model).notes} & {"bistable", "backward"}


def test_the_endemic_state_beyond_a_capacity_is_found():
    baseline = baseline_of(treated(0.3), "R0")
    found = endemic_below_threshold(baseline, baseline.number())
    assert found.state["I"] == pytest.approx(np.roots([3.3e-4, 0.11 - 0.276, 8]).max())
    assert not threshold(treated(0.3)).is_threshold


@pytest.mark.parametrize(("side", "expected"), [(0.97, set()), (1.05, set()), (1.4, {"bistable"}), (4, {"backward"})])
def test_the_note_needs_a_stable_endemic_state(side, expected):
    """The quadratic for the endemic level has roots where (0.92 β − 0.11)² > 0.0352 β. Next to the fold both are
    unstable."""
    fold = np.roots([0.92**2, -2 * 0.92 * 0.11 - 0.0352, 0.11**2]).max()
    assert kinds(treated(side * fold)) == expected


def test_imports_and_actions_neither_make_nor_hide_an_endemic_state():
    extra = "S -> I @ 1e-5 * S", "at 50: gamma = 1"
    assert kinds(treated(0.3, *extra)) == {"bistable"}
    assert kinds(treated(0.15, *extra)) == set()


@pytest.mark.parametrize(("again", "expected"), [(10, {"bistable"}), (0.5, set())])
def test_reinfection(again, expected):
    lines = "S -> I @ 0.5 * S * I / N", f"R -> I @ {again / 2} * R * I / N", "I -> R @ I"
    assert kinds(build("mu=0.02", "S=999 I=1 R=0", "I", *lines, *vital())) == expected
