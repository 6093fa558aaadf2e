"""Runs side by side: their maps, effect against effect, and what each selects where data are missing."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from bokeh.palettes import Viridis256
from markupsafe import Markup

from sbios_app.state.catalogue import catalogue
from sbios_app.state.comparison import SideBySide, side_by_side
from sbios_app.state.cursor import Cursor
from sbios_app.state.session import Draw, Frame, Session
from sbios_app.views.base import View
from sbios_app.widgets import charts, controls
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.plots import colour
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.table import Heading, TableWidget
from sbios_app.widgets.text import Text, heading, key, note, small
from sbios_app.wording import RULES, run_name
from sbios_engine.errors import InputError, SbiosError
from sbios_engine.folder.reader import RunReader
from sbios_engine.scope import Scope

MOST_RUNS = 4
_AGREEMENT = (
    Heading("correlation", "r", 3, "The correlation of the two effect maps."),
    Heading("dice", "Dice", 3, "The overlap of the selected voxels: 1 if they are the same."),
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
        self._everywhere = controls.checkbox("Show what is unselected too", "Draw each effect at every shared voxel.")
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
        scatter = card("Effect against effect", "", self._coverage_key, self._scatter.layout, hint="A dot to a voxel.")
        hint = "Filling missing voxels with 0 loses effects where few subjects are observed."
        bands = card("Share selected, by observed proportion", "", self._run_key, self._bands.layout, hint=hint)
        agreement = card(
            "Agreement", "Where all of the runs have a value. Click a pair to plot it.", fill(self._agreement)
        )
        self._results = fill(column(*self._rows, fill(row(fill(scatter), fill(bands), fill(agreement)), 1.1)))
        top = row(
            Text(heading("Runs")),
            fill(self._runs),
            sized(self._rule, "220px"),
            sized(self._everywhere, "190px"),
            kind="card",
            align="center",
        )
        self.layout = column(top, self._warnings, self._message, self._results)
        edits = controls.Edits()
        edits.watch(self._compare, self._runs, self._rule)
        edits.watch(self._draw_maps, self._everywhere)
        self._compare()

    def prepare(self, frame: Frame | None, changed: bool) -> Draw | None:
        if not changed:
            return None
        opened = [run.folder for run in self.session.registry.known()]
        return partial(self._offer, catalogue(self.session.launch, opened))

    def add(self, folder: Path) -> None:
        self._names.setdefault(str(folder), run_name(folder))
        self._runs.value = list(dict.fromkeys([*self._runs.value, str(folder)]))[-MOST_RUNS:]

    def _offer(self, runs: pd.DataFrame) -> None:
        self._names |= runs["name"].to_dict()
        self._runs.offer(self._names)

    def _compare(self) -> None:
        folders = [folder for folder in self._runs.value if folder in self._names]
        self.session.jobs.cancel("compare")
        if not 2 <= len(folders) <= MOST_RUNS:
            about = "They must share a grid. Try one table under two methods, or with and without a confounder."
            self._say(heading(f"Choose from 2 to {MOST_RUNS} runs", about))
            return
        self._say(heading("Comparing…"))
        unique = len({self._names[folder] for folder in folders}) == len(folders)
        named = {self._names[folder] if unique else folder: Path(folder) for folder in folders}
        self.session.jobs.submit(
            "compare", partial(_load, named, self._rule.value, self.session.launch.scope), self._draw, self._failed
        )

    def _failed(self, error: SbiosError) -> None:
        self._say(note(str(error), "bad"))

    def _say(self, message: str) -> None:
        self._message.display(message)
        self._warnings.display("")
        self._results.visible = not message

    def _draw(self, shown: SideBySide) -> None:
        self._shown = shown
        self._say("")
        self._warnings.display(note(" ".join(shown.warnings), "warn"))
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


def _load(folders: dict[str, Path], rule: str, scope: Scope) -> SideBySide:
    results = {}
    for name, folder in folders.items():
        if (result := RunReader(folder, scope).snapshot().result) is None:
            raise InputError(f"{name} has no maps yet.")
        if rule and rule not in result.rules:
            raise InputError(
                f"{name} can't select by that rule. It offers: {'; '.join(map(RULES.__getitem__, result.rules))}."
            )
        results[name] = result.using(select=rule) if rule else result
    return side_by_side(results)
