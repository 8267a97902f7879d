"""Households of two: the times that were seen, and their likelihood (Becker 1989, after Bailey 1975).

X is the latent period and Y the infectious period, which runs from U to W. Infection passes at rate β while it lasts.
"""

import math
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from kermack.errors import DataError, listing, warn
from kermack.households.sheets import TIMES, Data, Sheet
from kermack.households.waits import Gamma, Wait, log_integrals
from kermack.tables.cells import as_cell, kind
from kermack.tables.dates import read_dates
from kermack.tables.options import without_options

_NODES = 48
_GRID = 4096
# The Fourier transform's rounding hides densities below this.
_FLOOR = 1e-13


@dataclass(frozen=True)
class Tally:
    """Distinct rows of ``values``, and the households that have each."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, *columns: np.ndarray) -> "Tally":
        values, which = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        return cls(values, np.bincount(which.ravel(), weights, len(values)))

    def moments(self) -> tuple[float, float]:
        """The mean and standard deviation of the first column."""
        mean = np.average(self.values[:, 0], weights=self.weights)
        return float(mean), math.sqrt(np.average((self.values[:, 0] - mean) ** 2, weights=self.weights))


@dataclass(frozen=True)
class Pairs:
    """``twins`` holds the gaps between two primaries. ``chains`` holds those of chains 1-1, and the first case's Y.

    ``singles`` has the Y of cases who infected nobody, and ``periods`` every Y. A Y that was not seen is 0.
    """

    households: int
    twins: Tally
    chains: Tally
    singles: Tally
    periods: Tally


def _times(sheet: Sheet) -> np.ndarray:
    """The four times. Dates become days, and one order of day and month must fit them all."""
    headers = {name: header for name in TIMES if (header := sheet.find(name)) and not sheet.blank(header).all()}
    cells = {
        (name, row): as_cell(sheet.frame[header].iloc[row])
        for name, header in headers.items()
        if sheet.frame[header].dtype.kind not in "biuf"
        for row in np.flatnonzero(~sheet.blank(header)).tolist()
    }
    if not any(kind(cell) == "date" for cell in cells.values()):
        times = np.array([sheet.numbers(name) for name in TIMES])
        sheet.refuse(np.isinf(times).any(axis=0), "a time is infinite. Leave it empty where it was not seen.")
        return times
    if numeric := headers.keys() - {name for name, _ in cells}:
        raise DataError(
            f"{sheet.source} has numbers in {listing(sorted(numeric))}, but dates beside them. Use one kind."
        )
    rows = {cell: row for (_, row), cell in reversed(cells.items())}
    with without_options():
        dates = read_dates(list(cells.values()), lambda cell: sheet.place(rows[cell]))
    for notice in dates.notices:
        warn(notice)
    times, origin = np.full((len(TIMES), len(sheet.frame)), np.nan), min(dates.moments.values())
    for (name, row), cell in cells.items():
        times[TIMES.index(name), row] = (dates.moments[cell] - origin) / timedelta(days=1)
    return times


def read_pairs(data: Data, design: str) -> Pairs:
    sheet = Sheet(data)
    sheet.require("primaries", "to say whether a household had 1 or 2 primary cases")
    primaries, weights = sheet.counts("primaries"), sheet.weights()
    sheet.refuse(~np.isin(primaries, (1, 2)), "primaries must be 1 or 2 in a household of two.")
    start1, end1, start2, end2 = _times(sheet)
    if design == "constant" and np.isnan(end1).all():
        end1, end2 = start1, start2  # with a fixed Y, starts are as far apart as ends
    both = (primaries == 2) | ~np.isnan(start2) | ~np.isnan(end2)
    needed = {"end1": (end1, both), "end2": (end2, both)}
    periods = np.zeros((2, len(weights)))
    if design == "observed":
        needed |= {"start1": (start1, True), "end1": (end1, True), "start2": (start2, both)}
        periods = np.array([end1 - start1, end2 - start2])
    for name, (values, wanted) in needed.items():
        other = ' If only the ends were seen, use the design "isolation" or "constant".' * name.startswith("start")
        sheet.refuse(np.isnan(values) & wanted, f'{name} is empty, but the design "{design}" needs it here.{other}')
    if design == "observed":
        for case, period in enumerate(periods, 1):
            sheet.refuse(period <= 0, f"end{case} is not after start{case}. An infectious period must last some time.")
    gaps = start2 - start1 if design == "observed" else end2 - end1
    kinds = (primaries == 2, both & (primaries == 1), ~both)
    twins, chains, singles = (each & (weights > 0) for each in kinds)
    if not chains.any():
        raise DataError(
            f"{sheet.source} has no household in which one primary case infected the other member. Only those tell "
            "the length of the latent period."
        )
    seen = (periods > 0) & (weights > 0)
    return Pairs(
        int(weights.sum()),
        Tally.of(weights[twins], np.abs(gaps[twins])),
        Tally.of(weights[chains], gaps[chains], periods[0, chains]),
        Tally.of(weights[singles], periods[0, singles]),
        Tally.of(np.broadcast_to(weights, periods.shape)[seen], periods[seen]),
    )


def exposure(z: np.ndarray, y: np.ndarray, parabolic: bool) -> np.ndarray:
    """The infectiousness up to time z of a period y, without the factor β: ∫ 1, or ∫ z(y − z)."""
    return z * z * (y / 2 - z / 3) if parabolic else z


def timed_loglik(pairs: Pairs, beta: float, latent: Wait, fixed: float | None, parabolic: bool, detail: int) -> float:
    """The log-likelihood given each first case's Y: as it was seen, or else ``fixed``.

    Two primaries give ∫ f(x + gap) f(x) dx, one case gives e^(−βy), and a chain gives ∫₀^y βe^(−βz) f(gap − z) dz.
    """
    apart, gaps = pairs.twins.values[:, :1], pairs.chains.values[:, :1]
    y, alone = (each if fixed is None else each + fixed for each in (pairs.chains.values[:, 1:], pairs.singles.values))

    def twin(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return latent.log_density(x) + latent.log_density(x + apart[rows])

    def chain(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        z = gaps[rows] - x
        logs = latent.log_density(x) - beta * exposure(z, y[rows], parabolic)
        return logs + np.log(np.maximum(z * (y[rows] - z), 1e-300)) if parabolic else logs

    low = np.maximum(latent.lowest, latent.mean - 8 * latent.sd - apart[:, 0])
    twins = log_integrals(twin, low, np.full(len(low), latent.highest), _NODES * detail)
    chains = log_integrals(chain, np.maximum(gaps - y, latent.lowest)[:, 0], gaps[:, 0], _NODES * detail)
    escapes = -beta * exposure(alone, alone, parabolic)[:, 0]
    return float(
        pairs.twins.weights @ twins + pairs.chains.weights @ (chains + math.log(beta)) + pairs.singles.weights @ escapes
    )


def _log_densities(transform: np.ndarray, span: float, x: np.ndarray) -> np.ndarray:
    """A density at x, from its characteristic function at multiples of 2π/span, by FFT and cubic interpolation."""
    count = 2 * (len(transform) - 1)
    grid = np.fft.irfft(transform.conj()) * (count / span)
    cell, t = np.divmod(x * (count / span), 1.0)
    a, b, c, d = (grid.take(cell.astype(int) + shift, mode="wrap") for shift in (-1, 0, 1, 2))
    density = t * (t - 1) * (d * (t + 1) - a * (t - 2)) / 6 + (t + 1) * (t - 2) * (b * (t - 1) - c * t) / 2
    return np.log(np.maximum(density, _FLOOR))


def isolation_loglik(pairs: Pairs, beta: float, latent: Wait, infectious: Gamma, detail: int) -> float:
    """The log-likelihood where only the ends were seen.

    A chain's gap is X + Y − A, where A is what remained of the first case's period when infection passed, and
    E[e^(−itA); infection] = β (E e^(−itY) − E e^(−βY)) / (β − it). One inverse transform gives the density for every
    household, in place of a triple integral for each.
    """
    apart, gaps = pairs.twins.values[:, 0], pairs.chains.values[:, 0]
    span = latent.highest + infectious.highest + 8 * latent.sd + max(np.abs(gaps).max(), apart.max(initial=0))
    t = np.arange(_GRID * detail // 2 + 1) * (2 * math.pi / span)
    period, log_escape = infectious.characteristic(t), infectious.log_escape(beta)
    whole = latent.characteristic(t) * period
    chains = _log_densities(whole * beta * (period.conj() - math.exp(log_escape)) / (beta - 1j * t), span, gaps)
    twins = _log_densities(whole * whole.conj(), span, apart)
    return float(pairs.twins.weights @ twins + pairs.chains.weights @ chains + pairs.singles.weights.sum() * log_escape)
