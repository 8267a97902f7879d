"""Particles: advancing in parts, copying, failures of their own, and a particle filter made of them."""

import numpy as np
import pytest
from scipy import stats

import kermack as km
from kermack.jit import kernel
from kermack.runtime.recording import Recording
from kermack.runtime.rng import key_of, start_stream, uniform
from kermack.runtime.status import BAD_RATE, FINISHED, RUNNING, new_control
from kermack.runtime.vary import Variation
from kermack.stochastic.fixed_step import fixed_step_job
from kermack.stochastic.gillespie.job import ExactJob
from kermack.stochastic.state import read_particles, reorder

RICH = """
parameter beta = 1.5
compartment S = 200
compartment E = 0
compartment I = 5
compartment R = 0
infection: S -> E @ beta * S * I / N
onset: E -> I after {}
recovery: I -> R after erlang(3, 2)
at 2.2: beta = beta / 2
every 1.5: move 0.3 * E from E to R
when total(infection) > 20: beta = 1.2 * beta
"""
METHODS = [
    ("exact", "fixed(1.3)"),
    ("exact", "erlang(1.3, 2)"),
    ("binomial", "fixed(1.3)"),
    ("dtmc", "erlang(1.3, 2)"),
    ("sde", "erlang(1.3, 2)"),
]


def job_of(model, method, record, dt=0.25, vary=None):
    """Its outputs are doubles."""
    variation, recording, times = Variation.of(model.flat, vary), Recording(record, whole=False), np.ones(1)
    if method == "exact":
        return ExactJob(model, times, recording, 1, vary is not None)
    return fixed_step_job(model, method, times, recording, 1, 1e-3 if method == "dtmc" else dt, True, variation)


def advanced(job, particles, *times):
    advance, engine = job.engine()
    out = np.full((len(particles.status), len(job.recording.names), len(times)), np.nan)
    assert advance(particles, 0, len(out), np.array(times, float), out, new_control(), *engine) == FINISHED
    return out


@pytest.mark.parametrize(("method", "wait"), [METHODS[2], METHODS[4]])
def test_steps_taken_in_parts_are_the_very_same(method, wait):
    job = job_of(km.parse(RICH.format(wait)), method, ("S", "E", "I", "infection", "beta"))
    times, particles = [0, 0.6, 2.2, 3, 4.5, 9], job.start(20)
    parts = np.concatenate([advanced(job, particles, time) for time in times], axis=2)
    np.testing.assert_array_equal(parts, advanced(job, job.start(20), *times))
    np.testing.assert_allclose(read_particles(job.flat, particles).total[:, 0], parts[:, 3].sum(axis=1))


@pytest.mark.parametrize(("method", "wait"), METHODS)
def test_a_copy_is_the_same_run_with_another_future(method, wait):
    model, vary = km.parse(RICH.format(wait)), {"beta": [1.5, 2, 2.5, 3]}
    job = job_of(model, method, ("S", "E", "I"), vary=vary)
    particles, spare = (job.start(4, Variation.of(model.flat, vary)) for _ in range(2))
    advanced(job, particles, 2.5)
    before, ancestors = read_particles(model.flat, particles), np.array([3, 3, 0, 1])
    reorder(particles, ancestors, spare)
    np.testing.assert_equal(vars(read_particles(model.flat, particles)), vars(before.take(ancestors)))
    later = advanced(job, particles, 2.5, 4, 5, 6)
    assert (later[0, :, 0] == later[1, :, 0]).all() and (later[0] != later[1]).any()


@pytest.mark.parametrize(("method", "wait"), METHODS)
def test_a_bad_rate_stops_only_its_own_particle(method, wait):
    model, vary = km.parse(RICH.format(wait)), {"beta": [1.5, -1, 1.5] * 9}
    job = job_of(model, method, ("S", "E", "I"), vary=vary)
    particles = job.start(27, Variation.of(model.flat, vary))
    for time in (1, 2):
        out = advanced(job, particles, time)
        assert particles.status.tolist() == [RUNNING, BAD_RATE, RUNNING] * 9
        assert (out[particles.status == RUNNING, 0] > 100).all()


@pytest.mark.parametrize("method", ["exact", "binomial"])
def test_clocks_grow_while_a_run_goes_on(method):
    model = km.parse("compartment X = 0\ncompartment Y = 0\ncome: -> X @ 2000\ngo: X -> Y after fixed(5)")
    result = km.simulate(model, range(11), seed=1, method=method, dt=None if method == "exact" else 0.002).isel(run=0)
    assert result.X.max() > 9000
    np.testing.assert_array_equal(result.go[5:], result.come[:6])


def bootstrap_filter(advance):
    """The log-likelihood of Poisson reports of the one recorded cell, with systematic resampling."""

    @kernel
    def loglik(particles, spare, engine, times, reports, key):
        count, total, control = len(particles.status), 0.0, np.array([0.0, np.inf, 0.0])
        out, ancestors, generator = np.zeros((count, 1, 1)), np.zeros(count, np.int64), np.zeros(4, np.uint64)
        start_stream(generator, key, 0)
        for row in range(len(times)):
            advance(particles, np.int64(0), count, times[row : row + 1], out, control, *engine)
            running, weights = 0.0, np.zeros(count)
            for i in range(count):
                running += np.exp(reports[row] * np.log(out[i, 0, 0] + 0.1) - out[i, 0, 0] - 0.1)
                weights[i] = running
            total += np.log(running / count)
            offset, parent = uniform(generator), 0
            for i in range(count):
                while weights[parent] < (i + offset) / count * running and parent < count - 1:
                    parent += 1
                ancestors[i] = parent
            reorder(particles, ancestors, spare)
        return total

    return loglik


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "wait"), [("exact", "fixed(2)"), ("binomial", "fixed(2)"), ("exact", "erlang(2, 1)")]
)
def test_a_compiled_particle_filter_agrees_with_the_forward_algorithm(method, wait):
    """Arrivals at rate 3. With the fixed wait X is the sum of two days' arrivals, so clocks must be copied."""
    reports, n = np.array([6.0, 11, 7, 2, 1, 4, 9, 12]), np.arange(60)
    before, after = n[:, None], n[None, :]
    if wait == "fixed(2)":
        step, present = stats.poisson.pmf(after, 3) + 0 * before, before + after
    else:
        stay = np.exp(-0.5)
        step, present = stats.binom.pmf(after, before, stay) @ stats.poisson.pmf(after - before, 6 * (1 - stay)), after
    forward = (n == 0) * 1.0
    for report in reports:
        forward = forward @ (step * np.exp(report * np.log(present + 0.1) - present - 0.1))

    job = job_of(km.parse(f"compartment X = 0\ncome: -> X @ 3\ngo: X -> after {wait}"), method, ("X",), dt=1)
    advance, engine = job.engine()
    loglik, times = bootstrap_filter(advance), np.arange(1.0, 9)
    found = [
        loglik(job.start(4000, first=4000 * k), job.start(4000), engine, times, reports, key_of(k)[1])
        for k in range(20)
    ]
    ratios = np.exp(found) / forward.sum()
    assert ratios.std() < 0.2
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(20)
