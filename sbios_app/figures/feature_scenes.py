"""Where the charts of profiles, regions and edges go. Features stand in a row, so that a "voxel" is (number, 0, 0)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sbios_app.figures import slicing
from sbios_app.figures.scene import Scene
from sbios_app.figures.slicing import Framing, Tile, Voxel
from sbios_engine.space.connectome import Connectome
from sbios_engine.space.geometry import Geometry
from sbios_engine.space.grid import Grid
from sbios_engine.space.parcels import Parcels
from sbios_engine.space.tracts import Tracts

WIDTH, ROW = 952, 16  # of a chart and of a forest's row, in hundredths of an inch on paper
_MOST_TRACTS, _MOST_ROWS_ON_PAPER, _ROWS_ON_SCREEN, _MOST_IN_ONE_COLUMN = 96, 200, 11, 45
_MATRIX, _MATRIX_MARGIN = 480, 110


class FeatureScene(Scene):
    about = ""  # how to read its chart

    def __init__(
        self, geometry: Geometry, voxels: np.ndarray, in_mni: bool, mean: np.ndarray | None, region: np.ndarray | None
    ) -> None:
        super().__init__(Grid.of((geometry.size, 1, 1), np.eye(4)), voxels, False, mean, region)
        self.geometry, self.box = geometry, ((0, geometry.size), (0, 1), (0, 1))
        self.position = self.positions.ravel()

    @cached_property
    def names(self) -> np.ndarray:
        """(size,)"""
        return self.geometry.places(np.arange(self.geometry.size))["feature"]

    @property
    def axes(self) -> tuple[int, ...]:
        return (0, 1, 2)

    @property
    def bearings(self) -> str:
        return self.about

    def own_caption(self, tile: Tile) -> str:
        return self.about

    @property
    def why_no_underlay(self) -> str:
        return "An underlay is for volumes."

    def mm(self, voxel: Voxel) -> np.ndarray:
        return self._points[voxel[0]]

    def nearest(self, mm: Sequence[float] | np.ndarray) -> Voxel:
        return int(np.abs(self._points - mm).sum(axis=1).argmin()), 0, 0

    def locate(self, row: pd.Series) -> Voxel:
        return int(np.argmax(self.names == row["feature"])), 0, 0

    def step(self, voxel: Voxel, axis: int, by: int) -> Voxel:
        return voxel[0] + (by if axis == 0 else -by), 0, 0

    @cached_property
    def _points(self) -> np.ndarray:
        return self.geometry.to_mm(np.arange(self.geometry.size))


class TractScene(FeatureScene):
    geometry: Tracts
    about = (
        "Each chart runs along a tract, by node, and a map has one scale. Stretches that pass its threshold are "
        "shaded. An effect's band is the unshrunk estimate's pointwise 95% interval, and any PIP is beneath it."
    )

    @property
    def own_layouts(self) -> tuple[str, ...]:
        return ("profiles",)

    def own_caption(self, tile: Tile) -> str:
        cut = f" Only the first {_MOST_TRACTS} tracts are drawn." if len(self.geometry.tracts) > _MOST_TRACTS else ""
        return self.about + cut

    def step(self, voxel: Voxel, axis: int, by: int) -> Voxel:
        """Along the tract, or to the same node of the next."""
        if axis == 0:
            return super().step(voxel, axis, by)
        others = np.flatnonzero(self.geometry.tract == self.geometry.tract[voxel[0]] - by)
        if not len(others):
            return voxel
        return int(others[np.abs(self.geometry.step[others] - self.geometry.step[voxel[0]]).argmin()]), 0, 0

    def tiles(self, framing: Framing, voxel: Voxel, radiological: bool) -> tuple[Tile, ...]:
        """A chart for each tract, or on screen for a page of them. Zooming in leaves one."""
        count = len(self.geometry.tracts)
        if framing.room == "paper":
            tracts = range(min(count, _MOST_TRACTS))
        elif framing.room == "inset" or framing.zoom > 1:
            tracts = _page(int(self.geometry.tract[voxel[0]]), 1, count)
        else:
            tracts = _page(int(self.geometry.tract[voxel[0]]), 12 if framing.square else 6, count)
        columns = min(math.ceil(len(tracts) ** 0.5), 4 if framing.room == "paper" else 3)
        left, tallest = (110, 200) if framing.room == "inset" else (60, 300 if framing.square else 230)
        width, height = (WIDTH - left) // columns, max(tallest // columns, 130)
        box = ((0, 1), (0, width), (0, height))
        chart = Tile(0, 0, box, (1.0,) * 3, kind="profile", paged=len(tracts) < count)
        return tuple(
            replace(chart, index=tract, x=left + n % columns * width, y=-(n // columns) * height)
            for n, tract in enumerate(tracts)
        )


class ParcelScene(FeatureScene):
    geometry: Parcels
    about = (
        "Features are sorted by their unshrunk effect, greatest first. A dot is the map's value, and is grey unless "
        "it passes the threshold. An effect's bar is the 95% interval, for that feature alone, about the unshrunk "
        "estimate, which a tick marks."
    )
    outlines_an_atlas = True

    def __init__(self, scene_on: Callable[..., Scene], *arguments: Any) -> None:
        """`scene_on` makes the atlas's scene."""
        super().__init__(*arguments)
        self._scene_on = scene_on

    @cached_property
    def brain(self) -> tuple[Scene, np.ndarray]:
        """(the atlas's own scene, each of its voxels' places in this one's vectors)"""
        drawn = self.geometry.on_brain
        assert drawn is not None
        kept = self.position[drawn.owner] >= 0
        return self._scene_on(drawn.brain, drawn.voxels[kept], drawn.in_mni, None), self.position[drawn.owner[kept]]

    @cached_property
    def short_names(self) -> np.ndarray:
        """(size,) without a last word that all share, as FreeSurfer's share _thickness."""
        parts = [name.rpartition("_") for name in self.names]
        shared = len({last for _, _, last in parts}) == 1 and all(start for start, _, _ in parts)
        return np.array([start for start, _, _ in parts], object) if shared else self.names

    @property
    def own_layouts(self) -> tuple[str, ...]:
        return ("sorted", "atlas") if self.geometry.on_brain else ("sorted",)

    def own_caption(self, tile: Tile) -> str:
        if tile.kind != "forest":
            sides = self.brain[0].own_caption(tile) or "L and R are the subject's left and right."
            absent = len(self.voxels) - len(np.unique(self.brain[1]))
            but = f", but for {absent:,} of the {len(self.voxels):,} that it lacks" if absent else ""
            return f"Each feature is painted over its region of the atlas{but}. {sides}"
        if len(self.voxels) > _MOST_ROWS_ON_PAPER:
            return f"{self.about} Only some are drawn, as the figure says."
        return self.about

    def tiles(self, framing: Framing, voxel: Voxel, radiological: bool) -> tuple[Tile, ...]:
        if framing.name == "atlas" and self.geometry.on_brain:
            return self._atlas_tiles(framing, voxel, radiological)
        order, count = framing.order or tuple(range(len(self.voxels))), len(self.voxels)
        if framing.room != "paper":
            at, each = self.position[voxel[0]], _ROWS_ON_SCREEN * (2 if framing.square else 1)
            page = _page(order.index(at) if at >= 0 else 0, each * (1 if framing.room == "inset" else 2), count)
            starts = list(page[::each])
        elif count <= _MOST_IN_ONE_COLUMN:
            starts, each = [0], count
        else:
            each = min(-(-count // 2), _MOST_ROWS_ON_PAPER // 2)
            starts = [0, max(each, count - each)]
        width = WIDTH // len(starts)
        box = ((0, 1), (0, width), (0, ROW * (min(each, count) + 2)))
        chart = Tile(0, 0, box, (1.0,) * 3, kind="forest", paged=each * len(starts) < count)
        return tuple(
            replace(chart, index=start, x=n * width, rows=order[start : start + each]) for n, start in enumerate(starts)
        )

    def _atlas_tiles(self, framing: Framing, voxel: Voxel, radiological: bool) -> tuple[Tile, ...]:
        brain = self.brain[0]
        if brain.own_layouts:
            return brain.tiles(replace(framing, name=brain.own_layouts[0]), self.middle_of(voxel), radiological)
        axis = brain.axes[-1]
        return slicing.mosaic(brain.grid, brain.box, axis, slicing.spread(brain.worth_showing(axis)), radiological)

    def middle_of(self, voxel: Voxel) -> Voxel:
        """A voxel of the atlas that lies within a feature's region, if it has one."""
        brain, source = self.brain
        own = np.flatnonzero(source == self.position[voxel[0]])
        if not len(own):
            return brain.voxel_of(0)
        points = brain.geometry.to_mm(brain.voxels[own])
        return brain.voxel_of(own[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()])


class EdgeScene(FeatureScene):
    geometry: Connectome
    about = "The matrix has a row and a column for each node, ordered by network, and shows each edge twice."

    @property
    def side_by_side(self) -> bool:
        return True

    @cached_property
    def order(self) -> np.ndarray:
        """The nodes, from the top and from the left."""
        return np.argsort(self.geometry.network, kind="stable")

    @cached_property
    def cells(self) -> np.ndarray:
        """(nodes, nodes) the edge in each cell, or −1, with rows from the bottom."""
        return self.geometry.square[np.ix_(self.order[::-1], self.order)]

    @property
    def own_layouts(self) -> tuple[str, ...]:
        return ("matrix",)

    def cell_of(self, voxel: Voxel) -> tuple[int, int]:
        """The column and the row from the bottom, below the diagonal."""
        column, row = sorted(np.argsort(self.order)[self.geometry.ends[voxel[0]]].tolist())
        return column, len(self.order) - 1 - row

    def step(self, voxel: Voxel, axis: int, by: int) -> Voxel:
        column, row = np.clip(np.add(self.cell_of(voxel), (by, 0) if axis == 0 else (0, by)), 0, len(self.order) - 1)
        return (int(self.cells[row, column]), 0, 0) if self.cells[row, column] >= 0 else voxel

    def tiles(self, framing: Framing, voxel: Voxel, radiological: bool) -> tuple[Tile, ...]:
        count = len(self.order)
        tile = Tile(0, 0, ((0, 1), (0, count), (0, count)), (_MATRIX / count,) * 3, kind="matrix")
        if framing.zoom > 1:
            tile = slicing.magnified(tile, framing.zoom, *np.add(self.cell_of(voxel), 0.5))
        return (replace(tile, x=_MATRIX_MARGIN, margin=_MATRIX_MARGIN),)


def _page(at: int, size: int, count: int) -> range:
    """The one that holds `at`. The last is as full as the others."""
    first = max(min(at // size * size, count - size), 0)
    return range(first, min(first + size, count))
