"""Driving the lockstep engine: each lane takes the next run as soon as its own is over."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kermack.ensemble.actions import SETTLED, Actions, Agenda, settle, start_agenda
from kermack.ensemble.control import keep_going
from kermack.ensemble.variation import Starts, start_run
from kermack.jit import borrowing, inner
from kermack.native.calls import call
from kermack.native.random import start_stream
from kermack.stochastic.gillespie.ledger import FINISHED, RUNNING, STOPPED, Rules, open_book, replay, resume


class Lanes(NamedTuple):
    """The runs in progress. The ledger's arrays have a row for each lane, and the engine's a column."""

    w: np.ndarray
    book: np.ndarray
    tally: np.ndarray
    chance: np.ndarray  # the streams from which actions draw
    status: np.ndarray
    agenda: Agenda
    vector_w: np.ndarray
    generator: np.ndarray
    when: np.ndarray
    which: np.ndarray


@inner
def _warm(out: np.ndarray, row: int) -> None:
    """Touch each cache line of a small run's output, so that the misses overlap and are not met one at a time."""
    if out.shape[1] * out.shape[2] <= 4096:
        for cell in range(out.shape[1]):
            for column in range(0, out.shape[2], 8):
                out[row, cell, column] = 0.0


@borrowing
def run_lockstep(
    advance: int,
    rules: Rules,
    actions: Actions,
    lanes: Lanes,
    base: np.ndarray,
    starts: Starts,
    key: np.ndarray,
    first: int,
    times: np.ndarray,
    out: np.ndarray,
    control: np.ndarray,
) -> int:
    """Fill ``out``. Gives the lane in which a run failed, whose status says why, or −1."""
    started, busy = 0, 1
    while busy and keep_going(control, float(started - busy)):
        busy = 0
        for lane in range(len(lanes.status)):
            w, book, tally, status = lanes.w[lane], lanes.book[lane], lanes.tally[lane], lanes.status[lane]
            if status == RUNNING:
                status = replay(rules, w, book, tally, lanes.when, lanes.which, lane, times, out)
            while status == STOPPED or (status == FINISHED and started < len(out)):
                agenda = Agenda(lanes.agenda.timing[lane], lanes.agenda.transfers[lane], lanes.agenda.notes[lane])
                if status == FINISHED:
                    _warm(out, started)
                    open_book(book, tally, started)
                    start_run(w, base, starts, started, rules.prepare)
                    start_agenda(actions, agenda, w, times)
                    start_stream(lanes.chance[lane], key[0], first + started)
                    for i in range(4):
                        lanes.generator[i, lane] = lanes.chance[lane, i]
                    start_stream(lanes.chance[lane], key[1], first + started)
                    started += 1
                status = settle(actions, agenda, w, times, lanes.chance[lane])
                if status == SETTLED:
                    status = resume(rules, agenda, w, book, times, out)
                for slot in range(len(w)):
                    lanes.vector_w[slot, lane] = w[slot]
            lanes.status[lane] = status
            if status < 0:
                return lane
            busy += status == RUNNING
        call(advance, lanes.vector_w, lanes.generator, lanes.when, lanes.which, base)
    return -1
