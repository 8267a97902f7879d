import ctypes
import math

import numpy as np
from llvmlite import ir
from scipy import stats

from kermack.codegen import program
from kermack.codegen.llvm import DOUBLE, WORD, Writer
from kermack.runtime import rng
from kermack.stochastic.gillespie import direct_simd

MASK = 2**64 - 1


def plain_words(state, count):
    """xoshiro256++ in Python's integers."""

    def rotate(x, k):
        return ((x << k) | (x >> (64 - k))) & MASK

    s, words = [int(word) for word in state], []
    for _ in range(count):
        words.append((rotate((s[0] + s[3]) & MASK, 23) + s[0]) & MASK)
        shifted = (s[1] << 17) & MASK
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotate(s[3], 45)
    return words


def stream(seed, run):
    generator = np.zeros(4, np.uint64)
    rng.start_stream(generator, rng.key_of(seed)[0], run)
    return generator


def run_in_lanes(kind, step, given, rows):
    """Store `step(code, given, row)` for each row."""
    module = ir.Module()
    code = Writer(module, "test", [kind, kind], direct_simd.LANES)
    with code.repeat(0, rows) as row:
        code.store(code.arguments[1], row, step(code, code.arguments[0], row))
    code.finish()
    _engine, addresses = program.load(module, ["test"])
    out = np.zeros((rows, direct_simd.LANES), given.dtype)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(addresses["test"])(given.ctypes.data, out.ctypes.data)
    return out


def test_both_generators_match_the_plain_twin():
    states = np.column_stack([stream(7, run) for run in range(direct_simd.LANES)])
    expected = [plain_words(state, 200) for state in states.T]
    generator = stream(7, 3)
    assert [int(rng.next_word(generator)) for _ in range(200)] == expected[3]
    assert run_in_lanes(WORD, lambda code, g, _: direct_simd.next_word(code, g), states, 200).T.tolist() == expected


def test_streams_start_from_splitmix():
    generator = np.zeros(4, np.uint64)
    rng.start_stream(generator, np.zeros(4, np.uint64), 0)
    assert generator[0] == 0xE220A8397B1DCDAF  # SplitMix64's first output from the state 0


def test_first_draws_of_neighbouring_runs_and_seeds_are_independent():
    draws = np.array([[rng.uniform(stream(seed, run)) for run in range(100)] for seed in range(50)])
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-4
    for a, b in ((draws[1:], draws[:-1]), (draws[:, 1:], draws[:, :-1])):
        assert stats.pearsonr(a.ravel(), b.ravel()).pvalue > 1e-4


def test_the_vector_logarithm_matches_the_c_librarys():
    source = np.random.default_rng(1)
    near = np.arange(-1024, 1024) * 2.0**-53
    x = np.concatenate([source.random(65_536), 2.0 ** source.uniform(-53, 0, 65_536), 1 + near, math.sqrt(0.5) + near])
    found = run_in_lanes(
        DOUBLE, lambda code, a, i: direct_simd.logarithm(code, code.load(a, i)), x, len(x) // direct_simd.LANES
    )
    expected = np.array([math.log(each) for each in x])
    assert np.max(abs(found.ravel() - expected) / np.spacing(abs(expected))) <= 2
