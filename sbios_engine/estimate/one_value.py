"""The regression of one value an image on a design, with the errors that a voxel's would have."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from sbios_engine.design.design import Design
from sbios_engine.design.terms import Terms
from sbios_engine.estimate.grouped import Grouped
from sbios_engine.estimate.sandwich import complete_pattern, fit_groups

_ROUNDING = 1e-8


@dataclass(frozen=True, eq=False)
class ValueFit:
    """Of the n images that have a value, whose design has rank r."""

    values: np.ndarray  # (n,)
    roots: np.ndarray  # (n,) √weight
    matrix: np.ndarray  # (n, r) the design's independent columns
    columns: np.ndarray  # (r,) their numbers
    unknown: np.ndarray  # (k, k − r) the directions that these images can't estimate
    grouped: Grouped | None

    @classmethod
    def of(cls, design: Design, values: np.ndarray, weights: np.ndarray, correlation: float) -> "ValueFit":
        """`values` are NaN where missing. `correlation` is the working one within groups."""
        seen = np.isfinite(values)
        scales, roots = np.linalg.norm(design.matrix, axis=0), np.sqrt(weights[seen])
        factor, order = linalg.qr(design.matrix[seen] / scales, mode="r", pivoting=True)
        rank = int((np.abs(np.diag(factor)) > _ROUNDING).sum())
        unknown = np.empty((len(scales), len(scales) - rank))
        unknown[order] = linalg.null_space(factor[:rank], rcond=0)
        matrix, grouped = design.matrix[seen][:, order[:rank]], None
        if design.groups is not None:
            groups = np.unique(design.groups[seen], return_inverse=True)[1]
            bare = replace(design, matrix=matrix, groups=groups, terms=Terms((), 0, (), {}))
            grouped = Grouped.of(bare, roots, correlation)
        unknown *= np.sqrt(len(values)) / scales[:, None]
        return cls(values[seen], roots, matrix, order[:rank], unknown, grouped)

    @property
    def residuals(self) -> np.ndarray:
        return self.values - self.matrix @ self._coefficients()

    def fitted(self, rows: np.ndarray) -> np.ndarray:
        """At the design's rows (m, k); NaN where these images can't tell."""
        known = (np.abs(rows @ self.unknown) < 1e-6).all(axis=1)
        return np.where(known, rows[:, self.columns] @ self._coefficients(), np.nan)

    def half_width(self, rows: np.ndarray) -> np.ndarray:
        """Of each fitted value's own 95% interval; NaN where nothing shows its noise."""
        rows = rows[:, self.columns]
        if self.grouped:
            _, variance, df = self._by_groups(self.grouped, rows)
        else:
            df = np.full(len(rows), len(self.values) - len(self.columns))
            factor = np.linalg.qr(self.matrix * self.roots[:, None], mode="r")
            noise = ((self.residuals * self.roots) ** 2).sum() / np.maximum(df, 1)
            variance = noise * (linalg.solve_triangular(factor, rows.T, trans="T") ** 2).sum(axis=0)
        return special.stdtrit(np.where(df > 0, df, np.nan), 0.975) * np.sqrt(variance)

    def _coefficients(self) -> np.ndarray:
        if self.grouped:
            return self._by_groups(self.grouped, np.empty((0, len(self.columns))))[0]
        basis, factor = np.linalg.qr(self.matrix * self.roots[:, None])
        return linalg.solve_triangular(factor, basis.T @ (self.values * self.roots))

    def _by_groups(self, grouped: Grouped, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(the coefficients, and the CR2 variance and df at each of `rows`)."""
        layout, mean = grouped.layout._replace(corner=rows @ grouped.unwhiten), self.values.mean()
        centred = (self.values - mean)[None, grouped.order].astype(np.float32)
        solution, _, scores, df = fit_groups(layout, complete_pattern(layout), centred, np.zeros(1), np.arange(1))
        return grouped.unwhiten @ (solution[0] + mean * grouped.ones), (scores[:, 0] ** 2).sum(axis=1), df[:, 0]
