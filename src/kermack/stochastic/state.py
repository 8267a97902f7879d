"""A batch of runs as a value: ``Particles``, which can be started, advanced to a time, read, copied and reordered.

    particles = job.start(1000)
    advance, engine = job.engine()                  # a kernel, and its tables and scratch for one thread
    advance(particles, low, high, times, out, control, *engine)
    reorder(particles, ancestors, spare)

``advance`` takes the particles from ``low`` up to ``high`` through ``times``, and writes the job's recording to their
rows of ``out``. It takes each one up into its own workspace, and puts it down again at the last time. Every method's
``advance`` has this form, and both calls are kernels, so a particle filter is one compiled loop around them.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kermack.codegen.workspace import STATE, TIME
from kermack.jit import borrowing, inner
from kermack.model.flat import Flat
from kermack.runtime.actions import Actions, ScheduleState, new_schedule, resume_schedule, start_schedule
from kermack.runtime.buffers import new_buffers, reserve, triples
from kermack.runtime.checkpoint import RunStates
from kermack.runtime.recording import check_memory
from kermack.runtime.rng import start_stream
from kermack.runtime.status import FINISHED, RUNNING, TOO_MANY_CLOCKS, UNSTARTED
from kermack.runtime.vary import Starts, start_run

# The columns of a cohort: people who share a wait and a due time. An engine with a clock for each has cohorts of one.
DUE, PEOPLE, WAIT = range(3)
STREAMS = 2


class Particles(NamedTuple):
    """Runs between two advances. Particle i is row i of each array, and run number ``first + i``.

    Its workspace is ``base``, with ``starts.values[i]`` in the slots where runs can differ: the time, the states, the
    parameters that vary or change, and the totals. ``timing[i]`` is its ``ScheduleState.timing``. Its waits
    are the first ``cohorts[i]`` triples of buffer i of ``clocks``, in any order. ``status[i]`` is ``UNSTARTED``,
    ``RUNNING``, or the failure that stopped it where it now stands. ``streams[i]`` belongs to the row, and stays there
    when a particle is copied, so that copies part ways.

    A ``strict`` batch stops at its first failure, so that the engine's scratch can explain it. One that is not ``kept``
    is for a single advance from time 0: it holds only what ``vary`` gives, and so takes no memory or time.
    """

    base: np.ndarray
    prepare: int
    key: np.ndarray
    first: int
    strict: bool
    kept: bool
    starts: Starts
    timing: np.ndarray
    clocks: np.ndarray
    cohorts: np.ndarray
    status: np.ndarray
    streams: np.ndarray


class Origin(NamedTuple):
    """The first five fields of ``Particles``. ``key`` is from ``key_of``."""

    base: np.ndarray
    prepare: int
    key: np.ndarray
    first: int
    strict: bool


def _new(origin: Origin, starts: Starts, timing: np.ndarray, status: int, *, kept: bool) -> Particles:
    count = len(timing)
    rows = new_buffers(count), np.zeros(count, np.int64), np.full(count, status, np.int64)
    particles = Particles(*origin, kept, starts, timing, *rows, np.zeros((count, STREAMS, 4), np.uint64))
    if kept:
        _start_streams(particles)
    return particles


def passing_particles(flat: Flat, origin: Origin, starts: Starts) -> Particles:
    """Runs at time 0 that are not kept."""
    return _new(origin, starts, new_schedule(flat, 0).timing, UNSTARTED, kept=False)


def new_particles(flat: Flat, origin: Origin, starts: Starts) -> Particles:
    """Runs at time 0, before their first actions."""
    count, parameters = len(starts.values), STATE + len(flat.states)
    values = np.tile(origin.base[:parameters], (count, 1))
    varied = {}
    for slot, column in zip(starts.slots.tolist(), starts.values.T, strict=True):
        if slot < parameters:
            values[:, slot] = column
        else:
            varied[slot - parameters] = column
    total, timing = np.zeros((count, len(flat.counters))), new_schedule(flat, count).timing
    return particles_from(
        flat, origin, RunStates(np.zeros(count), values[:, STATE:], varied, total, timing, {}), UNSTARTED
    )


def particles_from(flat: Flat, origin: Origin, states: RunStates, status: int = RUNNING) -> Particles:
    """Runs that stand where ``states`` say, with new streams."""
    settable = {j: np.full(len(states), flat.parameter_values[j]) for j in flat.changing_parameters}
    starts = replace(states, parameter=dict(sorted({**settable, **states.parameter}.items()))).starts(flat)
    particles = _new(origin, starts, states.timing.copy(), status, kept=True)
    if states.clocks:
        wait_of = np.zeros(len(flat.states))
        wait_of[[wait.state for wait in flat.delays]] = range(len(flat.delays))
        columns = states.clocks["due"], states.clocks["people"], wait_of[states.clocks["state"].astype(np.int64)]
        order = np.argsort(states.clocks["due"], axis=1, kind="stable")  # in which an engine takes them up fastest
        _import_cohorts(particles, np.stack([np.take_along_axis(each, order, axis=1) for each in columns], axis=-1))
    return particles


def read_particles(flat: Flat, particles: Particles) -> RunStates:
    """Where the particles stand, as new arrays."""
    clocks = {}
    if most := int(particles.cohorts.max(initial=0)):
        shape = len(particles.cohorts), most, 3
        check_memory(math.prod(shape), "The runs' clocks would", "Ask for fewer runs, or use method='binomial'.")
        _export_cohorts(particles, cohorts := np.zeros(shape))
        state = np.array([wait.state for wait in flat.delays])[cohorts[..., WAIT].astype(np.int64)]
        clocks = {"state": state * (cohorts[..., PEOPLE] > 0), "due": cohorts[..., DUE], "people": cohorts[..., PEOPLE]}
    starts = particles.starts._replace(values=particles.starts.values.copy())
    return RunStates.from_starts(flat, starts, particles.timing.copy(), clocks)


@borrowing
def _start_streams(particles: Particles) -> None:
    for row in range(len(particles.streams)):
        for stream in range(STREAMS):
            start_stream(particles.streams[row, stream], particles.key[stream], particles.first + row)


@borrowing
def _import_cohorts(particles: Particles, cohorts: np.ndarray) -> None:
    for row in range(len(cohorts)):
        for cohort in cohorts[row]:
            put_cohort(particles, row, cohort[DUE], cohort[PEOPLE], int(cohort[WAIT]))


@borrowing
def _export_cohorts(particles: Particles, cohorts: np.ndarray) -> None:
    for row in range(len(cohorts)):
        _copy_rows(triples(particles.clocks, row), cohorts[row], particles.cohorts[row])


@inner
def _copy_rows(source: np.ndarray, target: np.ndarray, rows: int) -> None:
    for row in range(rows):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


@borrowing
def copy_particle(source: Particles, i: int, target: Particles, j: int) -> None:
    """Make particle j of ``target`` a copy of particle i of ``source``, in all but its streams.

    The two may be one batch, or else must come from one job with the same names in ``vary``.
    """
    for column in range(len(source.starts.slots)):
        target.starts.values[j, column] = source.starts.values[i, column]
    _copy_rows(source.timing[i], target.timing[j], source.timing.shape[1])
    target.status[j], target.cohorts[j] = source.status[i], source.cohorts[i]
    if not reserve(target.clocks, j, 3 * source.cohorts[i]):
        target.status[j], target.cohorts[j] = TOO_MANY_CLOCKS, 0
    _copy_rows(triples(source.clocks, i), triples(target.clocks, j), target.cohorts[j])


@borrowing
def reorder(particles: Particles, ancestors: np.ndarray, spare: Particles) -> None:
    """Make particle i a copy of the one that was ``ancestors[i]``. ``spare``, a batch like it, is overwritten."""
    for row in range(len(ancestors)):
        copy_particle(particles, ancestors[row], spare, row)
    for row in range(len(ancestors)):
        copy_particle(spare, row, particles, row)


# The rest is for engines.


@inner
def has_failed(particles: Particles, row: int) -> bool:
    return particles.kept and particles.status[row] < 0


@inner
def is_unstarted(particles: Particles, row: int) -> bool:
    """If so, the engine starts the clocks of those who are waiting at time 0."""
    return not particles.kept or particles.status[row] == UNSTARTED


@inner
def take_workspace(particles: Particles, row: int, w: np.ndarray) -> None:
    start_run(w, particles.base, particles.starts, row, particles.prepare)


@inner
def take_schedule(
    particles: Particles, row: int, actions: Actions, schedule: ScheduleState, w: np.ndarray, times: np.ndarray
) -> None:
    if is_unstarted(particles, row):
        start_schedule(actions, schedule, w, times)
    else:
        _copy_rows(particles.timing[row], schedule.timing, len(schedule.timing))
        resume_schedule(schedule, times)


@inner
def take_stream(particles: Particles, row: int, stream: int, generator: np.ndarray) -> None:
    if particles.kept:
        for i in range(4):
            generator[i] = particles.streams[row, stream, i]
    else:
        start_stream(generator, particles.key[stream], particles.first + row)


@borrowing
def put_down(
    particles: Particles, row: int, status: int, end: float, w: np.ndarray, timing: np.ndarray, generator: np.ndarray
) -> None:
    """Keep a run that has reached the time ``end`` or has failed, with its first stream. Its cohorts come after."""
    if status == FINISHED:
        w[TIME] = end
    for column in range(len(particles.starts.slots)):
        particles.starts.values[row, column] = w[particles.starts.slots[column]]
    _copy_rows(timing, particles.timing[row], len(timing))
    for i in range(4):
        particles.streams[row, 0, i] = generator[i]
    particles.status[row], particles.cohorts[row] = RUNNING if status == FINISHED else status, 0


@borrowing
def put_cohort(particles: Particles, row: int, due: float, people: float, wait: int) -> None:
    count, cohorts = particles.cohorts[row], triples(particles.clocks, row)
    if people <= 0 or particles.status[row] < 0:
        return
    if count and cohorts[count - 1, DUE] == due and cohorts[count - 1, WAIT] == wait:
        cohorts[count - 1, PEOPLE] += people
    elif reserve(particles.clocks, row, 3 * (count + 1)):
        cohort = triples(particles.clocks, row)[count]
        cohort[DUE], cohort[PEOPLE], cohort[WAIT] = due, people, wait
        particles.cohorts[row] += 1
    else:
        particles.status[row] = TOO_MANY_CLOCKS
