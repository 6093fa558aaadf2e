"""The controls for one map of the Brain view."""

from collections.abc import Callable

from sbios_app.state.layers import SUBJECT, Layer, default_level, kind_of
from sbios_app.widgets.controls import Edits, entry, offer, select
from sbios_app.widgets.layout import column, fill, row, sized
from sbios_app.widgets.text import Text, heading, note
from sbios_app.wording import parse_number
from sbios_engine.errors import InputError
from sbios_engine.posterior.result import Result

_EVERYWHERE = ""


class LayerControls:
    """`layer` is what the user asked for, or None for the default."""

    def __init__(self, title: str, changed: Callable[[], object]) -> None:
        self.layer: Layer | None = None
        self._changed, self._edits = changed, Edits()
        self._colour = select("Colour by", [], "The map that gives the colours.")
        self._limit = entry("Maximum", "The top of the colour scale. Leave it empty to follow the data.", "auto")
        self._gate = select("Show where", [], "The map that decides which voxels are drawn. Selection is unaffected.")
        self._level = entry("Threshold", "Draw voxels above this: in size for a signed map, and below it for q.")
        self._error = Text()
        pairs = ((self._colour, self._limit), (self._gate, self._level))
        rows = (row(fill(menu), sized(box, "64px"), gap=6) for menu, box in pairs)
        self.layout = column(Text(heading(title)), *rows, self._error, gap=4)
        self._edits.watch(self._colour_chosen, self._colour)
        self._edits.watch(self._gate_chosen, self._gate)
        self._edits.watch(self._read, self._limit, self._level)

    def usable(self, result: Result, default: Layer) -> Layer:
        """The user's layer if this result has its maps."""
        layer, names = self.layer, (*result.map_names, SUBJECT, None)
        return layer if layer and layer.colour in names and layer.gate in names else default

    def display(self, result: Result, layer: Layer) -> None:
        titles = {kind_of(name, result).title: name for name in result.map_names}
        gates = {title: name for title, name in titles.items() if name != "mask"}
        with self._edits.quietly():
            offer(self._colour, titles | {kind_of(SUBJECT, result).title: SUBJECT}, layer.colour)
            offer(self._gate, {"Everywhere": _EVERYWHERE} | gates, layer.gate or _EVERYWHERE)
            if layer is not self.layer:
                self.layer, self._limit.value, self._level.value = None, "", ""
        fixed = layer.gate in (None, "selected")
        self._level.param.update(
            disabled=fixed, placeholder="" if fixed else f"{default_level(str(layer.gate), result):g}"
        )
        self._limit.disabled = kind_of(layer.colour, result).scale in ("probability", "binary")

    def choose(self, colour: str) -> None:
        """Show a map that the result is about to gain."""
        with self._edits.quietly():
            self._limit.value = self._level.value = ""
        self.layer = Layer(colour, _usual_gate(colour) or None)

    def _colour_chosen(self) -> None:
        self.choose(self._colour.value)
        self._changed()

    def _gate_chosen(self) -> None:
        with self._edits.quietly():
            self._level.value = ""
        self._read()

    def _read(self) -> None:
        try:
            level, limit = parse_number(self._level.value), parse_number(self._limit.value)
            if limit is not None and limit <= 0:
                raise InputError("The maximum must be above 0.")
        except InputError as error:
            self._error.display(note(str(error), "bad"))
            return
        self._error.display("")
        self.layer = Layer(self._colour.value, self._gate.value or None, level, limit)
        self._changed()


def _usual_gate(colour: str) -> str:
    if colour in ("pip", "t", "q", "truth"):
        return colour
    return "selected" if colour in ("effect", "percent_change") else _EVERYWHERE
