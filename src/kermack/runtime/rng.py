"""Random numbers for kernels: xoshiro256++ (Blackman and Vigna 2021), with a stream for each run.

NumPy's generators are not used because a run needs a stream of its own, made in nanoseconds and stepped inside a
vector loop. A generator is an array of four 64-bit words.
"""

import math

import numpy as np

from kermack.jit import inner

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_U = np.uint64


def key_of(seed: int, leg: int = 1) -> np.ndarray:
    """Two rows of four words: the key of the runs' main streams, and of a second stream for each run.

    Each later ``leg`` of a resumed run has other keys, so that one seed does not replay the same numbers.
    """
    return np.random.SeedSequence(seed, spawn_key=() if leg == 1 else (leg,)).generate_state(8, np.uint64).reshape(2, 4)


@inner
def start_stream(generator: np.ndarray, key: np.ndarray, run: int) -> None:
    """Word i is output ``run`` of SplitMix64 started from word i of the key, so no two runs share a state."""
    for i in range(4):
        z = key[i] + _U(run + 1) * _GOLDEN
        z = (z ^ (z >> _U(30))) * _MIX[0]
        z = (z ^ (z >> _U(27))) * _MIX[1]
        generator[i] = z ^ (z >> _U(31))


@inner
def next_word(generator: np.ndarray) -> np.uint64:
    a, b, c, d = generator[0], generator[1], generator[2], generator[3]
    total = a + d
    c ^= a
    d ^= b
    generator[0] = a ^ d
    generator[1] = b ^ c
    generator[2] = c ^ (b << _U(17))
    generator[3] = (d << _U(45)) | (d >> _U(19))
    return ((total << _U(23)) | (total >> _U(41))) + a


@inner
def uniform(generator: np.ndarray) -> float:
    """A multiple of 2⁻⁵² in [0, 1). Its product with a positive number is below that number."""
    return float(np.int64(next_word(generator) >> _U(12))) * 2.0**-52


@inner
def exponential(generator: np.ndarray) -> float:
    """Exponential with mean 1, and never 0, so that a total rate of 0 gives an infinite wait."""
    return -math.log(uniform(generator) + 2.0**-53)
