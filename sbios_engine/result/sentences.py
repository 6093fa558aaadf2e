"""A result's account of itself: what it found, and how."""

import numpy as np

from sbios_engine.infer.calibration import USUAL_ALPHA
from sbios_engine.infer.permutation import FORMING_P, HEIGHT
from sbios_engine.infer.whole_brain import LEAST_P
from sbios_engine.inputs.atlases.places import NEAR
from sbios_engine.inputs.tables.cells import some
from sbios_engine.result.sizes import describe_bounds
from sbios_engine.result.tables import leading_places
from sbios_engine.result.view import FitView
from sbios_engine.settings import AUTO, EVEN_PRIOR, Settings

BEYOND = "beyond the variation that the whole brain shares"
_MOST_NAMED = 3
_WIDESPREAD = 0.01  # of the voxels


def p_text(p: float) -> str:
    """Write a whole-brain or regional p. At its floor it is only a bound."""
    return f"p ≤ {LEAST_P:g}" if p <= LEAST_P else f"p = {p:.3f}"


def finding(result: FitView) -> str:
    """The answer, led by its term's joint test if the exposure is one column of several."""
    if result.joint_test and not result.selects_jointly:
        return f"{own_finding(result.joint_test)} {own_finding(result)}"
    return own_finding(result)


def own_finding(result: FitView) -> str:
    """The whole-brain test comes before what any rule selects."""
    (p, test), count, claim = _test(result), int(result.selected.sum()), _claim(result)
    if result.settings.rule == "tfce" and out_of_reach(result):
        return f"This permutation test is too small to tell whether {claim}{test}."
    voxels = f"{count:,} voxel{'s' * (count != 1)}"
    if result.doubtful:
        return f"No evidence that {claim}{test}: the {voxels} that this rule selects may be false."
    if not count:
        if p <= result.settings.alpha or (result.settings.rule != "tfce" and result.finds_effect):
            where = "on average over the mask" if result.inference.mean_p <= result.settings.alpha else "somewhere"
            return f"There is evidence that {claim} {where}{test}, but this rule selects no voxel.{_why_none(result)}"
        if lost := lost_with_the_noise(result):
            name = result.exposure_name
            return f"No evidence of a local effect of {name}{test}, but {lost:,} voxels may share a widespread one."
        bounds = "" if result.selects_jointly else describe_bounds(result)
        return f"No evidence that {claim}{test}. {bounds}".strip()
    beyond = f", {BEYOND}," if result.selects_locally else ""
    text = f"{claim[0].upper()}{claim[1:]}{beyond} at {voxels}{_signs(result)}, {_where(result)}{test}."
    if result.selects_jointly:
        text += f" This selection is the joint one, and does not show that {result.exposure_name} has an effect there."
    return text


def _why_none(result: FitView) -> str:
    """Explain, after a space, why nothing is selected though the whole-brain test finds an effect."""
    if result.model.is_earlier:
        return ""
    if result.passing.any():
        return f" Every cluster has under {result.settings.min_cluster_size:,} voxels."
    if result.settings.rule != "calibrated":
        return " The calibrated rule may locate it."
    return " The effect is too weak at any one place to be located."


def _claim(result: FitView) -> str:
    if result.model.question:
        return result.model.question.claim
    if result.selects_jointly:
        if (term := result.joint_test) and term.members == result.inference.exposures:
            return _claim(term)
        return f"the images are associated with at least one of {some(result.exposures, 6)}"
    name = result.exposure_name
    if name == "intercept":
        return "the mean differs from 0"
    # Beside an interaction, a coefficient holds at one value of the other variable.
    condition = result.model.terms.condition(result.exposure)
    return f"the images are associated with {name}" + (f" (where {condition})" if condition else "")


def _test(result: FitView) -> tuple[float, str]:
    """The p that leads, and the same in brackets."""
    p, inference = result.whole_brain_p, result.inference
    if np.isnan(p) and result.settings.rule != "tfce":
        return p, ""
    parts = [f"whole-brain p = {p:.3f}" if result.model.is_earlier else f"whole-brain {p_text(p)}"]
    if result.settings.rule == "tfce":
        permuted = result.model.permuted[result.exposure]
        on_its_side = permuted.p_tfce[inference.side * permuted.t >= 0]
        p = min(float(on_its_side.min(initial=1)) * inference.family, 1)
        parts = [f"least corrected p by TFCE = {p:.{3 if p >= 0.001 else 4}f}"]
    elif inference.side:
        parts.append("one-sided")
    if inference.family > 1:
        parts.append(f"corrected across {inference.family} pairs")
    if result.settings.alpha != USUAL_ALPHA:
        parts.append(f"α = {result.settings.alpha:g}")
    return p, f" ({', '.join(parts)})"


