"""Regions: their RLAR histograms, and the table of them all."""

from functools import partial

import numpy as np
import pandas as pd

from sbios_app.figures.layers import Painting, default_layers, paint_layers
from sbios_app.state import exports
from sbios_app.state.chains import Histograms, rlar_histograms
from sbios_app.state.session import Draw, Session, scene_of
from sbios_app.state.shown import Shown
from sbios_app.views.base import ResultView
from sbios_app.views.subject_plot import SubjectPlot
from sbios_app.widgets import charts, value_charts
from sbios_app.widgets.controls import Edits, button, chips, segments
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.plots import Ridges
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.table import Heading, TableWidget, encode
from sbios_app.widgets.text import Text, heading
from sbios_app.wording import caveat, no_evidence, rlar_caveat
from sbios_engine.result.place import Place
from sbios_engine.result.sizes import describe_mean, whole_mask

RLAR_HINT = (
    "RLAR: the share of a region's voxels that have an effect. Near the dashed line there is no evidence. "
    "A focal effect in a large region has a low RLAR, so regions are ranked by their mean t²."
)
RLAR_MEANING = "RLAR, the region-level activation rate, is the share of a region that has an effect."
RLAR_AXIS = "RLAR (dashed line: no evidence)"
_MEANS_HINT = (
    "Each region's unshrunk mean effect, in the map's units. The intervals are not corrected for the number of "
    "regions, but the p that colours them is."
)
_MOST_MEANS = 10
_HEADINGS = (
    Heading("name", "Region"),
    Heading("peak_region", "At its peak", "text", "The AAL region at the strongest voxel, or nearest to it."),
    Heading("size", "Voxels", "count", "Voxels of the region that were analysed."),
    Heading("mean_evidence", "Mean t²", 1, "Over the selected voxels, with a speck marked down. It ranks the regions."),
    Heading("evidence", "Evidence", "count", "The sum of t² over the selected voxels: extent and strength together."),
    Heading("mean_effect", "Mean", "number", "The unshrunk effect averaged over the whole region, selected or not."),
    Heading("mean_effect_low", "From", "number", "The lower end of the mean's 95% interval."),
    Heading("mean_effect_high", "To", "number", "The upper end of the mean's 95% interval."),
    Heading("mean_effect_p", "Its p", "p", "The test that the region's mean is 0, corrected for all regions."),
    Heading("rlar", "RLAR", 2, "The mean share of the region's voxels that have an effect."),
    Heading("rlar_low", "2.5%", 2, "The lower end of RLAR's 95% interval."),
    Heading("rlar_high", "97.5%", 2, "The upper end of RLAR's 95% interval."),
    Heading("n_selected", "Selected", "count", "Selected voxels. A joint test has no sign."),
    Heading("n_positive", "n +", "count", "Selected voxels with a positive effect."),
    Heading("sum_positive", "Sum +", "number", "The sum of those positive effects."),
    Heading("n_negative", "n −", "count", "Selected voxels with a negative effect."),
    Heading("sum_negative", "Sum −", "number", "The sum of those negative effects."),
    Heading("percent_change", "Change %", 1, "The median percentage change between the two exposure values."),
    Heading("p_corrected", "p", "p", "The test of any effect in the region, corrected for all regions."),
    Heading("rhat", "R-hat", 2, "Near 1 when the chains agree on RLAR. Blank if it is constant, or for one chain."),
    Heading("ess", "ESS", "count", "How many independent draws the RLAR's draws are worth."),
)


