"""A fit to a table of people in plain words: as text for a terminal, and as an HTML page."""

from collections.abc import Iterator

from kermack.errors import DataError, LimitError
from kermack.files import PathLike
from kermack.formatting import number, percent, text_table, wrap
from kermack.households import ChiSquare, PeopleFit
from kermack.households.goodness_of_fit import SPARSE
from kermack.plotting import style
from kermack.present import page
from kermack.present.household_page import adequacy, frame_table

_MOST_RATES_IN_WORDS = 4
_AGAINST = {
    "infection": "being infected",
    "transmission": "passing the infection on",
    "both": "spread between two vaccinated people",
}


class PeopleStudy:
    """A fit to the table ``source``. Where it has no expected counts, ``unchecked`` says why."""

    def __init__(self, source: str, fit: PeopleFit, min_expected: float = SPARSE) -> None:
        self.source, self.fit, self.unchecked = source, fit, []
        self.goodness: ChiSquare | None = None
        try:
            self.goodness = fit.goodness_of_fit(min_expected=min_expected)
        except (DataError, LimitError) as reason:
            self.unchecked = [str(reason)]


def _ratios(fit: PeopleFit) -> Iterator[str]:
    for effect in fit._coefficients.model.effects:
        name, levels = effect.covariate.name, effect.covariate.levels
        quality = "susceptible" if effect.role == "susceptibility" else "infectious"
        for k, key in enumerate(effect.names, 1):
            who = f"higher {name}" if levels is None else f"{name}={levels[k]}"
            others = "the rest" if levels is None else f"those with {name}={levels[0]}"
            low, high = fit.intervals[key]
            if key in fit.unidentified:
                yield f"The data cannot say how {quality} people with {who} are."
                continue
            verdict = "more" if low > 1 else "less" if high < 1 else "not clearly more or less"
            digits = 3 if number(low, 2) != number(high, 2) else 5
            ratio = f"{number(fit.estimates[key], digits)}{' for each unit' * (levels is None)}"
            yield (
                f"People with {who} are {verdict} {quality} than {others}: ratio {ratio} "
                f"({100 * fit.level:g}% interval {number(low, digits)} to {number(high, digits)})."
            )


def _findings(study: PeopleStudy) -> Iterator[str]:
    fit = study.fit
    yield from _ratios(fit)
    for (who, against), value, error, low, high, others in fit.vaccine_efficacy().itertuples():
        if error > 0 or low > 0 or high < 0:
            value, low, high = (f"{number(100 * each)}%" for each in (value, low, high))
            yield f"The efficacy of {who} against {_AGAINST[against]} is {value} ({low} to {high}), beside {others}."
    rates = fit.secondary_attack_rates()
    where = f" in a household of {fit.household_size}" * (fit._coefficients.exponent != 0)
    if fit.unidentified:
        yield "Some attack rates may not be known from these data: see their intervals."
    elif len(rates) <= _MOST_RATES_IN_WORDS:
        for (source, target), value, _, low, high in rates.itertuples():
            pair = f" from {source} to {target}" * (len(rates) > 1)
            yield f"The secondary attack rate{pair}{where} is {percent(value)} ({percent(low)} to {percent(high)})."
    else:
        (least, most), values = (rates["estimate"].idxmin(), rates["estimate"].idxmax()), rates["estimate"]
        yield (
            f"The secondary attack rate{where} runs from {percent(values[least])} ({' → '.join(least)}) to "
            f"{percent(values[most])} ({' → '.join(most)})."
        )
    yield f"Counting every generation and source, {percent(fit.crude_attack_rate)} of those at risk were infected."
    yield from study.unchecked if study.goodness is None else [adequacy(study.goodness)]


def as_text(study: PeopleStudy) -> str:
    parts = ["\n".join(map(wrap, _findings(study))), repr(study.fit)]
    if study.goodness is not None:
        cases = study.fit.expected_cases().itertuples()
        rows = ([kind, f"{people:,}", f"{seen:,}", f"{due:,.1f}"] for kind, people, seen, due in cases)
        parts.append("\n".join(text_table(["", "at risk", "infected", "expected"], rows)))
        parts.append("\n".join(wrap(f"Note: {note}") for note in study.goodness.notes))
    return "\n\n".join(filter(None, parts))


def _sections(study: PeopleStudy) -> Iterator[page.Section]:
    fit = study.fit
    yield page.Section("Findings", [*_findings(study), *map(page.Caveat, fit.notes)])
    caption = f"{100 * fit.level:g}% profile-likelihood intervals. Log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.2f}."
    own = fit.to_frame().loc[[*fit.estimates, *["community risk"] * ("community" in fit.estimates)]]
    yield page.Section(
        "Estimates", [" ".join([f"{fit.title}.", *fit._conditions()]), frame_table(own.reset_index(), caption)]
    )
    with style.for_page():
        drawn = page.figure(fit.plot_attack_rates(), "The chance that one case infects a given housemate directly.")
    yield page.Section("Secondary attack rates", [drawn, frame_table(fit.secondary_attack_rates().reset_index(), "")])
    if len(efficacy := fit.vaccine_efficacy()):
        caption = "One minus the ratio of rates, for a vaccine that protects everyone in part."
        yield page.Section("Vaccine efficacy", [frame_table(efficacy.reset_index(), caption)])
    if len(fit.tests):
        caption = "Each sets the fit against the same model without that part. A small p says that the part matters."
        yield page.Section("Likelihood-ratio tests", [frame_table(fit.tests.reset_index(), caption)])
    if study.goodness is None:
        yield page.Section("Observed against expected", [], left_out=study.unchecked[0])
        return
    with style.for_page():
        drawn = page.figure(fit.plot(), "Households observed, and expected under the fitted model.")
    blocks: list[page.Block] = [adequacy(study.goodness), *map(page.Caveat, study.goodness.notes), drawn]
    blocks.append(frame_table(fit.expected_cases().reset_index(), "Further cases by kind of person."))
    blocks.append(frame_table(fit.expected().drop(columns="kind"), "Households by their number of further cases."))
    yield page.Section("Observed against expected", blocks)


def write_study(path: PathLike, study: PeopleStudy) -> None:
    subtitle = f"{study.source}: {study.fit.households:,} households"
    page.write_page(path, "Household study", _sections(study), subtitle=subtitle)
