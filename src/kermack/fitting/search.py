"""The search for the highest likelihood, and then for its intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from kermack.fitting import diagnostics
from kermack.fitting.free_parameters import FreeParameter
from kermack.fitting.likelihoods import Likelihood, OdeLikelihood
from kermack.fitting.r0_interval import summarise_with_r0
from kermack.inference import Maximum, Summary, maximise, summarise
from kermack.notes import Note
from kermack.progress import progress

_STARTS = 6
_TRIAL_TIMES = 6
_CALLS, _PROFILE_CALLS = 50, 1.0  # of a likelihood for each value in a search, and searches that a profile is worth
_SEARCH_SHARE = 0.3  # of the time that a fit with intervals takes


def _other_times(free_parameters: Sequence[FreeParameter], best: np.ndarray) -> Iterator[np.ndarray]:
    """The best point with each free time moved through its range: the likelihood often has several modes in a time."""
    for j, each in enumerate(free_parameters):
        low, high = each.parameter.low, each.parameter.high
        if each.is_time and np.isfinite(high - low):
            for share in (np.arange(_TRIAL_TIMES) + 0.5) / _TRIAL_TIMES:
                yield np.where(np.arange(len(best)) == j, low + share * (high - low), best)


def find_maximum(
    likelihood: Likelihood,
    free_parameters: Sequence[FreeParameter],
    starts: int | None,
    report: Callable[[float], None],
) -> Maximum:
    """The highest point that ``starts`` local searches find.

    A chain's likelihood gets one by default. It is costly at high rates, and each row is judged from those before it,
    so it has none of the false peaks that come from an epidemic curve in the wrong place.
    """
    parameters = [*(each.parameter for each in free_parameters), *likelihood.nuisance]
    likelihood.refuse_impossible(np.array([each.start for each in parameters]))
    starts = starts or (1 if likelihood.is_costly else _STARTS)
    batch = likelihood.with_predictions if isinstance(likelihood, OdeLikelihood) else None

    def loglik(values: np.ndarray) -> float:
        report(0)  # so that the bar appears during one long search too
        return likelihood.loglik(values)

    search = partial(maximise, loglik, parameters, batch=batch)
    found = search(starts=starts, report=report)
    if starts > 1 and (guesses := list(_other_times(free_parameters, found.values))):
        again = search(starts=1, guesses=[found.values, *guesses])
        found = Maximum(again.objective, again.point, (*again.other_optima, *found.other_optima))
    return found


def estimate(
    likelihood: Likelihood,
    free_parameters: Sequence[FreeParameter],
    notes: list[Note],
    *,
    starts: int | None,
    level: float,
    intervals: bool,
) -> Summary:
    """The estimates and R0, with standard errors and perhaps ``intervals``. ``notes`` gets those on R0."""
    count = len(free_parameters) + len(likelihood.nuisance)
    likelihood.foresee(_CALLS * count * ((starts or 1) + _PROFILE_CALLS * (count + 1) * intervals), "Fitting")
    searching, done = _SEARCH_SHARE if intervals else 0.9, 0.0
    with progress("Searching, then finding intervals" if intervals else "Searching", 1) as update:

        def report(first: float, last: float, share: float) -> None:
            nonlocal done
            update(done := max(done, first + share * (last - first)))

        maximum = find_maximum(likelihood, free_parameters, starts, partial(report, 0, searching))
        diagnostics.refuse_impossible(likelihood, maximum.values)
        profiled = None if intervals else ()
        summary = partial(summarise, maximum, level=level, profiled=profiled, report=partial(report, searching, 1))
        return summarise_with_r0(likelihood, summary, maximum.values, notes)
