"""Models with vectors, water, tallies and other things that are no hosts."""

import warnings

import kermack as km


def written(compartments, infected, *lines):
    """A model from "S=99 I=1", the infected, and lines in which events need no names. Lint is not the subject."""
    text = [f"compartment {each}" for each in compartments.split()] + [f"infected {infected}"] * bool(infected)
    text += [f"e{i}: {line}" if "->" in line and ":" not in line else line for i, line in enumerate(lines)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", km.KermackWarning)
        return km.parse("\n".join(text))


def dengue(infected="Ih", *more, people=1000, mosquitoes=2000):
    return written(
        f"Sh={people - 1} Ih=1 Rh=0 Sv={mosquitoes} Ev=0 Iv=0",
        infected,
        "let H = Sh + Ih + Rh",
        "bite: Sh -> Ih @ 0.2 * Iv * Sh / H",
        "Ih -> Rh @ 0.2 * Ih",
        "Sv -> Ev @ 0.2 * Sv * Ih / H",
        "Ev -> Iv @ Ev / 10",
        "Ev -> Sv @ 0.1 * Ev",
        "Iv -> Sv @ 0.1 * Iv",
        *more,
    )


def cholera(infected="I", *more, people=30, water=0):
    return written(
        f"S={people - 1} I=1 R=0 W={water}",
        infected,
        f"drink: S -> I @ {0.48 / people} * S * W",
        "I -> R @ 0.25 * I",
        "-> W @ I",
        "W -> @ 0.5 * W",
        *more,
    )


def ross(infected="x, z", *more):
    events = "-> x @ 0.3 * z * (1 - x)", "x -> @ 0.02 * x", "-> z @ 0.15 * x * (1 - z)", "z -> @ 0.1 * z"
    return written("x=0.01 z=0", infected, *events, *more)