def _signs(result: FitView) -> str:
    if result.joint or result.selects_jointly:
        return ""
    count, negative = int(result.selected.sum()), int((result.signed[result.selected] < 0).sum())
    signs = {0: "all positive", count: "all negative"}.get(negative)
    signs = signs or f"{count - negative:,} positive, {negative:,} negative"
    if result.model.question:
        signs += f", {result.model.question.meanings[0]}"
    elif (meaning := result.model.terms.meanings[result.exposure]).startswith("for "):
        # A difference's sign says nothing without its reference. The claim has any condition.
        signs += f", {meaning}".removesuffix(f", where {result.model.terms.condition(result.exposure)}")
    return f" ({signs})"


def _where(result: FitView) -> str:
    names, elsewhere = leading_places(result, _MOST_NAMED)
    if any(name.startswith(NEAR) for name in names):
        names = [name if name.startswith(NEAR) else f"in {name}" for name in names]
    else:
        names[0] = f"in {names[0]}"
    where = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    if elsewhere:
        where = f"most clearly {where}"
    share = float(result.selected.mean())
    return f"which is most of the analysed brain ({share:.0%}), {where}" if share > 0.5 else where


def lost_with_the_noise(result: FitView) -> int:
    """What voxelwise regression selects, if that is far more than is left once shared noise is removed; else 0.

    An effect with the shape of that noise, as thinning all over has, can't be told from it, and goes with it. The
    total analysis keeps it.
    """
    correction = result.inference.correction
    has_total = result.settings.noise != "local" and result.model.fitted_in >= 3
    if has_total or result.settings.rule == "tfce" or not (correction and correction.applied):
        return 0
    passing = result.plain_test.q <= result.settings.alpha
    lost = int((passing & ~result.selected).sum())
    return int(passing.sum()) if lost > max(passing.sum() / 2, _WIDESPREAD * len(passing)) else 0


def describe_voxelwise(result: FitView) -> str:
    """Give plain voxelwise regression's count, so that a reader sees when it parts from this rule's."""
    count, ours = result.voxelwise_count, int(result.selected.sum())
    text = f"Plain voxelwise regression selects {count:,} voxel{'s' * (count != 1)} at a false discovery rate of "
    text += f"{100 * result.settings.alpha:g}%, and this rule {ours:,}."
    if count > ours and result.inference.errors:
        text += " It pools the variance of all subjects, which does not suit this design."
    return text


def describe_errors(result: FitView) -> str:
    """Empty unless the standard errors are robust because a few subjects carry the estimate."""
    if (errors := result.inference.errors) is None:
        return ""
    return (
        f"In effect, {errors.carriers:.0f} of the {len(result.model.subjects):,} subjects carry the estimate for "
        f"{result.exposure_name}, and the variance of all may not be theirs. So its standard errors were robust (HC2) "
        f"and moderated across voxels, with {errors.df:.0f} degrees of freedom. The t, z, p and q maps are plain least "
        "squares."
    )


def describe_groups(result: FitView) -> str:
    """Empty if the rows are independent."""
    model, df = result.model, float(np.median(result.plain_test.df))
    if (groups := model.fits.groups) is None:
        return ""
    return (
        f"The {len(model.subjects):,} images came from {groups.count:,} independent groups "
        f"({model.terms.sites or result.settings.groups}) of up to {groups.largest:,}. "
        "Each voxel was fitted by generalised least "
        f"squares with a working correlation of {groups.correlation:.2f} within groups. Standard errors were "
        f"robust by group (CR2), with Satterthwaite's degrees of freedom ({df:.1f} for {result.exposure_name} at a "
        "typical voxel)."
    )


def describe_permutations(result: FitView) -> str:
    """Empty if there has been no permutation test."""
    if not result.model.permuted:
        return ""
    model, test = result.model, result.model.permuted[result.exposure]
    statistic, robust = ("F", "a Wald F") if result.joint else ("t", "a t")
    how = f"Freedman-Lane permutations of the ordinary {statistic}"
    if test.scheme == "flip":
        whose = "whole groups'" if model.fits.groups else "subjects'"
        how = f"sign flips of {whose} residuals under the null model, with {robust} that is robust to unequal variance"
        if not model.fits.groups and not model.terms.one_sample:
            how += " (the variance was found to change with the exposure)"
    least = test.least_p
    kind, height = ("joint", "z") if result.joint else ("two-sided", "|t|")
    article, count = "A", f"{test.permutations:,}"
    if test.exact:
        article, count = "An exact", f"all {count} distinct"
    sentences = [
        f"{article} {kind} test of {result.exposure_name} by {count} {how}, with no weights, gave a least "
        f"family-wise corrected p of {least['voxel']:.3g} by voxel, {least['tfce']:.3g} by TFCE "
        f"(E = {model.space.tfce_extent:g}, H = {HEIGHT:g}) and {least['cluster_mass']:.3g} by cluster mass "
        f"(clusters formed at {height} > {test.threshold:.2f}, p < {FORMING_P:g})."
    ]
    if result.joint:
        sentences.append("F was converted to z for TFCE and cluster mass.")
    if result.inference.side:
        sentences.append("The question is one-sided, but these p are not: they are of effects in either direction.")
    if (pairs := result.inference.family) > 1:
        sentences.append(f"These p are for this pair alone, so α is divided among the {pairs} pairs.")
    if model.space.grid.areas(model.space.voxels) is not None:
        sentences.append(f"A cluster's extent was its {'area' if test.by_area else 'number of voxels'}.")
    if unreachable := out_of_reach(result):
        sentences.append(unreachable)
    return " ".join(sentences)


