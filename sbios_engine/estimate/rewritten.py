"""The `Estimates` of the same model written another way, with no pass over the subjects."""

from dataclasses import replace

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.estimate.covariance import Covariance
from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.influence import Influence
from sbios_engine.estimate.least_squares import Regression
from sbios_engine.estimate.voxelwise import Voxelwise


def can_rewrite(estimates: Estimates, rows: np.ndarray) -> bool:
    """Whether these sums (q, k) of the coefficients, and their covariance, are known at every voxel."""
    covariances, unknown = estimates.noise.covariances, estimates.fits.unknown
    if not covariances or not all(one.is_whole for one in covariances):
        return False
    return unknown is None or not unknown[rows.any(axis=0)].any()


def rewritten(estimates: Estimates, design: Design, change: np.ndarray) -> Estimates:
    """For `design`, whose coefficients are `change` (k, k) times the old ones."""
    fits, noise, count = estimates.fits, estimates.noise, design.terms.n_exposures
    covariances = tuple(replace(one, unwhiten=change @ one.unwhiten) for one in noise.covariances)

    def anew(fit: Voxelwise, covariance: Covariance) -> Voxelwise:
        corner = covariance.along(np.eye(count, len(change)))
        return replace(fit, coefficients=change @ fit.coefficients, **corner)

    plain = anew(fits.plain, covariances[0])
    weighted = anew(fits.weighted, covariances[-1]) if fits.weight_range else plain
    unknown = None if fits.unknown is None else (change != 0) @ fits.unknown
    rows = design.matrix * noise.roots[:, None]
    return Estimates(
        replace(fits, plain=plain, weighted=weighted, gram=design.matrix.T @ design.matrix, unknown=unknown),
        replace(noise, rows=rows, whitened_rows=rows, df=np.full(count, noise.df[0]), covariances=covariances),
    )


def influence_of(estimates: Estimates, design: Design) -> Influence:
    """A subject's residuals are the same however the model is written."""
    regression = Regression.of(design.matrix, design.terms.n_exposures, estimates.noise.roots**2, 0, False)
    return Influence.of(design, regression, estimates.noise.residuals)
