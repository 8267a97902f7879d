"""The weights of a chunk of particles: the density of a row's reports, given each particle.

A binomial step costs a few nanoseconds, and the C library's logarithm and exponential as much again, so the Poisson
and negative binomial densities and the exponential are vector code. They are the forms of ``log_densities``, which
still takes every other law, and any lane whose arguments are out of the ordinary.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache as memoise
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from kermack.codegen.llvm import DOUBLE
from kermack.codegen.program import aligned_zeros, call, load
from kermack.codegen.vectors import Operand, Variable, VectorWriter
from kermack.jit import borrowing, inner
from kermack.model.laws import NEGBIN, POISSON
from kermack.runtime.log_densities import code, log_density, negbin_spread, saturated, stirling_error
from kermack.stochastic.gillespie.direct_simd import logarithm

CHUNK, TILE = 256, 32  # particles that a thread takes at a time, and that vector code does
# The columns of ``Scoring.columns``: the routine that works out a law's arguments, the first one's slot, and the law.
ADDRESS, SLOT, LAW = range(3)
# What is kept of a chunk's weights, which are relative to the largest: its logarithm, their sum, the sum of their
# squares, how many are above 0, and how many particles failed.
TOP, SUM, SQUARES, ALIVE, FAILED, TOTALS = range(6)
# ``numbers``, the arguments and answers of vector code.
_REPORT, _SIZE, _CONSTANT, _ODD, _NUMBERS = range(5)
_POISSON, _NEGBIN = code(POISSON), code(NEGBIN)
_ORDINARY = 1e100  # means and sizes within this factor of 1 neither overflow nor underflow
_MEMO_BITS = 8
_U = np.uint64


class Scoring(NamedTuple):
    """The reports at stop s are the entries from ``first[s]`` to ``first[s + 1]``.

    Entry e is ``reports[e, 0]``, of column ``column_of[e]``. The rest of that row holds its covariates, which go in the
    slots from ``inputs``. ``base`` is the workspace of the laws' arguments, and each row of ``reads`` has a column of
    the particles' values and the slot in which it is read.
    """

    first: np.ndarray
    column_of: np.ndarray
    reports: np.ndarray
    columns: np.ndarray
    reads: np.ndarray
    base: np.ndarray
    prepare: int
    inputs: int
    poisson: int
    negbin: int
    exponential: int


class Tile(NamedTuple):
    """One thread's scratch. A row of ``memo`` has a report, its law's code and three arguments, and their density."""

    w: np.ndarray
    found: np.ndarray
    numbers: np.ndarray
    memo: np.ndarray


def new_tile(slots: int) -> Tile:
    """It has spare slots, since three arguments are read of any law."""
    memo = np.full((2**_MEMO_BITS, 6), np.nan)
    return Tile(aligned_zeros(slots + 2, TILE), aligned_zeros(1, TILE)[0], np.zeros(_NUMBERS), memo)


@inner
def _remembered_density(memo: np.ndarray, law: int, y: float, a: float, b: float, c: float) -> float:
    """Particles that count people mostly share their arguments with many others."""
    row = (np.float64(a + 1021 * b + 31 * y).view(np.uint64) * _U(0x9E3779B97F4A7C15)) >> _U(64 - _MEMO_BITS)
    if not (
        (memo[row, 0] == y) & (memo[row, 1] == law) & (memo[row, 2] == a) & (memo[row, 3] == b) & (memo[row, 4] == c)
    ):
        found = log_density(law, y, a, b, c)
        memo[row, 0], memo[row, 1], memo[row, 2], memo[row, 3], memo[row, 4] = y, law, a, b, c
        memo[row, 5] = found if found < np.inf else np.nan
    return memo[row, 5]


@inner
def _add_entry(scoring: Scoring, tile: Tile, entry: int, logs: np.ndarray, lanes: int) -> None:
    """Add one report's log-density to the ``logs`` of a tile."""
    w, found, numbers, column = tile.w, tile.found, tile.numbers, scoring.columns[scoring.column_of[entry]]
    y, law, slot = scoring.reports[entry, 0], column[LAW], _U(column[SLOT])
    for j in range(1, scoring.reports.shape[1]):
        for lane in range(TILE):
            w[_U(scoring.inputs + j - 1), lane] = scoring.reports[entry, j]
    call(column[ADDRESS], w)
    size = w[slot + _U(1), 0] if law == _NEGBIN else np.inf
    if y >= 0 and (law == _POISSON or (law == _NEGBIN and 1 / _ORDINARY < size < _ORDINARY)):
        if numbers[_REPORT] != y or numbers[_SIZE] != size:
            spread = negbin_spread(y, size, stirling_error(size)) if law == _NEGBIN else 0.0
            numbers[_REPORT], numbers[_SIZE], numbers[_CONSTANT] = y, size, saturated(y) + spread
        call(scoring.poisson if law == _POISSON else scoring.negbin, w[slot], logs, found, numbers)
        if numbers[_ODD] == 0:
            return
    else:
        for lane in range(TILE):
            found[lane] = 1.0
    for lane in range(lanes):
        if found[lane]:
            a, b, c = w[slot, lane], w[slot + _U(1), lane], w[slot + _U(2), lane]
            logs[lane] += _remembered_density(tile.memo, law, y, a, b, c)


