"""A caption to paste under a figure."""

from collections.abc import Sequence

import numpy as np

from sbios_app.figures.layers import Painting
from sbios_app.figures.scene import Scene
from sbios_app.figures.slicing import Tile
from sbios_app.wording import cohort_size
from sbios_engine.result.noise_words import analysis_shown
from sbios_engine.result.result import Result


def caption(
    result: Result, scene: Scene, tiles: Sequence[Tile], paintings: Sequence[Painting], borders: np.ndarray | None
) -> str:
    places = ("Top: ", "Bottom: ") if len(paintings) > 1 else ("",)
    sentences = [result.finding]
    for place, painting in zip(places, paintings, strict=True):
        about = f" ({painting.caption.replace(' · ', '; ')})" if painting.caption else ""
        sentences.append(f"{place}{painting.title}{about}.")
    if any(one.outlined is not None and "outlined" not in one.caption for one in paintings):
        sentences.append("The pink outline encloses the voxels where the overlaid map is not 0.")
    if borders is not None and scene.geometry.is_image:
        whose = "one region" if borders.dtype == bool else "the regions"
        sentences.append(f"Thin white lines outline {whose} ({result.model.space.atlas}).")
    sentences.append(_where(scene, tiles[0]))
    if any(any(painting.clipped) for painting in paintings):
        sentences.append("Values beyond a colour bar's end take that end's colour.")
    sentences += [f"{cohort_size(result.model)}{model_words(result)}.", analysis_shown(result), result.rule_text]
    return result.worded(" ".join(filter(None, [*_doubts(result), *sentences])))


def _doubts(result: Result) -> list[str]:
    if result.provisional:
        return ["PROVISIONAL: from warm-up."]
    doubts = ["PARTIAL: the run had not finished."] if result.partial else []
    if result.verdict.level == "not-converged":
        doubts.append("NOT CONVERGED: the chains disagreed, so PIP and the posterior effect can't be relied on.")
    elif result.verdict.level == "unknown":
        doubts.append("The chains' convergence could not be checked.")
    return doubts


def model_words(result: Result) -> str:
    """What else is in the model: the other exposures too."""
    if result.model.question:
        return f", in a model with {', '.join((*result.settings.exposure, *result.settings.confounders))}"
    adjusted = adjusted_for(result)
    return f", adjusted for {', '.join(adjusted)}" if adjusted else ""


def adjusted_for(result: Result) -> list[str]:
    terms = result.model.terms
    sets = {one.name: one.columns for one in terms.sets} or {name: (e,) for e, name in enumerate(terms.exposures)}
    others = [
        name for name, columns in sets.items() if columns[0] < terms.n_exposures and result.exposure not in columns
    ]
    return [*others, *result.settings.confounders]


def _where(scene: Scene, tile: Tile) -> str:
    if own := scene.own_caption(tile):
        return own
    scene = scene.sliced
    if tile.kind == "cortex":
        return (
            "Drawn on the inflated fsaverage5 cortex, taking the value furthest from 0 between the white and pial "
            "surfaces. Structures below the cortex are not shown. A, anterior; P, posterior."
        )
    convention = "radiological" if tile.radiological else "neurological"
    sides = f"L and R are the subject's left and right ({convention} convention)."
    if tile.kind == "glass":
        return f"A glass brain, showing the value furthest from 0 along each line of sight. {sides}"
    anatomy = scene.underlay.name if scene.underlay else "the mean image"
    return f"Slices lie on {anatomy}, at the {'MNI ' * scene.in_mni}coordinates given in mm. {sides}"
