"""Finding where a noisy likelihood is high, by CMA-ES (Hansen and Ostermeier 2001).

It goes by ranks alone, so it climbs from far off with few particles, where estimates are wild or −∞. Particles are
added only once their noise hides the differences within a generation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kermack.errors import NumericalError
from kermack.inference.noisy_likelihood import NoisyLikelihood, Readings

_FIRST_STEP = 0.25
_SCATTERS = (0.5, 1.0, 2.0, 3.0)  # tried in turn where no guess has a likelihood
_MOST_GENERATIONS, _PATIENCE = 150, 15
_CLEAR = 2.5  # standard deviations of the noise, within which a generation's ranks say little


class NoStart(NumericalError):
    """Every estimate was zero, at the guesses and around them."""


def _first(
    likelihood: NoisyLikelihood, guesses: np.ndarray, box: np.ndarray, count: int, rng: np.random.Generator
) -> Readings:
    found = likelihood.read(guesses.clip(*box))
    for scatter in _SCATTERS:
        if np.isfinite(found.loglik).any():
            break
        centres = guesses[rng.integers(len(guesses), size=2 * count)]
        found = likelihood.read(rng.normal(centres, scatter).clip(*box))
    if not np.isfinite(found.loglik).any():
        raise NoStart("The likelihood is zero at every value that was tried.")
    return found


def evolve(
    likelihood: NoisyLikelihood,
    guesses: np.ndarray,
    box: np.ndarray,
    rng: np.random.Generator,
    tick: Callable[[], None] = lambda: None,
) -> Readings:
    """The last generations of a search from the best of the ``guesses``, in the ``box[low or high, coordinate]``.

    It stops once a generation lies within the width of the peak. It does not seek the maximum itself.
    """
    from cmaes import CMA

    size = guesses.shape[1]
    count = 8 + 4 * size
    start = _first(likelihood, guesses, box, count, rng).best(1)
    search = CMA(start.z[0].copy(), _FIRST_STEP, box.T, seed=int(rng.integers(2**31)), population_size=count)
    generations, levels = list[Readings](), list[float]()
    for _ in range(_MOST_GENERATIONS):
        generations.append(now := likelihood.read(np.array([search.ask() for _ in range(count)])))
        tick()
        # Points without a likelihood rank by their distance from the best, which draws the search back to it.
        away = np.linalg.norm(now.z - (start + now).best(1).z, axis=1)
        search.tell(list(zip(now.z, np.lexsort([away, -now.loglik]).argsort().astype(float), strict=True)))
        upper = now.best(count // 2)
        if not np.isfinite(upper.loglik).all():
            likelihood.adjust(upper[np.isfinite(upper.loglik)] + start)
            continue
        spread, noise = upper.loglik[0] - upper.loglik[-1], upper.noise(likelihood.particles)
        levels.append(float(upper.loglik.mean()))
        if spread < _CLEAR * noise and noise > 2 * likelihood.aim and likelihood.adjust(upper):
            levels.clear()
            continue
        width = 2 + size / 2 + 2 * noise
        is_level = len(levels) >= 2 and levels[-1] - levels[-2] < width / 3 and spread < width
        if is_level or (len(levels) > _PATIENCE and max(levels[-_PATIENCE:]) < max(levels[:-_PATIENCE]) + 1):
            break
    return sum(generations[-4:], start)
