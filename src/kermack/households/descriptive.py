"""Checks and estimates that need no fitted model."""

import math

import numpy as np
import pandas as pd

from kermack.errors import DataError
from kermack.households.arguments import positive
from kermack.households.chains import Design
from kermack.households.covariates import filled_column
from kermack.households.goodness import SPARSE, ChiSquare, design_text, pearson, size_pools
from kermack.households.sample import Sample
from kermack.households.sheets import Data
from kermack.tables.labels import warn_of_near_twins


def moment_estimates(data: Data) -> dict[str, float]:
    """``m1`` = E Q and ``m2`` = E Q² from the first generations of households with one primary, and Beta's a and b.

    a = m₁(m₁ − m₂)/(m₂ − m₁²) and b = a(1 − m₁)/m₁. Both are infinite where m₂ ≤ m₁², since Q then shows no variation.
    """
    m1, m2 = Sample(data).escape_moments()
    if math.isnan(m2):
        raise DataError(
            "Moment estimates need first generations: chains, or sizes with generations = 1, in households with one "
            "primary and at least two susceptibles. For final sizes, use fit."
        )
    a = m1 * max(m1 - m2, 0.0) / (m2 - m1**2) if m2 > m1**2 else math.inf
    return {"m1": m1, "m2": m2, "a": a, "b": a * (1 - m1) / m1 if math.isfinite(a) else a}


def homogeneity(data: Data, by: str, *, min_expected: float = 0) -> ChiSquare:
    """Test that the kinds of household in the column ``by`` share one distribution of outbreak size.

    This is Pearson's test on the table of kinds against sizes, without a continuity correction. Households are
    compared only with those of the same susceptibles, primaries and follow-up, and the χ² and degrees of freedom of
    those tables are summed. Give ``min_expected`` to pool neighbouring sizes until every cell expects that many.
    """
    least, sample = positive("min_expected", min_expected, or_zero=True), Sample(data)
    codes, kinds = pd.factorize(filled_column(sample.sheet, by, "for the kinds of household"))
    warn_of_near_twins(map(str, kinds), sample.sheet.source, f"levels of {by}")
    strata: dict[Design, np.ndarray] = {}
    for group in sample.groups:
        counts = strata.setdefault(group.design, np.zeros((len(kinds), group.design.susceptibles + 1)))
        np.add.at(counts, (codes[group.rows], sample.infected[group.rows]), sample.weights[group.rows])
    rows, df, pooled = [], 0, []
    for design, counts in strata.items():
        present, sizes = np.flatnonzero(counts.any(axis=1)), np.flatnonzero(counts.any(axis=0))
        counts = counts[np.ix_(present, sizes)]
        shares = counts.sum(axis=1) / counts.sum()
        pools = size_pools(shares.min() * counts.sum(axis=0), least)
        df += (len(present) - 1) * (len(pools) - 1)
        for pool in pools:
            label = f"{sizes[pool[0]]} to {sizes[pool[-1]]}" if len(pool) > 1 else str(sizes[pool[0]])
            pooled += [f"{label} ({design_text(design)})"] * (len(pool) > 1)
            observed = counts[:, pool].sum(axis=1)
            for kind, count, share in zip(present, observed, shares, strict=True):
                rows.append((design_text(design), kinds[kind], label, int(count), share * observed.sum()))
    if not df:
        raise DataError(
            f"There is nothing to compare by '{by}': that takes two kinds of household with the same number of "
            "susceptibles and primaries, and at least two sizes of outbreak among them."
        )
    table = pd.DataFrame(rows, columns=["household", "group", "outcome", "observed", "expected"])
    notes = [f"Pooled sizes: {'; '.join(pooled)}."] if pooled else []
    if sparse := int((table["expected"] < SPARSE).sum()):
        notes.append(
            f"{sparse} of the {len(table)} cells expect fewer than {SPARSE:g} households, so p is rough. "
            "To pool them, set min_expected=5 / --min-expected 5."
        )
    return ChiSquare(pearson(table["observed"].to_numpy(float), table["expected"].to_numpy()), df, table, tuple(notes))
