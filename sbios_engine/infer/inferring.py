"""The second step: from `Estimates` to an `Inference`. It is a pure function of its arguments."""

import math
from dataclasses import replace

import numpy as np

from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.joint import Whitened, normal_p
from sbios_engine.estimate.robust import RobustErrors
from sbios_engine.estimate.voxelwise import Contrast, Voxelwise
from sbios_engine.infer import featurewise
from sbios_engine.infer.analysis import Analysis, Analyst
from sbios_engine.infer.calibration import USUAL_ALPHA
from sbios_engine.infer.inference import Hypothesis, Inference, reported_fit
from sbios_engine.infer.looks import Estimated, Look, beyond_shared_noise
from sbios_engine.infer.prior import learnt_prior
from sbios_engine.infer.prior_mean import WIDESPREAD, prior_mean
from sbios_engine.infer.rules import calibrated
from sbios_engine.infer.shared_noise import Correction, is_shared
from sbios_engine.infer.whole_brain import LEAST_P, WholeBrainTest
from sbios_engine.memory import release_freed
from sbios_engine.methods import NoiseModel
from sbios_engine.pool import Pool, Report
from sbios_engine.space.space import Space

N_MIXTURES = 999
_MORE_MIXTURES = (1999, 3999)  # while the whole-brain p is within two standard errors of the usual α
_CLEARLY_LARGE = 0.2  # a whole-brain p that further mixtures would hardly bring down to any usual α
_LOCAL_GAIN = 1.1  # how many times as much the local analysis must select, to be the one reported


def infer(
    estimates: Estimates,
    hypothesis: Hypothesis,
    errors: RobustErrors | None,
    space: Space,
    noise_model: NoiseModel,
    seed: int,
    pool: Pool,
    report: Report,
) -> Inference:
    """Test a hypothesis at every voxel and for the whole brain, with its robust `errors` if it needs them."""
    own = Estimated.of(estimates, hypothesis.exposures, hypothesis.side, errors)
    total = Look.at(own, own.fit)
    if space.featurewise:
        inference = _featurewise(total.z, own.fit, own.contrast, hypothesis, space)
    else:
        weighted = estimates.fits.weight_range is not None
        inference = _spatial(
            own, total, hypothesis, Analyst(space, bool(own.side), seed, pool, report), noise_model, weighted
        )
    is_skewed = estimates.noise.residuals.is_lopsided and not errors
    return replace(inference, errors=errors, unskewed_p=normal_p(total.z, bool(own.side)) if is_skewed else None)


def _spatial(
    own: Estimated, total: Look, hypothesis: Hypothesis, analyst: Analyst, noise_model: NoiseModel, weighted: bool
) -> Inference:
    space, looks_beyond = analyst.space, weighted and own.has_local and noise_model in ("fitted", "local")

    def look_beyond() -> tuple[Correction | None, Look | None]:
        return beyond_shared_noise(own, total, space) if looks_beyond and is_shared(own.nulls, space) else (None, None)

    beyond = analyst.pool.begin(look_beyond)
    analyses = {"total": total.analysed(analyst, own.nulls)} if noise_model != "local" else {}
    if looks_beyond:
        analyst.report("Taking out shared noise", 0, 0)
    correction, local = beyond()
    release_freed()
    if local:
        analyses["local"] = local.analysed(analyst, own.nulls)
    analyses = analyses or {"total": total.analysed(analyst, own.nulls)}
    analyses, test = settled(analyses, own, hypothesis.family, unspent(correction, noise_model))
    release_freed()
    name, counts = choose(analyses, test)
    chosen, estimate = analyses[name], local.local if local and name == "local" else None
    inference = Inference(
        hypothesis.exposures,
        _principal(estimate.applied_to(own.fit, hypothesis.exposures) if estimate else own.fit, own.contrast),
        whole_brain_p=test.p,
        region_p=test.corrected(chosen.maxima, np.maximum.reduceat(chosen.tested, space.region_starts)),
        prior=np.empty(0),
        calibration=chosen.calibration,
        correction=correction,
        local=estimate,
        counts=counts,
        mean_p=test.mean_p,
        mixtures=len(chosen.maxima) - 1,
        side=hypothesis.side,
        family=hypothesis.family,
    )
    return replace(inference, prior=learnt_prior(chosen, calibrated(inference, space, USUAL_ALPHA)))


