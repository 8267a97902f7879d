"""The search of a noisy likelihood, against the exact profiles of the same likelihood without its noise."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from kermack.inference import Derived, Parameter, maximise, summarise
from kermack.inference.evolution import NoStart
from kermack.inference.gaussian_process import GaussianProcess, Scales
from kermack.inference.noisy_likelihood import MOST_PARTICLES, NoisyLikelihood
from kermack.inference.noisy_profiles import NoisyFit

RATIO = Derived("ratio", lambda x: x[0] / x[1], low=0, scale="log")


def positive(name, start, **more):
    return Parameter(name, start, low=0, scale="log", **more)


def noisy(loglik, rng, variance=200.0):
    """Unbiased for the likelihood, as a filter is. One particle has this ``variance`` in the logarithm."""

    def estimator(rows, particles):
        sd = math.sqrt(variance / particles)
        return np.array([loglik(row) for row in rows]) + rng.normal(-(sd**2) / 2, sd, len(rows))

    return estimator


def search(loglik, parameters, derived=(), variance=200.0, **options):
    rng = np.random.default_rng(1)
    found = NoisyFit(noisy(loglik, rng, variance), parameters, rng, **options)
    return found, found.summary(derived)


def kinds(summary):
    return {note.kind for note in summary.notes}


def skewed(x):
    return 12 * math.log(x[0] / x[1]) - 6 * x[0] / x[1] + 5 * math.log(x[1]) - 20 * x[1]


def curved_ridge(x):
    return -0.5 * ((x[0] - x[1] - 0.2) / 0.002) ** 2 - 0.5 * (math.log(x[1] / 0.1) / 0.15) ** 2


def chained(x):
    links = x / np.append(x[1:], 1)
    return float(np.array([8, 20, 50, 100, 30]) @ (np.log(links) - links))


def on_a_bound(x):
    return 30 * math.log(x[0] * x[1]) - 10 * x[0] * x[1] + 3 * math.log(x[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loglik", "parameters"),
    [
        (skewed, [positive("a", 30), positive("b", 1)]),
        (curved_ridge, [positive("a", 1), positive("b", 0.5)]),
        (chained, [positive(name, 2) for name in "abcde"]),
        (on_a_bound, [positive("a", 3), positive("b", 0.3, high=1)]),
    ],
)
def test_estimates_and_limits_are_those_without_noise(loglik, parameters):
    exact = summarise(maximise(loglik, parameters), [RATIO])
    _, found = search(loglik, parameters, [RATIO])
    assert found.maximum.converged
    assert found.at_bound == exact.at_bound
    assert found.maximum.loglik == pytest.approx(exact.maximum.loglik, abs=0.3)
    for name, ends in exact.intervals.items():
        # A limit's Monte Carlo error is to be a tenth of a standard error, so a fortieth of the width. Allow three.
        # From a bound the likelihood falls in a straight line, so the same error in height is a tenth of the width.
        error = 3 * math.log(ends[1] / ends[0]) / (10 if name in exact.at_bound else 40)
        assert np.log([found.estimates[name], *found.intervals[name]]) == pytest.approx(
            np.log([exact.estimates[name], *ends]), abs=error
        )
        assert found.standard_errors[name] == pytest.approx(exact.standard_errors[name], rel=0.25, nan_ok=True)


def trial(infected):
    """Poisson counts of 8 among controls, and ``infected`` among the vaccinated, in a rate and an efficacy."""
    return lambda x: float(stats.poisson.logpmf([8, infected], [x[0], x[0] * (1 - x[1])]).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("infected", "efficacy"),
    [
        (1, Parameter("efficacy", 0.5, low=-1, high=1)),  # the likelihood is 0 at the upper bound
        (1, positive("efficacy", 0.5, high=1)),
        (2, positive("efficacy", 0.3, high=0.5)),  # the upper limit of the product is far from that of the rate
        (0, Parameter("efficacy", 0.5, low=-1, high=1)),  # it is highest there
    ],
)
def test_an_efficacy_and_the_rate_that_it_leaves(infected, efficacy):
    parameters, scale = [positive("rate", 3), efficacy], "log" if infected else "linear"
    left = Derived("left", lambda x: x[0] * (1 - x[1]), low=0, scale=scale)
    exact = summarise(maximise(trial(infected), parameters), [left])
    _, found = search(trial(infected), parameters, [left])
    assert found.maximum.converged
    assert found.at_bound == exact.at_bound

    def roots(summary, name):
        """In which these likelihoods are about symmetric."""
        values = np.array([summary.estimates[name], *summary.intervals[name]])
        return np.sqrt(1 - values if name == "efficacy" else values)

    for name in exact.intervals:
        assert roots(found, name) == pytest.approx(roots(exact, name), abs=3 * np.ptp(roots(exact, name)) / 40)
    assert (found.intervals["efficacy"][1] == 1) == (found.intervals["left"][0] == 0) == (infected == 0)
    assert ("no-lower-limit" in kinds(found)) == ("no-lower-limit" in kinds(exact))


def test_a_ridge_that_runs_into_a_bound_is_no_wall():
    found, _ = search(curved_ridge, [positive("a", 0.3), positive("b", 0.1, high=0.15)])
    assert not any(knee.is_wall for knee in found._bend.knees)


def test_the_bias_of_the_logarithm_is_taken_out():
    rng = np.random.default_rng(1)
    readings = NoisyLikelihood(noisy(lambda x: 0.0, rng, 0.5), 1, 0.6).read(np.zeros((20_000, 1)))
    assert readings.loglik.mean() == pytest.approx(0, abs=0.04)  # one estimate is too low by 0.25
    assert readings.noise(1) == pytest.approx(math.sqrt(0.5), rel=0.02)


@pytest.mark.parametrize("variance", [30.0, 3000.0])
def test_particles_follow_the_noise(variance):
    found, _ = search(skewed, [positive("a", 1), positive("b", 1)], variance=variance)
    assert 0.3 < math.sqrt(variance / found.likelihood.particles) < 0.85


@pytest.mark.slow
def test_given_particles_are_kept_and_their_error_widens_the_intervals():
    found, summary = search(lambda x: -0.5 * x[0] ** 2, [Parameter("a", 1.0)], variance=90.0, particles=10)
    assert found.likelihood.particles == 10
    plain = [each.z[0] for each in found.design.limits]
    widening = np.ptp(summary.intervals["a"]) / np.ptp(plain)
    assert widening > 1
    assert widening - 1 == pytest.approx(np.sqrt(1 + found.design.doubts() ** 2).mean() - 1, rel=0.5)


@pytest.mark.slow
def test_noise_that_hides_the_peak_is_not_convergence():
    found, summary = search(skewed, [positive("a", 1), positive("b", 1)], variance=400.0 * MOST_PARTICLES)
    assert found.likelihood.particles == MOST_PARTICLES
    assert not summary.maximum.converged
    assert "not-converged" in kinds(summary)


def test_a_ridge_leaves_its_values_open_and_their_ratio_known():
    _, found = search(
        lambda x: 30 * math.log(x[0] / x[1]) - 10 * x[0] / x[1], [positive("a", 3), positive("b", 0.3)], [RATIO]
    )
    assert found.unidentified == ("a", "b")
    assert found.intervals["a"] == found.intervals["b"] == (0, math.inf)
    ends = [optimize.brentq(lambda r: 30 * math.log(r / 3) - 10 * (r - 3) + 1.9207, *at) for at in ((1, 3), (3, 9))]
    assert found.intervals["ratio"] == pytest.approx(ends, rel=0.055)


def test_a_plateau_beside_a_wall():
    _, found = search(
        lambda x: 30 * math.log(x[0]) - 10 * x[0] - 0.5 * ((x[1] ** 2 - 0.01) / 0.012) ** 2,
        [positive("a", 3), positive("b", 0.3)],
        [RATIO],
    )
    assert found.intervals["b"] == pytest.approx((0, math.sqrt(0.01 + 1.96 * 0.012)), rel=0.06)
    assert found.intervals["ratio"][1] == math.inf
    assert math.isnan(found.standard_errors["b"])
    assert found.standard_errors["a"] == pytest.approx(math.sqrt(30) / 10, rel=0.25)
    assert found.maximum.converged


def test_a_size_without_an_upper_limit():
    counts = np.random.default_rng(1).poisson(8, 40)

    def loglik(x):
        size = min(x[1], 1e9)
        return stats.nbinom.logpmf(counts, size, size / (size + x[0])).sum()

    parameters = [positive("mean", 3), positive("size", 10)]
    _, found = search(loglik, parameters, knees={1: 8.0})
    assert found.intervals["size"] == pytest.approx(summarise(maximise(loglik, parameters)).intervals["size"], rel=0.2)


def test_a_guess_on_another_peak_is_told():
    def twin_peaks(x):
        return float(np.logaddexp(-50 * (x[0] - 1) ** 2, -50 * (x[0] - 9) ** 2))

    assert "second-mode" in kinds(search(twin_peaks, [Parameter("a", 1.0)], guesses=[np.array([9.0])])[1])
    assert "second-mode" not in kinds(search(twin_peaks, [Parameter("a", 1.0)], guesses=[np.array([5.0])])[1])


def test_a_start_without_a_likelihood_is_left_or_refused():
    _, found = search(lambda x: skewed(x) if x[0] < 5 else -math.inf, [positive("a", 9), positive("b", 1)])
    assert found.estimates["b"] == pytest.approx(0.25, rel=0.15)
    with pytest.raises(NoStart):
        search(lambda x: -math.inf, [positive("a", 1)])


def test_an_estimate_never_lies_past_a_cliff():
    """The cliff is put just short of the surface's peak, where no point has shown it."""
    rng = np.random.default_rng(1)
    edge = [math.inf]
    estimator = noisy(lambda x: -50 * (x[0] - 0.5) ** 2 if x[0] < edge[0] else -math.inf, rng)
    design = NoisyFit(estimator, [Parameter("a", 1.0)], rng).design
    assert not design.leave_cliff()
    edge[0] = design.peak[0] - 1e-9
    design.readings = design.readings[design.readings.z[:, 0] < edge[0]]
    assert design.leave_cliff()
    assert design.peak[0] == design.readings.z.max()


def test_the_regression_knows_its_error_and_its_gradient():
    rng, scores = np.random.default_rng(1), []
    ends = np.array([[0.0, 0.0], [1.5, 0.5]])

    def truth(x):
        return -(x**2).sum(axis=1) + np.sin(1.5 * x[:, 0])

    for _ in range(40):
        x = rng.standard_normal((120, 2))
        process = GaussianProcess(x, truth(x) + rng.normal(0, 0.4, 120), np.full(120, 0.16), 10.0, Scales())
        scores.append(np.diff(process.mean(ends) - truth(ends))[0] / process.errors(ends[0], ends[1:])[1][0])
    assert 0.6 < math.sqrt(np.mean(np.square(scores))) < 1.4
    slope = optimize.approx_fprime(ends[1], lambda x: process.mean(x[None])[0], 1e-6)
    assert process.mean.gradient(ends[1]) == pytest.approx(slope, abs=1e-4)
