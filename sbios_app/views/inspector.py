"""What lies under the crosshair."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from markupsafe import Markup

from sbios_app.state import readout
from sbios_app.state.session import Session
from sbios_app.views.subject_plot import SubjectPlot
from sbios_app.widgets.controls import Edits, entry, mark_wrong, segments
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.plots import ZOOM_HINT, Bars, Lines
from sbios_app.widgets.text import Text, facts, heading, small
from sbios_app.wording import measure, no_evidence, parse_numbers
from sbios_engine.errors import InputError
from sbios_engine.result.place import Place
from sbios_engine.result.result import Result

_VALUES_HINT = (
    "PIP is the probability that this voxel has an effect. Effect is shrunk towards 0 where evidence is weak; "
    "Unshrunk is the voxel's own estimate, whose interval holds whether or not it is selected."
)


class Inspector:
    def __init__(self, session: Session) -> None:
        self._cursor, self._jobs, self._edits = session.cursor, session.jobs, Edits()
        hint = "Type a position in mm, or paste all three, as 42, -57, -18. The crosshair goes to the nearest voxel."
        self._boxes = [entry(f"{axis}, mm", hint) for axis in "xyz"]
        self._typed_over: list[str] = []
        self._values = Text(hint=_VALUES_HINT, css_classes=["dense"])
        self._trace, self._histogram = Lines("voxel-trace"), Bars("voxel-histogram")
        self._draws = column(
            Text(small("Draws of the effect here, by iteration")),
            self._trace.layout,
            Text(small("Their distribution. A spike at 0 is no effect.")),
            self._histogram.layout,
            gap=4,
            hint=f"The effect at this voxel in each kept draw, a line to a chain. {ZOOM_HINT}",
        )
        self._subjects = SubjectPlot(session)
        self._below = segments(["Subjects", "Draws"], "Plot the subjects' own values here, or the effect's draws.")
        self._edits.watch(session.refresh, self._below)
        self._draws.visible = False
        top = row(fill(Text(heading("Crosshair"))), sized(self._below, "132px"), align="center")
        values = fill(column(self._values, kind="scroll", css="max-height: 330px !important;"), 1.1)
        self._position = row(*map(fill, self._boxes), gap=6)
        self.layout = card("", "", top, self._position, values, self._subjects.layout, fill(self._draws))
        for axis, box in enumerate(self._boxes):
            self._edits.watch(partial(self._typed, axis), box)

    def display(self, result: Result, displayed: Mapping[str, np.ndarray]) -> None:
        """`displayed` holds other maps to read out, by title."""
        position = self._cursor.position
        self._position.visible = result.model.space.grid.is_image
        seen = readout.read_voxel(result, position)
        others = (
            {} if position is None else {title: measure(float(map_[position])) for title, map_ in displayed.items()}
        )
        vertex = {"Vertex": name} if (name := self._cursor.scene.vertex(self._cursor.voxel)) else {}
        meaning = f"{no_evidence(result, 'A PIP')} " if result.sampled else ""
        notes = small(f"{meaning}Effect: {result.units}.") if seen.facts else ""
        text = Markup('<h2 class="line">{}</h2>{}{}{}')
        self._values.display(text.format(seen.region, small(seen.why_not), facts(vertex | seen.facts | others), notes))
        # Only when the crosshair has moved, or a live update would wipe out what is being typed.
        if (place := readout.coordinates(self._cursor.mm)) != self._typed_over:
            self._write(place)
        # The plots wait for the next tick, so that the browser paints the slices first and a drag stays smooth.
        self._jobs.defer("voxel", partial(self._plot, result, position, seen.draws))

    def _plot(self, result: Result, position: int | None, draws: tuple[np.ndarray, np.ndarray] | None) -> None:
        self._below.visible = not result.joint and result.posterior is not None and result.posterior.draws is not None
        self._draws.visible = self._below.visible and self._below.value == "Draws"
        self._subjects.layout.visible = not self._draws.visible
        if not self._draws.visible:
            self._subjects.display(result, None if position is None else Place.voxel(result.model.space, position))
            return
        self._draws.styles = {"visibility": "hidden" if draws is None else "visible"}
        if draws is not None:
            self._trace.display(*draws)
            self._histogram.display(draws[1].ravel())

    def _write(self, place: list[str]) -> None:
        self._typed_over = place
        with self._edits.quietly():
            for box, text in zip(self._boxes, place, strict=True):
                box.value = text
                mark_wrong(box, False)

    def _typed(self, axis: int) -> None:
        try:
            mm = list(parse_numbers(self._boxes[axis].value))
        except InputError:
            mm = []
        if len(mm) == 1:
            mm = [mm[0] if along == axis else now for along, now in enumerate(self._cursor.mm)]
        if len(mm) != 3:
            mark_wrong(self._boxes[axis], True)
            return
        self._cursor.move_to_mm(mm)
        self._write(readout.coordinates(self._cursor.mm))
