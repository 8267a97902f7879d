"""What has to be said beside a threshold.

Whether the endemic states leave R0 = 1 backwards (van den Driessche and Watmough 2002, section 5).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from kermack.analysis.thresholds import next_generation
from kermack.analysis.thresholds.baseline import Baseline
from kermack.analysis.thresholds.disease_free import Flow, scales_freely, to_shares
from kermack.analysis.thresholds.next_generation import Slopes
from kermack.analysis.thresholds.r_effective import rates_per_case
from kermack.analysis.thresholds.structure import Structure, is_response
from kermack.errors import listing
from kermack.expr import terms
from kermack.model import timeline
from kermack.model.flat import Action
from kermack.notes import Note


def bends_backwards(baseline: Baseline) -> bool:
    """Scale infection so that R0 is 1, step along the branch of endemic states, and see whether cases gain by it.

    The test is local, and at the rates of time 0. A fold further out is for ``bifurcation`` to find.
    """
    structure, parameter = baseline.structure, baseline.parameter
    state, growth = baseline.settled.state, baseline.settled.growth
    kept = structure.free | structure.carrier
    cases, values = structure.carrier[kept], state[kept]
    number = next_generation.reproduction_number(structure, baseline.slopes.per_case, parameter, growth)
    if not (values.any() and 0 < number < np.inf):
        return False
    flow = Flow(structure, state, parameter)
    per_case = structure.stays.as_rates(baseline.slopes.per_case, parameter, growth)
    per_case = per_case / np.where(structure.infection, number, 1)[:, None]
    jacobian = flow.slopes(state, growth)
    jacobian[:, structure.carriers] += structure.changes[structure.rows].T @ per_case
    jacobian = jacobian[np.ix_(kept, kept)]
    growth_slopes = np.zeros(len(values))
    infections = structure.changes[np.ix_(structure.rows[structure.infection], kept)].T
    if growth:
        growth_slopes = (jacobian.sum(axis=0) - growth) / values.sum()
        jacobian = to_shares(jacobian, values, growth)
        infections = infections - np.outer(values, infections.sum(axis=0)) / values.sum()
    jacobian /= np.abs(jacobian).max() or 1.0

    basis, sizes, _ = np.linalg.svd(np.hstack([jacobian, infections]), full_matrices=False)
    equations = np.vstack([jacobian, basis[:, sizes < 1e-12].T])  # steady, with every conserved quantity kept
    eigenvalues, vectors = np.linalg.eig(jacobian[np.ix_(cases, cases)])
    direction = np.zeros(len(values))
    direction[cases] = np.abs(vectors[:, np.abs(eigenvalues).argmin()])
    direction[~cases] = np.linalg.lstsq(equations[:, ~cases], -equations @ direction, rcond=1e-12)[0]
    if np.abs(equations @ direction).max() > 1e-9:  # no endemic branch, as in a closed SIR
        return False

    steps = np.array([1e-6, 2e-6]) * values[values > 0].min() / np.abs(direction).max()
    points = np.repeat(state[:, None], 2, axis=1)
    points[kept] += np.outer(direction, steps)
    near, far = (
        next_generation.reproduction_number(structure, slopes, parameter, growth + step * (growth_slopes @ direction))
        for slopes, step in zip(rates_per_case(structure, points, parameter, 0.0), steps, strict=True)
    )
    return far > near * (1 + 1e-11)


def action_names(actions: Iterable[Action]) -> str:
    return listing(dict.fromkeys(f"'{action.label}'" for action in actions), 4)


def _powers_of_imports(structure: Structure, slopes: Slopes, state: np.ndarray, parameter: np.ndarray) -> np.ndarray:
    """The rows such as (I + ι)^p, whose slope at no cases says nothing once the import is dropped."""
    cases, found = set(structure.spread.by), np.zeros_like(slopes.imports)
    for row in np.flatnonzero(slopes.imports):
        for term in terms.walk([structure.spread.roots[row]]):
            if term.op in ("^", "sqrt") and term.args[0].op != "-" and cases & set(terms.walk(term.args[:1])):
                found[row] |= term.op == "sqrt" or timeline.value_of(term.args[1], np.tile(state, 2), parameter) != 1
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
    noisy = [leaf for leaf, size in flat.noises if leaf in read and timeline.value_of(size, state, parameter)]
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
        varies = baseline.pulses or timeline.periods(structure.background.roots, baseline.parameter)
        if varies and baseline.settled.state[stays.held].any():
            yield Note("rough", "R0 is approximate: fixed stays of the uninfected were taken as exponential ones.")
    elif baseline.cycles != set():
        text = "R0 is given at the rates of time 0. They change with time and settle into no cycle that was found"
        yield Note("starting-rates", f"{text}, so it is no threshold for later times. km.r_effective follows them.")
    left = [action for action in baseline.actions if not (orbit and action in baseline.pulses)]
    state, parameter = baseline.settled.state, baseline.parameter
    later = [each for each in left if each.kind != "at" or timeline.value_of(each.first, state, parameter) > 0]
    # A response to cases does not act at the disease-free state, so R0 is exact without it.
    responses = [
        each
        for each in later
        if is_response(structure, each) and not timeline.value_of(each.condition, state, parameter)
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
