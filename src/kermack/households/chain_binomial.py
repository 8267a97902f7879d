"""Chain-binomial probabilities of chains, final sizes and durations (Bailey 1975; Becker 1989).

A chain lists the cases in each generation. This module reads chains as they are typed, enumerates those that a
household can have, and gives their probabilities under a ``Law``, by forward recursion over (susceptibles, infectives).

A law works on a batch of parameter values at once: the first axis of every array. A batch holds the covariate
patterns of a regression, or the quadrature nodes of a mixture. No probability is found by subtraction, so each
keeps its relative accuracy down to the least number that a double holds.
"""

import datetime
import functools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kermack.errors import DataError, LimitError, ModelError

Chain = tuple[int, ...]

# Stands for log 0, so that 0 · log 0 is 0 with no special case.
LOG_ZERO = -1e200
MOST_SUSCEPTIBLES = 5000
_MOST_BY_GENERATION = 800

_SEPARATOR = re.compile(r"\s*(?:-+>|[-‐‑–—−→⟶>,;])\s*|\s+")
_MONTH = "jan|feb|f[eé]v|mar|m[äa]r|apr|a[bv]r|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]|ene|gen"
_DATE = re.compile(
    rf"(?:\d+\W+)?(?:{_MONTH})[a-zé]*\W+\d.*|\d+\W+(?:{_MONTH})[a-zé]*\.?"  # 1-Feb, Jan-01
    r"|\d{1,4}/\d{1,2}(?:/\d{1,4})?(?: .*)?|\d{1,2}\.\d{1,2}\.\d{2,4}"  # 1/1/2002, 01.01.02
    r"|(?:19|20)\d\d-\d\d?-\d\d?(?:[ T].*)?|\d\d?-\d\d?-(?:19|20)\d\d(?: .*)?|(?:\d\d?-){1,2}0\d"  # 2002-01-01, 1-1-02
    r"|[3-5]\d{4}(?:\.0)?",  # the count of days that a spreadsheet stores
    re.IGNORECASE,
)


class Design(NamedTuple):
    """What is fixed before a household's outbreak. ``generations`` after the primaries are seen; None is all."""

    susceptibles: int
    primaries: int
    generations: int | None = None


def design_of(susceptibles: int, primaries: int, generations: int | None) -> Design:
    """Follow-up long enough for every susceptible to fall ill in turn is complete."""
    return Design(susceptibles, primaries, None if generations is None or generations >= susceptibles else generations)


def parse_chain(typed: Any) -> Chain:
    """The cases in each generation, from a sequence or from text such as 1-1-2, 1→1→2, 1 1 2 or 1-1-2-0."""
    listed = isinstance(typed, tuple | list | np.ndarray)
    text = str(typed).strip().strip("'\"()[],").strip()
    if isinstance(typed, datetime.date | np.datetime64) or (not listed and _DATE.fullmatch(text)):
        raise DataError(
            f"the chain {text!r} looks like a date. A spreadsheet turns a chain such as 1-1-2 into one, and the "
            "chain cannot be recovered safely. Format the column as text and type it again, or type it as 1→1→2."
        )
    parts = [str(each) for each in np.atleast_1d(np.array(typed, dtype=object))] if listed else _SEPARATOR.split(text)
    if not parts or not all(re.fullmatch(r"[0-9]{1,9}(?:\.0)?", part) for part in parts):
        raise DataError(
            f"{text[:60]!r} is not a chain. Give the cases in each generation as whole numbers, none of them "
            "negative, with the primaries first: 1-1-2."
        )
    counts = [int(float(part)) for part in parts]
    while counts and counts[-1] == 0:
        counts.pop()
    if not counts or 0 in counts:
        raise DataError(
            f"the chain {text[:60]!r} is impossible: it starts with its primary cases, and ends at the first "
            "generation with none."
        )
    return tuple(counts)


def chain_text(chain: Chain) -> str:
    return "-".join(map(str, chain))


def check_chain(chain: Chain, design: Design) -> None:
    if (further := sum(chain[1:])) > design.susceptibles:
        raise DataError(
            f"the chain {chain_text(chain)} is impossible: it has {further} further cases among "
            f"{design.susceptibles} susceptibles. Count as susceptibles everyone at risk except the primaries."
        )
    if design.generations is not None and len(chain) - 1 > design.generations:
        raise DataError(
            f"the chain {chain_text(chain)} is impossible: it has {len(chain) - 1} generations after the primaries, "
            f"but generations is {design.generations}. Correct one of them."
        )


def steps(chain: Chain, design: Design) -> Iterator[tuple[int, int, int]]:
    """(susceptibles, infectives, new cases) for each generation seen, the closing one of no cases included."""
    left = design.susceptibles
    for infectives, new in list(zip(chain, (*chain[1:], 0), strict=True))[: design.generations]:
        if left:
            yield left, infectives, new
        left -= new


