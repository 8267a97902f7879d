"""From the states that users name to places in vectors, and back."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from kermack.errors import ModelError, suggest
from kermack.markov import checking


class Names:
    def __init__(self, states: Sequence[Hashable]) -> None:
        self.states = states

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {state: place for place, state in enumerate(self.states)}

    def _is_state(self, given: Any) -> bool:
        try:
            return given in self._places
        except TypeError:
            return False

    def _is_collection(self, given: Any) -> bool:
        single = isinstance(given, str) or getattr(given, "ndim", 1) == 0 or self._is_state(given)
        return isinstance(given, Iterable) and not single

    def place(self, state: Any) -> int:
        if not self._is_state(state):
            hint = suggest(state, self.states[:1000]) if isinstance(state, str) else self._examples()
            raise ModelError(f"The chain has no state {state!r:.80}. {hint}")
        return self._places[state]

    def _examples(self) -> str:
        return f"Its states run from {self.states[0]!r} to {self.states[-1]!r}."

    def places(self, states: Any) -> np.ndarray:
        """The places of one state or of several."""
        return np.array([self.place(each) for each in (states if self._is_collection(states) else [states])], np.int64)

    def mask(self, states: Any) -> np.ndarray:
        """Marks for a state, several states, or a truth value for each state."""
        if self._is_collection(states):
            states = states.tolist() if hasattr(states, "tolist") else list(states)
            if states and all(isinstance(each, bool | np.bool_) for each in states) and not self._are_truths():
                if len(states) != len(self.states):
                    raise ModelError(
                        f"A mask needs {len(self.states):,} values, one for each state, not {len(states)}."
                    )
                return np.array(states)
        result = np.zeros(len(self.states), bool)
        result[self.places(states)] = True
        return result

    def _are_truths(self) -> bool:
        return isinstance(self.states[0], bool)

    def vector(self, given: Any, what: str) -> np.ndarray:
        """A finite number for each state, from a vector or from a dict or Series in which the rest are 0."""
        if hasattr(given, "items") and (isinstance(given, dict) or all(map(self._is_state, given.keys()))):
            result = np.zeros(len(self.states))
            for state, value in given.items():
                number = checking.numbers(value, f"Each entry of {what}")
                result[self.place(state)] = np.nan if number.ndim else number
        else:
            result = checking.numbers(given, f"Each entry of {what}")
        if result.shape != (len(self.states),) or not np.isfinite(result).all():
            raise ModelError(f"{what} needs one finite number for each of the {len(self.states):,} states.")
        return result

    def distribution(self, start: Any) -> np.ndarray:
        """The probabilities of a start: one state, or what ``vector`` takes."""
        if not self._is_collection(start) or (isinstance(start, tuple) and isinstance(self.states[0], tuple)):
            return self.mask([start]).astype(float)
        result = self.vector(start, "start")
        if result.min() < 0 or abs(result.sum() - 1) > checking.TOLERANCE:
            raise ModelError(
                f"The probabilities of start must sum to 1 with none negative, but they sum to {result.sum():.10g} "
                f"and the least is {result.min():g}."
            )
        return result / result.sum()

    def marked(self, mask: np.ndarray) -> list[Hashable]:
        return [self.states[place] for place in np.flatnonzero(mask).tolist()]

    def grouped(self, labels: np.ndarray) -> list[list[Hashable]]:
        groups: list[list[Hashable]] = [[] for _ in range(labels.max() + 1)]
        for state, label in zip(self.states, labels.tolist(), strict=True):
            groups[label].append(state)
        return groups
