"""The colour maps, which the dashboard, the report and saved figures share."""

from functools import cache

import colorcet
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_hex

SHADES = 255  # odd, so that 0 has the middle colour of a signed scale
DIVERGING = ("blue-red", "cold-hot")
PALETTES = (*DIVERGING, "red-yellow", "blue-cyan", "viridis", "inferno", "cividis", "green")
_STOPS = {
    "blue-red": colorcet.CET_D1A,
    "red-yellow": ["#ff0000", "#ffff00"],
    "blue-cyan": ["#0000ff", "#00ffff"],
    "green": ["#3fc1a5"] * 2,
}


def _map(name: str) -> Colormap:
    if name == "cold-hot":
        stops = [(0, "#00ffff"), (0.499, "#0000ff"), (0.501, "#ff0000"), (1, "#ffff00")]
        return LinearSegmentedColormap.from_list(name, stops, 1024)
    return LinearSegmentedColormap.from_list(name, _STOPS[name], 1024) if name in _STOPS else colormaps[name]


@cache
def ramp(name: str, sign: str = "both") -> tuple[str, ...]:
    """SHADES colours from the low end of a scale to the high. For one `sign`, they run away from 0."""
    if name in DIVERGING:
        ends = {"both": (0.0, 1.0), "positive": (0.502, 1.0), "negative": (0.0, 0.498)}[sign]
    else:
        ends = (1.0, 0.0) if sign == "negative" else (0.0, 1.0)
    return tuple(map(to_hex, _map(name)(np.linspace(*ends, SHADES))))
