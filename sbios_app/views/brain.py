"""Two maps in three planes or as a mosaic, with their controls and the values under the crosshair."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from panel.viewable import Viewable

from sbios_app.figures.slicing import slice_axes
from sbios_app.state import readout
from sbios_app.state.cursor import ZOOMS
from sbios_app.state.jobs import explained
from sbios_app.state.layers import CONFOUNDER, SUBJECT, Layer, Painting, default_layers, kind_of, paint_layers
from sbios_app.state.session import Draw, Session, scene_of
from sbios_app.views.base import ResultView, caveat
from sbios_app.views.inspector import Inspector
from sbios_app.views.layer_controls import LayerControls
from sbios_app.widgets import controls
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.text import Text, heading, note
from sbios_app.wording import parse_number
from sbios_engine.errors import InputError, SbiosError
from sbios_engine.posterior.result import Result
from sbios_engine.run.subjects import completed_image

_LAYOUTS = {"Three planes": -1, "Axial mosaic": 2, "Coronal mosaic": 1, "Sagittal mosaic": 0}
_OUTLINES = {"None": "none", "This region": "current", "All regions": "all"}
_NOT_IN_READOUT = ("effect_sd", "mean", "mua_effect", "percent_change", "exceedance", SUBJECT, CONFOUNDER)


@dataclass(frozen=True, eq=False)
class _Picture:
    result: Result
    layers: list[Layer]
    paintings: list[Painting]
    displayed: dict[str, np.ndarray]  # the maps in view that the readout does not list anyway
    problem: str = ""


class BrainView(ResultView):
    slices: Slices

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._picture: _Picture | None = None
        self._edits = controls.Edits()
        self.slices = Slices("brain", session.cursor, 2)
        self._layers = [LayerControls(title, session.refresh) for title in ("First map", "Second map")]
        self._inspector = Inspector(session.cursor, session.jobs)
        self._subject = controls.lookup("Subject", "Whose image to show. Imputed voxels are outlined in pink.")
        self._subject_error = Text()
        self._subject_box = column(self._subject, self._subject_error, gap=4)
        self._edits.watch(session.refresh, self._subject)
        panels = [*(layer.layout for layer in self._layers), self._subject_box, self._display(), self._derived()]
        side = card("", "", column(*panels, gap=14), scroll=True)
        width = "clamp(250px, 16vw, 310px)"
        self.layout = row(sized(side, width), self.slices.stacked(), sized(self._inspector.layout, width))
        session.cursor.param.watch(lambda _: self._inspect(), "voxel")

    def _display(self) -> Viewable:
        cursor = self.session.cursor
        self._layout = controls.select("Layout", _LAYOUTS, "Three planes through the crosshair, or twelve slices.")
        outlines = controls.select("Outlines", _OUTLINES, "Draw the atlas's region borders.")
        zoom = controls.segments({f"{n}×": n for n in ZOOMS}, "Zoom in around the crosshair. Also the + and − keys.")
        opacity = controls.slider("Opacity", "How much the colours hide the anatomy.", 1)
        flip = controls.checkbox("Radiological", "Draw the subject's left on the right. Only the display changes.")
        hair = controls.checkbox("Crosshair", "Show the crosshair.")
        for control, name in ((outlines, "outlines"), (zoom, "zoom"), (flip, "radiological"), (hair, "crosshair")):
            control.value = getattr(cursor, name)
            control.link(cursor, value=name, bidirectional=True)
        self._edits.watch(lambda: self.slices.set_opacity(opacity.value or 0), opacity)
        self._edits.watch(lambda: self.slices.set_mosaic(n if (n := self._layout.value) >= 0 else None), self._layout)
        return column(
            Text(heading("Display")),
            row(fill(self._layout, 1.1), fill(outlines), gap=6),
            row(fill(opacity), sized(zoom, "102px"), gap=22, align="end"),
            row(fill(flip, 1.1), fill(hair), gap=6),
        )

    def _derived(self) -> Viewable:
        hint = "Map the percentage change in the images between two values of the exposure, such as 50,60."
        self._change = controls.entry("% change between", hint, "50,60")
        hint = "Map the probability that the effect is larger than this, in either direction."
        self._size = controls.entry("Effect exceeds", hint, "size")
        self._derived_error = Text()
        self._edits.watch(partial(self._derive, "percent_change"), self._change)
        self._edits.watch(partial(self._derive, "exceedance"), self._size)
        boxes = row(fill(self._change, 1.1), fill(self._size), gap=6)
        return column(Text(heading("More maps")), boxes, self._derived_error, gap=4)

    def _derive(self, name: str) -> None:
        """Add or change a map that needs a value from the user, and bring it into view."""
        box, before = self._change if name == "percent_change" else self._size, self._layers[1].layer
        if not controls.typed_in(box):
            return
        try:
            if self._picture and all(layer.colour != name for layer in self._picture.layers):
                self._layers[1].choose(name)
            choice = {"change": box.value} if box is self._change else {"effect_size": parse_number(box.value)}
            self.session.choose(**choice)
            self._derived_error.display("")
        except InputError as error:
            self._layers[1].layer = before
            self._derived_error.display(note(str(error), "bad"))

    def present(self, result: Result) -> Draw:
        readout.warm(result)
        scene_of(result)
        layers = [one.usable(result, usual) for one, usual in zip(self._layers, default_layers(result), strict=True)]
        extra, imputed, problem = {}, None, ""
        subject = self._subject.value or result.model.subjects[0]
        if any(layer.colour == SUBJECT for layer in layers):
            try:
                extra[SUBJECT], imputed = completed_image(
                    self.session.run.folder, result, subject, self.session.launch.scope
                )
            except (SbiosError, OSError) as error:
                extra[SUBJECT], problem = np.full(len(result.model.coverage), np.nan), str(explained(error))
        paintings, displayed = paint_layers(result, layers, extra), {}
        for n, layer in enumerate(layers):
            if layer.colour.startswith(_NOT_IN_READOUT):
                values = extra[SUBJECT] if layer.colour == SUBJECT else result.values(layer.colour)
                displayed[kind_of(layer.colour, result).title] = values
            if layer.colour == SUBJECT and imputed is not None:
                caption = f"{paintings[n].caption} · {np.count_nonzero(imputed):,} imputed voxels outlined in pink"
                paintings[n] = replace(paintings[n], title=f"Subject {subject}", caption=caption, outlined=imputed)
        return partial(self._draw, _Picture(result, layers, paintings, displayed, problem))

    def _draw(self, picture: _Picture) -> None:
        result = picture.result
        last = self._picture.result if self._picture else None
        if last is None or last.model is not result.model or last.exposure != result.exposure:
            self._begin(result)
        self._picture = picture
        self.slices.display(scene_of(result), picture.paintings, caveat(result), readout.strongest(result))
        for one, layer in zip(self._layers, picture.layers, strict=True):
            one.display(result, layer)
        self._subject_box.visible = any(layer.colour == SUBJECT for layer in picture.layers)
        if self._subject_box.visible and not self._subject.options:
            self._subject.options = list(result.model.subjects)
        self._subject_error.display(note(picture.problem, "bad"))
        self._inspect()

    def _begin(self, result: Result) -> None:
        """Set the controls up for another run or exposure."""
        flat, settings = len(slice_axes(result.model.space.grid)) == 1, result.settings
        self._layout.disabled = flat
        self._size.disabled = not result.sampled
        self._derived_error.display("")
        with self._edits.quietly():
            self._subject.param.update(options=[], placeholder=result.model.subjects[0])
            self._change.value = ",".join(f"{value:g}" for value in settings.change or ())
            self._size.value = "" if settings.effect_size is None else f"{settings.effect_size:g}"

    def _inspect(self) -> None:
        picture = self._picture
        if picture and self.slices.ready:
            self._inspector.display(picture.result, picture.displayed)
