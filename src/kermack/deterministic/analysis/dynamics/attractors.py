"""``attractor`` and ``forcing_diagram``: what the solution does in the long run, found by following it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kermack.deterministic.analysis.dynamics.forcing import forcing_period
from kermack.deterministic.analysis.dynamics.recurrence import LONGEST
from kermack.deterministic.analysis.dynamics.sweeps import Sweep
from kermack.deterministic.analysis.dynamics.watching import Verdict, watch_forced, watch_free
from kermack.ensemble.arguments import check_count, check_positive
from kermack.errors import ModelError, UnsupportedError, warn
from kermack.model import Model
from kermack.model.flat import Flat
from kermack.model.value import require_model
from kermack.progress import progress

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_YEAR = {"year": 1, "month": 12, "week": 52.18, "day": 365.25}
_YEARLY = {1: "annual", 2: "biennial", 3: "triennial"}


@dataclass(frozen=True, eq=False, repr=False)
class Attractor(Verdict):
    """The motion that the solution ends in. ``kind`` is ``equilibrium``, ``cycle`` or ``irregular``.

    A cycle has a ``period`` in model time, which under forcing is ``multiple`` times the ``forcing_period``. The arrays
    ``times`` and ``infected`` hold the last stretch of the solution, and ``strobe`` the infected at the start of each
    forcing period in it. They are shares where the population has no steady size, and the first compartment where
    nobody is named as infected. ``settled`` is False where the solution was still closing in when last seen.
    """

    forcing_period: float | None
    unit: str | None

    @property
    def name(self) -> str:
        """``annual``, ``biennial``, ``triennial`` or ``4-year`` under yearly forcing; or ``period-2``, or the kind."""
        if self.multiple is None or self.forcing_period is None:
            return self.kind
        years = (_YEAR.get((self.unit or "").lower().removesuffix("s"), 0),) if self.unit else (1, 365.25)
        if any(abs(self.forcing_period - year) < 0.005 * year for year in years):
            return _YEARLY.get(self.multiple, f"{self.multiple}-year")
        return f"period-{self.multiple}"

    @property
    def lowest(self) -> float:
        return float(self.infected.min())

    @property
    def highest(self) -> float:
        return float(self.infected.max())

    @property
    def description(self) -> str:
        if self.kind == "equilibrium":
            text = "the infection dies out" if self.endemic is False else "an equilibrium"
            text += "" if self.endemic is False else f", with {self.quantity} at {self.infected[-1]:.6g}"
        else:
            text = f"irregular, with no period of up to {LONGEST} waves"
            if self.period:
                text = f"{self.name} cycle" if self.multiple else "limit cycle"
                text += f" of period {self.period:.6g}{f' ({self.unit})' if self.unit else ''}"
            text += f", with {self.quantity} from {self.lowest:.4g} to {self.highest:.4g}"
            text = f"the infection dies out, and the rest is a {text}" if self.endemic is False else text
        return text + ("" if self.settled else f" (still settling at time {self.times[-1]:.6g})")

    def plot(self, ax: Axes | None = None) -> Axes:
        from kermack.deterministic.analysis.dynamics.plots import draw_attractor

        return draw_attractor(self, ax)

    def to_dict(self) -> dict[str, Any]:
        keys = "kind name period multiple forcing_period endemic settled quantity lowest highest description"
        return {key: getattr(self, key) for key in keys.split()}

    def __repr__(self) -> str:
        return f"<Attractor: {self.description}>"


@dataclass(frozen=True, eq=False, repr=False)
class ForcingDiagram:
    """The ``attractors`` at the ``values`` of ``parameter``."""

    parameter: str
    values: np.ndarray
    attractors: list[Attractor]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the infected once each forcing period: one dot for an annual cycle, two for a biennial one."""
        from kermack.deterministic.analysis.dynamics.plots import draw_forcing

        return draw_forcing(self, ax)

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        rows = pd.DataFrame([each.to_dict() for each in self.attractors]).drop(columns=["description", "quantity"])
        rows.insert(0, f"value of {self.parameter}", self.values)
        return rows

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"attractors": [each.to_dict() | {"strobe": each.strobe} for each in self.attractors]}

    def __repr__(self) -> str:
        names = [each.name for each in self.attractors]
        starts = [i for i, name in enumerate(names) if not i or name != names[i - 1]]
        lines = [
            f"{self.values[a]:.6g}{f' to {self.values[b - 1]:.6g}' if b > a + 1 else ''}: {names[a]}"
            for a, b in zip(starts, [*starts[1:], len(names)], strict=True)
        ]
        return "\n  ".join([f"Attractors by {self.parameter}", *lines])


def attractor(model: Model, *, period: float | None = None) -> Attractor:
    """Follow the equations from the model's start until they rest or repeat.

    Under periodic rates or ``every`` actions, the state is compared once each forcing ``period``, which is read from
    the model unless given. Otherwise it is compared each time the infected rise through the middle of their range.
    Other starts may lead to other attractors. ``irregular`` covers chaos, quasi-periodic motion and very long cycles.
    """
    flat = require_model(model)
    _warn_of_noise(flat)
    return find_attractor(model, period)


def _warn_of_noise(flat: Flat) -> None:
    if flat.noises:
        warn("Noise can change where a model ends up. This is the attractor of its equations without noise.")


def find_attractor(model: Model, period: float | None = None) -> Attractor:
    flat = model.flat
    period = forcing_period(flat) if period is None else check_positive("period", period)
    if period is None:
        raise UnsupportedError(
            "attractor cannot see that the rates repeat in time. If they do, or if they end up constant, give "
            "period=. Otherwise follow the model with solve."
        )
    verdict = watch_forced(model, period) if period else watch_free(model)
    return Attractor(**vars(verdict), forcing_period=period or None, unit=model.unit)


def forcing_diagram(
    model: Model, parameter: str, span: tuple[float, float], *, points: int = 61, period: float | None = None
) -> ForcingDiagram:
    """The attractor at evenly spaced values of ``parameter``, each reached from the model's own start."""
    sweep = Sweep.of(require_model(model), parameter, span)
    values = np.linspace(sweep.low, sweep.high, check_count("points", points, 2))
    if period is None and all(forcing_period(model.set({parameter: value}).flat) == 0 for value in values[[0, -1]]):
        raise ModelError(
            "forcing_diagram needs a model with periodic rates or 'every' actions, and this one has none in the range. "
            "For its equilibria and Hopf points, use bifurcation."
        )
    _warn_of_noise(model.flat)
    attractors = []
    with progress("Following attractors", len(values)) as update:
        for value in values:
            found = find_attractor(model.set({parameter: value}), period)
            attractors.append(replace(found, strobe=found.strobe if found.strobe.size else found.infected[-1:]))
            update(len(attractors))
    return ForcingDiagram(sweep.name, values, attractors)
