import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from support.solve_models import SIR, build

import kermack as km

TIMES = np.arange(0, 20.1, 0.25)
PAIR = "compartment A = 0; compartment B = 0"


def test_those_there_at_the_start_leave_together_down_a_chain():
    model = build(
        "compartment A = 10; compartment B = 0; compartment C = 0; compartment D = 0",
        "a: A -> B after fixed(0.1); b: B -> C (0.3) | D (0.7) after fixed(0.2)",
    )
    result = km.solve(model, [0, 0.09, 0.1, 0.29, 0.3, 1])
    assert result.B.values.tolist() == [0, 0, 10, 10, 0, 0]
    assert result.b.values.tolist() == [0, 0, 0, 0, 10, 0]
    assert_allclose(result.D, [0, 0, 0, 0, 7, 7])


def test_a_wait_that_starts_again():
    assert km.solve(build("compartment A = 2; again: A -> A after fixed(3)"), [10, 100]).again.values.tolist() == [
        6,
        60,
    ]


def test_survival_under_a_hazard_that_varies():
    model = build(PAIR, "come: -> A @ 2 + sin(t); die: A -> @ (1 + cos(t)) * A; end: A -> B after fixed(3)")

    def alive(entered, now):
        return (2 + np.sin(entered)) * np.exp(entered - now + np.sin(entered) - np.sin(now))

    result = km.solve(model, TIMES)
    assert_allclose(result.A, [quad(alive, max(t - 3, 0), t, (t,))[0] for t in TIMES], rtol=1e-7)
    assert_allclose(result.B, [quad(lambda u: alive(u - 3, u), 3, max(t, 3))[0] for t in TIMES], rtol=2e-7)


@pytest.mark.parametrize(("rate", "left"), [("A^2", 4 / 13), ("1", 1), ("min(1, 2 * A)", 1)])
def test_survival_under_a_hazard_that_reads_the_state(rate, left):
    model = build(PAIR, f"die: A -> @ {rate}; end: A -> B after fixed(3)").set(A=4)
    end = km.solve(model, [5]).isel(time=0)
    assert pytest.approx([0, left], rel=1e-7, abs=0) == [end.A, end.B]


def test_actions_put_people_in_and_take_them_out():
    model = build(PAIR, "come: -> A @ 1; end: A -> B after fixed(4); at 1: A = A + 6; at 2: A = A / 2")
    result = km.solve(model, [2, 4, 4.5, 5, 6, 10])
    assert_allclose(result.A, [4, 6, 6.25, 3.5, 4, 4], rtol=1e-10)
    assert_allclose(result.B, [0, 0, 0.25, 3.5, 4, 8], rtol=1e-10)


def test_a_pulse_comes_out_one_wait_later():
    model = build(PAIR, "come: -> A @ if(t > 300 and t < 300.01, 100, 0); end: A -> B after fixed(250)")
    assert_allclose(km.solve(model, [550, 550.005, 1000]).B, [0, 0.5, 1], atol=1e-8)


LEVELS = "group pen = a, b; compartment A[pen] = [5, 0]; compartment B[pen] = 0; parameter w[pen] = 2"
LEVELS += "; end[p in pen]: A[p] -> B[p] after fixed(w[p])"


def test_clocks_go_with_people():
    model = build(
        LEVELS, "come: -> A[a] @ 1; there: A[a] -> A[b] @ 3 * A[a]; back: A[b] -> A[a] @ A[b]; die: A[b] -> @ A[b]"
    )
    survival = expm(2 * np.array([[-3, 1], [3, -2]]))[:, 0]
    assert_allclose(km.solve(model, [2, 30]).B, np.outer([5, 33], survival), rtol=1e-7)
    moved = km.solve(build(LEVELS, "at 1: move 2 from A[a] to A[b]"), [1.9, 2])
    assert_allclose(moved.B, [[0, 0], [3, 2]])
    with pytest.raises(km.UnsupportedError, match=r"differ in length.*erlang"):
        km.solve(model.set(w=[2, 3]), [5])


