"""A checked sample of households, gathered into groups that share a design."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kermack.errors import DataError, LimitError, warn
from kermack.households.chains import Chain, Design, check_chain, design_of, parse_chain
from kermack.households.laws import MOST_SUSCEPTIBLES, Law, safe_log
from kermack.households.sheets import Data, Sheet

# Headers that probably mean a column which would otherwise take its default without a word.
_LOOKALIKES = {
    "households": ("count", "counts", "n", "freq", "frequency", "number", "weight", "n_households", "observed"),
    "primaries": ("primary", "primary cases", "primary_cases", "index cases", "index_cases", "i0"),
    "generations": ("generation",),
}


@dataclass(frozen=True)
class Group:
    """The households of one design whose ``chains`` were seen or, where that is None, only their sizes.

    ``rows`` are their places in the table, and ``outcomes`` each one's size, or the index of its chain.
    """

    design: Design
    chains: tuple[Chain, ...] | None
    rows: np.ndarray
    outcomes: np.ndarray

    def log_chances(self, law: Law, affected_only: bool) -> np.ndarray:
        """log P(outcome) as [batch, outcome]; if ``affected_only``, given that a susceptible was infected."""
        if self.chains is None:
            sizes = law.sizes(self.design)
            logs = safe_log(sizes)
        else:
            logs = law.log_chains(self.design, self.chains)
        if affected_only:
            sizes = sizes if self.chains is None else law.sizes(self.design._replace(generations=1))
            logs = logs - safe_log(sizes[:, 1:].sum(axis=1, keepdims=True))
            logs[~sizes[:, 1:].any(axis=1)] = -np.inf
        return logs


class Sample:
    """The columns of a table as arrays over its rows. ``groups`` leaves out rows that stand for no household.

    ``usual_primaries`` fills in where the table does not say. ``affected_only`` marks a sample from which households
    with no further case were left out.
    """

    def __init__(self, data: Data, usual_primaries: int = 1, affected_only: bool = False) -> None:
        self.sheet = sheet = Sheet(data)
        self.affected_only = affected_only
        sheet.require("susceptibles", "for the number at risk in a household, the primaries left out")
        if sheet.find("chain") is None:
            sheet.require("infected", "for the further cases, and no column 'chain'")
        self.weights = sheet.weights()
        self._mention_lookalikes()
        susceptibles, primaries, infected = map(sheet.counts, ("susceptibles", "primaries", "infected"))
        generations = np.nan_to_num(sheet.counts("generations", endless=True), nan=np.inf, posinf=np.inf)
        sheet.refuse(np.isnan(susceptibles), "susceptibles is empty. Fill it in, or drop the row.")
        codes, chains = self._chains()
        chained = codes >= 0
        first, further = np.array([*((chain[0], sum(chain[1:])) for chain in chains), (usual_primaries, 0)])[codes].T
        sheet.refuse(~chained & np.isnan(infected), "there is neither a chain nor a number infected. Give one of them.")
        for name, typed, implied in (("primaries", primaries, first), ("infected", infected, further)):
            problem = f"{name} is {{typed:g}}, but the chain gives {{implied}}. Correct one of them."
            sheet.refuse(chained & (np.abs(typed - implied) > 0), problem, typed=typed, implied=implied)
        if sheet.find("primaries") is not None:
            sheet.refuse(~chained & np.isnan(primaries), "primaries is empty. Give the number of primary cases.")
        else:
            sheet.refuse(
                chained & (further == 0) & (first > np.maximum(susceptibles, 10)),
                "the chain {first} would be that many primary cases. Put dashes between the generations, as in 1-1-2, "
                "or confirm it with a column 'primaries'.",
                first=first,
            )
        self.susceptibles = susceptibles.astype(int)
        self.primaries = np.where(np.isnan(primaries), first, primaries).astype(int)
        self.infected = np.where(chained, further, infected).astype(int)
        self.generations, self.chained = generations, chained
        self._check_sizes()
        self.groups = self._gather(codes, chains)
        if not self.groups:
            raise DataError(f"{sheet.source} has no household in which a susceptible was exposed and followed up.")

    def _mention_lookalikes(self) -> None:
        for role, headers in _LOOKALIKES.items():
            found = [header for header in self.sheet.frame.columns if str(header).strip().casefold() in headers]
            if found and self.sheet.find(role) is None:
                warn(f"{self.sheet.source}: the column '{found[0]}' is not read as '{role}'. If it is that, rename it.")

    def _chains(self) -> tuple[np.ndarray, list[Chain]]:
        """The distinct chains, and each row's index among them: −1 where it has none."""
        if (header := self.sheet.find("chain")) is None:
            return np.full(len(self.weights), -1), []
        cells = self.sheet.frame[header].astype(object).mask(self.sheet.blank(header))
        codes, typed = pd.factorize(cells.map(lambda c: tuple(c) if isinstance(c, list | np.ndarray) else c))
        chains: dict[Chain, int] = {}
        merged = []
        for code, cell in enumerate(typed):
            try:
                merged.append(chains.setdefault(parse_chain(cell), len(chains)))
            except DataError as error:
                raise self.sheet.error(int(np.argmax(codes == code)), error) from None
        return np.array([*merged, -1])[codes], list(chains)

    def _check_sizes(self) -> None:
        sheet, s, k = self.sheet, self.susceptibles, self.infected
        if (largest := max(s.max(), self.primaries.max())) > MOST_SUSCEPTIBLES:
            raise LimitError(
                f"{sheet.source} has a household of {largest:,}, above the limit of {MOST_SUSCEPTIBLES:,}."
            )
        sheet.refuse(
            ~self.chained & (k > s),
            "there are more cases ({k}) than susceptibles ({s}). Neither column counts the primaries.",
            k=k,
            s=s,
        )
        sheet.refuse(
            (self.generations == 0) & (k > 0), "there are further cases, but generations is 0. Correct one of them."
        )
        if self.affected_only:
            sheet.refuse(
                (k == 0) & (self.weights > 0),
                "no susceptible was infected, but the sample is said to hold affected households only.",
            )

    def _gather(self, codes: np.ndarray, chains: list[Chain]) -> list[Group]:
        seen = np.minimum(self.generations, self.susceptibles).astype(int)
        keys = pd.DataFrame({"s": self.susceptibles, "p": self.primaries, "g": seen, "chained": self.chained})
        groups = []
        for (s, p, g, chained), rows in sorted(keys.groupby(list(keys)).indices.items()):
            design = design_of(int(s), int(p), int(g))
            for code in np.unique(codes[rows]) if chained else ():
                try:
                    check_chain(chains[code], design)
                except DataError as error:
                    raise self.sheet.error(rows[np.argmax(codes[rows] == code)], error) from None
            rows = rows[self.weights[rows] > 0]
            if not (len(rows) and g):
                continue
            if chained:
                used, outcomes = np.unique(codes[rows], return_inverse=True)
                groups.append(Group(design, tuple(chains[code] for code in used), rows, outcomes))
            else:
                groups.append(Group(design, None, rows, self.infected[rows]))
        return groups

    @property
    def households(self) -> int:
        return int(self.weights.sum())

    @property
    def crude_attack_rate(self) -> float:
        """The share of all susceptibles who were infected."""
        return float(self.weights @ self.infected / (self.weights @ self.susceptibles))

    def tally(self, group: Group) -> np.ndarray:
        """The number of households with each of the group's outcomes."""
        count = group.design.susceptibles + 1 if group.chains is None else len(group.chains)
        return np.bincount(group.outcomes, self.weights[group.rows], count)

    def escape_moments(self) -> tuple[float, float]:
        """Estimates of E Q and E Q², or NaN: the shares of people, and of pairs, who escaped a lone primary case."""
        found = [np.empty((0, 3))]
        for group in self.groups:
            n, primaries, seen = group.design
            if primaries == 1 and (group.chains is not None or seen == 1 or n == 1):
                new = np.arange(n + 1) if group.chains is None else np.array([(*c, 0)[1] for c in group.chains])
                found.append(np.column_stack([np.full(len(new), n), n - new, self.tally(group)]))
        s, escapes, weights = np.concatenate(found).T
        with np.errstate(invalid="ignore"):
            people = weights @ escapes / (weights @ s)
            pairs = weights @ (escapes * (escapes - 1)) / (weights @ (s * (s - 1)))
        return float(people), float(pairs)
