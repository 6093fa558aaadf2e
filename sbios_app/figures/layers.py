"""Maps as colours: what each map is, which of its voxels are shown, and on what scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sbios_app.figures.painting import Painting, Scale, limits, paint, paint_small
from sbios_app.figures.palettes import PALETTES
from sbios_app.wording import count, number
from sbios_engine.errors import InputError
from sbios_engine.result.maps import CONFOUNDER, CORRECTED
from sbios_engine.result.result import Result
from sbios_engine.result.sizes import CONFIDENCE_SETS

SIGNS = ("both", "positive", "negative")
SUBJECT, OVERLAY = "subject", "overlay"  # the maps that are not the result's: a subject's image, and the user's file
_SMALL_IS_STRONG = ("q", "p", *CORRECTED)
_STANDARDISED = "standard deviations of each feature"
_SAME_UNITS = (
    "effect",
    "effect_selected",
    "mua_effect",
    "adjusted_effect",
    "local_effect",
    "effect_low",
    "effect_high",
    "truth",
)


@dataclass(frozen=True)
class MapKind:
    title: str
    scale: Scale
    units: str = ""  # {effect} stands for the effect's units


_KINDS = {
    "pip": MapKind("PIP", "probability", "posterior inclusion probability of an effect"),
    "effect": MapKind("Effect", "signed", "{effect}"),
    "effect_selected": MapKind("Selected effect", "signed", "{effect}"),
    "effect_sd": MapKind("Effect sd", "positive", "{effect}"),
    "selected": MapKind("Selected voxels", "binary"),
    "coverage": MapKind("Coverage", "probability", "share of {row}s observed"),
    "mask": MapKind("Analysis mask", "binary"),
    "mean": MapKind("Mean image", "range", "{image}"),
    "t": MapKind("MUA t", "signed", "voxelwise t statistic"),
    "q": MapKind("MUA q", "probability", "Benjamini-Hochberg q value"),
    "z": MapKind("MUA z", "signed", "normal score of the uncorrected p"),
    "p": MapKind("MUA p", "probability", "uncorrected"),
    "F": MapKind("MUA F", "positive", "voxelwise F statistic"),
    "cohens_d": MapKind("Cohen's d", "signed", "the difference over the residual sd of one image"),
    "partial_r": MapKind("Partial r", "signed", "partial correlation"),
    "partial_r2": MapKind("Partial R²", "positive", "share of the remaining variance"),
    "effect_low": MapKind("Least effect", "signed", "{effect}; lower edge of a band that holds everywhere at once"),
    "effect_high": MapKind("Greatest effect", "signed", "{effect}; upper edge of a band that holds everywhere at once"),
    "surely_above": MapKind("Surely above", "binary"),
    "surely_below": MapKind("Surely below", "binary"),
    "p_voxel": MapKind("Corrected p, by voxel", "probability", "family-wise, by permutation"),
    "p_tfce": MapKind("Corrected p, by TFCE", "probability", "family-wise, by permutation"),
    "mua_effect": MapKind("MUA effect", "signed", "{effect}"),
    "adjusted_effect": MapKind("Unshrunk effect", "signed", "{effect}"),
    "adjusted_se": MapKind("Unshrunk standard error", "positive", "{effect}"),
    "local_effect": MapKind("Local unshrunk effect", "signed", "{effect}, less what the whole brain shares"),
    "local_se": MapKind("Local standard error", "positive", "{effect}"),
    "truth": MapKind("True effect", "signed", "{effect}"),
    "percent_change": MapKind("Percentage change", "signed", "%"),
    "exceedance": MapKind("Exceedance", "probability", "probability"),
    SUBJECT: MapKind("A subject's image", "range", "{image}"),
    OVERLAY: MapKind("Your overlay", "range"),
}


@dataclass(frozen=True)
class Layer:
    """Colour by one map, where another passes a threshold. None stands for the default, or for no threshold map."""

    colour: str
    gate: str | None = None
    level: float | None = None
    limit: float | None = None
    palette: str | None = None
    sign: str = "both"  # one of SIGNS; it applies to a signed map

    @classmethod
    def usual(cls, colour: str) -> "Layer":
        """The map, where people expect to see it."""
        if colour in ("pip", "t", "z", "F", "truth", *_SMALL_IS_STRONG):
            return cls(colour, colour)
        return cls(colour, "selected" if colour in ("effect", "effect_selected", "percent_change") else None)

    def checked(self, result: Result) -> "Layer":
        """Itself, unless it can't be drawn of this result."""
        if self.colour not in (SUBJECT, OVERLAY):
            result.values(self.colour)
        if self.gate is not None:
            result.values(self.gate)
            kind = kind_of(self.gate, result)
            if kind.scale == "probability" and self.level is not None and not 0 <= self.level <= 1:
                raise InputError(f"{kind.title} runs from 0 to 1, so its threshold can't be {number(self.level)}.")
        if self.limit is not None and not self.limit > 0:
            raise InputError("The maximum must be above 0.")
        for value, allowed in ((self.palette or PALETTES[0], PALETTES), (self.sign, SIGNS)):
            if value not in allowed:
                raise InputError(f"{value} is not one of: {', '.join(allowed)}.")
        return self


