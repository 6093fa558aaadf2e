"""Each image's mean over the analysis mask, as it would be were none of its values missing.

An image is fitted as an offset plus a gain times the cohort's mean image, and its gaps are filled from that fit. The
mean image is corrected in turn for who is missing at each voxel, until the means settle.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sbios_engine.design.terms import Terms
from sbios_engine.errors import InputError, listing
from sbios_engine.estimate.least_squares import Regression, fit_voxels
from sbios_engine.estimate.mask import analysis_mask
from sbios_engine.inputs.features.totals import regional
from sbios_engine.pool import Pool, Report
from sbios_engine.settings import Settings
from sbios_engine.space.features import Features
from sbios_engine.store.batches import Batches
from sbios_engine.store.cohort import Cohort

_STAGE = "Measuring each image's mean"
_STRIP = 2048  # voxels in a task
_MOST_ROUNDS = 20
_SETTLED = 3e-4  # the greatest change in a round, as a share of the means' sd
_REMEMBERED = 5  # rounds
_FEWEST_FOR_A_GAIN = 10  # observed voxels
_NEAR_ZERO = 0.2  # a mean, as a share of the size of its image's values
_ROUNDING = 1e-6  # as a share of the values' size


@dataclass(frozen=True, eq=False)
class GlobalMeans:
    subjects: tuple[str, ...]
    means: np.ndarray  # (n,)
    sizes: np.ndarray  # (n,) the root mean square of each image's observed values
    totals: tuple[str, ...] = ()  # the features that the means leave out

    def as_covariate(self) -> dict[str, float]:
        if self.means.std() <= _ROUNDING * np.median(self.sizes):
            raise InputError(
                "Every image has the same mean, as if they had been scaled or centred already. Leave 'global' out.",
                "confounders",
            )
        return dict(zip(self.subjects, self.means.tolist(), strict=True))

    def as_divisors(self) -> np.ndarray:
        if low := np.flatnonzero(self.means <= _NEAR_ZERO * self.sizes).tolist():
            cited = (f"{self.subjects[i]}: mean {self.means[i]:.3g}, values about ±{self.sizes[i]:.3g}" for i in low)
            raise InputError(
                "--scale global divides each image by its mean, and these means are near 0 or below it, as a contrast "
                f"map's are. Put global in --confounders instead, or --exclude a faulty image:{listing(cited)}",
                "scale",
            )
        return self.means


def global_means(
    cohort: Cohort, subjects: Sequence[str], settings: Settings, pool: Pool, report: Report
) -> GlobalMeans:
    """`subjects` are in the cohort's order."""
    batches, n = cohort.batches(subjects), len(subjects)
    rows, template, complete, totals = _mean_image(cohort, batches, settings, pool, report)
    centre = template.mean()  # which every value is measured from, to keep the sums' precision
    template = template - centre
    sweep = partial(_sweep, batches, centre, pool, report)
    fixed = sweep(rows[complete], template[complete], None)[1]
    line, means, history = None, np.full(n, np.inf), list[tuple[np.ndarray, np.ndarray]]()
    for _ in range(_MOST_ROUNDS):
        template[~complete], more = sweep(rows[~complete], template[~complete], line)
        sums = fixed + more
        if empty := [subjects[i] for i in np.flatnonzero(sums[0] == 0).tolist()]:
            raise InputError(
                f"These images have no value in the analysis mask, so no mean. List them in --exclude:{listing(empty)}",
                "exclude",
            )
        found = _lines(sums)
        earlier, means = means, centre + found[0] + found[1] * template.mean()
        if complete.all() or np.abs(means - earlier).max() <= _SETTLED * means.std() + _ROUNDING * abs(centre):
            break
        if line is not None:
            history.append((found, (found - line) * [[1], [template.std()]]))
        line = _extrapolated(history[-_REMEMBERED:]) if history else found
    count, _, _, total, _, squares = sums
    sizes = np.sqrt(np.maximum((squares + 2 * centre * total) / count + centre**2, 0))
    return GlobalMeans(tuple(subjects), means, sizes, totals)


