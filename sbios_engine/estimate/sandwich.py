"""Generalised least squares at each voxel, with CR2 standard errors and Satterthwaite's degrees of freedom.

Rows are in the order of their groups, and are whitened for a common correlation ρ among a group's observed rows.
With D the whitened design, M = (DᵀD)⁺ and e the residuals, a group's score for an exposure c is u = aᵀe over its rows,
where a = (I − D M Dᵀ)^(−½) D M c. The estimate's variance is Σ u². See docs/methods.md.
"""

from typing import NamedTuple

import numpy as np

from sbios_engine.compiling import compiled

_FAST = {"reassoc", "contract"}
_SMALLEST_EIGENVALUE = 1e-8
_SLIGHT = 0.02  # a leverage at which a group's correction is taken from complete data, where some are missing


class GroupLayout(NamedTuple):
    """Of n rows in G groups, for a design of k columns with E exposures."""

    starts: np.ndarray  # (G + 1,)
    roots: np.ndarray  # (n,) √weight
    design: np.ndarray  # (n, k) weighted, in coordinates in which it is orthonormal once whitened
    corner: np.ndarray  # (E, k) the exposures in those coordinates
    correlation: float


class Pattern(NamedTuple):
    """All that follows from which rows are observed."""

    seen: np.ndarray  # (n,)
    whitened: np.ndarray  # (n, k) D
    gram: np.ndarray  # (k, k)
    inverse: np.ndarray  # (k, k) M
    adjusted: np.ndarray  # (E, n) a
    df: np.ndarray  # (E,) 0 where a single group carries part of the estimate, so that no score shows its noise
    inflation: np.ndarray  # (E, G) |a| over |D M c|, for complete data


def whitening(sizes: np.ndarray, correlation: float) -> np.ndarray:
    """The share of its group's mean to take from each row, which leaves rows uncorrelated, with variance 1 − ρ."""
    return 1 - np.sqrt((1 - correlation) / (1 + (np.maximum(sizes, 1) - 1) * correlation))


def complete_pattern(layout: GroupLayout) -> Pattern:
    (n, k), exposures, groups = layout.design.shape, len(layout.corner), len(layout.starts) - 1
    shapes = ((n, k), (k, k), (k, k), (exposures, n), (exposures,), (exposures, groups))
    pattern = Pattern(np.zeros(n, bool), *map(np.zeros, shapes))
    _observe(layout, pattern, np.zeros(n, np.float32))
    _adjust(layout, pattern, True)
    return pattern


