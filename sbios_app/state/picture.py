"""All that the Brain view draws of a result, worked out away from the event loop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from sbios_app.figures.layers import (
    CONFOUNDER,
    OVERLAY,
    SUBJECT,
    Layer,
    Painting,
    default_layers,
    kind_of,
    paint_layers,
)
from sbios_app.figures.layouts import BrainLayout, layouts_for
from sbios_app.figures.own_maps import read_overlay, with_underlay
from sbios_app.figures.scene import Scene
from sbios_app.state.display import Display
from sbios_app.state.jobs import explained
from sbios_app.state.session import scene_of
from sbios_engine.errors import InputError, SbiosError
from sbios_engine.result.result import Result
from sbios_engine.result.sizes import BAND
from sbios_engine.scope import Scope
from sbios_engine.store.stamps import stamp_all
from sbios_engine.studies.subjects import completed_image

_NOT_IN_READOUT = ("mean", "mua_effect", "z", "p", "partial_r", "percent_change", "exceedance", *BAND, SUBJECT, OVERLAY)


@dataclass(frozen=True, eq=False)
class BrainPicture:
    result: Result
    scene: Scene
    layout: BrainLayout
    layers: list[Layer]  # both, whether or not both are shown
    paintings: list[Painting]  # of those shown
    displayed: dict[str, np.ndarray]  # the maps in view that the readout does not list anyway, by title
    has_overlay: bool
    problems: dict[str, str]  # by what could not be had: slices, underlay, overlay or subject

    @classmethod
    def of(cls, result: Result, display: Display, subject: str, folder: Path, scope: Scope) -> "BrainPicture":
        problems: dict[str, str] = {}

        def attempt(name: str, work: Any, *arguments: object) -> Any:
            try:
                return work(*arguments)
            except (SbiosError, OSError) as error:
                problems[name] = str(explained(error))
                return None

        scene, layout, extra = scene_of(result), display.arrangement, {}
        if (
            display.overlay
            and (values := attempt(OVERLAY, _own, read_overlay, scene, display.overlay, scope)) is not None
        ):
            extra[OVERLAY] = values
        if display.underlay:
            scene = attempt("underlay", _own, with_underlay, scene, display.underlay, scope) or scene
        if layout.name not in layouts_for(scene):
            layout = BrainLayout(square=layout.square)
        layout = attempt("slices", layout.checked, scene) or replace(layout, slices=())
        pairs = zip(display.layers, default_layers(result), strict=True)
        layers = [_usable(layer, result, usual, OVERLAY in extra) for layer, usual in pairs]
        shown, imputed = layers[display.shown], None
        if any(layer.colour == SUBJECT for layer in shown):
            blank = np.full(len(scene.voxels), np.nan), None
            extra[SUBJECT], imputed = attempt(SUBJECT, completed_image, folder, result, subject, scope) or blank
        paintings = [
            of_subject(painting, subject, imputed) if layer.colour == SUBJECT and imputed is not None else painting
            for layer, painting in zip(shown, paint_layers(result, shown, extra), strict=True)
        ]
        return cls(
            result, scene, layout, layers, paintings, _displayed(result, shown, extra), OVERLAY in extra, problems
        )


def of_subject(painting: Painting, subject: str, imputed: np.ndarray) -> Painting:
    caption = f"{painting.caption} · {np.count_nonzero(imputed):,} imputed values outlined in pink"
    return replace(painting, title=f"Subject {subject}", caption=caption, outlined=imputed)


def _usable(layer: Layer | None, result: Result, default: Layer, has_overlay: bool) -> Layer:
    try:
        return default if layer is None or (layer.colour == OVERLAY and not has_overlay) else layer.checked(result)
    except InputError:
        return default


def _displayed(result: Result, layers: Sequence[Layer], extra: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    unread = _NOT_IN_READOUT if result.joint else (*_NOT_IN_READOUT, "effect_sd", "F", "partial_r2")
    in_view = (*(layer.colour for layer in layers), *extra)
    names = [name for name in in_view if name in unread or name.startswith(CONFOUNDER)]
    return {kind_of(name, result).title: extra[name] if name in extra else result.values(name) for name in names}


def _own(read: Any, scene: Scene, typed: str, scope: Scope) -> Any:
    """One of the user's files, read again only when it changes."""
    path = scope.check(Path(typed).expanduser())
    return _read_once(read, scene, path, scope, tuple(stamp_all([path]).values()))


@lru_cache(maxsize=4)
def _read_once(read: Any, scene: Scene, path: Path, scope: Scope, stamps: tuple[str, ...]) -> Any:
    return read(scene, path, scope)
