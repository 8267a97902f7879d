"""Effective samples a second on the boarding-school posterior, against NumPyro's NUTS and emcee over SciPy's solver.

The posterior is that of Grinsztajn, Semenova, Margossian and Riou (2021). kermack is timed for the whole call. The
peers start at the answer, and are timed without compilation or warm-up. Each runs as `python sampling.py NAME`, under
the Python in KERMACK_PEERS_PYTHON if that is set, so that JAX need not share an environment with Numba.
"""

import json
import os
import subprocess
import sys
import time
import warnings

import numpy as np
from harness import Row

DAYS = np.arange(15.0)
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], dtype=float)
PRIORS = """
parameter phi = 0.2
prior beta ~ normal(2, 1)
prior gamma ~ normal(0.4, 0.5)
prior phi ~ exponential(rate=5)
"""
START = {"beta": 1.73, "gamma": 0.54, "phi": 0.13}
TOLERANCE = 1e-6  # Stan's default; kermack solves to 1e-9


def nuts():
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from jax.experimental.ode import odeint
    from numpyro.infer import MCMC, NUTS, init_to_value

    numpyro.enable_x64()

    def rhs(y, _, beta, gamma):
        infection = beta * y[0] * y[1] / 763
        return jnp.stack([-infection, infection - gamma * y[1]])

    def model():
        beta = numpyro.sample("beta", dist.TruncatedNormal(2, 1, low=0))
        gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0))
        phi = numpyro.sample("phi", dist.Exponential(5))
        course = odeint(rhs, jnp.array([762.0, 1.0]), DAYS, beta, gamma, rtol=TOLERANCE, atol=TOLERANCE, mxstep=1000)
        numpyro.sample("in_bed", dist.NegativeBinomial2(course[1:, 1], 1 / phi), obs=IN_BED)

    kernel = NUTS(model, dense_mass=True, init_strategy=init_to_value(values=START))
    chain = MCMC(kernel, num_warmup=300, num_samples=1, progress_bar=False)
    chain.warmup(jax.random.key(1))

    @jax.jit
    def draw(state):
        return jax.lax.scan(lambda old, _: (new := kernel.sample(old, (), {}), new.z), state, length=2000)[1]

    compiled, started = draw.lower(chain.post_warmup_state).compile(), time.perf_counter()
    found = jax.block_until_ready(compiled(chain.post_warmup_state))
    return time.perf_counter() - started, np.exp([[found[name] for name in START]]).swapaxes(1, 2)


def ensemble():
    import emcee
    from scipy import special
    from scipy.integrate import odeint

    def rhs(y, _, beta, gamma):
        infection = beta * y[0] * y[1] / 763
        return -infection, infection - gamma * y[1]

    def log_density(z):
        beta, gamma, phi = np.exp(z)
        mean = odeint(rhs, (762.0, 1.0), DAYS, (beta, gamma), rtol=TOLERANCE, atol=TOLERANCE)[1:, 1].clip(1e-200)
        rows = special.gammaln(IN_BED + 1 / phi) - special.gammaln(1 / phi) + IN_BED * np.log(mean / (mean + 1 / phi))
        prior = -((beta - 2) ** 2) / 2 - 2 * (gamma - 0.4) ** 2 - 5 * phi + z.sum()
        return prior + (rows - np.log1p(mean * phi) / phi).sum()

    np.random.seed(1)
    sampler = emcee.EnsembleSampler(16, 3, log_density, moves=emcee.moves.DEMove())  # it beats the stretch move here
    state = sampler.run_mcmc(np.log(list(START.values())) + 0.03 * np.random.randn(16, 3), 150)
    sampler.reset()
    started = time.perf_counter()
    sampler.run_mcmc(state, 1000)
    return time.perf_counter() - started, np.exp(sampler.get_chain()).swapaxes(0, 1)


PEERS = {"nuts": (nuts, "NumPyro's NUTS"), "ensemble": (ensemble, "emcee over SciPy's odeint")}


def per_thousand(seconds, values):
    """Seconds for 1,000 effective samples of the slowest value. It stops unless the means are those of quadrature."""
    from kermack.inference.chains import diagnose

    ess = diagnose(values).ess
    errors = (values.mean(axis=(0, 1))[:2] - [1.7349, 0.5420]) / [0.0528, 0.0454] * np.sqrt(ess[:2])
    np.testing.assert_array_less(np.abs(errors), 5)
    return 1000 * seconds / ess.min()


def run() -> list[Row]:
    import kermack as km

    warnings.simplefilter("ignore", km.KermackWarning)
    model, times = km.parse(km.load("boarding-school").to_text() + PRIORS), []
    for seed in range(8):
        started = time.perf_counter()
        posterior = km.sample(model, observe={"in_bed": "negbin(I, 1 / phi)"}, seed=seed, threads=1)
        seconds = time.perf_counter() - started
        times.append(per_thousand(seconds, np.stack([posterior.samples[name] for name in START], axis=2)))
    ours, rows = float(np.median(times[1:])), []
    one_thread = os.environ | {"XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"}
    for name, (_, title) in PEERS.items():
        command = [os.environ.get("KERMACK_PEERS_PYTHON", sys.executable), __file__, name]
        seconds, values = json.loads(subprocess.run(command, env=one_thread, stdout=subprocess.PIPE, check=True).stdout)
        theirs, workload = per_thousand(seconds, np.array(values)), "Boarding-school posterior, 1,000 effective samples"
        rows.append(Row(workload, ours, title, theirs, must=10, note="our whole call; the peer without its warm-up"))
    return rows


if __name__ == "__main__":
    seconds, values = PEERS[sys.argv[1]][0]()
    print(json.dumps([seconds, values.tolist()]))
