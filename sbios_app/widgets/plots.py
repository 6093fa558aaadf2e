"""Bokeh plots for what changes fastest. Their greys suit both themes, so switching theme redraws nothing."""

from collections.abc import Sequence

import numpy as np
import panel as pn
from bokeh.events import DoubleTap
from bokeh.models import BasicTicker, ColumnDataSource, CustomJS, DataRange1d, FixedTicker, PrintfTickFormatter, Range1d
from bokeh.models.annotations.geometry import BoxAnnotation, Span
from bokeh.plotting import figure

from sbios_app.widgets.layout import fill
from sbios_engine.inputs.atlases.tiles import OUTSIDE_AAL

GREY = "#76818f"
# Okabe and Ito's colours, which stay distinct with colour-blindness.
COLOURS = ("#2f86d6", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#8a7fd0", "#8c9a3a")
FONT = 'Inter, "Segoe UI", Roboto, "Helvetica Neue", Helvetica, Arial, sans-serif'
ZOOM_HINT = "Drag to zoom, and double-click to reset."
_MOST_POINTS = 500


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def plain(text: str) -> str:
    """Text that Bokeh will not take for TeX: a zero-width space breaks each of its delimiters."""
    return text.replace("$", "$\u200b").replace("\\", "\\\u200b")


def shortened(name: str, most: int = 32) -> str:
    """Cut in the middle, since a region's side is often at the end."""
    name = name.removesuffix(f" {OUTSIDE_AAL}")
    return name if len(name) <= most else f"{name[: most - 17]}…{name[-16:]}"


def dress(plot: figure) -> None:
    """Apply the dashboard's look."""
    plot.update(background_fill_color=None, border_fill_color=None, outline_line_color=None, toolbar_location=None)
    plot.update(min_border_top=6, min_border_right=12, min_border_bottom=0)
    plot.output_backend = "canvas"  # HoloViews prefers WebGL, which leaves some plots blank without a GPU.
    for grid in plot.grid:
        grid.update(grid_line_color=GREY, grid_line_alpha=0.16)
    for axis in plot.axis:
        axis.update(axis_line_color=None, major_tick_line_color=None, minor_tick_line_color=None, major_tick_out=0)
        axis.update(major_label_text_color=GREY, major_label_text_font=FONT, major_label_text_font_size="11px")
        axis.update(axis_label_text_color=GREY, axis_label_text_font=FONT, axis_label_text_font_size="11px")
        axis.update(axis_label_text_font_style="normal", axis_label_standoff=3)


def pane(plot: figure) -> pn.pane.Bokeh:
    """A plot that fills the room left to it."""
    return fill(pn.pane.Bokeh(plot, sizing_mode="stretch_both", margin=0))


def _figure(x_label: str, y_label: str, tools: str, x_ticks: int = 4) -> figure:
    plot = figure(tools=tools, x_axis_label=x_label, y_axis_label=y_label, x_range=DataRange1d(range_padding=0.02))
    dress(plot)
    plot.xaxis.ticker, plot.yaxis.ticker = BasicTicker(desired_num_ticks=x_ticks), BasicTicker(desired_num_ticks=3)
    plot.yaxis.formatter = PrintfTickFormatter(format="%.5g")
    plot.min_border_left = 46
    return plot


class Lines:
    """Several lines over one x axis, with an optional shaded start and a dashed level. Zoom survives new data.

    `dots` marks each line's last point, so that a series of one can be seen.
    """

    def __init__(self, name: str, x_label: str = "", y_label: str = "", dots: bool = False) -> None:
        self.figure = plot = _figure(x_label, y_label, "box_zoom")
        self._lines = ColumnDataSource({"x": [], "y": [], "colour": []}, name=name)
        self._drawn: tuple[object, ...] = ()
        self._level = ColumnDataSource({"x": [], "y": []})
        self._shade = BoxAnnotation(right=0, fill_color=GREY, fill_alpha=0.14, line_alpha=0, visible=False)
        plot.multi_line("x", "y", line_color="colour", line_width=2 if dots else 1, line_alpha=0.85, source=self._lines)
        plot.line("x", "y", line_color=GREY, line_dash="dashed", source=self._level)
        plot.add_layout(self._shade)
        self._dots = ColumnDataSource({"x": [], "y": [], "colour": []}) if dots else None
        if self._dots is not None:
            plot.scatter("x", "y", color="colour", size=6, source=self._dots)
        plot.js_on_event(DoubleTap, CustomJS(code="cb_obj.origin.reset.emit()"))
        self.layout = pane(plot)

    def display(self, x: np.ndarray, y: np.ndarray, shade_to: float = 0, level: float | None = None) -> None:
        """`y` is (len(x), lines). A long series is thinned, so that an update's size is bounded."""
        rows = np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).round().astype(int)
        x, lines = x[rows].astype(np.float32), list(np.ascontiguousarray(y[rows].T, dtype=np.float32))
        drawn = (x.tobytes(), np.array(lines).tobytes(), shade_to, level)
        if drawn == self._drawn:
            return
        self._drawn = drawn
        self._lines.data = {"x": [x] * len(lines), "y": lines, "colour": [colour(n) for n in range(len(lines))]}
        if self._dots is not None:
            last = {"x": [x[-1]] * len(lines), "y": [line[-1] for line in lines]} if len(x) else {"x": [], "y": []}
            self._dots.data = last | {"colour": [colour(n) for n in range(len(last["x"]))]}
        ends = [float(x[0]), float(x[-1])] if level is not None and len(x) else []
        if (rule := {"x": ends, "y": [level] * len(ends)}) != self._level.data:
            self._level.data = rule
        # Even when hidden, the shading stretches the x axis to its edge.
        edge = float(np.clip(shade_to, x[0], x[-1])) if len(x) else 0
        self._shade.update(right=edge, visible=shade_to > 0)


