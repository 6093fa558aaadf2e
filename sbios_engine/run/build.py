"""From a prepared cohort and a design to the model: estimate, infer, and fit the basis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from sbios_engine.basis.basis import Basis, fit_blocks, measure_basis
from sbios_engine.design.design import Design
from sbios_engine.design.disclosure import dominant_subjects, withheld_columns
from sbios_engine.design.joint_terms import is_difference, joint_terms
from sbios_engine.design.questions import Question
from sbios_engine.design.terms import Terms
from sbios_engine.errors import InputError
from sbios_engine.estimate.cohort_pass import CohortPass
from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.estimating import estimate, unsuited
from sbios_engine.estimate.residual_maps import ResidualMaps
from sbios_engine.estimate.rewritten import influence_of
from sbios_engine.estimate.robust import RobustErrors, robust_errors
from sbios_engine.infer.calibration import USUAL_ALPHA
from sbios_engine.infer.inference import Hypothesis
from sbios_engine.infer.inferring import infer, pooled
from sbios_engine.infer.noise_fields import noise_fields
from sbios_engine.infer.rules import calibrated
from sbios_engine.infer.sizes import effect_sizes
from sbios_engine.inputs.atlases.places import load_anatomy
from sbios_engine.inputs.tables.cells import some
from sbios_engine.memory import release_freed
from sbios_engine.model import JointTest, Model, Remarks
from sbios_engine.pool import Pool, Report
from sbios_engine.posterior.diagnostics import load_diagnostics
from sbios_engine.run.given import GivenMaps
from sbios_engine.settings import AUTO, Settings
from sbios_engine.space.space import Space
from sbios_engine.store.cohort import Cohort

Errors = dict[tuple[int, ...], RobustErrors]  # by the exposures that are tested together


@dataclass(frozen=True, eq=False)
class Built:
    model: Model  # with no basis yet
    estimates: Estimates
    influence: pd.DataFrame  # each subject's weight and influence
    block_sizes: list[int]

    def warning_of(self, warnings: list[str]) -> "Built":
        """Return a copy whose model also has these warnings."""
        return replace(self, model=replace(self.model, remarks=self.model.remarks.with_own(warnings)))


@dataclass(frozen=True, eq=False)
class Builder:
    design: Design  # with its subjects in the cohort's order
    settings: Settings
    given: GivenMaps
    pool: Pool
    report: Report
    question: Question | None = None  # for an answer, whose design has the question's rows as its exposures

    def from_cohort(self, cohort: Cohort, like: Model | None = None) -> Built:
        """`like` lends its mask, for a check, which needs no more than the selection."""
        layout, design, settings = cohort.layout, self.design, self.settings
        rows, within = np.arange(len(layout.voxels)), None
        if like:
            rows, within = layout.rows_of(like.space.voxels), (like.space, like.basis.block_sizes)
            settings = settings.replace(min_coverage=0)
        self.pool.begin(partial(load_anatomy, layout.atlas))
        together = [*self._indicators(), *joint_terms(design)]
        subjects = CohortPass.of(cohort, design, rows, settings, self.pool, self.report)
        estimates, mask = estimate(subjects, layout, settings, together, within)

        notes = [*design.notes, *mask.notes, *cohort.index["notes"]]
        warnings = [*design.warnings, *mask.warnings, *cohort.index["warnings"]]
        influence = subjects.influence.table(cohort.index.get("remarks", {}))
        if like is None and (damage := subjects.damage(mask.rows, mask.space, estimates.fits.plain)):
            warnings += damage.warnings()
            influence = influence.join(damage.columns())
        remarks = Remarks(design.dropped, mask.dropped, tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(warnings)))
        residuals = partial(subjects.residuals, mask.rows, estimates.fits.weighted)
        errors = self._errors(estimates, subjects.influence.variances, residuals)
        model, about_subjects = self._inferred(estimates, errors, mask.space, remarks, in_full=like is None), []
        for one in model.inferences:
            selected = mask.rows[calibrated(one, mask.space, USUAL_ALPHA)]
            about_subjects += subjects.warnings(
                one.exposures, selected, bool(one.errors) and not settings.offers.published
            )
        model = replace(model, remarks=model.remarks.with_own(about_subjects))
        return Built(model, estimates, influence, mask.block_sizes)

    def from_estimates(
        self, estimates: Estimates, run: Model, remarks_on_images: dict[str, str], open_cohort: Callable[[], Cohort]
    ) -> Built:
        """`estimates` are `run`'s, rewritten for this design. The cohort is opened only for robust errors."""

        def residuals() -> ResidualMaps:
            cohort, fit = open_cohort(), estimates.fits.weighted
            stored = cohort.batches_of(self.design), cohort.layout.rows_of(run.space.voxels)
            return ResidualMaps.from_cohort(
                *stored, self.design.matrix, estimates.noise.roots, fit, self.settings.zero_fill
            )

        self.pool.begin(partial(load_anatomy, run.space.atlas))
        influence, about_subjects = influence_of(estimates, self.design), []
        errors = self._errors(estimates, influence.variances, residuals)
        for exposure in range(self.design.terms.n_exposures):
            about_subjects += influence.drivers(exposure, None)
            if estimates.fits.weight_range is None and not errors:
                about_subjects += influence.unequal_variance(exposure)
        model = self._inferred(estimates, errors, run.space, run.remarks.without_own(), in_full=True)
        model = replace(model, remarks=model.remarks.with_own(about_subjects))
        return Built(model, estimates, influence.table(remarks_on_images), run.basis.block_sizes)

    def with_basis(self, built: Built, like: Model | None = None) -> Model:
        """With all else that the sampler starts from. `like` lends its blocks."""
        model, estimates = built.model, built.estimates
        if not self.settings.offers.sampled:
            return model
        self.report("Fitting the smooth basis", 0, 0)
        release_freed()
        self.pool.begin(load_diagnostics)
        pools = self.settings.offers.learns_prior and self.settings.prior == AUTO
        pooling = [self.pool.begin(partial(pooled, one, estimates, model.space)) for one in model.inferences if pools]
        drawing = [
            self.pool.begin(
                partial(noise_fields, estimates.null_maps(one.exposures), one, model.space, self.settings.seed)
            )
            for one in (() if self.settings.offers.published else model.inferences)
        ]
        blocks = like.basis.blocks if like else ()
        if not blocks:
            inputs = estimates, model.inferences, model.space, built.block_sizes, self.settings
            blocks = fit_blocks(*inputs, self.pool, self.report)
        inferences = tuple(wait() for wait in pooling) or model.inferences
        basis, fields = measure_basis(blocks, estimates, inferences), tuple(wait() for wait in drawing)
        return replace(model, inferences=inferences, basis=basis, noise_fields=fields)

    def _errors(self, estimates: Estimates, variances: np.ndarray, residuals: Callable[[], ResidualMaps]) -> Errors:
        tests = dict.fromkeys([*self._indicators(), *(() if self.question else joint_terms(self.design))])
        return robust_errors(estimates, list(tests), variances, residuals, self.pool, self.report)

    def _inferred(self, estimates: Estimates, errors: Errors, space: Space, remarks: Remarks, in_full: bool) -> Model:
        design, settings, question = self.design, self.settings, self.question
        prior, side, family = self.given.prior(space, settings), 0, 1
        if question:
            side, family = question.side, question.family
        release_freed()
        shared = space, settings.noise, settings.seed, self.pool, self.report
        found = {
            one: infer(estimates, Hypothesis(one, side, family), errors.get(one), *shared) for one in self._indicators()
        }
        inferences = tuple(one if prior is None else replace(one, prior=prior) for one in found.values())

        joint_tests, sizes = [], []
        for columns, asked in joint_terms(design).items() if in_full and not question else ():
            inference = found.get(columns) or infer(estimates, Hypothesis(columns), errors.get(columns), *shared)
            joint_tests.append(JointTest(asked, inference))
        if in_full and not (question and question.joint):
            self.report("Measuring effect sizes", 0, 0)
            for exposure in range(design.terms.n_exposures):
                difference = question.is_difference if question else is_difference(design, exposure)
                own_errors = next(one.errors for one in inferences if exposure in one.exposures)
                sizes.append(
                    effect_sizes(estimates, own_errors, exposure, difference, family, space, settings.seed, self.pool)
                )

        own = [*self.given.warnings(space), *unsuited(settings, design, estimates.fits)]
        terms, remarks = self._with_withheld(remarks)
        return Model(
            space,
            terms,
            design.subjects,
            estimates.fits,
            inferences,
            Basis.empty(),
            remarks.with_own(own),
            truth=self.given.truth(space),
            question=question,
            joint_tests=tuple(joint_tests),
            sizes=tuple(sizes),
        )

    def _with_withheld(self, remarks: Remarks) -> tuple[Terms, Remarks]:
        """Mark the columns whose maps would give back a subject, and say so."""
        design, terms = self.design, self.design.terms
        terms = replace(terms, withheld=withheld_columns(design.matrix, terms.n_exposures, design.units))
        if terms.withheld and not self.question:
            note = (
                f"No map is written for {some(terms.names[column] for column in terms.withheld)}, since it would give "
                "back the images of one or two subjects. The fit is adjusted for it all the same."
            )
            remarks = replace(remarks, notes=(*remarks.notes, note))
        # Leaving these out would change the answer, so that is the user's choice.
        if outlying := [design.subjects[row] for row in dominant_subjects(design.matrix, terms.n_exposures)]:
            warning = (
                f"The effect maps largely give back a subject's own image, far out in the exposure: {some(outlying)}. "
                "They are subject-level data: fit again with --exclude, or with a simpler curve, before sharing them."
            )
            remarks = remarks.with_own([warning])
        return terms, remarks

    def _indicators(self) -> list[tuple[int, ...]]:
        """The exposures that are tested together, for each."""
        each = tuple(range(self.design.terms.n_exposures))
        if self.question:
            return [each]
        if self.settings.indicator != "shared":
            return [(exposure,) for exposure in each]
        # They are tested against one set of null maps.
        if self.design.mixes_within_and_between:
            raise InputError(
                "Exposures that vary within groups can't share an indicator with those that don't, as their noise "
                "differs.",
                "indicator",
            )
        return [each]
