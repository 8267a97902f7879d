"""The observed counts that a report draws."""

from __future__ import annotations

import numpy as np

from kermack.model import Model
from kermack.model.writing import write_expression
from kermack.present.reporting.quantities import Observed


def own_counts(model: Model) -> list[Observed]:
    found = []
    for each in model.source.observations:
        if each.rows:
            times, values = np.array(each.rows, dtype=float).T
            term = model.flat.observed(each.value)
            found.append(
                Observed(each.column, write_expression(each.value), term, times, np.append(0, times[:-1]), values)
            )
    return found
