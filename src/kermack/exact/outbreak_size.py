"""The final size distribution: the number of infections at absorption, carried as one more coordinate of the chain.

An acyclic chain is solved by forward substitution on its embedded jump chain, holding only one front of states in
memory. Some linear function of the state, its height, rises by at least 1 with every event. Each round of the sweep
hands the probability of the lowest states on to their successors, so a state is met once, after all that lead to it.
A chain with cycles is enumerated and solved by GTH elimination.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from kermack.distribution import Distribution
from kermack.errors import LimitError, UnsupportedError
from kermack.exact.ball import ball_final_size, ball_final_size_by
from kermack.exact.outbreak import closed_states, outbreak_process, outcome_distribution
from kermack.exact.size_by_level import LevelCounter, check_group, labelled, total_of
from kermack.jit import kernel
from kermack.markov import graphs, jump_process
from kermack.markov.jump_process import JumpProcess
from kermack.markov.state_space import (
    BAD_RATE,
    FULL,
    PAUSED,
    CompiledRates,
    explore,
    grown,
    locate,
    rates_at,
    state_limit,
)
from kermack.markov.stationary import ErgodicDecomposition
from kermack.markov.uniformisation import NEGLIGIBLE
from kermack.model.model import require_infected, require_whole_people
from kermack.model.wait_forms import with_clocks
from kermack.notes import warn_of
from kermack.progress import progress

if TYPE_CHECKING:
    import xarray as xr

    from kermack.model import Model

_MOST_SWEPT = 300_000_000
_MOVES_BETWEEN_INTERRUPTS = 10_000_000
_MOST_FRONT_CELLS = 40_000_000
_PMF_FULL = 3
_MOST_PADDED = 2_000_000


class UnboundedError(LimitError):
    """The final size has no upper bound, and no cap was given."""


@kernel
def _sweep(
    address: int,
    workspace: np.ndarray,
    slots: np.ndarray,
    rates: np.ndarray,
    changes: np.ndarray,
    key_changes: np.ndarray,
    rises: np.ndarray,
    infected: np.ndarray,
    fronts: np.ndarray,
    keys: np.ndarray,
    masses: np.ndarray,
    heights: np.ndarray,
    table: np.ndarray,
    pmf: np.ndarray,
    lost: np.ndarray,
    side: int,
    count: int,
    budget: int,
) -> tuple[int, int, int, int]:
    """Run rounds on the front ``side`` of the two. The last row of ``changes`` is zero: it carries a state over.

    ``lost`` gathers the mass that passed a cap and the mass that stopped with somebody infected. A round that finds
    no room has changed nothing, and is run again. Returns the status, the side, its count and the states met.
    """
    events, met, size = len(changes) - 1, 0, 16
    while count > 0 and met < budget:
        states, old_keys, mass, height = fronts[side], keys[side], masses[side], heights[side]
        ahead, new_keys, new_mass, new_height = fronts[1 - side], keys[1 - side], masses[1 - side], heights[1 - side]
        while size < 6 * count and size < len(table):
            size *= 2
        slots_in_use = table[:size]
        for slot in range(size):
            slots_in_use[slot] = -1
        lowest = np.inf
        for row in range(count):
            lowest = min(lowest, height[row])
        room, filled, passed, ended = min(size // 2, len(mass)) - events - 1, 0, 0.0, 0
        for row in range(count):
            if filled > room:
                break
            if mass[row] < NEGLIGIBLE:
                continue
            first, last, share = events, events + 1, mass[row]
            if height[row] < lowest + 0.999:
                total = rates_at(address, workspace, slots, rates, states, row)
                if np.isnan(total):
                    return BAD_RATE, side, count, met
                if total == 0:
                    if states[row, states.shape[1] - 1] >= len(pmf):
                        return _PMF_FULL, side, count, met
                    ended += 1
                    new_mass[len(mass) - ended] = row
                    room = min(room, len(mass) - ended - events - 2)
                    continue
                first, last, share = 0, events, mass[row] / total
                passed += share * rates[events]
                met += 1
            for event in range(first, last):
                flow = share * rates[event] if event < events else share
                if flow > 0:
                    key = old_keys[row] + key_changes[event]
                    to = np.uint64(locate(slots_in_use, ahead, new_keys, filled, key, states, row, changes, event))
                    if to == np.uint64(filled):
                        new_mass[to], new_height[to] = 0.0, height[row] + rises[event]
                        filled += 1
                    new_mass[to] += flow
        if filled > room:
            if size == len(table):
                return FULL, side, count, met
            size *= 2
            continue
        for each in range(ended):
            row = int(new_mass[len(mass) - 1 - each])
            pmf[states[row, states.shape[1] - 1]] += mass[row]
            for i in range(len(infected)):
                if infected[i] * states[row, i] > 0:
                    lost[1] += mass[row]
                    break
        lost[0] += passed
        side, count, size = 1 - side, filled, max(size // 2, 16) if size > 24 * filled else size
    return PAUSED, side, count, met


def _by_sweep(process: JumpProcess, rises: np.ndarray, limit: int) -> tuple[np.ndarray, float, float]:
    """The pmf of the last coordinate at the end, the chance of passing a cap, and the chance of never ending."""
    compiled = CompiledRates(process)
    jumps = (np.pad(process.changes, ((0, 1), (0, 0))), np.append(compiled.key_changes, 0), np.append(rises, 0.0))
    front = [process.start[None], np.array([compiled.first_key]), np.ones(1), np.zeros(1)]
    pmf, lost = np.zeros(1024), np.zeros(2)
    status, side, count, met, room, expected = FULL, 0, 1, 0, 1024, 0.0
    stride = _MOVES_BETWEEN_INTERRUPTS // max(len(rises), 1)
    with progress("Sweeping the states", 1) as report:
        while count > 0:
            if status == FULL:
                room *= 4
                if room * (len(process.start) + 4) > _MOST_FRONT_CELLS * max(1, limit / _MOST_SWEPT):
                    raise jump_process.too_large(process, limit)
                pairs = [np.stack([grown(each, room)] * 2) for each in front]
                table = np.empty(2 * room, np.int32)
            budget = min(stride, limit + 1 - met)
            arrays = (*compiled.arguments, *jumps, process.carriers, *pairs, table, pmf, lost)
            arguments: tuple[Any, ...] = (*arrays, side, count, budget)
            status, side, count, more = _sweep(*arguments)
            if status == BAD_RATE:
                compiled.refuse_rate()
            if status == _PMF_FULL:
                pmf = np.pad(pmf, (0, len(pmf)))
            front, met = [pair[side, :count] for pair in pairs], met + more
            # States too unlikely for a double are skipped, so a vast space may still be quick: it gets a trial.
            if count > 0 and met >= stride and not expected:
                expected = 10 ** min(jump_process.log10_states(process), 300)
            if met > limit or (count > 0 and expected > limit and met >= 3 * stride):
                raise jump_process.too_large(process, limit)
            report(met / expected if expected else 0)
    return pmf, float(lost[0]), float(lost[1])


def _refuse_endless_infections(process: JumpProcess, max_states: int | None) -> None:
    """Where the jumps alone do not bound the infections, the rates still may: look for one on a cycle."""
    space = explore(process, max_states)
    labels, _ = closed_states(space)
    rows, columns = graphs.entry_rows(space.rates), space.rates.indices
    rises = np.maximum(space.cases[columns] - space.cases[rows], 0)
    if rises[labels[rows] == labels[columns]].any():
        raise UnboundedError(
            "The final size has no upper bound, because infections can recur without end. Give a cap on their number, "
            "as in cap=1000, cap={'final_size': 1000} or --cap 1000. The result reports the chance of passing it."
        )


def _by_elimination(process: JumpProcess, max_states: int | None) -> tuple[np.ndarray, float, float]:
    space = explore(process, max_states)
    ends = ErgodicDecomposition(space.with_sink()).entry(np.append(space.start, 0))
    return np.bincount(space.states[:, -1], ends[:-1]), float(ends[-1]), float(ends[:-1] @ ~space.over)


def _solve(process: JumpProcess, max_states: int | None) -> tuple[np.ndarray, float, float]:
    if (rises := jump_process.potential_rises(process.changes)) is None:
        return _by_elimination(process, max_states)
    return _by_sweep(process, rises, state_limit(max_states, _MOST_SWEPT))


def _counting_process(model: Model, cap: jump_process.CapOption, max_states: int | None) -> tuple[JumpProcess, float]:
    """The capped process whose last coordinate counts infections, and a bound on that count from its jumps."""
    if "fixed" in model.flat.features:
        raise UnsupportedError(
            "With fixed waits ('after fixed'), the final size is exact only for a closed epidemic with a first case, "
            "mass action and no cap, among up to 2,000 susceptibles of one kind or a few dozen of several. Write "
            "'after erlang(mean, stages)', which comes close, or use km.outcomes or km.simulate."
        )
    uncounted = outbreak_process(model, "The final size", cap)
    counting = uncounted.counting()
    count = (np.arange(len(counting.start)) == len(uncounted.start)).astype(np.int64)
    process = jump_process.with_caps(counting, cap, ("final_size", count))
    top = jump_process.upper_bound(process, count) if uncounted.carriers @ uncounted.start else 0
    if top == math.inf:
        _refuse_endless_infections(jump_process.with_caps(uncounted, cap), max_states)
    return process, top


def _final_size_by(model: Model, by: str, cap: jump_process.CapOption, max_states: int | None) -> xr.DataArray:
    flat = require_infected(with_clocks(model), "The final size")
    by = check_group(flat, by)
    if flat.delays and cap is None:
        require_whole_people(flat, "An exact method")
        if (law := ball_final_size_by(flat, by, state_limit(max_states, _MOST_SWEPT))) is not None:
            warn_of(flat.role_notes)
            return labelled(law, flat, by)
    process, top = _counting_process(model, cap, max_states)
    if top == math.inf:  # only the rates bound it
        top = len(np.trim_zeros(_solve(process, max_states)[0], "b"))
    counter = LevelCounter(process, by, int(top))
    pmf, beyond, never_ends = _solve(counter.process, max_states)
    law = counter.joint(pmf)
    total = outcome_distribution(process, "final size", total_of(law), beyond, never_ends)
    return labelled(law, flat, by, total.beyond, total.notes)


@overload
def final_size(
    model: Model, *, by: None = None, cap: jump_process.CapOption = None, max_states: int | None = None
) -> Distribution: ...
@overload
def final_size(
    model: Model, *, by: str, cap: jump_process.CapOption = None, max_states: int | None = None
) -> xr.DataArray: ...
def final_size(
    model: Model, *, by: str | None = None, cap: jump_process.CapOption = None, max_states: int | None = None
) -> Distribution | xr.DataArray:
    """The distribution of the number of new infections of hosts in an outbreak. Initial cases are left out.

    Parameters
    ----------
    model : Model
        A model of whole people whose rates do not change with time.
    by : str, optional
        A group, for the joint law of the numbers infected at its levels.
    cap : int or dict, optional
        Where infections can recur without end, it must bound their number. A dict caps just what it names.
    max_states : int, optional
        The number of states past which the question is refused with ``LimitError``.
        By default it is 300 million for a chain with no cycles, which is swept, and 5 million for any other.

    Returns
    -------
    Distribution
        Each probability above 1e-290 has a small relative error. ``beyond`` is the chance of passing the cap.
        With fixed or drawn waits, a closed epidemic among up to 2,000 susceptibles of one kind, or a few dozen of
        several, is solved by Ball's method, to about 1e-12. Other models with drawn waits are solved in stages, and
        ``notes`` states the error.
    DataArray
        With ``by``: the probabilities, over a dimension for each level. ``attrs`` holds ``beyond`` and ``notes``.
    """
    if by is not None:
        return _final_size_by(model, by, cap, max_states)
    flat = require_infected(with_clocks(model), "The final size")
    if flat.delays and cap is None:
        require_whole_people(flat, "An exact method")
        if (pmf := ball_final_size(flat, state_limit(max_states, _MOST_SWEPT))) is not None:
            warn_of(flat.role_notes)
            return Distribution(np.arange(len(pmf)), pmf, "final size")
    process, top = _counting_process(model, cap, max_states)
    pmf, beyond, never_ends = _solve(process, max_states)
    pmf = np.trim_zeros(pmf, "b")
    if len(pmf) <= top <= _MOST_PADDED:
        pmf = np.pad(pmf, (0, int(top) + 1 - len(pmf)))
    return outcome_distribution(process, "final size", pmf, beyond, never_ends)
