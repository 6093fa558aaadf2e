"""How far each subject moves the estimate, and whether the standard errors suit the subjects' variances."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from sbios_engine.design.design import Design
from sbios_engine.estimate.least_squares import Regression
from sbios_engine.estimate.residuals import ResidualSums

SUBJECT_COLUMNS = ("subject", "weight", "influence", "leverage", "residual_variance", "coverage", "remarks")
_MOST_INFLUENCE = 1.0  # standard errors
_MOST_SHARE = 0.5  # of the effect at the selected voxels
_MOST_NAMED = 3
_VARIANCE_RATIO, _MOST_MISJUDGED = 1.5, 1.2


@dataclass(frozen=True, eq=False)
class Influence:
    """Of the regression's last fit. It is exact for complete data, and takes a missing value to move nothing."""

    design: Design
    weights: np.ndarray  # (n,)
    leverage: np.ndarray  # (n,)
    directions: np.ndarray  # (E, n) unit vectors: an exposure's t is its row times the scaled values
    sums: ResidualSums

    @classmethod
    def of(cls, design: Design, regression: Regression, sums: ResidualSums) -> "Influence":
        whitened = regression.whitened[-1]
        directions = regression.unwhiten[-1, : regression.n_exposures] @ whitened.T
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return cls(design, regression.roots[-1] ** 2, (whitened**2).sum(axis=1), directions, sums)

    @property
    def shifts(self) -> np.ndarray:
        """(E, n) the root mean square change of an effect map, in standard errors, on leaving a subject out."""
        shifts = np.abs(self._gain) * np.sqrt(self.sums.squares / max(self.sums.voxels, 1))
        return np.where(self._alone & (np.abs(self.directions) > 1e-6), np.inf, shifts)

    @property
    def variances(self) -> np.ndarray:
        """(n,) of each subject's weighted residuals, relative to the cohort's; NaN where it can't be known."""
        known = ~self._alone & (self.sums.seen > 0)
        expected = self.sums.seen * (1 - self.leverage)
        return np.divide(self.sums.squares, expected, np.full(len(known), np.nan), where=known)

    def table(self, remarks: dict[str, str]) -> pd.DataFrame:
        values = (
            self.design.subjects,
            self.weights,
            self.shifts.max(axis=0),
            self.leverage,
            self.variances / self.weights,
            self.sums.seen / max(self.sums.voxels, 1),
            [remarks.get(subject, "") for subject in self.design.subjects],
        )
        return pd.DataFrame(dict(zip(SUBJECT_COLUMNS, values, strict=True)))

    def drivers(self, exposure: int, selected: ResidualSums | None) -> list[str]:
        """Warnings that name whoever drives an exposure's map, or its effect at the `selected` voxels."""
        name, shifts, found = self.design.terms.names[exposure], self.shifts[exposure], []
        shares, noun = np.zeros(len(shifts)), "subject" if self.design.groups is None else "image"
        if selected is not None and selected.strength[exposure] > 0:
            shares = self._gain[exposure] * selected.signed[exposure] / selected.strength[exposure]
        excess = np.maximum(shifts / _MOST_INFLUENCE, shares / _MOST_SHARE)
        for i in np.argsort(-excess, kind="stable")[: min(int((excess > 1).sum()), _MOST_NAMED)]:
            if np.isinf(shifts[i]):
                change = "it could not be estimated"
            elif shares[i] > _MOST_SHARE:
                change = f"the effect at the selected voxels would lose {min(shares[i], 1):.0%} of its size"
            else:
                change = f"the map would move by {shifts[i]:.1f} standard errors at a typical voxel"
            found.append(
                f"{noun.capitalize()} {self.design.subjects[i]} drives the result for {name}: without this {noun}, "
                f"{change}. Check the image and its row of the table, and fit again without it."
            )
        return found

    def unequal_variance(self, exposure: int) -> list[str]:
        """A warning if the noise differs with the exposure, which unweighted standard errors take no account of."""
        known = np.isfinite(self.variances) & (self.variances > 0)
        name, x, variances = (
            self.design.terms.names[exposure],
            self.design.matrix[known, exposure],
            self.variances[known],
        )
        if len(levels := np.unique(x)) < 2:
            return []
        misjudged = float(
            np.sqrt(np.average(variances, weights=self.directions[exposure, known] ** 2) / variances.mean())
        )
        harm = ""
        if misjudged > _MOST_MISJUDGED:
            harm = (
                f", so its standard errors should be {misjudged:.1f} times as large and voxels may be falsely selected"
            )
        if len(levels) > 2:
            return [f"The variance of the images changes with {name}. This fit assumes it does not{harm}."] * bool(harm)
        low, high = (variances[x == level] for level in levels)
        ratio = high.mean() / low.mean()
        if not harm and (max(ratio, 1 / ratio) < _VARIANCE_RATIO or not _differ(np.log(low), np.log(high))):
            return []
        level = levels[1] + self.design.offsets[exposure]
        return [
            f"The groups differ in variance: the {len(high):,} subjects whose {name} is {level:g} have {ratio:.2g} "
            f"times that of the other {len(low):,}. This fit assumes that it is equal{harm}."
        ]

    @property
    def _alone(self) -> np.ndarray:
        return self.leverage > 1 - 1e-6

    @property
    def _gain(self) -> np.ndarray:
        """(E, n) the fall in t on leaving a subject out, for each unit of their residual."""
        return np.where(self._alone, 0, self.directions / np.maximum(1 - self.leverage, 1e-6))


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two means differ at the 1% level, by Welch's t with the smaller group's degrees of freedom."""
    if (df := min(len(first), len(second)) - 1) < 1:
        return False
    error = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    return bool(abs(first.mean() - second.mean()) > special.stdtrit(df, 0.995) * error)