@compiled(fastmath=_FAST)
def fit_groups(
    layout: GroupLayout, pattern: Pattern, values: np.ndarray, means: np.ndarray, voxels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Solutions (p, k) for values less `means`, residual sums of squares (p,), scores (E, p, G) and df (E, p).

    Only `voxels` are fitted. Like patterns should be adjacent among them, and `pattern` is left at the last.
    """
    (size, n), (exposures, k), starts = values.shape, layout.corner.shape, layout.starts
    solution, squares, df = np.zeros((size, k)), np.zeros(size), np.zeros((exposures, size))
    scores, y = np.zeros((exposures, size, len(starts) - 1)), np.empty(n)
    rho = layout.correlation
    shares = np.array([(1 - np.sqrt((1 - rho) / (1 + (m - 1) * rho))) / m for m in range(1, np.diff(starts).max() + 1)])
    for v in voxels:
        row, seen = values[v], pattern.seen
        if _observe(layout, pattern, row):
            _adjust(layout, pattern, False)
        for g in range(len(starts) - 1):
            total, count = 0.0, 0
            for i in range(starts[g], starts[g + 1]):
                y[i] = (row[i] - means[v]) * layout.roots[i] if seen[i] else 0.0
                total += y[i]
                count += seen[i]
            total *= shares[max(count - 1, 0)]
            for i in range(starts[g], starts[g + 1]):
                y[i] -= total * seen[i]
        solution[v] = pattern.inverse @ (y @ pattern.whitened)
        y -= pattern.whitened @ solution[v]
        squares[v] = y @ y
        for e in range(exposures):
            df[e, v], a = pattern.df[e], pattern.adjusted[e]
            for g in range(len(starts) - 1):
                total = 0.0
                for i in range(starts[g], starts[g + 1]):
                    total += a[i] * y[i]
                scores[e, v, g] = total
    return solution, squares, scores, df


@compiled(fastmath=_FAST)
def _observe(layout: GroupLayout, pattern: Pattern, row: np.ndarray) -> bool:
    """Whiten again the groups in which `row` is observed otherwise than `pattern`. Returns whether there were any."""
    changed, k, rho, design, whitened = False, len(pattern.gram), layout.correlation, layout.design, pattern.whitened
    for g in range(len(layout.starts) - 1):
        first, last, count, differs = layout.starts[g], layout.starts[g + 1], 0, False
        for i in range(first, last):
            here = row[i] == row[i]
            differs |= here != pattern.seen[i]
            pattern.seen[i] = here
            count += here
        if not differs:
            continue
        changed, share = True, (1 - np.sqrt((1 - rho) / (1 + (count - 1) * rho))) / count if count else 0.0
        _add_rows(pattern.gram, whitened, first, last, -1.0)
        for a in range(k):
            total = 0.0
            for i in range(first, last):
                total += design[i, a] * pattern.seen[i]
            for i in range(first, last):
                whitened[i, a] = (design[i, a] - share * total) * pattern.seen[i]
        _add_rows(pattern.gram, whitened, first, last, 1.0)
    return changed


@compiled(inline="always")
def _add_rows(gram: np.ndarray, rows: np.ndarray, first: int, last: int, sign: float) -> None:
    for i in range(first, last):
        for a in range(len(gram)):
            for b in range(len(gram)):
                gram[a, b] += sign * rows[i, a] * rows[i, b]


@compiled(fastmath=_FAST)
def _adjust(layout: GroupLayout, pattern: Pattern, complete: bool) -> None:
    """Work out M, a and df. With M = L Lᵀ and Q = D L, a group's a is Q (I − QᵀQ)^(−½) Lᵀc."""
    (exposures, k), starts, whitened = layout.corner.shape, layout.starts, pattern.whitened
    values, vectors = np.linalg.eigh(pattern.gram)
    scales = np.where(values > _SMALLEST_EIGENVALUE, 1 / np.sqrt(np.maximum(values, _SMALLEST_EIGENVALUE)), 0.0)
    root = np.ascontiguousarray(vectors) * scales
    pattern.inverse[:] = root @ root.T
    targets, largest = layout.corner @ root, scales.max() ** 2
    pattern.adjusted[:] = layout.corner @ pattern.inverse @ whitened.T
    q, own, (term, following, total) = np.empty(k), np.empty((k, k)), np.empty((3, k))
    trace, diagonal, spread = np.zeros(exposures), np.zeros(exposures), np.zeros((exposures, k, k))
    for g in range(len(starts) - 1):
        first, last, leverage = starts[g], starts[g + 1], 0.0
        for i in range(first, last):
            for a in range(k):
                leverage += whitened[i, a] ** 2
        if leverage * largest < _SLIGHT and not complete:
            for e in range(exposures):
                length = 0.0
                for i in range(first, last):
                    pattern.adjusted[e, i] *= pattern.inflation[e, g]
                    length += pattern.adjusted[e, i] ** 2
                length /= pattern.inflation[e, g] ** 2
                trace[e] += length
                diagonal[e] += length**2
            continue
        own[:], leverage = 0, 0.0
        for i in range(first, last):
            _times(root.T, whitened[i], q)
            for a in range(k):
                leverage += q[a] ** 2
                for b in range(k):
                    own[a, b] += q[a] * q[b]
        for e in range(exposures):
            if leverage < 0.4:  # the binomial series, which is far faster than LAPACK at this size
                term[:], total[:], size, j = targets[e], targets[e], 1.0, 1
                while size > 1e-8:
                    _times(own, term, following)
                    for a in range(k):
                        term[a] = following[a] * (1 - 0.5 / j)
                        total[a] += term[a]
                    size, j = size * leverage, j + 1
            else:
                shares, axes = np.linalg.eigh(own)
                gains = np.where(shares < 1 - 1e-7, 1 / np.sqrt(np.maximum(1 - shares, 1e-7)), 0.0)
                total[:] = axes @ (gains * (targets[e] @ axes))
            _times(root, total, q)
            length, before = 0.0, 0.0
            for i in range(first, last):
                value = 0.0
                for a in range(k):
                    value += whitened[i, a] * q[a]
                before += pattern.adjusted[e, i] ** 2
                pattern.adjusted[e, i] = value
                length += value**2
            if complete:
                pattern.inflation[e, g] = np.sqrt(length / before) if min(before, length) > 0 else 1.0
            # The scores' covariance is diag(|a|²) − T Tᵀ, where T's rows are Qᵀa.
            _times(own, total, term)
            explained = 0.0
            for a in range(k):
                explained += term[a] ** 2
                for b in range(k):
                    spread[e, a, b] += term[a] * term[b]
            trace[e] += length - explained
            diagonal[e] += length * (length - 2 * explained)
    for e in range(exposures):
        unbiased = trace[e] > 0.95 * (targets[e] ** 2).sum()
        pattern.df[e] = trace[e] ** 2 / (diagonal[e] + (spread[e] ** 2).sum()) if unbiased else 0.0


@compiled(inline="always")
def _times(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for a in range(len(out)):
        total = 0.0
        for b in range(len(vector)):
            total += matrix[a, b] * vector[b]
        out[a] = total
