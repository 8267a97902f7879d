"""The data as a filter meets them: the times at which it stops, and each column's law as terms of a particle.

A column counts events since its own previous row, and columns need not share their rows. So a particle carries
*marks*: an event's total at the start of a column's present interval. The count is the total less the mark.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kermack.codegen.program import compile_program, total_slot
from kermack.codegen.workspace import STATE, TIME
from kermack.expr import terms
from kermack.expr.terms import Term
from kermack.fitting.data import Column
from kermack.fitting.smc.bootstrap import Stops
from kermack.fitting.smc.resampling import GRAIN
from kermack.fitting.smc.weights import TILE, Scoring, vector_code
from kermack.model.flat import Flat
from kermack.model.laws import Law
from kermack.runtime.log_densities import code


class Observed(NamedTuple):
    """A column's law. Its terms may read ``supplied(j)``, which is nuisance parameter j."""

    law: Law
    mean: Term
    arguments: tuple[Term, ...]


class Reports:
    """``slots`` are those of a workspace that a particle's values hold, and the marks come after them.

    ``times`` are the stops, ``at[k]`` those of column k's rows, and ``rows`` those of any column's. With ``counting``,
    every event is also counted from each stop to the next. Unless people are ``whole`` a count can fall below
    0, where a law of counts reads 0.
    """

    def __init__(
        self,
        flat: Flat,
        columns: Sequence[Column],
        observed: Sequence[Observed],
        slots: np.ndarray,
        *,
        whole: bool,
        counting: bool = False,
    ) -> None:
        self.flat, self.columns, self.observed = flat, columns, observed
        self._column_of = {slot: j for j, slot in enumerate(slots.tolist())}
        openings = [column.opening for column in columns if column.is_count and column.opening]
        self.times = np.unique(np.concatenate([openings, *(column.times for column in columns)]))
        self.at = [np.searchsorted(self.times, column.times) for column in columns]
        self.rows = np.unique(np.concatenate(self.at))
        self._marks: dict[tuple[tuple[int, ...], int], int] = {}
        self._own: list[list[Term]] = []
        for column, each in zip(columns, observed, strict=True):
            starts = np.searchsorted(self.times, column.since[0 if column.opening else 1 :])
            clipped = each.law.discrete and not whole
            self._own.append(self._counted([each.mean, *each.arguments], starts, clipped=clipped))
        events = [Term("count", (), k) for k in range(len(flat.counters))] if counting else []
        self._counts = self._counted(events, np.arange(len(self.times) - 1), clipped=False)
        self.width = -(-(len(slots) + len(self._marks)) // GRAIN) * GRAIN
        marks, renewed = np.zeros((len(self._marks), 2), np.int64), np.zeros((len(self.times), len(self._marks)), bool)
        for (starts_at, counter), m in self._marks.items():
            marks[m] = len(slots) + m, self._column_of[total_slot(flat) + counter]
            renewed[np.array(starts_at, np.int64) + 1, m] = True
        self.stops = Stops(self.times, marks, renewed)
        self._compile()

    def _counted(self, roots: list[Term], starts: np.ndarray, *, clipped: bool) -> list[Term]:
        """``roots`` with each count taken from the last of the stops ``starts``, by a leaf ``mark``."""
        counts = {}
        for counter in terms.leaves(roots, "count"):
            mark = self._marks.setdefault((tuple(starts.tolist()), counter), len(self._marks))
            count = Term("total", (), counter) - Term("mark", (), mark)
            counts[Term("count", (), counter)] = terms.apply("max", count, 0) if clipped else count
        return terms.substitute(roots, counts)

    def _compile(self) -> None:
        """The program's inputs are the nuisance parameters, the marks, and the covariates of the report in hand."""
        laws = [own[1:] for own in self._own]
        self._nuisance = 1 + max(terms.leaves([term for law in laws for term in law], "input"), default=-1)
        marks = {Term("mark", (), m): terms.supplied(self._nuisance + m) for m in range(len(self._marks))}
        first, most = self._nuisance + len(marks), max(len(column.covariates) for column in self.columns)
        outputs = {"inputs": [terms.supplied(first + most)]}  # never called: it makes the slots
        for k, (column, law) in enumerate(zip(self.columns, laws, strict=True)):
            covariates = {
                Term("column", (), name): terms.supplied(first + i) for i, name in enumerate(column.covariates)
            }
            outputs[f"column{k}"] = terms.substitute(law, marks | covariates)
        self._program = program = compile_program(self.flat, outputs, lanes=TILE)
        self._base = program.workspace(self.flat)[:, 0].copy()
        carried = self._column_of | {
            program.slot["input"] + self._nuisance + m: len(self._column_of) + m for m in range(len(marks))
        }
        leaves = [term for term in terms.walk(term for law in outputs.values() for term in law) if not term.args]
        read = sorted(program.slot[leaf.op] + (leaf.value or 0) for leaf in leaves if leaf.op != "number")
        entries = []
        for k, column in enumerate(self.columns):
            table = np.zeros((len(column.times), 3 + most))
            table[:, 0], table[:, 1] = self.at[k], k
            for j, each in enumerate((column.values, *column.covariates.values()), 2):
                table[:, j] = each
            entries.append(table[column.seen])
        table = np.concatenate(entries)
        table = table[np.argsort(table[:, 0], kind="stable")]
        routines = [
            (program.address[f"column{k}"], program.slot[f"column{k}"], code(each.law))
            for k, each in enumerate(self.observed)
        ]
        self._scoring = Scoring(
            first=np.searchsorted(table[:, 0], np.arange(len(self.times) + 1)),
            column_of=table[:, 1].astype(np.int64),
            reports=np.ascontiguousarray(table[:, 2:]),
            columns=np.array(routines, np.int64),
            reads=np.array([(carried[slot], slot) for slot in read if slot in carried], np.int64).reshape(-1, 2),
            base=self._base,
            prepare=program.address["prepare"],
            inputs=program.slot["input"] + first,
            **vector_code()[1],
        )

    @property
    def slots(self) -> int:
        """How many the workspace of the laws' arguments has."""
        return len(self._base)

    def scoring(self, parameters: np.ndarray, nuisance: np.ndarray) -> Scoring:
        base, slot = self._base.copy(), self._program.slot
        base[slot["parameter"] : slot["count"]] = parameters
        base[slot["input"] : slot["input"] + self._nuisance] = nuisance[: self._nuisance]
        return self._scoring._replace(base=base)

    def leaves(self, values: np.ndarray, parameters: np.ndarray) -> dict[str, Any]:
        """What ``terms.evaluate`` needs of the particles with ``values[..., column]``."""
        flat, first = self.flat, STATE + len(self.flat.states)

        def held(slot: int) -> np.ndarray:
            return values[..., self._column_of[slot]]

        found: dict[str, Any] = {
            "time": held(TIME),
            "state": [held(slot) for slot in range(STATE, first)],
            "parameter": [held(j) if j in self._column_of else value for j, value in enumerate(parameters, first)],
            "total": [held(total_slot(flat) + k) for k in range(len(flat.counters))],
            "mark": np.moveaxis(values[..., len(self._column_of) :], -1, 0),
        }
        return found | {"count": terms.evaluate(self._counts, **found)}

    def law_of(self, k: int, rows: np.ndarray, leaves: Mapping[str, Any], nuisance: np.ndarray) -> list[np.ndarray]:
        """The mean and the arguments of column k, as ``[row, particle]``, from the ``leaves`` at those ``rows``."""
        covariates = {name: x[rows, None] for name, x in self.columns[k].covariates.items()}
        found = terms.evaluate(self._own[k], **leaves, column=covariates, input=nuisance)
        return [each + 0 * leaves["time"] for each in found]