def _mean_image(
    cohort: Cohort, batches: Batches, settings: Settings, pool: Pool, report: Report
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
    """Return (the stored rows to average, their means, whether every subject has them, the totals that are left out).

    The rows are those that a model with no covariates would analyse.
    """
    n, stored = len(batches.chosen), np.arange(len(cohort.layout.voxels))
    regression = Regression.of(np.ones((n, 1)), 1, None, settings.min_coverage, zero_fill=False)
    no_nulls = np.empty((n, 0), np.float32)
    fitted = fit_voxels(batches, stored, regression, no_nulls, pool, lambda _, done, total: report(_STAGE, done, total))
    rows = np.sort(analysis_mask(cohort.layout, fitted, Terms(("intercept",), 1, ("",), {}), settings).rows)
    means, totals = fitted.plain.coefficients[0].astype(float), ()
    if isinstance(grid := cohort.layout.grid, Features) and not grid.are_edges:
        names = grid.names[cohort.layout.voxels[rows]]
        kept = regional(names, np.hypot(means[rows], fitted.plain.residual_sd[rows]))
        rows, totals = rows[kept], tuple(names[~kept])
    return rows, means[rows], fitted.plain.count[rows] == n, totals


def _lines(sums: np.ndarray) -> np.ndarray:
    """(2, n) each image's offset and gain. The gain is 1 where its observed voxels can't tell it."""
    count, (x, xx, y, xy, _) = sums[0], sums[1:] / sums[0]
    telling = (count >= _FEWEST_FOR_A_GAIN) & (xx - x**2 > _ROUNDING * xx)
    gain = np.divide(xy - x * y, xx - x**2, out=np.ones(len(count)), where=telling)
    return np.array([y - gain * x, gain])


def _extrapolated(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The mixture of rounds' (result, change) that changes least, which saves passes (Anderson acceleration)."""
    results, changes = (np.array(each) for each in zip(*history, strict=True))
    changes = changes.reshape(len(history), -1)
    weights = np.linalg.lstsq((changes[-1] - changes[:-1]).T, changes[-1], rcond=1e-6)[0]
    return results[-1] - np.tensordot(weights, results[-1] - results[:-1], 1)


def _sweep(
    batches: Batches,
    centre: float,
    pool: Pool,
    report: Report,
    rows: np.ndarray,
    template: np.ndarray,
    line: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """`_strip` over all of `rows`."""
    strips = [(rows[at : at + _STRIP], template[at : at + _STRIP]) for at in range(0, len(rows), _STRIP)]
    pieces, total = [np.empty(0)], np.zeros((6, len(batches.chosen)))
    for piece, sums in pool.stage(_STAGE, report, partial(_strip, batches, centre, line), strips):
        pieces.append(piece)
        total += sums
    return np.concatenate(pieces), total


def _strip(
    batches: Batches, centre: float, line: np.ndarray | None, strip: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """(the mean image x, corrected by `line`; each image y's sums (6, n) of 1, x, x², y, xy and y² where observed)."""
    rows, x = strip
    if line is not None:
        x = _corrected(batches, centre, line, rows, x)
    sums, powers = np.empty((6, len(batches.chosen))), np.array([np.ones(len(x)), x, x**2])
    for subjects, values in batches.slabs(rows):
        seen = ~np.isnan(values)
        y = np.where(seen, values.astype(float) - centre, 0)
        sums[:, subjects] = np.vstack([powers @ seen, powers[:2] @ y, np.einsum("vi,vi->i", y, y)])
    return x, sums


def _corrected(batches: Batches, centre: float, line: np.ndarray, rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The mean image at which the observed subjects' residuals add up to 0, or a safe step towards it."""
    total, count, offsets, gains = np.zeros((4, len(rows)))
    for subjects, values in batches.slabs(rows):
        seen = ~np.isnan(values)
        total += np.nansum(values, axis=1, dtype=float)
        count += seen.sum(axis=1)
        offsets += seen @ line[0, subjects]
        gains += seen @ line[1, subjects]
    return x + (total - count * centre - offsets - gains * x) / np.maximum(gains, count / 2)
