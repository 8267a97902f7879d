"""Lint: warnings about a model that is valid but probably not what was meant."""

import numpy as np

from kermack.expr import terms
from kermack.expr.calculus import vanishes
from kermack.model.flat import stages_of
from kermack.model.model import Model
from kermack.model.to_text import write_expression
from kermack.notes import Note


def lint(model: Model) -> list[Note]:
    """A note for each event whose rate does not vanish with its source, as in ``I -> R @ gamma``."""
    flat = model.flat
    first = {transition.name: transition for transition in reversed(flat.transitions)}
    # Any generic state will do; uneven values keep differences such as N - S from vanishing by accident.
    generic = flat.initial_state + 1 + np.sqrt(np.arange(2, len(flat.states) + 2)) % 1
    notes = []
    for event in model.source.events:
        if event.timing != "@" or event.name not in first:
            continue
        transition = first[event.name]
        for cell, _ in transition.needs:
            stages = list(stages_of(cell))
            if vanishes(transition.rate, set(map(terms.state, stages))):
                continue
            state = generic.copy()
            state[stages] = 0
            if flat.evaluate([transition.rate], state)[0] > 0:
                name = flat.states[stages[0]].name
                source = next(write_expression(p.compartment) for p in event.sources if p.compartment.name == name)
                written = event.arguments[0]
                text = written.place.describe(
                    f"The rate of '{event.name}' does not vanish when {source} is empty. What follows '@' is the "
                    f"total rate, not that of each person: did you mean {write_expression(written, 6)} * {source}?"
                )
                notes.append(Note("rate-does-not-vanish", text))
                break
    return notes
