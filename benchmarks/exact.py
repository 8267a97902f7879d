"""Exact answers beside SciPy's sparse solver, with the errors of both."""

import mpmath as mp
import numpy as np
from harness import Row, best
from scipy import sparse
from scipy.sparse.linalg import spsolve

import kermack as km

SIR_MEANS = {1000: 396.06623023, 10_000: 3981.7572351}


def outbreak(name, n, **parameters):
    return km.load(name).set(S=n - 1, I=1, beta=2, gamma=1, **parameters)


def triangle(n):
    """The states (s, i) with i ≥ 1, in an order that SIR only moves forward in, and the place of any state."""
    lost, down = np.tril_indices(n)

    def place(s, i):
        return (n - 1 - s) * (n - s) // 2 + (n - s - i)

    return n - 1 - lost, lost + 1 - down, place


def negated_generator(size, moves):
    """From (rates, targets, whether the target is a transient state) for each kind of event."""
    here = np.arange(size)
    rows = np.concatenate([here, *(here[inside] for _, _, inside in moves)])
    columns = np.concatenate([here, *(targets[inside] for _, targets, inside in moves)])
    values = np.concatenate([sum(rates for rates, _, _ in moves), *(-rates[inside] for rates, _, inside in moves)])
    return sparse.csr_array((values, (rows, columns)), shape=(size, size))


def scipy_final_size(n):
    s, i, place = triangle(n)
    matrix = negated_generator(len(s), [(2 * s * i / n, place(s - 1, i + 1), s > 0), (i, place(s, i - 1), i > 1)])
    spent = spsolve(matrix.T, np.eye(1, len(s))[0], permc_spec="NATURAL")
    return spent[i == 1] @ np.arange(n)


def scipy_sirs_time(n, waning):
    s, i, place = triangle(n)
    moves = [
        (2 * s * i / n, place(s - 1, i + 1), s > 0),
        (i, place(s, i - 1), i > 1),
        (waning * (n - s - i), place(s + 1, i), s + i < n),
    ]
    return spsolve(negated_generator(len(s), moves), np.ones(len(s)))[0]


def scipy_sis_time(n):
    i = np.arange(1, n + 1)
    return spsolve(negated_generator(n, [(2 * i * (n - i) / n, i, i < n), (i, i - 2, i > 1)]), np.ones(n))[0]


def true_sis_time(n):
    with mp.workdps(30):
        time = mp.mpf(0)
        for i in range(n, 0, -1):
            time = (1 + time * (2 * i * (n - i)) / n) / i
        return time


def checked(ours, truth, what):
    error = float(abs(ours / truth - 1))
    if not error < 1e-9:
        raise AssertionError(f"{what}: relative error {error:.3g}")
    return error


def final_sizes():
    small, large = outbreak("sir", 1000), outbreak("sir", 10_000)
    ours, mean = best(lambda: km.exact.final_size(small).mean)
    theirs, their_mean = best(lambda: scipy_final_size(1000))
    checked(mean, SIR_MEANS[1000], "SIR final size")
    note = f"means differ by {checked(mean, their_mean, 'SIR final size'):.0e}"
    yield Row("SIR final size, N = 1,000", ours, "SciPy spsolve", theirs, must=3, note=note)
    ours, mean = best(lambda: km.exact.final_size(large).mean, repeats=1)
    checked(mean, SIR_MEANS[10_000], "SIR final size")
    yield Row("SIR final size, N = 10,000", ours, must=10, note="50 million states")


def sis_times():
    n = 1_000_000
    model, truth = outbreak("sis", n), true_sis_time(n)
    ours, log10_mean = best(lambda: km.exact.duration(model).log10_mean, repeats=1)
    theirs, their_mean = best(lambda: scipy_sis_time(n), repeats=1)
    error = checked(mp.mpf(10) ** log10_mean, truth, "SIS time")
    note = f"true {mp.nstr(truth, 3)}; our error {error:.0e}; spsolve gives {their_mean:.3g} in {theirs:.2g} s"
    yield Row("SIS extinction time, N = 1,000,000", ours, must=10, note=note)
    ours, mean = best(lambda: km.exact.quasi_stationary(model).marginal("I").mean, repeats=1)
    checked(mean, n / 2 - 1, "SIS quasi-stationary mean")  # N(1 − 1/R0) − 1/(R0 − 1), to order 1/N
    yield Row("SIS quasi-stationary distribution, N = 1,000,000", ours, must=10)


def sirs_times():
    """With slow waning both solvers are right. With fast waning the time is long, and only ours is."""
    text = outbreak("sir", 200).to_text() + "\nparameter w = 0.5\nwaning: R -> S @ w * R\n"
    model = km.parse(text)
    ours, mean = best(lambda: km.exact.duration(model).mean)
    theirs, their_mean = best(lambda: scipy_sirs_time(200, 0.5))
    difference = checked(mean, their_mean, "SIRS time")
    # As waning grows SIRS becomes SIS, whose time is known.
    truth = true_sis_time(200)
    error = checked(km.exact.duration(model.set(w=1e13)).mean, truth, "SIRS time with fast waning")
    their_error = float(abs(scipy_sirs_time(200, 1e13) / truth - 1))
    note = (
        f"spsolve takes {theirs:.2g} s and differs by {difference:.0e}; "
        f"at a mean of 1e16 our error is {error:.0e} and its error {their_error:.0%}"
    )
    yield Row("SIRS duration, N = 200 (20,000 states)", ours, must=5, note=note)


def run() -> list[Row]:
    return [*final_sizes(), *sis_times(), *sirs_times()]
