"""Cutting a region into blocks, which keeps every eigenproblem small and a block's basis near the cache."""

import numpy as np


def split(points: np.ndarray, most: int) -> list[np.ndarray]:
    """Row numbers of the fewest near-equal parts of `points` (m, 3) with at most `most` points each.

    Each cut is across the principal axis of the piece that it cuts, so that parts stay compact.
    """

    def cut(rows: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts == 1:
            return [np.sort(rows)]
        centred = points[rows] - points[rows].mean(axis=0)
        # Rounding makes the choice between equally long axes, and between tied points, repeatable.
        axis = np.linalg.eigh(np.round(centred.T @ centred / len(rows), 3))[1][:, -1]
        axis *= np.sign(axis[np.argmax(np.abs(axis))])
        ordered = rows[np.argsort(np.round(centred @ axis, 3), kind="stable")]
        first = parts // 2
        middle = len(rows) * first // parts
        return cut(ordered[:middle], first) + cut(ordered[middle:], parts - first)

    return cut(np.arange(len(points)), -(-len(points) // most))


def arrange(points: np.ndarray, labels: np.ndarray, most: int) -> list[np.ndarray]:
    """Row numbers of every block, region after region in the order of their labels."""
    order = np.argsort(labels, kind="stable")
    regions = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [rows[part] for rows in regions for part in split(points[rows], most)]
