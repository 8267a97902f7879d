"""The page's charts as Bokeh figures with empty sources, which ``assets/charts.js`` fills by name.

Titles, keys and axis labels are the page's own HTML, since Bokeh would read a user's ``$$`` as mathematics.
"""

from __future__ import annotations

from functools import cache
from typing import Any

from bokeh.embed import json_item
from bokeh.models import BasicTickFormatter, ColumnDataSource, DataRange1d, HoverTool
from bokeh.plotting import figure

from kermack.plotting import style

_TOOLTIP = '<div style="white-space: pre; font: 12px/1.45 system-ui, sans-serif">@text</div>'


def _source(name: str, *columns: str) -> ColumnDataSource:
    return ColumnDataSource({column: [] for column in columns}, name=name)


def _chart(x_axis: str) -> Any:
    options: dict[str, Any] = {
        "name": "chart",
        "sizing_mode": "stretch_both",
        "x_axis_type": x_axis,
        "x_range": DataRange1d(range_padding=0.01),
        "y_range": DataRange1d(range_padding=0.06),
        "tools": "box_zoom,pan,reset",
        "active_drag": "box_zoom",
        "toolbar_location": "right",
        "min_border_left": 46,
        "outline_line_color": None,
    }
    chart: Any = figure(**options)
    chart.toolbar.logo = None
    chart.grid.grid_line_color = "#ededed"
    for axis in chart.axis:
        axis.update(axis_line_color="#999999", major_tick_line_color="#999999", minor_tick_line_color=None)
        axis.update(major_label_text_font="system-ui, sans-serif", major_label_text_font_size="12px", major_tick_in=0)
        if isinstance(axis.formatter, BasicTickFormatter):
            axis.formatter.update(power_limit_high=7, power_limit_low=-5)
    if x_axis == "datetime":
        chart.xaxis.formatter.update(days="%d %b", months="%b %Y")
    chart.xaxis.ticker.desired_num_ticks = 5
    shapes = _source("shapes", "x", "y", "colour", "alpha")
    chart.patches("x", "y", fill_color="colour", fill_alpha="alpha", line_color=None, source=shapes)
    for name, width, dash in (("pinned", 1.6, "dashed"), ("lines", 2.2, "solid")):
        source = _source(name, "x", "y", "colour")
        chart.multi_line("x", "y", line_color="colour", line_width=width, line_dash=dash, source=source)
    chart.scatter("x", "y", size="size", color=style.INK, source=_source("points", "x", "y", "size"))
    # An unseen line along y = 0 holds the text for each x, and keeps 0 in view.
    readout = chart.line("x", 0, line_alpha=0, source=_source("readout", "x", "text"))
    hover = HoverTool(renderers=[readout], tooltips=_TOOLTIP, mode="vline", line_policy="nearest", attachment="below")
    hover.visible = False
    chart.add_tools(hover)
    return chart


@cache
def blank_charts() -> dict[str, Any]:
    """One for numbers along x, and one for dates."""
    return {"numbers": json_item(_chart("linear")), "dates": json_item(_chart("datetime"))}
