"""A model and a population as the arrays that the kernel reads."""

from __future__ import annotations

from itertools import groupby

import numpy as np

from kermack.ensemble.actions import action_outputs, action_tables
from kermack.ensemble.results import Recording
from kermack.errors import LimitError
from kermack.model import intervals, terms
from kermack.model.algebra import hold_conserved
from kermack.model.flat import Flat
from kermack.model.terms import Term, apply
from kermack.native.program import compile_program
from kermack.stochastic.gillespie.clocks import wait_tables, wait_terms
from kermack.stochastic.gillespie.job import alarm_of, ledger_rules
from kermack.stochastic.network import rosters
from kermack.stochastic.network.channels import NOBODY, Channel, find_channels, move_of
from kermack.stochastic.network.engine import Engine
from kermack.stochastic.network.population import Population
from kermack.stochastic.network.tickets import issue_tickets

_MOST_STATES = 5_000


class Tables:
    """All that the runs share. ``channels`` are in the engine's order, and ``numbers`` number their coefficients."""

    def __init__(self, flat: Flat, population: Population, recording: Recording | None, most_events: float) -> None:
        if len(flat.states) > _MOST_STATES:
            raise LimitError(
                f"On a network, the limit is {_MOST_STATES:,} compartments, counting levels and stages. Use fewer."
            )
        self.flat, channels = flat, find_channels(flat)
        changes = [change for action in flat.actions for step in action.steps for change in step]
        leaving = {each.source for each in channels if each.partner == NOBODY}
        self.leaving = sorted(leaving.union(*(change.source for change in changes)))
        self.acting = sorted({each.partner for each in channels} - {NOBODY})
        self.states = self._states(channels)
        self.channels = sorted(channels, key=self._cell)
        distinct: dict[Term, int] = {}
        self.numbers = [distinct.setdefault(each.coefficient, len(distinct)) for each in self.channels]

        outputs = self._outputs(list(distinct)) | action_outputs(flat)
        outputs["cells"] = recording.cells(flat) if recording else []
        self.program = program = compile_program(flat, outputs)
        self.base = program.workspace(flat)
        self.rules = ledger_rules(flat, program, recording, most_events)
        self.actions = action_tables(flat, program, whole=True)
        self.states[[wait.state for wait in flat.waits], rosters.WAIT] = program.slot["waits"] + np.arange(
            len(flat.waits)
        )

        sizes = {cell: len(list(members)) for cell, members in groupby(self.channels, self._cell)}
        cells = np.zeros((len(self.leaving) + len(self.acting), len(self.states)), np.int32)
        for number, cell in enumerate(sizes, 1):
            cells[cell] = number
        pairs = [(each.transition, number) for each, number in zip(self.channels, self.numbers, strict=True)]
        self.engine = Engine(
            bounds=program.address["bounds"],
            bounds_slot=program.slot["bounds"],
            true=program.address["true"],
            true_slot=program.slot["true"],
            coefficients=len(distinct),
            sizes_slot=program.slot["input"] + len(flat.actions),
            thinning="time" in flat.features,
            channels=np.array(pairs, dtype=np.int64).reshape(-1, 2),
            firsts=np.cumsum([0, 0, *sizes.values()], dtype=np.int64),
            roster_of=np.array([0, *(roster for roster, _ in sizes)], dtype=np.int64),
            moves=self._moves(outputs["bounds"]),
            waits=wait_tables(flat, program.address["waits"], program.slot["waits"]),
        )
        self.layout = self._layout(population, cells)
        entered = [*self.engine.moves[:, 0].tolist(), *(state for change in changes for state in change.target)]
        waking = any(self.states[state, rosters.RECEIVES] for state in entered if state >= 0)
        self.tickets = issue_tickets(population.graph, reverse=waking)

    def _states(self, channels: list[Channel]) -> np.ndarray:
        states = np.full((len(self.flat.states) + 1, 6), -1, dtype=np.int64)
        states[self.leaving, rosters.NODE_ROSTER] = range(len(self.leaving))
        states[self.acting, rosters.TICKET_ROSTER] = len(self.leaving) + np.arange(len(self.acting))
        states[:, rosters.MARK] = [*(self.flat.infected * rosters.INFECTED), 0]
        receiving = list({each.source for each in channels if each.partner != NOBODY})
        states[:, rosters.RECEIVES] = np.isin(np.arange(len(states)), receiving)
        return states

    def _cell(self, channel: Channel) -> tuple[int, int]:
        """The roster whose draws open a channel, and the state of the node that it changes."""
        if channel.partner == NOBODY:
            return int(self.states[channel.source, rosters.NODE_ROSTER]), channel.source
        return int(self.states[channel.partner, rosters.TICKET_ROSTER]), channel.source

    def _outputs(self, coefficients: list[Term]) -> dict[str, list[Term]]:
        """What the engine and the ledger call. The inputs are the conditions' truths, then the rosters' sizes."""
        flat = self.flat
        true = hold_conserved(coefficients, (each.changes for each in flat.transitions))
        bounds = intervals.bounds(true)
        alarm = alarm_of(flat)
        sizes = [terms.supplied(len(flat.actions) + i) for i in range(len(self.leaving) + len(self.acting))]
        outputs = {
            "rates": [each.whole_rate for each in flat.transitions],
            "true": true,
            "bounds": [*(high for _, high in bounds), alarm],
            "waits": wait_terms(flat),
            "sizes": sizes,  # never called: it makes room for the inputs
        }
        if "time" in flat.features or any(action.condition.reads_time for action in flat.actions):
            pairs = zip(self.channels, self.numbers, strict=True)
            parts = dict.fromkeys((bounds[number], sizes[self._cell(each)[0]]) for each, number in pairs)
            high = terms.add_up(high * size for (_, high), size in parts)
            low = terms.add_up(apply("max", low, 0) * size for (low, _), size in parts)
            outputs["spread"] = [high, low, alarm]
        return outputs

    def _moves(self, bounds: list[Term]) -> np.ndarray:
        flat, rows = self.flat, []
        read = {term.value for term in terms.walk(bounds, lambda term: term.reads_state) if term.op == "state"}
        ending = {k: wait.state for wait in flat.waits for k in wait.transitions}
        for k, transition in enumerate(flat.transitions):
            source, target = move_of(flat, transition)
            if source == NOBODY:  # the node stays as it is, unless it begins its wait again
                target = ending.get(k, NOBODY)
            elif target == NOBODY:
                target = len(flat.states)
            refreshes = any(state in read for state, _ in transition.changes)
            rows.append((target, bool(transition.carries), refreshes))
        return np.array(rows, dtype=np.int64).reshape(-1, 3)

    def _layout(self, population: Population, cells: np.ndarray) -> rosters.Layout:
        """A pool's home is its fullest state that needs no tickets, clock or mark; failing that, the vacant one."""
        states, of_node, of_state = self.states, population.pool_of_node, population.pool_of_state
        sizes = np.bincount(of_node, minlength=of_state.max() + 1)
        restful = (states[:-1, rosters.TICKET_ROSTER] < 0) & (states[:-1, rosters.WAIT] < 0) & ~self.flat.infected
        homes = np.full(len(sizes), len(of_state), dtype=np.int64)
        for state in np.argsort(self.flat.initial_state, kind="stable"):
            if restful[state] and of_state[state] >= 0:
                homes[of_state[state]] = state
        states[:-1, rosters.POOL] = of_state
        states[homes, rosters.POOL] = states[population.named[:, 1], rosters.POOL] = -1  # these are not drawn
        pools = np.cumsum([0, *sizes], dtype=np.int64)
        pooled = np.argsort(of_node, kind="stable")
        ranks = np.empty(len(pooled), np.uint32)
        ranks[pooled] = np.arange(len(pooled)) - np.repeat(pools[:-1], sizes)
        arrays = homes, pools, pooled.astype(np.uint32), ranks, of_node.astype(np.uint32), population.named
        return rosters.Layout(states, cells, len(self.leaving), *arrays)
