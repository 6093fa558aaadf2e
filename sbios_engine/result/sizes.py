"""How large an effect is, as maps and in words."""

import numpy as np
from scipy import special

from sbios_engine.design.formula import GLOBAL
from sbios_engine.infer.sizes import Means
from sbios_engine.result.view import FitView

BAND = ("effect_low", "effect_high")
CONFIDENCE_SETS = ("surely_above", "surely_below")
STANDARDISED = ("z", "p", "F", "cohens_d", "partial_r", "partial_r2")


def names(result: FitView) -> list[str]:
    if result.joint:
        return ["F", "z", "p", "partial_r2"]
    sizes, name = result.sizes, result.exposure_name
    is_difference = sizes.is_difference if sizes else name == "intercept" or (name.endswith("]") and ":" not in name)
    found = ["z", "p", "cohens_d", "partial_r"] if is_difference else ["z", "p", "partial_r"]
    if result.joint_test:
        found += ["F", "partial_r2"]
    if sizes:
        found += BAND
    if sizes and result.settings.effect_size is not None:
        found += CONFIDENCE_SETS
    return found


def standardised(result: FitView, name: str) -> np.ndarray:
    """One of STANDARDISED, by plain least squares. One column of a term has the whole term's F."""
    if name in ("F", "partial_r2") and result.joint_test:
        result = result.joint_test
    test, fit = result.plain_test, result.model.fits.plain
    if name == "p":
        return test.p
    if name == "z" and result.joint:
        return -special.ndtri(np.clip(test.p, 1e-300, 1 - 1e-16))
    if name == "z":
        return -np.sign(test.t[0]) * special.ndtri(np.maximum(special.stdtr(test.df, -test.size), 1e-300))
    if name == "F":
        return test.size**2 / len(test.t)
    if name == "partial_r2":
        return test.size**2 / (test.size**2 + test.df)
    if name == "partial_r":
        return test.t[0] / np.sqrt(test.size**2 + test.df)
    return fit.coefficients[result.exposure] / fit.residual_sd


def band(result: FitView) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest effect, which hold at all voxels at once with probability 1 − α."""
    assert result.sizes is not None
    fit, e = result.model.adjusted, result.exposure
    critical = result.sizes.critical_t(result.settings.alpha / result.inference.family, fit.df_of(e))
    half = critical * fit.standard_error(e)
    return fit.coefficients[e] - half, fit.coefficients[e] + half


def confidence_set(result: FitView, name: str) -> np.ndarray:
    (low, high), size = band(result), result.settings.effect_size
    assert size is not None
    return (low > size) | (high < -size) if name == "surely_above" else (low > -size) & (high < size)


def region_columns(result: FitView) -> dict[str, np.ndarray]:
    if result.sizes is None:
        return {}
    return _columns(result.sizes.regions)


def whole_mask(result: FitView) -> dict[str, float]:
    """The same for the whole mask; empty if the result has no sizes."""
    if result.sizes is None:
        return {}
    return {name: float(values[0]) for name, values in _columns(result.sizes.mask).items()}


def _columns(means: Means) -> dict[str, np.ndarray]:
    return {
        "mean_effect": means.mean,
        "mean_effect_se": means.se,
        "mean_effect_low": means.mean - means.half_width,
        "mean_effect_high": means.mean + means.half_width,
        "mean_effect_p": means.p,
    }


def describe_mean(result: FitView) -> str:
    """Empty if the result has no sizes."""
    if not (whole := whole_mask(result)) or _holds_mean(result) or result.model.mixed_units:
        return ""
    mean, low, high = _mean_and_ends(whole)
    return f"Over the whole mask, the unshrunk effect averages {mean} (95% interval {low} to {high}) {result.units}."


def describe_bounds(result: FitView) -> str:
    """What a null result rules out; empty if the result has no sizes."""
    if not (whole := whole_mask(result)) or result.model.mixed_units:
        return ""
    typical = float(np.median(np.abs(band(result)).max(axis=0)))
    sure = f"{100 * (1 - result.settings.alpha):g}% confidence"
    bound = f"The data rule out an effect beyond ±{_number(typical)} at a typical voxel with {sure}"
    if _holds_mean(result):
        return f"{bound} ({result.units})."
    _, low, high = _mean_and_ends(whole)
    return f"{bound}, and the whole mask's mean has a 95% interval of {low} to {high} ({result.units})."


def _holds_mean(result: FitView) -> bool:
    """Whether each image's mean is held fixed. The effect then averages about 0, which would read as a tight bound."""
    if result.exposure_name == "intercept":
        return False
    return result.settings.scale == "global" or GLOBAL in result.model.terms.names


def _mean_and_ends(whole: dict[str, float]) -> list[str]:
    """To the same place, which is that of the second digit of the interval's half width."""
    values = [whole[f"mean_effect{end}"] for end in ("", "_low", "_high")]
    if not 1e-5 <= (half := values[2] - values[0]) < 1e7:
        return [_number(value) for value in values]
    places = max(1 - int(np.floor(np.log10(half))), 0)
    return [f"{value:,.{places}f}".replace("-", "−") for value in values]


def _number(value: float) -> str:
    return f"{value:,.0f}".replace("-", "−") if 100 <= abs(value) < 1e7 else f"{value:.2g}".replace("-", "−")
