"""Edges between vertices: their lengths, smoothing along them, and coordinates that keep distances along them."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sbios_engine.compiling import compiled
from sbios_engine.lanes import aligned, filled, in_lanes, load, store


def edges(pairs: np.ndarray, points: np.ndarray) -> sparse.csr_array:
    """The symmetric matrix of lengths, for `pairs` (m, 2) that may repeat."""
    pairs, size = pairs[pairs[:, 0] != pairs[:, 1]].astype(np.int64), len(points)
    # Sorted by hand, since np.unique hashes, which for so many distinct numbers takes eighty times as long.
    codes = np.sort([pairs @ [size, 1], pairs @ [1, size]], axis=None)
    first, second = np.divmod(codes[np.diff(codes, prepend=-1) > 0], size)
    lengths = np.maximum(np.linalg.norm(points[first] - points[second], axis=1), 1e-6)
    return sparse.csr_array((lengths, (first.astype(np.int32), second.astype(np.int32))), shape=(size, size))


def face_pairs(faces: np.ndarray) -> np.ndarray:
    return np.column_stack([faces.ravel(), np.roll(faces, 1, axis=1).ravel()])


def table(graph: sparse.csr_array, most: int | None = None) -> np.ndarray:
    """Each row's columns, padded with −1."""
    counts = np.diff(graph.indptr)
    found = np.full((len(counts), max(counts.max(initial=0), 1)), -1, np.int32)
    found[np.arange(found.shape[1]) < counts[:, None]] = graph.indices
    return np.ascontiguousarray(found[:, :most])


def diffuse(graph: sparse.csr_array, maps: np.ndarray, steps: int) -> np.ndarray:
    """Maps (m, size), with each value replaced by the mean of itself and its neighbours, `steps` times."""
    fixed = graph.indptr, graph.indices, _power_series(steps)
    return in_lanes(lambda lanes: _diffuse(*fixed, lanes, aligned(*lanes.shape), aligned(*lanes.shape)), maps)


@cache
def _power_series(steps: int) -> np.ndarray:
    """The Chebyshev coefficients of x ** steps. All but 0.3% of their sum is in the first 3 √steps."""
    series = np.polynomial.chebyshev.chebpow([0, 1], steps, maxpower=None)[: int(3 * steps**0.5) + 2]
    return (series / series.sum()).astype(np.float32)


def unfolded(graph: sparse.csr_array, fallback: np.ndarray, landmarks: int, dimensions: int) -> np.ndarray:
    """Points whose straight distances are near those along the edges, by landmark multidimensional scaling.

    Between parts that no edges join, the distance is that of the points `fallback`.
    """
    chosen, nearest = [0], np.linalg.norm(fallback - fallback[0], axis=1)
    while len(chosen) < landmarks and nearest.max() > 0:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, np.linalg.norm(fallback - fallback[chosen[-1]], axis=1))
    squares = csgraph.dijkstra(graph, indices=chosen) ** 2
    for row, landmark in zip(squares, chosen, strict=True):
        apart = np.isinf(row)
        row[apart] = ((fallback[apart] - fallback[landmark]) ** 2).sum(axis=1)
    among = squares[:, chosen]
    means = among.mean(axis=0)
    values, vectors = np.linalg.eigh((means + means[:, None] - means.mean() - among) / 2)
    kept = np.flatnonzero(values > 1e-6 * max(values[-1], 1e-12))[::-1][:dimensions]
    points = np.zeros((len(fallback), dimensions))
    points[:, : len(kept)] = (means - squares.T) @ (vectors[:, kept] / np.sqrt(values[kept])) / 2
    return points


@compiled()
def _diffuse(
    starts: np.ndarray, touching: np.ndarray, series: np.ndarray, maps: np.ndarray, newer: np.ndarray, older: np.ndarray
) -> np.ndarray:
    """Σ series[k] T_k(A) maps, where A takes the mean, by Clenshaw's b_k = series[k] maps + 2 A b_(k+1) − b_(k+2)."""
    for v in range(len(maps)):
        store(newer, v, series[-1] * load(maps, v))
        store(older, v, filled(0))
    for k in range(len(series) - 2, -1, -1):
        twice = np.float32(2 if k else 1)
        for v in range(len(maps)):
            total = load(newer, v)
            for at in range(np.uint32(starts[v]), np.uint32(starts[v + 1])):
                total += load(newer, touching[at])
            share = twice / np.float32(starts[v + 1] - starts[v] + 1)
            store(older, v, series[k] * load(maps, v) + share * total - load(older, v))
        newer, older = older, newer
    return newer
