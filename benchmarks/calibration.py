"""Simulation-based calibration of km.sample (Talts and others 2018): python benchmarks/calibration.py [REPLICATES]

Each replicate draws true values from the priors, makes data with SciPy alone, and samples. If the sampler is right, the
share of the draws below the truth is uniform. The model has a ridge: cases alone hardly tell the latent period from the
infectious one, or the share reported from R0.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import odeint

import kermack as km

MODEL = """
parameter beta = 0.6
parameter sigma = 0.3
parameter gamma = 0.25
parameter rho = 0.4
parameter k = 10
compartment S = 9990
compartment E = 0
compartment I = 10
compartment R = 0
infected E, I
infection: S -> E @ beta * S * I / 10000
onset: E -> I @ sigma * E
recovery: I -> R @ gamma * I
prior beta ~ lognormal(meanlog=-0.5, sdlog=0.4)
prior sigma ~ gamma(shape=4, rate=12)
prior gamma ~ normal(0.2, 0.1)
prior rho ~ beta(2, 3)
prior k ~ uniform(2, 30)
"""
PRIORS = {
    "beta": stats.lognorm(0.4, scale=np.exp(-0.5)),
    "sigma": stats.gamma(4, scale=1 / 12),
    "gamma": stats.truncnorm(-2, np.inf, 0.2, 0.1),
    "rho": stats.beta(2, 3),
    "k": stats.uniform(2, 28),
}
DAYS = np.arange(0.0, 81, 4)


def replicate(model, seed):
    """The share of the draws below each true value, and whether the chains converged."""
    rng = np.random.default_rng([1, seed])
    truth = {name: law.rvs(random_state=rng) for name, law in PRIORS.items()}
    beta, sigma, gamma, rho, k = truth.values()

    def rhs(y, _):
        infection, onset = beta * y[0] * y[2] / 10000, sigma * y[1]
        return -infection, infection - onset, onset - gamma * y[2], onset

    means = rho * np.diff(odeint(rhs, (9990, 0, 10, 0), DAYS, rtol=1e-10, atol=1e-10)[:, 3]).clip(1e-12)
    data = pd.DataFrame({"time": DAYS[1:], "cases": rng.negative_binomial(k, k / (k + means))})
    found = km.sample(model, data, observe={"cases": "negbin(rho * onset, k)"}, seed=seed, threads=1)
    shares = {name: float((found.samples[name] < x).mean()) for name, x in (truth | {"R0": beta / gamma}).items()}
    return shares, found.converged


def main(count):
    warnings.simplefilter("ignore", km.KermackWarning)
    model = km.parse(MODEL)
    rows, converged = zip(*(replicate(model, seed) for seed in range(count)), strict=True)
    print(f"{sum(converged)} of {count} converged. All are counted.")
    print("| Quantity | Kolmogorov–Smirnov p | In the 50% interval | In the 95% interval |\n| --- | --- | --- | --- |")
    least = 1.0
    for name, shares in pd.DataFrame(rows).items():
        least = min(least, p := stats.kstest(shares, "uniform").pvalue)
        half, most = shares.between(0.25, 0.75).mean(), shares.between(0.025, 0.975).mean()
        print(f"| {name} | {p:.2f} | {half:.1%} | {most:.1%} |")
    if least < 1e-3:
        sys.exit("The ranks are not uniform.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