class Bars:
    """One histogram, with a dashed line at 0."""

    def __init__(self, name: str) -> None:
        plot = _figure("", "", "")
        plot.yaxis.visible = plot.ygrid.visible = False
        self._bars = ColumnDataSource({"left": [], "right": [], "top": []}, name=name)
        plot.quad(left="left", right="right", top="top", bottom=0, color=colour(0), line_alpha=0, source=self._bars)
        plot.add_layout(Span(location=0, dimension="height", line_color=GREY, line_dash="dashed"))
        self.layout = pane(plot)

    def display(self, values: Sequence[float] | np.ndarray) -> None:
        counts, edges = np.histogram(np.asarray(values, dtype=float), bins=24)
        self._bars.data = {"left": edges[:-1], "right": edges[1:], "top": counts.astype(np.int32)}


class Ridges:
    """Histograms over the same bins, one under another, with an optional dashed upright line."""

    def __init__(self, name: str, x_label: str) -> None:
        self._figure = plot = _figure(x_label, "", "", x_ticks=7)
        plot.update(x_range=Range1d(), y_range=Range1d(), min_border_left=8)
        plot.yaxis.ticker = self._rows = FixedTicker()
        plot.ygrid.visible = False
        self._bars = ColumnDataSource({key: [] for key in ("left", "right", "bottom", "top", "colour")}, name=name)
        self._line = Span(location=0, dimension="height", line_color=GREY, line_dash="dashed", visible=False)
        plot.quad("left", "right", "top", "bottom", color="colour", line_width=0.4, source=self._bars)
        plot.add_layout(self._line)
        self.layout = pane(plot)

    def display(
        self, edges: np.ndarray, heights: np.ndarray, names: Sequence[str] = (), line: float | None = None
    ) -> None:
        """`heights` is (rows, bins), from 0 to 1. Rows without names are chains, and take their colours."""
        row, place = np.nonzero(heights)
        sides = {"left": edges[place], "right": edges[place + 1], "bottom": -row - 0.4}
        sides["top"] = sides["bottom"] + 0.8 * heights[row, place]
        colours = [colour(0 if names else n) for n in row.tolist()]
        self._bars.data = {side: values.astype(np.float32) for side, values in sides.items()} | {"colour": colours}
        plot = self._figure
        plot.x_range.update(start=float(edges[0]), end=float(edges[-1]) + 0.01)
        plot.y_range.update(start=0.5 - max(len(heights), 1), end=0.5)
        self._rows.ticks = [-n for n in range(len(names))]
        plot.yaxis.major_label_overrides = {-n: plain(shortened(name)) for n, name in enumerate(names)}
        self._line.update(location=line or 0, visible=line is not None)
