"""Regions: their RLAR histograms, and the table of them all."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sbios_app.state import exports, readout
from sbios_app.state.layers import Painting, default_layers, paint_layers
from sbios_app.state.session import Draw, Session, scene_of
from sbios_app.views.base import ResultView, caveat
from sbios_app.widgets import charts
from sbios_app.widgets.controls import Edits, button, chips
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.table import Heading, Table, encode
from sbios_app.widgets.text import Text, heading
from sbios_engine.posterior.result import Result

RLAR_HINT = (
    "RLAR: the share of a region's voxels that are active in a draw. With no evidence either way it stays near "
    "the dashed line, so only a histogram well to its right points to an effect."
)
_N_REGIONS = 10
_HEADINGS = (
    Heading("name", "Region"),
    Heading("size", "Voxels", "count", "Voxels of the region that were analysed."),
    Heading("rlar", "RLAR", 2, "The mean share of active voxels. Near the prior, 0.5 by default, it is no evidence."),
    Heading("rlar_low", "2.5%", 2, "The lower end of RLAR's 95% interval."),
    Heading("rlar_high", "97.5%", 2, "The upper end of RLAR's 95% interval."),
    Heading("n_positive", "n +", "count", "Selected voxels with a positive effect."),
    Heading("sum_positive", "Sum +", "number", "The sum of those positive effects."),
    Heading("n_negative", "n −", "count", "Selected voxels with a negative effect."),
    Heading("sum_negative", "Sum −", "number", "The sum of those negative effects."),
    Heading("percent_change", "Change %", 1, "The median percentage change between the two exposure values."),
    Heading("p_corrected", "p", 3, "The sign-flip test of any effect in the region, corrected for all regions."),
    Heading("rhat", "R-hat", 2, "Near 1 when the chains agree on RLAR. Blank if it is constant, or for one chain."),
    Heading("ess", "ESS", "count", "How many independent draws the RLAR's draws are worth."),
)


def histograms_of(result: Result, chosen: Sequence[int], n_top: int) -> Any:
    """The RLAR histograms of the chosen regions, or else of those most surely active."""
    draws = result.rlar_draws()
    draws = draws.reshape(-1, draws.shape[-1])
    # By the lower tail, or regions of a few voxels would come top by chance.
    shown = list(chosen) or np.argsort(2 * draws.std(axis=0) - draws.mean(axis=0), kind="stable")[:n_top].tolist()
    names = result.model.space.region_names
    return charts.rlar_histograms([names[index] for index in shown], draws[:, shown], result.no_evidence)


class RegionsView(ResultView):
    slices: Slices

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._regions: pd.DataFrame | None = None
        self.slices = Slices("regions", session.cursor, 1)
        self._table = Table(caption="Regions", searchable=True)
        self._table.on_pick(self._jump)
        self._about, status = Text(), Text()
        self._chosen = chips("", "The regions whose histograms to show.", "The most active regions; or choose…")
        self._histograms = charts.Chart()
        download = partial(self.download, exports.region_table, status)
        save = button("Download", "The table as TSV, under the current rule.", download)
        table = card("", "", row(fill(self._about), save, align="start"), status, fill(self._table))
        self._rlar = card("RLAR", "", self._chosen, self._histograms.layout, hint=RLAR_HINT)
        side = column(fill(self._rlar, 1.9), self.slices.panels[0])
        self.layout = row(fill(table), sized(side, "35vw"))
        Edits().watch(session.refresh, self._chosen)
        session.cursor.param.watch(lambda _: self._highlight(), "voxel")

    def present(self, result: Result) -> Draw:
        scene_of(result)
        names, regions = result.model.space.region_names, result.regions().reset_index(drop=True)
        sampled = result.posterior is not None
        order = regions["rlar"] if sampled else regions["n_positive"] + regions["n_negative"]
        listed = regions.loc[order.sort_values(ascending=False, kind="stable").index]
        content = encode(listed if sampled else listed.dropna(axis=1, how="all"), _HEADINGS)
        chosen = [names.index(name) for name in self._chosen.value if name in names]
        histograms = histograms_of(result, chosen, _N_REGIONS) if sampled else None
        paintings = paint_layers(result, default_layers(result)[1:])
        return partial(self._draw, result, regions, content, histograms, paintings)

    def _draw(
        self, result: Result, regions: pd.DataFrame, content: str, histograms: Any, paintings: list[Painting]
    ) -> None:
        self._regions, self._table.content = regions, content
        space, cursor = result.model.space, self.session.cursor
        meaning = "" if histograms is None else f" An RLAR near {result.no_evidence:.2g} means no evidence."
        title = " · ".join(filter(None, [f"{len(regions):,} regions of {space.atlas}", caveat(result)]))
        self._about.show(heading(title, f"Click a row to move the crosshair there, or a heading to sort.{meaning}"))
        self._chosen.offer({name: name for name in sorted(space.region_names)})
        self._chosen.value = [name for name in self._chosen.value if name in space.region_names]
        self._rlar.visible = histograms is not None
        self._histograms.show(histograms)
        cursor.enter(scene_of(result))
        cursor.suggest(readout.strongest(result))
        self.slices.show(scene_of(result), paintings, caveat(result))
        self._highlight()

    def _jump(self, index: int) -> None:
        if self._regions is not None and index in self._regions.index:
            self.session.cursor.move_to_mm(self._regions.loc[index, ["x", "y", "z"]].to_numpy(float))

    def _highlight(self) -> None:
        cursor = self.session.cursor
        if self.slices.ready and cursor.scene.region is not None:
            self._table.chosen = None if cursor.position is None else int(cursor.scene.region[cursor.position])