@borrowing
def score(scoring: Scoring, tile: Tile, stop: int, values: np.ndarray, logs: np.ndarray) -> None:
    """Fill the ``CHUNK`` ``logs`` for the particles with these ``values``. NaN marks arguments that a law refuses."""
    w, count = tile.w, len(values)
    for i in range(CHUNK):
        logs[i] = 0.0
    if scoring.first[stop] < scoring.first[stop + 1]:
        for slot in range(len(scoring.base)):
            for lane in range(TILE):
                w[slot, lane] = scoring.base[slot]
        for low in range(0, count, TILE):
            lanes = min(count - low, TILE)
            for j in range(len(scoring.reads)):
                source, target = _U(scoring.reads[j, 0]), _U(scoring.reads[j, 1])
                if lanes == TILE:  # apart, so that the loop unrolls
                    for lane in range(TILE):
                        w[target, lane] = values[_U(low + lane), source]
                else:
                    for lane in range(lanes):
                        w[target, lane] = values[_U(low + lane), source]
            call(scoring.prepare, w)
            for entry in range(scoring.first[stop], scoring.first[stop + 1]):
                _add_entry(scoring, tile, entry, logs[low : low + TILE], lanes)
    for i in range(count, CHUNK):
        logs[i] = -np.inf


@borrowing
def accumulate(scoring: Scoring, logs: np.ndarray, cumulative: np.ndarray, totals: np.ndarray) -> None:
    """The running sums of a chunk's weights, and its ``totals``. A particle whose log is NaN has failed."""
    call(scoring.exponential, logs, cumulative, totals)
    running = 0.0
    for i in range(0, CHUNK, 2):  # in pairs, which halves the chain of additions
        first, both = cumulative[_U(i)], cumulative[_U(i)] + cumulative[_U(i + 1)]
        cumulative[_U(i)], cumulative[_U(i + 1)] = running + first, running + both
        running += both
    totals[SUM] = running


def _log_ratio(code: VectorWriter, above: Operand, below: Operand, difference: Operand) -> Operand:
    """ln(above / below). Near 1, the ``difference`` makes good the rounding of the ratio."""
    inverse = 1 / below
    ratio = above * inverse
    lost = (difference * inverse - (ratio - 1)) * (2 - ratio)
    return code.wrap(logarithm(code, ratio.value)) + code.where(code.apply("fabs", ratio - 1) < 0.01, lost, 0)


