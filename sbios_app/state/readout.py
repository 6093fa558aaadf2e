"""What a result says at one voxel."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sbios_app.wording import measure, number
from sbios_engine.inputs.atlases.places import place_names
from sbios_engine.result.place import Place
from sbios_engine.result.reasons import why_unselected
from sbios_engine.result.result import Result

OUTSIDE = "Outside the analysis mask"
_OF_LEAST_SQUARES = ("t", "q", "F", "partial_r2", "cohens_d", "local_effect", "local_se")


@dataclass(frozen=True, eq=False)
class Readout:
    region: str
    facts: dict[str, str]
    draws: tuple[np.ndarray, np.ndarray] | None = None  # iterations (K,) and β·δ (K, C)
    why_not: str = ""  # why the voxel is not selected


def warm(result: Result) -> None:
    """Work out the maps and names that `read_voxel` uses, so that the event loop need not."""
    for name in ("pip", "effect", "effect_sd", "selected", "coverage", "truth", *_OF_LEAST_SQUARES):
        if name in result.map_names:
            result.values(name)
    place_names(result.model.space, result.model.space.region_starts)


def read_voxel(result: Result, position: int | None) -> Readout:
    """`position` indexes the (p,) vectors."""
    if position is None:
        return Readout(OUTSIDE, {})

    def value(name: str) -> float:
        return float(result.values(name)[position])

    space, draws = result.model.space, result.voxel_draws(position)
    facts = {} if not result.sampled else {"PIP": f"{value('pip'):.3f}"}
    facts["Local effect" if result.shows_local_effect else "Effect"] = measure(value("effect"))
    facts["Selected"] = "yes" if value("selected") else "no"
    if not result.joint:
        facts |= _estimate(result, position)
    if "local_effect" in result.map_names:
        facts["Local, unshrunk"] = f"{measure(value('local_effect'))} (se {measure(value('local_se'))})"
    statistic = "F" if result.joint else "t"
    facts[f"MUA {statistic}, q"] = f"{measure(value(statistic))}, {number(value('q'), 2)}"
    if result.joint:
        facts["Partial R²"] = measure(value("partial_r2"))
    if "cohens_d" in result.map_names:
        facts["Cohen's d"] = measure(value("cohens_d"))
    if result.model.permuted:
        facts["Corrected p: voxel, TFCE"] = f"{number(value('p_voxel'), 2)}, {number(value('p_tfce'), 2)}"
    facts["Coverage"] = f"{value('coverage'):.0%}"
    if "truth" in result.map_names:
        facts["True effect"] = measure(value("truth"))
    name = place_names(space, np.array([position]))[0]
    if not space.grid.is_image and (own := Place.voxel(space, position).label) != name:
        name, facts["Region"] = own, name
    return Readout(name, facts, draws, _why_not(result, position))


def _estimate(result: Result, position: int) -> dict[str, str]:
    """The posterior's interval holds only where a voxel is selected; this one holds everywhere."""
    fit = result.model.adjusted.take(np.array([position]))
    own = float(fit.coefficients[result.exposure, 0])
    half = float(special.stdtrit(fit.df_of(result.exposure)[0], 0.975) * fit.standard_error(result.exposure)[0])
    interval = f"{measure(own - half)} to {measure(own + half)}"
    if not result.sampled:
        return {"95% interval": interval}
    sd = float(result.values("effect_sd")[position])
    return {"Unshrunk": measure(own), "Its 95% interval": interval, "Effect sd": measure(sd)}


def _why_not(result: Result, position: int) -> str:
    if not (reason := why_unselected(result, position)):
        return ""
    text = f"Not selected: {reason}."
    if result.settings.rule == "calibrated" and result.pip is not None and result.pip[position] > 0.5:
        text += " This rule does not use PIP, which leans on the neighbours."
    return result.worded(text)


def coordinates(mm: np.ndarray) -> list[str]:
    return [f"{round(float(value), 1) + 0.0:g}" for value in mm]
