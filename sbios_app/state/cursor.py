"""The one crosshair that every slice follows, and how the slices are laid out around it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import param

from sbios_app.figures import slicing
from sbios_app.figures.layouts import BrainLayout
from sbios_app.figures.scene import Scene
from sbios_app.figures.slicing import Tile, Voxel

ZOOMS = (1, 2, 4)

# The keys move the crosshair as the axial slice shows it, or through it.
_MOVES = {"ArrowLeft": (0, -1), "ArrowRight": (0, 1), "ArrowDown": (1, -1), "ArrowUp": (1, 1)}


class Cursor(param.Parameterized):
    """`voxel` indexes the RAS grid. The other parameters change only what is displayed."""

    voxel = param.Tuple((0, 0, 0))
    zoom = param.Integer(1, doc="One of ZOOMS")
    radiological = param.Boolean()
    outlines = param.String("auto", regex="auto|none|current|all")
    crosshair = param.Boolean(True)

    def __init__(self, scene: Scene | None = None) -> None:
        super().__init__()
        self._scene: Scene | None = None
        self._centre: Voxel = self.voxel  # of the zoomed window, which stays put while the crosshair is in it
        self.placed = False  # whether the user has chosen a position
        self._awaited: Sequence[float] | None = None
        if scene is not None:
            self.enter(scene)

    @property
    def scene(self) -> Scene:
        assert self._scene is not None
        return self._scene

    @property
    def mm(self) -> np.ndarray:
        return self.scene.mm(self.voxel)

    @property
    def chosen_mm(self) -> Sequence[float] | None:
        """Where the user has put the crosshair, if they have."""
        if not self.placed:
            return None
        return self._awaited if self._scene is None else self.mm.tolist()

    def await_at(self, mm: Sequence[float]) -> None:
        """Start at this position in the first scene."""
        self._awaited, self.placed = mm, True

    @property
    def position(self) -> int | None:
        """The voxel's place in the scene's (p,) vectors, or None outside the mask."""
        position = int(self.scene.positions[self.voxel])
        return position if position >= 0 else None

    def enter(self, scene: Scene) -> None:
        """Change scene, keeping the position in mm if the new one has it. Watchers are not told: redraw after."""
        if scene is self._scene:
            return
        kept = None if self.chosen_mm is None else scene.nearest(self.chosen_mm)
        if kept is None or not slicing.contains(scene.box, kept):
            kept, self.placed = tuple((low + high) // 2 for low, high in scene.extent), False
        self._scene, self._centre = scene, kept
        with param.discard_events(self):
            self.voxel = kept

    def move_to(self, voxel: Sequence[int]) -> None:
        """Go to a voxel, or as near to it as the slices show."""
        self.placed = True
        self.voxel = tuple(
            min(max(int(i), low), high - 1) for i, (low, high) in zip(voxel, self.scene.box, strict=True)
        )

    def move_to_mm(self, mm: Sequence[float]) -> None:
        self.move_to(self.scene.nearest(mm))

    def move_to_row(self, row: pd.Series) -> None:
        """Go to the peak in a row of a result's table."""
        self.move_to(self.scene.locate(row))

    def suggest(self, position: int) -> None:
        """Go to a place in the (p,) vectors, unless the user has chosen one. Watchers are not told."""
        if not self.placed:
            with param.discard_events(self):
                self.voxel = self.scene.voxel_of(position)

    def step(self, axis: int, by: int) -> None:
        self.move_to(self.scene.step(self.voxel, axis, by))

    def press(self, key: str) -> None:
        """Act on a key, named as browsers name them."""
        normal = self.scene.axes[-1]
        if key in _MOVES:
            side, by = _MOVES[key]
            axis = slicing.IN_PLANE[normal][side]
            self.step(axis, -by if self.radiological and axis == 0 else by)
        elif key in ("PageUp", "PageDown"):
            self.step(normal, 1 if key == "PageUp" else -1)
        elif key in ("+", "=", "-"):
            self.zoom = ZOOMS[min(max(ZOOMS.index(self.zoom) + (-1 if key == "-" else 1), 0), len(ZOOMS) - 1)]

    def tiles(self, layout: BrainLayout = BrainLayout()) -> tuple[Tile, ...]:  # noqa: B008
        scene = self.scene
        if self.zoom == 1 or not slicing.contains(slicing.zoomed(scene.box, self.zoom, self._centre), self.voxel):
            self._centre = self.voxel
        box = None if self.zoom == 1 else slicing.zoomed(scene.box, self.zoom, self._centre)
        return layout.tiles(scene, self.voxel, self.radiological, box)
