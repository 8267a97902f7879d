import pickle

import numpy as np
import pytest
from scipy import stats
from support.wait_models import cohort, scipy_law

import kermack as km
from kermack.expr.terms import number
from kermack.model.laws import LAWS
from kermack.model.wait_forms import with_clocks


def waiting(wait, more=""):
    return km.parse(f"compartment A = 1\ncompartment B = 0\n{more}\nleaving: A -> B after {wait}")


@pytest.mark.parametrize(
    ("name", "arguments", "twin"),
    [
        *(
            (name, {"sd": sd, "mean": 3}, scipy_law(name, 3, sd))
            for name in ("gamma", "lognormal", "weibull")
            for sd in (0.1, 1.7, 20)
        ),
        ("gamma", {"shape": 2.5, "rate": 0.4}, stats.gamma(2.5, scale=2.5)),
        ("gamma", {"shape": 0.5, "scale": 0.4}, stats.gamma(0.5, scale=0.4)),
        ("lognormal", {"meanlog": -1.2, "sdlog": 0.4}, stats.lognorm(0.4, scale=np.exp(-1.2))),
        ("weibull", {"shape": 2.826, "scale": 5.665}, stats.weibull_min(2.826, scale=5.665)),
        ("weibull", {"shape": 0.3, "scale": 2}, stats.weibull_min(0.3, scale=2)),
        ("exponential", {"mean": 4}, stats.expon(scale=4)),
        ("exponential", {"rate": 4}, stats.expon(scale=0.25)),
    ],
)
def test_every_form_is_scipys_law(name, arguments, twin):
    law = LAWS[name]
    shape, scale, mean, cv = (each.value for each in law.parameters({k: number(v) for k, v in arguments.items()}))
    assert (mean, cv * mean) == pytest.approx((twin.mean(), twin.std()), rel=1e-9)
    scores = np.array([-3.0, 0, 2, 7])
    values = scale * law.quantile(scores, shape)
    np.testing.assert_allclose(twin.sf(values), stats.norm.sf(scores), rtol=1e-7)
    np.testing.assert_allclose(law.survival(values / scale, shape), stats.norm.sf(scores), rtol=1e-7)
    nodes, chances = law.quadrature(shape, scale)
    assert nodes @ chances == pytest.approx(twin.mean(), rel=1e-8)


@pytest.mark.parametrize(
    ("wait", "message"),
    [
        ("gamma(5, 2)", r"must be named.*gamma\(mean=..., sd=...\) or gamma\(shape=..., rate=...\)"),
        ("gamma(5, sd=2)", "must be named"),
        ("gamma(mean=5)", "by mean alone"),
        ("gamma(mean=5, shape=2)", "by mean and shape"),
        ("gamma(mean=5, sd=2, sd=3)", "'sd' is given twice"),
        ("lognormal(mu=1, sigma=2)", "Did you mean 'meanlog'.*of its logarithm"),
        ("lognormal(median=5, sdlog=1)", r"'median'\. A median m is meanlog=log\(m\)"),
        ("gamma(median=5, sd=1)", "not the mean"),
        ("weibull(shape=2, rate=1)", "no argument 'rate'"),
        ("wiebull(shape=2, scale=1)", "Did you mean 'weibull'"),
        ("erlang(mean=2, stages=3)", "have no names"),
        ("gamma(mean=5, sd=0)", "The sd of leaving is 0"),
        ("exponential(rate=-1)", "The rate of leaving is -1"),
        ("lognormal(meanlog=900, sdlog=1)", "too extreme"),
        ("weibull(mean=1, sd=1000)", "too extreme"),
        ("gamma(mean=5 + t, sd=1)", "only parameters"),
        ("gamma(mean=5, sd=A)", "only parameters"),
    ],
)
def test_errors_teach(wait, message):
    with pytest.raises(km.ModelError, match=f"line 4: .*{message}"):
        waiting(wait)


def test_names_are_contextual_and_survive():
    more = "parameter gamma = 4\nparameter mean = 2\nparameter lognormal = mean / 2"
    model = waiting("gamma(sd=mean * (lognormal == 1), mean=gamma,)", more)
    assert "after gamma(sd=mean * (lognormal == 1), mean=gamma)" in model.to_text()
    assert km.parse(model.to_text()) == model == pickle.loads(pickle.dumps(model))
    assert model != waiting("gamma(mean=mean * (lognormal == 1), sd=gamma)", more)
    assert len(model.flat.states) == 5


def test_a_model_on_clocks_stays_so_for_workers_and_when_set():
    model = with_clocks(cohort("lognormal"))
    for each in (pickle.loads(pickle.dumps(model)), model.set(s=1)):
        assert len(each.flat.states) == 2
        assert each.flat.features == {"drawn"}


def test_an_exponential_wait_is_a_rate_and_may_vary():
    result = km.solve(waiting("exponential(rate=t)"), [2])
    assert result.A.item() == pytest.approx(np.exp(-2))
    assert "wait_error" not in result.attrs
