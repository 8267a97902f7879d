"""The report's account of the model itself."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kermack.errors import listing
from kermack.model import Model
from kermack.model.syntax import Definition, Number
from kermack.model.writing import write_expression, write_head
from kermack.present.notebook import overview_html
from kermack.present.page import Block, Code, Table
from kermack.present.wording import number

_MOST_ROWS = 80


def _value(definition: Definition, value: Any) -> str:
    if np.ndim(value):
        if np.ndim(value) == 1 and np.size(value) <= 6:
            return "; ".join(number(each, 4) for each in value)
        low, high = number(value.min(), 4), number(value.max(), 4)
        return f"all {low}" if low == high else f"{np.size(value):,} values from {low} to {high}"
    written = write_expression(definition.value)
    plain = isinstance(definition.value, Number) or len(written) > 30
    return number(value, 6) if plain else f"{number(value, 4)} = {written}"


def _table(columns: list[str], definitions: Sequence[Definition], values: dict[str, Any]) -> Table:
    shown = definitions[:_MOST_ROWS]
    width = 3 if any(each.comment for each in shown) else 2
    rows = [[write_head(each), _value(each, values[each.name]), each.comment][:width] for each in shown]
    caption = f"The first {len(shown)} of {len(definitions):,}." * (len(shown) < len(definitions))
    return Table([*columns, "meaning"][:width], rows, caption)


def the_model(model: Model) -> Iterator[Block]:
    source = model.source
    if source.description:
        yield " ".join(source.description.splitlines())
    yield overview_html(model)
    for name, levels in model.groups.items():
        yield f"The levels of {name} are {listing(levels)}."
    if source.parameters:
        yield _table(["parameter", "value"], source.parameters, model.parameters)
    yield _table(["compartment", "at the start"], source.compartments, model.initial)
    yield Code(model.to_text(), "The model file, with any changes made for this report")
