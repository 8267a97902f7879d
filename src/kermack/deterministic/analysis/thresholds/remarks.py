"""What has to be said beside a threshold."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from kermack.deterministic.analysis.thresholds import schedule
from kermack.deterministic.analysis.thresholds.backward import bends_backwards
from kermack.deterministic.analysis.thresholds.baseline import Baseline
from kermack.deterministic.analysis.thresholds.linear import Slopes
from kermack.deterministic.analysis.thresholds.settling import scales_freely
from kermack.deterministic.analysis.thresholds.structure import Structure
from kermack.errors import listing, warn
from kermack.model import terms
from kermack.model.flat import Action


@dataclass(frozen=True)
class Note:
    """A remark. ``caution`` is set where the number alone could mislead; plain functions then warn with ``text``."""

    kind: str
    text: str
    caution: bool = True


def warn_of(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.caution:
            warn(note.text)


def action_names(actions: Iterable[Action]) -> str:
    return listing(dict.fromkeys(f"'{action.label}'" for action in actions), 4)


def _powers_of_imports(structure: Structure, slopes: Slopes, state: np.ndarray, parameter: np.ndarray) -> np.ndarray:
    """The rows such as (I + ι)^p, whose slope at no cases says nothing once the import is dropped."""
    cases, found = set(structure.spread.by), np.zeros_like(slopes.imports)
    for row in np.flatnonzero(slopes.imports):
        for term in terms.walk([structure.spread.roots[row]]):
            if term.op in ("^", "sqrt") and term.args[0].op != "-" and cases & set(terms.walk(term.args[:1])):
                found[row] |= term.op == "sqrt" or schedule.value_of(term.args[1], np.tile(state, 2), parameter) != 1
    return found


def on_linearity(
    structure: Structure, slopes: Slopes, state: np.ndarray, parameter: np.ndarray, what: str
) -> Iterator[Note]:
    """The reasons why a few cases do not follow linear equations. ``what`` names the number, as in "R0"."""
    see = "See km.equilibria and km.bifurcation."
    if slopes.steep.any():
        cause = f"the rate of {structure.events(slopes.steep)} goes as a power below 1 of the number of cases"
        effect = "so a small enough outbreak always grows and the number is infinite"
        yield Note("no-threshold", f"{what} is no threshold here: {cause}, {effect}. {see}")
    if slopes.shallow.any():
        cause = f"the rate of {structure.events(slopes.shallow)} goes as a power above 1 of the number of cases"
        effect = "so it adds nothing while cases are few, yet a large enough outbreak may take hold"
        yield Note("no-threshold", f"{what} is no threshold here: {cause}, {effect}. {see}")
    if (powers := _powers_of_imports(structure, slopes, state, parameter)).any():
        cause = f"the rate of {structure.events(powers)} goes as a power of the cases and imports together"
        yield Note("no-threshold", f"{what} is no threshold here: {cause}. Set the power to 1 for the usual number.")
    stray = ((structure.moves < 0).any(axis=1, keepdims=True) & (structure.moves >= 0) & (slopes.per_case != 0)).any(
        axis=1
    )
    if (odd := slopes.abrupt | stray).any():
        cause = f"the rate of {structure.events(odd)} does not fall to 0 with the cases that it removes"
        yield Note("no-threshold", f"{what} is no threshold here: {cause}, and may end any small outbreak. {see}")
    flat = structure.flat
    read = set(terms.walk(structure.case_rates)) if flat.noises else set()
    noisy = [leaf for leaf, size in flat.noises if leaf in read and schedule.value_of(size, state, parameter)]
    if noisy:
        yield Note(
            "noise",
            f"{what} is given without the noise in {listing(flat.parameters[leaf.value] for leaf in noisy)}, and is no "
            "threshold under it: noise can end an infection that would otherwise last. Simulate with method='sde'.",
        )
    if flat.drifts:
        names = listing(flat.states[i].label for i, _ in flat.drifts)
        yield Note("starting-rates", f"{what} is given with {names} held at the starting value; the drift is left out.")


def _on_time(baseline: Baseline) -> Iterator[Note]:
    structure, orbit, periodic = baseline.structure, baseline.orbit, baseline.periodic
    if orbit and periodic and periodic.error is None:
        text = "R0 is that of the rates averaged over a period, and only near the true periodic threshold, which is out"
        yield Note("average", f"{text} of reach when fixed stays meet removal that varies. Erlang stays would give it.")
    elif orbit and periodic:
        text = f"R0 is the true periodic threshold over the period of {orbit.period:.6g}, not that of averaged rates."
        yield Note("periodic", text, caution=False)
        if periodic.error and periodic.error > 1e-5:
            size = f"about {periodic.error:.0e}" if periodic.error < np.inf else "unknown"
            yield Note(
                "rough", f"The periodic R0 is approximate: the model is large, and the relative error is {size}."
            )
        stays = structure.background_stays
        varies = baseline.pulses or schedule.periods(structure.background.roots, baseline.parameter)
        if varies and baseline.settled.state[stays.held].any():
            yield Note("rough", "R0 is approximate: fixed stays of the uninfected were taken as exponential ones.")
    elif baseline.cycles != set():
        text = "R0 is given at the rates of time 0. They change with time and settle into no cycle that was found"
        yield Note("starting-rates", f"{text}, so it is no threshold for later times. km.r_effective follows them.")
    left = [action for action in baseline.actions if not (orbit and action in baseline.pulses)]
    state, parameter = baseline.settled.state, baseline.parameter
    later = [each for each in left if each.kind != "at" or schedule.value_of(each.first, state, parameter) > 0]
    # A response to cases does not act at the disease-free state, so R0 is exact without it.
    responses = [
        each
        for each in later
        if schedule.is_response(structure, each) and not schedule.value_of(each.condition, state, parameter)
    ]
    if responses:
        yield Note("actions", f"R0 is the number before any response by {action_names(responses)}.", caution=False)
    if others := [each for each in later if each not in responses]:
        yield Note(
            "starting-rates",
            f"R0 is given at the starting rates, without what {action_names(others)} does after time 0. "
            "km.r_effective follows the number through the actions.",
        )


def _immune(baseline: Baseline) -> np.ndarray:
    """The occupied states whose people cannot be infected, or less readily than others bound for the same state."""
    structure, state = baseline.structure, baseline.settled.state
    states = structure.flat.states
    force = baseline.slopes.per_case.sum(axis=1) * (structure.moves.sum(axis=1) > 0)
    exposure = force @ (structure.changes[structure.rows] < 0) / np.where(state > 0, state, 1)
    immune = structure.people & ~structure.susceptible
    if max(terms.leaves(structure.spread.roots, "state"), default=0) >= len(states):
        immune &= structure.read  # whoever is left out of the population's size, such as the dead, is not immune
    for sources in structure.origins.values():
        for i in sources:
            peers = [j for j in sources if states[j].levels == states[i].levels]
            immune[i] |= exposure[i] < (1 - 1e-9) * exposure[peers].max()
    return immune & (state > 1e-9 * state.max())


def _on_population(baseline: Baseline) -> Iterator[Note]:
    structure, settled = baseline.structure, baseline.settled
    if settled.outcome == "restless":
        text = "Without infection the model settles to no steady state, or takes from an empty compartment. R0 is given"
        yield Note("unsettled", f"{text} at the starting state, and may be no threshold.")
    elif settled.outcome == "boundless" and not scales_freely(structure, settled.state, baseline.parameter):
        text = "The population grows without bound and transmission depends on its size, so R0 is no threshold."
        yield Note("no-threshold", f"{text} It is given in shares, at the starting size.")
    elif settled.growth:
        text = f"The population {'grows' if settled.growth > 0 else 'shrinks'} at the rate {abs(settled.growth):.4g}"
        yield Note("shares", f"{text}, and R0 is the threshold for the share infected, not the number.", caution=False)
    emptied = np.zeros_like(structure.susceptible)
    for sources in structure.origins.values():
        emptied[sources] |= settled.state[sources].sum() < 1e-12 * baseline.start[sources].sum()
    if emptied.any():
        yield Note(
            "emptied",
            f"Without infection nobody is left in {structure.labels(emptied)} in the long run"
            f"{', as a share of the population' if settled.growth else ''}, and R0 is taken then. "
            "For an outbreak that starts now, see km.growth_rate and km.r_effective.",
        )
    if (immune := _immune(baseline)).any():
        share = settled.state[immune].sum() / settled.state[structure.free | immune].sum()
        text = (
            f"At the disease-free state {100 * share:.3g}% are in {structure.labels(immune)}, wholly or partly out of"
        )
        yield Note("immunity", f"{text} the infection's reach: R0 is the number under that immunity.", caution=False)


def _ignores_cases(structure: Structure) -> bool:
    rates = [structure.spread.roots[row] for row in np.flatnonzero(structure.infection)]
    return set(structure.spread.by).isdisjoint(terms.walk(rates))


def on_r0(baseline: Baseline, number: float) -> list[Note]:
    structure, slopes = baseline.structure, baseline.slopes
    notes = list(on_linearity(structure, slopes, baseline.settled.state, baseline.parameter, "R0"))
    notes += [*_on_time(baseline), *_on_population(baseline)]
    if slopes.imports.any():
        notes.append(Note("imports", f"Imports by {structure.events(slopes.imports)} are left out of R0.", False))
    if (hidden := structure.carrier & ~structure.flat.infected).any():
        text = f"Infection also passes through {structure.labels(hidden)}, which 'infected' does not list"
        notes.append(Note("carriers", f"{text}. R0 follows it there.", caution=False))
    if not structure.infection.any():
        notes.append(Note("no-infection", "R0 is 0 because no event raises the number infected. Check 'infected'."))
    elif not slopes.imports.any() and _ignores_cases(structure):
        text = "R0 is 0 because no rate of infection reads the infected. Write it with them, as in beta * S * I / N."
        notes.append(Note("no-infection", text))
    if number == np.inf and not slopes.steep.any():
        notes.append(Note("endless", "R0 is infinite: a case stays infectious for ever.", caution=False))
    if 0 < number < np.inf and baseline.settled.outcome == "steady" and bends_backwards(baseline):
        text = "R0 is no threshold for elimination here: the bifurcation at R0 = 1 is backward, so an established"
        notes.append(Note("backward", f"{text} infection can last below 1. See km.equilibria and km.bifurcation."))
    return notes
