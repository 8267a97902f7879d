"""What the job of every stochastic method has in common, and how one is made of advancing ``Particles``."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from kermack.codegen.program import Program
from kermack.errors import LimitError
from kermack.model import Model
from kermack.model.flat import Flat
from kermack.runtime.buffers import MOST_NUMBERS
from kermack.runtime.checkpoint import RunStates
from kermack.runtime.recording import Recording
from kermack.runtime.resumption import Resumption
from kermack.runtime.rng import key_of
from kermack.runtime.status import OUTCOMES, TOO_MANY_CLOCKS, interrupted
from kermack.runtime.vary import Variation
from kermack.stochastic.state import (
    Origin,
    Particles,
    new_particles,
    particles_from,
    passing_particles,
    read_particles,
)

_MOST_RESUMED = 2**21  # numbers of saved state that one thread unpacks at a time


@dataclass(frozen=True, eq=False)
class RandomJob:
    """Paths at ``times``; or, without a ``recording``, the outcomes by the one time in ``times``."""

    model: Model
    times: np.ndarray
    recording: Recording | None
    seed: int

    @property
    def flat(self) -> Flat:
        return self.model.flat

    @property
    def shape(self) -> tuple[int, ...]:
        if self.recording is None:
            return (len(OUTCOMES),)
        return len(self.recording.cells(self.flat)), len(self.times)

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code stays behind: it holds addresses, so each process loads its own."""
        return {each.name: getattr(self, each.name) for each in fields(self)}


@dataclass(frozen=True, eq=False)
class ParticleJob(RandomJob, ABC):
    """A method that advances ``Particles``. Its runs start at time 0, or where ``resumption`` says."""

    resumption: Resumption | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def program(self) -> Program: ...

    @abstractmethod
    def engine(self) -> tuple[Callable[..., int], tuple[Any, ...]]:
        """The kernel ``advance`` (see ``state``), and its last arguments. Each thread needs its own of those.

        The kernel gives ``FINISHED``, ``INTERRUPTED``, or the failure that stopped a strict batch.
        """

    def passing_engine(self) -> tuple[Callable[..., int], tuple[Any, ...]]:
        """As ``engine``, for particles that are not kept."""
        return self.engine()

    @abstractmethod
    def failure(self, status: int, engine: tuple[Any, ...], first: int) -> Exception:
        """The error for the failure at which ``engine`` stopped, in a batch that starts with run ``first``."""

    @property
    def base(self) -> np.ndarray:
        return self.program.workspace(self.flat)

    def _origin(self, first: int, strict: bool) -> Origin:
        key = key_of(self.seed, self.resumption.leg if self.resumption else 1)
        return Origin(self.base, self.program.address["prepare"], key, first, strict)

    def start(
        self, runs: int, variation: Variation | None = None, first: int = 0, *, strict: bool = False
    ) -> Particles:
        """So many runs, from number ``first``. Keep the job alive for as long as they are."""
        flat, origin = self.flat, self._origin(first, strict)
        if self.resumption is None:
            return new_particles(flat, origin, (variation or Variation()).starts(flat, runs))
        return particles_from(flat, origin, self.resumption.part(first, first + runs))

    def _advance(self, particles: Particles, out: np.ndarray, control: np.ndarray) -> None:
        advance, engine = self.engine() if particles.kept else self.passing_engine()
        status = advance(particles, 0, len(out), self.times, np.atleast_3d(out), control, *engine)
        if TOO_MANY_CLOCKS in (status, particles.status.min(initial=0)):
            raise LimitError(
                f"The waits need more clocks than there is memory for, or than the limit of {MOST_NUMBERS:,}: exact "
                "simulation keeps one for each person waiting. Use method='binomial', 'after erlang', or km.solve."
            )
        if status < 0:
            raise self.failure(status, engine, particles.first)

    def fill(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> None:
        if self.resumption is None:
            starts = variation.starts(self.flat, len(out))
            self._advance(passing_particles(self.flat, self._origin(first, True), starts), out, control)
            return
        most = max(1, _MOST_RESUMED // self.resumption.states.width)
        for low in range(0, len(out) or 1, most):
            part = out[low : low + most]
            self._advance(self.start(len(part), first=first + low, strict=True), part, control)
            if interrupted(control):
                return

    def fill_resumable(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> RunStates:
        self._advance(particles := self.start(len(out), variation, first, strict=True), out, control)
        return read_particles(self.flat, particles)
