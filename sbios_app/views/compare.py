"""Runs side by side: their maps, effect against effect, and what each selects where data are missing."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bokeh.palettes import Viridis256
from markupsafe import Markup

from sbios_app.state.catalogue import catalogue
from sbios_app.state.comparison import SideBySide, load
from sbios_app.state.cursor import Cursor
from sbios_app.state.session import Draw, Frame, Session
from sbios_app.views.base import View
from sbios_app.widgets import charts, controls
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.plots import colour
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.table import Heading, TableWidget
from sbios_app.widgets.text import Text, heading, join, key, note, small
from sbios_app.wording import RULES, label, parse_number, run_name
from sbios_engine.errors import InputError, SbiosError

MOST_RUNS = 4
_SHARED = {"An exposure they share": ""}
_AGREEMENT = (
    Heading("correlation", "r", 3, "The correlation of the two effect maps."),
    Heading("dice", "Dice", 3, "The overlap of the selections: 1 if they are the same."),
    Heading("first", "Run"),
    Heading("second", "Against"),
)


class CompareView(View):
    slices: Slices

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._names: dict[str, str] = {}  # by folder
        self._shown: SideBySide | None = None
        self.slices = Slices("compare", Cursor(), MOST_RUNS)
        self._runs = controls.chips("", "The runs to compare.", "Choose runs to compare…")
        rules = {"Each run's saved rule": ""} | {title: rule for rule, title in RULES.items()}
        self._rule = controls.select("", rules, "Select by one rule in all the runs, so that like is set against like.")
        self._exposure = controls.select("", _SHARED, "Which exposure to compare. A run that lacks it shows its first.")
        self._alpha = controls.entry("α", "One error level for all the runs.", "saved", kind="inline")
        self._everywhere = controls.checkbox("Show what is unselected too", "Draw each effect wherever all have one.")
        self._message = fill(Text(css_classes=["centre"]))
        self._scatter, self._bands, self._agreement = (
            charts.Chart(),
            charts.Chart(),
            TableWidget(caption="Agreement", css_classes=["narrow"]),
        )
        self._agreement.on_pick(self._plot_pair)
        self._coverage_key, self._run_key, self._warnings = Text(), Text(), Text()
        panels = self.slices.panels
        self._rows = [fill(row(*panels[:2])), fill(row(*panels[2:]))]
        scatter = card("Effect against effect", "", self._coverage_key, self._scatter.layout, hint="A dot to a place.")
        hint = "Filling missing values with 0 loses effects where few subjects are observed."
        bands = card("Share selected, by observed proportion", "", self._run_key, self._bands.layout, hint=hint)
        agreement = card(
            "Agreement", "Where all of the runs have a value. Click a pair to plot it.", fill(self._agreement)
        )
        self._results = fill(column(*self._rows, fill(row(fill(scatter), fill(bands), fill(agreement)), 1.1)))
        top = row(
            Text(heading("Runs")),
            fill(self._runs),
            sized(self._exposure, "170px"),
            sized(self._rule, "200px"),
            sized(self._alpha, "80px"),
            sized(self._everywhere, "190px"),
            kind="card",
            align="center",
        )
        self.layout = column(top, self._warnings, self._message, self._results)
        self._edits = edits = controls.Edits()
        edits.watch(lambda: self._change(runs=tuple(self._runs.value)), self._runs)
        edits.watch(lambda: self._change(exposure=self._exposure.value), self._exposure)
        edits.watch(lambda: self._change(rule=self._rule.value), self._rule)
        edits.watch(self._alpha_typed, self._alpha)
        edits.watch(self._everywhere_ticked, self._everywhere)
        self._compare()

    def prepare(self, frame: Frame | None, changed: bool) -> Draw | None:
        if not changed:
            return None
        opened = [run.folder for run in self.session.registry.known()]
        return partial(self._offer, catalogue(self.session.launch, opened))

    def add(self, folder: Path) -> None:
        """The run in view brings its exposure with it, if one was chosen."""
        wanted, shown = self.session.display.compared, self.session.result
        chosen = shown is not None and shown.folder == folder and "exposure" in self.session.choices
        runs = tuple(dict.fromkeys([*wanted.runs, str(folder)]))[-MOST_RUNS:]
        self._change(runs=runs, exposure=shown.exposure_name if shown and chosen else wanted.exposure)

    def _keep(self, **fields: Any) -> None:
        """In the session, and so in the page's address."""
        display = self.session.display
        self.session.display = replace(display, compared=replace(display.compared, **fields))

    def _change(self, **fields: Any) -> None:
        self._keep(**fields)
        self._compare()

    def _alpha_typed(self) -> None:
        try:
            alpha = parse_number(self._alpha.value)
            if alpha is not None and not 0 < alpha < 1:
                raise InputError("α must lie between 0 and 1.")
        except InputError as error:
            self.session.jobs.cancel("compare")
            self._failed(error)
        else:
            self._change(alpha=alpha)

    def _everywhere_ticked(self) -> None:
        self._keep(everywhere=self._everywhere.value)
        self._draw_maps()

    def _offer(self, runs: pd.DataFrame) -> None:
        self._names |= runs["name"].to_dict()
        self._runs.offer(self._names)

    def _compare(self) -> None:
        wanted = self.session.display.compared
        folders = wanted.runs
        self._names = {folder: run_name(Path(folder)) for folder in folders} | self._names
        with self._edits.quietly():
            self._runs.offer(self._names)
            self._runs.value, self._everywhere.value = list(folders), wanted.everywhere
            self._alpha.value = "" if wanted.alpha is None else f"{wanted.alpha:g}"
            controls.offer(self._rule, self._rule.options, wanted.rule)
        self.session.jobs.cancel("compare")
        if not 2 <= len(folders) <= MOST_RUNS:
            about = "They must share a grid. Try one table under two methods, or with and without a confounder."
            self._say(heading(f"Choose from 2 to {MOST_RUNS} runs", about))
            return
        self._say(heading("Comparing…"))
        unique = len({self._names[folder] for folder in folders}) == len(folders)
        named = {self._names[folder] if unique else folder: Path(folder) for folder in folders}
        work = partial(load, named, wanted, self.session.launch.scope)
        self.session.jobs.submit("compare", work, self._draw, self._failed)

    def _failed(self, error: SbiosError) -> None:
        self._say(note(str(error), "bad"))

    def _say(self, message: str) -> None:
        self._message.display(message)
        self._warnings.display("")
        self._results.visible = not message

    def _draw(self, shown: SideBySide) -> None:
        self._shown = shown
        self._say("")
        with self._edits.quietly():
            exposures = _SHARED | {name: name for name in shown.exposures}
            controls.offer(self._exposure, exposures, self.session.display.compared.exposure)
        self._warnings.display(join([note(" ".join(shown.warnings), "warn"), note(_differences(shown))]))
        self._rows[1].visible = len(shown.names) > 2
        self._draw_maps()
        self._agreement.display(shown.agreement.reset_index(drop=True), _AGREEMENT)
        self._plot_pair(0)
        self._bands.display(charts.share_by_band(shown.bands["band"].tolist(), shown.bands.iloc[:, 2:].to_numpy(float)))
        self._run_key.display(small(key({name: colour(n) for n, name in enumerate(shown.names)})))

    def _draw_maps(self) -> None:
        if shown := self._shown:
            self.slices.display(shown.scene, shown.paintings[not self._everywhere.value], at=shown.peak)

    def _plot_pair(self, index: int) -> None:
        shown = self._shown
        if shown is None or index not in range(len(shown.agreement)):
            return
        self._agreement.chosen = index
        pair = shown.agreement.iloc[index][["first", "second"]].tolist()
        low = min(np.floor(10 * shown.coverage.min()) / 10, 0.9)
        # Yellow, which stands out, goes to the voxels that are least observed.
        ramp = np.array(Viridis256[235:75:-1])
        colours = ramp[np.round((shown.coverage - low) / (1 - low) * (len(ramp) - 1)).astype(int)]
        effects = shown.effects[[shown.names.index(name) for name in pair]]
        self._scatter.display(charts.effect_against_effect(pair, effects, colours))
        steps = {f"{low:g}": ramp[0], f"{(low + 1) / 2:g}": ramp[len(ramp) // 2], "1": ramp[-1]}
        self._coverage_key.display(small(Markup("Observed proportion&emsp;{}").format(key(steps))))


def _differences(shown: SideBySide) -> str:
    if not shown.differences:
        return "The runs have the same settings."
    listed = (f"{label(name)}: {' | '.join(values)}" for name, values in shown.differences.items())
    return f"Settings that differ ({' | '.join(shown.names)}).  {';  '.join(listed)}."