def test_what_the_equations_cannot_follow():
    with pytest.raises(km.UnsupportedError, match="change the length"):
        km.solve(build(PAIR, "parameter w = 2; end: A -> B after fixed(w); at 1: w = 3"), [5])
    with pytest.raises(km.UnsupportedError, match="discrete"):
        km.solve(build(PAIR, "end: A -> B after fixed(2)"), [5], method="discrete")


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 1])
def test_a_wait_that_is_drained(start):
    model = build(PAIR, "come: -> A @ 1; take: A -> @ 3; end: A -> B after fixed(2)").set(A=start)
    end = km.solve(model, [10]).isel(time=0)
    assert [end.A, end.B, end["take"]] == pytest.approx([0, 0, 10 + start], abs=1e-7)


@pytest.mark.slow
def test_a_drained_wait_that_another_feeds():
    """A drain of 3 a day holds B empty, until the flow from A passes it at time 5. Then the hazard has no bound."""
    model = build(PAIR, "come: -> A @ t; on: A -> B after fixed(2); take: B -> @ 3; end: B -> after fixed(50)")
    assert_allclose(km.solve(model, [4.9]).to_array().sel(variable=["B", "take"])[:, 0], [0, 2.9**2 / 2], atol=1e-7)
    with pytest.raises(km.UnsupportedError, match="keeps B nearly empty, at time 5"):
        km.solve(model, TIMES)


def test_fixed_periods_give_the_classical_final_size_and_then_die_out():
    model = build(
        SIR.replace("S -> I", "S -> E")
        .replace("@ gamma * I", "after fixed(10)")
        .replace("infected I", "infected E, I"),
        "compartment E = 0; onset: E -> I after fixed(3.3)",
    )
    result = km.solve(model, np.arange(0, 601, 50))
    assert result.S[-1] == pytest.approx(58.7973648, rel=1e-8)
    decay = np.diff(np.log(result.I[-6:]))
    assert result.I[-1] < 1e-35
    assert_allclose(decay, decay[0], rtol=1e-5)


SIRS = SIR + "; parameter w = 5; waning: R -> S after fixed(w)"


def test_against_the_method_of_steps():
    pieces, y = [], [990, 10]
    for k in range(8):

        def slopes(t, y, k=k, pieces=pieces):
            return [(pieces[k - 1](t - 5)[1] if k else 0) - 0.003 * y[0] * y[1], (0.003 * y[0] - 1) * y[1]]

        piece = solve_ivp(slopes, (5 * k, 5 * k + 5), y, "DOP853", dense_output=True, rtol=1e-13, atol=1e-13)
        pieces, y = [*pieces, piece.sol], piece.y[:, -1]
    end = km.solve(build(SIRS).set(beta=3, gamma=1), [40])
    assert_allclose([end.S[0], end.I[0]], y, rtol=2e-7)


@pytest.mark.parametrize(("beta", "hopf"), [(2, 7.839107), (3, 5.460816)])
def test_steady_below_the_hopf_point_and_cycling_above(beta, hopf):
    times = np.arange(2900, 3000, 0.02)
    result = km.solve(build(SIRS).set(beta=beta, gamma=1), times, vary={"w": [0.93 * hopf, 1.07 * hopf]})
    assert_allclose(result.I[0], 1000 * (1 - 1 / beta) / (1 + 0.93 * hopf), rtol=1e-5)
    assert np.ptp(result.I[1].values) > 30
    assert_allclose(result.S + result.I + result.R, 1000, rtol=1e-11)
    entered = result.recovery[1].values.cumsum()
    assert result.R.values[1, -1] == pytest.approx(
        entered[-1] - np.interp(times[-1] - 1.07 * hopf, times, entered), rel=1e-4
    )
