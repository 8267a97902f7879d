import math
import subprocess
import sys

import numpy as np
import pytest
from support.threshold_models import build, host_vector, sir, two_ages, vital

import kermack as km
from kermack.analysis.thresholds import r0_at, threshold
from kermack.expr import terms

MU = "mu=0.02"


E = math.exp


# Each entry is a model and its R0, worked out by hand.
KNOWN = {
    "closed": (sir, 3),
    "immune": (lambda: sir().set(S=490, R=500), 1.5),
    "mass action": (lambda: sir(infection="beta * S * I"), 3000),
    "meeting": (lambda: build("k=0.001", "S=999 I=1", "I", "S + I -> 2 I @ k * S * I", "I -> S @ I / 4"), 4),
    "births": (lambda: sir(*vital(), parameters=MU).set(R=700), 2.5),
    "recruitment": (lambda: sir(*vital(born="7"), parameters=MU, infection="beta * S * I"), 2.5 * 350),
    "at birth": (
        lambda: sir(*vital(born="(1 - p) * mu * N"), "-> R @ p * mu * N", parameters=f"{MU} p=0.4"),
        2.5 * 0.6,
    ),
    "leaky vaccine": (
        lambda: sir(
            *vital("SIRV"),
            "S -> V @ nu * S",
            "V -> I @ 0.1 * beta * V * I / N",
            parameters=f"{MU} nu=0.06",
            compartments="V=0",
        ),
        2.5 * (0.25 + 0.1 * 0.75),
    ),
    "closed, waning vaccine": (lambda: sir("S -> R @ 0.01 * S", "R -> S @ 0.03 * R"), 2.25),
    "fixed vaccine": (lambda: sir("S -> R @ 0.01 * S", "R -> S after fixed(50)"), 2),
    "fixed vaccine, deaths": (
        lambda: sir(*vital(), "S -> R @ 0.01 * S", "R -> S after fixed(50)", parameters=MU),
        2.5 / (1 + 0.01 * (1 - E(-1)) / 0.02),
    ),
    "growing": (lambda: sir(*vital(born="b * N"), parameters=f"{MU} b=0.05").set(R=300), 2),
    "shrinking": (lambda: sir(*vital(born="b * N"), parameters=f"{MU} b=0.01").set(R=300), 0.3 / 0.11),
    "growing, vaccinated": (
        lambda: sir(*vital(born="b * N"), "S -> R @ 0.05 * S", parameters=f"{MU} b=0.05"),
        1,
    ),
    "growing, fixed": (
        lambda: sir(*vital(born="b * N"), parameters=f"{MU} b=0.05", recovery="after fixed(10)"),
        0.3 * (1 - E(-0.5)) / 0.05,
    ),
    "logistic": (
        lambda: sir(
            "-> S @ r * N * (1 - N / K)", "R -> S @ R", parameters="r=0.1 K=1e6", infection="beta * S * I / 1e5"
        ),
        30,
    ),
    "dead kept": (
        lambda: sir(
            "let N = S + I + R",
            "-> S @ mu * N",
            *(f"{x} -> D @ mu * {x}" for x in "SIR"),
            parameters=MU,
            compartments="D=50",
        ).set(R=100),
        2.5,
    ),
    "erlang": (lambda: sir(recovery="after erlang(10, 4)"), 3),
    "erlang, deaths": (
        lambda: sir(*vital(), parameters=MU, recovery="after erlang(10, 3)"),
        15 * (1 - (0.3 / 0.32) ** 3),
    ),
    "fixed": (lambda: sir(recovery="after fixed(10)"), 3),
    "fixed, deaths": (lambda: sir(*vital(), parameters=MU, recovery="after fixed(10)"), 15 * (1 - E(-0.2))),
    "fixed, ageing": (lambda: two_ages("fixed(4)"), 0.8 + 0.7 * (1 - E(-0.8)) / 0.2),
    "choice": (
        lambda: build(
            "beta=0.3 p=0.4",
            "S=999 E=1 I=0 A=0",
            "E, I, A",
            "S -> E @ beta * S * (I + A / 2) / N",
            "E -> I (p) | A (1 - p) after fixed(2)",
            "E -> @ 0.1 * E",
            "I -> @ I / 10",
            "A -> @ A / 5",
        ),
        0.3 * E(-0.2) * (4 + 1.5),
    ),
    "host and vector": (host_vector, 3),
    "imports": (lambda: sir("S -> I @ 0.01 * S / N", "-> I @ 0.5", "-> I @ 0.001 * N"), 3),
    "imports inside": (lambda: sir(infection="beta * S * (I + 50) / N"), 3),
    "imports, waning": (lambda: sir("S -> I @ 0.01 * S", "R -> S @ R / 50"), 3),
    "imports into the recovered": (lambda: sir("S -> I @ 1e-4 * S", "R -> I @ 1e-4 * R"), 3),
    "relapse": (lambda: sir(*vital(), "R -> I @ 0.01 * R", parameters=MU), (0.3 + 0.1 / 3) / 0.12),
    "many stages": (lambda: sir(*vital(), parameters=MU, recovery="after erlang(10, 9)"), 15 * (1 - (0.9 / 0.92) ** 9)),
    "seeded later": (lambda: sir("at 5: move 3 from S to I", "every 7: I = I + 1"), 3),
    "campaign at 0": (lambda: sir("at 0: move 500 from S to R"), 1.5),
    "response": (lambda: sir("when I > 5: beta = 0.05"), 3),
    "guarded": (lambda: sir(infection="if(I > 0, beta * S * max(I, 0) / N, 0)"), 3),
    "saturating": (lambda: sir(infection="S * (1 - exp(-beta * I / N))", recovery="@ min(gamma * I, 2)"), 3),
    "power of one": (lambda: sir(parameters="p=1", infection="beta * S * I ^ p / N"), 3),
    "water, unlisted": (
        lambda: sir("-> W @ 2 * I", "W -> @ W / 2", "hosts S, I, R", compartments="W=30", infection="beta * S * W / N"),
        12,
    ),
    "latent, unlisted": (
        lambda: build("b=0.3", "S=990 E=5 I=5", "I", "S -> E @ b * S * I / N", "E -> I @ E", "I -> @ I / 10"),
        3,
    ),
    "harmless chronic state": (
        lambda: build("b=0.3", "S=99 I=1 C=0", "I, C", "S -> I @ b * S * I / N", "I -> C @ I / 10"),
        3,
    ),
    "two strains": (
        lambda: build(
            "a=2 b=3",
            "S=98 I=1 J=1",
            "I, J",
            "S -> I @ a * S * I / N",
            "S -> J @ b * S * J / N",
            "I -> S @ I",
            "J -> S @ J",
        ),
        3,
    ),
    "endless": (lambda: sir().set(gamma=0), math.inf),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_values(name):
    make, expected = KNOWN[name]
    assert km.r0(make()) == pytest.approx(expected, rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in KNOWN if name not in ("fixed, ageing", "campaign at 0")])
