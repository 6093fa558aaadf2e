"""The controls for one map of the Brain view."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sbios_app.figures.layers import OVERLAY, SIGNS, SUBJECT, Layer, default_level, kind_of, limits
from sbios_app.figures.palettes import PALETTES
from sbios_app.widgets.controls import Edits, entry, offer, select, slider
from sbios_app.widgets.layout import column, fill, row, sized
from sbios_app.widgets.text import Text, heading, note
from sbios_app.wording import parse_number
from sbios_engine.errors import InputError
from sbios_engine.result.result import Result

_EVERYWHERE = _USUAL = ""
_SIGNS = dict(zip(("Both signs", "Positive only", "Negative only"), SIGNS, strict=True))


class LayerControls:
    """`changed(layer)` is told what the user asks for."""

    def __init__(self, title: str, changed: Callable[[Layer], object]) -> None:
        self._changed, self._edits = changed, Edits()
        self._result: Result | None = None
        self._layer = Layer("")
        self._colour = select("Colour by", [], "The map that gives the colours.")
        self._limit = entry("Maximum", "The top of the colour scale. Leave it empty to follow the data.", "auto")
        self._gate = select("Show where", [], "The map that decides which voxels are drawn. Selection is unaffected.")
        about = "Draw voxels above this: in size for a signed map, and below it for q."
        self._level, self._slider = entry("Threshold", about), slider("", about, 0)
        self._palette = select("Colours", {"Usual": _USUAL} | {name: name for name in PALETTES}, "The colour map.")
        self._sign = select("Sign", _SIGNS, "Draw only the positive or the negative values.")
        self._error = Text()
        pairs = ((self._colour, self._limit), (self._gate, self._level))
        rows = (row(fill(menu), sized(box, "64px"), gap=6) for menu, box in pairs)
        looks = row(fill(self._palette), fill(self._sign), gap=6)
        self.layout = column(Text(heading(title)), *rows, sized(self._slider, height="22px"), looks, self._error, gap=4)
        self._edits.watch(lambda: self._ask(Layer.usual(self._colour.value)), self._colour)
        self._edits.watch(lambda: self._alter(gate=self._gate.value or None, level=None), self._gate)
        self._edits.watch(lambda: self._alter(level=float(f"{self._slider.value:.3g}")), self._slider)
        self._edits.watch(lambda: self._alter(palette=self._palette.value or None), self._palette)
        self._edits.watch(lambda: self._alter(sign=self._sign.value), self._sign)
        self._edits.watch(self._typed, self._limit, self._level)

    def display(self, result: Result, layer: Layer, has_overlay: bool) -> None:
        last, self._result = self._result, result
        fresh = last is None or (last.model, last.exposure) != (result.model, result.exposure)
        titles = {result.worded(kind_of(name, result).title): name for name in result.map_names}
        gates = {title: name for title, name in titles.items() if name != "mask"}
        others = {kind_of(name, result).title: name for name in (SUBJECT, *[OVERLAY] * has_overlay)}
        with self._edits.quietly():
            offer(self._colour, titles | others, layer.colour)
            offer(self._gate, {"Everywhere": _EVERYWHERE} | gates, layer.gate or _EVERYWHERE)
        # Only on a change, or a live update would wipe out what is being typed.
        if fresh or layer != self._layer:
            self._show(layer, result)

    def _show(self, layer: Layer, result: Result) -> None:
        self._layer, scale = layer, kind_of(layer.colour, result).scale
        gate = None if layer.gate == "selected" else layer.gate
        with self._edits.quietly():
            self._limit.param.update(value=_text(layer.limit), disabled=scale in ("probability", "binary"))
            self._level.param.update(value=_text(layer.level), disabled=gate is None, placeholder="")
            self._palette.value = layer.palette or _USUAL
            self._sign.param.update(value=layer.sign, disabled=scale != "signed")
            self._slider.visible = gate is not None
            if gate is not None:
                usual, values = default_level(gate, result), result.values(gate)
                top = limits(values[np.isfinite(values)], kind_of(gate, result).scale)[1]
                level = usual if layer.level is None else layer.level
                self._level.placeholder = f"{usual:g}"
                self._slider.param.update(end=max(top, level, 1e-30), step=abs(top) / 100, value=level)
        self._error.display("")

    def _typed(self) -> None:
        assert self._result is not None
        try:
            layer = replace(self._layer, level=parse_number(self._level.value), limit=parse_number(self._limit.value))
            self._ask(layer.checked(self._result))
        except InputError as error:
            self._error.display(note(str(error), "bad"))

    def _alter(self, **changes: Any) -> None:
        self._ask(replace(self._layer, **changes))

    def _ask(self, layer: Layer) -> None:
        assert self._result is not None
        self._show(layer, self._result)
        self._changed(layer)


def _text(value: float | None) -> str:
    return "" if value is None else f"{value:g}"
