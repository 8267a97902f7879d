"""The likelihood of several independent outbreaks, as the product of one likelihood for each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from kermack.fitting.data import Column, Outbreak, by_outbreak, naming, placed
from kermack.fitting.likelihoods import Likelihood, Prediction
from kermack.model import Model

_OUTBREAKS = 1  # it keeps their seeds apart from those of repeated filters


def outbreak_seed(seed: int, position: int) -> int:
    """A stream of its own for each outbreak. Shared streams would tie the estimates, and bias their product."""
    sequence = np.random.SeedSequence(seed, spawn_key=(_OUTBREAKS, position))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 12 if position else seed


class JointLikelihood(Likelihood):
    """``make(model, columns, names)`` gives each of the ``parts``, from the model with that outbreak's own values.

    Those values are numbers in a workspace, so the parts share their compiled code. They share each nuisance parameter
    by its name. Where the parts are particle filters, so is the whole, with the same ``method``, ``dt``, ``particles``
    and ``estimate``.
    """

    def __init__(
        self, model: Model, columns: Sequence[Column], names: Sequence[str], make: Callable[..., Likelihood]
    ) -> None:
        self._given, self._members = (model, columns, names, make), by_outbreak(columns)
        pairs = [
            (model.set(each.values if each else {}), [columns[k] for k in members])
            for each, members in self._members.items()
        ]

        def made(**options: float) -> Iterator[Likelihood]:
            for own, its_columns in pairs:
                with naming(its_columns[0].outbreak):
                    yield make(own, its_columns, names, **options)

        self.parts: list[Any] = list(made())
        if len(steps := {getattr(part, "dt", None) for part in self.parts}) > 1:  # the step is part of the model
            self.parts = list(made(dt=min(filter(None, steps))))
        first = self.parts[0]
        super().__init__(first.model, columns, names)
        self.title, self.work = first.title, sum(part.work for part in self.parts)
        self.method, self.dt, self.particles = (getattr(first, key, None) for key in ("method", "dt", "particles"))
        self.starts_elsewhere = any(part.starts_elsewhere for part in self.parts)
        shared = {each.name: each for part in self.parts for each in part.nuisance}
        self.nuisance, order = list(shared.values()), [*names, *shared]
        self._places = [
            [order.index(name) for name in (*names, *(x.name for x in part.nuisance))] for part in self.parts
        ]
        self.sizes = sorted({at[j] for part, at in zip(self.parts, self._places, strict=True) for j in part.sizes})

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._given

    def each(self, values: np.ndarray) -> Iterator[tuple[Outbreak | None, Any, np.ndarray]]:
        """Each outbreak, its part, and those of the ``values[..., value]`` that the part takes."""
        for outbreak, part, places in zip(self._members, self.parts, self._places, strict=True):
            yield outbreak, part, np.asarray(values, dtype=float)[..., places]

    def _gather(self, values: np.ndarray, ask: Callable[[int, Any, np.ndarray], Any]) -> list[Any]:
        found = []
        for position, (outbreak, part, own) in enumerate(self.each(values)):
            with naming(outbreak):
                found.append(ask(position, part, own))
        return found

    def _by_column(self, values: np.ndarray, ask: Callable[[int, Any, np.ndarray], Any]) -> list[Any]:
        return [each for answers in self._gather(values, ask) for each in answers]

    def loglik(self, values: np.ndarray) -> float:
        def ask(position: int, part: Any, own: np.ndarray) -> float:
            return part.loglik(own, outbreak_seed(0, position)) if self.method else part.loglik(own)

        return math.fsum(self._gather(values, ask))

    def estimate(
        self, values: np.ndarray, seed: int, particles: int, threads: int = 1, control: np.ndarray | None = None
    ) -> float:
        """As a particle filter's, with so many ``particles`` for each outbreak."""
        total = 0.0
        for position, (_, part, own) in enumerate(self.each(values)):
            total += part.estimate(own, outbreak_seed(seed, position), particles, threads, control)
            if not math.isfinite(total):
                break
        return total

    def impossible_row(self, values: np.ndarray) -> str | None:
        found = (placed(each, text) for each, part, own in self.each(values) if (text := part.impossible_row(own)))
        return next(found, None)

    def predict(self, values: np.ndarray, level: float) -> list[Prediction]:
        return self._by_column(values, lambda _, part, own: part.predict(own, level))

    def replicate(self, draws: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        return self._by_column(draws, lambda _, part, own: part.replicate(own, rng))

    def simulate_ahead(self, draws: np.ndarray, longer: Sequence[Column], rng: np.random.Generator) -> list[np.ndarray]:
        columns = [[longer[k] for k in members] for members in self._members.values()]
        return self._by_column(draws, lambda position, part, own: part.simulate_ahead(own, columns[position], rng))
