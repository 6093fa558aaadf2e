"""The second step: from `Estimates` to an `Inference`. It is a pure function of its arguments."""

import math
from dataclasses import replace

import numpy as np

from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.joint import Whitened, normal_scores, without_skew
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.infer.analysis import Analysis, Analyst
from sbios_engine.infer.calibration import USUAL_ALPHA
from sbios_engine.infer.inference import Inference
from sbios_engine.infer.prior import learnt_prior
from sbios_engine.infer.prior_mean import WIDESPREAD, prior_mean
from sbios_engine.infer.procedure import Hypothesis, Procedure
from sbios_engine.infer.rules import calibrated
from sbios_engine.infer.shared_noise import is_shared, remove_shared_noise
from sbios_engine.infer.whole_brain import WholeBrainTest
from sbios_engine.pool import Pool, Report
from sbios_engine.space.space import Space

LEAST_CORRECTION = 0.1  # of the full one; with less, the local analysis would only repeat the total one
CLEARLY_LARGE = 0.2  # a whole-brain p that further mixtures would hardly bring down to any usual α


def infer(
    estimates: Estimates,
    hypothesis: Hypothesis,
    space: Space,
    procedure: Procedure,
    seed: int,
    pool: Pool,
    report: Report,
) -> Inference:
    exposures, side = hypothesis.exposures, hypothesis.side
    contrast, nulls = estimates.contrast(exposures), estimates.null_maps(exposures)
    weighted = replace(estimates.fits.weighted, df=estimates.fits.df_of(exposures, weighted=True))
    total_z = _scores(estimates, weighted, contrast) * (side or 1)
    allowed = total_z[0] > 0 if side else np.ones(len(space.voxels), bool)

    correction = local = None
    if procedure.local and estimates.fits.weight_range and is_shared(nulls, space):
        report("Taking out shared noise", 0, 0)
        robust = estimates.fits.groups is not None
        correction, local = remove_shared_noise(weighted, nulls, contrast, estimates.df(exposures), robust, space)
        if correction.applied <= LEAST_CORRECTION and not procedure.local_stands_alone:
            local = None

    analyst = Analyst(space, bool(side), procedure.tests_clusters, seed, pool, report)
    analyses: dict[str, Analysis] = {}
    if procedure.total or not local:
        analyses["total"] = analyst.analyse("Calibrating against noise", total_z, nulls, allowed)
    if local:
        local_z = _scores(estimates, local.applied_to(weighted, exposures), contrast) * (side or 1)
        if not procedure.local_stands_alone:
            allowed = allowed & ((local_z * total_z).sum(axis=0) > 0)
        analyses["local"] = analyst.analyse("Calibrating beyond shared noise", local_z, local.null_maps(nulls), allowed)

    if _test(analyses, procedure, hypothesis).p < CLEARLY_LARGE:
        analyses = {name: analyst.refined("Testing the whole brain", one) for name, one in analyses.items()}
    test = _test(analyses, procedure, hypothesis)
    p = test.p
    counts = {
        name: int(one.calibration.selected(space, USUAL_ALPHA).sum()) if p <= USUAL_ALPHA else 0
        for name, one in analyses.items()
    }
    name = max(counts, key=counts.__getitem__)  # the total one, if they are level
    chosen = analyses[name]
    inference = Inference(
        exposures,
        contrast.factor,
        whole_brain_p=p,
        region_p=test.corrected(chosen.maxima, np.maximum.reduceat(chosen.score, space.region_starts)),
        prior=np.empty(0),
        calibration=chosen.calibration,
        correction=correction,
        local=local if name == "local" else None,
        counts=counts,
        mean_p=test.p_of(test.statistics[-1]) if len(test.statistics) > len(analyses) else math.nan,
        mixtures=len(chosen.maxima) - 1,
        side=side,
        family=hypothesis.family,
    )
    return _with_prior(inference, chosen, estimates, weighted, space, procedure)


def reported_nulls(estimates: Estimates, inference: Inference) -> np.ndarray:
    """(m, p) null maps with the noise of the estimate that is reported."""
    nulls = estimates.null_maps(inference.exposures)
    return inference.local.null_maps(nulls) if inference.local else nulls


def _test(analyses: dict[str, Analysis], procedure: Procedure, hypothesis: Hypothesis) -> WholeBrainTest:
    """Of each analysis's greatest score and, last, the total one's mean."""
    statistics = [one.maxima for one in analyses.values()]
    if procedure.tests_mean and "total" in analyses:
        statistics.append(analyses["total"].means)
    return WholeBrainTest(statistics, hypothesis.family)


def _scores(estimates: Estimates, fit: Voxelwise, contrast: Contrast) -> np.ndarray:
    """z (Eg, p), which is standard normal where there is no effect."""
    whitened = Whitened.of(fit, contrast)
    z = normal_scores(whitened.t, fit.df, robust=estimates.fits.groups is not None)
    if not estimates.noise.skewness.any():
        return z
    shares = estimates.shares(contrast)
    if np.abs(shares.sum(axis=1)).max() > 1e-6:  # a mean, whose skewness is of another kind than a slope's
        return z
    return without_skew(z, shares, estimates.noise.skewness / whitened.spread)


def _with_prior(
    inference: Inference,
    analysis: Analysis,
    estimates: Estimates,
    weighted: Voxelwise,
    space: Space,
    procedure: Procedure,
) -> Inference:
    """With what the sampler starts from: its directions, π, and a mean if the effect is widespread."""
    fit = inference.local.applied_to(weighted, inference.exposures) if inference.local else weighted
    selected = calibrated(inference, space, USUAL_ALPHA)
    prior = learnt_prior(analysis, selected, procedure.doubts_spread)
    inference = replace(inference, factor=_principal(fit, inference), prior=prior)
    if procedure.pools and selected.mean() >= WIDESPREAD:
        mean = prior_mean(*fit.along(inference), reported_nulls(estimates, inference), space)
        return replace(inference, prior_mean=mean)
    return inference


def _principal(fit: Voxelwise, contrast: Contrast) -> np.ndarray:
    """The contrast's factor, turned to the axes of its own maps, which no order or reference level changes."""
    if len(contrast.exposures) == 1:
        return contrast.factor
    t = Whitened.of(fit, contrast).t
    axes = np.linalg.eigh(t @ t.T)[1].T[::-1]
    signs = np.where(((axes @ t) ** 3).sum(axis=1) < 0, -1, 1)
    return signs[:, None] * axes @ contrast.factor
