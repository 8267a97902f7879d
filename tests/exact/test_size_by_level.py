import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest
from support.people_oracles import ball

import kermack as km

RATES = [[0.2, 0.4], [0.3, 0.6]]
UNEVEN = [[0.5, 0.0], [0.1, 0.9]]


def household(recovery, rates=RATES, at_risk=(2, 1), more="", infected="I", infection="S[a] -> I[a]"):
    return f"""
group age = child, adult
parameter rate[age, age] = {rates}
compartment S[age] = {list(at_risk)}
compartment I[age] = [0, 1]
compartment R[age] = 0
{more}
infected {infected}
infection[a in age]: {infection} @ S[a] * sum(rate[b, a] * I[b] for b in age)
recovery[a in age]: I[a] -> {recovery}
"""


def table(law):
    return np.array([float(each) for each in law.values()]).reshape([k + 1 for k in max(law)])


def test_two_children_and_an_adult_with_a_fixed_period():
    law = km.exact.final_size(km.parse(household("R[a] after fixed(1)")), by="age")
    assert law.dims == ("child", "adult")
    found = [float(law.sel(child=c, adult=a)) for c, a in [(0, 0), (1, 1), (2, 0)]]
    assert found == pytest.approx([0.3011942119, 0.2250825988, 0.0337307590], abs=1e-10)


@pytest.mark.parametrize(
    ("recovery", "shape"),
    [
        ("R[a] @ I[a]", 1),
        ("R[a] after erlang(1, 3)", 3),
        ("R[a] after fixed(1)", math.inf),
        ("R[a] after gamma(shape=2.5, rate=2.5)", 2.5),
    ],
)
@pytest.mark.parametrize("at_risk", [(5, 4), (3, 0)])
def test_against_balls_equations(recovery, shape, at_risk):
    law = km.exact.final_size(km.parse(household(recovery, UNEVEN, at_risk)), by="age")
    np.testing.assert_allclose(law, table(ball(at_risk, (0, 1), UNEVEN, shape)), rtol=1e-9, atol=1e-100)
    assert law.attrs == {"group": "age", "beyond": 0, "notes": ""}


@pytest.mark.parametrize(("wait", "shape"), [("fixed(1)", math.inf), ("gamma(shape=2.5, rate=2.5)", 2.5)])
def test_the_total_of_several_kinds(wait, shape):
    total = km.exact.final_size(km.parse(household(f"R[a] after {wait}", UNEVEN, (5, 4))))
    law = ball((5, 4), (0, 1), UNEVEN, shape)
    np.testing.assert_allclose(total.pmf, np.bincount(list(map(sum, law)), list(map(float, law.values()))), rtol=1e-9)


@pytest.mark.parametrize("hazard", [1e-6, 0.7, 2000])
def test_an_exit_may_cut_a_fixed_wait_short(hazard):
    more = f"death[a in age]: I[a] -> @ {hazard} * I[a]"
    law = km.exact.final_size(km.parse(household("R[a] after fixed(2)", at_risk=(2, 0), more=more)), by="age")

    def escape(rate):
        return (hazard + rate * math.exp(-2 * (hazard + rate))) / (hazard + rate)

    expected = [escape(0.6), 2 * (escape(0.3) - escape(0.6)) * escape(0.2)]
    np.testing.assert_allclose(law[:2, 0], expected, rtol=1e-9)


def test_a_case_may_pass_through_several_compartments():
    more = "compartment E[age] = [1, 0]\nonset[a in age]: E[a] -> I[a] after lognormal(mean=2, sd=1)"
    text = household("R[a] after fixed(1)", UNEVEN, (3, 3), more, "E, I", "S[a] -> E[a]")
    law = km.exact.final_size(km.parse(text), by="age")
    np.testing.assert_allclose(law, table(ball((3, 3), (1, 1), UNEVEN)), rtol=1e-9, atol=1e-100)


