"""Environmental noise as terms: the flows of the ordinary equation that stands in for it during one step.

If p dt becomes p dt + σ dB, an event whose rate is linear in p gains g dB, with g = σ ∂rate/∂p. With dB spread evenly
over each step, the solution tends to the Stratonovich one (Wong and Zakai 1965). Taking ½ Σ (G · ∇) g off each rate,
where G is the change of state that the same B drives, makes it Itô's.
"""

from collections.abc import Mapping

from kermack.ensemble.jumps import WINDOW_INPUTS
from kermack.errors import UnsupportedError, listing, warn
from kermack.model import terms
from kermack.model.algebra import differentiate
from kermack.model.flat import Flat, Transition
from kermack.model.terms import ZERO, Term


def check_noise(flat: Flat) -> None:
    """Refuse a rate that is not linear in the noisy parameters, since a function of white noise has no meaning."""
    noisy = {leaf for leaf, _ in flat.noises}

    def degree(term: Term, below: list[int]) -> int:
        if not any(below):
            return int(term in noisy)
        if term.op in ("+", "-", "sum", "neg") or (term.op == "if" and not below[0]):
            return max(below)
        return sum(below) if term.op == "*" or (term.op == "/" and not below[1]) else 2

    for each, found in zip(flat.transitions, terms.rewrite([t.rate for t in flat.transitions], degree), strict=True):
        if found > 1:
            names = [flat.parameters[j] for j in terms.leaves([each.rate], "parameter") if terms.parameter(j) in noisy]
            raise UnsupportedError(
                f"The rate of '{each.label}' is not linear in the noisy {' and '.join(names)}, so 'noise' has no "
                "meaning there. Put the noise on one parameter that multiplies the rate: for I / period, write "
                "gamma * I with 'noise gamma'."
            )
    read = set(terms.leaves((each.rate for each in flat.transitions), "parameter"))
    if idle := [flat.parameters[leaf.value] for leaf in noisy if leaf.value not in read]:
        warn(
            f"No rate reads {listing(sorted(idle))}, so its noise does nothing. A parameter defined from it keeps its "
            "value from time 0: define that with 'let' to make it follow."
        )


def loadings(flat: Flat) -> list[dict[Transition, Term]]:
    """For each noise, the g of each transition that reads it."""
    noisy = {leaf for leaf, _ in flat.noises}
    rates = [each.rate for each in flat.transitions] if noisy else []
    reads = terms.rewrite(rates, lambda term, below: (noisy & {term}).union(*below))
    found = []
    for leaf, sigma in flat.noises:
        readers = [each for each, read in zip(flat.transitions, reads, strict=True) if leaf in read]
        slopes = differentiate([each.rate for each in readers], leaf)
        found.append({each: sigma * slope for each, slope in zip(readers, slopes, strict=True)})
    return found


def _along(loading: Mapping[Transition, Term]) -> list[Term]:
    """(G · ∇) g, as the derivative of g(x + εG) at ε = 0."""
    epsilon = terms.supplied(0)
    parts: dict[Term, list[Term]] = {}
    for transition, g in loading.items():
        for state, change in transition.changes:
            parts.setdefault(terms.state(state), []).append(change * g)
    shifted = {leaf: leaf + epsilon * terms.add_up(part) for leaf, part in parts.items()}
    moved = terms.substitute(list(loading.values()), shifted)
    return terms.substitute(differentiate(moved, epsilon), {epsilon: ZERO})


def noisy_flows(flat: Flat) -> list[Term]:
    """What the noise adds to each transition's rate, where the inputs after the window's are each noise's ΔB / Δt."""
    parts: dict[Transition, list[Term]] = {each: [] for each in flat.transitions}
    for p, loading in enumerate(loadings(flat)):
        for (transition, g), correction in zip(loading.items(), _along(loading), strict=True):
            # At an empty compartment the slope of a root is infinite, but nothing flows.
            parts[transition].append(terms.where(g, g * terms.supplied(WINDOW_INPUTS + p) - 0.5 * correction, 0))
    return list(map(terms.add_up, parts.values()))
