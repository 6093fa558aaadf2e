"""Each region's mean effect, with its interval."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sbios_app.figures.caption import model_words
from sbios_app.figures.drawing import WIDTH, drawable, plain_axes
from sbios_app.wording import cohort_size, count
from sbios_engine.errors import InputError
from sbios_engine.result.result import Result
from sbios_engine.result.sizes import describe_mean, whole_mask

_MOST_REGIONS, _MOST_IN_ONE_COLUMN = 200, 45
_ROW, _MARGIN = 0.16, 1.0  # inches
_LONGEST_NAME = 44
_INK = "#0b4f7c"


def forest_figure(result: Result) -> Figure:
    table = _drawn(result)
    columns = 1 if len(table) <= _MOST_IN_ONE_COLUMN else 2
    rows = -(-len(table) // columns)
    figure = Figure(figsize=(WIDTH, _MARGIN + rows * _ROW * (1.4 if columns == 1 else 1)), layout="constrained")
    low, high = min(table["mean_effect_low"].min(), 0), max(table["mean_effect_high"].max(), 0)
    for column in range(columns):
        axes = plain_axes(figure, 1, columns, column + 1)
        _draw(axes, table.iloc[column * rows : (column + 1) * rows], result, size=10 if columns == 1 else 7.5)
        axes.set(xlim=(low - 0.04 * (high - low), high + 0.04 * (high - low)), ylim=(rows - 0.4, -0.6))
    label = f"Mean effect of {result.exposure_name} ({result.units})"
    figure.supxlabel("\n".join(textwrap.wrap(drawable(label), 120)), fontsize=10, parse_math=False)
    return figure


def _draw(axes: Axes, table: pd.DataFrame, result: Result, size: float) -> None:
    y, passes = np.arange(len(table)), table["mean_effect_p"] <= result.settings.alpha
    for row in y[::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="0.955", linewidth=0, zorder=0)
    axes.axvline(0, color="0.25", linewidth=0.8)
    if describe_mean(result):  # which has nothing to say where the model holds that mean fixed
        axes.axvline(whole_mask(result)["mean_effect"], color="#d55e00", linewidth=0.9, linestyle="--")
    axes.hlines(y, table["mean_effect_low"], table["mean_effect_high"], color=_INK, linewidth=1.1)
    axes.scatter(table["mean_effect"], y, s=20, c=np.where(passes, _INK, "white"), edgecolors=_INK, zorder=3)
    axes.set_yticks(y, [_short(drawable(name)) for name in table["name"]], fontsize=size, parse_math=False)
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labeltop=len(table) > _MOST_IN_ONE_COLUMN / 2, labelsize=size + 0.5)
    axes.locator_params(axis="x", nbins=5)
    axes.spines["left"].set_visible(False)


def forest_caption(result: Result) -> str:
    shown, total, pairs = len(_drawn(result)), len(result.model.space.region_names), result.inference.family
    which = f"each of {count(total, 'region')}"
    if shown < total:
        which = f"the {shown} of {total:,} regions where it is most standard errors from 0"
    across = f"the regions and {pairs} pairs" if pairs > 1 else "the regions"
    mean = describe_mean(result)
    line = f"The dashed line is the whole mask's mean. {mean} " if mean else ""
    return result.worded(
        f"The unshrunk effect of {result.exposure_name} ({result.units}), averaged over all voxels, selected or not, "
        f"in {which} ({result.model.space.atlas}), greatest first. Bars are 95% confidence intervals, each for its "
        f"own region alone. A filled dot has a two-sided p of at most {result.settings.alpha:g}, corrected across "
        f"{across}. {line}{cohort_size(result.model)}{model_words(result)}."
    )


def _drawn(result: Result) -> pd.DataFrame:
    if result.joint:
        raise InputError(
            f"{result.exposure_name} is a joint test, which has no signed effect to average. Ask for one contrast, or "
            "draw --layout curve.",
            "layout",
        )
    if result.sizes is None:
        raise InputError("This run was stored without regional means. `sbios ask` it about its exposure.", "layout")
    table = result.regions()
    clearest = (table["mean_effect"] / table["mean_effect_se"]).abs().nlargest(_MOST_REGIONS).index
    return table.loc[clearest].sort_values("mean_effect", ascending=False)


def _short(name: str) -> str:
    """The end is kept, since it often gives the side."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"
