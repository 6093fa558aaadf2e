"""The second step: from `Estimates` to an `Inference`. It is a pure function of its arguments."""

from dataclasses import replace

import numpy as np

from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.scores import t_to_z, unskewed
from sbios_engine.infer.calibration import calibrate
from sbios_engine.infer.inference import Inference
from sbios_engine.infer.shared_noise import is_shared, remove_shared_noise
from sbios_engine.pool import Pool, Report
from sbios_engine.space.space import Space


def infer(
    estimates: Estimates, exposures: tuple[int, ...], space: Space, seed: int, pool: Pool, report: Report
) -> Inference:
    contrast, nulls = estimates.contrast(exposures), estimates.null_maps(exposures)
    fit = replace(estimates.fits.weighted, df=estimates.fits.weighted.df_of(*exposures))
    correction = local = None
    if estimates.fits.weight_range and is_shared(nulls, space):
        report("Taking out shared noise", 0, 0)
        correction, local = remove_shared_noise(fit, nulls, contrast, estimates.df(exposures), space)
        fit, nulls = local.applied_to(fit, exposures), local.null_maps(nulls)
    scores, information = fit.along(contrast)
    skewness = (estimates.shares(contrast) ** 3).sum(axis=1, keepdims=True) * estimates.noise.skewness
    z = unskewed(t_to_z(scores * np.sqrt(information), fit.df), skewness / np.sqrt(information))
    calibration, region_p, prior = calibrate(z, nulls, space, seed, pool, report)
    return Inference(exposures, contrast.factor, float(region_p.min()), region_p, prior, calibration, correction, local)


def reported_nulls(estimates: Estimates, inference: Inference) -> np.ndarray:
    """(m, p) null maps with the noise of the estimate that is reported."""
    nulls = estimates.null_maps(inference.exposures)
    return inference.local.null_maps(nulls) if inference.local else nulls
