"""A methods paragraph, written from what the run did and not from what was planned."""

from collections.abc import Sequence

import numpy as np

from sbios_app.wording import count, number
from sbios_engine.design.design import EXCLUDED
from sbios_engine.design.questions import Question
from sbios_engine.infer.prior import LEAST_PRIOR, MOST_PRIOR
from sbios_engine.infer.prior_mean import WIDESPREAD
from sbios_engine.inputs.atlases.atlas import PATCHES
from sbios_engine.inputs.atlases.tiles import OUTSIDE_AAL, TILES
from sbios_engine.inputs.readers.smoothing import SMOOTHED
from sbios_engine.model import Model
from sbios_engine.result.result import Result
from sbios_engine.result.sentences import describe_errors, describe_groups, describe_permutations, p_text
from sbios_engine.settings import AUTO, Settings

PAPER = (
    "Xu, Y., Johnson, T. D., Nichols, T. E. and Kang, J. Scalable Bayesian Image-on-Scalar Regression for "
    "Population-Scale Neuroimaging Data Analysis. arXiv:2404.13204."
)
_MOST_NAMED = 10
_AS_REPORTED = (
    "For the regions' activation rates, δ was drawn with the spatial correlation of the residual maps.",
    "Where a voxel's own |t| exceeded about 6, or the basis missed a sure effect, draws of the effect were taken from "
    "that voxel's own estimate and standard error.",
)
_CHECKS = (
    "By the Gelman-Rubin R-hat of each voxel's effect, and the rank-normalised R-hat and effective sample size of each "
    "region's activation rate"
)


def methods_text(result: Result, version: str) -> str:
    """Plain text. `version` is that of the SBIOS that made the run."""
    model, settings = result.model, result.settings
    sentences = _data(model, settings, version, result.row_noun)
    sentences += [describe_groups(result)] if model.fits.groups else []
    sentences += _noise(result) if settings.fits_noise else []
    sentences += filter(None, map(describe_errors, result.each_finding))
    if result.sampled:
        sentences += [*_prior(model, settings), *_sampler(model, settings), *_chains(result)]
    else:
        sentences += _least_squares(model, settings)
    sentences += [_test(model)] if model.tested else []
    sentences += [describe_permutations(one) for one in result.each_exposure if model.permuted]
    sentences += [
        f"The {len(one.members)} columns of {one.exposure_name} were also tested jointly ({p_text(one.whole_brain_p)})."
        for one in result.joint_tests
        if not result.selects_jointly
    ]
    sentences += [result.rule_text, *_sizes(result)]
    if result.selects_jointly:
        sentences.append("That selection is of the exposures jointly, and not of any one of them.")
    elif len(result.exposures) > 1:
        sentences.append("No correction was made across exposures.")
    return result.worded(" ".join(sentences))


def _data(model: Model, settings: Settings, version: str, row: str) -> list[str]:
    terms = model.terms
    others = _confounders(model)
    exposures = ["the intercept (a one-sample test)" if name == "intercept" else name for name in terms.exposures]
    adjusted = f"adjusting for {_joined(others)}" if others else "with no confounders"
    images = (
        count(len(model.subjects), "image")
        if model.fits.groups
        else f"Images of {count(len(model.subjects), 'subject')}"
    )
    sentences = [f"{images} were regressed on {_joined(exposures)}, {adjusted}, with SBIOS {version}."]
    if model.question:
        model_terms = _joined([*settings.exposure, *settings.confounders])
        sentences = [f"{images} were regressed on {model_terms}, with SBIOS {version}.", _asked(model.question)]
    # A prepared cohort's smoothing is not among the run's settings.
    sentences += [note for note in model.remarks.notes if note.startswith(SMOOTHED)]
    if settings.scale == "global":
        sentences.append("Each image was first divided by its mean over the analysis mask.")
    if model.remarks.dropped_subjects:
        sentences.append(f"This leaves out {count(len(model.remarks.dropped_subjects), row)} of the table.")
    if excluded := [subject for subject, reason in model.remarks.dropped_subjects.items() if reason == EXCLUDED]:
        named = f" ({_joined(excluded)})" if len(excluded) <= _MOST_NAMED else ""
        sentences.append(f"Of those, the analyst chose to exclude {len(excluded):,}{named}.")
    if settings.half is not None:
        sentences.append(f"Only half {settings.half} of a random split of the subjects was fitted.")
    if settings.permute is not None:
        sentences.append("The exposure was shuffled between subjects, as a null check.")
    sentences.append(
        f"The analysis covered {count(len(model.space.voxels), 'voxel')}, each observed in more than "
        f"{number(100 * settings.min_coverage)}% of {row}s, in {count(len(model.space.region_names), 'region')} "
        f"({_regions(model)})."
    )
    if setting := model.space.grid.phrases.setting:
        sentences.append(setting)
    if model.space.corners:
        reason = "The mask was a thin skeleton, and clusters" if model.space.skeleton else "Clusters"
        sentences.append(f"{reason} joined voxels that share a face, an edge or a corner (26 neighbours).")
    return sentences


