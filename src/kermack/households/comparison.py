"""Which model of spread fits: AIC, likelihood-ratio tests, and tests of the two classical assumptions."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from kermack.errors import DataError, LimitError, ModelError, warn
from kermack.households.arguments import sequence, switch
from kermack.households.estimation import log_likelihood, parameters_of, plain_fit, search
from kermack.households.families import FAMILIES, BeckerFamily, family_named
from kermack.households.fits import Fit
from kermack.households.goodness import SPARSE, chi_square_tail
from kermack.households.sample import Sample
from kermack.households.sheets import Data
from kermack.inference import Derived, maximise, summarise

_USUAL = [name for name in FAMILIES if name not in ("kermack-mckendrick", "longini-koopman")]
# Averaging over households costs about the fifth power of their size, so larger ones are compared only on request.
_MOST_FOR_MIXTURES = 30


def _fits(data: Data, names: Sequence[str] | None, affected_only: bool) -> dict[str, Fit]:
    families = [family_named(name) for name in (_USUAL if names is None else sequence("models", names, '["becker"]'))]
    if not families:
        raise ModelError("There are no models to compare. Name at least one, or leave models out for all of them.")
    if len({family.usual_primaries for family in families}) > 1:
        raise ModelError(
            "Longini–Koopman has no primaries, so it describes other data than the rest, and their likelihoods "
            "cannot be ranked together. Fit it by itself."
        )
    sample = Sample(data, families[0].usual_primaries, switch("affected_only", affected_only))
    if names is None and not sample.primaries[sample.weights > 0].all():
        families = [family_named("longini-koopman")]
    fits, largest = {}, max(group.design.susceptibles for group in sample.groups)
    for family in families:
        try:
            if names is None and family.name.startswith("random-household") and largest > _MOST_FOR_MIXTURES:
                raise LimitError(f"It is slow for {largest} susceptibles. Name it among the models to include it.")
            fits[family.name] = plain_fit(sample, family.shaped(sample), 0.95, intervals=False)
        except LimitError as error:
            if names is not None:
                raise
            warn(f"{family.name} is left out of the comparison. {error}")
    return fits


def _against_nested(fit: Fit, fits: dict[str, Fit]) -> tuple[str | None, float, int | None, float]:
    family = FAMILIES[fit.name]
    if family.nests not in fits or not (df := fit.parameters - fits[family.nests].parameters):
        return None, math.nan, None, math.nan
    statistic = 2 * (fit.loglik - fits[family.nests].loglik)
    if statistic < 1e-8:
        return family.nests, 0.0, df, 1.0
    # Var Q = 0 is on the boundary, where the null distribution is an even mixture of χ²₀ and χ²₁ (Self and Liang 1987).
    return family.nests, statistic, df, chi_square_tail(statistic, df) / (2 if family.on_boundary else 1)


def compare(
    data: Data, models: Sequence[str] | None = None, *, affected_only: bool = False, min_expected: float = SPARSE
) -> pd.DataFrame:
    """Fit the models and rank them by AIC, the best first. The index holds their names.

    ``chi_square``, ``df`` and ``p_value`` test the fit, with cells pooled to ``min_expected``. ``lr_statistic``,
    ``lr_df`` and ``lr_p_value`` test the model ``against`` the simpler one that it contains. Longini–Koopman is never
    ranked with the rest: it is the only model fitted where some household has 0 primaries.
    """
    fits, rows = _fits(data, models, affected_only), []
    least = min(each.aic for each in fits.values())
    for each in fits.values():
        test = each.goodness_of_fit(min_expected=min_expected)
        scores = (each.parameters, each.loglik, each.aic, each.aic - least, each.secondary_attack_rate)
        tests = (test.statistic, test.df, test.p_value, *_against_nested(each, fits))
        rows.append((*scores, *tests, " ".join(each.notes)))
    columns = (
        "parameters loglik aic delta_aic secondary_attack_rate chi_square df p_value "
        "against lr_statistic lr_df lr_p_value notes"
    )
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model"), columns.split()).astype({"lr_df": "Int64"})
    return table.sort_values("aic", key=lambda aic: aic.round(6), kind="stable")


def assumptions(data: Data, *, affected_only: bool = False) -> pd.DataFrame:
    """Test Reed–Frost's q₂ = q₁² and Greenwood's q₂ = q₁ within Becker's model, leaving any other qᵢ free.

    Each has a likelihood-ratio and a Wald test on one degree of freedom. The Wald test is NaN where q₁ or q₂ is on
    its boundary.
    """
    sample = Sample(data, 1, switch("affected_only", affected_only))
    family = FAMILIES["becker"].shaped(sample)
    assert isinstance(family, BeckerFamily)
    powers = {"reed-frost": 2, "greenwood": 1}

    def gap(power: int) -> Callable[[np.ndarray], float]:
        return lambda x: x[1] - x[0] ** power

    derived = [Derived(name, gap(power)) for name, power in powers.items()]
    full = summarise(search(sample, family), derived, profiled=()) if family.seen[:2] == (1, 2) else None
    if full is None or {"q1", "q2"} & set(full.unidentified):
        raise DataError(
            "These data cannot tell the risk from two infectives apart from the risk from one, so neither assumption "
            "can be tested. That takes households in which a susceptible met two infectives at once."
        )
    loglik, (first, _, *rest) = log_likelihood(sample, family), parameters_of(sample, family)

    def tied(power: int) -> Callable[[np.ndarray], float]:
        return lambda x: loglik(np.insert(x, 1, x[0] ** power))

    rows = []
    for name, power in powers.items():
        held = maximise(tied(power), [first, *rest], guesses=[np.delete(full.maximum.values, 1)], starts=2)
        error = math.nan if {"q1", "q2"} & set(full.at_bound) else full.standard_errors[name]
        for test, statistic in (
            ("likelihood ratio", max(2 * (full.maximum.loglik - held.loglik), 0.0)),
            ("Wald", (full.estimates[name] / error) ** 2),
        ):
            hypothesis = "q2 = q1^2" if power == 2 else "q2 = q1"
            rows.append((name, hypothesis, test, statistic, 1, chi_square_tail(statistic, 1)))
    return pd.DataFrame(rows, columns=["assumption", "hypothesis", "test", "statistic", "df", "p_value"])
