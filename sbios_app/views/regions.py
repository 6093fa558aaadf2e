"""Regions: their RLAR histograms, and the table of them all."""

from functools import partial

import pandas as pd

from sbios_app.figures.layers import Painting, default_layers, paint_layers
from sbios_app.state import exports
from sbios_app.state.chains import Histograms, rlar_histograms
from sbios_app.state.session import Draw, Session, scene_of
from sbios_app.views.base import ResultView
from sbios_app.widgets.controls import Edits, button, chips
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.plots import Ridges
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.table import Heading, TableWidget, encode
from sbios_app.widgets.text import Text, heading
from sbios_app.wording import caveat, no_evidence
from sbios_engine.result.result import Result

RLAR_HINT = (
    "RLAR: the share of a region's voxels that have an effect. Near the dashed line there is no evidence. "
    "A focal effect in a large region has a low RLAR, so regions are ranked by evidence."
)
RLAR_MEANING = "RLAR, the region-level activation rate, is the share of a region that has an effect."
RLAR_AXIS = "RLAR (dashed line: no evidence)"
_HEADINGS = (
    Heading("name", "Region"),
    Heading("peak_region", "At its peak", "text", "The AAL region at the strongest voxel, or nearest to it."),
    Heading("size", "Voxels", "count", "Voxels of the region that were analysed."),
    Heading("evidence", "Evidence", "count", "The sum of t² over the selected voxels: extent and strength together."),
    Heading("mean_effect", "Mean", "number", "The unshrunk effect averaged over the whole region, selected or not."),
    Heading("mean_effect_low", "From", "number", "The lower end of the mean's 95% interval."),
    Heading("mean_effect_high", "To", "number", "The upper end of the mean's 95% interval."),
    Heading("mean_effect_p", "Its p", 3, "The test that the region's mean is 0, corrected for all regions."),
    Heading("rlar", "RLAR", 2, "The mean share of the region's voxels that have an effect."),
    Heading("rlar_low", "2.5%", 2, "The lower end of RLAR's 95% interval."),
    Heading("rlar_high", "97.5%", 2, "The upper end of RLAR's 95% interval."),
    Heading("n_selected", "Selected", "count", "Selected voxels. A joint test has no sign."),
    Heading("n_positive", "n +", "count", "Selected voxels with a positive effect."),
    Heading("sum_positive", "Sum +", "number", "The sum of those positive effects."),
    Heading("n_negative", "n −", "count", "Selected voxels with a negative effect."),
    Heading("sum_negative", "Sum −", "number", "The sum of those negative effects."),
    Heading("percent_change", "Change %", 1, "The median percentage change between the two exposure values."),
    Heading("p_corrected", "p", 3, "The test of any effect in the region, corrected for all regions."),
    Heading("rhat", "R-hat", 2, "Near 1 when the chains agree on RLAR. Blank if it is constant, or for one chain."),
    Heading("ess", "ESS", "count", "How many independent draws the RLAR's draws are worth."),
)


class RegionsView(ResultView):
    slices: Slices

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._regions: pd.DataFrame | None = None
        self.slices = Slices("regions", session.cursor, 1)
        self._table = TableWidget(caption="Regions", searchable=True)
        self._table.on_pick(self._jump)
        self._about, status = Text(), Text()
        self._chosen = chips("", "The regions whose histograms to show.", "Those with most evidence; or choose…")
        self._histograms = Ridges("region-histograms", RLAR_AXIS)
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
        sampled = result.sampled
        listed = regions.iloc[result.region_order]
        headings = [heading.worded(result.worded) for heading in _HEADINGS]
        content = encode(listed if sampled else listed.dropna(axis=1, how="all"), headings)
        chosen = [names.index(name) for name in self._chosen.value if name in names]
        histograms = rlar_histograms(result, chosen) if sampled else None
        paintings = paint_layers(result, default_layers(result)[1:])
        return partial(self._draw, result, regions, content, histograms, paintings)

    def _draw(
        self,
        result: Result,
        regions: pd.DataFrame,
        content: str,
        histograms: Histograms | None,
        paintings: list[Painting],
    ) -> None:
        self._regions, self._table.content = regions, content
        space = result.model.space
        meaning = "" if histograms is None else f" {RLAR_MEANING} {no_evidence(result, 'One')}"
        title = " · ".join(filter(None, [f"{len(regions):,} regions of {space.atlas}", caveat(result)]))
        self._about.display(heading(title, f"Click a row to move the crosshair there, or a heading to sort.{meaning}"))
        self._chosen.offer({name: name for name in sorted(space.region_names)})
        self._chosen.value = [name for name in self._chosen.value if name in space.region_names]
        self._rlar.visible = histograms is not None
        if histograms is not None:
            self._histograms.display(*histograms)
        self.slices.display(scene_of(result), paintings, caveat(result), result.strongest)
        self._highlight()

    def _jump(self, index: int) -> None:
        if self._regions is not None and index in self._regions.index:
            self.session.cursor.move_to_row(self._regions.iloc[self._regions.index.get_loc(index)])

    def _highlight(self) -> None:
        cursor = self.session.cursor
        if self.slices.ready and cursor.scene.region is not None:
            self._table.chosen = None if cursor.position is None else int(cursor.scene.region[cursor.position])
