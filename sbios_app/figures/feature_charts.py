"""What a tile of features shows: a tract's profile, part of a forest plot, or a matrix."""

from dataclasses import replace

import numpy as np
from matplotlib.ticker import MaxNLocator

from sbios_app.figures.feature_scenes import ROW, WIDTH, EdgeScene, ParcelScene, TractScene
from sbios_app.figures.painting import Painting
from sbios_app.figures.sketch import Sketch, Words, shortened
from sbios_app.figures.slicing import Tile, Voxel
from sbios_app.figures.tile_view import NO_LINES, Slice
from sbios_app.wording import number

_LETTER = 8.2  # the room that one takes, on the canvas
_MOST_NAMED_NODES, _SAMPLED_NODES = 30, 7  # of more than the first, only the second are named
_NODE_TICK_ROOM = 130
_MATRIX_GREY = 96


class Unshaded(Slice):
    """It is all sketch."""

    def anatomy(self, pixel_mm: float) -> np.ndarray:
        return np.zeros((1, 1), np.uint8)

    def codes(self, painting: Painting, pixel_mm: float) -> np.ndarray:
        return np.zeros((1, 1), np.uint8)

    def outline(self, chosen: np.ndarray) -> np.ndarray:
        return NO_LINES

    def labels(self) -> tuple[str, str, str]:
        return "", "", ""


