import itertools
import xml.etree.ElementTree as ET

import numpy as np
import pytest

import kermack as km
from kermack.model.syntax import Sum
from kermack.model.to_text import write_expression
from kermack.present.equations import Equations
from kermack.present.flow_diagram import arrows, colours, flow_diagram
from kermack.present.mathml import mathml

TRAVEL = """
group place = north, mid, south
group age = 1..3
parameter m[place, place] = [[0, 1, 2], [3, 0, 5], [7, 11, 0]]
compartment S[age, place] = [[1, 2, 3], [5, 7, 11], [13, 17, 19]]
compartment I[age, place] = [[23, 29, 31], [37, 41, 43], [47, 53, 59]]
compartment D = 4
infection[age, place]: S + I -> 2 I @ S * I / 7
travel[x in age, a in place, b in place if a != b]: S[x, a] -> S[x, b] @ m[a, b] * S[x, a]
older[x in age, p in place]: I[x, p] -> I[next(x), p] @ x * I[x, p]
home[p in place if p != north]: I[2, p] -> S[1, north] (0.25) | 2 D (0.75) @ I[2, p]
"""


@pytest.mark.parametrize("name", ["travel", "pig-herd", "geneva-1918-autumn", "sirc", "rubella-age"])
def test_the_equations_shown_are_those_solved(name):
    """Each term is written back as a `let`, and their sum is set against the transitions' own derivative."""
    model = km.parse(TRAVEL) if name == "travel" else km.load(name)
    system, flat, lines = Equations(model), model.flat, []
    for compartment in model.source.compartments:
        own = system.indices(compartment.over.groups)
        over = ", ".join(f"{index.name} in {group}" for index, group in zip(own, compartment.over.groups, strict=True))
        parts = ["0"]
        for flow in system.flows(compartment):
            text = write_expression(Sum(flow.rate, flow.over) if flow.over.bindings else flow.rate)
            for condition in flow.conditions:
                text = f"if({write_expression(condition)}, {text}, 0)"
            parts.append(f"({flow.count}) * ({text})")
        lines.append(f"let d_{compartment.name}{f'[{over}]' if over else ''} = {' + '.join(parts)}")
    twin = km.parse(model.to_text() + "\n".join(lines)).flat
    state = np.random.default_rng(1).uniform(1, 9, len(flat.states))
    expected = np.zeros(len(state))
    for transition, rate in zip(
        flat.transitions, flat.evaluate([t.rate for t in flat.transitions], state), strict=True
    ):
        for index, change in transition.changes:
            expected[index] += change * rate
    cells = [cell for each in model.compartments for cell in twin.variables[f"d_{each}"].cells]
    assert twin.evaluate(cells, state) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("a - (b - c)", "a−(b−c)"),
        ("(a + b) * c", "(a+b)c"),
        ("a * (-b)", "a(−b)"),
        ("-(a + b)", "−(a+b)"),
        ("(a * b) ^ c", "(ab)c"),
        ("2 * 3 * beta0", "2⋅3β0"),
        ("a < b", "a<b"),
    ],
)
def test_mathml_keeps_the_brackets_that_matter(text, shown):
    from kermack.formats.epi import read_expression

    assert "".join(ET.fromstring(mathml(read_expression(text, "test"))).itertext()) == shown


def test_arrows_leave_out_those_on_both_sides():
    found = [(each.name, each.source, each.target) for each in arrows(km.parse(TRAVEL))]
    assert found == [
        ("infection", "S", "I"),
        ("travel", "S", "S"),
        ("older", "I", "I"),
        ("home", "I", "S"),
        ("home", "I", "D"),
    ]


@pytest.mark.parametrize("name", km.catalog())
def test_every_catalogue_diagram_has_its_boxes_apart_and_in_view(name):
    model = km.load(name)
    for upright in (False, True):
        svg = ET.fromstring(flow_diagram(model, upright=upright)[0])
        left, top, width, height = map(float, svg.get("viewBox").split())
        boxes = [[float(each.get(key)) for key in ("x", "y", "width", "height")] for each in svg.iter("rect")]
        assert set(model.compartments) <= {each.text for each in svg.iter("text")}
        assert len(boxes) == len(model.compartments)
        assert all(left <= x <= left + width - w and top <= y <= top + height - h for x, y, w, h in boxes)
        for (x, y, w, h), (u, v, p, q) in itertools.combinations(boxes, 2):
            assert x + w < u or u + p < x or y + h < v or v + q < y


def test_a_notebook_shows_the_diagram_and_equations_with_text_as_text():
    model = km.parse('title "<img src=x>"\ngroup g = "<b>", c\ncompartment X[g] = 1\ne: X["<b>"] -> @ X["<b>"]')
    html = model._repr_html_()
    assert "<svg" in html and "<math" in html and "&lt;img src=x&gt;" in html
    assert "<img" not in html and "<b></" not in html and html.count("<b>") == 1


def test_a_model_too_large_to_draw_says_so():
    model = km.parse("\n".join(f"compartment X{i} = 1" for i in range(50)))
    assert "more than 40 compartments" in model._repr_html_()


def test_compartments_take_their_colours_from_their_roles():
    plain, longer = colours(km.load("sir")), colours(km.load("mseir"))
    assert [longer[name] for name in "SIR"] == [plain[name] for name in "SIR"]
    assert len({longer[name] for name in "MSEIR"}) == 5
