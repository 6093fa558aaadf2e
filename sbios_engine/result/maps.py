"""Which maps a result has, and how each is made."""

import re

import numpy as np

from sbios_engine.design.profiles import design_rows
from sbios_engine.errors import InputError
from sbios_engine.result import derived
from sbios_engine.result.view import FitView

CONFOUNDER = "confounder:"
CORRECTED = ("p_voxel", "p_tfce")


def names(result: FitView) -> tuple[str, ...]:
    terms, settings = result.model.terms, result.settings
    optional = {
        "truth": result.model.truth is not None and result.exposure == 0,
        "percent_change": _has_change(result),
        "exceedance": settings.effect_size is not None and bool(result.posterior and result.posterior.draws),
    }
    return (
        *(["pip"] if result.sampled else []),
        *("effect", "effect_selected", "effect_sd", "selected", "coverage", "mask", "mean", "t", "q", "mua_effect"),
        *(["adjusted_effect", "adjusted_se"] if result.model.calibrated else []),
        *(["local_effect", "local_se"] if result.selects_locally or result.shows_local_effect else []),
        *(CORRECTED if result.model.permuted else []),
        *(name for name, present in optional.items() if present),
        *(CONFOUNDER + name for name in terms.names[terms.n_exposures :] if name != "intercept"),
    )


def compute(result: FitView, name: str) -> np.ndarray:
    model, posterior, e, fit = result.model, result.posterior, result.exposure, result.model.fits.plain
    match name:
        case "pip" if posterior:
            return posterior.pip[model.indicator_of(e)]
        case "effect" if posterior:
            return posterior.effect[e]
        case "effect_sd" if posterior:
            return posterior.effect_sd[e]
        case "effect" | "adjusted_effect":
            return model.adjusted.coefficients[e]
        case "effect_sd" | "adjusted_se":
            return model.adjusted.standard_error(e)
        case "local_effect":
            return model.reported.coefficients[e]
        case "local_se":
            return model.reported.standard_error(e)
        case "effect_selected":
            return np.where(result.selected, result.effect, 0)
        case "mua_effect":
            return fit.coefficients[e]
        case "selected":
            return result.selected
        case "coverage":
            return model.fits.coverage
        case "mask":
            return np.ones(len(model.fits.coverage), bool)
        case "mean":
            return fit.mean
        case "t":
            return fit.t(e)
        case "q":
            return model.fits.plain_q[e]
        case "p_voxel" | "p_tfce":
            return getattr(model.permuted[e], name)
        case "truth" if model.truth is not None:
            return model.truth
        case "percent_change" if result.settings.change:
            return derived.percent_change(model, posterior, e, result.settings.change)
        case "exceedance" if posterior and posterior.draws and result.settings.effect_size is not None:
            return derived.exceedance(model, posterior.draws, e, result.settings.effect_size)
    return derived.confounder(model, posterior, model.terms.names.index(name.removeprefix(CONFOUNDER)))


def labelling(result: FitView, name: str) -> tuple[float, str]:
    """The value outside the mask, and the header's description."""
    mark = "PARTIAL " if result.partial else ""
    if result.provisional:
        mark = "PROVISIONAL "
    return float(name in CORRECTED), f"{mark}SBIOS {result.settings.method} {name.partition(':')[0]}"


def stem(result: FitView, name: str) -> str:
    """Its file's name in an output folder, less the ending."""
    if not name.startswith(CONFOUNDER):
        return name
    column = name.removeprefix(CONFOUNDER)
    return f"confounders/{file_stem(result.model.terms.names.index(column), column)}"


def file_stem(column: int, name: str) -> str:
    """A design column's name, made safe for any file system and unique by its position."""
    return f"{column + 1}_{re.sub(r'[^A-Za-z0-9]+', '_', name).strip('_')[:40]}".rstrip("_")


def _has_change(result: FitView) -> bool:
    """`change` is in one exposure's units, so it may not suit the others."""
    try:
        return bool(
            result.settings.change and len(design_rows(result.model.terms, result.exposure, result.settings.change))
        )
    except InputError:
        return False
