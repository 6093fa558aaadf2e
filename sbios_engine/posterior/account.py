"""A result's account of itself: what it found, what was done about the noise, and what a reader should beware of."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from sbios_engine.calibrate.calibration import LEAST_PRIOR
from sbios_engine.calibrate.permutation import FORMING_P, HEIGHT
from sbios_engine.inputs.atlases.places import NEAR
from sbios_engine.posterior.tables import leading_places
from sbios_engine.space.mesh import Mesh

if TYPE_CHECKING:
    from sbios_engine.posterior.result import Result

_MISFIT_ERRORS, _MISFIT_SHARE = 4.0, 0.02
_WHOLE_CORRECTION = 0.95
_MOST_NAMED = 3
_WIDESPREAD = 0.01  # of the voxels


def finding(result: "Result") -> str:
    """The answer in one sentence. The whole-brain test comes before what any rule selects."""
    p, count, name = result.whole_brain_p, int(result.selected.sum()), result.exposure_name
    claim = "the mean differs from 0" if name == "intercept" else f"the images are associated with {name}"
    test = "" if np.isnan(p) else f" (whole-brain p = {p:.3f})"
    if result.settings.rule == "tfce":
        p = result.model.permuted[result.exposure].least_p["tfce"]
        test = f" (least corrected p by TFCE = {p:.{3 if p >= 0.001 else 4}f})"
        if out_of_reach(result):
            return f"This permutation test is too small to tell whether {claim}{test}."
    voxels = f"{count:,} voxel{'s' * (count != 1)}"
    if result.doubtful:
        return f"No evidence that {claim}{test}: the {voxels} that this rule selects may be false."
    if not count:
        if p <= result.settings.alpha:
            return f"There is evidence that {claim} somewhere{test}, but this rule selects no voxel."
        if lost := lost_with_the_noise(result):
            return f"No evidence of a local effect of {name}{test}, but {lost:,} voxels may share a widespread one."
        return f"No evidence that {claim}{test}."
    negative = int((result.values("effect")[result.selected] < 0).sum())
    signs = {0: "all positive", count: "all negative"}.get(negative)
    signs = signs or f"{count - negative:,} positive, {negative:,} negative"
    return f"{claim[0].upper()}{claim[1:]} at {voxels} ({signs}), {_where(result)}{test}."


def _where(result: "Result") -> str:
    places = leading_places(result.model.space, result.region_order, result._strength, result.selected)
    names = places[:_MOST_NAMED]
    if any(name.startswith(NEAR) for name in names):
        names = [name if name.startswith(NEAR) else f"in {name}" for name in names]
    else:
        names[0] = f"in {names[0]}"
    where = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    return f"most clearly {where}" if len(places) > len(names) else where


def lost_with_the_noise(result: "Result") -> int:
    """What voxelwise regression selects, if that is far more than is left once shared noise is removed; else 0.

    An effect with the shape of that noise, as thinning all over has, can't be told from it, and goes with it.
    """
    if result.settings.rule == "tfce" or not result.model.calibrated or not result.indicator.correction_applied:
        return 0
    passing = result.values("q") <= result.settings.alpha
    lost = int((passing & ~result.selected).sum())
    return int(passing.sum()) if lost > max(passing.sum() / 2, _WIDESPREAD * len(passing)) else 0


def describe_groups(result: "Result") -> str:
    """Empty if the rows are independent."""
    model, df = result.model, float(np.median(result.model.voxelwise.df_of(result.exposure)))
    if model.groups is None:
        return ""
    return (
        f"The {len(model.subjects):,} images came from {model.groups.count:,} independent groups "
        f"({result.settings.groups}) of up to {model.groups.largest:,}. Each voxel was fitted by generalised least "
        f"squares with a working correlation of {model.groups.correlation:.2f} within groups. Standard errors were "
        f"robust by group (CR2), with Satterthwaite's degrees of freedom ({df:.1f} for {result.exposure_name} at a "
        "typical voxel)."
    )


def describe_permutations(result: "Result") -> str:
    """Empty if there has been no permutation test."""
    if not result.model.permuted:
        return ""
    model, test = result.model, result.model.permuted[result.exposure]
    how = "Freedman-Lane permutations of the ordinary t"
    if test.scheme == "flip":
        whose = "whole groups'" if model.groups else "subjects'"
        how = f"sign flips of {whose} residuals under the null model, with a t that is robust to unequal variance"
        if not model.groups and not model.terms.one_sample:
            how += " (the variance was found to change with the exposure)"
    least = test.least_p
    kind, count = "A two-sided test", f"{test.permutations:,}"
    if test.exact:
        kind, count = "An exact two-sided test", f"all {count} distinct"
    sentences = [
        f"{kind} of {result.exposure_name} by {count} {how}, with no weights, gave a least "
        f"family-wise corrected p of {least['voxel']:.3g} by voxel, {least['tfce']:.3g} by TFCE "
        f"(E = {model.space.tfce_extent:g}, H = {HEIGHT:g}) and {least['cluster_mass']:.3g} by cluster mass "
        f"(clusters formed at |t| > {test.threshold:.2f}, p < {FORMING_P:g})."
    ]
    if isinstance(model.space.grid, Mesh):
        sentences.append(f"A cluster's extent was its {'area' if model.space.by_area else 'number of voxels'}.")
    if unreachable := out_of_reach(result):
        sentences.append(unreachable)
    return " ".join(sentences)


def out_of_reach(result: "Result") -> str:
    """Empty unless there has been a permutation test in which no p could be as small as α."""
    if not result.model.permuted:
        return ""
    test, alpha = result.model.permuted[result.exposure], result.settings.alpha
    if test.least_possible_p <= alpha:
        return ""
    return (
        f"No corrected p could reach α = {alpha:g}, however strong the effect: with these {test.permutations:,} "
        f"rearrangements the least possible is {test.least_possible_p:.3g}."
    )


def _repeats_sign_flips(result: "Result") -> bool:
    """As a test of format 2 could."""
    model = result.model
    if not model.permuted:
        return False
    test, units = model.permuted[result.exposure], model.groups.count if model.groups else len(model.subjects)
    return test.scheme == "flip" and not test.exact and 2 ** (units - 1) <= test.permutations


def describe_noise(result: "Result") -> str:
    model = result.model
    if model.weight_range is None:
        reason = f", because {model.why_plain}" if model.why_plain else ""
        return f"Subjects were not weighted and no shared noise was removed{reason}."
    weights = "Each subject was weighted by 1 over their noise variance (weights from {:.2g} to {:.2g}).".format(
        *model.weight_range
    )
    applied, removed = result.indicator.correction_applied, result.indicator.noise_removed
    if applied is None:
        return f"{weights} No noise was found to be shared across the brain, so none was removed."
    loud = "the map held more than noise would even in its quietest parts, as it does when an effect is widespread"
    if applied < 0.005:
        return f"{weights} The noise shared across the brain was left in, because {loud}."
    text = f"{weights} Removing the noise shared across the brain cut the estimate's variance by {removed:.0%}"
    if applied < _WHOLE_CORRECTION:
        text += f"; only {applied:.0%} of the full correction was applied, because {loud}"
    return f"{text}."


def cautions(result: "Result") -> Iterator[str]:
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
    if result.sampled and not model.calibrated:
        yield (
            "This run's whole-brain and regional p come from a sign-flip test that finds effects too readily with few "
            "subjects, or where one group lacks part of the brain. Fit it again to get the calibrated test."
        )
    if result.provisional:
        return
    if result.doubtful:
        remedy = "select by the calibrated rule" if "calibrated" in result.rules else "run the null check"
        yield (
            f"{about}Voxels are selected although the whole-brain test finds no effect (p = {p:.3f}). "
            f"They may all be false: {remedy}."
        )
    if lost := lost_with_the_noise(result):
        yield (
            f"{about}Voxelwise regression selects {lost:,} voxels, most of which this fit does not. An effect that "
            "covers much of the brain, as age's on thickness can, is removed with the noise that the brain shares. "
            "If you expect one, fit again with --noise-model plain."
        )
    if not result.sampled:
        return
    if result.selected.any() and result.learnt_prior and result.indicator.prior.max() <= LEAST_PRIOR:
        yield (
            f"{about}Voxels are selected, but the prior comes from the calibrated rule at 0.05, which finds none. "
            "So PIP and the effect are near 0 there: read the adjusted_effect map."
        )
    gap = np.abs(result.values("effect") - model.adjusted.coefficients[result.exposure])
    share = float((gap > _MISFIT_ERRORS * model.adjusted.standard_error(result.exposure)).mean())
    if share > _MISFIT_SHARE:
        own = "adjusted_effect" if model.calibrated else "mua_effect"
        yield (
            f"{about}At {share:.0%} of voxels the effect map is over {_MISFIT_ERRORS:g} standard errors from the "
            "voxel's own estimate. The effect has finer detail than the smooth basis holds, so the intervals there are "
            f"too narrow. Compare with the {own} map, or raise --basis-share."
        )
