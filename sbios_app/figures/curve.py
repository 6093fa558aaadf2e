"""The subjects' values in one place, with the fitted curve and its band."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from sbios_app.figures.drawing import WIDTH, drawable, plain_axes
from sbios_app.wording import count, number
from sbios_engine.result.result import Result
from sbios_engine.studies.values import Curve

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # for colour-blind readers
_HEIGHT = 6.2  # inches
_LEVEL_WIDTH = 0.7  # of the distance between levels, that a level's groups share
_MANY = 2000  # points, beyond which they are an image in PDF and SVG
_LABEL_ROOM = 80  # characters across the axis


def curve_figure(result: Result, curve: Curve) -> Figure:
    figure = Figure(figsize=(WIDTH, _HEIGHT), layout="constrained")
    axes = plain_axes(figure, 1, 1, 1)
    groups = list(curve.lines["group"].unique())
    colours = _COLOURS if len(groups) <= len(_COLOURS) else colormaps["turbo"](np.linspace(0.05, 0.95, len(groups)))
    handles = [_draw_group(axes, curve, groups, at, colours[at]) for at in range(len(groups))]
    if curve.by:
        legend = figure.legend(
            handles, list(map(drawable, groups)), title=drawable(curve.by), loc="outside right upper", frameon=False
        )
        for text in (legend.get_title(), *legend.get_texts()):
            text.set(parse_math=False, fontsize=12)
    axes.tick_params(labelsize=12)
    if curve.levels:
        axes.set_xticks(range(len(curve.levels)), list(map(drawable, curve.levels)), parse_math=False)
        axes.set_xlim(-0.6, len(curve.levels) - 0.4)
        if max(map(len, curve.levels)) * len(curve.levels) > _LABEL_ROOM:
            for label in axes.get_xticklabels():
                label.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
    quantity = "Adjusted value" if curve.others else "Value"
    axes.set_xlabel(drawable(curve.variable), fontsize=13, parse_math=False)
    axes.set_ylabel(drawable(f"{quantity} ({result.image_units})"), fontsize=13, parse_math=False)
    title = result.worded(_where(curve))
    axes.set_title(drawable(title[0].upper() + title[1:]), fontsize=13, parse_math=False)
    return figure


def _draw_group(axes: Axes, curve: Curve, groups: list[str], at: int, colour: Any) -> Artist:
    """Returns what stands for it in the legend."""
    line, points = (table[table["group"] == groups[at]] for table in (curve.lines, curve.points))
    x, along = points["x"].to_numpy(), line["x"].to_numpy()
    if curve.levels:
        width = _LEVEL_WIDTH / len(groups)
        along = np.arange(len(curve.levels)) + (at - (len(groups) - 1) / 2) * width
        # One group's images are moved alike, so that the lines between them keep their slopes.
        units = pd.factorize(points.get("unit", points["subject"]))[0]
        jitter = np.random.default_rng(at).uniform(-0.35, 0.35, len(points))[units] * width
        x = along[pd.Index(curve.levels).get_indexer(points["x"])] + jitter
    n = len(curve.points)
    faint = {"color": colour, "alpha": float(np.clip(9 / np.sqrt(n), 0.06, 0.6)), "rasterized": n > _MANY}
    if "unit" in points:
        by_unit = points.assign(x=x).sort_values("x").groupby("unit")
        paths = [rows[["x", "adjusted"]].to_numpy(float) for _, rows in by_unit]
        axes.add_collection(LineCollection(paths, linewidths=0.6, **faint | {"alpha": faint["alpha"] / 2}))
    axes.scatter(x, points["adjusted"], s=8 if n > _MANY else 22, linewidths=0, **faint)
    if curve.levels:
        half = (line["high"] - line["fit"]).to_numpy()
        style: dict[str, Any] = {
            "markersize": 9,
            "markeredgecolor": "black",
            "ecolor": "black",
            "capsize": 4,
            "zorder": 4,
        }
        return axes.errorbar(along, line["fit"], half, fmt="o", color=colour, **style)[0]
    axes.fill_between(along, line["low"], line["high"], color=colour, alpha=0.2, linewidth=0)
    return axes.plot(along, line["fit"], color=colour, linewidth=2.4, zorder=4)[0]


def curve_caption(result: Result, curve: Curve) -> str:
    model, settings, place, n = result.model, result.settings, curve.place, len(curve.points)
    what = "value" if len(place.positions) == 1 else "mean"
    by = f", by {curve.by}" if curve.by else ""
    sentences = [f"Each image's {what} ({result.image_units}) {_where(curve)}, against {curve.variable}{by}."]
    adjusted = f", adjusted for {', '.join(curve.others)} to the cohort's average" if curve.others else ""
    sentences.append(f"The points are {count(n, 'image' if model.fits.groups else 'subject')}{adjusted}.")
    if lacking := len(model.subjects) - n:
        sentences.append(f"This leaves out {lacking:,} with no value there.")
    if len(place.positions) > 1 and (model.fits.coverage[place.positions] < 1).any():
        sentences.append("Means are corrected for the voxels that an image lacks.")
    if "unit" in curve.points:
        sentences.append(f"Thin lines join the images of one {model.terms.sites or settings.groups}.")
    shown = "Large dots are" if curve.levels else "The thick line is"
    if curve.by and not curve.levels:
        shown = "Thick lines are"
    how = "weighted least-squares" if model.fits.weight_range else "least-squares"
    errors = ""
    if model.fits.groups:
        how, errors = "generalised least-squares", ", robust by group (CR2)"
    interval = "95% confidence intervals" if curve.levels else "a pointwise 95% confidence band"
    terms = ", ".join((*settings.exposure, *settings.confounders))
    sentences.append(f"{shown} the {how} fit of the model ({terms}), with {interval}{errors}.")
    if curve.parallel:
        sentences.append(f"The model has no interaction of {curve.variable} and {curve.by}, so the fits are parallel.")
    if unknown := curve.lines["high"].isna().mean():
        sentences.append(f"These images give no interval for {number(100 * unknown, 2)}% of the fit.")
    if place.chosen_by_data:
        sentences.append("This place was chosen for its effect in the same data, so the plot overstates that effect.")
    return result.worded(" ".join(sentences))


def _where(curve: Curve) -> str:
    place = curve.place
    return f"at {place.label}" if len(place.positions) == 1 else f"in {place.label} ({len(place.positions):,} voxels)"
