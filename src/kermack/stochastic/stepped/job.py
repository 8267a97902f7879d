"""The part of a stepped job that is the same for every method: compiling, starting a batch, and explaining failures."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from kermack.ensemble.actions import BAD_VALUE, ENDLESS, action_error, action_outputs, action_tables, new_agenda
from kermack.ensemble.failures import rate_error, situation
from kermack.ensemble.jumps import jump_finder, jump_outputs
from kermack.ensemble.results import Recorder
from kermack.ensemble.variation import Variation
from kermack.errors import LimitError
from kermack.model import terms
from kermack.model.flat import Flat, Transition
from kermack.model.terms import Term
from kermack.native.program import Program, compile_program
from kermack.native.random import key_of
from kermack.stochastic.jobs import RandomJob
from kermack.stochastic.stepped.course import (
    FINISHED,
    MARKS,
    MOST_STEPS,
    ROW,
    STOPPED,
    TOO_MANY,
    UNENDING,
    Course,
    Diary,
    Origin,
)
from kermack.stochastic.stepped.effects import Effects, effects_of


def time_readers(flat: Flat) -> list[Term]:
    """All that can change what happens as time passes: rates, conditions and the sizes of noises."""
    rates, conditions = [each.rate for each in flat.transitions], [each.condition for each in flat.actions]
    return [*rates, *conditions, *(sigma for _, sigma in flat.noises)]


@dataclass(frozen=True, eq=False)
class SteppedJob(RandomJob, ABC):
    """Runs of a model in steps of ``dt``."""

    dt: float
    whole: ClassVar[bool] = True

    @abstractmethod
    def outputs(self) -> dict[str, list[Term]]:
        """What the method's kernel needs worked out."""

    @abstractmethod
    def run(self, course: Course, origin: Origin, diary: Diary | None) -> int:
        """Run the batch, and give the status of its last run."""

    @property
    def flat(self) -> Flat:
        return self.model.flat

    @cached_property
    def program(self) -> Program:
        flat = self.flat
        infected = terms.add_up(map(terms.state, np.flatnonzero(flat.infected).tolist()))
        cells = [infected] if self.recording is None else self.recording.cells(flat)
        shared = {"cells": cells, **action_outputs(flat), **jump_outputs(time_readers(flat))}
        return compile_program(flat, {**self.outputs(), **shared})

    @cached_property
    def effects(self) -> Effects:
        return self.effects_of(self.flat.transitions)

    def effects_of(self, transitions: Iterable[Transition]) -> Effects:
        return effects_of(transitions, self.program.slot["count"], outcomes=self.recording is None)

    def fill(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> None:
        flat, program, recording = self.flat, self.program, self.recording
        base = program.workspace(flat)
        if recording is None:
            # A model without events has no counts. Slot 1, the unused start of the window, then reads as 0.
            count = program.slot["count"] if flat.counters else 1
            recorder, out = Recorder(program.address["cells"], program.slot["cells"], 0, count, 0), out[:, :, None]
        else:
            recorder = recording.recorder(flat, program)
        run = base.copy(), np.zeros(4, np.uint64), np.zeros(MARKS)
        watching = "when" in flat.features
        timed = any(term.reads_time for term in time_readers(flat))
        course = Course(*run, out, control, self.times, self.dt, recording is None, watching, timed, recorder)
        origin = Origin(base, variation.starts(flat, len(out)), key_of(self.seed)[0], first, program.address["prepare"])
        diary, jumps = None, jump_finder(program)
        if flat.actions or jumps.address:
            diary = Diary(action_tables(flat, program, whole=self.whole), new_agenda(flat), jumps)
        status = self.run(course, origin, diary)
        if status not in (FINISHED, STOPPED):
            raise self.failure(status, course.w, diary, f" in run {first + int(course.marks[ROW])}")

    def failure(self, status: int, w: np.ndarray, diary: Diary | None, run: str) -> Exception:
        if diary is not None and status in (ENDLESS, BAD_VALUE):
            return action_error(self.flat, status, diary.agenda, w, run)
        if status == UNENDING:
            return LimitError(
                f"The outbreak is still going after the limit of {MOST_STEPS:,} steps, {situation(self.flat, w, run)}. "
                "It may never end: give a finite until."
            )
        if status == TOO_MANY:
            return LimitError(
                f"A count passes 2^53 = 9.007e15, the limit on whole numbers, {situation(self.flat, w, run)}. "
                "Look for growth without bound, or use a shorter horizon or km.solve."
            )
        return rate_error(self.flat, w, run, whole=self.whole)