def kind_of(name: str, result: Result) -> MapKind:
    if name.startswith(CONFOUNDER):
        return MapKind(f"Confounder {name.removeprefix(CONFOUNDER)}", "signed", f"{result.image_units} per unit of it")
    kind, settings = _KINDS[name], result.settings
    if name in ("effect", "effect_selected") and result.joint:
        kind = replace(kind, scale="positive")
    elif name == "effect" and result.sampled:
        kind = replace(kind, title="Effect β·δ", units="size β times inclusion δ, in {effect}")
    if name in ("effect", "effect_selected") and result.shows_local_effect:
        kind = replace(kind, title=f"Local {kind.title[0].lower()}{kind.title[1:]}")
    if name in ("F", "partial_r2"):
        return replace(kind, units=f"{kind.units}, for {(result.joint_test or result).exposure_name}")
    if name == "percent_change" and settings.change:
        start, end = map(number, settings.change)
        return replace(kind, units=f"% as {result.exposure_name} goes from {start} to {end}")
    if name in CONFIDENCE_SETS and settings.effect_size is not None:
        sign = ">" if name == "surely_above" else "<"
        sure = f"{100 * (1 - settings.alpha):g}% confidence"
        return replace(
            kind, units=f"|effect| {sign} {number(settings.effect_size)} at all of these voxels, with {sure}"
        )
    if name == "exceedance" and settings.effect_size is not None:
        return replace(kind, units=f"probability that |effect| > {number(settings.effect_size)}")
    return replace(kind, units=kind.units.format(effect=result.units, image=result.image_units, row=result.row_noun))


def evidence_map(result: Result) -> str:
    if result.sampled:
        return "pip"
    return "F" if result.joint else "t"


def default_layers(result: Result) -> tuple[Layer, Layer]:
    evidence = evidence_map(result)
    return Layer(evidence, evidence), Layer("effect", "selected")


def default_level(gate: str, result: Result) -> float:
    """A display threshold. For PIP it clears the prior, about which the null voxels lie."""
    if gate == "pip":
        return 0.5 if result.learnt_prior else round(result.no_evidence + 0.3 * (1 - result.no_evidence), 2)
    if gate in _SMALL_IS_STRONG:
        return 0.05
    return {"t": 2.0, "z": 2.0, "F": 3.0, "coverage": 0.9, "exceedance": 0.9}.get(gate, 0.0)


