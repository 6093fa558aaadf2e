"""What every figure needs, and the report's plots."""

import base64
import io
import re
import warnings
from collections.abc import Sequence

import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase, SubFigure

from sbios_app.figures.fonts import lettering_of, set_fonts
from sbios_engine.posterior.types import Traces

WIDTH = 10.0  # inches
DPI = 130
FORMATS = ("png", "pdf", "svg")


def strips(figure: Figure, heights: Sequence[float]) -> list[SubFigure]:
    """A figure's parts, from the top."""
    return list(figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0])


def traces(series: Traces) -> str:
    """Each scalar's chains, with warm-up shaded."""
    columns = min(len(series.scalars), 3)
    rows = -(-len(series.scalars) // columns)
    figure = Figure(figsize=(WIDTH, 2.1 * rows), layout="constrained")
    for place, (name, values) in enumerate(series.scalars.items(), start=1):
        axes = plain_axes(figure, rows, columns, place)
        axes.plot(series.iterations, values, linewidth=0.6)
        axes.axvspan(0, min(series.warmup, series.iterations[-1]), color="0.92", zorder=0)
        axes.set_title(drawable(name), fontsize=9, parse_math=False)
        axes.set_xlabel("Iteration", fontsize=8)
        axes.margins(x=0)
    return uri(figure)


def roc_curve(curve: pd.DataFrame) -> str:
    figure = Figure(figsize=(3.4, 3.2), layout="constrained")
    axes = plain_axes(figure, 1, 1, 1)
    axes.plot([0, 1], [0, 1], color="0.8", linewidth=0.8)
    axes.axvline(0.1, color="0.6", linewidth=0.8, linestyle=":")
    axes.plot(curve["fpr"], curve["tpr"], marker=".", markersize=4, linewidth=1.2, clip_on=False)
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    axes.set_xlabel("False positive rate", fontsize=9)
    axes.set_ylabel("True positive rate", fontsize=9)
    return uri(figure)


def plain_axes(figure: FigureBase, rows: int, columns: int, place: int) -> Axes:
    axes = figure.add_subplot(rows, columns, place)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    return axes


def drawable(text: str) -> str:
    """`text` with a space for each control character, which no font has and an SVG file may not hold."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def encoded(figure: Figure, kind: str = "png", dpi: float = DPI) -> bytes:
    """`kind` is one of FORMATS. A PDF gets TrueType fonts, which journals ask for, and an SVG's text stays text."""
    buffer, lettering = io.BytesIO(), lettering_of(figure)
    set_fonts(figure, lettering, as_text=kind == "svg")
    truetype = all(font.truetype for font in lettering.fallbacks)
    with rc_context({"pdf.fonttype": 42 if truetype else 3, "svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def uri(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(encoded(figure)).decode()
