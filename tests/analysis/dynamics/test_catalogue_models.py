"""The catalogue's files, and the behaviour that their comments promise."""

import re

import numpy as np
import pytest
from pytest import approx

import kermack as km
from kermack._catalog import path_of


@pytest.mark.parametrize("name", km.catalog())
def test_each_model_has_a_title_a_source_and_comments(name):
    text = path_of(name).read_text(encoding="utf-8")
    assert km.load(name).title and re.search(r"^# Sources?:", text, re.MULTILINE)
    assert all("#" in line for line in text.splitlines() if line.startswith("parameter"))


@pytest.mark.slow
def test_sis_curves_cross():
    end = km.solve(km.load("sis"), [17.38286, 17.38288])
    assert list(end["S"] > end["I"]) == [True, False]


def test_code_red():
    times = np.r_[np.linspace(27.5, 27.6, 101), 100]
    result = km.solve(km.load("code-red"), times, rtol=1e-10)
    assert times[result["I"].values.argmax()] == approx(27.548) and result["I"].max() == approx(394_642.6, abs=0.05)
    assert [result["I"].values[-1], result["Q"].values[-1]] == approx([18_815.0, 236_508.3], abs=0.05)


def test_the_autumn_wave_starts_where_the_spring_wave_ended():
    end, start = km.solve(km.load("geneva-1918-spring"), [72]), km.load("geneva-1918-autumn").initial
    assert [start[name] for name in "SRD"] == [round(end[name].item()) for name in "SRD"]


def test_partial_measles_vaccination_delays_infection_but_leaves_the_susceptibles():
    model = km.load("measles").set(eps=0, imports=0)
    none, partial = (km.endemic_summary(model.set(p=p)) for p in (0, 0.7))
    assert [none.susceptible_share, partial.susceptible_share] == approx([1 / km.r0(model)] * 2)
    assert partial.mean_age > 3 * none.mean_age and partial.period > 1.5 * none.period
    assert 16 < km.r0(model) < 21


@pytest.mark.slow
def test_a_quiet_spell_follows_the_start_of_vaccination():
    model = km.load("measles").set(eps=0, p=0.7)
    cases = km.solve(model, np.linspace(2, 3, 20))["I"]
    assert cases.max() < 0.2 * km.equilibria(model)[0].state["I"]


def test_more_births_make_measles_annual():
    assert [km.attractor(km.load("measles").set(mu=mu)).name for mu in (0.02, 0.04)] == ["biennial", "annual"]


@pytest.mark.slow
def test_measles_fades_out_in_small_towns():
    def absent(population, runs):
        model = km.load("measles").set(population=population)
        paths = km.simulate(model, np.arange(0, 15, 1 / 52), runs=runs, seed=1, record=["E", "I"])
        return float((paths["E"] + paths["I"] == 0).mean())

    assert absent(10_000, 20) > 0.5 > absent(210_000, 8) > absent(3_000_000, 1) == 0


@pytest.mark.slow
def test_partial_rubella_coverage_raises_infections_at_childbearing_age():
    model = km.load("rubella-age")
    ends = km.solve(model, [300], vary={"p": [0, 0.5, 0.85]}, record=["at_risk", "immune"]).isel(time=0)
    none, partial, high = ends["at_risk"].values
    assert partial > 1.2 * none > 2 * high and 7 < km.r0(model) < 9
    assert (np.diff(ends["immune"].isel(run=0)) > 0).all()


def test_a_first_pig_infects_none_as_the_contacts_say():
    still = km.load("pig-herd").set(moving=0, selling=0, fertility=0, culling=0)
    contacts = 0.02 * 168 + 0.8 * 251 + 0.05 * 252
    chance = 0.1 / (0.1 + 0.0015 * contacts)
    sizes = km.outcomes(still, runs=4000, seed=1)["final_size"]
    assert float((sizes == 0).mean()) == approx(chance, abs=4 * (chance * (1 - chance) / 4000) ** 0.5)
