import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support.generated_models import expressions

import kermack as km
from kermack.codegen.program import compile_program, write_module
from kermack.codegen.workspace import TIME

SERIES = ["steps([[0.5, 2], [1, -1], [2.5, 4]])", "linear([[0.5, 2], [1, -1], [2.5, 4]])"]


def compiled(flat, roots, lanes=1, time=0.0):
    program = compile_program(flat, {"y": roots}, lanes=lanes)
    w = program.workspace(flat)
    w[TIME] = time
    program.run("y", w)
    return w[program.slot["y"] :][: len(roots)]


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.lists(expressions(["X[a]", "p[a]", "a", "t", "N", *SERIES], ("exp", "sqrt", "abs")), min_size=4, max_size=4),
    st.sampled_from([1, 4]),
    st.sampled_from([0.25, 1.0, 1.7, 9.0]),
)
def test_machine_code_agrees_with_numpy(written, lanes, time):
    lets = [f"let y{i}[a in g] = {text}\nlet z{i} = sum({text} for a in g)" for i, text in enumerate(written)]
    header = "group g = 0..9\nparameter p[a in g] = a / 4 - 1\ncompartment X[a in g] = mod(7 * a, 5)\n"
    flat = km.parse(header + "\n".join(lets)).flat
    roots = [cell for variable in flat.variables.values() for cell in variable.cells]
    found = compiled(flat, roots, lanes, time).reshape(len(roots), lanes)
    np.testing.assert_allclose(found[:, -1], flat.evaluate(roots, time=time), rtol=1e-12, atol=1e-12)


def dense(classes):
    contacts = np.random.default_rng(1).random((classes, classes))
    text = f"""group g = 1..{classes}
    parameter secret[g, g] = 0
    compartment I[a in g] = a
    let force[a in g] = sum(secret[a, b] * I[b] / b for b in g)"""
    return km.parse(text).set(secret=contacts).flat, contacts


def instructions(flat):
    module = write_module(compile_program(flat, {"y": flat.variables["force"].cells}).plan)
    assert "secret" not in str(module)
    return sum(len(block.instructions) for function in module.functions for block in function.blocks)


@pytest.mark.slow
def test_a_dense_matrix_becomes_loops_without_names():
    flat, contacts = dense(100)
    np.testing.assert_allclose(compiled(flat, flat.variables["force"].cells), contacts.sum(axis=1), rtol=1e-13)
    assert instructions(flat) == pytest.approx(instructions(dense(10)[0]), abs=10)


def test_set_does_not_compile():
    def program(model):
        return compile_program(model.flat, {"rates": [each.rate for each in model.flat.transitions]})

    assert program(km.load("sir")) is program(km.load("sir").set(beta=5, I=77))
