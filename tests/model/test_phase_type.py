import numpy as np
import pytest
from scipy.linalg import expm
from support.wait_models import cohort, scipy_law

import kermack as km
from kermack.model.equations import changes_of, stoichiometry
from kermack.model.wait_forms import for_search


def generator(flat):
    """The rates among the stages of A, read from the flat model."""
    units = np.eye(len(flat.states))
    rates = flat.evaluate([each.rate for each in flat.transitions], units)
    return (stoichiometry(changes_of(flat.transitions), len(units)).T @ rates)[:-1, :-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gamma", "lognormal", "weibull"])
@pytest.mark.parametrize("cv", [0.31, 0.47, 0.83, 1.04, 1.7])
def test_the_stated_errors_hold_and_the_mean_is_kept(name, cv):
    flat, law = cohort(name).set(s=5 * cv).flat, scipy_law(name, 5, 5 * cv)
    rates, stated = generator(flat), flat.staging.stages["A"]
    chances = np.r_[np.linspace(0.004, 0.99, 60), 0.999]
    reached = np.array([1 - expm(rates * time)[:, 0].sum() for time in law.ppf(chances)])
    assert np.abs(reached - chances).max() <= stated.error <= 0.01
    assert 1 - reached[-1] == pytest.approx(0.001, rel=0.7)
    spent = np.linalg.inv(-rates)
    assert spent[:, 0].sum() == pytest.approx(5, rel=1e-10)
    assert np.sqrt(2 * (spent @ spent)[:, 0].sum() - 25) == pytest.approx(5 * cv, rel=1.1 * stated.sd_error)
    assert stated.sd_error < 0.03


def test_a_whole_gamma_shape_is_an_erlang_law():
    flat = cohort("gamma").set(m=6, s=2).flat
    np.testing.assert_allclose(generator(flat), 1.5 * (np.eye(9, k=-1) - np.eye(9)), atol=1e-14)
    assert not flat.wait_notes


@pytest.mark.slow
def test_stages_for_a_search_stay_the_same_and_change_smoothly():
    model = for_search(cohort("gamma"), ["s"])
    spreads = np.linspace(2.0, 2.6, 61)  # past five knots, and the whole shapes 4, 5 and 6
    left = np.array([expm(generator(model.set(s=s).flat) * 8)[:, 0].sum() for s in spreads])
    true = np.array([scipy_law("gamma", 5, s).sf(8) for s in spreads])
    np.testing.assert_allclose(left, true, atol=1e-3)
    np.testing.assert_allclose(np.diff(left), np.diff(true), rtol=0.05)
    assert np.abs(np.diff(left, 2)).max() < 0.02 * np.diff(left).mean()


def test_a_search_that_leaves_the_shape_alone_keeps_an_erlang_law():
    model = km.parse("parameter m = 4\ncompartment A = 1\nleaving: A -> after gamma(mean=m, sd=m / 2)")
    assert len(for_search(model, ["m"]).flat.states) == 4


@pytest.mark.parametrize(("name", "sd"), [("lognormal", 0.2), ("gamma", 20)])
def test_what_cannot_be_reached_is_refused_by_name(name, sd):
    model = cohort(name).set(s=sd)
    for method in (km.solve, km.to_sbml, km.equilibria):
        with pytest.raises(km.UnsupportedError, match=rf"{name} wait of leaving.*within 0.01.*km.simulate"):
            method(model)
