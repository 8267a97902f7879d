"""The chain-binomial models as statistical families: their parameters, starting values, and the law at given values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from kermack.errors import LimitError, UnsupportedError
from kermack.households.beta_mixtures import (
    HouseholdMixture,
    beta_infectivity,
)
from kermack.households.chain_binomial import BinomialLaw, Law, ReedFrostLaw, safe_log, steps
from kermack.households.data import Sample
from kermack.households.models import (
    BASES,
    BaseName,
    Becker,
    Greenwood,
    HouseholdModel,
    LonginiKoopman,
    RandomHousehold,
    RandomInfectivity,
    ReedFrost,
)
from kermack.inference import Maximum, Parameter, Summary, maximise, summarise
from kermack.inference.results import Estimate, rows_of
from kermack.validation import check_name

_MOST_BECKER_PARAMETERS = 15
_MOST_CORRELATION = 0.9999

ModelName = Literal[
    "reed-frost",
    "greenwood",
    "becker",
    "random-infectivity",
    "random-household",
    "random-household-greenwood",
    "kermack-mckendrick",
    "longini-koopman",
]


def escape_parameter(name: str, start: float, sample: Sample) -> Parameter:
    # Given that someone was infected, q = 1 is only a limit.
    high = 1 - 1e-9 if sample.affected_only else 1.0
    return Parameter(name, min(start, high), low=0, high=high, size=min(1.0, 10 * (1 - start)))


class Family:
    """A model with a single q, and the base of those with more parameters.

    The first parameter is the probability of escaping one infective, on which covariates act. ``nests`` names the
    simpler model that this one contains, and ``on_boundary`` says that it lies at the edge of the parameters.
    """

    first = "q"
    usual_primaries = 1
    nests: str | None = None
    on_boundary = False

    def __init__(self, name: str, title: str, meaning: str, base: BaseName = "reed-frost") -> None:
        self.name, self.title, self.meaning = name, title, meaning
        self.base: BaseName = base

    def for_sample(self, sample: Sample) -> "Family":
        """The family as it applies to a sample. Raises if it does not."""
        sample.sheet.refuse(
            (sample.primaries == 0) & (sample.weights > 0),
            f"primaries is 0, but the {self.title} model follows the spread from at least one primary case. For "
            "households open to infection from the community, use longini-koopman.",
        )
        return self

    def start(self, sample: Sample) -> float:
        """A rough q: the share who escaped, as if each had met every case (or, for Greenwood, two generations)."""
        s, k, weights = sample.susceptibles, sample.infected, sample.weights
        met = sample.primaries + k * (sample.generations > 1) if self.base == "reed-frost" else 1 + (k > 0)
        escaped = (weights @ (s - k) + 0.5) / (weights @ s + 1)
        return float(escaped ** (weights.sum() / max(weights @ met, 1)))

    def others(self, sample: Sample) -> list[Parameter]:
        """The parameters after the first."""
        return []

    def arguments(self, summary: Summary, level: float) -> tuple[dict[str, Estimate], tuple[str, ...]]:
        """The constructor's arguments, where they are not the parameters, and those that the data cannot identify."""
        return {}, ()

    def law(self, q: np.ndarray, others: Sequence[float]) -> Law:
        return BASES[self.base](safe_log(q))

    def model(self, q: float, others: Sequence[float]) -> HouseholdModel:
        return ReedFrost(q) if self.base == "reed-frost" else Greenwood(q)


class BeckerFamily(Family):
    """A free qᵢ for each i in ``seen``. Any other, up to ``most``, is filled in as Reed–Frost would have it."""

    nests = "reed-frost"

    def __init__(self, seen: Sequence[int] = (1,), most: int = 1) -> None:
        super().__init__("becker", "Becker", "each number of infectives has its own risk")
        self.seen, self.most, self.first = tuple(seen), most, f"q{seen[0]}"

    def for_sample(self, sample: Sample) -> Family:
        super().for_sample(sample)
        seen, most = set(), 1
        for group in sample.groups:
            s, primaries, generations = group.design
            most = max(most, primaries, 1 if generations == 1 else s - 1)
            seen.add(primaries)
            if group.chains is not None:
                seen.update(i for chain in group.chains for _, i, _ in steps(chain, group.design))
            elif generations != 1:
                seen.update(range(1, min(group.outcomes.max(), s - 1) + 1))
        if len(seen) > _MOST_BECKER_PARAMETERS:
            raise LimitError(
                f"Becker's model would need {len(seen)} parameters for these households, above the limit of "
                f"{_MOST_BECKER_PARAMETERS}. Use reed-frost or random-infectivity."
            )
        return BeckerFamily(sorted(seen), most)

    def start(self, sample: Sample) -> float:
        return super().start(sample) ** self.seen[0]

    def others(self, sample: Sample) -> list[Parameter]:
        q = super().start(sample)
        return [escape_parameter(f"q{i}", max(q**i, 0.01), sample) for i in self.seen[1:]]

    def _every_q(self, q: float, others: Sequence[float]) -> np.ndarray:
        every = q ** (np.arange(1, self.most + 1) / self.seen[0])
        every[np.array(self.seen) - 1] = [q, *others]
        return every

    def law(self, q: np.ndarray, others: Sequence[float]) -> Law:
        return BinomialLaw(safe_log(np.array([self._every_q(each, others) for each in q])))

    def model(self, q: float, others: Sequence[float]) -> HouseholdModel:
        return Becker(self._every_q(q, others).tolist())


def _beta_shapes(q: float, rho: float) -> tuple[float, float]:
    return (q * (1 - rho) / rho, (1 - q) * (1 - rho) / rho) if rho else (math.inf, math.inf)


