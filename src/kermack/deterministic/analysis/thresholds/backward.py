"""Whether the endemic states leave R0 = 1 backwards (van den Driessche and Watmough 2002, section 5)."""

from __future__ import annotations

import numpy as np

from kermack.deterministic.analysis.thresholds import linear
from kermack.deterministic.analysis.thresholds.baseline import Baseline
from kermack.deterministic.analysis.thresholds.effective import rates_per_case
from kermack.deterministic.analysis.thresholds.settling import Flow, to_shares


def bends_backwards(baseline: Baseline) -> bool:
    """Scale infection so that R0 is 1, step along the branch of endemic states, and see whether cases gain by it.

    The test is local, and at the rates of time 0. A fold further out is for ``bifurcation`` to find.
    """
    structure, parameter = baseline.structure, baseline.parameter
    state, growth = baseline.settled.state, baseline.settled.growth
    kept = structure.free | structure.carrier
    cases, values = structure.carrier[kept], state[kept]
    number = linear.reproduction_number(structure, baseline.slopes.per_case, parameter, growth)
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
        linear.reproduction_number(structure, slopes, parameter, growth + step * (growth_slopes @ direction))
        for slopes, step in zip(rates_per_case(structure, points, parameter, 0.0), steps, strict=True)
    )
    return far > near * (1 + 1e-11)