def _write_density(module: ir.Module, name: str) -> None:
    """``name(arguments, logs, odd, numbers)`` adds to ``logs``, except in the lanes that it marks as ``odd``."""
    code = VectorWriter(module, name, [DOUBLE] * 4, TILE)
    arguments, logs, odd = map(code.rows, code.arguments[:3])
    y, size, constant = (code.vector(code.entry(code.arguments[3], i)) for i in (_REPORT, _SIZE, _CONSTANT))
    mean, scale = arguments[0], code.where(y > 0, y, 1)
    ordinary = ((mean > 1 / _ORDINARY) & (mean < _ORDINARY)) | mean.equals(0)
    if name == "poisson":
        deviance = mean - y - y * _log_ratio(code, mean, scale, mean - y)
    else:
        ordinary &= arguments[1].equals(size)
        deviance = size * _log_ratio(code, size + mean, size + y, mean - y)
        deviance -= y * _log_ratio(code, mean * (size + y), scale * (size + mean), size * (mean - y))
    found = code.where(mean.equals(0), code.where(y > 0, -math.inf, 0), constant - deviance)
    logs[0], odd[0] = logs[0] + code.where(ordinary, found, 0), code.where(ordinary, 0, 1)
    code.set_entry(code.arguments[3], _ODD, code.wrap(code.ir.uitofp(code.any(~ordinary).value, DOUBLE)))
    code.finish()


def _exp(code: VectorWriter, x: Operand) -> Operand:
    """eˣ for x from −300 to 0, to about 10⁻¹⁵ (1 + |x|): x = k ln 2 + r, and k goes in the exponent's bits."""
    rounder = 1.5 * 2.0**52
    shifted = x * (1 / math.log(2)) + rounder
    r = x - (shifted - rounder) * math.log(2)
    series = code.polynomial(r, [1 / math.factorial(k) for k in range(12, -1, -1)])
    return (series.reinterpret() + (shifted.reinterpret() << 52)).reinterpret()


def _across(code: VectorWriter, x: Operand, combine: Callable[[Operand, Operand], Operand]) -> Operand:
    """All lanes combined, in each lane, by swapping ever smaller halves."""
    step = TILE // 2
    while step:
        order = ir.Constant(ir.VectorType(ir.IntType(32), TILE), [lane ^ step for lane in range(TILE)])
        x, step = combine(x, code.wrap(code.ir.shuffle_vector(x.value, x.value, order))), step // 2
    return x


def _write_exponential(module: ir.Module) -> None:
    """``exponential(logs, weights, totals)``, for a chunk. It leaves ``SUM`` out."""
    code = VectorWriter(module, "exponential", [DOUBLE] * 3, TILE)
    logs, weights = map(code.rows, code.arguments[:2])
    largest = Variable(code, code.vector(-math.inf))
    with code.each(0, CHUNK // TILE) as i:
        largest.value = code.greatest(largest.value, logs[i])
    top = _across(code, largest.value, code.greatest)
    squares, alive, failed = Variable(code, code.vector(0)), *(Variable(code, code.whole(0)) for _ in range(2))
    with code.each(0, CHUNK // TILE) as i:
        relative = logs[i] - top
        weights[i] = weight = code.where(relative > -300, _exp(code, code.greatest(relative, -300)), 0)
        squares.value += weight * weight
        alive.value += code.count(logs[i] > -math.inf)
        failed.value += code.count(~logs[i].equals(logs[i]))
    for place, vector in ((TOP, top), (SQUARES, _across(code, squares.value, Operand.__add__))):
        code.set_entry(code.arguments[2], place, code.wrap(code.ir.extract_element(vector.value, ir.IntType(32)(0))))
    for place, count in ((ALIVE, alive), (FAILED, failed)):
        code.set_entry(code.arguments[2], place, code.wrap(code.ir.sitofp(count.value.value, DOUBLE)))
    code.finish()


@memoise
def vector_code() -> tuple[object, dict[str, int]]:
    """The last three fields of ``Scoring``, after the object that must be kept alive for them to stay valid."""
    module = ir.Module("weights")
    _write_density(module, "poisson")
    _write_density(module, "negbin")
    _write_exponential(module)
    return load(module, ("poisson", "negbin", "exponential"))
