"""The chances of outbreaks in households of several kinds of people, and their derivatives.

A case with the *pressure* c and the period T misses a person of susceptibility s with the chance exp(−c s T). The
recursion of ``exact.lattice`` runs over those who were or may have been infected. The others, the *outsiders*, count
only through the sum of their susceptibilities. Derivatives are by reverse accumulation, with respect to logarithms.

With a gamma period, a case's row is an alternating sum of Laplace transforms. Where that would lose more than four
digits it is integrated instead, by the trapezoidal rule in log T, which converges geometrically (Trefethen and Weideman
2014, SIAM Review 56).
"""

import math

import numpy as np
from scipy import special

from kermack.exact.lattice import take_cases, thin
from kermack.jit import borrowing, inner, kernel

_MOST_CANCELLATION = 1e4
_TAIL = 1e-16


def quadrature_range(shape: float, people: int) -> np.ndarray:
    """The least and greatest log t, and the step, for t ~ Gamma(shape) times up to so many factors 1 − exp(−b t)."""
    if shape == math.inf:
        return np.zeros(3)
    ends = np.log([special.gammaincinv(shape + 1, _TAIL), special.gammainccinv(shape + people, _TAIL)])
    return np.append(ends, 0.6 / math.sqrt(shape + people + 6))


@inner
def _log_escape(dose: float, shape: float) -> float:
    return -dose if shape == np.inf else -shape * math.log1p(dose / shape)


@borrowing
def _mixture(
    row: np.ndarray,
    worth: np.ndarray,
    slopes: np.ndarray,
    pressure: float,
    people: np.ndarray,
    shape: float,
    rule: np.ndarray,
    digits: np.ndarray,
    work: np.ndarray,
    reverse: bool | np.bool_,
) -> None:
    """A case's ``row`` as a mixture over its period. In ``reverse``, add the derivatives of row · worth to ``slopes``.

    ``people`` holds the susceptibility of each kind, and last that of all the outsiders.
    """
    size, kinds = digits.shape
    inside = 0.0
    for k in range(kinds):
        inside += digits[size - 1, k] * people[k]
    outside = pressure * people[kinds]
    # The point with no infection has a long tail in log T, and a closed form.
    nobody = pressure * inside + outside
    if reverse:
        share = -row[0] * worth[0] * pressure / (1 + nobody / shape)
        for k in range(kinds + 1):
            slopes[k] += share * people[k] * (digits[size - 1, k] if k < kinds else 1)
    else:
        for point in range(size):
            row[point] = 0.0
        row[0] = math.exp(_log_escape(nobody, shape))
    if size == 1:
        return
    nodes, lowest, offset = 1, 0.0, _log_escape(outside, shape)
    if shape < np.inf:
        lowest = rule[0] - math.log1p(pressure * inside / (shape + outside))
        nodes, offset = int((rule[1] - lowest) / rule[2]) + 2, offset + math.log(rule[2]) - math.lgamma(shape)
    for node in range(nodes):
        dose, log_weight = pressure, offset
        if shape < np.inf:
            x = lowest + node * rule[2]
            dose, log_weight = pressure * math.exp(x) / (shape + outside), offset + shape * x - math.exp(x)
        work[0, 0], filled = math.exp(log_weight), 1
        for k in range(kinds - 1, -1, -1):
            n, hazard = digits[size - 1, k], dose * people[k]
            if hazard < 0.5:
                hit = -math.expm1(-hazard)
                missed = 1 - hit
            else:
                missed = math.exp(-hazard)
                hit = 1 - missed
            work[1, k] = hazard * missed / hit if hit > 0 else 1.0
            for point in range(filled * n):
                work[0, filled + point] = work[0, point] * hit
            power = 1.0
            for j in range(n - 1, -1, -1):
                power *= missed
                for point in range(j * filled, (j + 1) * filled):
                    work[0, point] *= power
            filled *= n + 1
        if not reverse:
            for point in range(1, size):
                row[point] += work[0, point]
            continue
        total = 0.0
        for point in range(1, size):
            work[0, point] *= worth[point]
            total += work[0, point]
        for k in range(kinds):
            hits = 0.0
            for point in range(1, size):
                hits += work[0, point] * digits[point, k]
            slopes[k] += hits * work[1, k] - (total * digits[size - 1, k] - hits) * dose * people[k]
        slopes[kinds] -= total * dose * people[kinds]