class ProfileChart(Unshaded):
    """A curve in its band, above its PIP. The tile's index is the tract."""

    scene: TractScene

    def __init__(self, scene: TractScene, tile: Tile) -> None:
        super().__init__(scene, tile)
        self._nodes = np.flatnonzero(scene.geometry.tract == tile.index)
        self._steps = scene.geometry.step[self._nodes]
        self._left, self._right = tile.x + 6, tile.x + tile.width - 12
        self._half = (self._right - self._left) / (self._steps[-1] + 1) / 2
        self._x = self._left + (2 * self._steps + 1) * self._half

    def sketch(self, painting: Painting) -> Sketch:
        tile, sketch, tracts = self.tile, Sketch(dot_size=float(np.clip(1.6 * self._half, 2.2, 4))), self.scene.geometry
        floor, top = tile.y + 20, tile.y + tile.height - 22
        bottom = floor if painting.beneath is None else floor + 0.27 * (top - floor)
        ticks, (low, high) = axis_of(painting)

        def height(values: np.ndarray | float) -> np.ndarray:
            return bottom + (np.clip(values, low, high) - low) / (high - low) * (top - bottom)

        values, codes = self._own(painting.values, np.nan), self._own(painting.codes, 0)
        for run in self._runs(codes > 0) if painting.gated else ():
            sketch.box("mark", (self._x[run[0]] - self._half, self._x[run[-1]] + self._half), (bottom, top))
        sketch.rule((self._left, self._right), (float(height(0.0)),) * 2)
        sketch.rule((self._left,) * 2, (bottom, top))
        for run in self._runs(np.isfinite(values)):
            sketch.lines.append(("curve", self._x[run], height(values[run])))
            if painting.band is not None:
                lower, upper = (height(self._own(edge, np.nan)[run]) for edge in painting.band)
                sketch.areas.append(("band", np.r_[self._x[run], self._x[run][::-1]], np.r_[lower, upper[::-1]]))
        sketch.dots.append((self._x[codes > 0], height(values[codes > 0]), codes[codes > 0]))
        if painting.beneath is not None:
            self._draw_beneath(sketch, self._own(painting.beneath, np.nan), floor, bottom - 8)

        rank = f" ({tile.index + 1}/{len(tracts.tracts)})" if tile.paged else ""
        title = shortened(tracts.tracts[tile.index], int(tile.width / _LETTER) - len(rank)) + rank
        sketch.words.append(Words((self._left + self._right) / 2, top + 13, title))
        first, last = (f"{tracts.node[node]:g}" for node in self._nodes[[0, -1]])
        sketch.words += [Words(self._left, floor - 9, first, "left"), Words(self._right, floor - 9, last, "right")]
        self._number_nodes(sketch, floor)
        if tile.x < tile.width:
            ticks = ticks if top - bottom > 100 else [low, high]
            sketch.words += [Words(tile.x + 2, float(height(tick)), number(tick), "right") for tick in ticks]
        return sketch

    def _number_nodes(self, sketch: Sketch, floor: float) -> None:
        """At round numbers, clear of those at the ends."""
        numbers, spaces = self.scene.geometry.node[self._nodes], int(self.tile.width // _NODE_TICK_ROOM)
        ticks = MaxNLocator(max(spaces, 1), steps=[1, 2, 5, 10]).tick_values(numbers[0], numbers[-1])
        for at in np.flatnonzero(np.isin(numbers, ticks)):
            x = float(self._x[at])
            if min(x - self._left, self._right - x) > _NODE_TICK_ROOM / 2:
                sketch.rule((x, x), (floor, floor - 3))
                sketch.words.append(Words(x, floor - 9, f"{numbers[at]:g}"))

    def _draw_beneath(self, sketch: Sketch, pip: np.ndarray, bottom: float, top: float) -> None:
        for run in self._runs(np.isfinite(pip)):
            x = np.repeat(self._x[run], 2) + np.tile([-self._half, self._half], len(run))
            heights = bottom + np.repeat(pip[run], 2) * (top - bottom)
            sketch.areas.append(("band", np.r_[x[0], x, x[-1]], np.r_[bottom, heights, bottom]))
        sketch.box("stripe", (self._left, self._right), (bottom, top))
        if self.tile.x < self.tile.width:
            sketch.words.append(Words(self.tile.x + 2, (bottom + top) / 2, "PIP", "right"))

    def _own(self, values: np.ndarray, outside: float) -> np.ndarray:
        at = self.scene.position[self._nodes]
        return np.where(at >= 0, values[at], outside)

    def _runs(self, chosen: np.ndarray) -> list[np.ndarray]:
        members = np.flatnonzero(chosen)
        return np.split(members, np.flatnonzero(np.diff(self._steps[members]) > 1) + 1) if len(members) else []

    def point(self, voxel: Voxel) -> tuple[float, float] | None:
        own = np.flatnonzero(self._nodes == voxel[0])
        return (float(self._x[own[0]]), self.tile.y) if len(own) else None

    def crosshair(self, x: float, y: float) -> np.ndarray:
        return np.array([[x, y + 20, x, y + self.tile.height - 22]]).T

    def voxel_at(self, x: float, y: float, painting: Painting) -> Voxel | None:
        return self.tile.voxel_at(x, y) and (int(self._nodes[np.abs(self._x - x).argmin()]), 0, 0)


class ForestChart(Unshaded):
    """A row for each of the tile's `rows`. Its index is the rank of the first."""

    scene: ParcelScene

    def __init__(self, scene: ParcelScene, tile: Tile) -> None:
        super().__init__(scene, tile)
        self._rows, self._y = list(tile.rows), tile.y + tile.height - ROW * (np.arange(len(tile.rows)) + 0.5)
        self._left, self._right = (
            tile.x + (0.32 if tile.width == WIDTH else 0.48) * tile.width,
            tile.x + tile.width - 24,
        )

    def sketch(self, painting: Painting) -> Sketch:
        tile, rows, y, sketch = self.tile, self._rows, self._y, Sketch(dot_size=6.0)
        (ticks, (low, high)), bottom = axis_of(painting), y[-1] - ROW / 2

        def across(values: np.ndarray | float) -> np.ndarray:
            return self._left + (np.clip(values, low, high) - low) / (high - low) * (self._right - self._left)

        for middle in y[::2]:
            sketch.box("stripe", (tile.x + 4, self._right), (middle - ROW / 2, middle + ROW / 2))
        sketch.rule((float(across(0.0)),) * 2, (bottom, y[0] + ROW / 2))
        sketch.rule((self._left, self._right), (bottom, bottom))
        if painting.band is not None:
            (lower, upper), gap = across(painting.band[:, rows]), np.full(len(rows), np.nan)
            middle = across(painting.band[:, rows].mean(axis=0))
            x, heights = np.c_[lower, upper, gap, middle, middle, gap], np.c_[y, y, gap, y - 3, y + 3, gap]
            sketch.lines.append(("curve", x.ravel(), heights.ravel()))
        sketch.dots.append((across(painting.values[rows]), y, painting.codes[rows]))
        room, names = int((self._left - tile.x) / _LETTER), self.scene.short_names[self.scene.voxels[rows]]
        sketch.words += [
            Words(self._left - 8, at, shortened(name, room), "right") for at, name in zip(y, names, strict=True)
        ]
        widest = _LETTER * (max(len(number(tick)) for tick in ticks) + 2)
        every = int(np.ceil(widest * (len(ticks) - 1) / (self._right - self._left)))
        ticks = ticks[int(np.abs(ticks).argmin()) % every :: every]
        sketch.words += [Words(float(across(tick)), bottom - 0.6 * ROW, number(tick)) for tick in ticks]
        if tile.paged:
            first = tile.index + 1
            counted = f"{first:,} to {first + len(rows) - 1:,} of {len(self.scene.voxels):,}"
            sketch.words.append(Words(self._left - 40, bottom - 0.6 * ROW, counted, "right"))
        return sketch

    def point(self, voxel: Voxel) -> tuple[float, float] | None:
        position = self.scene.position[voxel[0]]
        return (self.tile.x, float(self._y[self._rows.index(position)])) if position in self._rows else None

    def crosshair(self, x: float, y: float) -> np.ndarray:
        return np.array([[x + 4, at, self._right, at] for at in (y - ROW / 2, y + ROW / 2)]).T

    def voxel_at(self, x: float, y: float, painting: Painting) -> Voxel | None:
        return self.tile.voxel_at(x, y) and self.scene.voxel_of(self._rows[np.abs(self._y - y).argmin()])


class MatrixChart(Unshaded):
    scene: EdgeScene

    def anatomy(self, pixel_mm: float) -> np.ndarray:
        return self._plane(np.full(len(self.scene.voxels), _MATRIX_GREY, np.uint8))

    def codes(self, painting: Painting, pixel_mm: float) -> np.ndarray:
        return self._plane(painting.codes)

    def outline(self, chosen: np.ndarray) -> np.ndarray:
        return self.tile.edges(self._plane(chosen))

    def sketch(self, painting: Painting) -> Sketch:
        """Lines between the networks, and names for them or for a few nodes."""
        tile, sketch = self.tile, Sketch()
        (left, right), (bottom, top) = tile.box[1:]
        for text, at, end in self._parts(self.scene.order[left:right]):
            sketch.words.append(Words(tile.x + at, tile.y - 6, text, upright=True))
            sketch.rule((tile.x + end,) * 2, (tile.y, tile.y + tile.height))
        for text, at, end in self._parts(self.scene.order[::-1][bottom:top]):
            sketch.words.append(Words(tile.x - 6, tile.y + at, text, "right"))
            sketch.rule((tile.x, tile.x + tile.width), (tile.y + end,) * 2)
        return sketch

    def _parts(self, nodes: np.ndarray) -> list[tuple[str, float, float]]:
        """Along one side: each label, its place, and where its network ends."""
        connectome, cell, room = self.scene.geometry, self.tile.spacing[1], int(self.tile.margin / _LETTER)
        network = connectome.network[nodes]
        ends = np.flatnonzero(np.diff(network, append=-1)) + 1
        if len(nodes) <= _MOST_NAMED_NODES or len(connectome.networks) == 1:
            places = range(0, len(nodes), 1 if len(nodes) <= _MOST_NAMED_NODES else -(-len(nodes) // _SAMPLED_NODES))
            named = [(connectome.nodes[nodes[i]], i + 0.5, ends[np.searchsorted(ends, i, "right")]) for i in places]
        else:
            spans = zip(np.append(0, ends[:-1]), ends, strict=True)
            named = [(connectome.networks[network[a]] if (b - a) * cell > 8 else "", (a + b) / 2, b) for a, b in spans]
        return [(shortened(text, room), at * cell, end * cell) for text, at, end in named]

    def point(self, voxel: Voxel) -> tuple[float, float] | None:
        return self.tile.point((0, *self.scene.cell_of(voxel)))

    def voxel_at(self, x: float, y: float, painting: Painting) -> Voxel | None:
        if (cell := self.tile.voxel_at(x, y)) is None or (edge := int(self.scene.cells[cell[2], cell[1]])) < 0:
            return None
        return edge, 0, 0

    def _plane(self, values: np.ndarray) -> np.ndarray:
        everywhere = np.zeros(self.scene.geometry.size + 1, values.dtype)
        everywhere[self.scene.voxels] = values
        return everywhere[self.scene.cells[slice(*self.tile.box[2]), slice(*self.tile.box[1])]]


class OnAtlas(Slice):
    """Each region's value over all of that region. `inner` is the same tile of the atlas's own scene."""

    scene: ParcelScene

    def __init__(self, scene: ParcelScene, inner: Slice) -> None:
        super().__init__(scene, inner.tile)
        self._inner, self._source = inner, scene.brain[1]

    def anatomy(self, pixel_mm: float) -> np.ndarray:
        return self._inner.anatomy(pixel_mm)

    def codes(self, painting: Painting, pixel_mm: float) -> np.ndarray:
        return self._inner.codes(replace(painting, codes=painting.codes[self._source]), pixel_mm)

    def outline(self, chosen: np.ndarray) -> np.ndarray:
        return self._inner.outline(chosen[self._source])

    def labels(self) -> tuple[str, str, str]:
        return self._inner.labels()

    def point(self, voxel: Voxel) -> tuple[float, float] | None:
        return self._inner.point(self.scene.middle_of(voxel)) if self.scene.position[voxel[0]] in self._source else None

    def voxel_at(self, x: float, y: float, painting: Painting) -> Voxel | None:
        if (voxel := self._inner.voxel_at(x, y, painting)) is None or (at := self._inner.scene.positions[voxel]) < 0:
            return None
        return self.scene.voxel_of(self._source[at])


def axis_of(painting: Painting) -> tuple[list[float], tuple[float, float]]:
    """(ticks, ends) of an axis that holds every value and band, and 0 unless the map is of the data's own values."""
    if painting.scale in ("probability", "binary"):
        return [0.0, 1.0], (0.0, 1.0)
    values = np.concatenate([painting.values, *(() if painting.band is None else painting.band)])
    values = np.append(values[np.isfinite(values)], [] if painting.scale == "range" else [0.0])
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    # Round ends keep a live chart still.
    ticks = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high if high > low else low + 1))
    ticks = ticks[(ticks > low - np.diff(ticks)[0]) & (ticks < max(high, low + 1e-300) + np.diff(ticks)[0])]
    ticks = ticks if len(ticks) > 1 else np.array([low, low + 1])
    return ticks.tolist(), (float(ticks[0]), float(ticks[-1]))
