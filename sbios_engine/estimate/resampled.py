"""t maps of data that are rearranged so that an exposure has no effect, after Freedman and Lane.

The other columns are fitted at each voxel, on its observed rows, and the residuals are rearranged. A row's mask goes
with its residual. Sizes: n rows in G groups, k columns with the q tested ones last, v voxels, and B
rearrangements. Several columns are tested by F, and their maps hold its z in place of t.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.design.design import Design
from sbios_engine.estimate import enumeration
from sbios_engine.estimate.resampled_joint import f_to_z, flipped_wald
from sbios_engine.estimate.sandwich import whitening

Scheme = Literal["permute", "flip"]

_VALUES = 2**22  # in a working array
_SPANNED = 1e-8  # the share of a column's squared length that is left once the earlier ones span it
_REARRANGE, _VARIANCES = 53, 54  # random streams


@dataclass(frozen=True, eq=False)
class Resampling:
    """`permute` exchanges rows, and takes the ordinary t. `flip` turns whole groups' signs, and takes a robust t."""

    scheme: Scheme
    order: np.ndarray  # (n,) the design's rows by group, and by name, so that the table's order changes nothing
    basis: np.ndarray  # (n, k) orthonormal, in that order
    sizes: np.ndarray  # (G,)
    correlation: float
    seed: int
    kinds: np.ndarray  # (n,) in that order, the same for rows of the design that are alike
    distinct: int | None = None  # the rearrangements that exist, if all are gone through; else they are random
    tested: int = 1  # q

    @classmethod
    def of(
        cls, design: Design, exposure: int | tuple[int, ...], scheme: Scheme, correlation: float, seed: int
    ) -> "Resampling":
        names, tested = np.array(design.subjects), np.atleast_1d(exposure).tolist()
        order = np.lexsort([names] if design.groups is None else [names, design.groups])
        others = [column for column in range(design.matrix.shape[1]) if column not in tested]
        q, r = np.linalg.qr(design.matrix[order][:, [*others, *tested]])
        kinds = np.unique(design.matrix[order], axis=0, return_inverse=True)[1].ravel()
        sizes = np.bincount(design.units)
        return cls(scheme, order, q * np.sign(np.diag(r)), sizes, correlation, seed, kinds, tested=len(tested))

    def exact_within(self, count: int) -> "Resampling":
        """Go through every rearrangement if there are at most `count`, taking t and its mirror image −t as one."""
        if self.scheme == "flip":
            distinct, limit = 2 ** len(self.sizes), 2 * count
        else:
            exposure = np.sort(self.basis[:, -1])
            limit = 2 * count if self.tested == 1 and np.allclose(exposure, -exposure[::-1]) else count
            distinct = enumeration.count_orders(self.kinds, limit)
        return replace(self, distinct=distinct if distinct <= limit else None)

    @property
    def width(self) -> int:
        """The voxels to take at once."""
        return int(np.clip(_VALUES // (self.basis.size * self.tested), -(-64 // self.tested), 2048))

    @property
    def df(self) -> int:
        return len(self.sizes) - (1 if self.scheme == "flip" else self.basis.shape[1])

    def unbeatable(self) -> int:
        """How many of all the rearrangements give a |t| at least as great as the data's own, whatever the data.

        They leave the exposure's own part of the design as it is, mirror it, or relabel its levels.
        """
        if self.distinct is None:
            return 1
        if self.scheme == "flip":
            return 2
        own = self.basis[:, -self.tested :]
        orders = (enumeration.order_of(number, self.kinds, self.distinct) for number in range(self.distinct))
        return sum(bool(((own[order].T @ own) ** 2).sum() > self.tested * (1 - 2e-12)) for order in orders)

    def draws(self, numbers: range) -> np.ndarray:
        """(B, G) orders or signs. Number 0 leaves the data as they are."""
        count = len(self.sizes)
        if self.distinct and self.scheme == "flip":
            return enumeration.signs_of(numbers, count)
        if self.distinct:
            return np.array([enumeration.order_of(number, self.kinds, self.distinct) for number in numbers])
        streams = (np.random.default_rng([self.seed, _REARRANGE, number]) if number else None for number in numbers)
        if self.scheme == "flip":
            return np.array([rng.choice([-1.0, 1.0], count) if rng else np.ones(count) for rng in streams])
        return np.array([rng.permutation(count) if rng else np.arange(count) for rng in streams])

    def t_maps(self, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """(B, v) of `values` (v, n), which are in the design's order with NaN where missing."""
        values = values.take(self.order, axis=1)
        seen, maps = ~np.isnan(values), np.empty((len(draws), len(values)), np.float32)
        whole = seen.all(axis=1)
        # Complete voxels share one design.
        for voxels, observed in ((whole, np.ones((1, seen.shape[1]), bool)), (~whole, seen[~whole])):
            if voxels.any():
                columns, residuals = self._reduced(values[voxels], observed)
                statistic = self._flipped if self.scheme == "flip" else self._permuted
                maps[:, voxels] = statistic(columns, residuals, observed, draws).T
        if self.tested > 1:
            maps[:] = f_to_z(maps, self.tested, self.df, robust=self.scheme == "flip")
        return maps

    def variances(self, values: np.ndarray) -> np.ndarray:
        """(n,) each row's residual variance over these voxels, relative to the others'."""
        values = values.take(self.order, axis=1)
        seen = ~np.isnan(values)
        columns, residuals = self._reduced(values, seen)
        for column in columns[-self.tested :]:
            residuals -= column * (column * residuals).sum(axis=1, keepdims=True)
        free = (1 - (columns**2).sum(axis=0)) * seen
        shares = (
            residuals**2 / np.maximum((residuals**2).sum(axis=1, keepdims=True), 1e-300) * free.sum(axis=1)[:, None]
        )
        return np.divide(shares.sum(axis=0), free.sum(axis=0), np.ones(len(self.order)), where=free.sum(axis=0) > 1e-6)

    def is_noisier_where_it_counts(self, variances: np.ndarray) -> bool:
        """Whether, in any part of the brain, the rows that count most in the estimate have more variance than others.

        Exchanging rows would then make the null maps too quiet. `variances` is (parts, n).
        """
        centred = variances - variances.mean(axis=1, keepdims=True)
        centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-12)
        weights, rng = (self.basis[:, -self.tested :] ** 2).sum(axis=1), np.random.default_rng([self.seed, _VARIANCES])
        shuffled = np.array([(centred @ rng.permutation(weights)).max() for _ in range(199)])
        return bool((shuffled >= (centred @ weights).max() - 1e-9 * weights.std() - 1e-14).sum() < 10)

    def _whitened(self, rows: np.ndarray, seen: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(np.where(seen, rows, 0), float)
        if self.correlation:
            counts = np.maximum(self._by_group(seen.astype(float)), 1)
            rows -= (
                np.repeat(self._by_group(rows) * whitening(counts, self.correlation) / counts, self.sizes, -1) * seen
            )
        return rows

    def _by_group(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.sizes.max() == 1 else np.add.reduceat(rows, np.cumsum(self.sizes) - self.sizes, axis=-1)

    def _reduced(self, values: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's orthonormal columns (k, v or 1, n), with 0 for one that is spanned, and residuals (v, n)."""
        columns, residuals = self._whitened(self.basis.T[:, None], seen), self._whitened(values, seen)
        _orthonormalise(columns, residuals, len(columns) - self.tested)
        return columns, residuals

    def _flipped(self, columns: np.ndarray, residuals: np.ndarray, seen: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """A refit is linear in the signs: with c the refitted columns, a group's score becomes ±u − tᵀc."""
        parts = self._by_group(columns * residuals)
        fitted = parts @ signs.T
        count = np.maximum((self._by_group(seen.astype(float)) > 0).sum(axis=1, keepdims=True), 2)
        if self.tested > 1:
            ties = np.array([self._by_group(columns * column) for column in columns[-self.tested :]])
            by_voxel = parts[-self.tested :].swapaxes(0, 1), ties.transpose(2, 0, 1, 3), fitted.transpose(1, 2, 0)
            return flipped_wald(*map(np.ascontiguousarray, (*by_voxel, signs))) * (count - 1) / count
        scores, ties = parts[-1], self._by_group(columns * columns[-1])
        spread = np.einsum("avg,bvg->vab", ties, ties) @ fitted.swapaxes(0, 1)
        whole = np.einsum("vg,vg->v", scores, scores)[:, None]
        variance = whole + (fitted * (spread.swapaxes(0, 1) - 2 * (ties * scores) @ signs.T)).sum(axis=0)
        return fitted[-1] / np.sqrt(np.maximum(variance, 1e-12 * whole + 1e-300) * count / (count - 1))

    def _permuted(self, _: np.ndarray, residuals: np.ndarray, seen: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Permuting the design's rows against the residuals is the same as permuting those."""
        n, k = self.basis.shape
        step, maps = max(_VALUES // (max(n, len(residuals)) * k * k), 1), []
        squares, counts = np.einsum("vn,vn->v", residuals, residuals), seen.sum(axis=1)
        lacking = np.flatnonzero(~seen.all(axis=0))
        unseen = (~seen[:, lacking]).astype(float)
        for start in range(0, len(orders), step):
            basis = self.basis[orders[start : start + step].T]
            cross = (residuals @ basis.reshape(n, -1)).reshape(len(residuals), -1, k)
            absent = np.tensordot(unseen, _triangles(basis[lacking]), 1)
            maps.append(_last_t(cross, absent, squares, counts, self.tested))
        return np.concatenate(maps, axis=1)


@compiled(fastmath={"reassoc", "contract"})
def _orthonormalise(columns: np.ndarray, residuals: np.ndarray, untested: int) -> None:
    """By Gram and Schmidt, in place. The first `untested` of `columns` (k, v or 1, n) leave `residuals` (v, n)."""
    for v in range(len(residuals)):
        own = min(v, columns.shape[1] - 1)
        for j in range(len(columns) if own == v else 0):
            column, length = columns[j, v], 0.0
            for earlier in range(j):
                _take_out(columns[earlier, v], column)
            for i in range(len(column)):
                length += column[i] * column[i]
            column *= length**-0.5 if length > _SPANNED else 0.0
        for j in range(untested):
            _take_out(columns[j, own], residuals[v])


@compiled(fastmath={"reassoc", "contract"})
def _take_out(unit: np.ndarray, vector: np.ndarray) -> None:
    along = 0.0
    for i in range(len(unit)):
        along += unit[i] * vector[i]
    for i in range(len(unit)):
        vector[i] -= along * unit[i]


@compiled()
def _triangles(rows: np.ndarray) -> np.ndarray:
    """The lower triangle of the outer product of each of `rows` (any, B, k) with itself."""
    count, draws, k = rows.shape
    products = np.empty((count, draws, k * (k + 1) // 2))
    for r in range(count):
        for b in range(draws):
            for i in range(k):
                for j in range(i + 1):
                    products[r, b, np.uint32(i * (i + 1) // 2 + j)] = rows[r, b, i] * rows[r, b, j]
    return products


@compiled(fastmath={"reassoc", "contract"})
def _last_t(cross: np.ndarray, absent: np.ndarray, squares: np.ndarray, counts: np.ndarray, q: int) -> np.ndarray:
    """The last column's t (v, B), or the last q columns' F, by Cholesky.

    The Gram matrix is I less the triangle `absent` (v or 1, B, ·).
    """
    size, draws, k = cross.shape
    t, factor, solved = np.zeros((size, draws)), np.zeros((k, k)), np.empty(k)
    for b in range(draws):
        for v in range(size):
            if v < len(absent):
                at = 0
                for i in range(k):
                    for j in range(i + 1):
                        value = (i == j) - absent[v, b, at]
                        at += 1
                        for m in range(j):
                            value -= factor[i, m] * factor[j, m]
                        # The diagonal holds reciprocals, with 0 for a column that is spanned.
                        factor[i, j] = (
                            value * factor[j, j] if j < i else 1 / np.sqrt(value) if value > _SPANNED else 0.0
                        )
            left, df = squares[v], counts[min(v, len(counts) - 1)]
            for i in range(k):
                value = cross[v, b, i]
                for m in range(i):
                    value -= factor[i, m] * solved[m]
                solved[i] = value * factor[i, i]
                left -= solved[i] ** 2
                df -= factor[i, i] > 0
            if df <= 0 or squares[v] <= 0:
                continue
            variance = max(left, 1e-12 * squares[v]) / df
            if q == 1:
                t[v, b] = solved[k - 1] / np.sqrt(variance)
            else:
                for i in range(k - q, k):
                    t[v, b] += solved[i] ** 2 / (q * variance)
    return t
