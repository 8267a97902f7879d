"""Chains of infection: how they are typed, and which of them a household can have."""

import datetime
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kermack.errors import DataError

Chain = tuple[int, ...]

_SEPARATOR = re.compile(r"\s*(?:-+>|[-‐‑–—−→⟶>,;])\s*|\s+")
_MONTH = "jan|feb|f[eé]v|mar|m[äa]r|apr|a[bv]r|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz]|ene|gen"
_DATE = re.compile(
    rf"(?:\d+\W+)?(?:{_MONTH})[a-zé]*\W+\d.*|\d+\W+(?:{_MONTH})[a-zé]*\.?"  # 1-Feb, Jan-01
    r"|\d{1,4}/\d{1,2}(?:/\d{1,4})?(?: .*)?|\d{1,2}\.\d{1,2}\.\d{2,4}"  # 1/1/2002, 01.01.02
    r"|(?:19|20)\d\d-\d\d?-\d\d?(?:[ T].*)?|\d\d?-\d\d?-(?:19|20)\d\d(?: .*)?|(?:\d\d?-){1,2}0\d"  # 2002-01-01, 1-1-02
    r"|[3-5]\d{4}(?:\.0)?",  # the count of days that a spreadsheet stores
    re.IGNORECASE,
)


class Design(NamedTuple):
    """What is fixed before a household's outbreak. ``generations`` after the primaries are seen; None is all."""

    susceptibles: int
    primaries: int
    generations: int | None = None


def design_of(susceptibles: int, primaries: int, generations: int | None) -> Design:
    """Follow-up long enough for every susceptible to fall ill in turn is complete."""
    return Design(susceptibles, primaries, None if generations is None or generations >= susceptibles else generations)


def parse_chain(typed: Any) -> Chain:
    """The cases in each generation, from a sequence or from text such as 1-1-2, 1→1→2, 1 1 2 or 1-1-2-0."""
    listed = isinstance(typed, tuple | list | np.ndarray)
    text = str(typed).strip().strip("'\"()[],").strip()
    if isinstance(typed, datetime.date | np.datetime64) or (not listed and _DATE.fullmatch(text)):
        raise DataError(
            f"the chain {text!r} looks like a date. A spreadsheet turns a chain such as 1-1-2 into one, and the "
            "chain cannot be recovered safely. Format the column as text and type it again, or type it as 1→1→2."
        )
    parts = [str(each) for each in np.atleast_1d(np.array(typed, dtype=object))] if listed else _SEPARATOR.split(text)
    if not parts or not all(re.fullmatch(r"[0-9]{1,9}(?:\.0)?", part) for part in parts):
        raise DataError(
            f"{text[:60]!r} is not a chain. Give the cases in each generation as whole numbers, none of them "
            "negative, with the primaries first: 1-1-2."
        )
    counts = [int(float(part)) for part in parts]
    while counts and counts[-1] == 0:
        counts.pop()
    if not counts or 0 in counts:
        raise DataError(
            f"the chain {text[:60]!r} is impossible: it starts with its primary cases, and ends at the first "
            "generation with none."
        )
    return tuple(counts)


def chain_text(chain: Chain) -> str:
    return "-".join(map(str, chain))


def check_chain(chain: Chain, design: Design) -> None:
    if (further := sum(chain[1:])) > design.susceptibles:
        raise DataError(
            f"the chain {chain_text(chain)} is impossible: it has {further} further cases among "
            f"{design.susceptibles} susceptibles. Count as susceptibles everyone at risk except the primaries."
        )
    if design.generations is not None and len(chain) - 1 > design.generations:
        raise DataError(
            f"the chain {chain_text(chain)} is impossible: it has {len(chain) - 1} generations after the primaries, "
            f"but generations is {design.generations}. Correct one of them."
        )


def steps(chain: Chain, design: Design) -> Iterator[tuple[int, int, int]]:
    """(susceptibles, infectives, new cases) for each generation seen, the closing one of no cases included."""
    left = design.susceptibles
    for infectives, new in list(zip(chain, (*chain[1:], 0), strict=True))[: design.generations]:
        if left:
            yield left, infectives, new
        left -= new


def all_chains(design: Design) -> list[Chain]:
    """Every chain that the design allows, by size and then by length."""
    chains: list[Chain] = [(design.primaries,)]
    for chain in chains:  # the list grows as it is read
        if design.generations is None or len(chain) <= design.generations:
            chains += [(*chain, new) for new in range(1, design.susceptibles - sum(chain[1:]) + 1)]
    return sorted(chains, key=lambda chain: (sum(chain), len(chain), chain))