def _shape_estimate(maximum: Maximum, name: str, level: float) -> tuple[Estimate, bool]:
    """Beta's "a" or "b", from a fit of its mean and correlation, and whether the data fail to identify it.

    The likelihood is profiled again in q and t = 1/(1 + shape), where 0 and infinity are ordinary bounds.
    """
    space = maximum.objective.space
    q, rho = maximum.values.tolist()
    shape = _beta_shapes(q, rho)[name == "b"]

    def loglik(x: np.ndarray) -> float:
        share, t = x[0] if name == "a" else 1 - x[0], x[1]
        correlation = min(share * t / (1 - t + share * t), _MOST_CORRELATION) if t < 1 else _MOST_CORRELATION
        return -maximum.objective.nll(space.coordinates(np.array([x[0], correlation])))

    parameters = [replace(space.parameters[0], start=q), Parameter("t", 1 / (1 + shape), low=0, high=1)]
    summary = summarise(maximise(loglik, parameters, starts=1), level=level, profiled=["t"])
    _, error, low, high = rows_of(summary)["t"]
    error = math.nan if rho == _MOST_CORRELATION else error
    row = Estimate(shape, error * (1 + shape) ** 2, *(1 / t - 1 if t else math.inf for t in (high, low)))
    return row, "t" in summary.unidentified


class BetaFamily(Family):
    """Q ~ Beta(a, b), for each infective or for each household. The search moves in its mean and correlation."""

    first = "mean q"
    on_boundary = True

    def __init__(self, name: str, title: str, meaning: str, base: BaseName = "reed-frost") -> None:
        super().__init__(name, title, meaning, base)
        self.nests, self._by_infective = base, name == "random-infectivity"

    def others(self, sample: Sample) -> list[Parameter]:
        m1, m2 = sample.escape_moments()
        rho = (m2 - m1**2) / (m1 * (1 - m1)) if 0 < m1 < 1 and m2 > m1**2 else 0.0
        return [Parameter("correlation", min(max(rho, 0.02), 0.9), low=0, high=_MOST_CORRELATION)]

    def arguments(self, summary: Summary, level: float) -> tuple[dict[str, Estimate], tuple[str, ...]]:
        found = {name: _shape_estimate(summary.maximum, name, level) for name in "ab"}
        return {name: row for name, (row, _) in found.items()}, tuple(name for name in "ab" if found[name][1])

    def law(self, q: np.ndarray, others: Sequence[float]) -> Law:
        if self._by_infective:
            return beta_infectivity(q, 1 - q, others[0])
        return HouseholdMixture(1 - q, others[0], BASES[self.base])

    def model(self, q: float, others: Sequence[float]) -> HouseholdModel:
        a, b = _beta_shapes(q, others[0])
        if not 0 < min(a, b) < math.inf:
            return super().model(q, ())
        return RandomInfectivity(a, b) if self._by_infective else RandomHousehold(a, b, self.base)


class ExponentialFamily(Family):
    """Random infectivity with b = 1, so that a = q/(1 − q) for the mean q."""

    first = "mean q"

    def arguments(self, summary: Summary, level: float) -> tuple[dict[str, Estimate], tuple[str, ...]]:
        q, error, low, high = rows_of(summary)[self.first]
        a, least, most = (each / (1 - each) if each < 1 else math.inf for each in (q, low, high))
        return {"a": Estimate(a, error * (1 + a) ** 2, least, most)}, ("a",) * len(summary.unidentified)

    def law(self, q: np.ndarray, others: Sequence[float]) -> Law:
        return beta_infectivity(q, 1 - q, (1 - q) / (2 - q))

    def model(self, q: float, others: Sequence[float]) -> HouseholdModel:
        return RandomInfectivity(q / (1 - q), 1) if 0 < q < 1 else super().model(q, ())


class CommunityFamily(Family):
    usual_primaries = 0

    def for_sample(self, sample: Sample) -> Family:
        if any(group.chains is not None or group.design.generations is not None for group in sample.groups):
            raise UnsupportedError(
                "Longini–Koopman is a model of final sizes over a whole season, so it cannot use chains or short "
                "follow-up. Give the column 'infected' alone, or use reed-frost."
            )
        return self

    def start(self, sample: Sample) -> float:
        return (1 - 0.99 * sample.crude_attack_rate - 0.001) ** (0.5 / max(sample.infected.max(), 1))

    def others(self, sample: Sample) -> list[Parameter]:
        return [escape_parameter("b", 0.999 - 0.7 * sample.crude_attack_rate, sample)]

    def law(self, q: np.ndarray, others: Sequence[float]) -> Law:
        return ReedFrostLaw(safe_log(q), safe_log(np.array(others)))

    def model(self, q: float, others: Sequence[float]) -> HouseholdModel:
        return LonginiKoopman(q, others[0])


FAMILIES = {
    family.name: family
    for family in (
        Family("reed-frost", "Reed–Frost", "each infective is a separate, equal risk"),
        Family("greenwood", "Greenwood", "the risk is the same however many are infectious", "greenwood"),
        BeckerFamily(),
        BetaFamily("random-infectivity", "random-infectivity", "some cases are more infectious than others"),
        BetaFamily("random-household", "random-household", "households differ in risk, and each infective adds to it"),
        BetaFamily(
            "random-household-greenwood",
            "random-household Greenwood",
            "households differ in risk, which is the same however many are infectious",
            "greenwood",
        ),
        ExponentialFamily("kermack-mckendrick", "Kermack–McKendrick", "infectious periods are exponential"),
        CommunityFamily("longini-koopman", "Longini–Koopman", "infection comes from the community and from the home"),
    )
}


def family_named(name: object) -> Family:
    return FAMILIES[check_name("household model", name, FAMILIES)]
