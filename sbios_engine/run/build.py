"""From a prepared cohort and a design to the model, in one pass over the subjects."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from sbios_engine.basis.block import Block
from sbios_engine.basis.fitting import BlockTask, fit_block, score_variances
from sbios_engine.calibrate.calibration import USUAL_ALPHA, calibrate
from sbios_engine.errors import InputError
from sbios_engine.estimate.cohort_fit import CohortFit
from sbios_engine.estimate.least_squares import DROP_REASONS
from sbios_engine.estimate.scores import t_to_z, unskewed
from sbios_engine.estimate.shared_noise import Cleaned, is_shared, remove_shared_noise
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.inputs.images.reading import read_map
from sbios_engine.inputs.overlap import PARTIAL
from sbios_engine.inputs.tables.design import Design
from sbios_engine.model import Groups, Indicator, Model
from sbios_engine.pool import Pool, Report
from sbios_engine.run import voxels
from sbios_engine.scope import Scope
from sbios_engine.settings import AUTO, Settings
from sbios_engine.space.space import Space
from sbios_engine.store.cohort import Cohort, Layout

_FEW_SUBJECTS = 20


def build_model(
    cohort: Cohort,
    design: Design,
    settings: Settings,
    pool: Pool,
    report: Report,
    scope: Scope,
    like: Model | None = None,
) -> tuple[Model, pd.DataFrame]:
    """The model, and each subject's weight and influence.

    `design` has its subjects in the cohort's order. `like` lends its mask, its basis, and a prior that was given.
    """
    layout, n = cohort.layout, len(design.subjects)
    maps = {} if like else _read_maps(layout, settings, scope)
    rows = layout.rows_of(like.space.voxels) if like else np.arange(len(layout.voxels))
    subjects = CohortFit.of(cohort, design, rows, settings.replace(min_coverage=0) if like else settings, pool, report)
    fitted = subjects.at(rows, settings.seed)
    codes = voxels.codes_of(fitted)
    dropped = {reason: count for code, reason in DROP_REASONS.items() if (count := int((codes == code).sum()))}
    notes, warnings = list(design.notes), list(design.warnings)
    if like:
        space, sizes = like.space, [block.stop - block.start for block in like.blocks]
    else:
        space, rows, sizes = voxels.analysis_mask(layout, np.flatnonzero(codes == 0), dropped, settings)
        fitted = fitted.take(rows)
        notes += voxels.notes(layout, space, fitted.unknown, design.terms)
        warnings += voxels.warnings(codes, design.terms)
    if "truth" in maps and (share := float(np.isfinite(maps["truth"][space.voxels]).mean())) < PARTIAL:
        warnings.append(f"The overlap is small: the true map covers {share:.0%} of the voxels. The rest count as 0.")
    given = _given_prior(settings, maps, space, like)

    each = tuple(range(design.terms.n_exposures))
    adjusted, blocks, indicators = fitted.weighted, like.blocks if like else (), []
    cleans = subjects.weighted and is_shared(fitted.nulls, space)
    for exposures in [each] if settings.indicator == "shared" else [(e,) for e in each]:
        _require_alike(design, exposures)
        contrast, nulls = Contrast.of(subjects.weighted_design, exposures), fitted.nulls_of(exposures[0])
        cleaned = Cleaned(replace(adjusted, df=fitted.weighted.df_of(*exposures)), nulls)
        if cleans if nulls is fitted.nulls else subjects.weighted and is_shared(nulls, space):
            report("Taking out shared noise", 0, 0)
            cleaned = remove_shared_noise(cleaned.fit, nulls, contrast, subjects.df(exposures), space)
        adjusted = replace(cleaned.fit, df=adjusted.df).with_df(exposures, cleaned.fit.df)
        scores, information = adjusted.along(contrast)
        z = t_to_z(scores * np.sqrt(information), cleaned.fit.df)
        z = unskewed(z, subjects.lopsidedness(contrast) * fitted.skewness / np.sqrt(information))
        found = calibrate(z, cleaned.nulls, space, settings.seed, pool, report)
        prior = found.prior if given is None else given
        if settings.offers.sampled and not blocks:
            blocks = _fit_blocks(adjusted, cleaned.nulls, prior, space, sizes, settings, pool, report)
        indicators.append(
            Indicator(
                exposures,
                contrast.factor,
                found.whole_brain_p,
                found.region_p,
                prior,
                score_variances(blocks, cleaned.nulls, information.mean(axis=0)),
                found.calibration,
                cleaned.removed,
                cleaned.applied,
            )
        )
        selected = found.calibration.selected(space, USUAL_ALPHA) & (found.whole_brain_p <= USUAL_ALPHA)
        warnings += subjects.warnings(exposures, rows[selected])
    warnings += _unsuited(settings, design, fitted.plain)

    weights, coverage = subjects.influence.weights, fitted.plain.count / n
    return Model(
        space=space,
        terms=design.terms,
        gram=design.matrix.T @ design.matrix,
        voxelwise=fitted.plain,
        adjusted=adjusted,
        coverage=coverage,
        blocks=blocks,
        score_variance=score_variances(blocks, fitted.nulls, coverage),
        indicators=tuple(indicators),
        truth=np.nan_to_num(maps["truth"][space.voxels]) if "truth" in maps else None,
        subjects=design.subjects,
        dropped_subjects=design.dropped,
        dropped_voxels=dropped,
        notes=tuple(dict.fromkeys([*notes, *cohort.index["notes"]])),
        warnings=tuple(dict.fromkeys([*warnings, *cohort.index["warnings"]])),
        weight_range=(float(weights.min()), float(weights.max())) if subjects.weighted else None,
        why_plain=subjects.why_plain,
        unknown=fitted.unknown if fitted.unknown.any() else None,
        groups=_groups(design, subjects),
    ), subjects.influence.table(cohort.index.get("remarks", {}))


def _groups(design: Design, subjects: CohortFit) -> Groups | None:
    sizes = np.bincount(design.units)
    return Groups(len(sizes), int(sizes.max()), subjects.grouped[-1].layout.correlation) if subjects.grouped else None


def _require_alike(design: Design, exposures: tuple[int, ...]) -> None:
    """Exposures that share an indicator are tested against one set of null maps."""
    units = design.units
    first = np.unique(units, return_index=True)[1][units]
    if len({bool((design.matrix[:, e] != design.matrix[first, e]).any()) for e in exposures}) > 1:
        raise InputError(
            "Exposures that vary within groups can't share an indicator with those that don't, as their noise differs.",
            "indicator",
        )


def _unsuited(settings: Settings, design: Design, fit: Voxelwise) -> Iterator[str]:
    """Warnings that a sampler assumes what these data do not bear out."""
    n, k = design.matrix.shape
    if settings.offers.sampled and n - k < _FEW_SUBJECTS:
        yield (
            f"With only {n} subjects the noise level is itself uncertain, which the posterior "
            "does not allow for: PIP and the intervals are overconfident."
        )
    if settings.variant == "authors" and not design.terms.one_sample:
        origin = np.append(-design.offsets[:-1], 1)
        variance = origin @ np.linalg.solve(design.matrix.T @ design.matrix, origin) * n / fit.count
        share = float(np.mean(np.abs(origin @ fit.coefficients) > 4 * fit.residual_sd * np.sqrt(variance)))
        if share > 0.01:
            yield (
                f"The authors' variant has no intercept, but the images clearly need one at {share:.0%} of voxels. "
                "There, the effect map takes up the image's mean and is wrong. Use the paper variant."
            )


def _fit_blocks(
    fit: Voxelwise,
    nulls: np.ndarray,
    prior: np.ndarray,
    space: Space,
    sizes: list[int],
    settings: Settings,
    pool: Pool,
    report: Report,
) -> tuple[Block, ...]:
    starts = np.cumsum([0, *sizes]).tolist()
    z = np.array([t_to_z(fit.t(e), fit.df_of(e)) for e in range(len(fit.covariance))])
    parts = map(slice, starts, starts[1:])
    tasks = [
        BlockTask(at.start, space.grid.flattened(space.voxels[at]), nulls[:, at], fit.count[at], z[:, at], prior[at])
        for at in parts
    ]
    return tuple(
        pool.stage("Fitting the smooth basis", report, partial(fit_block, settings, space.grid.step_mm, {}), tasks)
    )


def _read_maps(layout: Layout, settings: Settings, scope: Scope) -> dict[str, np.ndarray]:
    """The prior and the truth, flat on the grid. They are read first, so that a bad one fails before long work."""
    paths = {name: path for name, path in settings.paths().items() if name in ("prior_inclusion", "truth")}
    return {name: read_map(path, layout.grid, scope, name, nearest=True).ravel() for name, path in paths.items()}


def _given_prior(
    settings: Settings, maps: dict[str, np.ndarray], space: Space, like: Model | None
) -> np.ndarray | None:
    """π, or None if it is to be learnt."""
    if settings.prior == AUTO:
        return None
    if not isinstance(settings.prior, str):
        return np.full(len(space.voxels), settings.prior)
    if like:
        return like.indicators[0].prior
    prior = maps["prior_inclusion"][space.voxels].astype(float)
    if bad := int((~((prior >= 0) & (prior < 1))).sum()):
        raise InputError(
            f"{settings.prior_inclusion} is missing, negative or 1 and above at {bad:,} voxels, "
            f"{bad / len(prior):.0%} of the analysis mask. A prior probability must be at least 0 and below 1.",
            "prior_inclusion",
        )
    return prior
