"""Fitting a screen's exposures: together where their subjects and their noise are the same, and otherwise alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.design.formula import GLOBAL
from sbios_engine.design.terms import Terms
from sbios_engine.errors import InputError
from sbios_engine.estimate.cohort_pass import CohortPass
from sbios_engine.estimate.estimating import estimate
from sbios_engine.estimate.least_squares import VoxelFits
from sbios_engine.estimate.many_designs import DirectionFits, PaddedDesign, bytes_for, fit_designs
from sbios_engine.estimate.mask import Mask, analysis_mask
from sbios_engine.estimate.robust import Carriers, RobustErrors, is_in_doubt, measure_errors, robust_errors
from sbios_engine.estimate.voxelwise import Voxelwise
from sbios_engine.estimate.weights import why_plain
from sbios_engine.infer.analysis import Analyst
from sbios_engine.infer.looks import Estimated
from sbios_engine.infer.screening import Looks, Screened, SharedMixtures, screen_alone
from sbios_engine.infer.shared_noise import is_shared
from sbios_engine.pool import Pool, Report
from sbios_engine.run.intake import with_global_means
from sbios_engine.settings import Settings
from sbios_engine.studies.screen_exposures import ScreenDesigns

FEWEST_DF, MOST_COLUMNS = 300, 10  # for an exposure to share a pass
LEAST_SHARE = 0.8  # of a pass's subjects, that each of its exposures must have
_OTHER_MASK = 0.01  # the share of voxels by which an exposure's own mask may differ from the shared one
_OTHER_VARIANCE, _OTHER_VARIANCES = 0.05, 0.08  # the same for its noise: on average, and as a root mean square
_MOST_EXPLAINED = 0.05  # of the variance at the average voxel; more would reach the shared weights
_PASS_BYTES = 2**28
_AT_ONCE = 2  # exposures whose null maps are held
_STAND_IN = 52  # a random stream


@dataclass(frozen=True)
class Fitted:
    screened: Screened
    mean_effect: float  # NaN for a joint test
    mean_effect_se: float
    shared: bool
    warnings: tuple[str, ...]


def fit_alone(designs: ScreenDesigns, exposure: str, pool: Pool, report: Report) -> Fitted:
    """With the very numbers of its run."""
    cohort, settings = designs.cohort, designs.settings_of(exposure)
    design = with_global_means(designs.of(exposure), cohort, designs.table, settings, pool, report)
    exposures = _as_one_test(design)
    subjects = CohortPass.of(cohort, design, np.arange(len(cohort.layout.voxels)), settings, pool, report)
    estimates, mask = estimate(subjects, cohort.layout, settings, [exposures])
    residuals = partial(subjects.residuals, mask.rows, estimates.fits.weighted)
    errors = robust_errors(estimates, [exposures], subjects.influence.variances, residuals, pool, report)
    own = Estimated.of(estimates, exposures, errors=errors.get(exposures))
    fit, nulls = own.fit, own.nulls
    looks = Looks.at(own, mask.space, settings.noise, subjects.weighted and is_shared(nulls, mask.space))
    screened = screen_alone(looks, own, Analyst(mask.space, False, settings.seed, pool, report), settings.alpha)
    mean = _mean_effect(own, fit.coefficients[0], np.ones(len(mask.rows), bool))
    return Fitted(screened, *mean, False, (*design.warnings, *mask.warnings))


def _as_one_test(design: Design) -> tuple[int, ...]:
    if design.mixes_within_and_between:
        raise InputError(
            "Some of its columns vary within groups and some don't, so they can't be tested as one. Use `sbios fit`.",
            "exposure",
        )
    return tuple(range(design.terms.n_exposures))


def can_share(design: Design) -> bool:
    n, k = design.matrix.shape
    simple = design.groups is None and not design.terms.one_sample
    return simple and n - k >= FEWEST_DF and design.terms.n_exposures <= MOST_COLUMNS


def teams(cases: dict[str, np.ndarray]) -> list[list[str]]:
    """Sets of exposures whose complete cases, as masks over the cohort, are nearly the same."""
    found: list[tuple[np.ndarray, list[str]]] = []
    for name in sorted(cases, key=lambda name: (-cases[name].sum(), name)):
        own = cases[name]  # the fewest yet, so it is enough that these are most of the union
        team = next((one for one in found if own.sum() >= LEAST_SHARE * (one[0] | own).sum()), None)
        if team is None:
            found.append((own.copy(), [name]))
        else:
            team[0][own] = True
            team[1].append(name)
    return [names for _, names in found if len(names) > 1]


def fit_together(
    designs: ScreenDesigns, cases: dict[str, np.ndarray], pool: Pool, report: Report
) -> Iterator[tuple[str, Fitted]]:
    """Those of a team of exposures that the shared noise turns out to suit."""
    cohort, settings = designs.cohort, designs.settings_of("intercept")
    union = np.logical_or.reduce(list(cases.values()))
    design = designs.built("intercept", [one for one, held in zip(cohort.subjects, union, strict=True) if held])
    design = with_global_means(design, cohort, designs.table, settings, pool, report)
    rows = np.arange(len(cohort.layout.voxels))
    subjects = CohortPass.of(cohort, _with_stand_in(design, settings.seed), rows, settings, pool, report)
    if why_plain(subjects.influence.sums, FEWEST_DF) or subjects.why_plain:
        return
    fitted = subjects.fit(settings.seed)
    inflation, mask = subjects.inflation(fitted), analysis_mask(cohort.layout, fitted, subjects.design.terms, settings)
    # An exposure with fewer subjects needs fewer of them at a voxel, so its mask may reach beyond the shared one.
    least = settings.min_coverage * min(own.sum() for own in cases.values())
    rows = np.union1d(mask.rows, np.flatnonzero((fitted.codes == 1) & (fitted.plain.count > least)))
    centres, scales, fitted = fitted.plain.mean[rows], fitted.weighted.residual_sd[rows], fitted.take(mask.rows)
    analyst = Analyst(mask.space, False, settings.seed, pool, report)
    team = _Team(
        settings,
        subjects,
        fitted,
        mask,
        np.searchsorted(rows, mask.rows),
        scales,
        subjects.null_contrasts(settings.seed),
        subjects.weighted and is_shared(fitted.nulls, mask.space),
        inflation,
    )
    mixtures, roots = SharedMixtures(fitted.weighted, fitted.nulls, analyst), subjects.regression.roots[-1]
    for own in _passes(designs, list(cases), design, len(rows)):
        names, errors = list(own), team.errors(own, {name: cases[name][union] for name in own})
        padded = [PaddedDesign.of(one.matrix, one.terms.n_exposures, cases[x][union], roots) for x, one in own.items()]
        fits = fit_designs(subjects.sampling.batches, rows, centres, scales, roots, padded, pool, report)
        for start in range(0, len(names), _AT_ONCE):
            few = slice(start, start + _AT_ONCE)
            seen = list(pool.local(team.see, zip(padded[few], fits[few], map(errors.get, names[few]), strict=True)))
            for name in names[few]:
                if found := seen.pop(0):
                    screened = mixtures.screen(found.looks, found.nulls, name not in errors, settings.alpha)
                    yield name, Fitted(screened, *found.mean, True, own[name].warnings)


def _with_stand_in(design: Design, seed: int) -> Design:
    """The confounders, with a random exposure, since a pass needs one. It costs a degree of freedom."""
    drawn = np.random.default_rng([seed, _STAND_IN]).standard_normal(len(design.subjects))
    column = drawn[np.argsort(np.argsort(design.subjects))] - drawn.mean()
    terms = Terms(("the exposures", *design.terms.names), 1, ("",), {})
    matrix, offsets = np.column_stack([column, design.matrix]), np.append(0.0, design.offsets)
    return replace(design, matrix=matrix, terms=terms, offsets=offsets, recipe=None)


def _passes(designs: ScreenDesigns, names: list[str], common: Design, n_voxels: int) -> Iterator[dict[str, Design]]:
    """As many designs at a time as memory allows. Their images' means are those of `common`."""
    variables, held, size = common.require_recipe().variables, dict[str, Design](), 0
    for name in names:
        design = designs.of(name)
        if design.awaits_images and GLOBAL not in variables:
            continue
        if design.awaits_images:
            means = dict(zip(common.subjects, variables[GLOBAL].values.tolist(), strict=True))
            design = designs.built(name, design.subjects, means)
        held[name] = design
        size += bytes_for(len(common.subjects), design.matrix.shape[1], design.terms.n_exposures, n_voxels)
        if size > _PASS_BYTES:
            yield held
            held, size = {}, 0
    if held:
        yield held


