"""The stochastic cases of the SBML Test Suite (Evans, Gillespie and Wilkinson 2008), and three BioModels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.sbml_documents import libsbml, roadrunner_solution

import kermack as km

RUNS = 10_000
CASES = range(1, 40)


def scores(folder, case):
    """The suite's Z and Y wherever σ > 0, with Y also in units of its own standard error, and the times."""
    expected = pd.read_csv(folder / f"{case:05}-results.csv")
    names = [column.removesuffix("-mean") for column in expected if column.endswith("-mean")]
    model = km.load(folder / f"{case:05}-sbml-l3v1.xml")
    assert km.parse(model.to_text()) == model
    # Several cases are one process written in different ways, so each has its own stream.
    result = km.simulate(model, expected["time"], runs=RUNS, seed=case, record=names)
    for name in names:
        mean, sd = expected[f"{name}-mean"].to_numpy(), expected[f"{name}-sd"].to_numpy()
        deviations, random = result[name].values - mean, sd > 0
        assert not deviations[:, ~random].any(), f"case {case}, {name}"
        standard = deviations[:, random] / sd[random]
        excess = (standard**2).mean(axis=0) - 1
        yield pd.DataFrame(
            {
                "case": case,
                "time": expected["time"][random],
                "Z": np.sqrt(RUNS) * standard.mean(axis=0),
                "Y": np.sqrt(RUNS / 2) * excess,
                "studentised": np.sqrt(RUNS) * excess / (standard**2).std(axis=0),
            }
        )


@pytest.mark.slow
def test_the_stochastic_suite(reference_data):
    """The allowance follows from the statistics, and was set before the first run.

    A correct simulator misses |Z| < 3 at 0.27% of the points, and neighbouring times miss together. A case's 50 times
    then hold a miss with probability at most 1 − 0.9973^50 (Šidák), which bounds the number of such cases. No Z may
    pass Bonferroni's 1% limit, and at most 2% of the points may miss. Y assumes a normal law, which case 3 is far
    from once most runs have died out, so there and everywhere Y is also held to 5 of its own standard errors.
    """
    points = pd.concat(frame for case in CASES for frame in scores(reference_data / "dsmts", case))
    z_misses, y_misses = points["Z"].abs() >= 3, points["Y"].abs() >= 5
    excused = (points["case"] == 3) & (points["time"] >= 10)
    missed = points[z_misses | (y_misses & ~excused)]
    print(
        f"{len(points)} points: {z_misses.sum()} Z misses, {(y_misses & ~excused).sum()} Y misses, in cases "
        f"{missed['case'].unique()}; {(y_misses & excused).sum()} Y misses in case 3; "
        f"largest |Z| {points['Z'].abs().max():.2f}"
    )
    assert set(points["case"]) == set(CASES)
    assert points["Z"].abs().max() < stats.norm.isf(0.01 / 2 / len(points))
    assert points["studentised"].abs().max() < 5
    assert missed["case"].nunique() <= stats.binom.ppf(0.99, len(CASES), 1 - 0.9973**50)
    assert len(missed) <= 0.02 * len(points)


@pytest.mark.parametrize(("number", "until"), [(249, 20), (955, 350), (957, 100)])
def test_biomodels_agree_with_roadrunner(reference_data, number, until):
    path = reference_data / "sbml" / f"BIOMD{number:010}.xml"
    model, owner = km.load(path), libsbml.readSBML(str(path))
    assert km.parse(model.to_text()) == model == pickle.loads(pickle.dumps(model))
    names, times = [species.getId() for species in owner.getModel().getListOfSpecies()], np.linspace(0, until, 351)
    result = km.solve(model, times, record=names, rtol=1e-10)
    for name, expected in roadrunner_solution(path.read_text("utf-8"), times, names).items():
        np.testing.assert_allclose(result[name], expected, rtol=1e-6, atol=1e-7 * expected.max(), err_msg=name)


def test_r0_of_published_models(reference_data):
    wuhan = km.load(reference_data / "sbml" / "BIOMD0000000957.xml", infected="Infected")
    assert km.r0(wuhan) == pytest.approx(2.09e-7 * (5_999_755 + 60) / (0.909 + 0.1))
    assert (wuhan.unit, wuhan.title) == ("day", "Roda2020 - SIR model of COVID-19 spread in Wuhan")
    carriers = ["Infected", "Diagnosed", "Ailing", "Recognized", "Threatened"]
    italy = km.load(reference_data / "sbml" / "BIOMD0000000955.xml", infected=carriers)
    with pytest.warns(km.KermackWarning):
        assert km.r0(italy) == pytest.approx(2.38, abs=0.005)  # Giordano et al. 2020, for day 1