@borrowing
def _alternating(
    row: np.ndarray,
    worth: np.ndarray,
    slopes: np.ndarray,
    pressure: float,
    people: np.ndarray,
    shape: float,
    digits: np.ndarray,
    first: np.ndarray,
    target: np.ndarray,
    signs: np.ndarray,
    work: np.ndarray,
    reverse: bool | np.bool_,
) -> bool:
    """As ``_mixture``, by inclusion and exclusion. Returns whether enough digits are left."""
    size, kinds = digits.shape
    for point in range(0 if reverse else size):
        row[point] = work[0, point] = 0.0
    for point in range(size):
        spared = people[kinds]
        for k in range(kinds):
            spared += (digits[size - 1, k] - digits[point, k]) * people[k]
        base = 1 + pressure * spared / shape
        escape = 1 / base if shape == 1 else math.exp(_log_escape(pressure * spared, shape))
        total = 0.0
        for pair in range(first[point], first[point + 1]):
            to = np.uint64(target[pair])
            if reverse:
                total += signs[pair] * worth[to]
            else:
                row[to] += signs[pair] * escape
                work[0, to] += abs(signs[pair]) * escape
        if reverse:
            total *= escape * pressure / base
            for k in range(kinds):
                slopes[k] -= total * (digits[size - 1, k] - digits[point, k]) * people[k]
            slopes[kinds] -= total * people[kinds]
        elif not work[0, point] <= _MOST_CANCELLATION * row[point]:
            return False
    return True


@kernel
def outbreak_chances(
    digits: np.ndarray,
    first: np.ndarray,
    target: np.ndarray,
    ways: np.ndarray,
    signs: np.ndarray,
    halves: np.ndarray,
    steps: np.ndarray,
    ends: np.ndarray,
    shapes: np.ndarray,
    rule: np.ndarray,
    counted: np.ndarray,
    pressures: np.ndarray,
    people: np.ndarray,
    found: np.ndarray,
    pmf: np.ndarray,
    pressure_slopes: np.ndarray,
    people_slopes: np.ndarray,
) -> None:
    """For each household of one ``Lattice``, ``found`` gets the chance that the outbreak is a ``counted`` point and
    spares the outsiders. If no point is counted, it gets the chance that an outsider is infected.

    ``pressures[household, case]`` and ``shapes[case]`` run over the kinds and then the sources. ``people[household]``
    is as in ``_mixture``. Unless they have no rows, ``pmf`` gets each point's chance, and the slopes the derivatives of
    log ``found``.
    """
    (size, kinds), cases, pairs = digits.shape, len(shapes), len(target)
    reverse, breach = len(pressure_slopes) > 0, True
    for point in range(size):
        breach = breach and not counted[point]
    chances, worth = np.empty((cases, pairs)), np.empty((cases if reverse else 1, pairs))
    mass, value = np.empty(ends[size - 1] + 1), np.empty(ends[size - 1] + 1 if reverse else 0)
    work, slopes, hits, taken = np.empty((2, size)), np.empty(kinds + 1), np.zeros(cases), np.empty(cases)
    summed = np.empty(cases, np.bool_)
    for home in range(len(found)):
        own = people[home]
        for case in range(cases):
            row, pressure, shape = chances[case], pressures[home, case], shapes[case]
            summed[case] = shape < np.inf and _alternating(
                row, row, slopes, pressure, own, shape, digits, first, target, signs, work, np.bool_(False)
            )
            if not summed[case]:
                _mixture(row, row, slopes, pressure, own, shape, rule, digits, work, np.bool_(False))
            if case != kinds:  # the first source meets everyone
                thin(row, halves, size)
            if breach:
                hits[case] = -math.expm1(_log_escape(pressure * own[kinds], shape))
        take_cases(mass, chances, first, target, ways, steps)
        total = 0.0
        for step in range(len(steps) if breach else 0):
            total += mass[steps[step, 0]] * hits[steps[step, 1]]
        for point in range(size):
            total += counted[point] * mass[ends[point]]
            if len(pmf):
                pmf[home, point] = mass[ends[point]]
        found[home] = total
        if not reverse:
            continue
        for case in range(cases):
            taken[case] = 0.0
            for pair in range(pairs):
                worth[case, pair] = 0.0
        for point in range(size):
            value[ends[point]] = counted[point] / total
        for step in range(len(steps) - 1, -1, -1):
            state, case, point, onward = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
            here, ahead = mass[state], hits[case] / total
            for pair in range(np.uint64(first[point]), np.uint64(first[point + 1])):
                later = ways[pair] * value[np.uint64(onward + target[pair])]
                ahead += later * chances[np.uint64(case), pair]
                worth[np.uint64(case), pair] += later * here
            value[state] = ahead
            taken[case] += here / total
        for k in range(kinds + 1):
            people_slopes[home, k] = 0.0
        for case in range(cases):
            row, back, pressure, shape = chances[case], worth[case], pressures[home, case], shapes[case]
            for pair in range(pairs - 1, size - 1 if case != kinds else pairs, -1):
                back[np.uint64(halves[pair, 0])] += back[pair]
                back[np.uint64(halves[pair, 1])] += back[pair]
            for k in range(kinds + 1):
                slopes[k] = 0.0
            if breach:
                dose = pressure * own[kinds]
                slopes[kinds] = taken[case] * (1 - hits[case]) * dose / (1 + dose / shape)
            if summed[case]:
                _alternating(row, back, slopes, pressure, own, shape, digits, first, target, signs, work, reverse)
            else:
                _mixture(row, back, slopes, pressure, own, shape, rule, digits, work, reverse)
            pressure_slopes[home, case] = 0.0
            for k in range(kinds + 1):
                people_slopes[home, k] += slopes[k]
                pressure_slopes[home, case] += slopes[k]
