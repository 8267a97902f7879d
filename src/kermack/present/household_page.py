"""A household study in plain words: as text for a terminal, and as an HTML page."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pandas as pd

from kermack.errors import listing
from kermack.files import PathLike
from kermack.formatting import table_number, text_table, wrap
from kermack.households import ChiSquare, Fit, PeriodFit, RegressionFit
from kermack.households.families import FAMILIES
from kermack.households.goodness_of_fit import p_text
from kermack.plotting import style
from kermack.present import page

_SIGNIFICANT = 0.05
_CLOSE_AIC = 2.0
_MOST_CELLS = 300


@dataclass(frozen=True)
class Study:
    """A fit and whatever else was found from the table ``source``. ``homogeneity`` is the test by the column ``by``."""

    source: str
    fit: Fit | RegressionFit | PeriodFit
    comparison: pd.DataFrame | None = None
    goodness: ChiSquare | None = None
    assumptions: pd.DataFrame | None = None
    homogeneity: ChiSquare | None = None
    by: str | None = None
    notes: tuple[str, ...] = ()


def _ranking(table: pd.DataFrame) -> str:
    best = FAMILIES[table.index[0]]
    close = table.index[1:][table["delta_aic"].iloc[1:] < _CLOSE_AIC]
    rivals = f" But {listing(close)} fit{'s' * (len(close) == 1)} about as well (AIC within 2)." if len(close) else ""
    return f"The best fit by AIC is {best.name}: {best.meaning}.{rivals}"


def _attack_rate(fit: Fit | PeriodFit) -> str:
    low, high = fit.secondary_attack_rate_interval
    return (
        f"One infective infects a given housemate with probability {fit.secondary_attack_rate:.1%} "
        f"({100 * fit.level:g}% interval {low:.1%} to {high:.1%}): the secondary attack rate."
    )


def adequacy(test: ChiSquare) -> str:
    if not test.df:
        return f"The fit cannot be checked: {test}."
    agrees = test.p_value >= _SIGNIFICANT
    return f"The counts {'agree with the model' if agrees else 'differ from the model by more than chance'} ({test})."


def _findings(study: Study) -> Iterator[str]:
    """The answers, a sentence or two each."""
    fit = study.fit
    if study.comparison is not None:
        yield _ranking(study.comparison)
    if isinstance(fit, RegressionFit):
        clear = [name for name in fit.effects().index if not fit.intervals[name][0] <= 0 <= fit.intervals[name][1]]
        for name in clear:
            yield f"The risk is {'higher' if fit.intervals[name][0] > 0 else 'lower'} with {name} ({fit.name} model)."
        if not clear:
            yield f"No covariate clearly changes the risk: each interval includes no effect ({fit.name} model)."
    elif fit.secondary_attack_rate >= 0:
        yield _attack_rate(fit)
    if not isinstance(fit, PeriodFit):
        yield f"Counting every generation and source, {fit.crude_attack_rate:.1%} of the susceptibles were infected."
    if study.goodness is not None:
        yield adequacy(study.goodness)
    if study.assumptions is not None:
        for row in study.assumptions[study.assumptions["test"] == "likelihood ratio"].itertuples():
            verdict = "is rejected" if row.p_value < _SIGNIFICANT else "is not rejected"
            name = FAMILIES[row.assumption].title
            yield f"The {name} assumption, {row.hypothesis}, {verdict} (likelihood ratio, {p_text(row.p_value)})."
    if (test := study.homogeneity) is not None:
        verdict = "differ" if test.p_value < _SIGNIFICANT else "do not clearly differ"
        yield f"The sizes of outbreaks {verdict} by {study.by} ({test})."


def _notes(study: Study) -> list[str]:
    return [*study.notes, *(note for test in (study.goodness, study.homogeneity) if test for note in test.notes)]


def _comparison(table: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    header = ["model", "parameters", "log-lik", "AIC", "ΔAIC", "χ²", "df", "p", "LR test against", "p"]
    rows = [
        [
            *(row.Index, str(row.parameters), f"{row.loglik:.3f}", f"{row.aic:.2f}", f"{row.delta_aic:.2f}"),
            *(f"{row.chi_square:.2f}", str(row.df), table_number(row.p_value, 2)),
            *("-" if pd.isna(row.against) else row.against, table_number(row.lr_p_value, 2)),
        ]
        for row in table.itertuples()
    ]
    return header, rows


def _model_notes(study: Study) -> list[str]:
    """What must be said of the models compared, beyond the fit that is shown in full."""
    notes = {} if study.comparison is None else study.comparison["notes"].iloc[int(isinstance(study.fit, Fit)) :]
    return [f"{name}: {note}" for name, note in notes.items() if note]


def _wrapped(sentences: Iterable[str], prefix: str = "") -> str:
    return "\n".join(wrap(prefix + each) for each in sentences)


def as_text(study: Study) -> str:
    parts = [_wrapped(_findings(study))]
    if study.comparison is not None:
        parts += ["\n".join(text_table(*_comparison(study.comparison))), _wrapped(_model_notes(study))]
    parts += [repr(study.fit), _wrapped(_notes(study), "Note: ")]
    return "\n\n".join(filter(None, parts))


def frame_table(frame: pd.DataFrame, caption: str) -> page.Table:
    if len(frame) > _MOST_CELLS:
        caption += f" The first {_MOST_CELLS} of {len(frame):,} rows."
    return page.Table.of(frame[:_MOST_CELLS].rename(columns=lambda name: name.replace("_", " ")), caption)


def _sections(study: Study) -> Iterator[page.Section]:
    fit = study.fit
    yield page.Section("Findings", [*_findings(study), *map(page.Caveat, study.notes)])
    if study.comparison is not None:
        caption = (
            "A lower AIC is better. χ² tests each model against the counts; the likelihood-ratio (LR) test asks "
            "whether it improves on the simpler model that it contains."
        )
        ranks = page.Table(*_comparison(study.comparison), caption)
        yield page.Section("Models compared", [ranks, *map(page.Caveat, _model_notes(study))])
    caption = f"{100 * fit.level:g}% profile-likelihood intervals. Log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.2f}."
    blocks: list[page.Block] = [f"{fit.title}.", frame_table(fit.to_frame().reset_index(), caption)]
    if isinstance(fit, RegressionFit):
        blocks.append(
            frame_table(fit.effects().reset_index(), "Effects for each unit, or against the reference level.")
        )
    yield page.Section("Estimates", [*blocks, *map(page.Caveat, fit.notes)])
    if study.goodness is not None and not isinstance(fit, PeriodFit):
        with style.for_page():
            drawn = page.figure(fit.plot(), "Households observed, and expected under the fitted model.")
        counts = frame_table(fit.expected(), "Every outcome, before pooling.")
        blocks = [adequacy(study.goodness), *map(page.Caveat, study.goodness.notes), drawn, counts]
        yield page.Section("Observed against expected", blocks)
    if study.assumptions is not None:
        caption = "q1 and q2 are the probabilities of escaping one and two infectives, in Becker's general model."
        yield page.Section("The classical assumptions", [frame_table(study.assumptions, caption)])
    if (test := study.homogeneity) is not None:
        counts = frame_table(test.table, "Households by the size of their outbreak.")
        yield page.Section(f"Differences by {study.by}", [f"{test}.", *map(page.Caveat, test.notes), counts])


def write_study(path: PathLike, study: Study) -> None:
    subtitle = f"{study.source}: {study.fit.households:,} households"
    page.write_page(path, "Household study", _sections(study), subtitle=subtitle)
