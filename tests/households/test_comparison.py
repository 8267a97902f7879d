import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import kermack as km

hh = km.households


def test_compare():
    table = hh.compare("common-cold")
    assert len(table) == 6 and table.index[0] == "random-household-greenwood" and table.aic.is_monotonic_increasing
    assert table.lr_p_value["becker"] == pytest.approx(stats.chi2.sf(2 * (826.24376 - 825.07082), 2), rel=1e-4)
    mixture = stats.chi2.sf(2 * (828.12487 - 821.92016), 1) / 2
    assert table.lr_p_value["random-household-greenwood"] == pytest.approx(mixture, rel=1e-4)
    with pytest.raises(km.ModelError, match="cannot be ranked"):
        hh.compare("providence", ["reed-frost", "longini-koopman"])
    season = hh.LonginiKoopman(0.8, 0.9).simulate(3, households=100, seed=1)
    assert hh.compare(season).index.tolist() == ["longini-koopman"]


def test_assumptions_against_binomial_counts():
    escapes, exposed = np.zeros(4), np.zeros(4)
    for chain, count in hh.read("common-cold")[["chain", "households"]].to_numpy():
        cases, left = [*map(int, chain.split("-")), 0], 4
        for i, new in itertools.pairwise(cases):
            escapes[i - 1] += count * (left - new)
            exposed[i - 1] += count * left
            left -= new
    escapes, exposed = escapes[:2], exposed[:2]
    q = escapes / exposed
    variance = q * (1 - q) / exposed
    table = hh.assumptions("common-cold").set_index(["assumption", "test"]).statistic

    def loglik(chances):
        return stats.binom.logpmf(escapes, exposed, chances).sum()

    for name, power in (("reed-frost", 2), ("greenwood", 1)):
        wald = (q[1] - q[0] ** power) ** 2 / (variance[1] + (power * q[0] ** (power - 1)) ** 2 * variance[0])
        held = optimize.minimize_scalar(lambda x, power=power: -loglik([x, x**power]), bounds=(0.5, 0.99))
        assert table[name, "Wald"] == pytest.approx(wald, rel=1e-3)
        assert table[name, "likelihood ratio"] == pytest.approx(2 * (loglik(q) + held.fun), abs=1e-5)
    with pytest.raises(km.DataError, match="two infectives"):
        hh.assumptions("providence")


def test_moment_estimates():
    found = hh.moment_estimates(hh.RandomInfectivity(3, 2).simulate(4, households=40_000, seed=4))
    assert found == pytest.approx({"m1": 0.6, "m2": 0.4, "a": 3, "b": 2}, rel=0.06)
    with pytest.raises(km.DataError, match="first generations"):
        hh.moment_estimates("providence")


def test_homogeneity_sums_over_sizes_of_household():
    tables = {3: np.array([[40, 22, 9, 6], [31, 30, 14, 11], [50, 14, 8, 5]]), 1: np.array([[30, 12], [22, 19]])}
    rows = [(s, k, "abc"[kind], count) for s, table in tables.items() for (kind, k), count in np.ndenumerate(table)]
    data = pd.DataFrame(rows, columns=["susceptibles", "infected", "crowding", "households"])
    parts = [stats.chi2_contingency(table, correction=False) for table in tables.values()]
    test = hh.homogeneity(data, by="crowding")
    assert (test.statistic, test.df) == (pytest.approx(sum(part.statistic for part in parts)), 7)
    assert hh.homogeneity(data[data.susceptibles == 3], "crowding").p_value == pytest.approx(parts[0].pvalue)
    pooled = hh.homogeneity(data, "crowding", min_expected=10)
    assert pooled.df == 5 and "2 to 3" in pooled.notes[0]
    with pytest.raises(km.DataError, match="nothing to compare"):
        hh.homogeneity(data, "susceptibles")
