"""Patches: the regions of a surface that has no atlas. Each is connected, and on one hemisphere."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sbios_engine.space.mesh import SIDES, Mesh

_SPECK = 10  # vertices: an island with fewer is a speck
_MOST_SPECKS = 16  # that may be patches of their own, in a hemisphere


def connected_patches(mesh: Mesh, labels: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """(name, vertices) of each patch, from rough ones in `labels` (size,), where 0 is none.

    A rough patch keeps its largest piece, and its other pieces join patches that they touch. An island is a patch of
    its own, unless a mask leaves many specks: those are one region, whose name says so.
    """
    patches = []
    for surface, at in mesh.parts:
        members = at.start + np.flatnonzero(labels[at])
        if not len(members):
            continue
        around, side = mesh.neighbours(members), SIDES[surface.side]
        pieces = _joined_pieces(around, labels[members])
        islands = mesh.components(members, np.ones(len(members), bool))
        scattered = np.bincount(islands)[islands] < _SPECK
        scattered &= len(np.unique(islands[scattered])) > _MOST_SPECKS
        groups = [members[pieces == piece] for piece in np.unique(pieces[~scattered])]
        groups.sort(key=lambda group: np.median(labels[group]))
        patches += [(f"{side} patch {number}", group) for number, group in enumerate(groups, 1)]
        if scattered.any():
            patches.append((f"{side} scattered vertices", members[scattered]))
    return patches


def reconnect_patches(
    mesh: Mesh, voxels: np.ndarray, region: np.ndarray, names: tuple[str, ...]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The same `region` and `names`, with the patches connected again after all but `voxels` were dropped."""
    labels = np.zeros(mesh.size, np.int64)
    labels[voxels] = region + 1
    patches = connected_patches(mesh, labels)
    labels += len(patches) - 1  # CIFTI's structures follow the patches
    for number, (_, members) in enumerate(patches):
        labels[members] = number
    return labels[voxels], (*(name for name, _ in patches), *names)


def _joined_pieces(around: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """A number for each vertex, shared within a connected patch. `around` is a table of neighbours."""
    first, column = np.nonzero(around >= 0)
    second = around[first, column]

    def components(joined: np.ndarray) -> np.ndarray:
        edges = sparse.coo_array((np.ones(joined.sum()), (first[joined], second[joined])), shape=(len(rough),) * 2)
        return csgraph.connected_components(edges, directed=False)[1]

    pieces = components(rough[first] == rough[second])
    largest = [np.bincount(pieces[rough == label]).argmax() for label in np.unique(rough)]
    owner = np.where(np.isin(pieces, largest), pieces, -1)
    while (border := (owner[first] < 0) & (owner[second] >= 0)).any():
        owner[first[border]] = owner[second[border]]
    return components(owner[first] == owner[second])