def _asked(question: Question) -> str:
    text = f"The fitted model was asked whether {question.claim} ({question.text})"
    if question.joint:
        return f"{text}, by a joint test of {len(question.names)} contrasts."
    text += f", by a {'one' if question.side else 'two'}-sided test of one contrast."
    if question.family > 1:
        text += f" The whole-brain and regional p were corrected across all {question.family} pairs by Šidák's method."
    return text


def _sizes(result: Result) -> list[str]:
    if result.sizes is None:
        return []
    return [
        f"A {100 * (1 - result.settings.alpha):g}% band on the unshrunk effect, which holds at all voxels at once, and "
        "the standard errors of its means over regions came from the residual maps too."
    ]


def _regions(model: Model) -> str:
    if model.space.atlas == PATCHES:
        return "compact patches"
    if model.space.atlas == TILES:
        return "spatial tiles"
    return model.space.atlas + ", and spatial tiles outside it" * model.space.region_names[-1].endswith(OUTSIDE_AAL)


def _noise(result: Result) -> list[str]:
    texts = {one.exposure_name: one.noise_text for one in result.each_exposure}
    if len(set(texts.values())) == 1:
        return [result.noise_text]
    return [f"For {name}: {text}" for name, text in texts.items()]


def _least_squares(model: Model, settings: Settings) -> list[str]:
    rows = "images" if model.fits.groups else "subjects"
    missing = "with missing values set to 0" if settings.zero_fill else f"on the {rows} observed there"
    if model.fits.groups:
        return [f"The fit was {'made ' * settings.zero_fill}{missing}, with no spatial prior."]
    if model.fits.weight_range:
        return [f"Each voxel was fitted by weighted least squares, {missing}, with no spatial prior."]
    return [
        f"Each voxel was fitted on its own by ordinary least squares, {missing}. "
        "This is the mass univariate analysis that Xu et al. compare with; no spatial prior was used."
    ]


def _prior(model: Model, settings: Settings) -> list[str]:
    prior = settings.prior
    probability = "π" if prior == AUTO else "given by a map" if isinstance(prior, str) else number(prior)
    sentences = [
        "Following Xu et al., the effect at a voxel was modelled as β·δ, where β has a Gaussian process prior and δ "
        f"is a Bernoulli indicator with prior probability {probability}."
    ]
    if prior == AUTO and model.space.featurewise:
        sentences.append(
            "Unlike theirs, π was learnt from the same data (empirical Bayes): it is the share of voxels that were "
            "selected at 5% or, at the others, Storey's estimate of their share of effects if that is less, "
            f"kept between {LEAST_PRIOR} and {MOST_PRIOR}."
        )
    elif prior == AUTO:
        sentences.append(
            "Unlike theirs, π was learnt from the same data (empirical Bayes): it is each voxel's probability of an "
            f"effect, judged against maps of noise alone, smoothed, and kept between {LEAST_PRIOR} and {MOST_PRIOR}."
        )
    if model.prior_means:
        widespread = _named(model, sorted(model.prior_means))
        sentences.append(
            f"Since {WIDESPREAD:.0%} of the voxels or more seemed to have an effect of {widespread}, β had a prior "
            "mean: the mix of smoothed and denoised versions of the t map with the least risk, by Stein's unbiased "
            "estimate. That mean's own uncertainty is included in the intervals."
        )
    if model.terms.n_exposures > 1 and not model.question:
        shared = len(model.inferences) == 1
        sentences.append("The exposures shared one indicator." if shared else "Each exposure had its own indicator.")
    if model.space.rough:
        return [*sentences, "The process had no spatial correlation, so each voxel's β was independent of the others'."]
    functions = count(model.basis.size, "basis function")
    if settings.kernel == "hermite":
        return [
            *sentences,
            f"One modified squared exponential kernel (a = {number(settings.hermite_a)}, "
            f"b = {number(settings.hermite_b)}) covered all voxels, with {functions} from Hermite polynomials "
            f"up to degree {settings.hermite_degree}.",
        ]
    size = (
        f"enough for {number(100 * settings.basis_trace)}% of each block's trace, up to a quarter of its voxels"
        if settings.basis_share is None
        else f"up to {number(100 * settings.basis_share)}% of each block's voxels"
    )
    return [
        *sentences,
        f"The prior was independent between {count(len(model.basis.blocks), 'block')} (regions, cut into parts "
        f"of at most {settings.block_size:,} voxels), {_kernel(model, settings)}.",
        f"The kernels' leading eigenvectors gave {functions} ({size}).",
    ]


