"""Edges between vertices: their lengths, smoothing along them, and coordinates that keep distances along them."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sbios_engine.compiling import compiled

_LANES = 8  # maps that are smoothed at once, which is what a vector register holds


def edges(pairs: np.ndarray, points: np.ndarray) -> sparse.csr_array:
    """The symmetric matrix of lengths, for `pairs` (m, 2) that may repeat."""
    pairs, size = pairs[pairs[:, 0] != pairs[:, 1]].astype(np.int64), len(points)
    first, second = np.divmod(np.unique([pairs @ [size, 1], pairs @ [1, size]]), size)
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
    smooth, series = np.empty(maps.shape, np.float32), _power_series(steps)
    for start in range(0, len(maps), _LANES):
        own, lanes = maps[start : start + _LANES], np.zeros((maps.shape[1], _LANES), np.float32)
        lanes[:, : len(own)] = own.T
        smooth[start : start + _LANES] = _diffuse(graph.indptr, graph.indices, lanes, series)[:, : len(own)].T
    return smooth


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


@compiled(fastmath=True)
def _diffuse(starts: np.ndarray, touching: np.ndarray, values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Σ series[k] T_k(A) values, by T_k = 2 A T_(k−1) − T_(k−2), where A takes the mean."""
    older, total = np.zeros_like(values), values * series[0]
    for k in range(1, len(series)):
        twice = np.float32(1 if k == 1 else 2)
        for v in range(len(values)):
            a, b, c, d = values[v, 0], values[v, 1], values[v, 2], values[v, 3]
            e, f, g, h = values[v, 4], values[v, 5], values[v, 6], values[v, 7]
            for at in range(np.uint32(starts[v]), np.uint32(starts[v + 1])):
                u = np.uint32(touching[at])
                a, b, c, d = a + values[u, 0], b + values[u, 1], c + values[u, 2], d + values[u, 3]
                e, f, g, h = e + values[u, 4], f + values[u, 5], g + values[u, 6], h + values[u, 7]
            share = twice / np.float32(starts[v + 1] - starts[v] + 1)
            for lane, value in enumerate((a, b, c, d, e, f, g, h)):
                older[v, lane] = value * share - older[v, lane]
        values, older = older, values
        if series[k]:
            flat, term = total.ravel(), values.ravel()
            for i in range(len(flat)):
                flat[i] += series[k] * term[i]
    return total
