"""What the job of every stochastic method has in common."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from kermack.model import Model
from kermack.runtime.recording import Recording
from kermack.runtime.status import OUTCOMES


@dataclass(frozen=True, eq=False)
class RandomJob:
    """Paths at ``times``; or, without a ``recording``, the outcomes by the one time in ``times``."""

    model: Model
    times: np.ndarray
    recording: Recording | None
    seed: int

    @property
    def shape(self) -> tuple[int, ...]:
        if self.recording is None:
            return (len(OUTCOMES),)
        return len(self.recording.cells(self.model.flat)), len(self.times)

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code stays behind: it holds addresses, so each process loads its own."""
        return {each.name: getattr(self, each.name) for each in fields(self)}
