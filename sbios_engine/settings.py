"""Every option of a run, declared once. The command line, the form and summary.json are made from this."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from sbios_engine import typed
from sbios_engine.errors import InputError
from sbios_engine.methods import DEFAULT_METHOD, METHODS, Method, NoiseModel, Rule, methods_where
from sbios_engine.typed import Connectivity, GammaPrior, Location, Names, NumberOrText, Pair, as_text, flag

if TYPE_CHECKING:
    MethodName = str
else:
    MethodName = Literal[tuple(METHODS)]

_SAMPLED = methods_where(lambda method: method.sampled)
_UNSAMPLED = methods_where(lambda method: not method.sampled)
_PUBLISHED = methods_where(lambda method: method.published)
_GROUPED = methods_where(lambda method: not method.published)
_SGLD = methods_where(lambda method: method.subsamples)
AUTO, EVEN_PRIOR = "auto", 0.5
# Where the example that comes with the authors' program differs from our defaults.
_AUTHORS_DEFAULTS: dict[str, Any] = {"step_a": 0.0001, "step_gamma": 0.35, "start": "ones", "draws": 100, "thin": 10}
_AUTHORS_DEFAULTS |= dict.fromkeys(("prior_y", "prior_beta", "prior_gamma", "prior_eta"), (1.0, 1.0))
BUILT_IN_ATLASES = ("auto", "aal", "harvard-oxford", "none")
# Those that change how a fit is summarised, and need no refit.
RULE_OPTIONS = ("select", "alpha", "pip_threshold", "min_cluster_size")
SUMMARY_OPTIONS = (*RULE_OPTIONS, "change", "effect_size", "units")
PATH_FIELDS = (
    *("table", "images", "masks", "atlas", "labels", "mask", "cohort", "truth", "prior_inclusion", "mesh"),
    "features",
)


def _option(default: Any, group: str, text: str, only: tuple[str, ...] = (), **limits: Any) -> Any:
    """`only` lists the methods that use the option; setting it for another is an error."""
    return Field(default, description=text, json_schema_extra={"group": group, "only": list(only)}, **limits)


class Settings(BaseModel):
    """What to fit and how. None means that SBIOS chooses, as each description says."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    table: Location | None = _option(None, "Model", "A table with a row per subject, or a prepared cohort.")
    exposure: Names = _option((), "Model", "The variable of interest, or several. 'intercept' is a one-sample test.")
    confounders: Names = _option((), "Model", "Variables to adjust for, such as sex,headsize,age:sex.")
    ask: Names = _option((), "Model", "Questions to answer after the fit, such as pairs(site). See `sbios ask`.")
    groups: str | None = _option(
        None, "Model", "The column that names the independent unit, a subject or a family, if rows share one."
    )
    method: MethodName = _option(DEFAULT_METHOD, "Model", "How to fit. The default is fast and needs no tuning.")
    indicator: Literal["separate", "shared"] = _option(
        "separate", "Model", "Whether several exposures each select their own voxels or share one selection.", _SAMPLED
    )
    categorical: Names = _option((), "Model", "Columns of numbers to treat as categories, such as a site code.")
    reference: Names = _option((), "Model", "Reference levels, such as sex=F. By default, the first level.")
    exclude: Names = _option((), "Model", "IDs of subjects to leave out. The methods paragraph records it.")
    scale: Literal["none", "global"] = _option(
        "none", "Model", "global divides each image by its mean over the analysis mask, as is usual for PET."
    )
    prior_inclusion: NumberOrText = _option(
        None,
        "Model",
        "Prior probability that a voxel has an effect: auto (from the data), a number or a map. "
        "By default auto, or 0.5 for the paper's samplers.",
        _SAMPLED,
    )
    noise_model: NoiseModel | None = _option(
        None,
        "Model",
        "fitted weights the subjects, and looks both at the total effect and beyond the noise that the brain shares; "
        "total or local does one of those; plain is total with no weights. By default plain, but for collapsed.",
    )

    subject_column: str | None = _option(None, "Inputs", "The column of subject IDs, if its name is not recognised.")
    image_column: str | None = _option(None, "Inputs", "The column of image paths, or one for each visit: pre,post.")
    mask_column: str | None = _option(None, "Inputs", "The column of mask paths, if its name is not recognised.")
    images: Location | None = _option(
        None,
        "Inputs",
        "With no image column: a pattern with {subject} (and {session}, {run}, {hemi}), a BIDS folder, or a 4D image.",
    )
    masks: Location | None = _option(None, "Inputs", "Each subject's own mask, given in the same ways as the images.")
    features: Location | None = _option(
        None,
        "Inputs",
        "In place of images: columns such as fa_*, a table of profiles or regions, or a pattern with {subject}.",
    )
    measure: str | None = _option(None, "Inputs", "Which measure or matrix of the files to fit, such as dti_fa or FZ.")
    kind: Literal["auto", "profiles", "regions"] = _option(
        "auto", "Inputs", "What the features are. By default, their names and their correlations decide."
    )
    zeros: Literal["auto", "missing", "value"] = _option(
        "auto",
        "Inputs",
        "What an exact 0 means. By default it is missing in images with no masks, and in features well above it.",
    )
    smooth: float = _option(
        0.0, "Inputs", "Smooth each image by this FWHM in mm, or each profile in nodes, within its mask.", ge=0, le=100
    )
    resample: bool = _option(False, "Inputs", "Resample images on another grid to the commonest one.")
    encoding: str | None = _option(None, "Inputs", "The table's text encoding, such as cp1250, if it is misread.")
    decimal: Literal["auto", "point", "comma"] = _option("auto", "Inputs", "The table's decimal mark.")
    missing_codes: Names = _option(
        (),
        "Inputs",
        "Values that mean missing, such as -999 or age=-1, or none. By default, usual codes far from the other values.",
    )
    cohort: Location | None = _option(
        None, "Inputs", "A folder to keep the prepared images in, so that later models can reuse them."
    )
    truth: Location | None = _option(None, "Inputs", "The true effect map of a simulation, to score the fit against.")

    atlas: Location = _option(
        "auto",
        "Regions",
        "aal, harvard-oxford, none (tiles), a file, or LEFT,RIGHT. By default AAL and tiles, if in MNI.",
    )
    mesh: Location | None = _option(
        None, "Regions", "For surface data, the meshes as LEFT,RIGHT. By default, the template with that many vertices."
    )
    labels: Location | None = _option(None, "Regions", "The names of the atlas's regions, or of nodes and networks.")
    atlas_threshold: float = _option(
        0.25, "Regions", "For a probabilistic atlas, the least probability that gives a voxel a label.", ge=0, lt=1
    )
    mask: Location | None = _option(None, "Regions", "Analyse only the voxels in this mask.")
    min_coverage: float = _option(
        0.5, "Regions", "Analyse the voxels observed in more than this share of subjects.", ge=0, lt=1
    )
    connectivity: Connectivity = _option(
        "auto",
        "Regions",
        "Which voxels are neighbours in clusters and TFCE: the 6 that share a face, or all 26. "
        "By default 26 on a white-matter skeleton, and 6 otherwise.",
    )

    kernel: Literal["matern", "squared-exponential", "hermite"] = _option(
        "matern", "Kernel", "The prior's smoothness. 'hermite' is one modified squared exponential for the brain."
    )
    kernel_fit: Literal["weighted", "frobenius"] = _option(
        "weighted", "Kernel", "Fit the kernel with most weight on near voxels, or unweighted as in the paper."
    )
    rho: float | None = _option(None, "Kernel", "Fix the kernel's range, in mm. By default it is fitted.", gt=0)
    nu: float | None = _option(None, "Kernel", "Fix the Matérn smoothness. By default it is fitted.", gt=0, le=20)
    nu_scale: float = _option(1.0, "Kernel", "Multiply each Matérn smoothness by this, to test it.", ge=0.1, le=4)
    hermite_a: float = _option(0.01, "Kernel", "How fast the Hermite kernel's variance falls off centre.", gt=0)
    hermite_b: float = _option(1.0, "Kernel", "How fast the Hermite kernel's correlation falls with distance.", gt=0)
    hermite_degree: int = _option(10, "Kernel", "Highest Hermite degree; 10 gives 286 functions in 3D.", ge=0, le=20)
    basis_trace: float = _option(
        0.9, "Kernel", "Share of the kernel's trace to keep, using at most a quarter of the voxels.", gt=0, le=1
    )
    basis_share: float | None = _option(
        None, "Kernel", "Size the basis as this share of each block's voxels, not by the trace.", gt=0, le=1
    )
    block_size: int = _option(1000, "Kernel", "Cut larger regions into blocks of at most this size.", ge=8, le=8000)

    chains: int | None = _option(
        None, "Sampler", "Independent chains. By default 4, or 2 for the paper's samplers.", ge=1, le=32
    )
    warmup: int | None = _option(
        None, "Sampler", "Iterations to discard. By default 300, or 4,000 for the paper's samplers.", ge=0, le=10**7
    )
    draws: int | None = _option(
        None,
        "Sampler",
        "Draws to keep per chain. By default, from 200 until the chains settle; 1,000 for the paper's samplers.",
        ge=1,
        le=10**7,
    )
    thin: int = _option(1, "Sampler", "Keep one iteration in this many.", ge=1, le=1000)
    seed: int = _option(0, "Sampler", "The same seed gives the same result.", ge=0, lt=2**63)
    until_converged: bool = _option(
        False, "Sampler", "Go on drawing until every region's RLAR has converged too, up to the cap.", _SAMPLED
    )
    max_draws: int = _option(
        10_000, "Sampler", "The cap on draws per chain when a fit goes on by itself.", ge=1, le=10**7
    )
    beta_variance: float | None = _option(
        None, "Sampler", "Fix σ_β², in standardised units. By default it is learnt.", _SAMPLED, gt=0
    )
    start: Literal["mua", "ones", "zeros"] = _option(
        "mua", "Sampler", "Start θ at the voxelwise fit, spread out between chains, or at 1 or 0.", _SAMPLED
    )

    variant: Literal["paper", "authors"] = _option(
        "paper",
        "Paper's samplers",
        "Follow the paper's Algorithm 1, or the authors' released program, which departs from it and has no intercept. "
        "authors also changes the default step, start, priors, thinning and selection rule.",
        _PUBLISHED,
    )
    start_sd: float = _option(1.0, "Paper's samplers", "Starting value of σ_Y, σ_β, σ_γ and σ_η.", _PUBLISHED, gt=0)
    step_a: float | None = _option(
        None, "Paper's samplers", "a in the step size a(b + t)^−γ. By default it follows the noise.", _SGLD, gt=0
    )
    step_b: float = _option(10.0, "Paper's samplers", "b in the step size a(b + t)^−γ.", _SGLD, ge=0)
    step_gamma: float = _option(0.55, "Paper's samplers", "γ in the step size a(b + t)^−γ.", _SGLD, ge=0, le=1)
    batch_size: int = _option(500, "Paper's samplers", "Subjects in a batch.", _SGLD, ge=2)
    subsample: int = _option(200, "Paper's samplers", "Subjects drawn from a batch for each gradient.", _SGLD, ge=1)
    eta_every: int = _option(
        100,
        "Paper's samplers",
        "t_I: iterations between updates of η and the imputed values.",
        _PUBLISHED,
        ge=1,
        le=1000,
    )
    prior_y: GammaPrior = _option((0.1, 0.1), "Paper's samplers", "Inverse-gamma shape,scale for σ_Y².", _PUBLISHED)
    prior_beta: GammaPrior = _option((0.1, 0.1), "Paper's samplers", "Inverse-gamma shape,scale for σ_β².", _PUBLISHED)
    prior_gamma: GammaPrior = _option((0.1, 0.1), "Paper's samplers", "Inverse-gamma shape,scale for σ_γ².", _PUBLISHED)
    prior_eta: GammaPrior = _option((0.1, 0.1), "Paper's samplers", "Inverse-gamma shape,scale for σ_η².", _PUBLISHED)

    select: Rule | None = _option(
        None, "Summaries", "The selection rule. By default calibrated; pip for the authors' variant; fdr for mua."
    )
    alpha: float = _option(0.05, "Summaries", "The error level of every rule but pip.", gt=0, lt=1)
    pip_threshold: float = _option(0.95, "Summaries", "The pip rule selects above this.", ge=0.5, lt=1)
    min_cluster_size: int = _option(
        1, "Summaries", "Unselect clusters of fewer voxels than this. It tidies the map, and is no test.", ge=1
    )
    change: Pair | None = _option(
        None, "Summaries", "Map the percentage change between two values of the exposure, such as 50,60."
    )
    effect_size: float | None = _option(
        None, "Summaries", "Map where the effect is larger than this, in either direction, and where smaller.", ge=0
    )
    units: str | None = _option(None, "Summaries", "What the images are measured in, such as mm.", max_length=40)
    zero_fill: bool = _option(False, "Summaries", "Read missing values as 0, as the paper's MUA does.", _UNSAMPLED)

    permute: int | None = _option(
        None, "Checks", "Shuffle the exposure with this seed, so that no effect is left to find.", ge=0, lt=2**63
    )
    half: int | None = _option(None, "Checks", "Fit only this half (1 or 2) of a random split of subjects.", ge=1, le=2)

    @model_validator(mode="after")
    def _agree(self) -> Self:
        for name, value in self.changed().items():
            only = methods_using(name)
            # A summary.json of format 1 gives every method an even prior, and must still make Settings.
            if only and self.method not in only and (name, value) != ("prior_inclusion", EVEN_PRIOR):
                raise InputError(
                    f"{flag(name)} {as_text(value)} applies to {', '.join(only)}, not {self.method}.", name
                )
        if self.groups and self.offers.published:
            raise InputError(
                f"{self.method} can't take --groups: the paper's model draws each image's own effect independently, so "
                f"it would count a second visit as new evidence. Use {' or '.join(_GROUPED)}.",
                "groups",
            )
        if self.rule not in self.offers.rules:
            raise InputError(f"{self.method} selects by {' or '.join(self.offers.rules)}, not {self.rule}.", "select")
        if self.noise_model not in (None, *self.offers.noise_models):
            able = methods_where(lambda method: self.noise_model in method.noise_models)
            raise InputError(
                f"--noise-model {self.noise_model} applies to {', '.join(able)}, not {self.method}.", "noise_model"
            )
        if isinstance(self.prior_inclusion, float) and not 0 < self.prior_inclusion < 1:
            raise InputError("--prior-inclusion must lie between 0 and 1, be auto, or name a map.", "prior_inclusion")
        for name in ("images", "image_column") if self.features else ():
            if getattr(self, name):
                raise InputError(f"--features takes the place of images. Leave out either it or {flag(name)}.", name)
        if self.nu is not None and self.kernel != "matern":
            raise InputError("--nu applies only to the Matérn kernel.", "nu")
        if self.until_converged and self.n_chains < 2:
            raise InputError("Convergence can't be judged from one chain. Use two or more.", "chains")
        if self.until_converged and self.max_draws < self.n_draws:
            raise InputError(f"--max-draws must be at least the {self.n_draws:,} draws asked for.", "max_draws")
        return self

    def __init__(self, **options: Any) -> None:
        options = typed.with_plain_numbers(typed.as_groups(options), Settings.model_fields)
        try:
            super().__init__(**variant_defaults(options.get("variant"), options.get("method")) | options)
        except ValidationError as error:
            problems = error.errors()
            lines = [f"{flag(str(p['loc'][0]))}: {p['msg'].lower()} (got {p['input']!r})." for p in problems]
            raise InputError("\n".join(lines), str(problems[0]["loc"][0])) from None

    def replace(self, **options: Any) -> "Settings":
        """A checked copy with `options` changed."""
        return Settings(**(self.stated() | options))

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        own = variant_defaults(self.variant, self.method)
        return {name: value for name, value in self if value != own.get(name, Settings.model_fields[name].default)}

    def stated(self) -> dict[str, Any]:
        """Return the changed options, and any that was given at its default and can contradict a prepared cohort."""
        given = self.model_fields_set & {"smooth", "resample", "atlas_threshold"}
        return {name: getattr(self, name) for name in sorted(given)} | self.changed()

    def paths(self) -> dict[str, str]:
        """The options that name files or folders."""
        named = {name: value for name in PATH_FIELDS if isinstance(value := getattr(self, name), str)}
        words = {"atlas": BUILT_IN_ATLASES, "prior_inclusion": (AUTO,)}
        if self.features and not _names_a_file(self.features):
            del named["features"]
        return {name: value for name, value in named.items() if value not in words.get(name, ())}

    def absolute(self) -> "Settings":
        """A copy whose paths still hold from another working folder.

        `images`, `masks` and a pattern in `features` are left as typed: they are relative to the table.
        """
        kept = ("images", "masks", "features") if "{subject}" in (self.features or "") else ("images", "masks")
        moved = {name: path for name, path in self.paths().items() if name not in kept}
        return self.replace(**{name: typed.absolute(path) for name, path in moved.items()})

    def command(self, out: str | None = None) -> str:
        """The matching `sbios fit` command, quoted for a POSIX shell."""
        options = self.changed()
        return typed.fit_command(options.pop("table", "TABLE"), options, out or "DIR")

    @property
    def offers(self) -> Method:
        """The method's entry in the registry."""
        return METHODS[self.method]

    @property
    def n_chains(self) -> int:
        return self.chains or self.offers.chains

    @property
    def n_warmup(self) -> int:
        return self.offers.warmup if self.warmup is None else self.warmup

    @property
    def n_draws(self) -> int:
        """The draws that a chain begins by aiming for."""
        return self.draws or (min(self.offers.draws, self.max_draws) if self.offers.goes_on else self.offers.draws)

    @property
    def enough(self) -> tuple[str, ...] | None:
        """The verdicts at which a fit that goes on by itself stops; None if it does not go on."""
        if self.until_converged:
            return ("converged",)
        goes_on = self.offers.goes_on and self.draws is None and self.n_chains > 1
        return ("converged", "maps-stable") if goes_on else None

    @property
    def noise(self) -> NoiseModel:
        return self.noise_model or self.offers.noise_models[0]

    @property
    def fits_noise(self) -> bool:
        """Whether the subjects are to be weighted."""
        return self.noise != "plain"

    @property
    def prior(self) -> float | str:
        """AUTO, a number, or the path of a map."""
        if self.prior_inclusion is None:
            return AUTO if self.offers.learns_prior else EVEN_PRIOR
        return self.prior_inclusion

    @property
    def rule(self) -> Rule:
        return self.select or ("pip" if self.variant == "authors" else self.offers.rule)


def variant_defaults(variant: object, method: object) -> dict[str, Any]:
    """The defaults that a variant of a method replaces."""
    if variant != "authors":
        return {}
    return {name: value for name, value in _AUTHORS_DEFAULTS.items() if method in (methods_using(name) or _PUBLISHED)}


def _names_a_file(text: str) -> bool:
    """As against columns, such as fa_*."""
    like_a_file = (
        re.search(r"\.(csv|tsv|txt|tab|xlsx?|dta|npy|mat)$|\{subject\}", text, re.I) or Path(text).is_absolute()
    )
    return bool(like_a_file) or os.path.isfile(os.path.expanduser(typed.pair_of(text)[0]))  # noqa: PTH111, PTH113


def _extra(name: str) -> dict[str, Any]:
    extra = Settings.model_fields[name].json_schema_extra
    assert isinstance(extra, dict)
    return extra


def group_of(name: str) -> str:
    """The heading that a setting is listed under."""
    return str(_extra(name)["group"])


def methods_using(name: str) -> tuple[str, ...]:
    """The methods that accept a setting; empty if all do."""
    return tuple(_extra(name)["only"])