class RegionsView(ResultView):
    shows_early = True
    slices: Slices

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._result: Shown | None = None
        self._regions: pd.DataFrame | None = None
        self._means_shown: tuple[object, ...] = ()
        self.slices = Slices("regions", session.cursor, 1)
        self._table = TableWidget(caption="Regions", searchable=True)
        self._table.on_pick(self._jump)
        self._about, status = Text(), Text()
        self._chosen = chips("", "The regions whose means and histograms to show.", "The clearest regions; or choose…")
        self._histograms = Ridges("region-histograms", RLAR_AXIS)
        download = partial(self.download, exports.region_table, status)
        save = button("Download", "The table as TSV, under the current rule.", download)
        table = card("", "", row(fill(self._about), save, align="start"), status, fill(self._table))
        self._forest, self._subjects, self._place = charts.Chart(), SubjectPlot(session), Text()
        self._kind = segments(["Means", "RLAR"], "Plot the regions' mean effects, or the shares that have an effect.")
        self._means = fill(column(self._forest.layout, hint=_MEANS_HINT))
        self._rlar = fill(column(self._histograms.layout, hint=RLAR_HINT))
        top = row(fill(self._chosen), sized(self._kind, "116px"), gap=6, align="start")
        self._plots = fill(card("", "", top, self._means, self._rlar), 1.1)
        below = row(self._plots, fill(card("", "", self._place, self._subjects.layout)), fill(self.slices.panels[0]))
        self.layout = column(fill(table), fill(below, 1.1))
        Edits().watch(session.refresh, self._chosen, self._kind)
        session.cursor.param.watch(lambda _: self._highlight(), "voxel")

    def present(self, result: Shown) -> Draw:
        scene_of(result)
        names, regions = result.model.space.region_names, result.regions().reset_index(drop=True)
        sampled = result.sampled
        listed = regions.iloc[result.clearest_regions]
        statistic = "F" if result.joint else "t²"
        headings = [one.worded(lambda text: result.worded(text).replace("t²", statistic)) for one in _HEADINGS]
        content = encode(listed if sampled else listed.dropna(axis=1, how="all"), headings)
        chosen = [names.index(name) for name in self._chosen.value if name in names]
        histograms = rlar_histograms(result, chosen) if sampled else None
        paintings = paint_layers(result, default_layers(result)[1:])
        return partial(self._draw, result, regions, content, histograms, paintings)

    def _draw(
        self,
        result: Shown,
        regions: pd.DataFrame,
        content: str,
        histograms: Histograms | None,
        paintings: list[Painting],
    ) -> None:
        self._result, self._regions, self._table.content = result, regions, content
        space = result.model.space
        meaning = "" if histograms is None else f" {RLAR_MEANING} {no_evidence(result, 'One')} {rlar_caveat(result)}"
        title = " · ".join(filter(None, [f"{len(regions):,} regions ({space.atlas})", caveat(result)]))
        self._about.display(heading(title, f"Click a row to move the crosshair there, or a heading to sort.{meaning}"))
        self._chosen.offer({name: name for name in sorted(space.region_names)})
        self._chosen.value = [name for name in self._chosen.value if name in space.region_names]
        has_means, has_rlar = result.sizes is not None, histograms is not None
        self._plots.visible, self._kind.visible = has_means or has_rlar, has_means and has_rlar
        self._rlar.visible = has_rlar and (self._kind.value == "RLAR" or not has_means)
        self._means.visible = not self._rlar.visible
        if has_means:
            self._draw_means(result, regions)
        if histograms is not None:
            self._histograms.display(*histograms)
        self.slices.display(scene_of(result), paintings, caveat(result), result.strongest)
        self._highlight()

    def _draw_means(self, result: Shown, regions: pd.DataFrame) -> None:
        names = result.model.space.region_names
        shown = [names.index(name) for name in self._chosen.value] or result.clearest_regions[:_MOST_MEANS].tolist()
        state = (result.model, result.exposure, result.settings.alpha, shown)
        if state != self._means_shown:
            self._means_shown = state
            means = regions.iloc[shown]
            if describe_mean(result):  # which has nothing to say where the model holds that mean fixed
                means = pd.concat([means, pd.DataFrame([{"name": "Whole mask", **whole_mask(result)}])])
            self._forest.display(
                value_charts.forest(means, result.settings.alpha, "Mean effect, 95% interval (blue: corrected p ≤ α)")
            )

    def _jump(self, index: int) -> None:
        if self._regions is not None and index in self._regions.index:
            self.session.cursor.move_to_row(self._regions.iloc[self._regions.index.get_loc(index)])

    def _highlight(self) -> None:
        cursor, result = self.session.cursor, self._result
        if result is None or not self.slices.ready:
            return
        space = result.model.space
        region = self._table.chosen = None if cursor.position is None else int(space.region[cursor.position])
        place = None if region is None else Place(np.flatnonzero(space.region == region), space.region_names[region])
        rows = f"{result.row_noun.capitalize()}s"
        self._place.display(heading(f"{rows} in {place.label}" if place else "The crosshair is in no region"))
        self._subjects.display(result, place)
