"""The subjects' values in a voxel, a region or a cluster, with the fitted curve and its band."""

from functools import partial

import numpy as np
import pandas as pd

from sbios_app.state.curves import Axes, Plotted, plotted
from sbios_app.state.session import Session
from sbios_app.widgets import charts, value_charts
from sbios_app.widgets.controls import Edits, offer, select
from sbios_app.widgets.layout import column, fill, row
from sbios_app.widgets.plots import colour
from sbios_app.widgets.text import Text, key, note, small
from sbios_engine.errors import SbiosError
from sbios_engine.result.place import Place
from sbios_engine.result.result import Result

_HINT = (
    "A dot to an image, adjusted for the model's other variables, with the fit and its 95% interval. "
    "Thin lines join a group's visits."
)
_REST_SECONDS = 0.3  # a plot reads every subject and is slow to draw, so it waits for the crosshair to rest
_TOTAL = "These include what the whole brain shares."
_TOGETHER = {"All together": ""}


class SubjectPlot:
    def __init__(self, session: Session) -> None:
        self._session, self._edits, self._job = session, Edits(), f"subjects-{id(self)}"
        self._subject: tuple[Result, Place] | None = None
        self._asked: tuple[object, ...] = ()
        self._axes: Axes | None = None
        self._axes_for: tuple[object, ...] = ()
        self._along = select("", [], "The variable along the axis.")
        self._by = select("", _TOGETHER, "Draw a curve for each level of another variable.")
        self._menus = row(fill(self._along), fill(self._by), gap=6)
        self._menus.visible = False
        self._status, self._chart = Text(), charts.Chart()
        self.layout = fill(column(self._menus, self._status, self._chart.layout, gap=2, hint=_HINT))
        self._edits.watch(self._axes_chosen, self._along, self._by)

    def display(self, result: Result, place: Place | None) -> None:
        """It costs nothing unless the place or the model has changed."""
        about = (result.folder, result.exposure_name)
        if about != self._axes_for:
            self._subject, self._axes, self._axes_for = None, None, about
        if place is None:
            self._blank("")
        elif not result.early:
            self._subject = result, place
            self._ask()
        elif not (self._subject and np.array_equal(self._subject[1].positions, place.positions)):
            self._blank(small("The subjects appear once sampling begins."))  # its folder has none yet

    def _axes_chosen(self) -> None:
        self._axes = Axes(self._along.value, self._by.value or None)
        self._ask()

    def _ask(self) -> None:
        if self._subject is None:
            return
        result, place = self._subject
        asked = (result.model, result.exposure, result.image_units, place.positions.tobytes(), self._axes)
        if asked == self._asked:
            return
        self._asked, jobs = asked, self._session.jobs
        work = partial(plotted, result, place, self._axes, self._session.launch.scope)
        start = partial(jobs.submit, self._job, work, partial(self._draw, result), self._failed)
        self._chart.fade()
        jobs.cancel(self._job)
        jobs.defer(self._job, start, _REST_SECONDS)

    def _blank(self, message: str) -> None:
        self._subject, self._asked, self._menus.visible = None, (), False
        self._session.jobs.cancel(self._job)
        self._chart.display(None)
        self._status.display(message)

    def _failed(self, error: SbiosError) -> None:
        self._chart.display(None)
        self._status.display(note(str(error), "warn"))

    def _draw(self, result: Result, found: Plotted | pd.Series) -> None:
        units, caution = (
            result.image_units,
            small(_TOTAL if result.selects_locally or result.shows_local_effect else ""),
        )
        self._menus.visible = isinstance(found, Plotted)
        if not isinstance(found, Plotted):
            self._status.display(caution)
            self._chart.display(value_charts.values_in_order(found.to_numpy(), units), "values")
            return
        curve = found.curve
        with self._edits.quietly():
            offer(self._along, found.variables, curve.variable)
            offer(self._by, _TOGETHER | {f"By {name}": name for name in found.groupings}, curve.by or "")
        groups = curve.lines["group"].unique() if curve.by else []
        self._status.display(small(key({name: colour(n) for n, name in enumerate(groups)})) + caution)
        along = f"{curve.variable}, in days" if found.is_date else curve.variable
        height = f"Adjusted, {units}" if curve.others else f"Mean, {units}"
        self._chart.display(value_charts.fitted_curve(curve, along, height), curve.levels)
