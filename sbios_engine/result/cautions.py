"""What a reader of a result should beware of."""

from collections.abc import Iterator

import numpy as np

from sbios_engine.infer.prior import LEAST_PRIOR
from sbios_engine.result.sentences import lost_with_the_noise, out_of_reach, p_text
from sbios_engine.result.view import FitView

_MISFIT_ERRORS, _MISFIT_SHARE = 4.0, 0.02
_MISFIT_AT_PEAK = 6.0  # standard errors; chance alone lifts a peak by up to 4
_FEW_DF = 10


def cautions(result: FitView) -> Iterator[str]:
    """The warnings that depend on the exposure, the rule or the draws."""
    model, settings, p = result.model, result.settings, result.whole_brain_p
    about = f"For {result.exposure_name}: " if len(result.exposures) > 1 else ""
    if settings.permute is not None:
        yield "The exposure was shuffled on purpose: anything selected here is false."
    if unreachable := out_of_reach(result):
        remedy = "more subjects" if model.permuted[result.exposure].exact else "more --permutations"
        yield f"{about}{unreachable} The permutation test needs {remedy}."
    if _repeats_sign_flips(result):
        yield (
            f"{about}The permutation test drew more random sign flips than exist, so a corrected p may be smaller "
            "than the design allows. Run it again to get the exact test."
        )
    if result.provisional:
        return
    if result.doubtful:
        remedy = "select by the calibrated rule" if "calibrated" in result.rules else "run the null check"
        yield (
            f"{about}Voxels are selected although the whole-brain test finds no effect ({p_text(p)}). "
            f"They may all be false: {remedy}."
        )
    if lost := lost_with_the_noise(result):
        yield (
            f"{about}Voxelwise regression selects {lost:,} voxels, most of which this fit does not. An effect that "
            "covers much of the brain, as age's on thickness can, is removed with the noise that the brain shares. "
            "If you expect one, fit again with the default noise model, which looks for both kinds."
        )
    if not result.sampled:
        return
    if model.fits.groups and np.median(result.test.df) < _FEW_DF:
        yield f"{about}With so few groups the noise level is itself uncertain, so PIP is overconfident."
    if result.selected.any() and result.learnt_prior and result.inference.prior.max() <= LEAST_PRIOR:
        yield (
            f"{about}Voxels are selected, but the prior comes from the calibrated rule at 0.05, which finds none. "
            "So PIP and the effect are near 0 there: read the adjusted_effect map."
        )
    if not result.joint:
        yield from (about + text for text in _misfit(result))


def _misfit(result: FitView) -> Iterator[str]:
    """Where the posterior can't follow the voxels' own estimates: at many of them, or at the very peak."""
    fit, peak = result.model.reported, result.strongest
    estimate = fit.coefficients[result.exposure]
    gap = np.abs(result.effect - estimate) / fit.standard_error(result.exposure)
    follows_peaks = not (result.settings.offers.published or result.model.is_earlier)
    own = "adjusted_effect" if result.model.calibrated else "mua_effect"
    if result.shows_local_effect:
        own = "local_effect"
    if (share := float((gap > _MISFIT_ERRORS).mean())) > _MISFIT_SHARE:
        yield (
            f"At {share:.0%} of voxels the effect map is over {_MISFIT_ERRORS:g} standard errors from the "
            "voxel's own estimate. The effect has finer detail than the smooth basis holds, so the intervals there are "
            f"too narrow. Compare with the {own} map, or raise --basis-share."
        )
    elif not follows_peaks and result.selected[peak] and gap[peak] > _MISFIT_AT_PEAK:
        yield (
            f"At the strongest voxel the effect map has {result.effect[peak]:.2g}, and the voxel's own estimate is "
            f"{estimate[peak]:.2g}. The peak is sharper than the smooth basis holds, so quote the {own} map there."
        )


def _repeats_sign_flips(result: FitView) -> bool:
    """A stored test may have drawn them at random, however few there are."""
    model = result.model
    if not model.permuted:
        return False
    test, units = model.permuted[result.exposure], model.fits.groups.count if model.fits.groups else len(model.subjects)
    return test.scheme == "flip" and not test.exact and 2 ** (units - 1) <= test.permutations