def test_the_level_may_be_that_of_the_susceptibles_or_chosen_on_infection():
    shared = "group g = 1..3\nparameter s[g] = [1, 2, 0.5]\ninfected I\n"
    by_source = shared + "compartment S[g] = [2, 1, 2]\ncompartment I = 1\nend: I -> @ I\n"
    by_source += "infection[k in g]: S[k] -> I @ 0.3 * s[k] * S[k] * I"
    law = km.exact.final_size(km.parse(by_source), by="g")
    assert law.dims == ("1", "2", "3")
    np.testing.assert_allclose(law, table(ball((2, 1, 2), (1, 0, 0), [[0.3, 0.6, 0.15]] * 3, 1)), rtol=1e-10)
    by_target = shared + "compartment S = 4\ncompartment I[g] = [1, 0, 0]\nend[k in g]: I[k] -> @ I[k]\n"
    by_target += "infection[k in g]: S -> I[k] @ 0.1 * s[k] * S * sum(I)"
    law, total = km.exact.final_size(km.parse(by_target), by="g").values, table(ball((4,), (1,), [[0.35]], 1))
    for counts in itertools.product(range(5), repeat=3):
        shares = math.prod((s / 3.5) ** k / math.factorial(k) for s, k in zip((1, 2, 0.5), counts, strict=True))
        n = sum(counts)
        assert law[counts] == pytest.approx(total[n] * math.factorial(n) * shares if n <= 4 else 0)


@pytest.mark.parametrize(
    ("recovery", "more", "cap"),
    [
        ("S[a] @ I[a]", "", 12),
        ("R[a] @ I[a]", "", {"final_size": 2}),
        ("R[a] @ I[a]", "grow: I[child] -> I[adult] @ I[child]\nback: I[adult] -> I[child] @ I[adult]", None),
        ("R[a] @ I[a]", "grow: S[child] -> S[adult] @ S[child]", None),
    ],
)
def test_the_total_is_the_final_size_with_caps_cycles_and_ageing(recovery, more, cap):
    model = km.parse(household(recovery, more=more))
    law, total = km.exact.final_size(model, by="age", cap=cap), km.exact.final_size(model, cap=cap)
    sums = np.bincount(np.add.outer(law["child"].values, law["adult"].values).ravel(), law.values.ravel())
    np.testing.assert_allclose(np.trim_zeros(sums, "b"), total.pmf, rtol=1e-12)
    assert (law.attrs["beyond"], law.attrs["notes"]) == (pytest.approx(total.beyond), "\n".join(total.notes))


def test_what_is_refused():
    model = km.parse(household("R[a] @ I[a]"))
    with pytest.raises(km.ModelError, match=r"no group 'aeg'.*age"):
        km.exact.final_size(model, by="aeg")
    with pytest.raises(km.ModelError, match="no groups"):
        km.exact.final_size(km.load("sir"), by="age")
    with pytest.raises(km.LimitError, match="cells"):
        km.exact.final_size(model.set(S=[10_000, 10_000]), by="age")
    with pytest.raises(km.LimitError, match="no upper bound"):
        km.exact.final_size(km.parse(household("S[a] @ I[a]")), by="age")
    with pytest.raises(km.UnsupportedError, match="no one level of place"):
        km.exact.final_size(km.parse(household("R[a] @ I[a]", more="group place = a1, a2")), by="place")


def test_the_command(cli, tmp_path):
    (path := tmp_path / "home.epi").write_text(household("R[a] after fixed(1)"))
    exact = table(ball((2, 1), (0, 1), RATES))
    answer = json.loads(cli("exact", path, "--by", "age", "--json", "--out", tmp_path / "law.csv").out)["final_size_by"]
    np.testing.assert_allclose(answer["pmf"], exact)
    np.testing.assert_allclose(answer["mean"], [exact.sum(axis=1) @ [0, 1, 2], exact[:, 1].sum()])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "law.csv").set_index(["child", "adult"]).unstack(), exact)
    assert "0.225083" in cli("exact", path, "--by", "age", "--out", tmp_path / "law.png").out
    assert "final size alone" in cli("exact", path, "--by", "age", "--what", "peak").err
