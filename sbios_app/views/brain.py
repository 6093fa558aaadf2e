"""One or two maps in any layout, with their controls, the values under the crosshair, and the figure for a paper."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from panel.viewable import Viewable

from sbios_app.figures.brains import Plate
from sbios_app.figures.caption import caption
from sbios_app.figures.layers import OVERLAY, SUBJECT, Layer
from sbios_app.figures.layouts import LAYOUTS, MOSAIC_AXES, layouts_for
from sbios_app.state import exports, readout
from sbios_app.state.cursor import ZOOMS
from sbios_app.state.display import Display
from sbios_app.state.picture import BrainPicture
from sbios_app.state.session import Draw, Session
from sbios_app.state.shown import Shown
from sbios_app.views.base import ResultView
from sbios_app.views.inspector import Inspector
from sbios_app.views.layer_controls import LayerControls
from sbios_app.widgets import controls
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.slices import Slices, warm
from sbios_app.widgets.text import Text, heading, join, note
from sbios_app.wording import caveat, parse_number, parse_numbers
from sbios_engine.errors import InputError
from sbios_engine.result.result import Result

_OUTLINES = {"Automatic": "auto", "None": "none", "This region": "current", "All regions": "all"}
_MAPS = {"Both maps": "both", "First only": "first", "Second only": "second"}
_FILES = {f"PNG, {dpi} dpi": ("png", dpi) for dpi in (300, 600, 150)} | {"PDF": ("pdf", 300), "SVG": ("svg", 300)}


class BrainView(ResultView):
    shows_early = True
    slices: Slices

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._picture: BrainPicture | None = None
        self._edits = controls.Edits()
        self.slices = Slices("brain", session.cursor, 2)
        titles = enumerate(("First map", "Second map"))
        self._layers = [LayerControls(title, partial(self._set_layer, n)) for n, title in titles]
        self._inspector = Inspector(session)
        self._subject = controls.lookup("Subject", "Whose image to show. Imputed voxels are outlined in pink.")
        self._edits.watch(session.refresh, self._subject)
        self._problems, self._status, self._copied = Text(), Text(), Text()
        panels = [*(one.layout for one in self._layers), self._subject, self._looks(), self._own(), self._derived()]
        side = card("", "", column(*panels, gap=14), scroll=True)
        middle = fill(column(self._toolbar(), self._problems, self._status, self._copied, self.slices.stacked()))
        self.layout = row(
            sized(side, "clamp(250px, 16vw, 310px)"), middle, sized(self._inspector.layout, "clamp(250px, 22vw, 420px)")
        )
        session.cursor.param.watch(lambda _: self._inspect(), "voxel")
        session.cursor.param.watch(lambda _: self._copied.display(""), "radiological")

    def _bound(self, control: Any, name: str, read: Callable[[Any], object] = lambda value: value) -> Any:
        """A control that starts at, and sets, a field of the session's display."""
        control.value = getattr(self.session.display, name)
        self._edits.watch(lambda: self._change(**{name: read(control.value)}), control)
        return control

    def _change(self, **fields: Any) -> None:
        self.session.display = replace(self.session.display, **fields)
        self._status.display("")
        self.session.refresh()

    def _set_layer(self, n: int, layer: Layer | None) -> None:
        layers = self.session.display.layers
        self._change(layers=(*layers[:n], layer, *layers[n + 1 :]))

    def _toolbar(self) -> Viewable:
        self._layout = controls.select("", {}, "Three planes, chosen slices, a glass brain, or the cortex.")
        self._edits.watch(lambda: self._change(layout=self._layout.value, slices=()), self._layout)
        maps = self._bound(controls.select("", _MAPS, "Give one map the whole stage."), "maps")
        self._cuts = controls.entry("", "The mosaic's slices in mm, such as -12, 0, 24.", "Slices, mm")
        self._edits.watch(self._cuts_typed, self._cuts)
        self._file = controls.select("", _FILES, "The figure's format. It is 10 inches wide.")
        self._dark = controls.select("", {"On white": False, "On black": True}, "The figure's background.")
        save_soon, caption_soon = (partial(self.session.once_drawn, action) for action in (self._save, self._caption))
        save = controls.button("Save figure", "The picture in view, with its colour bar, for a paper.", save_soon)
        words = controls.button("Caption", "Copy a caption for the picture in view.", caption_soon)
        widths = ((self._layout, 128), (maps, 108), (self._cuts, 112), (self._file, 110), (self._dark, 84))
        menus = [sized(control, f"{width}px") for control, width in widths]
        return row(*menus[:3], fill(column()), *menus[3:], save, words, gap=6)

    def _cuts_typed(self) -> None:
        try:
            self._change(slices=parse_numbers(self._cuts.value))
        except InputError as error:
            self._status.display(note(str(error), "bad"))

    def _save(self) -> None:
        if picture := self._picture:
            kind, dpi = self._file.value
            slices, opacity = self.slices, self.session.display.opacity
            plate = Plate(picture.scene, slices.tiles_on_paper, self._dark.value, opacity, dpi, slices.borders)
            self.download(partial(exports.figure, plate=plate, paintings=picture.paintings, kind=kind), self._status)

    def _caption(self) -> None:
        if picture := self._picture:
            text = caption(picture.result, picture.scene, self.slices.tiles, picture.paintings, self.slices.borders)
            self.footer.copy(text)
            self._copied.display(note(text, "info"))

    def _looks(self) -> Viewable:
        cursor = self.session.cursor
        outlines = controls.select(
            "Outlines", _OUTLINES, "Draw the atlas's region borders. Automatic draws them on surfaces."
        )
        zoom = controls.segments({f"{n}×": n for n in ZOOMS}, "Zoom in around the crosshair. Also the + and − keys.")
        opacity = self._bound(controls.slider("Opacity", "How much the colours hide the anatomy.", 1), "opacity")
        flip = controls.checkbox("Radiological", "Draw the subject's left on the right. Only the display changes.")
        hair = controls.checkbox("Crosshair", "Show the crosshair.")
        for control, name in ((outlines, "outlines"), (zoom, "zoom"), (flip, "radiological"), (hair, "crosshair")):
            control.value = getattr(cursor, name)
            control.link(cursor, value=name, bidirectional=True)
        return column(
            Text(heading("Display")),
            row(fill(outlines), sized(zoom, "102px"), gap=6, align="end"),
            opacity,
            row(fill(flip, 1.1), fill(hair), gap=6),
        )

    def _own(self) -> Viewable:
        hints = {
            "underlay": "An anatomical image in the same space, to draw the maps on.",
            OVERLAY: "Another map in the same space. It is outlined where it is not 0, and Colour by offers it.",
        }
        boxes = [
            self._bound(controls.entry(name.capitalize(), hint, "path/to/image.nii.gz"), name, str.strip)
            for name, hint in hints.items()
        ]
        return column(Text(heading("Your own images")), *boxes, gap=4)

    def _derived(self) -> Viewable:
        hint = "Map the percentage change in the images between two values of the exposure, such as 50,60."
        self._between = controls.entry("% change between", hint, "50,60")
        hint = "Map the chance that the effect is larger than this, either way, and where it surely is or is not."
        self._size = controls.entry("Effect exceeds", hint, "size")
        self._units = controls.entry("Image units", "What the images are measured in.", "such as mm", kind="inline")
        self._edits.watch(self._units_typed, self._units)
        self._derived_error = Text()
        self._edits.watch(partial(self._derive, "percent_change"), self._between)
        self._edits.watch(partial(self._derive, "exceedance"), self._size)
        boxes = row(fill(self._between, 1.1), fill(self._size), gap=6)
        return column(Text(heading("More maps")), boxes, self._units, self._derived_error, gap=4)

    def _units_typed(self) -> None:
        self._choose(lambda: {"units": controls.typed_in(self._units) or None})

    def _choose(self, read: Callable[[], dict[str, Any]]) -> bool:
        """Whether what was typed could be used."""
        try:
            self.session.choose(**read())
        except InputError as error:
            self._derived_error.display(note(str(error), "bad"))
            return False
        self._derived_error.display("")
        return True

    def _derive(self, name: str) -> None:
        """Add or change a map that needs a value from the user, and bring it into view."""
        box, shown = self._between if name == "percent_change" else self._size, self.session.display.shown
        if not controls.typed_in(box) or self._picture is None:
            return
        if name == "percent_change":
            chosen = self._choose(lambda: {"change": box.value})
        else:
            chosen = self._choose(lambda: {"effect_size": parse_number(box.value)})
            name = name if self._picture.result.sampled else "surely_below"
        if chosen and all(layer.colour != name for layer in self._picture.layers[shown]):
            self._set_layer(shown.stop - 1, Layer.usual(name))

    def present(self, result: Shown) -> Draw:
        readout.warm(result)
        session, subject = self.session, self._subject.value or result.model.subjects[0]
        display = session.display
        picture = BrainPicture.of(result, display, subject, result.folder, session.launch.scope)
        warm(picture.scene, picture.layout, picture.paintings[0])
        return partial(self._draw, picture, display)

    def _draw(self, picture: BrainPicture, display: Display) -> None:
        result, last = picture.result, self._picture
        if last is None or last.result.model is not result.model or last.result.exposure != result.exposure:
            self._begin(result)
        self._picture = picture
        self._copied.display("")  # it was the last picture's caption
        self.slices.display(picture.scene, picture.paintings, caveat(result), result.strongest, picture.layout)
        self.slices.set_opacity(display.opacity)
        for n, (one, layer) in enumerate(zip(self._layers, picture.layers, strict=True)):
            one.layout.visible = n in range(2)[display.shown]
            one.display(result, layer, picture.has_overlay)
        with self._edits.quietly():
            controls.offer(
                self._layout, {LAYOUTS[name]: name for name in layouts_for(picture.scene)}, picture.layout.name
            )
            if last is None or last.layout.name != picture.layout.name:
                self._cuts.value = ", ".join(f"{mm:g}" for mm in display.slices)
        self._cuts.visible = picture.layout.name in MOSAIC_AXES
        self._subject.visible = any(layer.colour == SUBJECT for layer in picture.layers[display.shown])
        if self._subject.visible and not self._subject.options:
            self._subject.options = list(result.model.subjects)
        self._problems.display(join(note(text, "bad") for text in picture.problems.values()))
        self._inspect()

    def _begin(self, result: Result) -> None:
        """Set the controls up for another run or exposure."""
        settings = result.settings
        self._between.disabled = result.joint
        self._size.disabled = result.joint or not (result.sampled or result.sizes)
        self._derived_error.display("")
        with self._edits.quietly():
            self._subject.param.update(options=[], placeholder=result.model.subjects[0])
            self._between.value = ",".join(f"{value:g}" for value in settings.change or ())
            self._units.value = settings.units or ""
            self._size.value = "" if settings.effect_size is None else f"{settings.effect_size:g}"

    def _inspect(self) -> None:
        picture = self._picture
        if picture and self.slices.ready:
            self._inspector.display(picture.result, picture.displayed)
