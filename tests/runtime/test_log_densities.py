import math

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

from kermack.model.frozen_law import FrozenLaw
from kermack.model.laws import LAWS, named
from kermack.runtime.log_densities import frozen_logpdf, logpdf

EXACT = {
    "poisson": lambda y, m: m**y * mp.exp(-m) / mp.factorial(y),
    "negbin": lambda y, m, k: mp.rf(k, y) / mp.factorial(y) * (k / (k + m)) ** k * (m / (k + m)) ** y,
    "binomial": lambda y, n, p: mp.binomial(n, y) * p**y * (1 - p) ** (n - y),
    "betabinomial": lambda y, n, p, k: (
        mp.binomial(n, y) * mp.beta(y + p * k, n - y + (1 - p) * k) / mp.beta(p * k, (1 - p) * k)
    ),
    "rounded normal": lambda y, m, s: (
        mp.ncdf((0.5 - abs(y - m)) / s) - mp.ncdf((-0.5 - abs(y - m)) / s) if y else mp.ncdf((0.5 - m) / s)
    ),
    "normal": mp.npdf,
    "uniform": lambda x, low, high: 1 / (high - low),
    "beta": lambda x, a, b: x ** (a - 1) * (1 - x) ** (b - 1) / mp.beta(a, b),
    "gamma": lambda x, k, s: x ** (k - 1) * mp.exp(-x / s) / mp.gamma(k) / s**k,
    "exponential": lambda x, _, s: mp.exp(-x / s) / s,
    "lognormal": lambda x, sigma, s: mp.npdf(mp.log(x), mp.log(s), sigma) / x,
    "weibull": lambda x, k, s: k / s * (x / s) ** (k - 1) * mp.exp(-((x / s) ** k)),
}
ORDINARY = {
    "poisson": (4.5,),
    "negbin": (6, 2.5),
    "binomial": (30, 0.2),
    "betabinomial": (30, 0.2, 4),
    "rounded normal": (40, 6),
    "normal": (-1, 2),
    "uniform": (1, 4),
    "beta": (2, 5),
    "gamma": (2.5, 3),
    "exponential": (1, 3),
    "lognormal": (0.4, 3),
    "weibull": (1.7, 3),
}
EXTREME = [
    ("poisson", 1e9 + 2e4, (1e9,)),
    ("poisson", 50, (1e-30,)),
    *(("negbin", y, (30.5, size)) for y in (0, 37) for size in (1e-4, 14.9, 1e6, 1e14)),
    ("negbin", 1e8, (1.0001e8, 1e9)),
    *(("binomial", y, (1e9, 1e-8)) for y in (0, 12)),
    ("binomial", 3e8 + 1e4, (1e9, 0.3)),
    ("binomial", 20, (20, 0.999)),
    *(("betabinomial", y, (500, 0.3, size)) for y in (0, 160, 500) for size in (1e-3, 1e4, 1e13)),
    *(("rounded normal", y, (m, s)) for y in (0, 9) for m, s in ((3, 0.01), (300, 2), (5, 600), (5, 1e7), (8.8, 0.1))),
    ("beta", 0.30001, (3e8, 7e8)),
    ("beta", 1e-9, (0.01, 0.5)),
    ("gamma", 1.00001, (1e10, 1e-10)),
    ("gamma", 1e-40, (1e-3, 5)),
]


def test_every_law_is_covered():
    assert set(ORDINARY) == set(EXACT) == {*LAWS, "rounded normal"}


@pytest.mark.parametrize(
    ("name", "x", "arguments"), [*((name, 0.4 if name == "beta" else 3, x) for name, x in ORDINARY.items()), *EXTREME]
)
def test_log_densities_keep_their_digits(name, x, arguments):
    with mp.workdps(60):
        expected = float(mp.log(EXACT[name](*map(mp.mpf, (x, *arguments)))))
    assert logpdf(named(name), x, arguments) == pytest.approx(expected, rel=1e-12, abs=1e-10)


