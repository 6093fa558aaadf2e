"""The data behind a map, in HoloViews: the subjects about their fitted curve, and the regions' means."""

from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import pandas as pd

from sbios_app.widgets.charts import GUIDE, drawn, styled
from sbios_app.widgets.plots import GREY, colour, plain, shortened
from sbios_engine.studies.values import Curve

_MOST_POINTS = 3000
_LEVEL_WIDTH = 0.7  # of the space between two levels, which the groups share
_LEVEL_LETTERS = 30  # that fit side by side under a narrow plot


def fitted_curve(curve: Curve, x_label: str, y_label: str) -> Any:
    """A colour to a group. Along a factor, each level has a bar at its mean, within a box that is its interval."""
    groups = list(curve.lines["group"].unique())
    width = _LEVEL_WIDTH / len(groups)
    lines, points = (_placed(table, curve.levels, groups, width) for table in (curve.lines, _thinned(curve.points)))
    if curve.levels:
        points["x"] += width * np.random.default_rng(0).uniform(-0.3, 0.3, len(points))
        pieces = [lines.iloc[[n, n]].assign(x=x + 0.45 * width * np.array([-1, 1])) for n, x in enumerate(lines["x"])]
    else:
        pieces = [piece for _, piece in lines.groupby("group", sort=False)]
    pieces = [piece for piece in (piece.dropna() for piece in pieces) if len(piece)]
    bands = [_outline(np.r_[one["x"], one["x"][::-1]], np.r_[one["low"], one["high"][::-1]], one) for one in pieces]
    fits = [_outline(one["x"].to_numpy(), one["fit"].to_numpy(), one) for one in pieces]
    dots = hv.Points((points["x"], points["adjusted"], points["colour"]), vdims="colour")
    figure = drawn(hv.Curve(_visits(points)), color=GREY, line_width=1, alpha=0.3)
    figure *= drawn(dots, color="colour", size=4, alpha=0.6, line_alpha=0, padding=0.04)
    figure *= drawn(hv.Polygons(bands, vdims="colour"), color="colour", fill_alpha=0.28, line_alpha=0)
    figure *= drawn(hv.Contours(fits, vdims="colour"), color="colour", line_width=2.5)
    return styled(figure, x_label, y_label, **_level_axis(curve.levels))


def values_in_order(values: np.ndarray, units: str) -> Any:
    """For a model with no variable to draw them along."""
    every = slice(None, None, -(-len(values) // _MOST_POINTS) or 1)
    dots = hv.Scatter((np.arange(1.0, len(values) + 1)[every], values[every]))
    figure = drawn(dots, color=colour(0), size=4, alpha=0.6, line_alpha=0, padding=0.04)
    figure *= drawn(hv.Curve(([1, len(values)], [0, 0])), **GUIDE)
    return styled(figure, "Subject, in table order", f"Mean, {units}")


def forest(means: pd.DataFrame, alpha: float, x_label: str) -> Any:
    """Rows of `Result.regions`, from the top down. Those whose corrected p is above `alpha` are grey."""
    rows = -np.arange(len(means))
    colours = np.where(means["mean_effect_p"] <= alpha, colour(0), GREY)
    low, high = means["mean_effect_low"], means["mean_effect_high"]
    ends = (0.5 - len(means), 0.5)
    figure = drawn(hv.Curve(([0, 0], ends)), **GUIDE)
    figure *= drawn(hv.Segments((low, rows, high, rows, colours), vdims="colour"), color="colour", line_width=2)
    figure *= drawn(hv.Points((means["mean_effect"], rows, colours), vdims="colour"), color="colour", size=6)
    ticks = [(int(row), plain(shortened(name, 28))) for row, name in zip(rows, means["name"], strict=True)]
    least, most = np.nanmin([0, *low]), np.nanmax([0, *high])
    margin = 0.05 * (most - least) or 1
    return styled(figure, x_label, "", yticks=ticks, xticks=4, ylim=ends, xlim=(least - margin, most + margin))


def _placed(table: pd.DataFrame, levels: Sequence[str], groups: list[str], width: float) -> pd.DataFrame:
    """With a colour, and with a number for x."""
    group = pd.Index(groups).get_indexer(table["group"])
    x = table["x"]
    if levels:
        x = pd.Index(levels).get_indexer(x) + width * (group - (len(groups) - 1) / 2)
    return table.assign(x=np.asarray(x, float), colour=[colour(n) for n in group])


def _thinned(points: pd.DataFrame) -> pd.DataFrame:
    """A random sample of a large cohort, which keeps each group's visits together."""
    units = pd.factorize(points["unit"])[0] if "unit" in points else np.arange(len(points))
    kept = np.random.default_rng(0).random(len(points)) * len(points) < _MOST_POINTS
    return points[kept[units]]


def _visits(points: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """One line, broken between groups."""
    if "unit" not in points:
        return np.zeros(0), np.zeros(0)
    joined = points.sort_values(["unit", "x"])
    breaks = np.flatnonzero(np.diff(pd.factorize(joined["unit"])[0])) + 1
    return tuple(np.insert(joined[["x", "adjusted"]].to_numpy(float).T, breaks, np.nan, axis=1))


def _outline(x: np.ndarray, y: np.ndarray, piece: pd.DataFrame) -> dict[str, object]:
    return {"x": x, "y": y, "colour": piece["colour"].iloc[0]}


def _level_axis(levels: Sequence[str]) -> dict[str, Any]:
    if not levels:
        return {"xticks": 5, "yticks": 4}
    names = [plain(shortened(level, 20)) for level in levels]
    crowded = max(map(len, names)) * len(names) > _LEVEL_LETTERS
    slant = 35 if crowded else 0
    return {"xticks": list(enumerate(names)), "yticks": 4, "xrotation": slant, "xlim": (-0.5, len(names) - 0.5)}
