"""What a pass over the cohort learns. All inference is a function of this.

Sizes: n subjects, p voxels, k design columns of which E are exposures, and m null maps.
"""

from dataclasses import dataclass, field

import numpy as np

from sbios_engine.estimate.covariance import Covariance
from sbios_engine.estimate.residuals import ResidualSums
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise


@dataclass(frozen=True)
class Groups:
    """The independent units, where rows share them."""

    count: int
    largest: int  # rows
    correlation: float  # the working one, within a group
    # For exposures that may be tested together, by `set_key`: the test's df over the least of their own, in the
    # plain fit and in the weighted one.
    joint_df: dict[str, tuple[float, float]] = field(default_factory=dict)

    def df_ratio(self, exposures: tuple[int, ...], weighted: bool) -> float:
        return self.joint_df.get(set_key(exposures), (1.0, 1.0))[weighted]


def set_key(exposures: tuple[int, ...]) -> str:
    return ",".join(map(str, exposures))


@dataclass(frozen=True, eq=False)
class Fits:
    """The regressions at each voxel. They hold no subject's values."""

    plain: Voxelwise
    weighted: Voxelwise  # the plain fit, if there are no weights
    gram: np.ndarray  # (k, k) WᵀW over all subjects
    coverage: np.ndarray  # (p,) observed proportion
    weight_range: tuple[float, float] | None = None  # the least and greatest, if subjects were weighted
    why_plain: str | None = None  # why they were not, though it was asked for
    unknown: np.ndarray | None = None  # (k, p) where the observed subjects can't estimate a confounder, if anywhere
    groups: Groups | None = None

    def df_of(self, exposures: tuple[int, ...], weighted: bool) -> np.ndarray:
        """(p,) of the test of these exposures together."""
        df = (self.weighted if weighted else self.plain).df_of(*exposures)
        return df * self.groups.df_ratio(exposures, weighted) if self.groups else df


@dataclass(frozen=True, eq=False)
class Noise:
    """How the weighted estimate varies by chance. It is made of subjects' own data: see docs/security.md."""

    null_maps: tuple[np.ndarray, ...]  # of (m, p) t maps with no effect: one set for all, or in groups one an exposure
    skewness: np.ndarray  # (p,) of the values over subjects; 0 where there are weights, as those need even values
    residuals: ResidualSums  # each subject's, over a sample of voxels
    roots: np.ndarray  # (n,) √weight
    rows: np.ndarray  # (n, k) the design times those
    whitened_rows: np.ndarray  # (n, k) the same, but in groups with noise that is independent between rows
    df: np.ndarray  # (E,) at a complete voxel
    # Of all k coefficients, for the plain fit and the weighted one. In groups it is robust, and only the exposures'
    # corner is worked out.
    covariances: tuple[Covariance, ...] = ()
    contrasts: np.ndarray | None = None  # (n, m) that made the null maps, if they span the residuals


@dataclass(frozen=True, eq=False)
class Estimates:
    fits: Fits
    noise: Noise

    def contrast(self, exposures: tuple[int, ...]) -> Contrast:
        return Contrast.of(self.noise.whitened_rows, exposures)

    def df(self, exposures: tuple[int, ...]) -> float:
        """A complete voxel's."""
        ratio = self.fits.groups.df_ratio(exposures, weighted=True) if self.fits.groups else 1.0
        return float(self.noise.df[list(exposures)].min()) * ratio

    def null_maps(self, exposures: tuple[int, ...]) -> np.ndarray:
        """In groups, those of the exposure with the fewest df. A tie is broken by the maps, and not by the order."""
        maps = self.noise.null_maps
        if len(maps) == 1:
            return maps[0]
        return maps[min(exposures, key=lambda e: (round(self.noise.df[e], 6), np.abs(maps[e][0]).sum()))]
