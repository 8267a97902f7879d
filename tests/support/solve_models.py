"""Small models for the tests of solve."""

import warnings

import kermack as km

SIR = """parameter beta = 0.3; parameter gamma = 0.1; compartment S = 990; compartment I = 10; compartment R = 0
infected I; infection: S -> I @ beta * S * I / N; recovery: I -> R @ gamma * I"""


def build(*parts):
    """A model from statements split by ';' or by lines. '&' stands for the ';' between an action's effects."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not vanish")
        return km.parse("\n".join(each.strip() for each in ";".join(parts).split(";")).replace("&", ";"))
