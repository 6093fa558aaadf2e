"""Slices of several maps that follow one cursor. Each map is one Bokeh plot, whose units are mm."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from bokeh import events, palettes
from bokeh.models import ColumnDataSource, CustomJS, DataRange1d, LinearColorMapper
from bokeh.plotting import figure
from markupsafe import Markup
from panel.io import hold
from panel.viewable import Viewable

from sbios_app.figures.layouts import BrainLayout
from sbios_app.figures.painting import Painting
from sbios_app.figures.palettes import SHADES
from sbios_app.figures.projections import projection
from sbios_app.figures.scene import Scene
from sbios_app.figures.slicing import Tile, feet
from sbios_app.figures.tile_view import NO_LINES
from sbios_app.state.cursor import Cursor
from sbios_app.widgets.layout import column, fill
from sbios_app.widgets.plots import FONT, pane
from sbios_app.widgets.sketches import SketchSources
from sbios_app.widgets.styles import WEB
from sbios_app.widgets.text import Text, join, pill

_HINT = "Click or drag to move the crosshair. The wheel and Page Up/Down change slice, arrows move it, + and − zoom."
_CROSSHAIR = (WEB / "crosshair.js").read_text(encoding="utf-8")
_CLEAR = "#00000000"
_ROWS_A_NOTCH = 4  # of the wheel
_SEGMENT = ("x0", "y0", "x1", "y1")


def warm(scene: Scene, layout: BrainLayout, painting: Painting) -> None:
    """Load and work out what a layout needs the first time, which is too slow for the event loop."""
    tiles = layout.tiles(scene, tuple(low for low, _ in scene.box), False)
    for tile in tiles:
        if tile.kind != "slice":
            projection(scene, tile).lines()
            projection(scene, tile).codes(painting, _pixel_mm(tiles, layout))
        if tile.kind == "surface":
            projection(scene, tile).anatomy(1.0)  # for clicks
            if scene.outlined:
                projection(scene, tile).outline(painting.codes)


def _pixel_mm(tiles: Sequence[Tile], layout: BrainLayout) -> float:
    if tiles[0].kind in ("cortex", "surface"):
        return 0.5 if layout.square else 1.0
    return max(tile.height for tile in tiles) / (170 if len(tiles) > 3 else 300 if layout.square else 200)


def _label_room(tiles: Sequence[Tile]) -> float:
    """Below the last row, as a share of a tile's height. A chart holds its own labels."""
    if tiles[0].stretches:
        return 0.0
    return 0.09 if len(tiles) <= 3 else 0.14


def _images(tiles: Sequence[Tile], images: Sequence[np.ndarray]) -> dict[str, list]:
    places = {"x": [t.x for t in tiles], "y": [t.y for t in tiles]}
    return {"image": list(images), **places, "dw": [t.width for t in tiles], "dh": [t.height for t in tiles]}


