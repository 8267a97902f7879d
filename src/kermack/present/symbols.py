"""How a model's names look in diagrams, equations and plots: ``beta0`` as β₀, and each compartment in its colour."""

from __future__ import annotations

import re
import unicodedata

from kermack.expr import terms
from kermack.model import Model
from kermack.plotting import style

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi rho sigma tau upsilon phi chi psi omega"
)
_LETTERS = {word: unicodedata.lookup(f"GREEK SMALL LETTER {word.replace('mbd', 'md')}") for word in _GREEK.split()}
_LETTERS |= {word.capitalize(): _LETTERS[word].upper() for word in ("gamma", "delta", "lambda", "phi", "psi", "omega")}

_WARM = (1, 3, 4, 6)
_COOL = (0, 2, 5, 7, 9, 8)


def symbol(name: str) -> tuple[str, str]:
    """The letter and the subscript that stand for a name. A name that is a word stays as it is."""
    parts = re.fullmatch(r"([^\W\d_]+)(?:_?(\d+)|_([^\W_]+))?", name)
    if parts is None or (len(parts[1]) > 1 and parts[1] not in _LETTERS):
        return name, ""
    return _LETTERS.get(parts[1], parts[1]), parts[2] or parts[3] or ""


def colours(model: Model) -> dict[str, str]:
    """A colour for each compartment and event. The infected are warm, the susceptible blue, the removed green."""
    flat = model.flat
    infections = [transition for transition in flat.transitions if transition.infections]
    infected = {state.name for state in flat.states if state.infected}
    drained = {flat.states[i].name for each in infections for i, change in each.changes if change < 0}
    # Rates that read N read everyone, so those who are past a first infected stage are taken as the infectious.
    entered = {flat.states[i].name for each in infections for i, change in each.changes if change > 0}
    read = {flat.states[i].name for i in terms.leaves([each.rate for each in infections], "state")}
    warm = sorted((n for n in model.compartments if n in infected), key=lambda n: (n not in read, n in entered))
    cool = [name for name in model.compartments if name not in infected]
    susceptible = next((name for name in cool if name in drained), None)
    exits = [each for each in flat.transitions if sum(change for i, change in each.changes if flat.infected[i]) < 0]
    removed = {flat.states[i].name for each in exits for i, change in each.changes if change > 0}
    cool.sort(key=lambda name: (name != susceptible, name not in removed))
    chosen = dict(zip(warm, _WARM, strict=False)) | dict(zip(cool, _COOL, strict=False))
    spare = [index for index in range(len(style.PALETTE)) if index not in chosen.values()]
    for position, name in enumerate(name for name in (*model.compartments, *model.events) if name not in chosen):
        chosen[name] = spare[position] if position < len(spare) else position - len(spare)
    return {name: style.colour(index) for name, index in chosen.items()}