def test_formulas_hold_at_other_values_too(name):
    model = KNOWN[name][0]()
    formula = km.r0_formula(model)
    moved = {k: v if v == 1 else v * (1.01 + i / 100) for i, (k, v) in enumerate(model.parameters.items())}
    assert {str(symbol) for symbol in formula.free_symbols} <= set(moved)
    assert float(formula.subs(moved)) == pytest.approx(threshold(model.set(moved)).r0, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("immune", "immunity"),
        ("leaky vaccine", "immunity"),
        ("growing", "shares"),
        ("imports", "imports"),
        ("response", "actions"),
        ("water, unlisted", "carriers"),
        ("endless", "endless"),
        ("closed", None),
        ("dead kept", None),
        ("host and vector", None),
    ],
)
def test_notes_that_need_no_warning(name, kind):
    assert [note.kind for note in threshold(KNOWN[name][0]()).notes] == ([kind] if kind else [])


def test_r0_is_settled_and_the_start_is_not():
    result = threshold(sir(*vital(), parameters=MU).set(S=290, R=700))
    assert result.state == pytest.approx({"S": 1000, "I": 0, "R": 0})
    assert (result.r0, result.effective, result.growth_rate) == pytest.approx((2.5, 0.75, -0.03))


@pytest.mark.parametrize(("start", "expected"), [(150, 3000), (5000, 3000)])
def test_the_start_picks_among_disease_free_states(start, expected):
    allee = "S * (S / 100 - 1) * (1 - S / 1000)"
    model = sir(f"-> S @ max({allee}, 0)", f"S -> @ max(-{allee}, 0)", infection="beta * S * I")
    assert km.r0(model.set(S=start)) == pytest.approx(expected, rel=1e-10)
    with pytest.warns(km.KermackWarning, match="nobody is left in S"):
        assert km.r0(model.set(S=50)) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "value", "words"),
    [
        (lambda: sir(infection="beta * S * I ^ 0.97 / N"), math.inf, "no threshold.*power below 1"),
        (lambda: sir(infection="beta * S * I ^ 1.02 / N"), 0, "no threshold.*power above 1"),
        (lambda: sir(infection="beta * S * (I + 1) ^ 0.5 / N"), 1.5, "no threshold.*imports together"),
        (lambda: sir("I -> R @ if(I > 0, 2, 0)"), 3, "no threshold.*does not fall to 0"),
        (lambda: sir("noise beta = 0.1"), 3, "without the noise in beta"),
        (lambda: sir("drift beta = -beta"), 3, "beta held at the starting value"),
        (lambda: sir("at 30: beta = 0.1"), 3, "starting rates"),
        (lambda: sir("at 30: move 500 from S to R"), 3, "starting rates"),
        (lambda: sir("every 30 from 30: beta = beta / 2"), 3, "starting rates"),
        (lambda: sir(infection="beta * exp(-t) * S * I / N"), 3, "rates of time 0"),
        (lambda: sir("S -> R @ 0.01 * S"), 0, "nobody is left in S"),
        (lambda: sir("S -> R @ 0.01 * S", infection="beta * S * I"), 0, "nobody is left in S"),
        (lambda: sir(*vital(born="0.05 * N"), parameters=MU, infection="beta * S * I"), 2000, "without bound"),
        (lambda: build("", "S=5 I=1", "I", "I -> S @ I"), 0, "no event raises"),
        (
            lambda: sir(
                "-> S @ S", "S -> P @ S * P / 100", "P -> @ P", compartments="P=50", infection="beta * S * I / 1000"
            ),
            3,
            "no steady state",
        ),
    ],
)
def test_warns_where_the_number_could_mislead(model, value, words):
    with pytest.warns(km.KermackWarning, match=words):
        assert km.r0(model()) == pytest.approx(value)


