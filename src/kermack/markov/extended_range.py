"""Extended-range floating point: non-negative numbers with a double's precision and no practical limit on range.

The float m · 2^(256 k) travels as the complex number m + ik, so that NumPy and Numba store and pass it as one
value. The mantissa m lies in [2⁻¹²⁸, 2¹²⁸), or m = k = 0. Everyday numbers have k = 0 and cost one comparison more
than a double. Logarithms would do the same job, but lose a digit for each factor of ten in the exponent.

``add``, ``multiply`` and ``divide`` work on scalars inside kernels. ``array`` and what follows it work on vectors.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from kermack.jit import inner, kernel

_UP, _DOWN = 2.0**256, 2.0**-256
_HIGH, _LOW = 2.0**128, 2.0**-128
_LOG10_UP = 256 * math.log10(2)


@inner
def _renormalise(mantissa: float, exponent: float) -> complex:
    if mantissa >= _HIGH:
        return complex(mantissa * _DOWN, exponent + 1)
    if mantissa >= _LOW:
        return complex(mantissa, exponent)
    return complex(mantissa * _UP, exponent - 1) if mantissa > 0 else 0j


@inner
def from_double(x: float) -> complex:
    exponent = 0.0
    while x >= _HIGH and exponent < 5:
        x, exponent = x * _DOWN, exponent + 1
    while 0 < x < _LOW:
        x, exponent = x * _UP, exponent - 1
    return complex(x, exponent)


@inner
def as_safe_double(a: complex) -> float:
    """``a`` as a double, or −1 if a product of two such doubles might leave their range."""
    if a.imag == 0:
        return a.real
    return a.real * _DOWN if a.imag == -1 else a.real * _UP if a.imag == 1 else -1.0


@inner
def multiply(a: complex, b: complex) -> complex:
    return _renormalise(a.real * b.real, a.imag + b.imag)


@inner
def divide(a: complex, b: complex) -> complex:
    return _renormalise(a.real / b.real, a.imag - b.imag)


@inner
def add(a: complex, b: complex) -> complex:
    if a.imag == b.imag:
        return _renormalise(a.real + b.real, a.imag)
    if b.real > 0 and (a.real == 0 or a.imag < b.imag):
        a, b = b, a
    return _renormalise(a.real + b.real * _DOWN, a.imag) if a.imag == b.imag + 1 else a


@kernel
def _convert(values: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(values)):
        out[i] = from_double(values[i])


@kernel
def _scale(a: np.ndarray, b: np.ndarray, inverse: bool, out: np.ndarray) -> None:
    for i in range(len(a)):
        factor = b[i if len(b) > 1 else 0]
        out[i] = divide(a[i], factor) if inverse else multiply(a[i], factor)


@kernel
def _gather(values: np.ndarray, labels: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(values)):
        out[labels[i]] = add(out[labels[i]], values[i])


def array(values: ArrayLike) -> np.ndarray:
    """Finite, non-negative doubles as a vector of extended-range floats."""
    doubles = np.array(values, dtype=float).ravel()
    out = np.empty(len(doubles), complex)
    _convert(doubles, out)
    return out


def doubles(a: np.ndarray) -> np.ndarray:
    """The nearest doubles: infinite or zero past their range."""
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(a.real, 256 * np.clip(a.imag, -6, 6).astype(np.intc))


def log10(a: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log10(a.real) + _LOG10_UP * a.imag


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a · b, where ``b`` is as long as ``a`` or holds one number."""
    out = np.empty(len(a), complex)
    _scale(a, b, False, out)
    return out


def quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b, where ``b`` is positive, and as long as ``a`` or holds one number."""
    out = np.empty(len(a), complex)
    _scale(a, b, True, out)
    return out


def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``quotient`` as doubles."""
    return doubles(quotient(a, b))


def totals(a: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """The sum of the entries that bear each of ``count`` labels."""
    out = np.zeros(count, complex)
    _gather(a, np.array(labels, dtype=np.int64), out)
    return out


def total(a: np.ndarray) -> np.ndarray:
    """The sum, as a vector of one number."""
    return totals(a, np.zeros(len(a), np.int64), 1)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return total(product(a, b))


def normalised(a: np.ndarray) -> np.ndarray:
    """Doubles in proportion to ``a`` that sum to one."""
    return ratio(a, total(a))
