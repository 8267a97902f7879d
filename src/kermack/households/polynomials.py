"""Reed–Frost and Greenwood probabilities as explicit functions of q, for regressions with a q for each household.

An outcome with k further cases has probability (1 − q)ᵏ qᵐ times a polynomial with no negative coefficient, because
1 − qⁱ = (1 − q)(1 + q + ... + qⁱ⁻¹). Working that out once makes each household cost a few multiplications.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from kermack.households.chains import Design, steps
from kermack.households.sample import Group

MOST_POLYNOMIAL_SUSCEPTIBLES = 25


class Factored(NamedTuple):
    """(1 − q)^cases · q^escapes · Σ coefficients[j] qʲ."""

    cases: int
    escapes: int
    coefficients: np.ndarray

    def log(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        total = np.log(polynomial.polyval(q, self.coefficients))
        for power, base in ((self.cases, p), (self.escapes, q)):
            if power:
                total += power * np.log(base)
        return total

    def slope(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """d log / dp."""
        total = np.zeros_like(q)
        if len(self.coefficients) > 1:
            derivative = self.coefficients[1:] * np.arange(1, len(self.coefficients))
            total -= polynomial.polyval(q, derivative) / polynomial.polyval(q, self.coefficients)
        for power, base in ((self.cases, p), (-self.escapes, q)):
            if power:
                total += power / base
        return total


def _factored(cases: int, coefficients: np.ndarray) -> Factored:
    return Factored(cases, int(np.argmax(coefficients > 0)), np.trim_zeros(coefficients))


def _product(walk: Iterable[tuple[int, int, int]], greenwood: bool) -> np.ndarray:
    """The polynomial of some steps (s, i, x), without their factors 1 − q."""
    total = np.ones(1)
    for s, i, x in walk:
        met = 1 if greenwood else i
        total = np.convolve(total, np.pad(math.comb(s, x) * polynomial.polypow(np.ones(met), x), (met * (s - x), 0)))
    return total


def _sizes(design: Design, greenwood: bool) -> list[Factored]:
    n, primaries, seen = design
    ended: list[np.ndarray] = [np.zeros(1)] * (n + 1)
    states = {(n, primaries): np.ones(1)}
    moves: dict[tuple[int, int, int], np.ndarray] = {}
    for generation in range((n if seen is None else seen) + 1):
        following: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(1))
        for (s, i), so_far in states.items():
            if not (s and i) or generation == seen:
                ended[n - s] = polynomial.polyadd(ended[n - s], so_far)
                continue
            for x in range(s + 1):
                if (s, i, x) not in moves:
                    moves[s, i, x] = _product([(s, i, x)], greenwood)
                following[s - x, x] = polynomial.polyadd(following[s - x, x], np.convolve(so_far, moves[s, i, x]))
        states = following
    return [_factored(k, coefficients) for k, coefficients in enumerate(ended)]


def outcome_polynomials(group: Group, greenwood: bool) -> list[Factored]:
    """The probability of each of the group's outcomes."""
    if group.chains is None:
        return _sizes(group.design, greenwood)
    return [_factored(sum(chain[1:]), _product(steps(chain, group.design), greenwood)) for chain in group.chains]


def affected_polynomial(design: Design, greenwood: bool) -> Factored:
    """The probability of any further case."""
    return Factored(1, 0, np.ones(design.susceptibles * (1 if greenwood else design.primaries)))