def _kernel(model: Model, settings: Settings) -> str:
    kernels = [block.kernel for block in model.basis.blocks]
    unit = "mm" if model.space.grid.is_image else model.space.grid.nouns[1]
    parameters = [("ρ", settings.rho, f"{_span([kernel.rho for kernel in kernels])} {unit}")]
    if settings.kernel == "matern":
        parameters.append(("ν", settings.nu, _span([kernel.nu for kernel in kernels])))
    values = ", ".join(f"{name} {'fixed at' if fixed else '='} {span}" for name, fixed, span in parameters)
    family = "Matérn" if settings.kernel == "matern" else "squared exponential"
    distance = model.space.grid.phrases.distance
    text = f"each with a {family} kernel in {distance} ({values})"
    if not all(fixed for _, fixed, _ in parameters):
        weighted = settings.kernel_fit == "weighted"
        text += (
            f" fitted to the residual correlation by {'distance-weighted' if weighted else 'unweighted'} least squares"
        )
        if weighted and (white := sum(kernel.share == 0 for kernel in kernels)):
            text += f", except in {count(white, 'block')} whose residuals were uncorrelated"
            text += "" if settings.rho else ", where ρ was chosen on the voxelwise statistic"
    if settings.kernel == "matern" and settings.nu_scale != 1:
        text += f"; these values of ν include a factor of {number(settings.nu_scale)}, applied as a sensitivity check"
    return text


def _sampler(model: Model, settings: Settings) -> list[str]:
    fixed = None if settings.beta_variance is None else f"fixed at {number(settings.beta_variance)}"
    if not settings.offers.published:
        return [
            "The posterior was approximated with SBIOS's collapsed sampler, which is not the algorithm of Xu et al.: "
            "subjects' own effects and missing values are integrated out, confounders are fitted by least squares "
            "at each voxel, and β takes preconditioned Langevin steps whose gradient comes from summary statistics "
            "of all subjects, not from subsamples.",
            f"The prior variance of β was {fixed or 'estimated for each block by empirical Bayes before sampling'}.",
            "β is updated from the likelihood projected on the basis and δ from each voxel's own, so the two "
            "updates are not conditionals of one joint density.",
            *(() if model.is_earlier else _AS_REPORTED),
        ]
    authors = settings.variant == "authors"
    if not settings.offers.subsamples:
        update = "the BIOS Gibbs sampler of Xu et al., which draws β from its full conditional"
        update += "" if authors else " (here under each voxel's own likelihood, not the projected one)"
    else:
        scale = "tied to the noise variance in warm-up" if settings.step_a is None else f"= {number(settings.step_a)}"
        batch = min(settings.batch_size, len(model.subjects))
        update = (
            f"the {'SBIOSimp' if settings.offers.imputes else 'SBIOS0'} algorithm of Xu et al.: stochastic "
            f"gradient Langevin dynamics for β on subsamples of up to {min(settings.subsample, batch):,} subjects "
            f"from batches of up to {batch:,}, with step size a({number(settings.step_b)} + t)^−"
            f"{number(settings.step_gamma)} (a {scale}), and Gibbs draws for the rest"
        )
        update += " but γ" * (authors and settings.offers.imputes and model.fitted_in >= 4)
    every = f"every {count(settings.eta_every, 'iteration')}"
    centred = not (model.terms.one_sample or authors)
    zero = "set to 0 after centring, that is, to the voxel's fitted mean" if centred else "set to 0"
    scaling = f"Images were {'standardised' if centred else 'scaled'} at each voxel."
    own = f"redrawn {every}"
    if authors:
        gradient = ", the prior's gradient was scaled with the likelihood's" * settings.offers.subsamples
        scaling = (
            f"As in the authors' released program, and unlike their Algorithm 1, δ's log-odds used β·δ{gradient}, "
            "and the data were neither centred nor standardised, with no intercept added. "
        )
        if model.fitted_in < 4:
            own = "treated as an earlier release's version of this variant had them"
        else:
            scaling += (
                "As in their SBIOSimp, the variances of β and γ were drawn only in passes over all subjects, γ was "
                f"updated before δ{', by a Langevin step' * settings.offers.imputes}, and PIP is the mean of δ itself."
            )
            own = "taken as 0" if settings.offers.subsamples else f"{own}, with a variance that keeps them near 0"
    missing = f"imputed from the model {every}" if settings.offers.imputes else zero
    priors = {"σ_Y²": settings.prior_y}
    if not (authors and settings.offers.subsamples) or model.fitted_in < 4:
        priors["σ_η²"] = settings.prior_eta
    if _confounders(model):
        priors["σ_γ²"] = settings.prior_gamma
    if not fixed:
        priors["σ_β²"] = settings.prior_beta
    listed = _joined([f"({number(shape)}, {number(scale)}) for {name}" for name, (shape, scale) in priors.items()])
    return [
        f"The posterior was sampled with {update}.",
        scaling.strip(),
        f"Subjects' own effects were {own}, and missing values were {missing}.",
        f"The variances had inverse-gamma priors: {listed}{f'; σ_β² was {fixed}' if fixed else ''}.",
    ]


