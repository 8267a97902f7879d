"""The chain-binomial models (Becker 1989).

With s susceptibles and i infectives, the next generation is Binomial(s, 1 − qᵢ). The models differ in qᵢ.
"""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd

from kermack.distribution import Distribution
from kermack.ensemble.arguments import check_count
from kermack.errors import ModelError, UnsupportedError
from kermack.households.arguments import choice, positive, probability, sequence
from kermack.households.base import HouseholdModel, Sampler, checked_design, generator
from kermack.households.laws import BinomialLaw, Law, ReedFrostLaw, safe_log
from kermack.households.mixing import HouseholdMixture, beta_infectivity, moment_infectivity

# The two laws with a single q, from a batch of log q.
BASES: dict[str, Callable[[np.ndarray], BinomialLaw]] = {
    "reed-frost": ReedFrostLaw,
    "greenwood": lambda log_q: BinomialLaw(log_q[:, None], shared=True),
}


def _log(*chances: float) -> np.ndarray:
    return safe_log(np.array(chances))


def _settle(model: HouseholdModel, check: Callable[[str, object], object], *names: str) -> None:
    for name in names:
        object.__setattr__(model, name, check(name, getattr(model, name)))


def _settle_shapes(model: "RandomInfectivity | RandomHousehold") -> None:
    _settle(model, positive, "a", "b")
    if not 1e-6 <= model.a + model.b <= 1e300:
        raise ModelError(f"a + b is {model.a + model.b:g}, but must lie from 1e-6 to 1e300 to keep results accurate.")


@dataclass(frozen=True)
class ReedFrost(HouseholdModel):
    """A susceptible escapes each infective independently, with probability ``q``: qᵢ = qⁱ."""

    q: float

    def __post_init__(self) -> None:
        _settle(self, probability, "q")

    def _law(self) -> Law:
        return ReedFrostLaw(_log(self.q))


@dataclass(frozen=True)
class Greenwood(HouseholdModel):
    """A susceptible escapes a generation with probability ``q``, however many are infectious: qᵢ = q."""

    q: float

    def __post_init__(self) -> None:
        _settle(self, probability, "q")

    def _law(self) -> Law:
        return BASES["greenwood"](_log(self.q))


@dataclass(frozen=True)
class Becker(HouseholdModel):
    """The general model: ``q`` lists q₁, q₂, ..., the probabilities of escaping 1, 2, ... infectives."""

    q: Sequence[float]

    def __post_init__(self) -> None:
        given = sequence("Becker's q", self.q, "[0.9, 0.8, 0.75]")
        if not given:
            raise ModelError("Becker's q is empty. Give the probabilities of escaping 1, 2, ... infectives.")
        object.__setattr__(self, "q", tuple(probability(f"q{i}", each) for i, each in enumerate(given, 1)))

    def _law(self) -> Law:
        return BinomialLaw(_log(*self.q)[None])


@dataclass(frozen=True)
class RandomInfectivity(HouseholdModel):
    """Each infective is escaped with an own probability Q ~ Beta(``a``, ``b``), and the Q's multiply.

    Large a and b give Reed–Frost with q = a/(a + b).
    """

    a: float
    b: float

    def __post_init__(self) -> None:
        _settle_shapes(self)

    @classmethod
    def kermack_mckendrick(cls, infection_rate: float, removal_rate: float) -> "RandomInfectivity":
        """An exponential infectious period, with infection passing to each susceptible at ``infection_rate``: b = 1."""
        return cls(positive("removal_rate", removal_rate) / positive("infection_rate", infection_rate), 1)

    @staticmethod
    def from_moments(moments: Sequence[float | Fraction]) -> HouseholdModel:
        """Any distribution of Q, from E Q, E Q², ...: as many moments as there will be susceptibles.

        Floats serve for households. For large groups give ``fractions.Fraction``s, which are used exactly.
        """
        given = sequence("moments", moments, "[0.6, 0.4, 0.29]")
        for order, moment in enumerate(given, 1):
            probability(f"E Q^{order}", moment)
        return GivenMoments(tuple(Fraction(m) if isinstance(m, numbers.Rational) else float(m) for m in given))

    def _law(self) -> Law:
        total = self.a + self.b
        return beta_infectivity(np.array([self.a / total]), np.array([self.b / total]), 1 / (total + 1))

    def _sampler(self, rng: np.random.Generator, households: int) -> Sampler:
        def sample(_: np.ndarray, left: np.ndarray, infectives: np.ndarray) -> np.ndarray:
            q = np.multiply.reduceat(rng.beta(self.a, self.b, infectives.sum()), infectives.cumsum() - infectives)
            return rng.binomial(left, 1 - q)

        return sample


