import re
import xml.etree.ElementTree as ET

import pytest
from matplotlib import pyplot

import kermack as km
from kermack.plotting import style
from kermack.present import page

HOSTILE = '<script>alert("x")</script> & $a$'


def test_a_date_is_kept_on_one_line():
    html = page.render_page("", [page.Section("", [page.Table(["when", "what"], [["2021-04-19", "a-b"]])])])
    assert '<td class="date">2021-04-19</td><td>a-b</td>' in html


def test_text_stays_text_in_every_block():
    ax = style.axes()
    ax.set_xlabel(style.literal(HOSTILE))
    blocks = [
        HOSTILE,
        page.Caveat(HOSTILE),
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", ["report boarding-school --runs 100", "solve sir", "fit boarding-school", "households common-cold"]
)
def test_a_page_ignores_the_callers_style_and_leaves_it_alone(line, cli, tmp_path):
    def written(look):
        with pyplot.style.context(look):
            before = dict(pyplot.rcParams)
            assert cli(*line.split(), "--out", tmp_path / "page.html").status == 0
            assert dict(pyplot.rcParams) == before and not pyplot.get_fignums()
        return (tmp_path / "page.html").read_text("utf-8")

    plain = written("default")
    assert 'class="plot"' in plain
    assert written(["dark_background", {"font.size": 30, "savefig.bbox": "tight", "text.usetex": True}]) == plain