def all_chains(design: Design) -> list[Chain]:
    """Every chain that the design allows, by size and then by length."""
    chains: list[Chain] = [(design.primaries,)]
    for chain in chains:  # the list grows as it is read
        if design.generations is None or len(chain) <= design.generations:
            chains += [(*chain, new) for new in range(1, design.susceptibles - sum(chain[1:]) + 1)]
    return sorted(chains, key=lambda chain: (sum(chain), len(chain), chain))


def safe_log(x: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(x), LOG_ZERO)


@functools.cache
def _log_factorials() -> np.ndarray:
    return np.array([math.lgamma(k + 1) for k in range(MOST_SUSCEPTIBLES + 1)])


def log_choose(n: int | np.ndarray, k: np.ndarray) -> np.ndarray:
    table = _log_factorials()
    return table[n] - table[k] - table[n - k]


def _log_binomial(s: int | np.ndarray, x: np.ndarray, log_escape: np.ndarray) -> np.ndarray:
    return log_choose(s, x) + (s - x) * log_escape + x * safe_log(-np.expm1(log_escape))


@functools.lru_cache(maxsize=256)
def _step_table(design: Design, chains: tuple[Chain, ...]) -> tuple[np.ndarray, np.ndarray]:
    """All the steps of the chains as columns (s, i, x), and where each chain's begin. Each opens with a sure step."""
    by_chain = [[(0, 1, 0), *steps(chain, design)] for chain in chains]
    return np.concatenate(by_chain).T, np.cumsum([0, *map(len, by_chain[:-1])])


class History(NamedTuple):
    """``sizes[b, k]`` of k further cases, ``durations[b, g]`` of g further generations, ``cases[b, g, i]`` of i > 0."""

    sizes: np.ndarray
    durations: np.ndarray
    cases: np.ndarray


class Law(ABC):
    batch: int

    @abstractmethod
    def sizes(self, design: Design) -> np.ndarray:
        """P(k further cases), for k from 0 to the number of susceptibles."""

    @abstractmethod
    def log_chains(self, design: Design, chains: Sequence[Chain]) -> np.ndarray:
        """The logarithm of each chain's probability."""

    @abstractmethod
    def history(self, design: Design) -> History:
        """The outbreak by generation."""


class MarkovLaw(Law):
    """A law under which (susceptibles, infectives) is a Markov chain (Gani and Jerwood 1971)."""

    @abstractmethod
    def next_cases(self, s: int, infectives: np.ndarray) -> np.ndarray:
        """P(x new cases) as [batch, infectives, x], for increasing ``infectives``. An axis of length 1 broadcasts."""

    @abstractmethod
    def log_steps(self, s: np.ndarray, i: np.ndarray, x: np.ndarray) -> np.ndarray:
        """log P(x new cases | s, i) for each triple."""

    def log_chains(self, design: Design, chains: Sequence[Chain]) -> np.ndarray:
        table, starts = _step_table(design, tuple(chains))
        return np.add.reduceat(self.log_steps(*table), starts, axis=1)

    def sizes(self, design: Design) -> np.ndarray:
        return self._forward(design, counting=design.generations is not None).sizes

    def history(self, design: Design) -> History:
        return self._forward(design, counting=True)

    def _forward(self, design: Design, counting: bool) -> History:
        """Visit the states in order of falling s. Unless ``counting``, all generations share one slot."""
        n, primaries, seen = design
        last = (n if seen is None else seen) if counting else 0
        if n * n * last > _MOST_BY_GENERATION**3:
            raise LimitError(
                f"Following {n:,} susceptibles by generation passes the limit of {_MOST_BY_GENERATION}. "
                "Ask for the final size alone, or use simulate."
            )
        sizes, durations = np.zeros((self.batch, n + 1)), np.zeros((self.batch, last + 1))
        cases = np.zeros((self.batch, last + 1, max(n, primaries) + 1))
        leaving: dict[int, np.ndarray] = {}  # by s: [batch, new cases, generation]
        for s in range(n, -1, -1):
            infectives = np.arange(1, n - s + 1) if s < n else np.array([primaries])
            mass = np.zeros((self.batch, len(infectives), min(n - s, last) + 1))
            if s == n:
                mass[:] = 1
            for before, flow in leaving.items():
                mass[:, before - s - 1, counting : counting + flow.shape[2]] = flow[:, before - s]
            if counting:
                cases[:, : mass.shape[2], infectives] += mass.transpose(0, 2, 1)
            ended = mass.sum(axis=1)
            going = mass[:, :, :seen]
            if s and (live := going.any(axis=(0, 2))).any():
                block, going = self.next_cases(s, infectives[live]), going[:, live]
                if block.shape[1] == 1:
                    going = going.sum(axis=1, keepdims=True)
                leaving[s] = block.transpose(0, 2, 1) @ going
                ended[:, : going.shape[2]] = leaving[s][:, 0]
            sizes[:, n - s] = ended.sum(axis=1)
            durations[:, : ended.shape[1]] += ended
        return History(sizes, durations, cases)


