"""Matching the labels in a file to the levels of a model's group."""

from collections.abc import Callable, Sequence

from kermack.errors import DataError, listing
from kermack.tables.cells import fold


def are_levels(labels: Sequence[str], levels: Sequence[str]) -> bool:
    """Whether the labels are the levels, in any order and letter case."""
    return sorted(map(fold, labels)) == sorted(map(fold, levels))


def positions(labels: Sequence[str], levels: Sequence[str], place: Callable[[int], str]) -> list[int]:
    """The level that each label names. ``place`` says where a label stands, for messages."""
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