def _segments(parts: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    return dict(zip(_SEGMENT, np.hstack([NO_LINES, *parts]).astype(np.float32), strict=True))


def legend(painting: Painting, flag: str = "") -> Markup:
    """A map's title, units and threshold, beside its colour bar."""
    words = Markup('<div><div class="line"><b>{0}</b> {1}</div><small>{2}</small></div>')
    words = words.format(painting.title, pill(flag, "warn") if flag else "", painting.caption)
    if painting.scale == "binary":
        return Markup('<div class="legend">{}</div>').format(words)
    tick = Markup('<span style="left:{0}%;transform:translateX(-{0}%)">{1}</span>')
    bar = Markup('<div class="scale"><i style="background:linear-gradient(90deg,{})"></i><p>{}</p></div>').format(
        ",".join(painting.colours[::2]),
        join(tick.format(round(100 * at), text) for at, text in painting.ticks().items()),
    )
    return Markup('<div class="legend">{}{}</div>').format(words, bar)


class _MapPlot:
    """One map's colours, over and under the sources that all maps share."""

    def __init__(self, name: str, shared: dict[str, ColumnDataSource]) -> None:
        self.overlay = ColumnDataSource(_images([], []), name=f"{name}-overlay")
        self.marks = ColumnDataSource(_segments([]), name=f"{name}-marks")
        self.mapper = LinearColorMapper(palette=[_CLEAR], low=-0.5, high=SHADES + 0.5)
        plot: Any  # Bokeh's stubs leave out arguments that it takes.
        self.figure = plot = figure(name=name, tools="", toolbar_location=None, match_aspect=True, min_border=0)
        plot.update(background_fill_color=None, border_fill_color=None, outline_line_color=None, lod_threshold=None)
        plot.axis.visible = plot.grid.visible = False
        frame = plot.scatter("x", "y", source=shared["frame"], alpha=0)
        plot.x_range, plot.y_range = (DataRange1d(renderers=[frame], range_padding=0.01) for _ in "xy")
        greys = LinearColorMapper(palette=[_CLEAR, *palettes.Greys256[1:]], low=-0.5, high=255.5)
        plot.image("image", "x", "y", "dw", "dh", source=shared["anatomy"], color_mapper=greys)
        self.colours = plot.image("image", "x", "y", "dw", "dh", source=self.overlay, color_mapper=self.mapper).glyph
        plot.segment(*_SEGMENT, source=shared["outlines"], color="#ffffff", alpha=0.45)
        plot.segment(*_SEGMENT, source=shared["lines"], color="#aab4c3", alpha=0.8)
        self.sketches = SketchSources(name, plot)
        plot.segment(*_SEGMENT, source=self.marks, color="#ff5ad1", line_width=1.5)
        plot.segment(*_SEGMENT, source=shared["crosshair"], color="#5fe0c0", alpha=0.75)
        font = {"text_font": {"value": FONT}, "text_font_size": "11px", "text_color": "#aab4c3"}
        plot.text("x", "y", "text", text_align="align", text_baseline="top", source=shared["labels"], **font)
        self.legend = Text()
        self.layout = fill(column(self.legend, pane(plot), gap=2, kind="stage", hint=_HINT))


class Slices:
    """`panels` holds each map's layout, for the view to place. Nothing is redrawn while `active` is false."""

    def __init__(self, name: str, cursor: Cursor, n_maps: int) -> None:
        self.cursor, self.active = cursor, True
        self._shared = {
            "frame": ColumnDataSource({"x": [0, 1], "y": [0, 1]}),
            "anatomy": ColumnDataSource(_images([], []), name=f"{name}-anatomy"),
            "outlines": ColumnDataSource(_segments([]), name=f"{name}-outlines"),
            "lines": ColumnDataSource(_segments([]), name=f"{name}-lines"),
            "crosshair": ColumnDataSource(_segments([]), name=f"{name}-crosshair"),
            "labels": ColumnDataSource({"x": [], "y": [], "text": [], "align": []}, name=f"{name}-labels"),
        }
        self._maps = [_MapPlot(f"{name}-{n}", self._shared) for n in range(n_maps)]
        self.panels = [one.layout for one in self._maps]
        self._stack: Viewable | None = None
        self._paintings: Sequence[Painting] = ()
        self._layout = BrainLayout()
        self._tiles: tuple[Tile, ...] = ()
        self._scene: Scene | None = None
        self._anatomy: dict[Tile, np.ndarray] = {}
        self._marked: tuple[object, ...] = ()
        self._outlined: tuple[object, ...] = ()
        self._behind = False
        sources = {"tiles": self._shared["anatomy"], "crosshair": self._shared["crosshair"]}
        at_once = CustomJS(args=sources, code=_CROSSHAIR)
        for one in self._maps:
            for event in (events.Tap, events.DoubleTap, events.Pan):
                one.figure.on_event(event, self._pointed)
                one.figure.js_on_event(event, at_once)
            one.figure.on_event(events.MouseWheel, self._scrolled)
        cursor.param.watch(lambda *_: self._draw(), ["voxel", "zoom", "radiological", "outlines", "crosshair"])

    def stacked(self) -> Viewable:
        """The panels one above another, or side by side for 2D data."""
        self._stack = fill(column(*self.panels))
        return self._stack

    @property
    def ready(self) -> bool:
        """Whether these slices are in sight, and of the scene that the cursor is in."""
        return self.active and self._scene is not None and self.cursor.scene is self._scene

    def display(
        self,
        scene: Scene,
        paintings: Sequence[Painting],
        flag: str = "",
        at: int | None = None,
        layout: BrainLayout | None = None,
    ) -> None:
        """Panels beyond the paintings are hidden. `flag` is a warning for every legend.

        `at` is a place in the scene for a crosshair that the user has not placed.
        """
        self.cursor.enter(scene)
        if at is not None:
            self.cursor.suggest(at)
        if scene is not self._scene:
            self._scene, self._tiles, self._anatomy, self._marked, self._outlined = scene, (), {}, (), ()
            if self._stack is not None:
                self._stack.styles = {"flex-direction": "row" if scene.side_by_side else "column"}
        layout = layout or BrainLayout(room="inset" if len(self._maps) == 1 else "panel")
        self._paintings, self._layout = paintings, layout.suited_to(scene, paintings)
        for n, one in enumerate(self._maps):
            one.layout.visible = n < len(paintings)
        charted = self.cursor.tiles(self._layout)[0].stretches
        for one, painting in zip(self._maps, paintings, strict=False):
            one.legend.display(legend(painting.on_chart() if charted else painting, flag))
            if one.mapper.palette != (palette := [_CLEAR, *painting.colours]):
                one.mapper.palette = palette
        self._draw(repainted=True)

    @property
    def tiles(self) -> tuple[Tile, ...]:
        """Those in view."""
        return self._tiles

    @property
    def tiles_on_paper(self) -> tuple[Tile, ...]:
        """Those in view or, for a chart that is not zoomed in, all of its pages."""
        if self.cursor.zoom > 1 and self._tiles[0].kind != "forest":
            return self._tiles
        return self.cursor.tiles(replace(self._layout, room="paper"))

    @property
    def borders(self) -> np.ndarray | None:
        """The regions' outlines that are in view. A glass brain sees through them, and so has at most one."""
        wanted = self.cursor.outlines
        if wanted == "all" and self._tiles[0].kind == "glass":
            wanted = "current"
        return self.cursor.scene.borders(wanted, self.cursor.position)

    def set_opacity(self, opacity: float) -> None:
        for one in self._maps:
            one.colours.global_alpha = opacity

    def _draw(self, repainted: bool = False) -> None:
        scene = self._scene
        if scene is None or not self.ready:
            self._behind |= repainted
            return
        repainted, self._behind = repainted or self._behind, False
        tiles = self.cursor.tiles(self._layout)
        moved, self._tiles = tiles != self._tiles, tiles
        with hold():
            if moved:
                self._draw_anatomy(scene)
            if moved or repainted:
                shown, pixel_mm = [projection(scene, tile) for tile in tiles], _pixel_mm(tiles, self._layout)
                for one, painting in zip(self._maps, self._paintings, strict=False):
                    one.overlay.data = _images(tiles, [part.codes(painting, pixel_mm) for part in shown])
                    one.sketches.display([part.sketch(painting) for part in shown], painting)
                    if painting.outlined is not None:
                        one.marks.data = _segments([part.outline(painting.outlined) for part in shown])
                    elif len(one.marks.data["x0"]):
                        one.marks.data = _segments([])
            marked = (tiles, self.cursor.voxel, self.cursor.outlines, self.cursor.crosshair)
            if marked != self._marked:
                self._marked = marked
                self._draw_marks(scene)

    def _draw_anatomy(self, scene: Scene) -> None:
        tiles = self._tiles
        tallest = max(tile.height for tile in tiles)
        known, pixel_mm = self._anatomy, _pixel_mm(tiles, self._layout)
        self._anatomy = {t: known[t] if t in known else projection(scene, t).anatomy(pixel_mm) for t in tiles}
        if tiles[0].kind == "glass" or len(self._shared["lines"].data["x0"]):
            self._shared["lines"].data = _segments([projection(scene, tile).lines() for tile in tiles])
        self._shared["anatomy"].data = _images(tiles, list(self._anatomy.values()))
        labels: list[tuple[float, float, str, str]] = []
        for tile, foot in zip(tiles, feet(tiles), strict=True):
            left, middle, right = projection(scene, tile).labels()
            inset = 0.06 * tile.width
            labels.append((tile.x + inset, foot, left, "left"))
            labels.append((tile.x + tile.width / 2, foot, middle, "center"))
            labels.append((tile.x + tile.width - inset, foot, right, "right"))
        columns = map(list, zip(*labels, strict=True))
        self._shared["labels"].data = dict(zip(("x", "y", "text", "align"), columns, strict=True))
        below = tiles[0].margin or _label_room(tiles) * tallest
        frame = {"x": [0.0, max(tile.x + tile.width for tile in tiles)], "y": [labels[-1][1] - below, tallest]}
        for one in self._maps:
            one.figure.match_aspect = not tiles[0].stretches
        if frame != self._shared["frame"].data:
            self._shared["frame"].data = frame

    def _draw_marks(self, scene: Scene) -> None:
        cursor, hairs = self.cursor, []
        for tile in self._tiles:
            if cursor.crosshair and (point := projection(scene, tile).point(cursor.voxel)):
                hairs.append(projection(scene, tile).crosshair(*point))
        # As lists, since each array would cost two more WebSocket frames.
        self._shared["crosshair"].data = {name: ends.tolist() for name, ends in _segments(hairs).items()}
        self._shared["crosshair"].tags = ["follows the pointer"] if hairs and not self._tiles[0].stretches else []
        chosen = self.borders
        if (outlined := (self._tiles, None if chosen is None else chosen.tobytes())) == self._outlined:
            return
        self._outlined = outlined
        outlines = [] if chosen is None else [projection(scene, tile).outline(chosen) for tile in self._tiles]
        if outlines or len(self._shared["outlines"].data["x0"]):
            self._shared["outlines"].data = _segments(outlines)

    def _pointed(self, event: Any) -> None:
        if found := self._under(event):
            with hold():  # One message for all that follows the cursor, as each costs milliseconds.
                self.cursor.move_to(found[1])

    def _scrolled(self, event: Any) -> None:
        if not (event.delta and (found := self._under(event))):
            return
        (tile, voxel), cursor, by = found, self.cursor, 1 if event.delta > 0 else -1
        with hold():
            if tile.kind == "forest":
                order = self._layout.focus
                rank = order.index(tile.rows[0] if cursor.position is None else cursor.position) - by * _ROWS_A_NOTCH
                cursor.move_to(cursor.scene.voxel_of(order[min(max(rank, 0), len(order) - 1)]))
            elif tile.kind == "profile":
                cursor.step(1, by)
            elif tile.kind in ("slice", "deep") and cursor.scene.geometry.is_image:
                if cursor.scene.vertex(cursor.voxel):
                    cursor.move_to(voxel)
                cursor.step(tile.axis, by)

    def _under(self, event: events.PointEvent) -> tuple[Tile, tuple[int, ...]] | None:
        if not self.ready or event.x is None or event.y is None:
            return None
        hits = (
            (t, projection(self.cursor.scene, t).voxel_at(event.x, event.y, self._paintings[0])) for t in self._tiles
        )
        return next(((tile, voxel) for tile, voxel in hits if voxel), None)