@dataclass(frozen=True, eq=False)
class _Seen:
    looks: Looks
    nulls: np.ndarray
    mean: tuple[float, float]


@dataclass(frozen=True, eq=False)
class _Team:
    """The fit of the confounders alone, to all of a team's subjects."""

    settings: Settings
    subjects: CohortPass
    fitted: VoxelFits  # in the mask
    mask: Mask
    inside: np.ndarray  # where the mask's voxels lie among those that each exposure is fitted at
    scales: np.ndarray  # at those, this fit's residual sd, which is the unit of the exposures' fits
    contrasts: np.ndarray  # (n, m) of the null maps
    shares_noise: bool
    inflation: float  # of the standard errors, since the weights are estimated

    def errors(self, designs: dict[str, Design], cases: dict[str, np.ndarray]) -> dict[str, RobustErrors]:
        """Return the robust errors of those exposures that need them, from this fit's residuals."""
        subjects, doubted = self.subjects, {}
        for name, design in designs.items():
            roots, exposures = subjects.regression.roots[-1][cases[name]], _as_one_test(design)
            if is_in_doubt(design.matrix, roots, exposures, subjects.influence.variances[cases[name]]):
                doubted[name] = Carriers.of(design.matrix * roots[:, None], exposures).among(cases[name])
        residuals = subjects.residuals(self.mask.rows, self.fitted.weighted)
        return measure_errors(residuals, doubted, subjects.sampling.pool, subjects.sampling.report) if doubted else {}

    def see(self, fitted: tuple[PaddedDesign, DirectionFits, RobustErrors | None]) -> _Seen | None:
        """None if the exposure's own mask or noise is not the shared one."""
        (design, everywhere, errors), settings, common = fitted, self.settings, self.fitted.weighted
        n, k = int(design.present.sum()), design.columns.shape[1]
        own_mask = (everywhere.df > 0) & (everywhere.count > settings.min_coverage * n + 1e-9)
        fits, usable = everywhere.take(self.inside), own_mask[self.inside]
        if own_mask.sum() + len(usable) - 2 * usable.sum() > _OTHER_MASK * len(usable):
            return None
        df, solution = np.maximum(fits.df, 1), fits.solution * usable
        variance = np.where(usable, fits.residual / df, 1.0)
        explained = (solution * fits.cross).sum(axis=0) / common.df
        if not _same_noise(variance, explained):
            return None

        back, sd = np.linalg.inv(design.contrast.factor), np.sqrt(variance) * common.residual_sd
        inverse = np.where(usable, fits.inverse, 1e12 * np.eye(len(back))[..., None]).astype(float)
        covariance = np.einsum("ab,bcp,dc->adp", back, inverse, back)
        fit = Voxelwise(
            back @ solution * common.residual_sd,
            covariance,
            sd * self.inflation,
            common.image_sd,
            common.mean,
            fits.count,
            df,
        )
        nulls = self._without_effect(design, fits.cross * usable, sd)
        own = Estimated(fit, design.contrast, nulls, float(n - k), False, self.fitted.skewness, design.directions.T)
        own = replace(own, errors=errors)
        looks = Looks.at(own, self.mask.space, settings.noise, self.shares_noise)
        return _Seen(looks, nulls, _mean_effect(own, (back[0] @ everywhere.solution * self.scales)[own_mask], usable))

    def _without_effect(self, design: PaddedDesign, cross: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The null maps of contrasts that are orthogonal to this exposure too."""
        common = self.fitted.weighted
        along = cross * np.sqrt(self.subjects.df[0] / common.df)
        along, scale = along.astype(np.float32), (common.residual_sd / sd).astype(np.float32)
        nulls = self.fitted.nulls.copy()
        for row, overlap in zip(nulls, (self.contrasts.T @ design.directions).astype(np.float32), strict=True):
            row -= np.einsum("e,ep->p", overlap, along)
            row *= scale
        return nulls


def _same_noise(own: np.ndarray, explained: np.ndarray) -> bool:
    """Of variances, as shares of the common one. That holds the subjects who lack the exposure, and its effect."""
    excess = (1 - explained) / own - 1
    alike = abs(excess.mean()) <= _OTHER_VARIANCE and np.sqrt(np.mean(excess**2)) <= _OTHER_VARIANCES
    return bool(alike and explained.mean() <= _MOST_EXPLAINED)


def _mean_effect(own: Estimated, effects: np.ndarray, usable: np.ndarray) -> tuple[float, float]:
    """The mean of `effects`, and the spread of that mean over the null maps."""
    if len(own.contrast.exposures) > 1:
        return math.nan, math.nan
    spread = np.sqrt(np.einsum("mp,mp->p", own.nulls, own.nulls) / len(own.nulls) + 1e-12)
    fit = own.errors.applied_to(own.fit, (0,)) if own.errors else own.fit
    means = own.nulls @ (fit.standard_error(0) / spread * usable / usable.sum()).astype(np.float32)
    return float(effects.mean()), float(np.sqrt(np.mean(np.square(means, dtype=float))))
