"""From a prepared cohort and a design to the model: estimate, infer, and fit the basis."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sbios_engine.basis.basis import fit_blocks, measure_basis
from sbios_engine.design.design import Design
from sbios_engine.errors import InputError
from sbios_engine.estimate.cohort_pass import CohortPass
from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.estimating import estimate, unsuited
from sbios_engine.infer.calibration import USUAL_ALPHA
from sbios_engine.infer.inferring import infer
from sbios_engine.infer.procedure import Hypothesis, Procedure
from sbios_engine.infer.rules import calibrated
from sbios_engine.model import Model, Remarks
from sbios_engine.pool import Pool, Report
from sbios_engine.run.given import GivenMaps
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import Cohort


@dataclass(frozen=True, eq=False)
class Built:
    model: Model
    estimates: Estimates
    influence: pd.DataFrame  # each subject's weight and influence


def build_model(
    cohort: Cohort,
    design: Design,
    settings: Settings,
    procedure: Procedure,
    pool: Pool,
    report: Report,
    scope: Scope,
    like: Model | None = None,
) -> Built:
    """`design` has its subjects in the cohort's order. `like` lends its mask, its basis, and a prior that was given."""
    layout, questions = cohort.layout, _questions(design, settings)
    if like:
        given = GivenMaps.of_model(like, settings)
        rows, within = layout.rows_of(like.space.voxels), (like.space, [b.stop - b.start for b in like.basis.blocks])
        settings = settings.replace(min_coverage=0)
    else:
        given, rows, within = GivenMaps.read(layout.grid, settings, scope), np.arange(len(layout.voxels)), None
    subjects = CohortPass.of(cohort, design, rows, settings, pool, report)
    estimates, mask = estimate(subjects, layout, settings, questions, within)
    space, prior = mask.space, given.prior(mask.space, settings)

    inferences = tuple(
        infer(estimates, Hypothesis(one), space, procedure, settings.seed, pool, report) for one in questions
    )
    if prior is not None:
        inferences = tuple(replace(one, prior=prior) for one in inferences)

    blocks = like.basis.blocks if like else ()
    if settings.offers.sampled and not blocks:
        blocks = fit_blocks(estimates, inferences, space, mask.block_sizes, settings, pool, report)

    warnings = [*design.warnings, *mask.warnings, *given.warnings(space)]
    for one in inferences:
        warnings += subjects.warnings(one.exposures, mask.rows[calibrated(one, space, USUAL_ALPHA)])
    warnings += [*unsuited(settings, design, estimates.fits), *cohort.index["warnings"]]
    notes = [*design.notes, *mask.notes, *cohort.index["notes"]]
    remarks = Remarks(design.dropped, mask.dropped, tuple(dict.fromkeys(notes)), tuple(dict.fromkeys(warnings)))
    basis = measure_basis(blocks, estimates, inferences)
    model = Model(
        space, design.terms, design.subjects, estimates.fits, inferences, basis, remarks, procedure, given.truth(space)
    )
    return Built(model, estimates, subjects.influence.table(cohort.index.get("remarks", {})))


def _questions(design: Design, settings: Settings) -> list[tuple[int, ...]]:
    """The exposures that are tested together, for each indicator."""
    each = tuple(range(design.terms.n_exposures))
    if settings.indicator != "shared":
        return [(exposure,) for exposure in each]
    # They are tested against one set of null maps.
    if len({_varies_within_groups(design, exposure) for exposure in each}) > 1:
        raise InputError(
            "Exposures that vary within groups can't share an indicator with those that don't, as their noise differs.",
            "indicator",
        )
    return [each]


def _varies_within_groups(design: Design, exposure: int) -> bool:
    first_row = np.unique(design.units, return_index=True)[1][design.units]
    return bool((design.matrix[:, exposure] != design.matrix[first_row, exposure]).any())
