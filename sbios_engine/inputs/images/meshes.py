"""The mesh that surface data lie on: the user's own, or the template that their size and their names point to."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.images import templates
from sbios_engine.inputs.images.census import UNKNOWN_SIDE, Census, split_evenly, take_census
from sbios_engine.inputs.images.files import Volume
from sbios_engine.inputs.images.gifti import BOTH
from sbios_engine.inputs.images.headers import FS_LR, FSAVERAGE
from sbios_engine.inputs.images.mesh_files import MeshFile, make_surface, read_mesh
from sbios_engine.inputs.images.selectors import each_side, spellings
from sbios_engine.scope import Scope
from sbios_engine.space import graph
from sbios_engine.space.grid import MNI, Grid
from sbios_engine.space.mesh import CORTEX, SIDES, Grayordinates, Mesh, Surface, vertex_areas

_CORTEX_MM2, _INFLATION_MM = 40_000, 9.0


def mesh_for(volume: Volume, given: str | None, scope: Scope) -> tuple[Mesh, list[str], list[str]]:
    """(the mesh of one subject's data, notes, warnings)"""
    return cohort_mesh([volume], [volume], given, scope)


def cohort_mesh(
    volumes: Sequence[Volume], sample: Sequence[Volume], given: str | None, scope: Scope
) -> tuple[Mesh, list[str], list[str]]:
    """The same for a cohort, of which only `sample` is read whole."""
    census = take_census(volumes, sample)
    name, surfaces = ("your own", _own(given, census, scope)) if given else _template(census)
    mesh = Mesh(
        name, tuple(surfaces), not given, None if census.axis is None else _grayordinates(census.axis, surfaces)
    )
    sizes = " and ".join(f"{len(surface.points):,} {SIDES[surface.side].lower()}" for surface in surfaces)
    where = "on your own mesh" if given else f"so their mesh is taken to be {name}"
    warnings = []
    if len(surfaces) == 2 and not mesh.is_oriented:
        warnings.append(
            "The left mesh lies to the right. Its x may run leftwards, or the meshes may be swapped: check which."
        )
    if not census.counts.keys() <= SIDES.keys():
        warnings.append(
            "Each file holds both hemispheres, and does not say in which order. The left is taken to come first. "
            "If it does not, part them, and give the columns 'left' and 'right'."
        )
    return mesh, [f"The data have {sizes} vertices, {where}.", *census.notes], warnings


def template(count: int, sides: str = "LR") -> Mesh:
    """The fsaverage with this many vertices a hemisphere."""
    return Mesh(FSAVERAGE[count], tuple(templates.fsaverage(count, side) for side in sides), True)


def _template(census: Census) -> tuple[str, list[Surface]]:
    counts = split_evenly(census.counts)
    if "" in counts:
        raise InputError(f"{census.example} {UNKNOWN_SIDE}.", "images")
    count, *others = set(counts.values())
    # Other templates come in fsaverage's sizes too, with their vertices in another order. CIFTI's is fs_LR.
    if others or not (count == FS_LR or (count in FSAVERAGE and census.axis is None)):
        sizes = " and ".join(f"{size:,}" for size in counts.values())
        raise InputError(
            f"{census.example} has {sizes} vertices. The meshes that SBIOS knows are fs_LR with {FS_LR:,} a side, "
            f"and, for files that are not CIFTI, fsaverage with {', '.join(f'{n:,}' for n in FSAVERAGE)}. "
            f"{templates.OWN}.",
            "mesh",
        )
    name = FSAVERAGE.get(count, "fs_LR 32k")
    for space, example in sorted(census.named.items()):
        if not name.startswith(space):
            raise InputError(
                f"{example} is on {space}, by its name or metadata. That has as many vertices as {name}, but in "
                f"other places. {templates.OWN}.",
                "mesh",
            )
    return name, [templates.fs_lr(side) if count == FS_LR else templates.fsaverage(count, side) for side in counts]


def _own(given: str, census: Census, scope: Scope) -> list[Surface]:
    counts = census.counts
    files = _own_files(given, "".join(counts), scope)
    sizes = {side: len(file.points) for side, file in files.items()}
    sizes[""] = sizes[BOTH] = sum(sizes.values())
    if "" in counts and counts[""] != sizes[""]:
        raise InputError(f"{census.example} {UNKNOWN_SIDE}.", "images")
    for side, count in counts.items():
        if sizes[side] != count:
            whose = SIDES[side].lower() if side in SIDES else "two hemispheres'"
            raise InputError(
                f"The {whose} data have {count:,} vertices, and the mesh {given} has {sizes[side]:,}. "
                "Give the mesh that the data were resampled to, as LEFT,RIGHT.",
                "mesh",
            )
    return [_own_surface(side, file) for side, file in files.items()]


def _own_files(given: str, sides: str, scope: Scope) -> dict[str, MeshFile]:
    """One file may hold both hemispheres. Data that give no side can only be of both."""
    if spellings(given) == [[given]]:
        (path,) = each_side(given, "L", scope, "mesh").values()
        if halves := read_mesh(path, scope).halves():
            return {side: halves[side] for side in sides or BOTH}
        if not sides:
            return {}
    files = {}
    for side, path in each_side(given, sides or BOTH, scope, "mesh").items():
        files[side] = read_mesh(path, scope)
        if files[side].side not in (None, side):
            raise InputError(
                f"{path} is given as the {SIDES[side].lower()} mesh, but its tag or name says otherwise.", "mesh"
            )
    return files


def _own_surface(side: str, file: MeshFile) -> Surface:
    points, faces = file.points, file.faces
    shown, depth = points, np.zeros(len(points))
    if vertex_areas(points, faces).sum() > _CORTEX_MM2:  # folded, as a cortex is: smooth it, to show its sulci
        edges, centre = graph.edges(graph.face_pairs(faces), points), points.mean(axis=0)
        shown = graph.diffuse(edges, points.T, round(2.3 * (_INFLATION_MM / np.median(edges.data)) ** 2)).T
        depth = np.linalg.norm(shown - centre, axis=1) - np.linalg.norm(points - centre, axis=1)
        depth -= np.median(depth)
    return make_surface(side, points, faces, shown, depth, np.zeros(len(points), bool), file.structure)


def _grayordinates(axis: Any, surfaces: list[Surface]) -> Grayordinates:
    elements, start = np.empty(len(axis), np.int64), 0
    for surface in surfaces:
        own = axis.name == CORTEX[surface.side]
        elements[own], start = start + axis.vertex[own], start + len(surface.points)
    indices = axis.voxel[axis.volume_mask]
    elements[axis.volume_mask] = start + np.arange(len(indices))
    grid, deep = None, np.empty(0, np.int64)
    if len(indices):
        grid, numbers = Grid.of(axis.volume_shape, axis.affine, MNI), np.zeros(axis.volume_shape, np.int32)
        numbers[tuple(indices.T)] = np.arange(1, len(indices) + 1)
        numbers = grid.from_file(numbers).ravel()
        deep = np.flatnonzero(numbers)[np.argsort(numbers[numbers > 0])]
    names, structure = np.unique(axis.name, return_inverse=True)
    return Grayordinates(elements, structure, tuple(names.tolist()), grid, deep, indices)
