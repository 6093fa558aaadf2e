"""Every subject's standardised residuals, a strip of voxels at a time: from the null maps or from the cohort."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sbios_engine.estimate.least_squares import standardise
from sbios_engine.estimate.voxelwise import Voxelwise
from sbios_engine.pool import Pool, Report
from sbios_engine.store.batches import Batches

SAMPLE_VALUES, _STRIP_VALUES = 2**20, 2**21
_FEWEST_VOXELS, _RUN = 256, 32
_ROUNDING = 2e-4  # of a residual that is put together from null maps

Strip = Callable[[], np.ndarray]  # gives (voxels, n), NaN where missing; it can be sent to a worker


@dataclass(frozen=True, eq=False)
class ResidualMaps:
    order: np.ndarray  # (p,) the voxels' positions, in the order in which they are best read
    n_subjects: int
    strip: Callable[[np.ndarray], Strip]  # at some positions

    @classmethod
    def from_null_maps(cls, nulls: np.ndarray, contrasts: np.ndarray) -> "ResidualMaps":
        """The `contrasts` (n, m) that made the null maps (m, p) must span the residuals."""
        return cls(np.arange(nulls.shape[1]), len(contrasts), lambda at: partial(_unmixed, nulls[:, at], contrasts))

    @classmethod
    def from_cohort(
        cls, batches: Batches, rows: np.ndarray, design: np.ndarray, roots: np.ndarray, fit: Voxelwise, zero_fill: bool
    ) -> "ResidualMaps":
        """`fit` is of `design` (n, k) with the weights whose `roots` are given, at the voxels stored in `rows`."""

        def strip(at: np.ndarray) -> Strip:
            return partial(
                _read, batches, rows[at], design, roots, fit.coefficients[:, at], fit.residual_sd[at], zero_fill
            )

        return cls(np.argsort(rows), len(design), strip)

    def sample(self, pool: Pool, report: Report) -> np.ndarray:
        """Return (voxels, n) for short runs of voxels that are spread evenly through the mask."""
        runs = np.array_split(self.order, -(-len(self.order) // _RUN))
        wanted = max(SAMPLE_VALUES // self.n_subjects, _FEWEST_VOXELS) // _RUN
        strips = [self.order] if len(runs) < 2 * wanted else runs[:: len(runs) // wanted]
        return self._over(np.asarray, strips, pool, report)

    def everywhere(self, function: Callable[[np.ndarray], np.ndarray], pool: Pool, report: Report) -> np.ndarray:
        """Return (p, any), where `function` makes (voxels, any) of the residuals (voxels, n) in a strip."""
        strips = np.array_split(
            self.order, -(-len(self.order) // max(_STRIP_VALUES // self.n_subjects, _FEWEST_VOXELS))
        )
        return self._over(function, strips, pool, report)[np.argsort(self.order)]

    def _over(
        self, function: Callable[[np.ndarray], np.ndarray], strips: list[np.ndarray], pool: Pool, report: Report
    ) -> np.ndarray:
        parts = []
        for part in pool.map(partial(_apply, function), map(self.strip, strips)):
            parts.append(part)
            report("Measuring robust errors", len(parts), len(strips))
        return np.concatenate(parts)


def _apply(function: Callable[[np.ndarray], np.ndarray], strip: Strip) -> np.ndarray:
    return function(strip())


def _unmixed(nulls: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """A missing value went into the null maps as a residual of 0."""
    residuals = nulls.T @ contrasts.T
    return np.where(np.abs(residuals) > _ROUNDING, residuals, np.float32("nan"))


def _read(
    batches: Batches,
    rows: np.ndarray,
    design: np.ndarray,
    roots: np.ndarray,
    coefficients: np.ndarray,
    sd: np.ndarray,
    zero_fill: bool,
) -> np.ndarray:
    values = np.nan_to_num(batches.read(rows)) if zero_fill else batches.read(rows)
    values[standardise(values, coefficients.T @ design.T, sd)] = np.nan
    return values * roots.astype(np.float32)