def out_of_reach(result: FitView) -> str:
    """Empty unless there has been a permutation test in which no p could be as small as α."""
    if not result.model.permuted:
        return ""
    test, alpha, pairs = result.model.permuted[result.exposure], result.settings.alpha, result.inference.family
    if test.least_possible_p <= alpha / pairs:
        return ""
    level = f"α = {alpha:g}" if pairs == 1 else f"α = {alpha:g} divided among {pairs} pairs"
    return (
        f"No corrected p could reach {level}, however strong the effect: with these {test.permutations:,} "
        f"rearrangements the least possible is {test.least_possible_p:.3g}."
    )


def rule_name(settings: Settings) -> str:
    """The rule in a few words, which tell any two selections of one fit apart."""
    name = f"the {settings.rule} rule at α = {settings.alpha:g}"
    if settings.rule == "pip":
        name = f"PIP > {settings.pip_threshold:g}"
    size = settings.min_cluster_size
    return f"{name} with clusters of {size:,} or more" if size > 1 else name


def rule_tag(settings: Settings, saved: Settings) -> str:
    """The same for a file's name; empty for the rule that the run was saved with."""
    if rule_name(settings) == rule_name(saved):
        return ""
    level = settings.pip_threshold if settings.rule == "pip" else settings.alpha
    size = f"-size{settings.min_cluster_size}" if settings.min_cluster_size > 1 else ""
    return f"{settings.rule}-{level:g}{size}"


def describe_rule(result: FitView) -> str:
    """The rule in a sentence."""
    settings = result.settings
    level = f"{100 * settings.alpha:g}%"
    own = "adjusted t" if result.model.fits.weight_range else "t"
    if result.inference.errors:
        own = "robust t"
    if result.selects_locally:
        own = "local t"
    if result.joint:
        own = own.removesuffix("t") + "F"
    kept = "its cluster holds a peak that does too"
    if result.model.fitted_in >= 3:
        kept = "its cluster's highest score does too among the clusters"
    if not result.model.is_earlier:
        kept = "its cluster is large or peaks higher than noise does"
    least = "0.5" if settings.prior == AUTO or settings.prior == EVEN_PRIOR else "both 0.5 and its prior"
    size = settings.min_cluster_size
    enhanced, sides = ("F, as z,", "") if result.joint else ("t", "two-sided, ")
    text = {
        "calibrated": (
            "Selected where the voxel's score (its own z plus its neighbours' votes) stands out from that score in "
            f"noise alone at a false discovery rate of {level}, {kept}, and the "
            f"whole-brain p is at most {settings.alpha:g}."
        ),
        "spatial": (
            f"Selected where the whole-brain p is at most {settings.alpha:g}, PIP exceeds {least}, and the voxel's own "
            f"{own} or its spatially pooled score passes Benjamini-Hochberg at {level}."
        ),
        "pip": f"Selected where PIP exceeds {settings.pip_threshold:g}.",
        "morris": f"Selected: the largest set of voxels whose mean of 1 − PIP is at most {settings.alpha:g}.",
        "match-mua": f"Selected: as many voxels as voxelwise regression selects at {level} FDR, by descending PIP.",
        "tfce": (
            f"Selected where threshold-free cluster enhancement (TFCE) of the voxelwise {enhanced} is significant by "
            f"permutation, {sides}at a family-wise error rate of {level}."
        ),
        "fdr": f"Selected where the voxel's {own} passes Benjamini-Hochberg at {level}.",
    }[settings.rule]
    if settings.rule == "calibrated" and result.model.space.featurewise:
        text = f"Selected where the voxel's own p passes two-stage Benjamini-Hochberg at {level}"
        text += f", if the whole-brain p and the least p of its cluster are at most {settings.alpha:g}."
    if settings.rule == "fdr" and result.test.known_p is not None:
        text += " Its p was first corrected for the skew of the values."
    if settings.rule in ("fdr", "tfce") and result.inference.family > 1:
        text += f" That level is divided among the {result.inference.family} pairs."
    if result.inference.side:
        text += f" Only {'positive' if result.inference.side > 0 else 'negative'} effects were looked for."
    return f"{text} Clusters of fewer than {size:,} voxels were then removed." if size > 1 else text
