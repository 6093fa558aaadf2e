"""Reading a mesh, and making a surface of it."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.images import gifti
from sbios_engine.inputs.images.files import is_gifti, locate, side_in_name
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.space import graph
from sbios_engine.space.mesh import SIDES, Surface


@dataclass(frozen=True, eq=False)
class MeshFile:
    points: np.ndarray
    faces: np.ndarray
    side: str | None = None  # as its tag or name gives it
    structure: str = ""

    def halves(self) -> dict[str, "MeshFile"]:
        """Its hemispheres, if it holds both."""
        spans = None if self.side in SIDES else gifti.halves(self.points, self.faces)
        parts = {}
        for side, at in (spans or {}).items():
            own = (self.faces[:, 0] >= at.start) & (self.faces[:, 0] < at.stop)
            parts[side] = MeshFile(self.points[at], self.faces[own] - at.start, side)
        return parts


def read_mesh(path: Path, scope: Scope = ANYWHERE) -> MeshFile:
    try:
        if is_gifti(path):
            image = gifti.read_gifti(locate(path, scope, "mesh"))
            (points, faces), side = image.agg_data(("pointset", "triangle")), gifti.tagged_side(image)
            structure = gifti.tagged_structure(image) if side else ""
        else:
            (points, faces), side, structure = nib.freesurfer.read_geometry(path), None, ""
        if points.shape[1:] != (3,) or faces.shape[1:] != (3,) or not np.isfinite(points).all():
            raise ValueError("it has no points and triangles")
        if faces.min() < 0 or faces.max() >= len(points):
            raise ValueError("its triangles name vertices that it lacks")
    except InputError:
        raise
    except Exception as error:  # each format's reader has exceptions of its own
        raise InputError(f"{path} is damaged, or not a GIFTI or FreeSurfer mesh ({error}).", "mesh") from None
    return MeshFile(points, faces, side or side_in_name(path.name), structure)


def make_surface(
    side: str,
    points: np.ndarray,
    faces: np.ndarray,
    shown: np.ndarray,
    depth: np.ndarray,
    wall: np.ndarray,
    structure: str = "",
) -> Surface:
    points, faces = points.astype(np.float32), faces.astype(np.int32)
    unfolded = graph.unfolded(graph.edges(graph.face_pairs(faces), points), shown, landmarks=40, dimensions=3)
    depth = np.tanh(4 * depth / (depth.std() or 1))
    shown, depth, unfolded = (np.ascontiguousarray(part, np.float32) for part in (shown, depth, unfolded))
    return Surface(side, points, faces, shown, depth, wall, unfolded, structure or f"Cortex{SIDES[side]}")
