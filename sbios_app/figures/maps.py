"""Which maps the report shows, where they are cut, and what their captions say."""

from collections.abc import Sequence
from dataclasses import dataclass

from sbios_app.figures.brains import Plate
from sbios_app.figures.drawing import uri
from sbios_app.figures.layers import Layer, Painting, evidence_map, paint_layers
from sbios_app.figures.layouts import BrainLayout, layouts_for
from sbios_app.figures.scene import Scene
from sbios_app.figures.slicing import MOSAIC_COLUMNS, Tile, mosaic, slice_axes, spread
from sbios_app.figures.surfaces import model_scene
from sbios_engine.result.maps import CORRECTED
from sbios_engine.result.result import Result

_ESTIMATES = {
    "effect": "At every voxel analysed.",
    "effect_sd": "The uncertainty of the effect.",
    "adjusted_effect": "Each voxel's own estimate, with no prior.",
    "local_effect": "Each voxel's own estimate, less the variation that the whole brain shares.",
    "partial_r2": "By plain least squares.",
    "percent_change": "Clear where the baseline is too near zero for a percentage to mean anything.",
    "exceedance": "That the effect is larger than the given size, in either direction.",
    "truth": "The simulated effect, on the same scale.",
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    uri: str


class Maps:
    """Pictures of one model's maps. Those of one row are all cut at the same places."""

    def __init__(self, result: Result) -> None:
        self._scene = scene = model_scene(result.model)
        self.bearings = scene.bearings

    def findings(self, result: Result) -> list[Picture]:
        """The selected effect, and the evidence behind it."""
        scene, found = self._scene, result.selected.any()
        effect, evidence = paint_layers(result, [Layer.usual("effect"), Layer(evidence_map(result))])
        caption = f"Coloured where selected, in {result.units}." if found else "No voxel is selected."
        pictures = [self._picture(effect, caption, self._mosaic(effect), "Selected effect")]
        if found and "glass" in layouts_for(scene):
            peak = scene.nearest(result.clusters().loc[0, ["x", "y", "z"]].to_numpy(float))
            for name, title, caption in (
                ("planes", "Largest cluster", "Cut at its peak."),
                ("glass", "Glass brain", "The selected effect furthest from 0 along each line of sight."),
            ):
                pictures.append(self._picture(effect, caption, BrainLayout(name).tiles(scene, peak, False), title))
        if "atlas" in layouts_for(scene):
            tiles = BrainLayout("atlas").tiles(scene, (0, 0, 0), False)
            pictures.append(self._picture(effect, "Each feature, over its region of the atlas.", tiles, "On the brain"))
        return [*pictures, self._picture(evidence, "Unthresholded.")]

    def estimates(self, result: Result) -> list[Picture]:
        """The unthresholded maps that this result has."""
        names = [name for name in _ESTIMATES if name in result.map_names and (result.sampled or "adjusted" not in name)]
        if not result.joint:  # one column of a term has the term's, which is shown there
            names = [name for name in names if name != "partial_r2"]
        layers = [Layer(name) if name == "effect" else Layer.usual(name) for name in names]
        paintings = zip(names, paint_layers(result, layers), strict=True)
        return [self._picture(painting, _ESTIMATES[name]) for name, painting in paintings]

    def corrected(self, result: Result) -> list[Picture]:
        """The t or F map where the permutation test finds it significant, if there has been one."""
        colour = "F" if result.joint else "t"
        layers = [Layer(colour, name, result.settings.alpha) for name in CORRECTED if name in result.map_names]
        return [self._picture(one, f"{one.caption}.") for one in paint_layers(result, layers)]

    def coverage(self, result: Result) -> Picture:
        (painting,) = paint_layers(result, [Layer("coverage")])
        return self._picture(painting, "Voxels outside the analysis mask are clear.", self._mosaic(painting))

    def _mosaic(self, painting: Painting) -> Sequence[Tile]:
        return (
            BrainLayout("axial", room="paper").suited_to(self._scene, [painting]).tiles(self._scene, (0, 0, 0), False)
        )

    def _picture(self, painting: Painting, caption: str, tiles: Sequence[Tile] = (), title: str = "") -> Picture:
        tiles = tiles or one_row(self._scene, [painting])
        plate = Plate(self._scene, tiles, opacity=self._scene.opacity, borders=self._scene.borders())
        return Picture(title or painting.title, caption, uri(plate.figure([painting])))


def one_row(scene: Scene, paintings: Sequence[Painting] = ()) -> Sequence[Tile]:
    """Six axial slices, which keep off the mask's ends, where little is to be seen. Other data are shown whole."""
    if scene.own_layouts:
        layout = BrainLayout(scene.own_layouts[0], room="paper")
        return (layout.suited_to(scene, paintings) if paintings else layout).tiles(scene, (0, 0, 0), False)
    axis = slice_axes(scene.grid)[-1]
    return mosaic(scene.grid, scene.box, axis, spread(scene.worth_showing(axis), MOSAIC_COLUMNS), radiological=False)
