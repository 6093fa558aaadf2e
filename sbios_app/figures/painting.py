"""Values as colour codes on a scale."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from sbios_app.figures.palettes import SHADES, ramp
from sbios_app.wording import number

Scale = Literal["probability", "signed", "positive", "range", "binary"]

_LEAST_P = 1e-300
_USUAL_PALETTES = {"signed": "blue-red", "range": "cividis", "binary": "green"}


@dataclass(frozen=True, eq=False)
class Painting:
    """A map ready to slice."""

    codes: np.ndarray  # (p,) uint8: 0 is not drawn; 1 to SHADES run from low to high
    scale: Scale
    low: float
    high: float
    title: str
    colours: tuple[str, ...]  # SHADES of them
    caption: str = ""
    clipped: tuple[bool, bool] = (False, False)  # whether drawn values lie beyond each end
    no_evidence: float | None = None
    outlined: np.ndarray | None = None  # (p,) bool
    logarithmic: bool = False  # the scale is of −log10 of a p value
    # For charts of features:
    values: np.ndarray = field(default_factory=lambda: np.empty(0))  # (p,) all of them, drawn or not
    gated: bool = False  # whether only those that pass a threshold are coloured
    band: np.ndarray | None = None  # (2, p) the ends of the unshrunk estimate's 95% interval
    beneath: np.ndarray | None = None  # (p,) PIP
    sorted_by: np.ndarray | None = None  # (p,) if not by `values`

    def on_chart(self) -> "Painting":
        """With the words for a band, which only a curve or a forest plot draws."""
        return self if self.band is None else replace(self, caption=f"{self.caption} · 95% interval, unshrunk")

    def order(self) -> np.ndarray:
        """Places in the vectors, from the greatest to the least."""
        return np.argsort(-(self.values if self.sorted_by is None else self.sorted_by), kind="stable")

    def ticks(self) -> dict[float, str]:
        """The colour bar's labels, by their place along it from 0 to 1."""
        below, above = self.clipped
        if self.logarithmic:
            strongest = number(10**-self.high)
            return {0.0: number(10**-self.low), 1.0: f"≤ {strongest}" if above else strongest}
        ticks = {0.0: "≤ " * below + number(self.low), 1.0: "≥ " * above + number(self.high)}
        if self.scale == "signed" and self.low == -self.high:
            ticks[0.5] = "0"
        if (at := self.no_evidence) is not None:
            ticks = {place: text for place, text in ticks.items() if abs(place - at) > 0.4}
            ticks[at] = f"{at:.2g} = no evidence"
        return ticks

    def emphasis(self) -> np.ndarray:
        """(p,) keys that are greater further from 0, and whose last byte is the code, for projecting the strongest."""
        zero = np.clip(1 + SHADES * self.low / (self.low - self.high), 1, SHADES).astype(np.int32)
        return np.where(self.codes > 0, (np.abs(self.codes - zero) << 8) + self.codes, 0)


def paint(
    values: np.ndarray,
    shown: np.ndarray | None,
    scale: Scale,
    title: str,
    caption: str,
    limit: float | None = None,
    palette: str | None = None,
    sign: str = "both",
) -> Painting:
    """Colour codes for the finite `values` where `shown`. `limit` fixes the top of a scale that has no natural one."""
    drawn = np.isfinite(values) if shown is None else np.isfinite(values) & shown
    if scale == "binary":
        drawn &= values != 0
    sign = sign if scale == "signed" else "both"
    if sign != "both":
        drawn &= values > 0 if sign == "positive" else values < 0
        caption += f" · {sign} values only"
    visible = values[drawn]
    low, high = limits(visible, scale, limit)
    low, high = (0.0 if sign == "positive" else low), (0.0 if sign == "negative" else high)
    codes = np.zeros(len(values), dtype=np.uint8)
    codes[drawn] = 1 + np.clip((visible - low) / (high - low) * SHADES, 0, SHADES - 1).astype(np.uint8)
    colours = ramp(palette or _USUAL_PALETTES.get(scale, "viridis"), sign)
    clipped = bool((visible < low).any()), bool((visible > high).any())
    gated = shown is not None and not shown.all()
    return Painting(codes, scale, low, high, title, colours, caption, clipped, values=values.astype(float), gated=gated)


def paint_small(
    p: np.ndarray, shown: np.ndarray, title: str, caption: str, weakest: float, palette: str | None = None
) -> Painting:
    """p values from `weakest` down, on a logarithmic scale: on an even one, all that pass would have one colour."""
    drawn, low = np.isfinite(p) & shown, -math.log10(max(weakest, _LEAST_P))
    powers = -np.log10(np.maximum(p.astype(float), _LEAST_P))
    top = float(np.percentile(powers[drawn], 99.5)) if drawn.any() else 0.0
    high = max(math.ceil(top - 1e-6), math.floor(low) + 1)
    caption = f"{caption} · log scale"
    painting = paint(
        np.maximum(powers - low, 0), drawn, "positive", title, caption, high - low, palette or "red-yellow"
    )
    return replace(painting, low=low, high=high, logarithmic=True, values=powers)


def limits(values: np.ndarray, scale: Scale, limit: float | None = None) -> tuple[float, float]:
    """The ends of a colour scale: round numbers that a few extreme voxels can't stretch, symmetric if it is signed."""
    if scale in ("probability", "binary"):
        return 0.0, 1.0
    sample = values[:: max(len(values) // 20_000, 1)] if len(values) else np.zeros(1)
    if scale == "range":
        low, high = (float(f"{end:.3g}") for end in np.percentile(sample, [0.5, 99.5]))
        high = high if limit is None else limit
        return (low, high) if high > low else (high - (abs(high) or 1), high)
    top = limit or _rounded_up(float(np.percentile(np.abs(sample), 99.5)) or float(np.abs(values).max(initial=0)))
    return (-top if scale == "signed" else 0.0), top


def _rounded_up(value: float) -> float:
    """Coarse steps keep a live colour bar still."""
    if value <= 0:
        return 1.0
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10, 12) if step * power >= value)
