"""A solution that is split and resumed has the values of an unbroken one."""

import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings, strategies as st
from scipy.optimize import brentq
from support.generated_models import closed_models

import kermack as km

SEIRS = """
parameter beta = 0.6
parameter latent = 2.5
compartment S = 970
compartment E = 20
compartment I = 10
compartment R = 0
infected E, I
infection: S -> E @ beta * S * I / N
onset: E -> I after {}
loss: E -> S @ 0.05 * E
recovery: I -> R after erlang(4, 3)
waning: R -> S after {}
at 9: beta = beta / 2
every 7: move 0.1 * S from S to R
when total(infection) > 150: beta = 0.8 * beta
"""
DELAYED, STAGED = SEIRS.format("fixed(latent)", "fixed(11)"), SEIRS.format("erlang(latent, 2)", "erlang(11, 2)")


def assert_same(part, whole, atol=1e-5):
    for name in whole.data_vars:
        np.testing.assert_allclose(part[name], whole[name].sel(time=part.time), rtol=1e-6, atol=atol, err_msg=name)


def check_legs(model, cuts, **options):
    grids = [np.linspace(a, b, 4)[1:] for a, b in itertools.pairwise([0, *cuts])]
    whole, leg = km.solve(model, np.concatenate(grids), **options), None
    for grid in grids:
        leg = km.solve(model, grid, resumable=True, resume=leg, **options)
        assert_same(leg, whole)


@pytest.mark.slow
@pytest.mark.parametrize("cuts", [(1, 40), (2.5, 9, 14, 40), (12.345, 40), np.arange(1.0, 41)], ids=len)
@pytest.mark.parametrize("text", [STAGED, DELAYED], ids=["stages", "delays"])
def test_legs_make_up_the_whole(text, cuts):
    check_legs(km.parse(text), cuts)


def test_difference_equations_resume_within_a_step():
    check_legs(km.parse(STAGED), (1.1, 9, 14.05, 30), method="discrete", dt=0.25)


@pytest.mark.slow
@settings(max_examples=15)
@given(closed_models(), st.sampled_from([0.3, 0.5, 0.8, 1, 1.4, 2.03]))
def test_generated_models_split_anywhere(text, cut):
    check_legs(km.parse(text), (cut, 3))


def test_a_new_value_acts_from_the_split_in_each_run(tmp_path):
    model, vary = km.parse(DELAYED), {"latent": [2, 3, 3.5]}
    km.solve(model, [0, 5], vary=vary, resumable=True, threads=2).to_netcdf(tmp_path / "first.nc")
    later = km.solve(model.set(beta=0.3), [5, 20, 30], resume=tmp_path / "first.nc")
    twin = km.solve(km.parse(DELAYED + "at 5: beta = 0.3"), [5, 20, 30], vary=vary)
    assert_same(later.isel(time=[1, 2]), twin)
    xr.testing.assert_equal(later.latent, twin.latent)
    assert not later.infection.sel(time=5).any()


WAIT = "parameter w = 4\ncompartment A = 30\ncompartment B = 0\narrival: -> A @ 2\nend: A -> B after fixed(w)"


def test_clocks_keep_their_due_times_when_the_wait_changes():
    model = km.parse(WAIT)
    first = km.solve(model, [3], resumable=True)
    later = km.solve(model.set(w=6), [3.9, 4, 6, 8, 10], resume=first)
    np.testing.assert_allclose(later.B, [0, 30, 34, 36, 38], atol=1e-8)
    with pytest.raises(km.UnsupportedError, match="cannot shorten the fixed wait of 'end'"):
        km.solve(model.set(w=2), [10], resume=first)


def test_a_condition_on_a_total_fires_at_the_crossing():
    text = "parameter k = 0.5\nparameter fired = 0\ncompartment X = 100\nloss: X -> @ k * X\n"
    model = km.parse(text + "when total(loss) > 60: k = 0; fired = t")
    end = km.solve(model, np.arange(0, 9, 0.5), record=["X", "loss", "fired"]).isel(time=-1)
    assert end.fired == pytest.approx(brentq(lambda t: 100 * -np.expm1(-0.5 * t) - 60, 0, 9), rel=1e-7)
    assert end.X.item() == pytest.approx(40)


def test_times_cannot_go_back():
    first = km.solve(model := km.parse(WAIT + "\nuntil 8"), [3], resumable=True)
    assert km.solve(model, resume=first).time.values[[0, -1]].tolist() == [3, 8]
    with pytest.raises(km.ModelError, match="give times from 3"):
        km.solve(model, [0, 5], resume=first)
    with pytest.raises(km.ModelError, match="past the model's horizon"):
        km.solve(model, resume=km.solve(model, [8], resumable=True))


@pytest.mark.slow
def test_the_method_and_its_options_go_on_unless_others_are_given():
    model = km.parse("compartment X = 64\nloss: X -> @ X")
    first = km.solve(model, [1], method="discrete", dt=0.5, resumable=True)
    second = km.solve(model, [2], resume=first, resumable=True)
    assert km.solve(model, [3], resume=second).X.item() == pytest.approx(1)
    assert km.solve(model, [3], resume=second, method="discrete").X.item() == pytest.approx(1)
    assert km.solve(model, [3], resume=second, dt=0.25).X.item() == pytest.approx(4 * 0.75**4)
    assert km.solve(model, [3], resume=second, method="adaptive").X.item() == pytest.approx(4 / np.e)
    assert km.solve(model, [2], resume=km.solve(model, [1], rtol=1e-11, resumable=True)).attrs["rtol"] == 1e-11
