"""Lines, areas, dots and text on a canvas, which the dashboard and saved figures each draw in their own way."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

Stroke = Literal["curve", "rule"]
Fill = Literal["band", "mark", "stripe"]
# The colour and opacity of each, which suit a dark background and a light one.
STROKES: dict[Stroke, tuple[str, float]] = {"curve": ("#3f8fd8", 1.0), "rule": ("#8791a0", 0.8)}
FILLS: dict[Fill, tuple[str, float]] = {
    "band": ("#3f8fd8", 0.28),
    "mark": ("#f0a028", 0.22),
    "stripe": ("#8791a0", 0.12),
}
UNCOLOURED = "#8791a0"


class Words(NamedTuple):
    """Centred on `y`. Upright ones read from below, and end at it."""

    x: float
    y: float
    text: str
    align: Literal["left", "center", "right"] = "center"
    upright: bool = False


@dataclass
class Sketch:
    lines: list[tuple[Stroke, np.ndarray, np.ndarray]] = field(default_factory=list)  # NaN breaks one
    areas: list[tuple[Fill, np.ndarray, np.ndarray]] = field(default_factory=list)
    dots: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = field(default_factory=list)  # x, y, a painting's codes
    words: list[Words] = field(default_factory=list)
    dot_size: float = 4.0  # points

    @property
    def rim(self) -> float:
        """The width of a dot's edge, which keeps a pale one in sight. The smallest have no room for it."""
        return 0.5 if self.dot_size > 5 else 0.25 if self.dot_size > 3 else 0.0

    def rule(self, x: tuple[float, float], y: tuple[float, float]) -> None:
        self.lines.append(("rule", np.array(x), np.array(y)))

    def box(self, fill: Fill, x: tuple[float, float], y: tuple[float, float]) -> None:
        self.areas.append((fill, np.repeat(x, 2), np.array([*y, *y[::-1]])))

    def coloured_dots(self, colours: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray, list[str]]:
        x, y, codes = (np.concatenate([np.empty(0), *(dots[part] for dots in self.dots)]) for part in range(3))
        palette = (UNCOLOURED, *colours)
        return x, y, [palette[int(code)] for code in codes]


def shortened(name: str, most: int) -> str:
    """The end is kept, since it often gives the side."""
    half = most // 2
    return name if len(name) <= most else f"{name[: half - 1]}…{name[-half:]}"
