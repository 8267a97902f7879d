"""A term from its text, and its value."""

import kermack as km
from kermack.expr import terms


def term_of(expression):
    flat = km.parse(f"compartment X = 1\nlet y = {expression}").flat
    return flat.variables["y"].cells[0]


def at(term, **values):
    return terms.evaluate([term], **({"state": [1.5]} | values))[0]
