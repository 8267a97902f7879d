"""What is shared out: a job, a batch of its runs, and the task to be done with each batch."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from kermack.runtime.checkpoint import RunStates
from kermack.runtime.status import new_control
from kermack.runtime.vary import Variation


class Job(Protocol):
    """A method with its model and options. It pickles, and compiles what it needs wherever it runs.

    A job that learns something as it runs keeps it in a set called ``notes``, which is brought back from workers.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one run's output."""

    def fill(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> None:
        """Fill ``out[i]`` with run ``first + i``, whose varied values are row i, or stop when ``control`` says so.

        Several threads call it at once. With no rows it compiles or loads all that it needs, and runs nothing.
        """


class ResumableJob(Job, Protocol):
    def fill_resumable(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> RunStates:
        """As ``fill``, giving where the runs stand at the last output."""


@dataclass(eq=False)
class Batch:
    """The runs from ``first`` up to ``last``. ``passed`` counts those done before the fill that ``control`` follows."""

    first: int
    last: int
    variation: Variation
    control: np.ndarray = field(default_factory=new_control)
    passed: int = 0

    @property
    def runs(self) -> int:
        return self.last - self.first


class Task(Protocol):
    @property
    def job(self) -> Job: ...

    def __call__(self, batch: Batch) -> Any:
        """The batch's value. Several threads call it at once."""
