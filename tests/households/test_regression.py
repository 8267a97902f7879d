import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import kermack as km

hh = km.households
INVERSES = {"logit": special.expit, "log": np.exp, "cloglog": lambda eta: -np.expm1(-np.exp(eta)), "identity": np.array}
TRUTHS = {"logit": (-1, 0.3, 0.6), "log": (-1.5, 0.2, 0.4), "cloglog": (-1.2, 0.3, -0.5), "identity": (0.3, 0.05, 0.1)}


def study(link, make=hh.ReedFrost, households=150):
    rng, parts = np.random.default_rng(5), []
    for dose, kind in np.ndindex(3, 2):
        model = make(1 - float(INVERSES[link](np.dot(TRUTHS[link], (1, dose, kind)))))
        for design, drop in (((4, 1), "infected"), ((3, 2), "chain"), ((4, 1, 2), "chain"), ((3, 1, 1), "infected")):
            drawn = model.simulate(*design, households=households, seed=rng).drop(columns=drop)
            parts.append(drawn.assign(dose=dose, kind="ab"[kind]))
    return pd.concat(parts, ignore_index=True)


def slow_loglik(data, make, rates, affected_only):
    total = 0
    for row, count in data.assign(rate=rates).groupby([*data, "rate"], dropna=False).size().items():
        row = dict(zip([*data, "rate"], row, strict=True))
        model, seen = make(1 - row["rate"]), None if math.isnan(row["generations"]) else row["generations"]
        sizes = model.final_size(row["susceptibles"], row["primaries"], seen).pmf
        if isinstance(row["chain"], str):
            chance = model.chain_probability(row["chain"], row["susceptibles"], generations=seen)
        else:
            chance = sizes[int(row["infected"])]
        total += count * math.log(chance / (1 - sizes[0] * affected_only))
    return total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "name", "make", "affected_only"),
    [
        *((link, "reed-frost", hh.ReedFrost, False) for link in TRUTHS),
        ("logit", "reed-frost", hh.ReedFrost, True),
        ("cloglog", "greenwood", hh.Greenwood, True),
        ("logit", "kermack-mckendrick", lambda q: hh.RandomInfectivity(q / (1 - q), 1), False),
        ("logit", "random-household", lambda q: hh.RandomHousehold(4 * q, 4 * (1 - q)), False),
    ],
)
def test_recovery(link, name, make, affected_only):
    data = study(link, make)
    if affected_only:
        data = data[(data.infected > 0) | data.chain.str.contains("-", na=False)]
    fit = hh.fit(data, name, covariates=["dose", "kind"], link=link, affected_only=affected_only)
    assert fit.converged and not fit.notes and fit.goodness_of_fit().p_value > 1e-3
    for key, value in zip(("intercept", "dose", "kind[b]"), TRUTHS[link], strict=True):
        assert abs(fit.estimates[key] - value) < 3.5 * fit.standard_errors[key]
        assert np.diff(fit.intervals[key]) == pytest.approx(3.92 * fit.standard_errors[key], rel=0.01)
    if name != "random-household":
        assert fit.loglik == pytest.approx(slow_loglik(data, make, fit.predict(data), affected_only), abs=1e-8)


def test_couples_give_logistic_regression_even_far_from_the_origin():
    rng = np.random.default_rng(6)
    year = rng.normal(2020, 2, 500)
    infected = rng.random(500) < special.expit(0.4 * (year - 2021))
    fit = hh.fit(pd.DataFrame({"susceptibles": 1, "infected": infected, "year": year}), covariates=["year"])
    matrix, beta = np.column_stack([np.ones(500), year]), np.zeros(2)
    for _ in range(20):
        p = special.expit(matrix @ beta)
        covariance = np.linalg.inv(matrix.T * (p * (1 - p)) @ matrix)
        beta += covariance @ matrix.T @ (infected - p)
    assert list(fit.estimates.values()) == pytest.approx(beta, rel=1e-6) and not fit.notes
    assert list(fit.standard_errors.values()) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)
    assert fit.effects().odds_ratio["year"] == pytest.approx(math.exp(beta[1]))
    assert fit.intervals["intercept"][0] == pytest.approx(-2020 * fit.intervals["year"][1], rel=1e-3)


def test_a_category_equals_separate_fits(reference_data):
    data = hh.read(reference_data / "households" / "influenza_hongkong_2009.csv", columns={"susceptibles": "contacts"})
    apart = [hh.fit(part) for _, part in data.groupby("index_child")]
    for link in INVERSES:
        fit = hh.fit(data, categorical=["index_child"], link=link)
        assert list(fit.estimates) == ["intercept", "index_child[1]"]
        assert fit.loglik == pytest.approx(sum(each.loglik for each in apart))
        rates = fit.predict(pd.DataFrame({"index_child": [0, 1]}))
        assert rates.tolist() == pytest.approx([each.secondary_attack_rate for each in apart])


SEPARATED = pd.DataFrame(
    {"susceptibles": 2, "infected": [0, 1, 2, 0], "households": [20, 9, 6, 15], "masks": ["no", "no", "no", "yes"]}
)


def test_a_group_without_cases():
    fit = hh.fit(SEPARATED, covariates=["masks"])
    plain = hh.fit(SEPARATED[:3])
    assert fit.unidentified == ("masks[yes]",) and fit.intervals["masks[yes]"][0] == -math.inf
    assert -5 < fit.intervals["masks[yes]"][1] < 0
    assert special.expit(fit.intervals["intercept"]) == pytest.approx(plain.secondary_attack_rate_interval, rel=1e-4)
    fit = hh.fit(SEPARATED, covariates=["masks"], link="identity")
    assert fit.converged and "boundary" in fit.notes[-1]
    assert fit.estimates["masks[yes]"] == pytest.approx(-plain.secondary_attack_rate, abs=1e-5)


def test_the_identity_link_slides_along_its_boundary():
    data = pd.DataFrame({"susceptibles": 1, "infected": [0, 0, 0, 1, 0, 1], "x": [0, 1, 2, 2, 3, 3]})
    data["households"] = [30, 30, 25, 5, 10, 20]
    fit = hh.fit(data, covariates=["x"], link="identity")
    best = optimize.minimize_scalar(
        lambda slope: -data.households @ stats.bernoulli.logpmf(data.infected, slope * data.x), bounds=(0.01, 0.33)
    )
    assert fit.converged and fit.estimates == pytest.approx({"intercept": 0, "x": best.x}, abs=1e-4)


def test_collinear_covariates():
    data = study("logit", households=30).assign(twice=lambda d: 2 * d.dose)
    assert hh.fit(data, covariates=["dose", "twice", "kind"]).unidentified == ("dose", "twice")


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({}, {"covariates": ["mask"]}, "Did you mean 'masks'"),
        ({"x": [1, 2, None, 3]}, {"covariates": ["x"]}, "row 2: x is empty"),
        ({"x": 1}, {"covariates": ["x"]}, "same in every row"),
        ({}, {"covariates": ["masks"], "link": "probit"}, "no link"),
        ({}, {"covariates": 3}, "must be a list"),
        ({}, {"covariates": ["masks"], "model": "becker"}, "Use reed-frost"),
    ],
)
def test_bad_covariates(change, options, words):
    with pytest.raises(km.KermackError, match=words):
        hh.fit(SEPARATED.assign(**change), **options)
