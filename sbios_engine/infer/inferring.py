"""The second step: from `Estimates` to an `Inference`. It is a pure function of its arguments."""

import math
from dataclasses import replace

import numpy as np

from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.joint import Whitened
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.infer import featurewise
from sbios_engine.infer.analysis import N_MIXTURES, Analysis, Analyst
from sbios_engine.infer.calibration import USUAL_ALPHA
from sbios_engine.infer.inference import Hypothesis, Inference, reported_fit
from sbios_engine.infer.looks import Estimated, Look, beyond_shared_noise
from sbios_engine.infer.prior import learnt_prior
from sbios_engine.infer.prior_mean import WIDESPREAD, prior_mean
from sbios_engine.infer.rules import calibrated
from sbios_engine.infer.shared_noise import Correction, is_shared
from sbios_engine.infer.whole_brain import WholeBrainTest
from sbios_engine.methods import NoiseModel
from sbios_engine.pool import Pool, Report
from sbios_engine.space.space import Space

CLEARLY_LARGE = 0.2  # a whole-brain p that further mixtures would hardly bring down to any usual α


def infer(
    estimates: Estimates,
    hypothesis: Hypothesis,
    space: Space,
    noise_model: NoiseModel,
    seed: int,
    pool: Pool,
    report: Report,
) -> Inference:
    own = Estimated.of(estimates, hypothesis.exposures, hypothesis.side)
    total = Look.at(own, own.fit)
    if space.featurewise:
        return _featurewise(total.z, own.fit, own.contrast, hypothesis, space)

    looks_beyond = noise_model in ("fitted", "local")

    def look_beyond() -> tuple[Correction | None, Look | None]:
        if looks_beyond and estimates.fits.weight_range and is_shared(own.nulls, space):
            return beyond_shared_noise(own, total, space)
        return None, None

    beyond = pool.begin(look_beyond)
    analyst = Analyst(space, bool(own.side), seed, pool, report)
    analyses = {"total": total.analysed(analyst, own.nulls)} if noise_model != "local" else {}
    if looks_beyond:
        report("Taking out shared noise", 0, 0)
    correction, local = beyond()
    if local:
        analyses["local"] = local.analysed(analyst, own.nulls)
    analyses = analyses or {"total": total.analysed(analyst, own.nulls)}

    if _test(analyses, hypothesis, len(own.nulls)).p < CLEARLY_LARGE:
        analyses = {name: analyst.refined("Testing the whole brain", one) for name, one in analyses.items()}
    test = _test(analyses, hypothesis, len(own.nulls))
    p = test.p
    counts = {
        name: int(one.calibration.selected(space, USUAL_ALPHA).sum()) if p <= USUAL_ALPHA else 0
        for name, one in analyses.items()
    }
    name = max(counts, key=counts.__getitem__)  # the total one, if they are level
    chosen, estimate = analyses[name], local.local if local and name == "local" else None
    inference = Inference(
        hypothesis.exposures,
        _principal(estimate.applied_to(own.fit, hypothesis.exposures) if estimate else own.fit, own.contrast),
        whole_brain_p=p,
        region_p=test.corrected(chosen.maxima, np.maximum.reduceat(chosen.score, space.region_starts)),
        prior=np.empty(0),
        calibration=chosen.calibration,
        correction=correction,
        local=estimate,
        counts=counts,
        mean_p=test.p_of(test.statistics[-1]) if len(test.statistics) > len(analyses) else math.nan,
        mixtures=len(chosen.maxima) - 1,
        side=hypothesis.side,
        family=hypothesis.family,
    )
    selected = calibrated(inference, space, USUAL_ALPHA)
    return replace(inference, prior=learnt_prior(chosen, selected))


def pooled(inference: Inference, estimates: Estimates, space: Space) -> Inference:
    """With a prior mean for the sampler, if the effect is widespread."""
    if calibrated(inference, space, USUAL_ALPHA).mean() < WIDESPREAD:
        return inference
    along = reported_fit(estimates.fits.weighted, (inference,)).along(inference)
    return replace(inference, prior_mean=prior_mean(*along, reported_nulls(estimates, inference), space))


def reported_nulls(estimates: Estimates, inference: Inference) -> np.ndarray:
    """(m, p) null maps with the noise of the estimate that is reported."""
    nulls = estimates.null_maps(inference.exposures)
    return inference.local.null_maps(nulls) if inference.local else nulls


def _featurewise(z: np.ndarray, fit: Voxelwise, contrast: Contrast, hypothesis: Hypothesis, space: Space) -> Inference:
    calibration, family = featurewise.own_calibration(z, bool(hypothesis.side)), hypothesis.family
    least = 1 / (1 + N_MIXTURES)  # as for any run
    inference = Inference(
        contrast.exposures,
        _principal(fit, contrast),
        whole_brain_p=max(float(featurewise.sidak(featurewise.simes_p(calibration.p), family)), least),
        region_p=np.maximum(featurewise.region_p(calibration.p, space, family), least),
        prior=np.empty(0),
        calibration=calibration,
        mixtures=0,
        side=hypothesis.side,
        family=family,
    )
    selected = calibrated(inference, space, USUAL_ALPHA)
    prior = featurewise.shared_prior(calibration.p, selected)
    return replace(inference, prior=prior, counts={"total": int(selected.sum())})


def _test(analyses: dict[str, Analysis], hypothesis: Hypothesis, null_maps: int) -> WholeBrainTest:
    """Of each analysis's greatest score and, last, the total one's mean."""
    statistics = [one.maxima for one in analyses.values()]
    if "total" in analyses:
        statistics.append(analyses["total"].means)
    return WholeBrainTest(statistics, hypothesis.family, null_maps)


def _principal(fit: Voxelwise, contrast: Contrast) -> np.ndarray:
    """The contrast's factor, turned to the axes of its own maps, which no order or reference level changes."""
    if len(contrast.exposures) == 1:
        return contrast.factor
    t = Whitened.of(fit, contrast).t
    axes = np.linalg.eigh(t @ t.T)[1].T[::-1]
    signs = np.where(((axes @ t) ** 3).sum(axis=1) < 0, -1, 1)
    return signs[:, None] * axes @ contrast.factor