def test_the_quick_entry_takes_other_values():
    flat = sir(*vital(born="7"), parameters=MU, infection="beta * S * I").flat
    assert r0_at(flat, **flat.resolve({terms.parameter(2): 0.05})) == pytest.approx(2 * 140)


@pytest.mark.slow
def test_hundreds_of_states():
    contacts = np.random.default_rng(1).random((70, 70))
    model = km.parse("""
        group g = 1..70
        parameter C[g, g] = 1
        compartment S[g] = 99
        compartment I[g] = 1
        compartment R[g] = 0
        infected I
        infection[a in g]: S[a] -> I[a] @ S[a] * sum(C[a, b] * I[b] / (S[b] + I[b] + R[b]) for b in g)
        recovery[a in g]: I[a] -> R[a] after erlang(2, 3)
    """).set(C=contacts)
    assert km.r0(model) == pytest.approx(2 * np.linalg.eigvals(contacts).real.max(), rel=1e-12)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: km.r0("sir"), km.ModelError, "must be a Model"),
        (lambda: km.r0(km.parse("compartment X = 1\nd: X -> @ X")), km.ModelError, "infected"),
        (lambda: km.r0(sir().set(beta=-1)), km.NumericalError, "'infection' is negative"),
        (lambda: km.r0(sir(infection="S * I / R")), km.NumericalError, "not finite"),
        (lambda: km.r0(sir(recovery="@ sqrt(I)")), km.UnsupportedError, "power below 1"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_r0_loads_nothing_heavy():
    code = "import sys, kermack as km; km.r0(km.load('sir-vital')); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"sympy", "matplotlib", "scipy", "numba", "pandas", "xarray"} & set(loaded)


@pytest.mark.parametrize(("wave", "expected"), [("spring", 1.436914), ("autumn", 3.763679)])
def test_geneva(wave, expected):
    assert km.r0(km.load(f"geneva-1918-{wave}")) == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize("beds", ["N", "20", "(C + U)", "(2 * U + 2 * C) / 2"])
@pytest.mark.parametrize("size", ["N", "20"])
def test_colonised_admissions_do_not_shrink_a_ward(beds, size):
    ward = build(
        "b=0.08 mu=0.1 p=0.3",
        "U=19 C=1",
        "C",
        f"U -> C @ b * U * C / {size}",
        *vital("UC", born="0")[1:],
        f"-> U @ (1 - p) * mu * {beds}",
        f"-> C @ p * mu * {beds}",
    )
    assert (km.r0(ward), km.growth_rate(ward), km.herd_immunity(ward)) == pytest.approx((0.8, -0.02, 0), rel=1e-11)
    assert str(km.r0_formula(ward)) == "b/mu"


def test_the_dead_in_the_population_size_are_named():
    with pytest.warns(km.KermackWarning, match="That takes in D"):
        model = sir("-> S @ 20", *(f"{x} -> D @ 0.02 * {x}" for x in "SIR"), compartments="D=0")
    found = threshold(model)
    assert (found.r0, found.state["S"]) == pytest.approx((2.5, 1000))
    assert [note.kind for note in found.notes] == ["diluted"]


@pytest.mark.parametrize(
    "force",
    ["max(1 - exp(-beta * I / N), 0)", "if(N - S - R > 0, beta * (N - S - R) / N, 0)", "beta * (1 - (S + R) / N)"],
)
def test_limits_are_taken_without_cancellation(force):
    model = sir(infection=f"S * {force}").set(S=900.1, R=89.9)
    assert km.r0(model) == pytest.approx(3 * 0.9101, rel=1e-12)


def test_a_share_of_nobody_is_zero_without_infection_too():
    assert km.r0(sir("S -> R @ 0.01 * S * I / (I + R)")) == pytest.approx(3)


def test_an_empty_group_adds_nothing():
    model = build(
        "",
        "S=99 I=1 T=0 J=0",
        "I, J",
        "let force = I / (S + I) + J / (T + J)",
        *("S -> I @ 2 * S * force", "T -> J @ 2 * T * force", "I -> S @ I", "J -> T @ J"),
    )
    assert (km.r0(model), km.growth_rate(model), km.outbreak_probability(model)) == pytest.approx((2, 1, 0.5))
    assert km.r_effective(model, km.solve(model, [0])).item() == pytest.approx(1.98)
