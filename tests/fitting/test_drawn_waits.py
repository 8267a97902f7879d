import numpy as np
import pandas as pd
import pytest
from support.wait_models import cohort, scipy_law

import kermack as km

pytestmark = pytest.mark.filterwarnings("ignore:The waits? of:kermack.KermackWarning")
DAYS = np.arange(1, 21)


def onsets(law, mean, sd):
    chances = np.diff(scipy_law(law, mean, sd).cdf(np.r_[0, DAYS]))
    return pd.DataFrame({"time": DAYS, "cases": np.random.default_rng(1).poisson(500 * chances)})


def fit(model, data, free):
    return km.fit(model, data, observe={"cases": "leaving"}, free=free, likelihood="poisson", starts=1)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_a_mean_and_an_sd_are_those_of_the_true_likelihood(law):
    from scipy import optimize

    data = onsets(law, 6, 3.3)

    def loss(values):
        means = 500 * np.diff(scipy_law(law, *values).cdf(np.r_[0, DAYS]))
        return (means - data.cases * np.log(means)).sum()

    best = optimize.minimize(loss, [6, 3], method="Nelder-Mead", options={"xatol": 1e-6})
    found = fit(cohort(law, 500).set(s=2.5), data, ["m", "s"])  # for gamma, from a whole shape
    table = found.to_frame()
    assert found.converged
    assert len(found.notes) == 1
    assert (np.abs(table.estimate - best.x) < 0.1 * table.standard_error).all()

    def profile(sd):
        return optimize.minimize_scalar(lambda mean: loss([mean, sd]), (5, 7)).fun - best.fun - 1.9207

    limits = [optimize.brentq(profile, best.x[1], end) for end in (2, 5)]
    np.testing.assert_allclose(table.loc["s"].iloc[-2:], limits, rtol=0.01)


@pytest.mark.slow
def test_a_fit_that_meets_the_limit_of_its_stages_says_so():
    with pytest.warns(km.KermackWarning) as caught:
        fit(cohort("gamma", 500), onsets("gamma", 6, 0.9), ["m", "s"])
    assert any("narrower or wider than its stages" in str(each.message) for each in caught)
