"""The reachable state space of a jump process and its sparse rate matrix, by compiled breadth-first search.

States are rows of an integer array, found again through a hash table with linear probing. A row's key is a random
linear function of it, so a jump changes the key by a constant; rows are still compared in full.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from scipy import sparse

from kermack.codegen.program import call, compile_program
from kermack.errors import ModelError
from kermack.expr import terms
from kermack.jit import inner, kernel
from kermack.markov import jump_process
from kermack.markov.jump_process import JumpProcess, compartment_states, reduce_model
from kermack.model.model import require_model
from kermack.validation import check_count, check_positive

if TYPE_CHECKING:
    import pandas as pd

PAUSED, FULL, BAD_RATE = 0, 1, 2
# The limit on states falls where each has more coordinates or moves than this.
_CELLS_A_STATE, _MOVES_A_STATE = 10, 6
_TRIAL = 200_000  # the states met before a search may be given up
_MOST_STATES = 5_000_000


class CompiledRates:
    """The rates of a process as machine code. ``arguments`` is what a kernel passes on to ``rates_at``."""

    def __init__(self, process: JumpProcess) -> None:
        self.process = process
        outputs, inputs = process.outputs()
        self._program = program = compile_program(process.flat, {"rates": outputs})
        workspace = program.workspace(process.flat)
        for index in terms.leaves(outputs, "input"):
            workspace[program.slot["input"] + index] = inputs[index]
        program.run("prepare", workspace)
        slots = np.array([program.slot[leaf.op] + leaf.value for leaf in process.leaves], np.int64)
        self._rates = workspace[program.slot["rates"] :][: len(outputs)]
        self.arguments = (program.address["rates"], workspace, slots, self._rates)
        hash_weights = np.random.default_rng(0).integers(-(2**63), 2**63, len(process.start))
        self.first_key, self.key_changes = (process.start[None] @ hash_weights)[0], process.changes @ hash_weights

    def refuse_rate(self) -> NoReturn:
        """Explain the rate at which a kernel has just stopped."""
        _, workspace, slots, rates = self.arguments
        event = int(np.argmin(np.where(np.isfinite(rates), rates, -np.inf)))
        label = self.process.events[event].label if event < len(self.process.events) else "an event at the cap"
        raise ModelError(
            f"The rate of {label} is {rates[event]:g} at {self.process.describe(workspace[slots].astype(np.int64))}, "
            "a state that the model can reach. A rate must be finite and not negative: guard it with max(0, ...) "
            "or if(...)."
        )


@inner
def rates_at(
    address: int, workspace: np.ndarray, slots: np.ndarray, rates: np.ndarray, states: np.ndarray, row: int
) -> float:
    """Work out ``rates`` and return their total, or NaN if one is not valid. What rounding left below 0 becomes 0."""
    for i in range(len(slots)):
        workspace[np.uint64(slots[i])] = states[np.uint64(row), i]
    call(address, workspace)
    total, least = 0.0, 0.0
    for event in range(len(rates)):
        total += rates[event]
        least = min(least, rates[event])
    if least < 0:
        if least < -1e-12 * total:
            return np.nan
        for event in range(len(rates)):
            rates[event] = max(rates[event], 0.0)
    return total if total < np.inf else np.nan


@inner
def locate(
    table: np.ndarray,
    states: np.ndarray,
    keys: np.ndarray,
    count: int,
    key: int,
    source: np.ndarray,
    row: int,
    changes: np.ndarray,
    event: int,
) -> int:
    """The row that holds ``source[row] + changes[event]``, which is ``count`` if it had to be added."""
    mask = np.uint64(len(table) - 1)
    slot = (np.uint64(key) >> np.uint64(32)) & mask
    here, jump = np.uint64(row), np.uint64(event)
    while table[slot] >= 0:
        found = np.uint64(table[slot])
        if keys[found] == key:
            difference = 0
            for i in range(states.shape[1]):
                difference |= states[found, i] ^ (source[here, i] + changes[jump, i])
            if difference == 0:
                return table[slot]
        slot = (slot + np.uint64(1)) & mask
    table[slot] = count
    keys[np.uint64(count)] = key
    for i in range(states.shape[1]):
        states[np.uint64(count), i] = source[here, i] + changes[jump, i]
    return count


@kernel
def _breadth_first(
    address: int,
    workspace: np.ndarray,
    slots: np.ndarray,
    rates: np.ndarray,
    changes: np.ndarray,
    key_changes: np.ndarray,
    states: np.ndarray,
    keys: np.ndarray,
    starts: np.ndarray,
    overflow: np.ndarray,
    targets: np.ndarray,
    values: np.ndarray,
    table: np.ndarray,
    done: int,
    count: int,
) -> tuple[int, int, int]:
    """Go on breadth first from row ``done`` until all is found or an array is full. ``table`` comes empty."""
    size = len(table)
    for row in range(count):
        slot = (keys[row] >> 32) & (size - 1)
        while table[slot] >= 0:
            slot = (slot + 1) & (size - 1)
        table[slot] = row
    events = len(changes)
    while done < count:
        link = starts[done]
        if count + events > len(keys) or link + events > len(targets):
            return FULL, done, count
        if np.isnan(rates_at(address, workspace, slots, rates, states, done)):
            return BAD_RATE, done, count
        for event in range(events):
            if rates[event] > 0:
                key = keys[done] + key_changes[event]
                targets[link] = row = locate(table, states, keys, count, key, states, done, changes, event)
                values[link] = rates[event]
                count += row == count
                link += 1
        overflow[done] = rates[events]
        done += 1
        starts[done] = link
    return PAUSED, done, count


def grown(array: np.ndarray, length: int) -> np.ndarray:
    larger = np.empty((length, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def _is_hopeless(process: JumpProcess, done: int, count: int, limit: int) -> bool:
    """Whether the search still fans out in many directions, with only the rates left to stop it short of the limit."""
    fanning = count > max(_TRIAL, limit / 25) and count - done > count / 100
    return fanning and jump_process.log10_states(process) > math.log10(20 * limit)


def enumerate_states(process: JumpProcess, limit: int) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """The reachable states, the start first; the rates between them; and the rate that caps block in each."""
    compiled, (events, width) = CompiledRates(process), process.changes.shape
    limit = min(limit, max(limit, 5_000_000) * _CELLS_A_STATE // max(width, _CELLS_A_STATE), 2**30)
    most_links = max(limit, 5_000_000) * _MOVES_A_STATE
    states, keys, starts = process.start[None].copy(), np.array([compiled.first_key]), np.zeros(2, np.int64)
    overflow, targets, values = np.zeros(1), np.zeros(0, np.int64), np.zeros(0)
    done, count = 0, 1
    while done < count <= limit and starts[done] <= most_links:
        if 2 * (count + events) > len(keys):
            room = min(max(4 * count, 4096), limit) + events
            states, keys, overflow = (grown(each, room) for each in (states, keys, overflow))
            starts = grown(starts, room + 1)
        if 2 * (starts[done] + events) > len(targets):
            targets, values = (
                grown(each, min(max(4 * len(each), 16_384), most_links) + events) for each in (targets, values)
            )
        table = np.full(1 << (2 * len(keys) - 1).bit_length(), -1, np.int32)
        arrays = (states, keys, starts, overflow, targets, values, table)
        status, done, count = _breadth_first(
            *compiled.arguments, process.changes, compiled.key_changes, *arrays, done, count
        )
        if status == BAD_RATE:
            compiled.refuse_rate()
        if _is_hopeless(process, done, count, limit):
            raise jump_process.too_large(process, limit)
    if done < count or count > limit:
        raise jump_process.too_large(process, min(limit, count))
    links = slice(starts[count])
    rates = sparse.csr_array((values[links], targets[links], starts[: count + 1]), shape=(count, count), copy=True)
    rates.sum_duplicates()
    return states[:count].copy(), rates, overflow[:count].copy()


@dataclass(frozen=True, eq=False)
class StateSpace:
    """``states`` has a row of coordinates for each state. ``overflow`` is the rate of the events that caps block."""

    process: JumpProcess
    states: np.ndarray
    rates: sparse.csr_array
    overflow: np.ndarray
    first: int = 0

    @property
    def size(self) -> int:
        return len(self.states)

    @property
    def start(self) -> np.ndarray:
        """The distribution at time 0."""
        return (np.arange(self.size) == self.first).astype(float)

    @property
    def cases(self) -> np.ndarray:
        """The number of infected hosts in each state."""
        return self.states @ self.process.cases

    @property
    def over(self) -> np.ndarray:
        """The mask of the states in which no carrier is left."""
        return self.states @ self.process.carriers == 0

    def with_sink(self) -> sparse.csr_array:
        """The rates with one more state, the last, to which the blocked events lead."""
        rates = sparse.hstack([self.rates, sparse.csr_array(self.overflow[:, None])], format="csr")
        rates.resize(self.size + 1, self.size + 1)
        return rates

    def counts(self, name: str) -> np.ndarray | None:
        """A compartment's count in each state, unless the coordinates leave it open."""
        linear_form = self.process.linear_form(compartment_states(self.process.flat)[name])
        return None if linear_form is None else np.rint(self.states @ linear_form[0] + linear_form[1]).astype(np.int64)

    def table(self) -> pd.DataFrame:
        """The count at each level of each compartment, stages summed, for a space that leaves nothing out."""
        import pandas as pd

        return pd.DataFrame({state.label: self.counts(state.label) for state in self.process.flat.states})

    def checked_step(self, dt: float | None) -> float | None:
        """``dt``, if the chances of the events in one step nowhere sum above 1."""
        if dt is None:
            return None
        dt, total_rates = check_positive("dt", dt), self.rates.sum(axis=1)
        fastest = int(np.argmax(total_rates))
        if dt * total_rates[fastest] > 1 + 1e-12:
            scale = 10.0 ** (5 + math.ceil(math.log10(total_rates[fastest])))
            raise ModelError(
                f"dt = {dt:g} is too long: at {self.process.describe(self.states[fastest])} the chances of an event in "
                f"one step sum to {dt * total_rates[fastest]:.6g}. The largest valid dt is "
                f"{math.floor(scale / total_rates[fastest] * (1 + 1e-13)) / scale:.6g}."
            )
        return dt


def state_limit(max_states: int | None, default: int = _MOST_STATES) -> int:
    return default if max_states is None else check_count("max_states", max_states, 1)


def explore(process: JumpProcess, max_states: int | None) -> StateSpace:
    """The state space that a process can reach from its start."""
    return StateSpace(process, *enumerate_states(process, state_limit(max_states)))


def whole_space(model: object, cap: jump_process.CapOption, max_states: int | None) -> StateSpace:
    """The space with every compartment, its states in increasing order."""
    flat = require_model(model)
    space = explore(jump_process.with_caps(reduce_model(flat, range(len(flat.states))), cap), max_states)
    # The infected sort first, so that state i of a one-dimensional chain has i cases.
    order = np.lexsort([*space.states.T[::-1], space.cases])
    rates = space.rates[order][:, order]
    rates.sort_indices()
    first = int(np.argmin(order))
    return replace(space, states=space.states[order], rates=rates, overflow=space.overflow[order], first=first)
