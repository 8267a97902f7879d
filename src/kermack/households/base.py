"""What every model of a household can answer."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kermack.distribution import Distribution
from kermack.ensemble.arguments import check_count
from kermack.errors import DataError, LimitError, UnsupportedError
from kermack.households.chains import Design, all_chains, chain_text, check_chain, design_of, parse_chain
from kermack.households.laws import MOST_SUSCEPTIBLES, BinomialLaw, Law, MarkovLaw

if TYPE_CHECKING:
    from kermack.markov import MarkovChain

_MOST_CHAINS = 2**16
_MOST_MARKOV_SUSCEPTIBLES = 300

# Draws the next generation, from the rows of the households concerned, their susceptibles and their infectives.
Sampler = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def checked_design(susceptibles: int, primaries: int, generations: int | None, fewest_primaries: int = 1) -> Design:
    n, primaries = check_count("susceptibles", susceptibles, 0), check_count("primaries", primaries, fewest_primaries)
    if max(n, primaries) > MOST_SUSCEPTIBLES:
        raise LimitError(
            f"{max(n, primaries):,} people pass the limit of {MOST_SUSCEPTIBLES:,} for a household model. "
            "Use a compartmental model with km.outcomes."
        )
    complete = generations is None or (isinstance(generations, float) and generations == math.inf)
    return design_of(n, primaries, None if complete else check_count("generations", generations, 0))


class HouseholdModel(ABC):
    """A chain-binomial model.

    Throughout, ``susceptibles`` leaves out the ``primaries``, and ``generations`` is how many generations after the
    primaries are seen: None for the whole outbreak.
    """

    @abstractmethod
    def _law(self) -> Law: ...

    def _timed_law(self) -> Law:
        """The law, for a question about generations."""
        return self._law()

    def _sampler(self, rng: np.random.Generator, households: int) -> Sampler:
        law = self._law()
        assert isinstance(law, BinomialLaw)
        return lambda _, left, infectives: rng.binomial(left, -np.expm1(law.log_escape(infectives)[0]))

    def chain_probability(
        self, chain: Sequence[int] | str, susceptibles: int, *, generations: int | None = None
    ) -> float:
        """The probability of a chain such as (1, 1, 2) or "1-1-2", whose first number is the primaries."""
        try:
            cases = parse_chain(chain)
            design = checked_design(susceptibles, cases[0], generations)
            check_chain(cases, design)
        except DataError as error:
            raise DataError(f"In chain_probability, {error}") from None
        return math.exp(self._timed_law().log_chains(design, [cases])[0, 0])

    def chains(self, susceptibles: int, primaries: int = 1, generations: int | None = None) -> pd.DataFrame:
        """Every chain, with the columns ``chain``, ``infected`` (further cases), ``duration`` and ``probability``."""
        law, design = self._timed_law(), checked_design(susceptibles, primaries, generations)
        n, _, seen = design
        if (2**n if seen is None else sum(math.comb(n, g) for g in range(seen + 1))) > _MOST_CHAINS:
            raise LimitError(
                f"{n:,} susceptibles have more than {_MOST_CHAINS:,} chains. Use final_size, duration or "
                "chain_probability, which need no list of them."
            )
        chains = all_chains(design)
        return pd.DataFrame(
            {
                "chain": map(chain_text, chains),
                "infected": [sum(chain[1:]) for chain in chains],
                "duration": map(len, chains),
                "probability": np.exp(law.log_chains(design, chains)[0]),
            }
        )

    def final_size(self, susceptibles: int, primaries: int = 1, generations: int | None = None) -> Distribution:
        """The distribution of further cases: all of them, or those in the first ``generations``."""
        design = checked_design(susceptibles, primaries, generations)
        return Distribution(np.arange(design.susceptibles + 1), self._law().sizes(design)[0], "further cases")

    def duration(self, susceptibles: int, primaries: int = 1) -> Distribution:
        """The distribution of the number of generations with cases, that of the primaries included."""
        durations = self._timed_law().history(checked_design(susceptibles, primaries, None)).durations[0]
        return Distribution(np.arange(1, len(durations) + 1), durations, "generations with cases")

    def by_generation(self, susceptibles: int, primaries: int = 1) -> pd.DataFrame:
        """The ``mean`` and ``variance`` of the cases in each generation. The primaries are generation 0."""
        history = self._timed_law().history(checked_design(susceptibles, primaries, None))
        cases = history.cases[0]
        cases[1:, 0] = np.cumsum(history.durations[0])[:-1]
        counts = np.arange(cases.shape[1])
        mean = cases @ counts
        variance = (cases * (counts - mean[:, None]) ** 2).sum(axis=1)
        return pd.DataFrame({"mean": mean, "variance": variance}).rename_axis("generation")

    def simulate(
        self,
        susceptibles: int,
        primaries: int = 1,
        generations: int | None = None,
        *,
        households: int = 1,
        seed: int | np.random.Generator | None = None,
    ) -> pd.DataFrame:
        """Random outbreaks, a row for each household, in the columns that ``fit`` reads."""
        n, primaries, seen = checked_design(susceptibles, primaries, generations)
        count, rng = check_count("households", households), generator(seed)
        sample = self._sampler(rng, count)
        left, infectives = np.full(count, n), np.full(count, primaries)
        chains = np.full(count, str(primaries), dtype=object)
        for _ in range(n if seen is None else seen):
            rows = np.flatnonzero((left > 0) & (infectives > 0))
            if not len(rows):
                break
            infectives[rows] = sample(rows, left[rows], infectives[rows])
            left[rows] -= infectives[rows]
            rows = rows[infectives[rows] > 0]
            chains[rows] += np.array([f"-{new}" for new in infectives[rows].tolist()], dtype=object)
        frame = pd.DataFrame({"susceptibles": n, "primaries": primaries, "chain": chains, "infected": n - left})
        return frame if seen is None else frame.assign(generations=seen)

    def markov_chain(self, susceptibles: int, primaries: int = 1) -> MarkovChain:
        """The chain on the states (susceptibles, infectives), the start first. Those with no infectives absorb."""
        from scipy.sparse import coo_array

        from kermack.markov import MarkovChain

        law, (n, primaries, _) = self._timed_law(), checked_design(susceptibles, primaries, None)
        if not isinstance(law, MarkovLaw):
            raise UnsupportedError(
                "With a random Q for each household, the past tells about Q, so (susceptibles, infectives) is not a "
                "Markov chain. Use chains, final_size or duration, or RandomInfectivity."
            )
        if n > _MOST_MARKOV_SUSCEPTIBLES:
            raise LimitError(
                f"The Markov chain is built for up to {_MOST_MARKOV_SUSCEPTIBLES} susceptibles, not {n:,}. "
                "Use final_size or duration, which do not store it."
            )
        states = [(n, primaries), (n, 0), *((s, i) for s in range(n - 1, -1, -1) for i in range(n - s, -1, -1))]
        place = np.zeros((n + 1, max(n, primaries) + 1), dtype=int)
        place[tuple(np.transpose(states))] = np.arange(len(states))
        entries = [(place[:, 0], place[:, 0], np.ones(n + 1))]
        for s in range(n, -1, -1):
            infectives, new = np.arange(1, n - s + 1) if s < n else np.array([primaries]), np.arange(s + 1)
            block = law.next_cases(s, infectives)[0] if s else np.ones((1, 1))
            grids = np.broadcast_arrays(place[s, infectives][:, None], place[s - new, new], block)
            entries.append((grids[0].ravel(), grids[1].ravel(), grids[2].ravel()))
        rows, columns, chances = map(np.concatenate, zip(*entries, strict=True))
        return MarkovChain(coo_array((chances, (rows, columns)), shape=(len(states),) * 2).tocsr(), states)


def generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    ready = seed is None or isinstance(seed, np.random.Generator)
    return np.random.default_rng(seed if ready else check_count("seed", seed, 0))