def unspent(correction: Correction | None, noise_model: NoiseModel) -> float:
    """Return the share of the local analysis that was withheld because the map is loud.

    Chance gives loud maps too, and those are the ones that pass the total analysis. If they alone were spared the cost
    of looking twice, the level would be half as high again.
    """
    return (1 - correction.applied) ** 2 if correction and noise_model == "fitted" else 0.0


def settled(
    analyses: dict[str, Analysis], own: Estimated, family: int, unspent: float
) -> tuple[dict[str, Analysis], WholeBrainTest]:
    """Return the analyses with as many mixtures as their whole-brain test needs, and that test."""

    def test_of(analyses: dict[str, Analysis]) -> WholeBrainTest:
        # Robust errors are of single voxels, and do not tell how noisy a few subjects' means are.
        means = [analyses["total"].means] if "total" in analyses and not own.errors else []
        return WholeBrainTest(
            [one.maxima for one in analyses.values()] + means, bool(means), family, len(own.nulls), unspent
        )

    test, low, high = test_of(analyses), 0.0, _CLEARLY_LARGE
    for count in (N_MIXTURES, *_MORE_MIXTURES):
        if not low < test.p < high:
            break
        analyses = {name: one.analyst.refined("Testing the whole brain", one, count) for name, one in analyses.items()}
        error = math.sqrt(USUAL_ALPHA * (1 - USUAL_ALPHA) / count)
        test, low, high = test_of(analyses), USUAL_ALPHA - 2 * error, USUAL_ALPHA + 2 * error
    return analyses, test


def choose(analyses: dict[str, Analysis], test: WholeBrainTest) -> tuple[str, dict[str, int]]:
    """Return the name of the analysis to report, and how many voxels each selects at the usual α."""
    counts = dict.fromkeys(analyses, 0)
    for name, one in analyses.items() if test.p <= USUAL_ALPHA else ():
        counts[name] = int(one.calibration.finding(one.analyst.space, USUAL_ALPHA, test.p, test.mean_p).sum())
    local = "total" not in counts or counts.get("local", 0) > _LOCAL_GAIN * counts["total"]
    return "local" if local else "total", counts


def pooled(inference: Inference, estimates: Estimates, space: Space) -> Inference:
    """Return the inference with a prior mean for the sampler, if the effect is widespread.

    Little of a weak effect is selected, so the share of voxels that stand out from a loud map of noise counts too.
    """
    assert inference.calibration is not None
    selected = calibrated(inference, space, USUAL_ALPHA).mean()
    if not selected or max(selected, 1 - inference.calibration.null_share) < WIDESPREAD:
        return inference
    along = reported_fit(estimates.fits.weighted, (inference,)).along(inference)
    return replace(inference, prior_mean=prior_mean(*along, reported_nulls(estimates, inference), space))


def reported_nulls(estimates: Estimates, inference: Inference) -> np.ndarray:
    """(m, p) null maps with the noise of the estimate that is reported."""
    nulls = estimates.null_maps(inference.exposures)
    return inference.local.null_maps(nulls) if inference.local else nulls


def _featurewise(z: np.ndarray, fit: Voxelwise, contrast: Contrast, hypothesis: Hypothesis, space: Space) -> Inference:
    calibration, family = featurewise.own_calibration(z, bool(hypothesis.side)), hypothesis.family
    inference = Inference(
        contrast.exposures,
        _principal(fit, contrast),
        whole_brain_p=max(float(featurewise.sidak(featurewise.simes_p(calibration.p), family)), LEAST_P),
        region_p=np.maximum(featurewise.region_p(calibration.p, space, family), LEAST_P),
        prior=np.empty(0),
        calibration=calibration,
        mixtures=0,
        side=hypothesis.side,
        family=family,
    )
    selected = calibrated(inference, space, USUAL_ALPHA)
    prior = featurewise.shared_prior(calibration.p, selected)
    return replace(inference, prior=prior, counts={"total": int(selected.sum())})


def _principal(fit: Voxelwise, contrast: Contrast) -> np.ndarray:
    """The contrast's factor, turned to the axes of its own maps, which no order or reference level changes."""
    if len(contrast.exposures) == 1:
        return contrast.factor
    t = Whitened.of(fit, contrast).t
    axes = np.linalg.eigh(t @ t.T)[1].T[::-1]
    signs = np.where(((axes @ t) ** 3).sum(axis=1) < 0, -1, 1)
    return signs[:, None] * axes @ contrast.factor
