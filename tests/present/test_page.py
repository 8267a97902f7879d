import re
import xml.etree.ElementTree as ET

import numpy as np
import pytest

import kermack as km
from kermack import formatting
from kermack.grids import round_step, stepped_times
from kermack.plotting import style
from kermack.present import page

HOSTILE = '<script>alert("x")</script> & $a$'


def test_text_stays_text_in_every_block():
    ax = style.axes()
    ax.set_xlabel(style.literal(HOSTILE))
    blocks = [
        HOSTILE,
        page.Note(HOSTILE),
        page.Code(HOSTILE, HOSTILE),
        page.Table([HOSTILE], [[HOSTILE]], HOSTILE),
        page.Answer(HOSTILE, HOSTILE, [(HOSTILE, "exact")]),
        drawn := page.figure(ax, HOSTILE, "simulated"),
    ]
    html = page.render_page(HOSTILE, [page.Section(HOSTILE, blocks, HOSTILE, HOSTILE)], subtitle=HOSTILE)
    assert "<script" not in html and "://" not in html
    svg = ET.fromstring(drawn.svg.replace("xlink:", ""))
    assert HOSTILE in [each.text for each in svg.iter("text")]


def test_a_failed_section_keeps_its_blocks_and_is_shown():
    def build():
        yield "So far."
        raise ZeroDivisionError("oops")

    with pytest.warns(km.KermackWarning, match="'Part' failed"):
        html = page.render_page("Title", [page.attempt("Part", build)])
    assert re.search(r"So far\..*This section failed.*ZeroDivisionError: oops", html, re.DOTALL)


@pytest.mark.parametrize("kind", [page.LeftOut, km.UnsupportedError, km.LimitError])
def test_a_section_that_does_not_apply_gives_its_reason(kind):
    def build():
        raise kind("No people.")

    assert page.attempt("Part", build) == page.Section("Part", [], left_out="No people.")


def test_numbers_read_well():
    values = [0, 3.0, 0.66666, 99.96, 1234.5678, -2.5, 9.996e11, 2e-7, np.inf]
    assert [formatting.number(each) for each in values] == [
        *("0", "3", "0.667", "100", "1,235", "−2.5"),
        *("1 × 10¹²", "2 × 10⁻⁷", "∞"),
    ]
    assert formatting.power_of_ten(837 + np.log10(1.6855)) == "1.69 × 10⁸³⁷"


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [0, 1e-9, 0.0004, 0.5, 0.9996, 1 - 1e-9, 1]
    expected = ["0%", "under 0.01%", "0.04%", "50%", "99.96%", "over 99.99%", "100%"]
    assert [formatting.percent(each) for each in shares] == expected


def test_output_times_are_round_and_reach_the_end():
    assert stepped_times(0.45, 0.1).tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.45]
    assert stepped_times(0.3, 0.1).tolist() == [0, 0.1, 0.2, 0.3]
    assert [round_step(until, 200) for until in (200, 14, 1000)] == pytest.approx([1, 0.05, 5])