@pytest.mark.parametrize("name", ORDINARY)
def test_density_moments_quantiles_and_draws_agree(name):
    law, arguments = named(name), ORDINARY[name]
    frozen = FrozenLaw.of(law, arguments, name)
    edges = frozen.quantile([0.1, 0.3, 0.5, 0.7, 0.9])

    def total(weight, high=math.inf):
        if law.discrete:
            x = np.arange(min(high, 400) + 1)
            return weight(x) @ np.exp(logpdf(law, x, arguments))
        return integrate.quad(
            lambda x: weight(x) * np.exp(logpdf(law, x, arguments)), frozen.low, min(high, frozen.high)
        )[0]

    below = np.array([total(np.ones_like, edge) for edge in edges])
    assert total(np.ones_like) == pytest.approx(1)
    assert frozen.cdf(edges) == pytest.approx(below)
    assert (below > np.array([0.1, 0.3, 0.5, 0.7, 0.9]) - 1e-9).all()
    assert (frozen.cdf(edges - (1 if law.discrete else 1e-6)) < [0.1, 0.3, 0.5, 0.7, 0.9]).all()
    assert total(lambda x: x) == pytest.approx(frozen.mean)
    rounding = (name == "rounded normal") / 12  # Sheppard's correction
    assert total(lambda x: (x - frozen.mean) ** 2) == pytest.approx(frozen.sd**2 + rounding)
    counts = np.bincount(np.searchsorted(edges, frozen.sample(np.random.default_rng(1), 20_000)), minlength=6)
    assert stats.chisquare(counts, 20_000 * np.diff([0, *below, 1])).pvalue > 1e-3


@pytest.mark.parametrize(
    ("name", "x", "arguments", "expected"),
    [
        ("poisson", [0, 1, -1], (0,), [0, -np.inf, -np.inf]),
        ("negbin", [0, 1], (0, 3), [0, -np.inf]),
        ("binomial", [0, 4, 5], (4, 1), [-np.inf, 0, -np.inf]),
        ("binomial", [0, 1], (0, 0.5), [0, -np.inf]),
        ("betabinomial", [0, 1], (4, 0, 2), [0, -np.inf]),
        ("rounded normal", [0, 1], (0, 0), [0, -np.inf]),
        ("exponential", [0, -1], (1, 2), [-math.log(2), -np.inf]),
        ("beta", [0, 1, 2], (1, 3), [math.log(3), -np.inf, -np.inf]),
        ("lognormal", [0], (1, 1), [-np.inf]),
        *(
            (name, [1], bad, [np.nan])
            for name, bad in {"poisson": (-1,), "binomial": (5, 1.1), "normal": (0, 0)}.items()
        ),
    ],
)
def test_edges(name, x, arguments, expected):
    np.testing.assert_allclose(logpdf(named(name), x, arguments), expected, atol=1e-13)


@pytest.mark.parametrize(("mean", "high"), [(0.4, math.inf), (-10, math.inf), (3, 1)])
def test_a_cut_normal_is_scipys(mean, high):
    cut = FrozenLaw.of(LAWS["normal"], (mean, 0.5), "normal").cut(0, high)
    twin, shares = stats.truncnorm(-mean / 0.5, (high - mean) / 0.5, mean, 0.5), [0.01, 0.5, 0.99]
    x = twin.ppf(shares)
    assert cut.quantile(shares) == pytest.approx(x, rel=1e-7) and cut.cdf(x) == pytest.approx(shares, rel=1e-7)
    assert frozen_logpdf(cut, [-0.1, *x]) == pytest.approx(twin.logpdf([-0.1, *x]))
    assert (cut.mean, cut.sd) == pytest.approx((twin.mean(), twin.std()), rel=1e-6)
    assert stats.kstest(cut.sample(np.random.default_rng(1), 2000), twin.cdf).pvalue > 1e-3
