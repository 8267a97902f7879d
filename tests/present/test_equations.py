import numpy as np
import pytest
from support.present_models import TRAVEL

import kermack as km
from kermack.model.syntax import Sum
from kermack.model.to_text import write_expression
from kermack.present.equations import Equations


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
