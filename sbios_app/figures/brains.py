"""Maps as a Matplotlib figure, for a paper or the report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.figure import Figure, FigureBase

from sbios_app.figures.drawing import DPI, WIDTH, drawable, strips
from sbios_app.figures.painting import Painting
from sbios_app.figures.projections import projection
from sbios_app.figures.scene import Scene
from sbios_app.figures.sketch import FILLS, STROKES, Sketch
from sbios_app.figures.slicing import Tile, feet

BAR_HEIGHT = 0.8  # inches, as are the next three
_TALLEST, _MARGIN, _ROW = 6.0, 0.24, 1.7
_FINEST_MM = 0.25


@dataclass(frozen=True, eq=False)
class Plate:
    """Tiles of a scene, on which any of its maps can be drawn."""

    scene: Scene
    tiles: Sequence[Tile]
    dark: bool = True
    opacity: float = 1.0
    dpi: float = DPI
    borders: np.ndarray | None = None  # (p,) as `Scene.borders` gives them

    @property
    def height(self) -> float:
        """The inches that `draw_map` needs."""
        left, right, bottom, top = self._bounds
        tallest = math.inf if self.tiles[0].stretches else max(_TALLEST, _ROW * len(set(feet(self.tiles))))
        return min((top - bottom) * (WIDTH - 2 * _MARGIN) / (right - left), tallest) + 2 * _MARGIN

    def figure(self, paintings: Sequence[Painting], flag: str = "") -> Figure:
        """Each map above its colour bar. `flag` is stamped on it."""
        heights = [self.height, BAR_HEIGHT] * len(paintings)
        figure = Figure(figsize=(WIDTH, sum(heights)), facecolor="black" if self.dark else "white")
        parts = strips(figure, heights)
        for painting, picture, bar in zip(paintings, parts[::2], parts[1::2], strict=True):
            self.draw_map(picture, painting)
            self.draw_bar(bar, painting)
            if flag:
                bar.text(0.02, 0.75, flag.upper(), color="#e8590c", fontsize=11, weight="bold")
        return figure

    def draw_map(self, figure: FigureBase, painting: Painting) -> None:
        """Over the anatomy, to one scale in mm."""
        left, right, bottom, top = self._bounds
        inches_per_mm = (self.height - 2 * _MARGIN) / (top - bottom)
        pixel_mm = max(round(1 / (inches_per_mm * self.dpi), 2), _FINEST_MM)
        greys = np.column_stack([*[np.arange(256)] * 3, 255 * (np.arange(256) > 0)]).astype(np.uint8)
        colours = np.rint(255 * to_rgba_array(["none", *painting.colours])).astype(np.uint8)
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        for tile, foot in zip(self.tiles, feet(self.tiles), strict=True):
            shown, extent = projection(self.scene, tile), (tile.x, tile.x + tile.width, tile.y, tile.y + tile.height)
            for image, alpha in (
                (greys[shown.anatomy(pixel_mm)], 1.0),
                (colours[shown.codes(painting, pixel_mm)], self.opacity),
            ):
                if image[..., 3].any():
                    axes.imshow(image, extent=extent, origin="lower", interpolation="nearest", alpha=alpha)
            lines = [(shown.lines(), self._ink, 0.5)]
            if self.borders is not None:
                lines.append((shown.outline(self.borders), "#e4e4e4", 0.4))
            if painting.outlined is not None:
                lines.append((shown.outline(painting.outlined), "#ff5ad1", 0.8))
            for ends, colour, width in lines:
                # As one broken line, which a PDF or an SVG holds in a tenth of the room.
                broken = np.insert(ends.T.reshape(-1, 2, 2), 2, np.nan, axis=1).reshape(-1, 2)
                axes.plot(*broken.T, color=colour, linewidth=width, solid_capstyle="round")
            # Set in from the edges, so that a letter can't be taken for the next slice's.
            self._draw_sketch(axes, shown.sketch(painting), painting)
            size = min(10, 7.5 * tile.width * inches_per_mm)
            for text, share in zip(shown.labels(), (0.1, 0.5, 0.9), strict=True):
                x, y = tile.x + share * tile.width, foot - 0.03 / inches_per_mm
                axes.text(x, y, text, ha="center", va="top", color=self._ink, fontsize=size)
        half_width, margin = WIDTH / 2 / inches_per_mm, _MARGIN / inches_per_mm
        axes.set_xlim((left + right) / 2 - half_width, (left + right) / 2 + half_width)
        axes.set_ylim(bottom - margin, top + margin)

    def _draw_sketch(self, axes: Axes, sketch: Sketch, painting: Painting) -> None:
        for fill, x, y in sketch.areas:
            axes.fill(x, y, color=FILLS[fill][0], alpha=FILLS[fill][1], linewidth=0)
        for stroke, x, y in sketch.lines:
            colour, alpha = STROKES[stroke]
            axes.plot(x, y, color=colour, alpha=alpha, linewidth=1.1 if stroke == "curve" else 0.6)
        if sketch.dots:
            x, y, colours = sketch.coloured_dots(painting.colours)
            axes.scatter(x, y, sketch.dot_size**2, colours, edgecolors=self._ink, linewidths=sketch.rim, zorder=3)
        for words in sketch.words:
            placing = {"rotation": 90, "va": "top"} if words.upright else {"va": "center"}
            text = axes.text(words.x, words.y, drawable(words.text), color=self._ink, fontsize=8, parse_math=False)
            text.set(ha=words.align, **placing)

    def draw_bar(self, figure: FigureBase, painting: Painting) -> None:
        """In a strip of BAR_HEIGHT."""
        painting = painting.on_chart() if self.tiles[0].stretches else painting
        label = drawable(": ".join(filter(None, [painting.title, painting.caption])))
        figure.text(
            0.5, 0.1, label, ha="center", color=self._ink, fontsize=min(10, 1400 / len(label)), parse_math=False
        )
        if painting.scale != "binary":
            axes, ticks = figure.add_axes((0.32, 0.68, 0.36, 0.17)), painting.ticks()
            scale = ScalarMappable(Normalize(0, 1), ListedColormap(list(painting.colours)))
            figure.colorbar(scale, cax=axes, orientation="horizontal").set_ticks(
                list(ticks), labels=list(ticks.values())
            )
            axes.tick_params(colors=self._ink, labelsize=10)

    @property
    def _ink(self) -> str:
        return "white" if self.dark else "black"

    @property
    def _bounds(self) -> tuple[float, float, float, float]:
        tiles = self.tiles
        left, right = min(tile.x - tile.margin for tile in tiles), max(tile.x + tile.width for tile in tiles)
        left = min(left, 0.0)
        return left, right, min(tile.y - tile.margin for tile in tiles), max(tile.y + tile.height for tile in tiles)