class BinomialLaw(MarkovLaw):
    """The next generation is Binomial(s, 1 − qᵢ). ``log_q[b, i − 1]`` is log qᵢ; a single column serves every i."""

    def __init__(self, log_q: np.ndarray, *, shared: bool = False) -> None:
        self.batch, self._log_q, self._shared = len(log_q), log_q, shared

    def log_escape(self, infectives: np.ndarray) -> np.ndarray:
        if self._shared:
            return self._log_q
        if infectives.max() > self._log_q.shape[1]:
            raise ModelError(
                f"This household can have {infectives.max()} infectives at once while someone is still susceptible, "
                f"but the model stops at q{self._log_q.shape[1]}. Give Becker a q for each number of infectives."
            )
        return self._log_q[:, infectives - 1]

    def next_cases(self, s: int, infectives: np.ndarray) -> np.ndarray:
        return np.exp(_log_binomial(s, np.arange(s + 1), self.log_escape(infectives)[:, :, None]))

    def log_steps(self, s: np.ndarray, i: np.ndarray, x: np.ndarray) -> np.ndarray:
        return _log_binomial(s, x, self.log_escape(i))


def _one_at_a_time(single: np.ndarray, start: np.ndarray, primaries: int) -> np.ndarray:
    """Final sizes where infectives act independently, so that their order does not matter.

    ``single[b, k, l]`` is the chance that one infective takes the further cases from k to l, and ``start`` is their
    distribution at the outset. The outbreak ends at k when all primaries + k infectives have had their turn.
    """
    state = start[:, None, :].copy()
    for turn in range(primaries + start.shape[1] - 1):
        k = max(turn - primaries + 1, 0)
        state[:, :, k:] = state[:, :, k:] @ single[:, k:, k:]
    return state[:, 0]


def _by_cases(n: int, batch: int, step: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """The matrix ``single`` from ``step(s, x)``, the chance that one infective infects x of s."""
    k, l = np.nonzero(np.tri(n + 1, dtype=bool).T)
    single = np.zeros((batch, n + 1, n + 1))
    single[:, k, l] = step(n - k, l - k)
    return single


class ReedFrostLaw(BinomialLaw):
    """qᵢ = qⁱ. With ``log_b``, each susceptible must also escape the community (Longini and Koopman 1982)."""

    def __init__(self, log_q: np.ndarray, log_b: np.ndarray | None = None) -> None:
        super().__init__(log_q[:, None])
        self._log_b = np.zeros_like(self._log_q) if log_b is None else log_b[:, None]

    def log_escape(self, infectives: np.ndarray) -> np.ndarray:
        return self._log_q * infectives

    def sizes(self, design: Design) -> np.ndarray:
        n, primaries, seen = design
        if seen is not None:
            return super().sizes(design)
        single = _by_cases(n, self.batch, lambda s, x: np.exp(_log_binomial(s, x, self._log_q)))
        start = np.exp(_log_binomial(n, np.arange(n + 1), self._log_b + primaries * self._log_q))
        return _one_at_a_time(single, start, 0)


class InfectivityLaw(MarkovLaw):
    """Infectives act independently, and one of them infects x of s with probability ``step(s, x)``."""

    def __init__(self, batch: int, step: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        self.batch, self._step = batch, step
        self._single = np.ones((batch, 1, 1))

    def _matrix(self, s: int) -> np.ndarray:
        if s >= self._single.shape[1]:
            self._single = _by_cases(s, self.batch, self._step)
        return self._single[:, -s - 1 :, -s - 1 :]

    def next_cases(self, s: int, infectives: np.ndarray) -> np.ndarray:
        single = self._matrix(s)
        rows = [single[:, :1]]
        for _ in range(infectives[-1] - 1):
            rows.append(rows[-1] @ single)
        return np.concatenate(rows, axis=1)[:, infectives - 1]

    def log_steps(self, s: np.ndarray, i: np.ndarray, x: np.ndarray) -> np.ndarray:
        chances = np.ones((self.batch, len(s)))
        for left in sorted(set(s.tolist()) - {0}, reverse=True):
            here = s == left
            chances[:, here] = self.next_cases(left, np.arange(1, i[here].max() + 1))[:, i[here] - 1, x[here]]
        return safe_log(chances)

    def sizes(self, design: Design) -> np.ndarray:
        n, primaries, seen = design
        if seen is not None:
            return super().sizes(design)
        return _one_at_a_time(self._matrix(n), np.eye(1, n + 1).repeat(self.batch, axis=0), primaries)
