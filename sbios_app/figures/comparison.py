"""One picture of two or more runs, for `sbios compare --out`."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure, SubFigure

from sbios_app.figures import drawing
from sbios_app.figures.brains import BAR_HEIGHT, Plate
from sbios_app.figures.layers import paint
from sbios_app.figures.maps import one_row
from sbios_app.figures.surfaces import scene_on
from sbios_app.wording import count
from sbios_engine.result.result import Result
from sbios_engine.result.sentences import rule_name
from sbios_engine.studies.compare import BAND_NAMES, Comparison

_BAND_COLOURS = ("#cc79a7", "#d55e00", "#e69f00", "#0072b2")
_TITLE_HEIGHT, _SCATTER_HEIGHT = 0.3, 3.5  # inches
_SCATTERS_IN_A_ROW = 3


def comparison_png(comparison: Comparison, results: Mapping[str, Result]) -> bytes:
    """Each run's selected effect on the shared voxels, to one colour scale; then each effect against the first's."""
    first = results[comparison.names[0]]
    mean = first.model.space.volume(first.model.fits.plain.mean).ravel()[comparison.voxels]
    scene = scene_on(comparison.grid, comparison.voxels, first.model.space.in_mni, mean)
    plate = Plate(scene, one_row(scene))
    maps = {name: np.where(comparison.selected[name], comparison.effects[name], np.nan) for name in comparison.names}
    same_units = len({result.units for result in results.values()}) == 1
    units = first.units if same_units else "in each run's own units, which differ"
    together = paint(np.concatenate(list(maps.values())), None, "signed", "Selected effect", units)

    scatter_rows = -(-(len(maps) - 1) // _SCATTERS_IN_A_ROW)
    heights = [_TITLE_HEIGHT, plate.height] * len(maps)
    heights += [BAR_HEIGHT, _SCATTER_HEIGHT * scatter_rows]
    figure = Figure(figsize=(drawing.WIDTH, sum(heights)), facecolor="black")
    *strips, bar, scatters = drawing.strips(figure, heights)
    for (name, values), heading, picture in zip(maps.items(), strips[::2], strips[1::2], strict=True):
        title = drawing.drawable(_title(name, results[name], int(comparison.selected[name].sum())))
        heading.text(0.02, 0.1, title, color="white", fontsize=10, parse_math=False)
        plate.draw_map(picture, paint(values, None, "signed", "", "", together.high))
    plate.draw_bar(bar, together)
    _draw_scatters(scatters, comparison, scatter_rows)
    return drawing.encoded(figure)


def _title(name: str, result: Result, n_selected: int) -> str:
    status = " · PROVISIONAL" if result.provisional else " · PARTIAL" if result.partial else ""
    settings = result.settings
    selected = result.worded(f"{count(n_selected, 'voxel')} selected by {rule_name(settings)}")
    return f"{name}{status} · {result.exposure_name} · {settings.method} · {selected}"


def _draw_scatters(figure: SubFigure, comparison: Comparison, rows: int) -> None:
    reference, *others = comparison.names
    figure.patch.set_facecolor("white")
    figure.subplots_adjust(left=0.08, right=0.98, bottom=0.16 / rows, top=1 - 0.13 / rows, wspace=0.32, hspace=0.3)
    band = comparison.band
    for place, name in enumerate(others, start=1):
        axes = drawing.plain_axes(figure, rows, min(len(others), _SCATTERS_IN_A_ROW), place)
        # The well observed go underneath, as they are the many.
        for index in np.unique(band)[::-1]:
            x, y = (comparison.effects[run][band == index] for run in (reference, name))
            axes.plot(x, y, ".", markersize=2, markeredgewidth=0, color=_BAND_COLOURS[index], label=BAND_NAMES[index])
        axes.axline((0, 0), slope=1, color="0.3", linewidth=0.7)
        axes.set_box_aspect(1)
        axes.set_xlabel(drawing.drawable(f"Effect in {reference}"), fontsize=9, parse_math=False)
        axes.set_ylabel(drawing.drawable(f"Effect in {name}"), fontsize=9, parse_math=False)
    figure.legend(
        *axes.get_legend_handles_labels(),
        title="Observed proportion",
        loc="upper center",
        ncols=len(BAND_NAMES),
        markerscale=5,
        frameon=False,
        fontsize=8,
        title_fontsize=8,
    )
