"""Metropolis–Hastings for many chains in lockstep, so that the likelihood is always asked for a batch.

Both moves are reversible with respect to a fitted mixture q, so both are accepted by the ratio of the importance
weights π/q. A *jump* is an independent draw from q (Tierney 1994). It crosses between modes, and so weights them. A
*step* stays near, in the shape of the local component, and keeps a chain moving wherever q fits badly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kermack.inference.mixture import Mixture, fit_mixture
from kermack.inference.transport import Straightening

_ACCEPTANCE = 0.3  # of steps
_SIZE_SPREAD = 0.8  # the standard deviation of the logarithm of a step's size, since no one size suits every place
_MOST_JUMPS = 32  # between two steps
_MOST_FITTED = 8000
_SIMPLER = 0.3  # the mean log-density that straight coordinates may cost: their tails are the better covered
_HOPELESS = 100.0  # a fall in log-density


@dataclass(frozen=True)
class Target:
    """A posterior over unbounded coordinates. Each function takes ``[point, coordinate]``, and may give −∞.

    ``unfold`` leads to those coordinates from the ones in which chains move, and keeps volumes.
    """

    log_prior: Callable[[np.ndarray], np.ndarray]
    loglik: Callable[[np.ndarray], np.ndarray]
    draw_prior: Callable[[int, np.random.Generator], np.ndarray]
    unfold: Callable[[np.ndarray], np.ndarray] = np.asarray

    def at(self, z: np.ndarray, floor: float = -math.inf) -> Points:
        """Where the log-prior is at or below ``floor``, the density is taken as 0 and the likelihood is not asked."""
        prior = self.log_prior(own := self.unfold(z))
        loglik, allowed = np.full(len(z), -np.inf), (prior > floor) & (prior < np.inf)
        if allowed.any():
            loglik[allowed] = self.loglik(own[allowed])
        return Points(z, np.where(allowed, prior, -np.inf), np.where(np.isfinite(loglik), loglik, -np.inf))


@dataclass(frozen=True)
class Points:
    """Rows of coordinates, with their log-densities."""

    z: np.ndarray
    log_prior: np.ndarray
    loglik: np.ndarray

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: np.ndarray) -> Points:
        return Points(self.z[rows], self.log_prior[rows], self.loglik[rows])

    def __add__(self, other: Points) -> Points:
        return Points(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def log_density(self, power: float = 1.0) -> np.ndarray:
        """With the likelihood raised to ``power``, which is above 0."""
        return self.log_prior + power * self.loglik


class Walkers:
    """The present ``points`` of some chains, and the two moves. ``rate`` is the share of the last jumps accepted."""

    def __init__(self, target: Target, points: Points, rng: np.random.Generator, size: float = 0.5) -> None:
        self.target, self.points, self.rng, self.size, self.rate = target, points, rng, size, 1.0

    def aim(self, mixture: Mixture, power: float = 1.0) -> None:
        """Set the proposal and the power of the likelihood. Call it again whenever ``points`` are replaced."""
        self.mixture, self._power = mixture, power
        self._weights = self.log_weights(self.points)
        # Heavy tails propose absurd rates, which are the slowest to solve, and which the prior alone rules out.
        self._floor = float(self.points.log_density(power).min() - power * self.points.loglik.max()) - _HOPELESS

    def log_weights(self, points: Points) -> np.ndarray:
        return points.log_density(self._power) - self.mixture.log_density(points.z)

    def _consider(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        """Offer each chain its proposals in turn. Gives the path ``[turn, chain, coordinate]`` and the share taken."""
        chains, offered = len(self.points), self.target.at(z, self._floor)
        pool, weights = self.points + offered, np.append(self._weights, self.log_weights(offered))
        bars = (weights[chains:] + self.rng.standard_exponential(len(z))).reshape(-1, chains)
        rows = np.arange(len(pool)).reshape(-1, chains)
        path = rows.copy()
        for turn, bar in enumerate(bars):
            path[turn + 1] = np.where(bar > weights[path[turn]], rows[turn + 1], path[turn])
        self.points, self._weights = pool[path[-1]], weights[path[-1]]
        return pool.z[path[1:]], float((path[1:] == rows[1:]).mean())

    def jump(self, times: int = 1) -> np.ndarray:
        """Proposals that do not depend on the state can all be scored at once, however few the chains are."""
        path, self.rate = self._consider(self.mixture.draw(times * len(self.points), self.rng))
        return path

    def step(self, gain: float = 0.0) -> np.ndarray:
        """A ``gain`` tunes the size, which only a warm-up may do."""
        sizes = np.minimum(self.size * self.rng.lognormal(0, _SIZE_SPREAD, len(self.points)), 1)
        path, rate = self._consider(self.mixture.step(self.points.z, sizes, self.rng))
        self.size = min(self.size * math.exp(gain * (rate - _ACCEPTANCE)), 1.0)
        return path


def defended(mixture: Mixture, fallback: Mixture) -> Mixture:
    """A defensive mixture (Hesterberg 1995): a chain sticks wherever the proposal is much thinner than the target."""
    return Mixture.joined([(0.85, mixture), (0.07, mixture.widened(2)), (0.08, fallback)])


class MixtureKernel:
    """A ``chains.Kernel`` of jumps and steps. Its chains may move in coordinates in which ridges are straight.

    The proposal is first fitted to the ``particles``. ``fallback`` covers every region that was ever found.
    """

    def __init__(self, walkers: Walkers, particles: np.ndarray, fallback: Mixture) -> None:
        self._walkers, self._target, self._fallback = walkers, walkers.target, fallback
        self._seen = np.empty((0, walkers.points.z.shape[1]))
        self._to_z: Callable[[np.ndarray], np.ndarray] = np.asarray
        self.adapt(particles)

    def _warm_up(self, mixture: Mixture, fallback: Mixture) -> None:
        """Tune the steps, and share the work between the two moves by how well jumps do."""
        walkers, rates = self._walkers, []
        walkers.aim(defended(mixture, fallback))
        for _ in range(4):
            walkers.jump(_MOST_JUMPS // 2)
            rates.append(walkers.rate)
            for _ in range(1 if walkers.rate > 0.4 else 10):
                walkers.step(gain=0.5)
        rate = float(np.mean(rates))
        self._jumps = min(max(round(120 * rate**2), 1), _MOST_JUMPS)
        self.thinning = min(math.ceil(1.2 / max(rate, 0.01)), 8)

    def adapt(self, z: np.ndarray) -> None:
        walkers, rng = self._walkers, self._walkers.rng
        self._seen = np.concatenate([rng.permutation(z.reshape(-1, z.shape[-1])), self._seen[::2]])[:_MOST_FITTED]
        mixture, fallback, now = fit_mixture(self._seen, rng), self._fallback, self._to_z(walkers.points.z)
        self._to_z = np.asarray
        if straightening := Straightening(np.unique(self._seen, axis=0)):
            straight = fit_mixture(u := straightening.forward(self._seen), rng)
            if straight.log_density(u).mean() > mixture.log_density(self._seen).mean() - _SIMPLER:
                mixture, now, self._to_z = straight, straightening.forward(now), straightening.inverse
                fallback = fit_mixture(straightening.forward(fallback.draw(_MOST_FITTED // 4, rng)), rng)
        walkers.target, walkers.points = replace(self._target, unfold=self._to_z), replace(walkers.points, z=now)
        self._warm_up(mixture, fallback)

    def run(self, draws: int, thinning: int, report: Callable[[float], None]) -> np.ndarray:
        kept, done = [], 0
        while done < draws * thinning:
            path = np.concatenate([self._walkers.jump(self._jumps), self._walkers.step()])
            kept.append(path[(-done - 1) % thinning :: thinning].copy())
            done += len(path)
            report(done / (draws * thinning))
        return np.array([self._to_z(chain) for chain in np.concatenate(kept)[:draws].swapaxes(0, 1)])
