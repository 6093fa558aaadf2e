"""Generalised least squares at each voxel, with CR2 standard errors and Satterthwaite's degrees of freedom.

Rows are whitened for a common correlation ρ among a group's observed rows.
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
    """Of n rows in G groups, for a design of k columns with E exposures.

    Groups of one size are adjacent. Their first rows come first, then their second, and so on, so that a sum within
    groups is a sum of long vectors.
    """

    runs: np.ndarray  # (any, 3) for each such vector: its first row, its first group, and its length
    members: np.ndarray  # (G, 3) a group's rows, as the arguments of `range`
    group: np.ndarray  # (n,)
    roots: np.ndarray  # (n,) √weight
    design: np.ndarray  # (k, n) weighted, in coordinates in which it is orthonormal once whitened
    corner: np.ndarray  # (E, k) the exposures in those coordinates
    correlation: float


class Pattern(NamedTuple):
    """All that follows from which rows are observed."""

    seen: np.ndarray  # (n,)
    whitened: np.ndarray  # (k, n) Dᵀ
    share: np.ndarray  # (G,) of a group's sum, that whitening takes from each row
    leverage: np.ndarray  # (G,) were M the identity
    gram: np.ndarray  # (k, k)
    inverse: np.ndarray  # (k, k) M
    adjusted: np.ndarray  # (E, n) a, over `gain`
    gain: np.ndarray  # (E, G)
    df: np.ndarray  # (E,) 0 where a single group carries part of the estimate, so that no score shows its noise
    inflation: np.ndarray  # (E, G) |a| over |D M c|, for complete data


def arrange(units: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """(the order of the rows, and a layout's `runs`, `members` and `group`) for each row's unit."""
    sizes, by_unit = np.bincount(units), np.argsort(units, kind="stable")
    starts, order, group = np.cumsum(sizes) - sizes, list[int](), list[int]()
    runs, members = list[tuple[int, ...]](), list[tuple[int, ...]]()
    for size in np.unique(sizes).tolist():
        own, first = starts[sizes == size], len(members)
        members += [(len(order) + g, len(order) + size * len(own), len(own)) for g in range(len(own))]
        for member in range(size):
            runs.append((len(order), first, len(own)))
            order += by_unit[own + member].tolist()
            group += range(first, len(members))
    return np.array(order), np.array(runs), np.array(members), np.array(group)


def whitening(sizes: np.ndarray, correlation: float) -> np.ndarray:
    """The share of its group's mean to take from each row, which leaves rows uncorrelated, with variance 1 − ρ."""
    return 1 - np.sqrt((1 - correlation) / (1 + (np.maximum(sizes, 1) - 1) * correlation))


def complete_pattern(layout: GroupLayout) -> Pattern:
    (k, n), e, g = layout.design.shape, len(layout.corner), len(layout.members)
    shapes = ((k, n), (g,), (g,), (k, k), (k, k), (e, n), (e, g), (e,), (e, g))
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
    (size, n), (exposures, k), groups = values.shape, layout.corner.shape, len(layout.members)
    solution, squares, df = np.zeros((size, k)), np.zeros(size), np.zeros((exposures, size))
    scores, y, totals, cross = np.zeros((exposures, size, groups)), np.empty(n), np.empty(groups), np.empty(k)
    seen, roots, whitened = pattern.seen, layout.roots, pattern.whitened
    for v in voxels:
        row, mean = values[v], means[v]
        if _observe(layout, pattern, row):
            _adjust(layout, pattern, False)
        for i in range(n):
            y[i] = row[i] - mean if row[i] == row[i] else 0.0
        _within(layout.runs, y, roots, totals)
        for first, group, count in layout.runs:
            own, here, root = y[first : first + count], seen[first:], roots[first:]
            total, share = totals[group:], pattern.share[group:]
            for g in range(count):
                own[g] = own[g] * root[g] - total[g] * share[g] * here[g]
        np.dot(whitened, y, cross)
        _times(pattern.inverse, cross, solution[v])
        for a in range(k):
            column, coefficient = whitened[a], solution[v, a]
            for i in range(n):
                y[i] -= coefficient * column[i]
        squares[v] = y @ y
        for e in range(exposures):
            df[e, v], own, gain = pattern.df[e], scores[e, v], pattern.gain[e]
            _within(layout.runs, pattern.adjusted[e], y, own)
            for g in range(groups):
                own[g] *= gain[g]
    return solution, squares, scores, df


@compiled(fastmath=_FAST)
def _within(runs: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Each group's Σ left · right."""
    out[:] = 0
    for first, group, count in runs:
        a, b, sums = left[first:], right[first:], out[group:]
        for g in range(count):
            sums[g] += a[g] * b[g]


@compiled(fastmath=_FAST)
def _observe(layout: GroupLayout, pattern: Pattern, row: np.ndarray) -> bool:
    """Whiten again the groups in which `row` is observed otherwise than `pattern`. Returns whether there were any."""
    changed, k, rho, seen = False, len(pattern.gram), layout.correlation, pattern.seen
    design, whitened, gram = layout.design, pattern.whitened, pattern.gram
    for at in range(len(row)):
        if (row[at] == row[at]) == seen[at]:
            continue
        changed, g, count, leverage = True, layout.group[at], 0, 0.0
        first, last, step = layout.members[g, 0], layout.members[g, 1], layout.members[g, 2]
        for i in range(first, last, step):
            seen[i] = row[i] == row[i]
            count += seen[i]
            for a in range(k):
                for b in range(k):
                    gram[a, b] -= whitened[a, i] * whitened[b, i]
        pattern.share[g] = (1 - np.sqrt((1 - rho) / (1 + (count - 1) * rho))) / count if count else 0.0
        for a in range(k):
            total = 0.0
            for i in range(first, last, step):
                total += design[a, i] * seen[i]
            for i in range(first, last, step):
                whitened[a, i] = (design[a, i] - pattern.share[g] * total) * seen[i]
        for i in range(first, last, step):
            for a in range(k):
                leverage += whitened[a, i] ** 2
                for b in range(k):
                    gram[a, b] += whitened[a, i] * whitened[b, i]
        pattern.leverage[g] = leverage
    return changed


@compiled(fastmath=_FAST)
def _adjust(layout: GroupLayout, pattern: Pattern, complete: bool) -> None:
    """Work out M, a and df. With M = L Lᵀ and Q = D L, a group's a is Q (I − QᵀQ)^(−½) Lᵀc."""
    (exposures, k), groups, whitened = layout.corner.shape, len(layout.members), pattern.whitened
    values, vectors = np.linalg.eigh(pattern.gram)
    scales = np.where(values > _SMALLEST_EIGENVALUE, 1 / np.sqrt(np.maximum(values, _SMALLEST_EIGENVALUE)), 0.0)
    root = np.ascontiguousarray(vectors) * scales
    pattern.inverse[:] = root @ root.T
    targets, slight = layout.corner @ root, -1.0 if complete else _SLIGHT / scales.max() ** 2
    q, own, (term, following, total) = np.empty(k), np.empty((k, k)), np.empty((3, k))
    trace, diagonal, spread = np.zeros(exposures), np.zeros(exposures), np.zeros((exposures, k, k))
    lengths, leverages = np.empty(groups), pattern.leverage
    for e in range(exposures):
        np.dot(pattern.inverse @ layout.corner[e], whitened, pattern.adjusted[e])
        _within(layout.runs, pattern.adjusted[e], pattern.adjusted[e], lengths)
        length_sum, square_sum, gain, inflation = 0.0, 0.0, pattern.gain[e], pattern.inflation[e]
        for g in range(groups):
            length = lengths[g] * (leverages[g] < slight)
            gain[g] = inflation[g] if leverages[g] < slight else 1.0
            length_sum += length
            square_sum += length**2
        trace[e], diagonal[e] = length_sum, square_sum
    for g in range(groups):
        if leverages[g] < slight:
            continue
        first, last, step = layout.members[g, 0], layout.members[g, 1], layout.members[g, 2]
        own[:], leverage = 0, 0.0
        for i in range(first, last, step):
            _times(root.T, whitened[:, i], q)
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
            for i in range(first, last, step):
                value = 0.0
                for a in range(k):
                    value += whitened[a, i] * q[a]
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
