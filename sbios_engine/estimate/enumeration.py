"""Every distinct rearrangement of a small design, each found from its number. Number 0 changes nothing."""

import math

import numpy as np


def count_orders(kinds: np.ndarray, limit: int) -> int:
    """The distinct orders of rows, of which those of one kind are alike. It stops counting once past `limit`."""
    total, placed = 1, 0
    for size in np.bincount(kinds).tolist():
        placed += size
        total *= math.comb(placed, size)
        if total > limit:
            break
    return total


def order_of(number: int, kinds: np.ndarray, total: int) -> np.ndarray:
    """(n,) the row that each place takes. The rows are sorted by kind, and the orders of those are alphabetical."""
    left, taken = np.bincount(kinds).tolist(), []
    for places in range(len(kinds), 0, -1):
        kind = 0
        while number >= (beginning_so := total * left[kind] // places):
            number -= beginning_so
            kind += 1
        total = beginning_so
        left[kind] -= 1
        taken.append(kind)
    rows = np.argsort(kinds, kind="stable")
    order = np.empty_like(rows)
    order[rows[np.argsort(taken, kind="stable")]] = rows
    return order


def signs_of(numbers: range, groups: int) -> np.ndarray:
    """(B, groups) −1 where the number has a binary 1."""
    return 1.0 - 2 * (np.array(numbers)[:, None] >> np.arange(groups) & 1)
