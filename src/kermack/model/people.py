"""The check that a model can be counted in whole people."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kermack.errors import LimitError, ModelError
from kermack.model.flat import Flat


def require_whole_people(flat: Flat, method: str, initial: Sequence[Any] | None = None) -> None:
    """Refuse fractional starting counts, which may be arrays over runs."""
    for state, value in zip(flat.states, flat.initial_state if initial is None else initial, strict=True):
        counts = np.atleast_1d(value)
        if (wrong := counts != np.rint(counts)).any():
            raise ModelError(
                f"{method} counts whole people, but {state.label} starts at {counts[wrong][0]:.15g}. "
                "Give whole numbers (floor(...) rounds down). For a model in shares, use km.solve, or method='sde'."
            )
        if counts.max() > 1e15:
            raise LimitError(f"{state.label} starts past the limit of 1e15 whole people. Use km.solve.")