def _chains(result: Result) -> list[str]:
    posterior, settings = result.posterior, result.settings
    assert posterior is not None
    chains = count(settings.n_chains, "chain")
    if posterior.provisional:
        return [f"The run, of {chains}, had not left warm-up, so these results are provisional."]
    thinned = f" (one iteration in {settings.thin})" if settings.thin > 1 else ""
    sentences = [
        f"After {count(settings.n_warmup, 'warm-up iteration')}, {count(posterior.n_draws, 'draw')}{thinned} "
        f"were kept from {'each of ' if settings.n_chains > 1 else ''}{chains} (seed {settings.seed})."
    ]
    if result.partial:
        sentences.append("The run had not finished, so these results are partial.")
    if settings.n_chains == 1:
        return [*sentences, "With one chain, convergence could not be assessed."]
    outcome = {
        "converged": "the chains met SBIOS's criteria",
        "maps-stable": "the maps were stable, but some regions mixed slowly",
        "not-converged": "the chains had not converged",
        "unknown": "there were too few draws to judge convergence",
    }[posterior.verdict.level]
    sentences.append(f"{_CHECKS}, {outcome}.")
    if settings.enough and not result.partial:
        sentences.append(f"These checks set the number of draws, up to a cap of {settings.max_draws:,}.")
    return sentences


def _test(model: Model) -> str:
    values = [
        f"{p_text(indicator.whole_brain_p)} for {_named(model, indicator.exposures)}" for indicator in model.inferences
    ]
    whose = "groups' " if model.fits.groups else ""
    looked_at = "the largest voxel score"
    if any(len(one.counts) > 1 for one in model.inferences):
        looked_at += " of each analysis"
    if not np.isnan(model.inferences[0].mean_p):
        looked_at = f"the best rank of {looked_at} and of the mean score"
    mixtures = " or ".join(map(str, sorted({one.mixtures for one in model.inferences})))
    how = f"{looked_at}, among {mixtures} random mixtures of the {whose}residual maps"
    if model.space.featurewise:
        how = "Simes's, of the voxels' own p"
    if not model.calibrated:
        how = "999 sign flips, maximum over blocks"
    return f"A test for any effect, which SBIOS adds to the published method ({how}), gave {_joined(values)}."


def _named(model: Model, exposures: Sequence[int]) -> str:
    return model.question.text if model.question else _joined([model.terms.names[e] for e in exposures])


def _confounders(model: Model) -> list[str]:
    return [name for name in model.terms.names[model.terms.n_exposures :] if name != "intercept"]


def _span(values: list[float]) -> str:
    low, high = number(float(np.min(values))), number(float(np.max(values)))
    return low if low == high else f"{low} to {high}"


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
