"""Peaks and integrals of terms along a run whose state changes only in jumps: at events, steps and actions.

Before the state changes, an engine calls ``track`` with the time up to which it has held. A term that also reads the
time is integrated by adaptive Simpson's rule with Richardson's extrapolation, between the jumps and corners that it
states, and its peak is looked for at the nodes of that rule.

The results so far stand in the workspace's block ``tracked``: each peak followed by its time, then each integral, then
the time reached. A run starts with zeros there. ``ode.peaks`` keeps the peaks of a solution in the same slots.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kermack.codegen.program import Program, call
from kermack.codegen.workspace import TIME
from kermack.expr import intervals, terms
from kermack.expr.terms import Term
from kermack.jit import borrowing, inner
from kermack.runtime.discontinuities import Window, last_steady, window_of, window_outputs

_NODES = 5
_TOLERANCE = 1e-8
_FEWEST_PIECES, _MOST_PIECES = 256, 1e9  # into which a whole run is cut


class Tracker(NamedTuple):
    """The output ``watched`` has the terms of the peaks and then of the integrals. The address is 0 without any."""

    address: int = 0
    slot: int = 0
    peaks: int = 0
    integrals: int = 0
    found: int = 0
    timed: bool = False
    jumps: Window = Window(0, 0, 0)
    start: float = 0.0
    end: float = 0.0


def tracked(index: int) -> Term:
    """The leaf for a slot of the block ``tracked``. It can stand only as a whole cell."""
    return Term("tracked", (), index)


def tracking_outputs(peaks: Sequence[Term], integrals: Sequence[Term]) -> dict[str, list[Term]]:
    """What a program needs for ``new_tracker``. The routine of ``tracked`` is never called: it makes the slots."""
    if not (watched := [*peaks, *integrals]):
        return {}
    room = 2 * len(peaks) + len(integrals) + 2 + _NODES * len(watched)
    jumps = window_outputs("watched_steady", intervals.smooth_in_window(watched))
    return {"watched": watched, "tracked": [terms.ZERO] * room, **jumps}


def new_tracker(program: Program, peaks: Sequence[Term], integrals: Sequence[Term], span: Sequence[float]) -> Tracker:
    """The tracker for runs that go from the first to the second time of ``span``."""
    if not (peaks or integrals):
        return Tracker()
    timed, jumps = any(term.reads_time for term in (*peaks, *integrals)), window_of(program, "watched_steady")
    slots = program.slot["watched"], len(peaks), len(integrals), program.slot["tracked"]
    return Tracker(program.address["watched"], *slots, timed, jumps, float(span[0]), float(span[1]))


@inner
def raise_peak(w: np.ndarray, slot: int, value: float, time: float) -> None:
    """Keep the first time of the greatest value. A value that is not a number spoils the peak for good."""
    if value > w[slot] or np.isnan(value):
        w[slot], w[slot + 1] = value, time


@borrowing
def _track_in_time(tracker: Tracker, w: np.ndarray, start: float, end: float) -> None:
    sums, count = tracker.found + tracker.peaks, tracker.peaks + tracker.integrals
    samples, span = sums + count + 2, tracker.end - tracker.start
    h, edge = span / _FEWEST_PIECES, -np.inf
    while start < end:
        if start > edge:
            edge = last_steady(tracker.jumps, w, start, end)
        stop = min(max(start + h, np.nextafter(start, np.inf)), end, np.nextafter(edge, np.inf))
        for node in range(_NODES):
            w[TIME] = min(start + (stop - start) * node / (_NODES - 1), edge)
            call(tracker.address, w)
            for j in range(count):
                w[samples + j * _NODES + node] = w[tracker.slot + j]
        rough = False
        for i in range(samples, samples + count * _NODES, _NODES):
            fourth_difference = w[i] - 4 * w[i + 1] + 6 * w[i + 2] - 4 * w[i + 3] + w[i + 4]
            rough |= abs(fourth_difference) > 180 * _TOLERANCE * (abs(w[i]) + abs(w[i + 2]) + abs(w[i + 4]))
        if rough and min(h, stop - start) > span / _MOST_PIECES:
            h = min(h, stop - start) / 2
            continue
        for j in range(count):
            i = samples + j * _NODES
            if j < tracker.peaks:
                for node in range(_NODES):
                    raise_peak(w, tracker.found + 2 * j, w[i + node], start + (stop - start) * node / (_NODES - 1))
            else:
                w[sums + j] += (
                    (stop - start) * (7 * (w[i] + w[i + 4]) + 32 * (w[i + 1] + w[i + 3]) + 12 * w[i + 2]) / 90
                )
        start, h = stop, min(1.5 * h, span / _FEWEST_PIECES)


@borrowing
def track(tracker: Tracker, w: np.ndarray, until: float) -> None:
    """Take in the workspace's state, which has held since the last call and does so up to ``until``."""
    sums, count = tracker.found + tracker.peaks, tracker.peaks + tracker.integrals
    reached, begun, now = sums + count, sums + count + 1, w[TIME]
    if not w[begun]:
        w[reached], w[begun] = tracker.start, 1.0
        for j in range(tracker.peaks):
            w[tracker.found + 2 * j] = -np.inf
    since = w[TIME] = w[reached]
    until = w[reached] = max(min(until, tracker.end), since)
    call(tracker.address, w)
    for j in range(tracker.peaks):
        raise_peak(w, tracker.found + 2 * j, w[tracker.slot + j], since)
    if tracker.timed:
        _track_in_time(tracker, w, since, until)
    elif until > since:
        for j in range(tracker.peaks, count):
            w[sums + j] += w[tracker.slot + j] * (until - since)
    w[TIME] = now


@inner
def track_before_actions(tracker: Tracker, w: np.ndarray) -> None:
    """Take in the state that a step has left. The one before the first actions of a run does not count."""
    if tracker.address and w[TIME] > tracker.start:
        track(tracker, w, w[TIME])
