"""The binomial sampler of ``samplers`` for many runs at once, in the lanes of the processor's vectors (SIMD).

Each run takes the same numbers from its stream as it would alone, and gets the same variates. Arithmetic that makes a
variate is repeated bit for bit. Arithmetic that only decides a comparison is done a quicker way, and trusted only where
the answer is clear by a margin far above its error: a floating-point filter, as in computational geometry. In the rare
case of doubt the scalar code decides.

Runs are in tiles, ``w[tile, slot, lane]``. A draw has the slots ``TRIALS``, ``CHANCE`` and ``DRAWN``, and its chance is
at most ½. The stages are:

1. ``sort`` takes the uniforms. It settles the draws that are plainly 0 and the candidates that are accepted at sight,
   and packs the others into two lists, so that later stages have full vectors.
2. ``invert`` searches upwards from 0 for means below 10, with one counter for all lanes.
3. ``judge`` gives the candidates of transformed rejection their full test. Those that fail are drawn again.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache as memoise
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from kermack.codegen.llvm import DOUBLE, WORD
from kermack.codegen.program import aligned_zeros, call, has_feature, load
from kermack.codegen.vectors import Operand, Rows, Variable, VectorWriter, bits_of, logarithm
from kermack.jit import borrowing, inner, nonliteral
from kermack.runtime.rng import uniform
from kermack.runtime.samplers import LEAST_FOR_REJECTION, accepts

WIDTH = 8  # lanes in a tile
GENERATOR_SLOTS = 4  # the first of each tile
# The slots of one draw. The last is the caller's own.
TRIALS, CHANCE, DRAWN, EXTRA, DRAW_SLOTS = range(5)
# A Poisson variate with a small mean is drawn as this many trials, from which taking a few makes no difference.
ENDLESS_TRIALS = 2.0**200
# The entries of ``request``, which holds the arguments and the answers of vector code.
TILES, STRIDE, CHANNEL, ANSWER, _FIRST, _DRAWS, _CAPACITY, _SMALL, _LARGE, _REQUEST_SIZE = range(10)
# The lists: first those of inversion, and then those of rejection. A place is that of ``DRAWN`` in ``w``, and has the
# place of the lane's first slot in its upper half.
_U, _N, _P, _PLACE, _LARGE_U, _LARGE_N, _LARGE_P, _LARGE_PLACE, _V, _CANDIDATE, _VERDICT, _LISTS = range(12)
_ACCEPTED, _REJECTED, _IN_DOUBT = range(3)
_LOWER_HALF, _HALF = np.uint64(2**32 - 1), np.uint64(32)
_PADDING = 32
_MARGIN = 2.0**-34  # of a cumulative probability, whose error is below 2⁻³⁸
_MOST_COUNTED = 64  # a mean below 10 leaves less than 10⁻²⁸ beyond this


class Sampler(NamedTuple):
    """Compiled stages, and scratch for one thread. ``places`` is ``lists`` read as words."""

    sort: int
    invert: int
    judge: int
    request: np.ndarray
    lists: np.ndarray
    places: np.ndarray
    pending: np.ndarray
    generator: np.ndarray


def new_sampler(slots: int, most_draws: int, margin: float = _MARGIN) -> Sampler:
    """For tiles of so many ``slots``, and so many draws at a time in all lanes together."""
    capacity = -(-most_draws // 512) * 512 + _PADDING + WIDTH  # so that lists start in different sets of the cache
    request, lists = np.zeros(_REQUEST_SIZE, np.int64), aligned_zeros(_LISTS, capacity)
    request[STRIDE], request[_CAPACITY] = slots * WIDTH, capacity
    scratch = lists, lists.view(np.uint64), np.zeros(capacity, np.uint64), np.zeros(4, np.uint64)
    sort, invert, judge = _compiled(margin)[1].values()
    return Sampler(sort, invert, judge, request, *scratch)


@inner
def take_generator(words: np.ndarray, home: int, generator: np.ndarray) -> None:
    """Copy out the stream of the lane whose first slot is at ``home``, for scalar code."""
    for i in range(4):
        generator[i] = words[np.uint64(home + i * WIDTH)]


@inner
def put_generator(words: np.ndarray, home: int, generator: np.ndarray) -> None:
    for i in range(4):
        words[np.uint64(home + i * WIDTH)] = generator[i]


@borrowing
def draw_lanes(sampler: Sampler, w: np.ndarray, words: np.ndarray, first: int, draws: int) -> None:
    """Make so many draws, from the slot ``first``, in ``request[TILES]`` tiles. ``words`` is ``w`` read as words.

    A draw without trials is left as it is. One that inversion leaves in doubt is NaN, about once in 10⁹.
    """
    request, lists, places, pending = sampler.request, sampler.lists, sampler.places, sampler.pending
    request[_FIRST], request[_DRAWS] = first, draws
    call(sampler.sort, w, request, lists)
    if request[_SMALL]:
        call(sampler.invert, w, request, lists)
        for i in range(request[_SMALL]):
            w[places[_PLACE, i] & _LOWER_HALF] = lists[_U, i]
    while request[_LARGE]:
        call(sampler.judge, w, request, lists)
        unsettled = again = np.uint64(0)
        for i in range(request[_LARGE]):
            w[places[_LARGE_PLACE, i] & _LOWER_HALF] = lists[_CANDIDATE, i]
            pending[unsettled] = i
            unsettled += np.uint64(places[_VERDICT, i] != _ACCEPTED)
        for j in pending[:unsettled]:
            n, p, place = lists[_LARGE_N, j], lists[_LARGE_P, j], places[_LARGE_PLACE, j]
            in_doubt = places[_VERDICT, j] == _IN_DOUBT
            if in_doubt and accepts(lists[_CANDIDATE, j], n, p, lists[_LARGE_U, j], lists[_V, j]):
                continue
            take_generator(words, nonliteral(place >> _HALF), sampler.generator)
            u, v = uniform(sampler.generator), uniform(sampler.generator)
            put_generator(words, nonliteral(place >> _HALF), sampler.generator)
            lists[_LARGE_U, again], lists[_V, again] = u, v
            lists[_LARGE_N, again], lists[_LARGE_P, again], places[_LARGE_PLACE, again] = n, p, place
            again += np.uint64(1)
        request[_LARGE] = again


def xoshiro_step(state: Sequence[Operand]) -> tuple[Operand, list[Operand]]:
    """One step of xoshiro256++ in each lane, and the state after it; the twin of ``rng.next_word``."""

    def rotate(word: Operand, by: int) -> Operand:
        return (word << by) | (word >> (64 - by))

    a, b, c, d = state
    result, c, d = rotate(a + d, 23) + a, c ^ a, d ^ b
    return result, [a ^ d, b ^ c, c ^ (b << 17), rotate(d, 45)]


def uniform_of(word: Operand, offset: float = 0.0) -> Operand:
    """A multiple of 2⁻⁵² in [0, 1), plus ``offset``: 52 random bits are put under the exponent of 1."""
    return ((word >> 12) | bits_of(1.0)).reinterpret() - (1 - offset)


def _uniforms(code: VectorWriter, generator: Sequence[Variable], mask: Operand, count: int) -> list[Operand]:
    """So many uniforms in each lane. Only the streams under ``mask`` move on."""
    state, found = [each.value for each in generator], []
    for _ in range(count):
        word, state = xoshiro_step(state)
        found.append(uniform_of(word))
    for each, new in zip(generator, state, strict=True):
        each.value = code.where(mask, new, each.value)
    return found


class _Proposal(NamedTuple):
    """The hat and the candidate of ``samplers._propose``, by the same operations in the same order."""

    deviation: Operand
    a: Operand
    b: Operand
    edge: Operand
    k: Operand
    sure: Operand

    @classmethod
    def of(cls, code: VectorWriter, n: Operand, p: Operand, u: Operand, v: Operand) -> _Proposal:
        deviation = code.apply("sqrt", n * p * (1 - p))
        b = 1.15 + 2.53 * deviation
        a, edge = -0.0873 + 0.0248 * b + 0.01 * p, 0.5 - code.apply("fabs", u - 0.5)
        k = code.apply("floor", (2 * a / edge + b) * (u - 0.5) + (n * p + 0.5))
        return cls(deviation, a, b, edge, k, (edge >= 0.07) & (v * b <= 0.92 * b - 4.2))


@contextmanager
def _stage(module: ir.Module, name: str, lanes: int) -> Iterator[tuple[VectorWriter, list[Operand], list[Rows]]]:
    """The function ``name(w, request, lists)``, with the entries of its request and its lists."""
    code = VectorWriter(module, name, [DOUBLE, WORD, DOUBLE], lanes)
    request = [code.entry(code.arguments[1], i) for i in range(_REQUEST_SIZE)]
    yield code, request, [code.rows(code.arguments[2]).after(request[_CAPACITY] * i) for i in range(_LISTS)]
    code.finish()


def _write_sort(code: VectorWriter, request: list[Operand], lists: list[Rows]) -> None:
    smalls, larges = Variable(code, code.whole(0)), Variable(code, code.whole(0))
    with code.each(0, request[TILES]) as number:
        tile = code.rows(code.arguments[0]).after(number * request[STRIDE])
        homes = (code.vector(number * request[STRIDE]) + code.lane_numbers()) * (2**32 + 1)
        generator = [Variable(code, tile[i].reinterpret()) for i in range(GENERATOR_SLOTS)]
        for by_inversion in (True, False):
            with code.each(0, request[_DRAWS]) as draw:
                slot = request[_FIRST] + draw * DRAW_SLOTS
                n, p = tile[slot + TRIALS], tile[slot + CHANCE]
                place = (homes + code.vector((slot + DRAWN) * WIDTH)).reinterpret()
                mine = (n > 0) & (n * p < LEAST_FOR_REJECTION) if by_inversion else n * p >= LEAST_FOR_REJECTION
                with code.if_any(mine):
                    if by_inversion:
                        (u,) = _uniforms(code, generator, mine, 1)
                        tile[slot + DRAWN] = code.where(mine, 0, tile[slot + DRAWN])
                        code.append(lists[_U:_LARGE_U], smalls, [u, n, p, place], mine & (u >= 1 - n * p))
                    else:
                        u, v = _uniforms(code, generator, mine, 2)
                        proposal = _Proposal.of(code, n, p, u, v)
                        tile[slot + DRAWN] = code.where(mine, proposal.k, tile[slot + DRAWN])
                        code.append(lists[_LARGE_U:_CANDIDATE], larges, [u, n, p, place, v], mine & ~proposal.sure)
        for i, each in enumerate(generator):
            tile[i] = each.value.reinterpret()
    code.set_entry(code.arguments[1], _SMALL, smalls.value)
    code.set_entry(code.arguments[1], _LARGE, larges.value)


def _write_invert(code: VectorWriter, request: list[Operand], lists: list[Rows], margin: float) -> None:
    """Replace each uniform by its variate. It is in doubt if moving it by ``margin`` either way would change that."""
    for each in (_U, _N, _P):
        lists[each].after(request[_SMALL])[0] = 0
    reciprocals = code.table(1 / np.arange(1, _MOST_COUNTED + 1))
    vectors = (request[_SMALL] + (code.lanes - 1)) / code.lanes
    with code.each(0, vectors) as i:  # a loop of its own, so that its turns overlap in the processor
        n, p = lists[_N][i], lists[_P][i]
        # P(0) = exp(−x), where x = −n ln(1 − p) is below 14, as the 64th power of exp(−x / 64).
        s = p / (2 - p)  # −ln(1 − p) = 2 artanh s
        x = n * s * code.polynomial(s * s, [2 / (2 * k + 1) for k in range(12, -1, -1)])
        none = code.polynomial(x, [(-1 / 64) ** k / math.factorial(k) for k in range(10, -1, -1)])
        for _ in range(6):
            none *= none
        lists[_CANDIDATE][i], lists[_P][i] = none, p / (1 - p)
    with code.each(0, vectors) as i:
        odds, start = lists[_P][i], lists[_U][i] + margin
        firsts = start, start, lists[_CANDIDATE][i], lists[_N][i] * odds, code.vector(0), code.whole(0)
        u, least, mass, factor, found, k = (Variable(code, each) for each in firsts)
        with code.loop() as repeat_while:
            u.value -= mass.value
            beyond = u.value >= 0
            found.value = code.where(beyond, found.value + 1, found.value)
            least.value = code.where(beyond, u.value, least.value)
            mass.value *= factor.value * code.vector(code.entry(reciprocals, k.value))
            factor.value -= odds
            k.value += 1
            repeat_while(code.any(beyond) & (k.value < _MOST_COUNTED))
        lists[_U][i] = code.where((least.value < 2 * margin) | beyond, math.nan, found.value)


def _write_judge(code: VectorWriter, request: list[Operand], lists: list[Rows], margin: float) -> None:
    """The test of ``samplers.accepts``, with bounds on both sides that leave little in doubt.

    Over d steps about c, Σ ln(c + i) falls short of d ln c by between D / c² and D / (first × last), where
    D = (d³ − d) / 24. The two differ by at most D ((d − 1) / 2)² / (first × last)².
    """
    with code.each(0, (request[_LARGE] + (code.lanes - 1)) / code.lanes) as i:
        u, n, p, v = (lists[each][i] for each in (_LARGE_U, _LARGE_N, _LARGE_P, _V))
        deviation, a, b, edge, k, sure = _Proposal.of(code, n, p, u, v)
        square, mode = edge * edge, code.apply("floor", (n + 1) * p)
        height = v * (2.83 * b + 5.1) * deviation * square / ((a + b * square) * b)
        middle = p * (2 * n + 1 - k - mode) / ((1 - p) * (k + mode + 1))
        low, high, step = code.least(k, mode), code.greatest(k, mode), k - mode
        successes, failures = (low + 1) * high, (n - high + 1) * (n - low)
        scale = step * (step * step - 1) * (1 / 24) / (successes * failures)
        level, slope = (code.wrap(logarithm(code, each.value)) for each in (height, middle))
        gap = level - step * slope - scale * (failures - successes)
        # The two shortfalls have opposite signs, so the larger of their errors bounds that of the sum.
        smaller = code.least(successes, failures)
        error = code.apply("fabs", scale) * code.greatest(successes, failures) * (step * step) / (4 * smaller)
        clear = (code.apply("fabs", gap) > error + margin + 1e-14 * (high - low)) & (height > 0)
        accepted, rejected, in_doubt = (code.wrap(code.bits(each)) for each in (_ACCEPTED, _REJECTED, _IN_DOUBT))
        verdict = code.where(clear, code.where(gap < 0, accepted, rejected), in_doubt)
        verdict = code.where(sure, accepted, code.where((k >= 0) & (k <= n), verdict, rejected))
        lists[_CANDIDATE][i], lists[_VERDICT][i] = k, verdict.reinterpret()


def write_sampler(margin: float) -> ir.Module:
    """The lists are worked in several of the processor's vectors at once, which hides the latency of each."""
    module, wide = ir.Module("sampler"), has_feature("avx512f")
    with _stage(module, "sort", WIDTH) as parts:
        _write_sort(*parts)
    with _stage(module, "invert", _PADDING if wide else 8) as parts:
        _write_invert(*parts, margin)
    with _stage(module, "judge", 16 if wide else 8) as parts:
        _write_judge(*parts, margin)
    return module


@memoise
def _compiled(margin: float) -> tuple[object, dict[str, int]]:
    return load(write_sampler(margin), ("sort", "invert", "judge"))