@dataclass(frozen=True)
class GivenMoments(HouseholdModel):
    """Random infectivity, with Q known by its moments."""

    moments: tuple[float | Fraction, ...]

    def _law(self) -> Law:
        return moment_infectivity(self.moments)

    def _sampler(self, rng: np.random.Generator, households: int) -> Sampler:
        law = moment_infectivity(self.moments)

        def sample(_: np.ndarray, left: np.ndarray, infectives: np.ndarray) -> np.ndarray:
            new = np.empty_like(left)
            for s, i in sorted(set(zip(left.tolist(), infectives.tolist(), strict=True)), reverse=True):
                here = (left == s) & (infectives == i)
                chances = law.next_cases(s, np.array([i]))[0, 0]
                new[here] = rng.choice(s + 1, here.sum(), p=chances / chances.sum())
            return new

        return sample


@dataclass(frozen=True)
class RandomHousehold(HouseholdModel):
    """Each household draws one Q ~ Beta(``a``, ``b``), and then follows ``base``: "reed-frost" or "greenwood"."""

    a: float
    b: float
    base: str = "reed-frost"

    def __post_init__(self) -> None:
        _settle_shapes(self)
        _settle(self, lambda name, value: choice(name, value, BASES), "base")

    def _law(self) -> Law:
        total = self.a + self.b
        return HouseholdMixture(np.array([self.b / total]), 1 / (total + 1), BASES[self.base])

    def _sampler(self, rng: np.random.Generator, households: int) -> Sampler:
        q = rng.beta(self.a, self.b, households)
        return lambda rows, left, i: rng.binomial(left, 1 - q[rows] ** (i if self.base == "reed-frost" else 1))


@dataclass(frozen=True)
class LonginiKoopman(HouseholdModel):
    """Over a season, each member escapes the community with probability ``b``, and each infected member with ``q``.

    The model gives final sizes only (Longini and Koopman 1982), and by default has no primaries.
    """

    q: float
    b: float

    def __post_init__(self) -> None:
        _settle(self, probability, "q", "b")

    def _law(self) -> Law:
        return ReedFrostLaw(_log(self.q), _log(self.b))

    def _timed_law(self) -> Law:
        raise UnsupportedError(
            "Longini–Koopman has no chains or generations, since infection may come from the community at any time. "
            "Use final_size, or ReedFrost for the spread from known primaries."
        )

    def final_size(self, susceptibles: int, primaries: int = 0, generations: int | None = None) -> Distribution:
        """The distribution of the number of susceptibles who are infected, from any source."""
        law = self._law() if generations is None else self._timed_law()
        design = checked_design(susceptibles, primaries, None, fewest_primaries=0)
        return Distribution(np.arange(design.susceptibles + 1), law.sizes(design)[0], "cases")

    def simulate(
        self,
        susceptibles: int,
        primaries: int = 0,
        generations: int | None = None,
        *,
        households: int = 1,
        seed: int | np.random.Generator | None = None,
    ) -> pd.DataFrame:
        """Random final sizes, a row for each household, in the columns that ``fit`` reads."""
        sizes = self.final_size(susceptibles, primaries, generations)
        infected = generator(seed).choice(sizes.values, check_count("households", households), p=sizes.pmf)
        return pd.DataFrame({"susceptibles": sizes.values[-1], "primaries": int(primaries), "infected": infected})
