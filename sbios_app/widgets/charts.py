"""The statistical figures, in HoloViews. Each function returns the same structure whatever its data.

An update makes Bokeh walk every model on the page, which takes 0.1 s or more. What must keep up with the sampler is
therefore in `plots`.
"""

from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd
import panel as pn
from holoviews.plotting import bokeh as _backend  # noqa: F401  (importing it registers the backend)

from sbios_app.widgets.layout import column, fill
from sbios_app.widgets.plots import GREY, colour, dress, plain, shortened

GUIDE = {"color": GREY, "line_dash": "dashed", "line_width": 1}


class Chart:
    """Builds its plot from the first figure shown, and from then on sends only data."""

    def __init__(self) -> None:
        self.layout = fill(column())
        self._pipe: hv.streams.Pipe | None = None
        self._axes: object = None

    def display(self, figure: Any, axes: object = None) -> None:
        """None hides the plot. An update can't change the kind of an axis, so other `axes` build it anew."""
        if figure is not None and (self._pipe is None or axes != self._axes):
            self._axes = axes
            self._pipe = hv.streams.Pipe(data=figure)
            live = hv.DynamicMap(lambda data: data, streams=[self._pipe])
            options = {"backend": "bokeh", "linked_axes": False, "sizing_mode": "stretch_both", "margin": 0}
            self.layout.objects = [fill(pn.pane.HoloViews(live, **options))]
        elif figure is not None and self._pipe is not None:
            self._pipe.send(figure)
        self.layout.styles = {"visibility": "hidden" if figure is None else "visible", "opacity": "1"}

    def fade(self) -> None:
        """Mark the plot as out of date, until the next is displayed."""
        self.layout.styles = self.layout.styles | {"opacity": "0.3"}


def styled(figure: Any, x: str, y: str, **options: Any) -> Any:
    frame = {"responsive": True, "default_tools": [], "show_grid": True, "show_legend": False, "framewise": True}
    labels = {"xlabel": plain(x), "ylabel": plain(y), "title": ""}
    return figure.opts(backend="bokeh", hooks=[lambda plot, _: dress(plot.state)], **frame | labels | options)


def drawn(element: Any, **style: Any) -> Any:
    return element.opts(backend="bokeh", default_tools=[], framewise=True, **style)


def kernel_fit(rows: pd.DataFrame) -> Any:
    """One region's rows of `Result.kernel_correlation`, a colour to a block."""
    colours = rows["block"].rank(method="dense").astype(int).sub(1).map(colour)
    dots = hv.Points((rows["distance"], rows["empirical"], colours), vdims="colour")
    lines = [{"x": block["distance"], "y": block["kernel"], "colour": name} for name, block in rows.groupby(colours)]
    figure = drawn(dots, color="colour", size=4, alpha=0.55, line_alpha=0, padding=0.03) * drawn(
        hv.Contours(lines, vdims="colour"), color="colour", line_width=1.5
    )
    return styled(figure, "Distance, mm", "Correlation")


def roc_curve(roc: pd.DataFrame) -> Any:
    curve = drawn(hv.Curve((roc["fpr"], roc["tpr"])), color=colour(0), line_width=2)
    figure = curve * drawn(hv.Curve([(0, 0), (1, 1)]), **GUIDE)
    return styled(figure, "False-positive rate", "True-positive rate", xlim=(-0.01, 1), ylim=(0, 1.02))


def effect_against_effect(names: Sequence[str], effects: np.ndarray, colours: np.ndarray) -> Any:
    """`effects` is (2, voxels). The dashed line is equality."""
    dots = drawn(hv.Points((*effects, colours), vdims="colour"), color="colour", size=3, alpha=0.7, line_alpha=0)
    ends = [effects.min(), effects.max()] if effects.size else []
    return styled(dots * drawn(hv.Curve((ends, ends)), **GUIDE), *map(shortened, names))


def share_by_band(bands: Sequence[str], shares: np.ndarray) -> Any:
    """`shares` is (bands, runs)."""
    band, run = np.indices(shares.shape).reshape(2, -1)
    width, tops = 0.8 / shares.shape[1], 100 * np.nan_to_num(shares.ravel())
    left = band - 0.4 + run * width
    bars = hv.Rectangles((left, 0 * left, left + 0.92 * width, tops, [colour(n) for n in run]), vdims="colour")
    ticks = [(n, plain(name)) for n, name in enumerate(bands)]
    figure = drawn(bars, color="colour", line_alpha=0)
    return styled(figure, "Observed proportion", "Selected, %", xticks=ticks, ylim=(0, 1.05 * tops.max(initial=0) or 1))
