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

_MOST_POINTS = 5000
_GUIDE = {"color": GREY, "line_dash": "dashed", "line_width": 1}


class Chart:
    """Builds its plot from the first figure shown, and from then on sends only data."""

    def __init__(self) -> None:
        self.layout = fill(column())
        self._pipe: hv.streams.Pipe | None = None

    def display(self, figure: Any) -> None:
        """None hides the plot."""
        if figure is not None and self._pipe is None:
            self._pipe = hv.streams.Pipe(data=figure)
            live = hv.DynamicMap(lambda data: data, streams=[self._pipe])
            options = {"backend": "bokeh", "linked_axes": False, "sizing_mode": "stretch_both", "margin": 0}
            self.layout.append(fill(pn.pane.HoloViews(live, **options)))
        elif figure is not None and self._pipe is not None:
            self._pipe.send(figure)
        self.layout.styles = {"visibility": "hidden" if figure is None else "visible"}


def _styled(figure: Any, x: str, y: str, **options: Any) -> Any:
    frame = {"responsive": True, "default_tools": [], "show_grid": True, "show_legend": False, "framewise": True}
    labels = {"xlabel": plain(x), "ylabel": plain(y), "title": ""}
    return figure.opts(backend="bokeh", hooks=[lambda plot, _: dress(plot.state)], **frame | labels | options)


def _drawn(element: Any, **style: Any) -> Any:
    return element.opts(backend="bokeh", default_tools=[], framewise=True, **style)


def cluster_scatter(points: pd.DataFrame, exposure: str) -> Any:
    """Subjects' means against the exposure, with the unadjusted least-squares line. A one-sample test has neither."""
    known = points.dropna(subset=["exposure", "mean"])
    x, y = known["exposure"].to_numpy(float), known["mean"].to_numpy(float)
    ends = np.array([x.min(), x.max()]) if len(x) > 1 and np.ptp(x) > 0 else np.zeros(0)
    line = np.polynomial.Polynomial.fit(x, y, 1)(ends) if len(ends) else ends
    visits = np.empty((2, 0))
    if len(ends) and "group" in known:
        # One curve, broken between groups.
        joined = known[known["group"] % (-(-len(x) // _MOST_POINTS)) == 0].sort_values(["group", "exposure"])
        breaks = np.flatnonzero(np.diff(joined["group"])) + 1
        visits = np.insert(joined[["exposure", "mean"]].to_numpy(float).T, breaks, np.nan, axis=1)
    if not len(ends):
        x, exposure = np.arange(1.0, len(x) + 1), "Subject, in table order"
    every = slice(None, None, -(-len(x) // _MOST_POINTS) or 1)
    dots = _drawn(hv.Scatter((x[every], y[every])), color=colour(0), size=5, alpha=0.6, line_alpha=0, padding=0.05)
    figure = _drawn(hv.Curve(tuple(visits)), color=colour(0), line_width=1, alpha=0.3) * dots
    figure *= _drawn(hv.Curve((ends, line)), color=colour(1), line_width=2)
    return _styled(figure, exposure, "Mean intensity in the cluster")


def kernel_fit(rows: pd.DataFrame) -> Any:
    """One region's rows of `Result.kernel_correlation`, a colour to a block."""
    colours = rows["block"].rank(method="dense").astype(int).sub(1).map(colour)
    dots = hv.Points((rows["distance"], rows["empirical"], colours), vdims="colour")
    lines = [{"x": block["distance"], "y": block["kernel"], "colour": name} for name, block in rows.groupby(colours)]
    figure = _drawn(dots, color="colour", size=4, alpha=0.55, line_alpha=0, padding=0.03) * _drawn(
        hv.Contours(lines, vdims="colour"), color="colour", line_width=1.5
    )
    return _styled(figure, "Distance, mm", "Correlation")


def roc_curve(roc: pd.DataFrame) -> Any:
    curve = _drawn(hv.Curve((roc["fpr"], roc["tpr"])), color=colour(0), line_width=2)
    figure = curve * _drawn(hv.Curve([(0, 0), (1, 1)]), **_GUIDE)
    return _styled(figure, "False-positive rate", "True-positive rate", xlim=(-0.01, 1), ylim=(0, 1.02))


def effect_against_effect(names: Sequence[str], effects: np.ndarray, colours: np.ndarray) -> Any:
    """`effects` is (2, voxels). The dashed line is equality."""
    dots = _drawn(hv.Points((*effects, colours), vdims="colour"), color="colour", size=3, alpha=0.7, line_alpha=0)
    ends = [effects.min(), effects.max()] if effects.size else []
    return _styled(dots * _drawn(hv.Curve((ends, ends)), **_GUIDE), *map(shortened, names))


def share_by_band(bands: Sequence[str], shares: np.ndarray) -> Any:
    """`shares` is (bands, runs)."""
    band, run = np.indices(shares.shape).reshape(2, -1)
    width, tops = 0.8 / shares.shape[1], 100 * np.nan_to_num(shares.ravel())
    left = band - 0.4 + run * width
    bars = hv.Rectangles((left, 0 * left, left + 0.92 * width, tops, [colour(n) for n in run]), vdims="colour")
    ticks = [(n, plain(name)) for n, name in enumerate(bands)]
    figure = _drawn(bars, color="colour", line_alpha=0)
    return _styled(
        figure, "Observed proportion", "Selected, %", xticks=ticks, ylim=(0, 1.05 * tops.max(initial=0) or 1)
    )
