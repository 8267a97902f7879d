"""Models with drawn waits, and the same laws from SciPy."""

import math

import mpmath
from scipy import optimize, stats

import kermack as km


def scipy_law(name, mean, sd):
    """The frozen distribution with this mean and sd."""
    if name == "gamma":
        return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    if name == "lognormal":
        return stats.lognorm(math.sqrt(math.log1p((sd / mean) ** 2)), scale=mean**2 / math.hypot(mean, sd))
    shape = optimize.brentq(
        lambda k: math.lgamma(1 + 2 / k) - 2 * math.lgamma(1 + 1 / k) - math.log1p((sd / mean) ** 2),
        0.05,
        500,
        xtol=1e-14,
    )
    return stats.weibull_min(shape, scale=mean / math.gamma(1 + 1 / shape))


def laplace(name, mean, sd):
    """The Laplace transform of a gamma or lognormal law, in mpmath's working precision."""

    def transform(s):
        ratio = (mpmath.mpf(sd) / mean) ** 2
        if name == "gamma":
            return (1 + s * mean * ratio) ** (-1 / ratio)
        sigma, median = mpmath.sqrt(mpmath.log(1 + ratio)), mean / mpmath.sqrt(1 + ratio)
        scores = (mpmath.mpf(k) / 10 for k in range(-130, 131))
        return sum(mpmath.npdf(z) * mpmath.exp(-s * median * mpmath.exp(sigma * z)) for z in scores) / 10

    return transform


def cohort(law, people=1, more=""):
    """People who all start a wait of mean m and sd s at time 0."""
    return km.parse(f"""
        parameter m = 5
        parameter s = 2.2
        compartment A = {people}
        compartment B = 0
        leaving: A -> B after {law}(mean=m, sd=s)
        {more}
    """)


def sir(law, susceptible=12, more=""):
    return km.parse(f"""
        parameter beta = 0.4
        parameter m = 5
        parameter s = 2.2
        compartment S = {susceptible}
        compartment I = 1
        compartment R = 0
        infected I
        infection: S -> I @ beta * S * I / N
        recovery: I -> R after {law}(mean=m, sd=s)
        {more}
    """)