def paint_layers(
    result: Result, layers: Sequence[Layer], extra: Mapping[str, np.ndarray] | None = None
) -> list[Painting]:
    """Layers of a result, with `extra` maps by name. Maps of the effect share a scale, so that colours compare.

    An OVERLAY among the extra maps is outlined on the others.
    """
    maps = {layer.colour: (extra or {}).get(layer.colour) for layer in layers}
    values = {name: result.values(name) if given is None else given for name, given in maps.items()}
    values = {name: _comparable(result, name, own) for name, own in values.items()}
    gates = [_gate(result, layer) for layer in layers]
    tops = [
        limits(values[layer.colour][np.isfinite(values[layer.colour]) & shown], "signed")[1]
        for layer, (shown, _) in zip(layers, gates, strict=True)
        if layer.colour in _SAME_UNITS and layer.limit is None and shown.any()
    ]
    paintings = []
    for layer, (shown, where) in zip(layers, gates, strict=True):
        kind = kind_of(layer.colour, result)
        if result.model.mixed_units and _has_units(layer.colour):
            kind = replace(kind, units=kind.units.replace(result.image_units, _STANDARDISED))
        limit = layer.limit or (max(tops) if tops and layer.colour in _SAME_UNITS else None)
        caption = " · ".join(filter(None, [kind.units, where]))
        palette = layer.palette or ("inferno" if layer.colour == "pip" else None)
        title, caption = result.worded(kind.title), result.worded(caption)
        if layer.colour in _SMALL_IS_STRONG:
            weakest = _level(layer.colour, layer, result) if layer.gate == layer.colour else 1.0
            painting = paint_small(values[layer.colour], shown, title, caption, weakest, palette)
        else:
            painting = paint(values[layer.colour], shown, kind.scale, title, caption, limit, palette, layer.sign)
        outlined = np.isfinite(extra[OVERLAY]) if extra and OVERLAY in extra and layer.colour != OVERLAY else None
        no_evidence = result.no_evidence if layer.colour == "pip" else None
        painting = replace(painting, no_evidence=no_evidence, outlined=outlined)
        paintings.append(painting if result.model.space.grid.is_image else _charted(painting, result, layer))
    return paintings


def _has_units(name: str) -> bool:
    return name.startswith(CONFOUNDER) or name in (
        *_SAME_UNITS,
        "effect_sd",
        "adjusted_se",
        "local_se",
        "mean",
        SUBJECT,
    )


def _comparable(result: Result, name: str, values: np.ndarray) -> np.ndarray:
    """In each feature's own sd, if one axis could not show them all."""
    if not (result.model.mixed_units and _has_units(name)):
        return values
    return values / result.model.fits.plain.image_sd


def _charted(painting: Painting, result: Result, layer: Layer) -> Painting:
    """With what a chart of features adds to the colours. Every map of a result has the same order."""
    model, e = result.model, result.exposure
    fit = model.reported if result.shows_local_effect and layer.colour == "effect" else model.adjusted
    key = result.test.size if result.joint else _comparable(result, "effect", model.adjusted.coefficients[e])
    painting = replace(painting, sorted_by=key, gated=layer.gate is not None)
    if layer.colour == "effect":
        painting = replace(painting, beneath=result.pip)
    if layer.colour not in ("effect", "adjusted_effect") or result.joint:
        return painting
    half = special.stdtrit(fit.df_of(e), 0.975) * fit.standard_error(e)
    band = _comparable(result, "effect", fit.coefficients[e] + np.outer([-1, 1], half))
    return replace(painting, band=band)


def _gate(result: Result, layer: Layer) -> tuple[np.ndarray, str]:
    """The voxels that a layer shows, and the same in words."""
    if layer.gate is None:
        return np.ones(len(result.model.space.voxels), dtype=bool), ""
    values, kind = result.values(layer.gate), kind_of(layer.gate, result)
    if layer.gate == "selected":
        return values != 0, _selected_words(result, layer)
    level = _level(layer.gate, layer, result)
    if layer.gate in _SMALL_IS_STRONG:
        return values <= level, f"where {kind.title} ≤ {number(level)}"
    if kind.scale == "signed":
        return np.abs(values) > level, f"where |{kind.title}| > {number(level)}"
    return values > level, f"where {kind.title} > {number(level)}"


def _level(gate: str, layer: Layer, result: Result) -> float:
    return default_level(gate, result) if layer.level is None else layer.level


def _selected_words(result: Result, layer: Layer) -> str:
    """Under one sign, only the voxels that are drawn are counted."""
    n = drawn = int(result.selected.sum())
    if layer.sign != "both" and kind_of(layer.colour, result).scale == "signed":
        side = 1 if layer.sign == "positive" else -1
        drawn = int((side * result.values(layer.colour)[result.selected] > 0).sum())
    if drawn < n:
        return f"{drawn:,} of the {count(n, 'selected voxel')}"
    if n > 1:
        return f"the {n:,} selected voxels"
    return "1 selected voxel" if n else "no voxel is selected"
