"""Which maps a result has, and how each is made."""

import re

import numpy as np
import pandas as pd

from sbios_engine.design.profiles import design_rows
from sbios_engine.errors import InputError
from sbios_engine.result import derived, sizes
from sbios_engine.result.view import FitView
from sbios_engine.space.features import as_line, tab_separated
from sbios_engine.space.geometry import Intent
from sbios_engine.space.space import Space

CONFOUNDER = "confounder:"
CORRECTED = ("p_voxel", "p_tfce")
_FLAGS = ("mask", "selected")
_LOCAL = ("local_effect", "local_se")
# Of every map and table that any result may have, confounders' maps aside.
_FILE_STEMS = (
    *("pip", "effect", "effect_selected", "effect_sd", "selected", "coverage", "mask", "mean", "t", "q", "mua_effect"),
    *("adjusted_effect", "adjusted_se", "truth", "percent_change", "exceedance", *_LOCAL, *CORRECTED),
    *(*sizes.STANDARDISED, *sizes.BAND, *sizes.CONFIDENCE_SETS),
    *("regions", "clusters", "peaks", "cluster_regions", "cluster_mass", "features"),
)


def names(result: FitView) -> tuple[str, ...]:
    terms, settings = result.model.terms, result.settings
    present = {
        "pip": result.sampled,
        **dict.fromkeys(("effect", "effect_selected"), True),
        "effect_sd": not result.joint,
        **dict.fromkeys(("selected", "coverage", "mask", "mean"), True),
        "t": not result.joint,
        "q": True,
        "mua_effect": not result.joint,
        **dict.fromkeys(("adjusted_effect", "adjusted_se"), result.model.calibrated and not result.joint),
        **dict.fromkeys(_LOCAL, (result.selects_locally or result.shows_local_effect) and not result.joint),
        **dict.fromkeys(sizes.names(result), True),
        **dict.fromkeys(CORRECTED, bool(result.model.permuted)),
        "truth": result.model.truth is not None and result.exposure == 0,
        "percent_change": _has_change(result),
        "exceedance": settings.effect_size is not None and _has_draws(result),
    }
    # An answer's other columns are of the model written another way, and mean little.
    columns = () if result.model.question else range(terms.n_exposures, len(terms.names))
    others = [terms.names[column] for column in columns if column not in terms.withheld]
    return (
        *(name for name, has in present.items() if has),
        *(CONFOUNDER + name for name in others if name != "intercept"),
    )


def _has_draws(result: FitView) -> bool:
    return result.posterior is not None and result.posterior.draws is not None and not result.joint


def compute(result: FitView, name: str) -> np.ndarray:
    model, posterior, e, fit = result.model, result.posterior, result.exposure, result.model.fits.plain
    match name:
        case "pip" if posterior:
            return posterior.pip[model.indicator_of(e)]
        case "effect":
            return result.effect
        case "effect_sd" if posterior:
            return posterior.effect_sd[e]
        case "adjusted_effect":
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
            return result.plain_test.q
        case _ if name in sizes.STANDARDISED:
            return sizes.standardised(result, name)
        case _ if name in sizes.BAND:
            return sizes.band(result)[sizes.BAND.index(name)]
        case _ if name in sizes.CONFIDENCE_SETS:
            return sizes.confidence_set(result, name)
        case "p_voxel" | "p_tfce":
            return getattr(model.permuted[e], name)
        case "truth" if model.truth is not None:
            return model.truth
        case "percent_change" if result.settings.change:
            return derived.percent_change(model, posterior, e, result.settings.change)
        case "exceedance" if posterior and posterior.draws and result.settings.effect_size is not None:
            return derived.exceedance(model, posterior.draws, e, result.settings.effect_size)
    return derived.confounder(model, posterior, model.terms.names.index(name.removeprefix(CONFOUNDER)))


def labelling(result: FitView, name: str) -> tuple[float, str, Intent | None]:
    """The value outside the mask, and the header's description and intent."""
    mark = "PARTIAL " if result.partial else ""
    if result.provisional:
        mark = "PROVISIONAL "
    description = f"{mark}SBIOS {result.settings.method} {name.partition(':')[0]}"
    outside = float(name in ("p", *CORRECTED))
    if not result.model.space.grid.is_image and name not in _FLAGS:
        outside = np.nan
    return outside, description, _intent(result, name)


def feature_table(space: Space, values: dict[str, np.ndarray]) -> pd.DataFrame:
    """Every feature, in the data's order. One that was not analysed has a `mask` of 0."""
    everything = np.arange(space.grid.size)
    columns = {"name": pd.array(space.grid.places(everything)["feature"], dtype=object)}
    for name, own in values.items():
        columns[name] = np.zeros(len(everything), int) if name in _FLAGS else np.full(len(everything), np.nan)
        columns[name][space.voxels] = own
    return pd.DataFrame(columns)


def feature_file(table: pd.DataFrame) -> bytes:
    numbers = table.iloc[:, 1:].to_numpy(float)
    return tab_separated(list(table.columns), table["name"].tolist(), map(as_line, numbers))


def _intent(result: FitView, name: str) -> Intent | None:
    if name in ("z", "p"):
        return {"z": "z score", "p": "p value"}[name], ()
    if name == "F" and result.joint_test:
        result = result.joint_test
    if name not in ("t", "F") or np.ptp((test := result.plain_test).df) > 1e-6:
        return None
    if name == "t":
        return "t test", (float(test.df[0]),)
    # A robust F is not referred to the F distribution as it stands.
    return None if test.robust else ("f test", (len(test.t), float(test.df[0])))


def stem(result: FitView, name: str) -> str:
    """Its file's name in an output folder, less the ending."""
    if not name.startswith(CONFOUNDER):
        return name
    column = name.removeprefix(CONFOUNDER)
    return f"confounders/{file_stem(result.model.terms.names.index(column), column)}"


def is_result_file(name: str) -> bool:
    """Return whether some result has a map or table of this name among its `files`."""
    own_stem, _, ending = name.partition(".")
    is_map_or_table = ending.endswith(("nii.gz", "nii", "gii", "tsv"))
    return is_map_or_table and (own_stem in _FILE_STEMS or name.startswith("confounders/"))


def file_stem(column: int, name: str) -> str:
    """A design column's name, made safe for any file system and unique by its position."""
    return f"{column + 1}_{re.sub(r'[^A-Za-z0-9]+', '_', name).strip('_')[:40]}".rstrip("_")


def _has_change(result: FitView) -> bool:
    """`change` is in one exposure's units, so it may not suit the others."""
    if result.joint:
        return False
    try:
        return bool(
            result.settings.change and len(design_rows(result.model.terms, result.exposure, result.settings.change))
        )
    except InputError:
        return False
