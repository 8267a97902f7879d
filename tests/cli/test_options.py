import pytest

from kermack.cli.options import load_model, split_pair


def test_set_takes_expressions_lists_and_levels():
    model = load_model("pig-herd", ["gamma=1/8", "I=[1, 0, 0, 0, 0]", "I[grower]=3"])
    assert model.parameters["gamma"] == 0.125 and model.initial["I"].tolist() == [1, 0, 0, 3, 0]


@pytest.mark.parametrize("name", ["=SUM(A1)", "age>=65", "cases[age=child]"])
def test_a_name_may_hold_an_equals_sign(name):
    assert split_pair(f"{name}=I * (t >= 3)", "--observe", "") == (name, "I * (t >= 3)")
