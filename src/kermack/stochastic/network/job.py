"""Runs on a network, as a job for threads or workers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kermack.ensemble.actions import new_agenda
from kermack.ensemble.failures import situation
from kermack.ensemble.variation import Variation
from kermack.errors import NumericalError
from kermack.native.random import key_of
from kermack.stochastic.gillespie import ledger
from kermack.stochastic.gillespie.job import failure
from kermack.stochastic.jobs import RandomJob
from kermack.stochastic.network.channels import NOBODY
from kermack.stochastic.network.engine import BAD_COEFFICIENT, Run, run_network
from kermack.stochastic.network.population import Population
from kermack.stochastic.network.rosters import new_nodes
from kermack.stochastic.network.tables import Tables

_STEPS = 512


@dataclass(frozen=True, eq=False)
class NetworkJob(RandomJob):
    """Runs in which each node of the ``population``'s graph is one person."""

    population: Population
    most_events: float

    @cached_property
    def _tables(self) -> Tables:
        return Tables(self.model.flat, self.population, self.recording, self.most_events)

    def fill(self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray) -> None:
        self.follow(out, first, variation, control, np.empty(0))

    def follow(
        self, out: np.ndarray, first: int, variation: Variation, control: np.ndarray, infections: np.ndarray
    ) -> None:
        """As ``fill``, adding to each node's entry in ``infections`` the runs in which it was infected."""
        flat, tables = self.model.flat, self._tables
        nodes = new_nodes(tables.layout, tables.tickets, len(tables.engine.roster_of))
        run = Run(
            w=np.zeros_like(tables.base),
            ahead=np.zeros_like(tables.base),
            book=np.zeros(ledger.BOOK),
            tally=np.zeros(len(flat.transitions) + 1, np.int64),
            agenda=new_agenda(flat),
            speeds=np.zeros(len(nodes.sizes)),
            transit=np.empty(len(nodes.state), np.uint32),
            generator=np.zeros(4, np.uint64),
            when=np.zeros((_STEPS, 1)),
            which=np.zeros((_STEPS, 1), np.int64),
        )
        status = run_network(
            *(tables.engine, tables.layout, tables.tickets, nodes, tables.rules, tables.actions, run, tables.base),
            *(variation.starts(flat, len(out)), key_of(self.seed), first, self.times, np.atleast_3d(out)),
            *(control, infections),
        )
        number = first + int(run.book[ledger.ROW])
        if status == BAD_COEFFICIENT:
            raise self._coefficient_error(run.w, number)
        if status != ledger.FINISHED:
            raise failure(flat, status, run.w, run.agenda, number, self.most_events)

    def _coefficient_error(self, w: np.ndarray, run: int) -> NumericalError:
        flat, tables = self.model.flat, self._tables
        values = w[tables.engine.true_slot + np.array(tables.numbers)]
        worst = int(np.argmin((values >= 0) & (values < np.inf)))
        channel = tables.channels[worst]
        product = " * ".join(flat.states[state].label for state in (channel.source, channel.partner) if state != NOBODY)
        return NumericalError(
            f"The rate of '{flat.transitions[channel.transition].label}' holds {values[worst]:.6g} * {product} "
            f"{situation(flat, w, f' in run {run}')}. On a network each such term is a rate by itself, so it must be "
            "finite and not negative. Correct the formula or the parameters, or simulate without a network."
        )
