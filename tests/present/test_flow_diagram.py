import itertools
import xml.etree.ElementTree as ET

import pytest
from support.present_models import TRAVEL

import kermack as km
from kermack.present.flow_diagram import arrows, flow_diagram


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
