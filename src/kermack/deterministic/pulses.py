"""What a step could pass over unseen in the smooth parts of a model that depend on time alone."""

from collections.abc import Sequence

from kermack.model import intervals, terms
from kermack.model.algebra import factors
from kermack.model.terms import TIME, WINDOW, Term, apply


def _of_time(roots: Sequence[Term]) -> list[Term]:
    return [
        term for term in terms.walk(roots, lambda term: term.reads_time) if term.reads_time and not term.reads_state
    ]


def calm(rates: Sequence[Term], guards: Sequence[Term]) -> Term:
    """True unless the window may hide a narrow peak, or more than a third of a cycle of a wave in a guard.

    A peak is an exponential, a power or a reciprocal that rises to more than twice its size at both ends.
    """
    peaks = []
    for term in _of_time([*rates, *guards]):
        if term.op in ("exp", "^"):
            peaks.append(term)
        elif term.op == "/" and term.args[1].reads_time:
            peaks.append(1 / term.args[1])
    for term in terms.walk(rates):
        if term.op == "/" and term.reads_state and term.args[1].reads_time and not term.args[1].reads_state:
            peaks.append(1 / term.args[1])
    ends = [terms.substitute(peaks, {TIME: end}) for end in WINDOW]
    hidden = [
        high > 2 * apply("max", apply("abs", first), apply("abs", last))
        for (_, high), first, last in zip(intervals.bounds(peaks), *ends, strict=True)
    ]
    angles = [term.args[0] for term in _of_time(guards) if term.op in ("sin", "cos")]
    hidden += [high - low > 2 for low, high in intervals.bounds(angles)]
    return apply("not", terms.any_of(hidden))


def midpoints(rates: Sequence[Term]) -> list[Term]:
    """Truths that jump in the middle of each logistic step, so that a narrow window between two of them is seen."""
    below = [term.args[1] for term in terms.walk(rates, lambda term: term.reads_time) if term.op == "/"]
    return [term.args[0] > 0 for term in _of_time(below) if term.op == "exp"]


def turns_negative(rates: Sequence[Term]) -> list[Term]:
    """Truths that jump when a rate's factor of time, such as a season, dips below 0, however briefly."""
    found = (factor for rate in rates if rate.reads_time for factor in factors(rate)[0])
    seasons = [each for each in dict.fromkeys(found) if each.reads_time and not each.reads_state]
    starts = terms.substitute(seasons, {TIME: terms.ZERO})
    return [season < -1e-4 * apply("abs", start) - 1e-12 for season, start in zip(seasons, starts, strict=True)]
