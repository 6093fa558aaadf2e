"""One figure of a run, written to a file: the Python call, and `sbios figure`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sbios_app.figures.brains import Plate
from sbios_app.figures.caption import caption
from sbios_app.figures.curve import curve_caption, curve_figure
from sbios_app.figures.drawing import FORMATS, encoded
from sbios_app.figures.fonts import lettering_of
from sbios_app.figures.forest import forest_caption, forest_figure
from sbios_app.figures.layers import OVERLAY, SUBJECT, Layer, paint_layers
from sbios_app.figures.layouts import LAYOUTS, MOSAIC_AXES, BrainLayout
from sbios_app.figures.own_maps import read_overlay, with_underlay
from sbios_app.figures.slicing import contains
from sbios_app.figures.surfaces import model_scene
from sbios_app.wording import caveat
from sbios_engine import InputError, Result, open_run
from sbios_engine.exporting import export_files
from sbios_engine.result.place import Place, Where
from sbios_engine.scope import ANYWHERE
from sbios_engine.studies.values import curve

_LEAST_DPI, _MOST_DPI = 30, 1200
_PLOTS = ("curve", "forest")  # the layouts that are not of a map


def save_figure(
    run: Result | Path | str,
    out: Path | str,
    *,
    map: str = "effect",
    where: Where | None = None,
    threshold: float | None = None,
    maximum: float | None = None,
    colours: str | None = None,
    sign: str = "both",
    layout: str = "planes",
    at: Sequence[float] | None = None,
    slices: Sequence[float] = (),
    background: str = "white",
    dpi: float = 300,
    radiological: bool = False,
    outlines: bool | None = None,
    underlay: Path | str | None = None,
    overlay: Path | str | None = None,
    variable: str | None = None,
    by: str | None = None,
    cohort: Path | str | None = None,
    overwrite: bool = False,
) -> str:
    """Write a figure of a result or a run's folder as PNG, PDF or SVG; return its caption. See docs/figures.md."""
    out, kind = Path(out), Path(out).suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"The figure's name must end in .png, .pdf or .svg, and {out.name} does not.", "out")
    if out.exists() and not overwrite:
        raise InputError(f"{out} is already there. Choose another name, or add --overwrite.", "out")
    if background not in ("white", "black"):
        raise InputError("--background must be white or black.", "background")
    if not _LEAST_DPI <= dpi <= _MOST_DPI:
        raise InputError(f"--dpi must be from {_LEAST_DPI} to {_MOST_DPI:,}.", "dpi")
    if layout not in (*LAYOUTS, *_PLOTS):
        raise InputError(f"There is no layout called {layout}. Choose from {', '.join((*LAYOUTS, *_PLOTS))}.", "layout")
    if layout != "curve":
        _refuse(layout, variable=variable, by=by, cohort=cohort)
    if len(slices) and layout not in MOSAIC_AXES:
        raise InputError(f"--slices needs an axis: give --layout {', '.join(MOSAIC_AXES)}.", "slices")
    if map == SUBJECT or (map == OVERLAY and overlay is None):
        raise InputError(f"This fit has no map called {map}.", "map")
    result = run if isinstance(run, Result) else open_run(run)
    if layout != "curve":  # which shows subjects' values in any case
        result.model.terms.require_shareable()
    if layout in _PLOTS:
        _refuse(layout, threshold=threshold, maximum=maximum, colours=colours, underlay=underlay, overlay=overlay)
        _refuse(layout, map=map != "effect", sign=sign != "both", background=background != "white")
        _refuse(layout, radiological=radiological, outlines=outlines)
        plot, words = (
            _curve(result, variable, by, where, at, cohort) if layout == "curve" else _forest(result, where, at)
        )
        _write(plot, out, kind, dpi, overwrite)
        return words
    if where is not None and not isinstance(where, str):
        raise InputError("For a map, --where names another map. A place is for --layout curve.", "where")
    scene = model_scene(result.model)
    if underlay is not None:
        scene = with_underlay(scene, underlay, ANYWHERE)
    extra = {} if overlay is None else {OVERLAY: read_overlay(scene, overlay, ANYWHERE)}
    layer = replace(Layer.usual(map), level=threshold, limit=maximum, palette=colours, sign=sign)
    if where is not None:
        layer = replace(layer, gate=None if where == "everywhere" else where)
    elif threshold is not None:
        layer = replace(layer, gate=map)
    if threshold is not None and layer.gate in (None, "selected"):
        raise InputError(f"--threshold needs a map to apply to, and --where {where} is not one.", "threshold")
    paintings = paint_layers(result, [layer.checked(result)], extra)
    if at is not None and not scene.geometry.is_image:
        raise InputError("--at is a position in mm, which features lack. Leave it out.", "at")
    if at is not None and (len(at) != 3 or not np.isfinite(at).all() or not contains(scene.box, scene.nearest(at))):
        raise InputError("--at must be x,y,z in mm, within the images.", "at")
    voxel = scene.voxel_of(result.strongest) if at is None else scene.nearest(at)
    square = layout == "cortex" or bool(scene.own_layouts)
    arrangement = BrainLayout(layout, tuple(slices), square, room="paper").checked(scene).suited_to(scene, paintings)
    tiles = arrangement.tiles(scene, voxel, radiological)
    borders = scene.borders({None: "auto", True: "all", False: "none"}[outlines])
    if borders is not None and tiles[0].kind == "glass":
        raise InputError("A glass brain sees through the regions, so it can't outline them all.", "outlines")
    plate = Plate(scene, tiles, background == "black", dpi=dpi, borders=borders)
    _write(plate.figure(paintings, caveat(result)), out, kind, dpi, overwrite)
    return caption(result, scene, tiles, paintings, borders)


def _write(figure: Figure, out: Path, kind: str, dpi: float, overwrite: bool) -> None:
    if kind != "svg" and (complaint := lettering_of(figure).complaint):
        warnings.warn(complaint, stacklevel=3)
    export_files(out.parent, {out.name: encoded(figure, kind, dpi)}, overwrite)


def _curve(
    result: Result,
    variable: str | None,
    by: str | None,
    where: Where | None,
    at: Sequence[float] | None,
    cohort: Path | str | None,
) -> tuple[Figure, str]:
    if where is not None and at is not None:
        raise InputError("A curve is of one place. Give --where or --at, and not both.", "at")
    place = at if where is None else where
    if place is None:
        place = replace(Place.voxel(result.model.space, result.strongest), chosen_by_data=True)
    fitted = curve(result, variable, place, by, moved=cohort)
    return curve_figure(result, fitted), curve_caption(result, fitted)


def _forest(result: Result, where: Where | None, at: Sequence[float] | None) -> tuple[Figure, str]:
    _refuse("forest", where=where, at=at)
    return forest_figure(result), forest_caption(result)


def _refuse(layout: str, **options: object) -> None:
    """Those that are given, since this layout has no use for them."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"--{name} does not apply to --layout {layout}. Leave it out, or change the layout.", name)
