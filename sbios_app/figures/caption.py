"""A caption to paste under a figure."""

from collections.abc import Sequence

from sbios_app.figures.layers import Painting
from sbios_app.figures.scene import Scene
from sbios_app.figures.slicing import Tile
from sbios_app.figures.surfaces import SurfaceScene
from sbios_app.wording import cohort_size
from sbios_engine.result.result import Result


def caption(result: Result, scene: Scene, tiles: Sequence[Tile], paintings: Sequence[Painting]) -> str:
    places = ("Top: ", "Bottom: ") if len(paintings) > 1 else ("",)
    sentences = [result.finding]
    for place, painting in zip(places, paintings, strict=True):
        about = f" ({painting.caption.replace(' · ', '; ')})" if painting.caption else ""
        sentences.append(f"{place}{painting.title}{about}.")
    sentences.append(_where(scene, tiles[0]))
    if any(any(painting.clipped) for painting in paintings):
        sentences.append("Values beyond a colour bar's end take that end's colour.")
    adjusted = f", adjusted for {', '.join(result.settings.confounders)}" * bool(result.settings.confounders)
    sentences += [f"{cohort_size(result.model)}{adjusted}.", result.rule_text]
    if result.partial:
        sentences.insert(
            0, "PROVISIONAL: from warm-up." if result.provisional else "PARTIAL: the run had not finished."
        )
    return result.worded(" ".join(sentences))


def _where(scene: Scene, tile: Tile) -> str:
    if isinstance(scene, SurfaceScene) and tile.kind == "surface":
        mesh = scene.mesh
        on = f"the inflated {mesh.name} surface, with sulci darker" if mesh.standard else "the data's own mesh"
        below = " Below are slices of the subcortex, at the coordinates given in mm." * bool(scene.deep)
        return f"Drawn on {on}." + " A, anterior; P, posterior." * mesh.is_oriented + below
    scene = scene.deep if isinstance(scene, SurfaceScene) and scene.deep else scene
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
