"""How the Brain view draws a result. None of it changes what is selected."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, FiniteFloat

from sbios_app.figures.layers import Layer
from sbios_app.figures.layouts import BrainLayout


@dataclass(frozen=True)
class Display:
    layers: tuple[Layer | None, Layer | None] = (None, None)  # None is the default for the result
    maps: Literal["both", "first", "second"] = "both"
    layout: str = "planes"
    slices: tuple[FiniteFloat, ...] = ()
    opacity: Annotated[float, Field(ge=0, le=1)] = 1.0
    underlay: str = ""
    overlay: str = ""

    @property
    def shown(self) -> slice:
        """Of the two layers."""
        return {"both": slice(2), "first": slice(1), "second": slice(1, 2)}[self.maps]

    @property
    def arrangement(self) -> BrainLayout:
        return BrainLayout(self.layout, self.slices, square=self.maps != "both")
