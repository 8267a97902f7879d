"""What is estimated, and the coordinates in which the search moves."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from kermack.errors import ModelError

# An end that a coordinate cannot reach (0 on the log scale, or infinity) is stood in for this far from the start.
LOG_REACH = 20.0
LINEAR_REACH = 1e7
_SEAM_WIDTH = 1e-8  # keeps a piece's ends clear of the rounding that decides on which side of a seam a value falls


@dataclass(frozen=True)
class Parameter:
    """A free parameter, which lies from ``low`` to ``high``.

    On the ``"log"`` scale the search moves by factors and never meets 0. On the ``"linear"`` scale it can rest on
    either bound, and ``size`` is a change that matters: by default the width of the bounds, else the start, else 1.
    On the log scale, the points that stand in for 0 and infinity lie ``reach`` below and above the start's logarithm.
    ``seams`` are the values, in rising order, at which the likelihood may jump or have a corner.
    """

    name: str
    start: float
    _: KW_ONLY
    low: float = -math.inf
    high: float = math.inf
    scale: Literal["linear", "log"] = "linear"
    size: float | None = None
    reach: tuple[float, float] = (LOG_REACH, LOG_REACH)
    seams: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise ModelError(f"The bounds of '{self.name}' are {self.low:g} and {self.high:g}. Give the lower first.")
        if not (math.isfinite(self.start) and self.low <= self.start <= self.high):
            raise ModelError(
                f"'{self.name}' starts at {self.start:g}, outside its bounds {self.low:g} to {self.high:g}. "
                "Start it between them."
            )
        if self.scale == "log" and self.start <= 0:
            raise ModelError(f"'{self.name}' is positive, so it cannot start at {self.start:g}. Start it above 0.")


@dataclass(frozen=True)
class Derived:
    """A function of the parameters (an array, in their order) that gets its own error and interval, such as R0.

    ``low`` and ``high`` are reported where the data set no limit. Use the ``"log"`` scale for a positive quantity
    that may be uncertain by a large factor.
    """

    name: str
    function: Callable[[np.ndarray], float]
    _: KW_ONLY
    low: float = -math.inf
    high: float = math.inf
    scale: Literal["linear", "log"] = "linear"

    def coordinate(self, value: float) -> float:
        """The increasing function of the quantity along which its profile is followed."""
        if self.scale == "linear" or math.isnan(value):
            return value
        return math.log(value) if value > 0 else -math.inf

    def value(self, coordinate: float) -> float:
        return math.exp(coordinate) if self.scale == "log" else coordinate


def _unit(parameter: Parameter) -> float:
    if parameter.scale == "log":
        return 1.0
    width = parameter.high - parameter.low
    return parameter.size or (width if math.isfinite(width) else abs(parameter.start) or 1.0)


class Space:
    """The box of coordinates z in which a step of 1 is a large change in any parameter x.

    ``home`` is the start. ``open_low`` and ``open_high`` mark the sides that stand in for an end out of reach.
    """

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = tuple(parameters)
        self.names = tuple(each.name for each in parameters)
        self.logarithmic = np.array([each.scale == "log" for each in parameters], dtype=bool)
        self._units = np.array([_unit(each) for each in parameters], dtype=float)
        lows = np.array([each.low for each in parameters], dtype=float)
        self.least = np.where(self.logarithmic, np.maximum(lows, 0), lows)
        self.most = np.array([each.high for each in parameters], dtype=float)
        self.home = self.coordinates(np.array([each.start for each in parameters], dtype=float))
        self._low, self._high = low, high = self.coordinates(self.least), self.coordinates(self.most)
        self.open_low, self.open_high = np.isinf(low), np.isinf(high)
        down, up = np.where(self.logarithmic, np.reshape([each.reach for each in parameters], (-1, 2)).T, LINEAR_REACH)
        self.low = np.where(self.open_low, self.home - down, low)
        self.high = np.where(self.open_high, self.home + up, high)
        self.seams = {j: self._seams(j, each.seams) for j, each in enumerate(parameters) if each.seams}

    def _seams(self, j: int, values: Sequence[float]) -> np.ndarray:
        z = np.array([self.coordinates(np.full(len(self.home), float(value)))[j] for value in values])
        return z[(z > self.low[j] + 3 * _SEAM_WIDTH) & (z < self.high[j] - 3 * _SEAM_WIDTH)]

    def piece(self, z: np.ndarray, free: np.ndarray) -> "Space":
        """The part of the box around z that holds no seam of the coordinates ``free``."""
        piece = copy.copy(self)
        piece.low, piece.high = self.low.copy(), self.high.copy()
        for j in self.seams.keys() & free.tolist():
            seams = self.seams[j]
            piece.low[j] = np.max(seams[seams < z[j]] + _SEAM_WIDTH, initial=self.low[j])
            piece.high[j] = np.min(seams[seams >= z[j]] - _SEAM_WIDTH, initial=self.high[j])
        return piece

    def across(self, z: np.ndarray, j: int, side: int) -> np.ndarray | None:
        """z with coordinate j just past the next seam below (``side`` −1) or above (+1), if there is one."""
        beyond = self.seams[j][(self.seams[j] >= z[j]) == (side > 0)]
        if not len(beyond):
            return None
        return np.where(np.arange(len(z)) == j, beyond[0 if side > 0 else -1] + side * _SEAM_WIDTH, z)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(x, 0), out=x / self._units, where=self.logarithmic)

    def values(self, z: np.ndarray) -> np.ndarray:
        x = np.exp(z, out=z * self._units, where=self.logarithmic)
        # A parameter that rests on a bound gets that bound exactly, whatever the rounding.
        return np.where(z <= self._low, self.least, np.where(z >= self._high, self.most, x)).clip(self.least, self.most)

    def inward(self, z: np.ndarray) -> np.ndarray:
        """+1 or −1, the way back, for each coordinate that rests on a stand-in for an end out of reach; else 0."""
        return (self.open_low & (z <= self.low)) * 1.0 - (self.open_high & (z >= self.high))

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """dx/dz."""
        return np.exp(z, out=self._units.copy(), where=self.logarithmic)
