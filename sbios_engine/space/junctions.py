"""Clusters where all that meet at a junction are neighbours, as a node's edges are.

Those are too many to list. But at any level, all at a junction that pass it are joined through the highest of them.
"""

import numpy as np

from sbios_engine.compiling import compiled


@compiled()
def _leaders(junctions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(p, 2) the position of the highest value at each of a voxel's junctions (p, 2), which may be its own."""
    top = np.full(junctions.max() + 1 if len(values) else 0, -np.inf)
    best, found = np.zeros(len(top), np.int32), np.empty((len(values), 2), np.int32)
    for v in range(len(values)):
        for side in range(2):
            if values[v] > top[junctions[v, side]]:
                top[junctions[v, side]], best[junctions[v, side]] = values[v], v
    for v in range(len(values)):
        found[v, 0], found[v, 1] = best[junctions[v, 0]], best[junctions[v, 1]]
    return found


def links(junctions: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(starts, touching) of a sparse graph with the true one's clusters of each sign of `t`, at every level."""
    return _both_ways(_leaders(2 * junctions + (t > 0)[:, None], np.abs(t)))


@compiled()
def _both_ways(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    counts = np.zeros(len(table) + 1, np.int32)
    for v in range(len(table)):
        for other in table[v]:
            if other != v:
                counts[v + 1] += 1
                counts[other + 1] += 1
    starts = np.cumsum(counts).astype(np.int32)
    free, touching = starts[:-1].copy(), np.empty(starts[-1], np.int32)
    for v in range(len(table)):
        for other in table[v]:
            if other != v:
                touching[free[v]], touching[free[other]] = other, v
                free[v] += 1
                free[other] += 1
    return starts, touching
