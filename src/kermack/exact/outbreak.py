"""What the questions about one outbreak share: its rules, and the notes that go with an answer."""

import numpy as np

from kermack.distribution import Distribution
from kermack.errors import LimitError
from kermack.markov import extent, graphs
from kermack.markov.passage import Passage
from kermack.markov.rules import Rules, reduce_model
from kermack.markov.spaces import Space
from kermack.model.value import require_infected


def outbreak_rules(
    model: object, purpose: str, cap: extent.CapOption, *, also: tuple[int, ...] = (), every_event: bool = False
) -> Rules:
    """The rules up to the first time that nobody is infected, not yet capped."""
    flat = require_infected(model, purpose)
    wanted = [*np.flatnonzero(flat.infected), *extent.capped_states(flat, cap), *also]
    return reduce_model(flat, wanted, stops=True, every_event=every_event)


def chance_of_overflow(space: Space, start: np.ndarray) -> float:
    """The probability that a cap ever blocks an event."""
    if not space.overflow.any():
        return 0.0
    sink = np.arange(space.size + 1) == space.size
    return min(float(start @ Passage(space.with_sink(), sink).probabilities()[:-1]), 1.0)


def cap_note(rules: Rules, beyond: float, consequence: str) -> tuple[str, ...]:
    if beyond == 0:
        return ()
    caps = ", ".join(f"{cap.label} ≤ {cap.limit:,}" for cap in rules.caps[:6])
    return (f"With probability {beyond:.6g} the process would pass the cap ({caps}). {consequence}",)


def start_note(rules: Rules) -> tuple[str, ...]:
    return () if rules.infected @ rules.start else ("Nobody is infected at the start, so it is all over at time 0.",)


def outcome(rules: Rules, name: str, pmf: np.ndarray, beyond: float, lasting: float) -> Distribution:
    """A final size or a peak, given the chances of passing a cap and of never ending."""
    if not pmf.any():
        raise LimitError(
            f"The outbreak is all but sure to pass the cap, so there is no {name} to report. Raise the cap, unless "
            "nothing in the model can end the outbreak."
        )
    notes = cap_note(rules, beyond, "That probability is `beyond`; the mean and sd leave it out.") + start_note(rules)
    if lasting > 0:
        notes += (f"Extinction is not certain: with probability {lasting:.6g} somebody stays infected for ever.",)
    return Distribution(np.arange(len(pmf)), pmf, name, min(beyond, 1.0), notes)


def closed_states(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Each state's class, and whether that class can never be left, not even past a cap."""
    rates = space.with_sink()
    labels = graphs.classes(rates)
    return labels[:-1], graphs.closed(rates, labels)[labels][:-1]
