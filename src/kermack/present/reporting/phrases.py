"""Phrases that carry a figure together with its uncertainty."""

import math

import numpy as np

from kermack.model import Model
from kermack.present.page import Label
from kermack.present.plots import headcount
from kermack.present.reporting.plan import Plan
from kermack.present.summaries import mean_and_error
from kermack.present.wording import number

# An answer is a headline, which is a plain string, and sentences with their labels.
Sentence = tuple[str, Label | None]


def amount(model: Model, value: float) -> str:
    """A number of people, or a percentage for a model in shares."""
    return f"{number(100 * value)}%" if headcount(model) == "share" else number(value)


def about(value: float) -> float:
    """A value to the two digits that a headline needs."""
    return float(f"{value:.2g}")


def with_error(value: float, error: float, unit: str = "") -> str:
    """``736.1 ± 0.2``: the error to one digit, or two if it starts with 1, and the value to the same place."""
    if not error > 1e-6 * abs(value):
        return number(value, 5) + unit
    decimals = -math.floor(math.log10(error / 1.95))
    if not -6 < decimals < 8:
        return f"{number(value, 4)}{unit} ± {number(error, 1)}{unit}"
    return " ± ".join(f"{round(each, decimals):,.{max(decimals, 0)}f}{unit}" for each in (value, error))


def mean_of(values: np.ndarray) -> str:
    return with_error(*mean_and_error(values))


def between(low: float, high: float) -> str:
    return "" if low == high else f" (95% from {number(low)} to {number(high)})"


def range_of(values: np.ndarray) -> str:
    """The middle 95% of a sample, in brackets; nothing if the sample is too small to tell."""
    return between(*np.quantile(values, (0.025, 0.975), method="inverted_cdf")) if len(values) >= 40 else ""


def share_of_runs(mask: np.ndarray, plan: Plan) -> str:
    """``73.2% ± 0.4% of 10,000 exact runs``. A few on either side are given as a count."""
    count, share = int(mask.sum()), float(mask.mean())
    if count in (0, len(mask)):
        return f"{'All' if count else 'None of'} {plan.name}"
    if min(count, len(mask) - count) < 10:
        return f"{count:,} of {plan.name}"
    return f"{with_error(100 * share, 100 * math.sqrt(share * (1 - share) / len(mask)), '%')} of {plan.name}"
