"""How the Brain view draws a result, and what Compare has been given. None of it changes the run in view."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

from pydantic import Field, FiniteFloat

from sbios_app.figures.layers import Layer
from sbios_app.figures.layouts import BrainLayout

_UNITLESS = ("pip", "t", "z", "F", "p", "q", "p_voxel", "p_tfce", "coverage", "exceedance")


@dataclass(frozen=True)
class Compared:
    """Where a field is empty, each run keeps its own."""

    runs: tuple[str, ...] = ()  # their folders
    exposure: str = ""
    rule: str = ""
    alpha: Annotated[float, Field(gt=0, lt=1)] | None = None
    everywhere: bool = False  # whether what is unselected is drawn too


@dataclass(frozen=True)
class Display:
    layers: tuple[Layer | None, Layer | None] = (None, None)  # None is the default for the result
    maps: Literal["both", "first", "second"] = "both"
    layout: str = "planes"
    slices: tuple[FiniteFloat, ...] = ()
    opacity: Annotated[float, Field(ge=0, le=1)] = 1.0
    underlay: str = ""
    overlay: str = ""
    compared: Compared = Compared()

    def without_units(self) -> "Display":
        """For another exposure or run, where a maximum or a threshold that was typed for this one means nothing."""
        first, second = (layer and _without_units(layer) for layer in self.layers)
        return replace(self, layers=(first, second))

    @property
    def shown(self) -> slice:
        """Of the two layers."""
        return {"both": slice(2), "first": slice(1), "second": slice(1, 2)}[self.maps]

    @property
    def arrangement(self) -> BrainLayout:
        return BrainLayout(self.layout, self.slices, square=self.maps != "both")


def _without_units(layer: Layer) -> Layer:
    return replace(layer, limit=None, level=layer.level if layer.gate in _UNITLESS else None)
