"""The first step: from a cohort and a design to `Estimates`, in one pass over the subjects."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.estimate.cohort_pass import CohortPass
from sbios_engine.estimate.estimates import Estimates, Fits, Groups, Noise, set_key
from sbios_engine.estimate.least_squares import VoxelFits
from sbios_engine.estimate.mask import Mask, analysis_mask, lent_mask
from sbios_engine.memory import release_freed
from sbios_engine.settings import Settings
from sbios_engine.space.space import Space
from sbios_engine.store.cohort import Layout

_FEW_SUBJECTS = 20


def estimate(
    subjects: CohortPass,
    layout: Layout,
    settings: Settings,
    together: list[tuple[int, ...]],
    within: tuple[Space, list[int]] | None = None,
) -> tuple[Estimates, Mask]:
    """At the voxels that can be fitted, or `within` another model's mask and blocks.

    `together` are the sets of exposures that will be tested as one.
    """
    fitted = subjects.fit(settings.seed)
    if subjects.weighted:
        sd = fitted.weighted.residual_sd * subjects.inflation(fitted)
        fitted = replace(fitted, weighted=replace(fitted.weighted, residual_sd=sd))
    release_freed()
    if within:
        mask = lent_mask(layout, *within, fitted)
    else:
        mask = analysis_mask(layout, fitted, subjects.design.terms, settings)
        fitted = fitted.take(mask.rows)
    return Estimates(_fits(subjects, fitted, together), _noise(subjects, fitted, settings.seed)), mask


def _fits(subjects: CohortPass, fitted: VoxelFits, together: list[tuple[int, ...]]) -> Fits:
    design, weights = subjects.design, subjects.influence.weights
    groups, sizes = None, np.bincount(design.units)
    if subjects.grouped:
        plain, weighted = subjects.grouped[0], subjects.grouped[-1]
        ratios = {set_key(one): (plain.df_ratio(one), weighted.df_ratio(one)) for one in together if len(one) > 1}
        groups = Groups(len(sizes), int(sizes.max()), weighted.layout.correlation, ratios)
    return Fits(
        plain=fitted.plain,
        weighted=fitted.weighted,
        gram=design.matrix.T @ design.matrix,
        coverage=fitted.plain.count / len(design.subjects),
        weight_range=(float(weights.min()), float(weights.max())) if subjects.weighted else None,
        why_plain=subjects.why_plain,
        unknown=fitted.unknown if fitted.unknown.any() else None,
        groups=groups,
    )


def _noise(subjects: CohortPass, fitted: VoxelFits, seed: int) -> Noise:
    roots, sums = subjects.regression.roots[-1], subjects.influence.sums
    rows = subjects.design.matrix * roots[:, None]
    whitened = subjects.grouped[-1].whitened_design if subjects.grouped else rows
    nulls = (fitted.nulls, *fitted.later_nulls)
    spanned = not subjects.grouped and len(fitted.nulls) == subjects.df[0]
    contrasts = subjects.null_contrasts(seed) if spanned else None
    return Noise(nulls, fitted.skewness, sums, roots, rows, whitened, subjects.df, fitted.covariances, contrasts)


def unsuited(settings: Settings, design: Design, fits: Fits) -> Iterator[str]:
    """Warnings that a sampler assumes what these data do not bear out."""
    (n, k), fit = design.matrix.shape, fits.plain
    if settings.offers.sampled and n - k < _FEW_SUBJECTS:
        yield (
            f"With only {n} subjects the noise level is itself uncertain, which the posterior "
            "does not allow for: PIP and the intervals are overconfident."
        )
    if settings.variant == "authors" and not design.terms.one_sample:
        origin = np.append(-design.offsets[:-1], 1)
        variance = origin @ np.linalg.solve(fits.gram, origin) * n / fit.count
        share = float(np.mean(np.abs(origin @ fit.coefficients) > 4 * fit.residual_sd * np.sqrt(variance)))
        if share > 0.01:
            yield (
                f"The authors' variant has no intercept, but the images clearly need one at {share:.0%} of voxels. "
                "There, the effect map takes up the image's mean and is wrong. Use the paper variant."
            )
