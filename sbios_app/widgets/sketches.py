"""Sketches on a Bokeh plot."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource

from sbios_app.figures.painting import Painting
from sbios_app.figures.sketch import FILLS, STROKES, Sketch
from sbios_app.widgets.plots import FONT

_INK = "#c3ccd9"
_PIXELS_A_POINT = 1.3


class SketchSources:
    """The glyphs are added when first needed, as most plots never have a sketch."""

    def __init__(self, name: str, plot: Any) -> None:
        self._name, self._plot = name, plot
        self._sources: dict[str, ColumnDataSource] = {}

    def display(self, sketches: Sequence[Sketch], painting: Painting) -> None:
        if not (self._sources or any(one.words for one in sketches)):
            return
        whole = Sketch()
        for one in sketches:
            whole.areas, whole.lines = whole.areas + one.areas, whole.lines + one.lines
            whole.dots, whole.words = whole.dots + one.dots, whole.words + one.words
        x, y, colours = whole.coloured_dots(painting.colours)
        data: dict[str, dict[str, Any]] = {
            "areas": _shapes([(*FILLS[fill], x, y) for fill, x, y in whole.areas]),
            "curves": _shapes([(*STROKES[stroke], x, y) for stroke, x, y in whole.lines]),
            "dots": {"x": x, "y": y, "colour": colours, "size": [sketches[0].dot_size * _PIXELS_A_POINT] * len(x)},
            "words": {
                "x": [one.x for one in whole.words],
                "y": [one.y for one in whole.words],
                "text": [one.text for one in whole.words],
                "align": ["right" if one.upright else one.align for one in whole.words],
                "angle": [math.pi / 2 if one.upright else 0.0 for one in whole.words],
            },
        }
        if not self._sources:
            self._sources = {kind: ColumnDataSource(own, name=f"{self._name}-{kind}") for kind, own in data.items()}
            self._add_glyphs()
            return
        for kind, own in data.items():
            self._sources[kind].data = own

    def _add_glyphs(self) -> None:
        plot, sources = self._plot, self._sources
        plot.patches("x", "y", source=sources["areas"], fill_color="colour", fill_alpha="alpha", line_color=None)
        plot.multi_line("x", "y", source=sources["curves"], line_color="colour", line_alpha="alpha", line_width=1.3)
        plot.scatter("x", "y", source=sources["dots"], size="size", color="colour")
        font = {"text_font": {"value": FONT}, "text_font_size": "11px", "text_color": _INK, "text_baseline": "middle"}
        plot.text("x", "y", "text", angle="angle", text_align="align", source=sources["words"], **font)


def _shapes(shapes: list[tuple[str, float, np.ndarray, np.ndarray]]) -> dict[str, Any]:
    """As lists, since each array would cost two more WebSocket frames."""
    return {
        "colour": [shape[0] for shape in shapes],
        "alpha": [shape[1] for shape in shapes],
        "x": [shape[2].round(1).tolist() for shape in shapes],
        "y": [shape[3].round(1).tolist() for shape in shapes],
    }
