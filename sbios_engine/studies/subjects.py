"""Summaries that go back to the subjects' own images."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.result.derived import coefficients
from sbios_engine.result.result import Result
from sbios_engine.run.intake import Subjects
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings

_LEAST_NOISE = 0.05  # share of the residual variance, so that a smooth fit is not extrapolated without bound


def completed_image(
    folder: Path | str, result: Result, subject: str, scope: Scope = ANYWHERE, moved: Path | str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A subject's image over the analysis mask, and which voxels of it are imputed.

    An imputed value is the model's mean: the fitted effects, plus η given the subject's observed
    residuals in the same block. It has no noise added. mua has no η, so it gives the effects alone.
    `moved` is where the cohort now lies, if the run can't find it.
    """
    subjects, model = Subjects.of(result.model, Path(folder), scope), result.model
    if moved is not None:
        subjects = subjects.at(moved, scope)
    if subject not in subjects.design.subjects:
        raise InputError(f"Subject {subject} is not in this analysis.")
    cohort = subjects.open_cohort(Path(folder), scope)
    row = subjects.design.subjects.index(subject)
    own = cohort.batches_of(subjects.design).take(np.array([row]))
    values = own.read(cohort.layout.rows_of(model.space.voxels))[:, 0].astype(float)
    missing, sd = np.isnan(values), model.fits.plain.residual_sd
    fitted = subjects.design.matrix[row] @ coefficients(model, result.posterior)
    residuals = (values - fitted) / sd
    for block, functions in zip(model.basis.blocks, model.basis.slices, strict=True):
        gaps, variance = missing[block.voxels], model.basis.residual_variance[functions]
        if gaps.any() and not gaps.all():
            # Standardised residuals have variance 1 a voxel; what the basis does not hold of that is ε.
            noise = max((len(gaps) - variance.sum()) / max(len(gaps) - len(variance), 1), _LEAST_NOISE)
            seen = block.vectors[~gaps].astype(float)
            precision = seen.T @ seen + np.diag(noise / np.maximum(variance - noise, 1e-6))
            eta = np.linalg.solve(precision, seen.T @ residuals[block.voxels][~gaps])
            fitted[block.voxels] += block.vectors @ eta * sd[block.voxels]
    return np.where(missing, fitted, values), missing


def without(folder: Path, result: Result, subjects: Collection[str], scope: Scope = ANYWHERE) -> Settings:
    """The settings that fit a run again without some subjects, on the images that it has already prepared."""
    settings, cohort = result.settings, Subjects.load(folder, scope).open_cohort(folder, scope)
    settings = settings.replace(exclude=(*settings.exclude, *subjects))
    if settings.table is None or Path(settings.table).is_file():
        return settings.replace(cohort=cohort.folder)
    return settings.replace(table=cohort.folder, cohort=None)
