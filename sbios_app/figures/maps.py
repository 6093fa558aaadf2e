"""Which maps the report shows, where they are cut, and what their captions say."""

from dataclasses import dataclass

import numpy as np

from sbios_app.figures.drawing import Colours, largest, one_row, slices, two_rows
from sbios_app.figures.scene import Scene
from sbios_app.figures.slicing import slice_axes, three_planes
from sbios_app.wording import number
from sbios_engine.posterior.result import Result


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    uri: str


class Maps:
    """Pictures of one model's maps, all cut at the same places."""

    def __init__(self, result: Result) -> None:
        space = result.model.space
        self._scene = Scene(space.grid, space.voxels, space.in_mni, result.model.voxelwise.mean)
        self._flat = len(slice_axes(space.grid)) == 1
        self._mosaic, self._row = two_rows(self._scene), one_row(self._scene)

    def findings(self, result: Result) -> list[Picture]:
        """The selected effect, and the evidence behind it."""
        selected = result.values("selected") != 0
        effect, colours = np.where(selected, result.values("effect"), np.nan), _effect_colours(result)
        caption = f"Coloured where selected, in {result.units}." if selected.any() else "No voxel is selected."
        pictures = [Picture("Selected effect", caption, slices(self._scene, self._mosaic, effect, colours))]
        if selected.any() and not self._flat:
            grid = self._scene.grid
            peak = np.linalg.solve(grid.affine, [*result.clusters().loc[:, ["x", "y", "z"]].iloc[0], 1])[:3]
            tiles = three_planes(grid, self._scene.box, tuple(np.rint(peak).astype(int).tolist()), radiological=False)
            pictures.append(Picture("Largest cluster", "Cut at its peak.", slices(self._scene, tiles, effect, colours)))
        if not result.sampled:
            t = result.values("t")
            return [*pictures, self._picture("t statistic", "Unthresholded.", t, Colours.diverging(t, "t"))]
        marks = {0.0: "0", 1.0: "1", result.no_evidence: f"{number(result.no_evidence, 2)}: no evidence"}
        colours = Colours("viridis", 0, 1, "Posterior inclusion probability", marks)
        return [*pictures, self._picture("PIP", "The probability that δ = 1.", result.values("pip"), colours)]

    def estimates(self, result: Result) -> list[Picture]:
        """The unthresholded maps that this result has."""
        settings, sd = result.settings, result.values("effect_sd")
        spread = "Standard error" if not result.sampled else "Posterior sd"
        effect_colours = _effect_colours(result)
        sd_colours = Colours("magma", 0, largest(sd), f"{spread} ({result.units})")
        pictures = [
            self._picture("Effect", "At every voxel analysed.", result.values("effect"), effect_colours),
            self._picture(spread, "The uncertainty of the effect.", sd, sd_colours),
        ]
        if result.sampled and "adjusted_effect" in result.map_names:
            unshrunk, caption = result.values("adjusted_effect"), "Each voxel's own estimate, with no prior."
            colours = Colours.diverging(unshrunk, f"Unshrunk effect ({result.units})")
            pictures.append(self._picture("Unshrunk effect", caption, unshrunk, colours))
        if "percent_change" in result.map_names and settings.change is not None:
            change = np.where(result.values("selected") != 0, result.values("percent_change"), np.nan)
            start, end = (number(value, 6) for value in settings.change)
            caption = (
                f"As {result.exposure_name} goes from {start} to {end}, at the selected voxels. "
                "Clear where the baseline is too near zero for a percentage to mean anything."
            )
            pictures.append(
                self._picture("Percentage change", caption, change, Colours.diverging(change, "Change (%)"))
            )
        if "exceedance" in result.map_names and settings.effect_size is not None:
            caption = f"That the effect is larger than {number(settings.effect_size, 6)} in either direction."
            colours = Colours("viridis", 0, 1, "Posterior probability")
            pictures.append(
                self._picture("Probability of a large effect", caption, result.values("exceedance"), colours)
            )
        if result.model.truth is not None and result.exposure == 0:
            truth = np.where(result.model.truth != 0, result.model.truth, np.nan)
            pictures.append(self._picture("Truth", "The simulated effect, on the same scale.", truth, effect_colours))
        return pictures

    def coverage(self, result: Result) -> Picture:
        colours = Colours("plasma", 0, 1, "Share of subjects observed")
        caption = "Voxels outside the analysis mask are clear."
        return Picture("Coverage", caption, slices(self._scene, self._mosaic, result.model.coverage, colours))

    def _picture(self, title: str, caption: str, values: np.ndarray, colours: Colours) -> Picture:
        return Picture(title, caption, slices(self._scene, self._row, values, colours))


def _effect_colours(result: Result) -> Colours:
    shown = [result.values("effect")]
    if result.model.truth is not None and result.exposure == 0:
        shown.append(result.model.truth)
    return Colours.diverging(np.concatenate(shown), f"Effect ({result.units})")
