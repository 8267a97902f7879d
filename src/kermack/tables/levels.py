"""Matching the labels in a file to the levels of a model's group."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product

from kermack.errors import DataError, listing, warn
from kermack.tables.cells import fold
from kermack.tables.grid import Grid


def are_levels(labels: Sequence[str], levels: Sequence[str]) -> bool:
    """Whether the labels are the levels, in any order and letter case."""
    return sorted(map(fold, labels)) == sorted(map(fold, levels))


def warn_of_near_twins(labels: Iterable[str], place: str, things: str) -> None:
    """Mention the first two labels that differ only in letter case, padding, a full stop or leading zeros."""
    seen: dict[str, str] = {}
    for label in labels:
        if (other := seen.setdefault(label.casefold().removesuffix(".0").strip(". ").lstrip("0"), label)) != label:
            warn(f"{place}: {other!r} and {label!r} are taken as two {things}. If they are one, spell them alike.")
            return


def row_order(grid: Grid, keys: Sequence[int], levels: Sequence[Sequence[str]]) -> list[int]:
    """The row for each combination of levels, the last group changing fastest. ``keys`` are the label columns."""
    axes = [_positions(grid.column(k), group, partial(grid.place, k=k)) for k, group in zip(keys, levels, strict=True)]

    def spelt(index: tuple[int, ...]) -> str:
        return ", ".join(group[k] for group, k in zip(levels, index, strict=True))

    rows: dict[tuple[int, ...], int] = {}
    for row, index in enumerate(zip(*axes, strict=True)):
        if rows.setdefault(index, row) != row:
            earlier = f"{grid.row_word} {grid.lines[rows[index]]}"
            raise DataError(f"{grid.place(row)}: [{spelt(index)}] is repeated from {earlier}. Keep one row.")
    order = []
    for index in product(*(range(len(group)) for group in levels)):
        if index not in rows:
            raise DataError(f"{grid.name} has no row for [{spelt(index)}]. Add one, with 0 if that is meant.")
        order.append(rows[index])
    return order


def column_order(grid: Grid, columns: Sequence[int], levels: Sequence[str]) -> list[int]:
    """The one of ``columns`` that each level heads."""
    assert grid.header is not None
    found = _positions([grid.header[k] for k in columns], levels, lambda _: f"{grid.name}, header")
    counts = Counter(found)
    for k, level in enumerate(levels):
        if counts[k] != 1:
            fault = "more than one column" if counts[k] else "no column"
            raise DataError(f"{grid.name} has {fault} for {level!r}. Give exactly one for each of: {listing(levels)}.")
    return [column for _, column in sorted(zip(found, columns, strict=True))]


def _positions(labels: Sequence[str], levels: Sequence[str], place: Callable[[int], str]) -> list[int]:
    """The level that each label names, in any letter case unless the levels differ by that alone."""
    exact = {level: k for k, level in enumerate(levels)}
    loose = {fold(level): k for k, level in enumerate(levels)}
    found = []
    for row, label in enumerate(labels):
        k = exact.get(label, loose.get(fold(label)) if len(loose) == len(exact) else None)
        if k is None:
            raise DataError(
                f"{place(row)}: the label {label[:40]!r} is not one of the group's levels, which are: "
                f"{listing(levels)}. Use the same names in the file and the model."
            )
        found.append(k)
    return found
