"""A fit to counts over time: as a section of a page, and as a page of its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from kermack.files import PathLike
from kermack.fitting import Fit, Posterior
from kermack.fitting.filter_result import FilterResult
from kermack.formatting import number, span
from kermack.present import page

_STATED = "The rows of a column with a law (~) are taken as independent draws from it, given {}."
_OBSERVATION_MODELS = {
    "negbin": "Counts are taken to scatter independently around {}, with the variance μ + μ²/size.",
    "poisson": "Counts are taken to scatter independently around {}, with a variance equal to their mean.",
    "least-squares": "Values are taken to scatter independently and normally around {}, with one variance.",
    "exact": "Each row is taken as the exact state of the Markov chain.",
}


def _interval(low: float, high: float, digits: int = 4) -> str:
    return f"{number(low, digits)} to {number(high, digits)}"


def fit_blocks(fit: Fit, *, ahead: float | None = None) -> Iterator[page.Block]:
    """The blocks of a section, for ``page.attempt``. The plot has a forecast for ``ahead`` units of time."""
    percent = f"{100 * fit.level:g}%"
    for name, row in fit._derived.items():
        interval = f" ({percent} interval {_interval(row.low, row.high, 3)})" if fit._has_intervals else ""
        yield f"{name.replace(' (derived)', '')} is estimated as {number(row.estimate)}{interval}."
    stated = [column.law(fit.model.flat) is not None for column in fit._data.columns]
    scatter = [_STATED] * any(stated) + ["For the rest:"] * (any(stated) and not all(stated))
    scatter += [_OBSERVATION_MODELS[fit.likelihood]] * (not all(stated))
    course = "the equations" if fit.method == "ode" else "the epidemic's own random course"
    yield " ".join([f"{fit._heading}.", *(each.format(course) for each in scatter)])
    yield from map(page.Caveat, fit.notes)
    rows = [[name, value, error, _interval(low, high)] for name, value, error, low, high in fit.to_frame().itertuples()]
    header = ["quantity", "estimate", "standard error", f"{percent} profile-likelihood interval"]
    shown, what = (4, "intervals") if fit._has_intervals else (3, "standard errors")
    caption = f"The {what} hold for large samples. {fit._scores}"
    yield page.Table(header[:shown], [row[:shown] for row in rows], caption, "approximate")
    caption = f"The data, the fit, and the band that would hold {percent} of observations if the estimates were true."
    if fit.method != "ode":
        caption += " Each row is predicted from the rows before it."
    if ahead is not None:
        caption += f" The forecast for {span(ahead, fit.model.unit)} adds the uncertainty of the estimates."
    caption += " Below: the residuals, in standard deviations."
    yield page.figure(
        fit.plot(ahead=ahead),
        caption,
        "simulated" if fit.likelihood == "exact" or fit.method != "ode" else "approximate",
    )


def outbreak_sections(fit: Fit | Posterior) -> list[page.Section]:
    """None, unless the data hold several."""
    table = fit.outbreaks.astype({"start": str} if "start" in fit.outbreaks else {})
    caption = "They are taken to be independent, and share all that was estimated."
    return [page.Section("The outbreaks", [page.Table.of(table, caption)])] if fit._data.outbreaks else []


def forecast_blocks(
    fit: Fit | Posterior | FilterResult, ahead: float, quantiles: Sequence[float]
) -> Iterator[page.Block]:
    frame = fit.forecast(ahead, quantiles=quantiles)
    if "date" in frame:
        frame["date"] = frame["date"].astype(str)
    caption = (
        f"Low and high hold {100 * fit.level:g}% of what would be observed; expected low and high, of the course "
        "itself. Both take the model as true."
    )
    yield page.Table.of(frame.rename(columns=lambda name: name.replace("_", " ")), caption, "simulated")


def write_fit(path: PathLike, fit: Fit, *, ahead: float | None = None, quantiles: Sequence[float] = ()) -> None:
    """Write the fit as one page."""
    sections = [page.attempt("The fit", lambda: fit_blocks(fit, ahead=ahead))]
    if ahead is not None:
        sections.append(page.attempt("Forecast", lambda: forecast_blocks(fit, ahead, quantiles)))
    sections += outbreak_sections(fit)
    sections.append(page.Section("The fitted model", [page.Code(fit._text())]))
    page.write_page(path, fit.model.title or "A fit", sections, subtitle=f"Fitted to {fit._data.source}")
