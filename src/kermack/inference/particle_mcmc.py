"""Particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein 2010).

A chain keeps the estimate of the likelihood with which its point was accepted, and never makes it anew. Since that
estimate is unbiased, the chain's law is exactly the posterior, for any number of particles (Andrieu and Roberts 2009).
The moves are those of ``metropolis``. Their proposal comes from a surface through a few hundred filters, which sets
only how fast the chains mix. Most proposals are independent of the state, so their filters can all run at once.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from kermack.inference.evolution import NoStart, evolve
from kermack.inference.metropolis import MixtureKernel, Target, Walkers
from kermack.inference.mixture import fit_mixture
from kermack.inference.noisy_likelihood import Estimator, NoisyLikelihood
from kermack.inference.response_surface import Design

_NOISE = 0.9  # the best standard deviation of an estimate, for a good proposal (Pitt, Silva, Giordani and Kohn 2012)
_FALL, _TOLERANCE, _MOST_ROUNDS = 3.0, 0.2, 12  # for the surface
_HOPELESS = 200.0  # a fall in the log-prior
_USUAL_THINNING, _WARM_UP = 4, 100  # steps of a chain, for the first guess at the time
_CHECKED = 32  # draws at which the noise is measured


class ParticleKernel:
    """A ``chains.Kernel`` for a prior, as ``Target`` takes it, and the likelihood that ``estimator`` estimates.

    The search starts from the best of the ``guesses`` and of some draws from the prior, and follows one peak. ``rival``
    is a guess that proved to be about as high, and far from it. ``report`` hears the number of estimates that are
    about to be made, and their particles.
    """

    def __init__(
        self,
        log_prior: Callable[[np.ndarray], np.ndarray],
        draw_prior: Callable[[int, np.random.Generator], np.ndarray],
        estimator: Estimator,
        guesses: np.ndarray,
        chains: int,
        draws: int,
        rng: np.random.Generator,
        *,
        particles: int | None = None,
        report: Callable[[int, int], object] = lambda count, particles: None,
    ) -> None:
        self._rng, self._chains, size = rng, chains, guesses.shape[1]
        wide = draw_prior(2000, rng)
        floor = float(log_prior(wide).max()) - _HOPELESS
        box = np.array([wide.min(axis=0), wide.max(axis=0)]) + np.outer([-1, 1], np.ptp(wide, axis=0))

        def log_density(z: np.ndarray, count: int) -> np.ndarray:
            return Target(log_prior, lambda rows: estimator(rows, count), draw_prior).at(z, floor).log_density()

        self.likelihood = noisy = NoisyLikelihood(log_density, particles, _NOISE)
        self._report = lambda count: report(count, noisy.particles)
        starts = np.vstack([guesses, wide[: 4 * size + 4]])
        design = Design(noisy, evolve(noisy, starts, box, rng, lambda: None), box, _FALL, rng)
        design.refine([], _TOLERANCE, lambda left: None, _MOST_ROUNDS)
        self.rival, self.peak = design.rival(guesses), design.peak
        self.highest = design.top - float(log_prior(design.peak[None])[0])
        self._tune(rough := design.draws(max(2000, 200 * size), heat=1.15))
        self._report(chains * (_USUAL_THINNING * draws + _WARM_UP))

        target = Target(log_prior, lambda rows: estimator(rows, noisy.particles), draw_prior)
        points = target.at(design.draws(2 * chains + 8, heat=2.0))
        if not len(possible := np.flatnonzero(np.isfinite(points.loglik))):
            raise NoStart("The likelihood is zero around the best values that were found.")
        walkers = Walkers(target, points[np.resize(possible, chains)], rng)
        self._kernel = MixtureKernel(walkers, rough, fit_mixture(rough, rng).widened(3))
        # A lucky estimate holds a chain for longer than the rate of acceptance suggests.
        self.thinning = math.ceil(1.3 * self._kernel.thinning)

    def _tune(self, draws: np.ndarray) -> None:
        """Set the particles for the places where the chains will be."""
        for _ in range(3):
            readings = self.likelihood.read(self._rng.permutation(draws)[:_CHECKED])
            changed = self.likelihood.adjust(readings, may_fall=True)
            self.noise = readings.noise(self.likelihood.particles)
            if not changed:
                break

    def adapt(self, z: np.ndarray) -> None:
        self._tune(z.reshape(-1, z.shape[-1]))
        self._kernel.adapt(z)

    def run(self, draws: int, thinning: int, report: Callable[[float], None]) -> np.ndarray:
        self._report(self._chains * draws * thinning)
        return self._kernel.run(draws, thinning, report)
