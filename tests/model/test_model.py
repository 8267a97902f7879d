import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from support.generated_models import closed_models, expressions

import kermack as km

GROUPED = """
group age = child, adult
parameter size[age] = [200, 800]
parameter C[age, age] = [[8, 4], [1, 6]]
parameter lambda = 2
parameter days = 1 / lambda
compartment S[a in age] = size[a] - I[a]
compartment I[age] = [1, 0]
let force[a in age] = lambda * sum(C[a, b] * I[b] / size[b] for b in age)
infection[a in age]: S[a] -> I[a] @ force[a] * S[a]
"""


def test_set_gives_a_new_model_and_works_definitions_out_again():
    model = km.parse(GROUPED)
    changed = model.set({"lambda": 4, "I[adult]": 3}, size=[10, 20])
    assert changed != model
    assert changed.parameters["days"] == 0.25
    assert changed.initial["S"].tolist() == [9, 17]
    assert model.initial["S"].tolist() == [199, 800]
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.source = changed.source


def test_setting_one_level_leaves_the_others_their_expressions():
    model = km.parse(GROUPED).set({"S[child]": 5}).set(size=50)
    assert model.initial["S"].tolist() == [5, 50]
    assert km.parse(model.to_text()) == model


def test_a_parameter_may_read_a_start():
    model = km.parse("parameter half = n / 2\nparameter n = initial(N)\ncompartment X = 4\ndeath: X -> @ X")
    assert model.set(X=10).parameters == {"half": 5, "n": 10}
    result = km.simulate(model, [50], vary={"X": [2, 6]}, record=["X", "half"], seed=1)
    assert (result.X.values.tolist(), result.half.values.tolist()) == ([[0], [0]], [[1], [3]])
    with pytest.raises(km.ModelError, match="only in a parameter"):
        km.parse("compartment X = 4\nlet share = X / initial(X)")


LABELS = ["adult", "child"]


@pytest.mark.parametrize(
    "value",
    [
        [[1, 2], [3, 4]],
        {"adult": {"adult": 4, "child": 3}, "child": [1, 2]},
        pd.DataFrame([[4, 3], [2, 1]], index=LABELS, columns=LABELS),
        pd.DataFrame([[1, 2], [3, 4]]),
        xr.DataArray([[4, 2], [3, 1]], coords={"age_2": LABELS, "age": LABELS}),
    ],
)
def test_labelled_values_are_matched_by_label(value):
    assert km.parse(GROUPED).set(C=value).parameters["C"].tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"lamda": 1}, "Did you mean 'lambda'"),
        ({"force": 1}, "worked out from other values"),
        ({"I[chlid]": 1}, "Did you mean 'child'"),
        ({"C[child]": 1}, r"C\[age, age\]"),
        ({"size": [1, 2, 3]}, r"shape \(2,\)"),
        ({"C": [1, 2]}, r"shape \(2, 2\)"),
        ({"size": {"child": 3}}, "each level of age once"),
        ({"lambda": "2"}, "must be a number"),
        ({"lambda": None}, "must be a number"),
        ({"lambda": np.nan}, "must be finite"),
        ({"lambda": 0}, "days comes to inf"),
        ({"I": -1}, "starts at -1"),
        ({"I": 500}, r"S\[child\] starts at -300"),
    ],
)
def test_set_refuses(values, message):
    with pytest.raises(km.ModelError, match=message):
        km.parse(GROUPED).set(values)


@pytest.mark.slow
@pytest.mark.parametrize("name", km.catalog())
def test_catalogue_models_survive_text_and_pickle(name):
    model = km.load(name)
    assert km.parse(model.to_text()) == model == pickle.loads(pickle.dumps(model))
    assert hash(km.parse(model.to_text())) == hash(model)


@settings(max_examples=40)
@given(closed_models())
def test_generated_models_survive_text(text):
    model = km.parse(text)
    assert km.parse(model.to_text()) == model


@pytest.mark.slow
@settings(max_examples=200)
@given(expressions(["X", "p", "t"]))
def test_generated_expressions_survive_text(expression):
    model = km.parse(f"parameter p = 1\ncompartment X = 1\nlet y = {expression}").set(p=-0.1)
    assert km.parse(model.to_text()) == model


def test_start_from_takes_the_end_of_one_run():
    model = km.parse(GROUPED)
    runs = km.simulate(model, [0, 0.1], runs=2, seed=1)
    assert model.start_from(runs.isel(run=1)).initial["I"].tolist() == runs.I[1, -1].values.tolist()
    with pytest.raises(km.ModelError, match="one run"):
        model.start_from(runs)
