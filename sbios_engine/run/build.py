"""From a prepared cohort and a design to the model, in two passes over the subjects."""

from functools import partial

import numpy as np

from sbios_engine.basis.block_pass import BlockTask, Shared, summarise_block
from sbios_engine.calibrate.sign_flips import Contrast, corrected_p, draw_flips
from sbios_engine.errors import InputError
from sbios_engine.estimate.least_squares import DROP_REASONS, fit_voxels, take
from sbios_engine.inputs.images.reading import read_map
from sbios_engine.inputs.tables.design import Design
from sbios_engine.model import Indicator, Model
from sbios_engine.pool import Pool, Report
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.space.partition import arrange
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
) -> Model:
    """`design` has its subjects in the cohort's order. `like` lends its mask, basis and prior."""
    layout, batches, n_exposures = cohort.layout, cohort.batches(design.subjects), design.terms.n_exposures
    maps = {} if like else _read_maps(layout, settings, scope)
    rows = layout.rows_of(like.space.voxels) if like else np.arange(len(layout.voxels))
    least = 0.0 if like else settings.min_coverage
    fit, codes = fit_voxels(batches, rows, design.matrix, n_exposures, pool, report, least, settings.zero_fill)
    dropped = {reason: count for code, reason in DROP_REASONS.items() if (count := int((codes == code).sum()))}
    notes, warnings = list(design.notes), list(design.warnings)
    if like:
        space, sizes, prior = like.space, [b.stop - b.start for b in like.blocks], like.prior_inclusion
    else:
        space, rows, sizes = _analysis_mask(layout, np.flatnonzero(codes == 0), dropped, settings)
        fit, prior = take(fit, rows), _prior_inclusion(settings, maps, space)
        empty = [name for name in layout.region_names if name not in set(space.region_names)]
        if empty and space.atlas != "none":
            notes.append(f"{len(empty)} regions have no voxel left in the analysis mask: {', '.join(empty[:40])}.")

    each = tuple(range(n_exposures))
    groups = [each] if settings.indicator == "shared" else [(e,) for e in each]
    sums, indicators = [], []
    if settings.offers.sampled:
        flips = draw_flips(len(design.subjects), settings.seed)
        contrasts = tuple(Contrast.of(design.matrix, group, flips) for group in groups)
        shared = Shared(batches, design.matrix, contrasts, flips, space.grid.step_mm, settings)
        starts, points = np.cumsum([0, *sizes]).tolist(), space.points()
        tasks = [
            BlockTask(part.start, rows[part], points[part], take(fit, part), like.blocks[b] if like else None)
            for b, part in enumerate(map(slice, starts, starts[1:]))
        ]
        sums = list(pool.stage("Fitting the smooth basis", report, partial(summarise_block, shared), tasks))
        for g, contrast in enumerate(contrasts):
            by_block = corrected_p(np.stack([block.statistics[g] for block in sums]))
            by_region = np.minimum.reduceat(np.repeat(by_block, sizes), space.region_starts)
            if len(sums) < len(space.region_names):
                by_region[:] = np.nan
            indicators.append(Indicator(contrast.exposures, contrast.factor, float(by_block.min()), by_region))
        if len(design.matrix) - design.matrix.shape[1] < _FEW_SUBJECTS:
            warnings.append(
                f"With only {len(design.subjects)} subjects the noise level is itself uncertain, which the posterior "
                "does not allow for: PIP and the intervals are overconfident."
            )

    return Model(
        space=space,
        terms=design.terms,
        gram=design.matrix.T @ design.matrix,
        voxelwise=fit,
        coverage=fit.count / len(design.subjects),
        blocks=tuple(block.block for block in sums),
        score_variance=np.concatenate([np.empty(0)] + [block.score_variance for block in sums]),
        indicators=tuple(indicators),
        prior_inclusion=prior,
        truth=np.nan_to_num(maps["truth"][space.voxels]) if "truth" in maps else None,
        subjects=design.subjects,
        dropped_subjects=design.dropped,
        dropped_voxels=dropped,
        notes=tuple(dict.fromkeys([*notes, *cohort.index["notes"]])),
        warnings=tuple(dict.fromkeys([*warnings, *cohort.index["warnings"]])),
    )


def _analysis_mask(
    layout: Layout, kept: np.ndarray, dropped: dict[str, int], settings: Settings
) -> tuple[Space, np.ndarray, list[int]]:
    """The mask in block order, its rows in the store, and the blocks' sizes."""
    if not len(kept):
        reasons = "; ".join(f"{count:,}: {reason}" for reason, count in dropped.items())
        raise InputError(
            f"No voxel is left to analyse ({reasons}). Check the masks, --zeros and --min-coverage.", "min_coverage"
        )
    if settings.kernel == "hermite":
        blocks = [np.arange(len(kept))]
    else:
        blocks = arrange(layout.grid.to_mm(layout.voxels[kept]), layout.region[kept], settings.block_size)
    rows = kept[np.concatenate(blocks)]
    present, region = np.unique(layout.region[rows], return_inverse=True)
    names = tuple(layout.region_names[i] for i in present)
    space = Space(layout.grid, layout.voxels[rows], region, names, layout.atlas, layout.in_mni)
    return space, rows, [len(block) for block in blocks]


def _read_maps(layout: Layout, settings: Settings, scope: Scope) -> dict[str, np.ndarray]:
    """The prior and the truth, flat on the grid. They are read first, so that a bad one fails before long work."""
    paths = {name: path for name, path in settings.paths().items() if name in ("prior_inclusion", "truth")}
    return {name: read_map(path, layout.grid, scope, name, nearest=True).ravel() for name, path in paths.items()}


def _prior_inclusion(settings: Settings, maps: dict[str, np.ndarray], space: Space) -> np.ndarray:
    if not isinstance(settings.prior_inclusion, str):
        return np.full(len(space.voxels), settings.prior_inclusion)
    prior = maps["prior_inclusion"][space.voxels].astype(float)
    if bad := int((~((prior >= 0) & (prior < 1))).sum()):
        raise InputError(
            f"{settings.prior_inclusion} is missing, negative or 1 and above at {bad:,} voxels of the analysis mask. "
            "A prior inclusion probability must be at least 0 and below 1.",
            "prior_inclusion",
        )
    return prior
