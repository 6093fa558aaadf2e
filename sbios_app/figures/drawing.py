"""The report's pictures, as data URIs."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, FigureBase, SubFigure

from sbios_app.figures.scene import Scene
from sbios_app.figures.slicing import Tile, mosaic, slice_axes
from sbios_app.wording import number
from sbios_engine.posterior.types import Traces

# Lengths are in inches.
WIDTH, BAR_HEIGHT = 10.0, 0.75
_TALLEST, _MARGIN = 4.2, 0.22
_DPI = 130


@dataclass(frozen=True)
class Colours:
    """How a map is coloured. `marks` are ticks with words of their own."""

    palette: str
    low: float
    high: float
    label: str
    marks: dict[float, str] = field(default_factory=dict)

    @classmethod
    def diverging(cls, values: np.ndarray, label: str) -> "Colours":
        """Symmetric about 0, and wide enough that no value is clipped."""
        return cls("RdBu_r", -largest(values), largest(values), label)

    @property
    def scale(self) -> ScalarMappable:
        return ScalarMappable(Normalize(self.low, self.high), self.palette)


def largest(values: np.ndarray) -> float:
    """The greatest finite magnitude, or 1 if there is none."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0


def slices(scene: Scene, tiles: Sequence[Tile], values: np.ndarray, colours: Colours) -> str:
    """One map with its colour bar."""
    heights = [slices_height(tiles), BAR_HEIGHT]
    figure = Figure(figsize=(WIDTH, sum(heights)), facecolor="black")
    picture, bar = strips(figure, heights)
    draw_slices(picture, scene, tiles, values, colours)
    draw_bar(bar, colours)
    return _uri(figure)


def strips(figure: Figure, heights: Sequence[float]) -> list[SubFigure]:
    """A figure's parts, from the top."""
    return list(figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0])


def slices_height(tiles: Sequence[Tile]) -> float:
    """The inches that `draw_slices` needs."""
    left, right, bottom, top = _bounds(tiles)
    return min((top - bottom) * (WIDTH - 2 * _MARGIN) / (right - left), _TALLEST) + 2 * _MARGIN


def draw_slices(figure: FigureBase, scene: Scene, tiles: Sequence[Tile], values: np.ndarray, colours: Colours) -> None:
    """`values` (p,) over the anatomy, to one scale in mm. NaN is left clear."""
    left, right, bottom, top = _bounds(tiles)
    inches_per_mm = (slices_height(tiles) - 2 * _MARGIN) / (top - bottom)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    for tile in tiles:
        extent = (tile.x, tile.x + tile.width, tile.y, tile.y + tile.height)
        grey = scene.background(tile, pixel_mm=1 / (inches_per_mm * _DPI))
        axes.imshow(grey, "gray", vmin=0, vmax=255, extent=extent, origin="lower", interpolation="nearest")
        overlay = colours.scale.to_rgba(scene.cut(tile, values.astype(float), np.nan))
        axes.imshow(overlay, extent=extent, origin="lower", interpolation="nearest")
        _label(axes, scene, tile)
    half_width, margin = WIDTH / 2 / inches_per_mm, _MARGIN / inches_per_mm
    axes.set_xlim((left + right) / 2 - half_width, (left + right) / 2 + half_width)
    axes.set_ylim(bottom - margin, top + margin)


def draw_bar(figure: FigureBase, colours: Colours) -> None:
    """A colour bar for a black strip of BAR_HEIGHT."""
    bar_axes = figure.add_axes((0.3, 0.7, 0.4, 0.16))
    bar = figure.colorbar(colours.scale, cax=bar_axes, orientation="horizontal")
    bar.set_label(drawable(colours.label), color="white", fontsize=9, parse_math=False)
    if colours.marks:
        bar.set_ticks(list(colours.marks), labels=list(colours.marks.values()))
    bar_axes.tick_params(colors="white", labelsize=8)
    bar_axes.xaxis.get_offset_text().set(color="white", fontsize=8)


def two_rows(scene: Scene) -> Sequence[Tile]:
    """Axial slices over the whole mask, or the one slice of 2D data."""
    axis = slice_axes(scene.grid)[-1]
    return mosaic(scene.grid, scene.box, axis, scene.extent[axis], radiological=False)


def one_row(scene: Scene) -> Sequence[Tile]:
    """Half as many slices, which keep off the mask's ends, where little is to be seen."""
    axis = slice_axes(scene.grid)[-1]
    low, high = scene.extent[axis]
    end = (high - low) // 7
    tiles = mosaic(scene.grid, scene.box, axis, (low + end, high - end), radiological=False)
    row = [tile for tile in tiles if tile.y == tiles[0].y]
    if len(row) == len(tiles):
        return tiles
    return [replace(tile, x=place.x, y=place.y) for tile, place in zip(tiles[::2], row, strict=False)]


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
    return _uri(figure)


def roc_curve(curve: pd.DataFrame) -> str:
    figure = Figure(figsize=(3.4, 3.2), layout="constrained")
    axes = plain_axes(figure, 1, 1, 1)
    axes.plot([0, 1], [0, 1], color="0.8", linewidth=0.8)
    axes.axvline(0.1, color="0.6", linewidth=0.8, linestyle=":")
    axes.plot(curve["fpr"], curve["tpr"], marker=".", markersize=4, linewidth=1.2, clip_on=False)
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    axes.set_xlabel("False positive rate", fontsize=9)
    axes.set_ylabel("True positive rate", fontsize=9)
    return _uri(figure)


def _bounds(tiles: Sequence[Tile]) -> tuple[float, float, float, float]:
    left, right = min(tile.x for tile in tiles), max(tile.x + tile.width for tile in tiles)
    return left, right, min(tile.y for tile in tiles), max(tile.y + tile.height for tile in tiles)


def _label(axes: Axes, scene: Scene, tile: Tile) -> None:
    centre = [tile.index if axis == tile.axis else (low + high - 1) / 2 for axis, (low, high) in enumerate(tile.box)]
    position = (scene.grid.affine @ [*centre, 1])[tile.axis]

    def write(text: str, x: float, y: float, va: str) -> None:
        axes.text(x, y, text, ha="center", va=va, color="white", fontsize=8)

    # Set in from the edges, so that a letter can't be taken for the next slice's.
    for side, share in zip(tile.sides, (0.2, 0.8), strict=True):
        write(side, tile.x + share * tile.width, tile.y + tile.height, "bottom")
    write(f"{'xyz'[tile.axis]} = {number(round(position, 2))}", tile.x + tile.width / 2, tile.y, "top")


def plain_axes(figure: FigureBase, rows: int, columns: int, place: int) -> Axes:
    axes = figure.add_subplot(rows, columns, place)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    return axes


def drawable(text: str) -> str:
    """`text` with a ? for each character that the font lacks."""
    known = font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_charmap()
    return "".join(character if ord(character) in known else "?" for character in text)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return buffer.getvalue()


def _uri(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()
