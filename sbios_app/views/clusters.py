"""Clusters of selected voxels, and the subjects' values in one of them."""

from functools import partial

import pandas as pd

from sbios_app import wording
from sbios_app.figures.layers import Painting, default_layers, paint_layers
from sbios_app.report import tables
from sbios_app.state import exports
from sbios_app.state.session import Draw, Session, scene_of
from sbios_app.state.shown import Shown
from sbios_app.views.base import ResultView
from sbios_app.views.subject_plot import SubjectPlot
from sbios_app.widgets.controls import button
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.table import Heading, TableWidget, encode
from sbios_app.widgets.text import Text, heading
from sbios_app.wording import caveat
from sbios_engine.inputs.atlases.places import NEAR
from sbios_engine.result.place import find_place

_DESCRIPTIVE = "Descriptive only: the same data chose the cluster, so the effect looks larger than it is."
_AT_PEAK = (
    "A peak is where the voxel's own estimate is most standard errors from 0 or, under a rule that uses PIP, where the "
    "shrunken effect is."
)
_CORRECTED = (
    Heading("p_voxel", "p FWE", 4, "The permutation test's family-wise p at the peak, by its own t or F."),
    Heading("p_tfce", "p TFCE", 4, "The same by threshold-free cluster enhancement."),
)
_PEAKS = (
    *(Heading(axis, axis, 0) for axis in "xyz"),
    Heading("feature", "Feature"),
    Heading("strength", "Strength", 1, _AT_PEAK),
    Heading("F", "F", 1, "The F that the selection goes by. It differs from MUA F if the fit is weighted."),
    Heading("effect", "Effect", "number"),
    *_CORRECTED,
    Heading("region", "Region"),
)
_SHARES = (
    Heading("region", "Region"),
    Heading("share_of_cluster", "Of cluster", "percent", "The share of the cluster that lies in the region."),
    Heading("share_of_region", "Of region", "percent", "The share of the region that the cluster covers."),
)
_HEADINGS = (
    Heading("cluster", "#", "count", "Clusters are numbered from the largest."),
    Heading("region", "Region at peak"),
    Heading("size", "Size", "count", "How many voxels it has."),
    Heading("area_mm2", "mm²", "count"),
    Heading("volume_mm3", "mm³", "count"),
    *(Heading(axis, axis, 0, "The peak's position in mm.") for axis in "xyz"),
    Heading("feature", "Peak"),
    Heading("vertex", "Vertex", "count", "The peak's, in its hemisphere, from 0."),
    Heading("peak_effect", "Effect at peak", "number", _AT_PEAK),
    Heading("mean_effect", "Mean effect", "number", "The mean effect over the cluster."),
    Heading("peak_pip", "PIP at peak", 3, "The probability of an effect at the peak."),
    *_CORRECTED,
)


class ClustersView(ResultView):
    shows_early = True
    slices: Slices

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._result: Shown | None = None
        self._clusters = pd.DataFrame()
        self._parts = (pd.DataFrame(), pd.DataFrame())  # every cluster's peaks and regions
        self._cluster = 0  # the one that is highlighted, and that the tables and the plot are of
        self._plotted: object = None
        self.slices = Slices("clusters", session.cursor, 1)
        self._table = TableWidget(caption="Clusters", searchable=True)
        self._table.on_pick(self._jump)
        self._about, self._title, status = Text(), Text(), Text()
        self._scatter = SubjectPlot(session)
        download = partial(self.download, exports.cluster_table, status)
        save = button("Download", "The table as TSV, under the current rule.", download)
        table = card("", "", row(fill(self._about), save, align="start"), status, fill(self._table))
        self._peaks, self._shares = TableWidget(caption="Peaks"), TableWidget(caption="Cluster's regions")
        self._peaks.on_pick(self._go_to_peak)
        parts = (
            card("Its peaks", "In images, at least 12 mm apart. Click one to go there.", fill(self._peaks)),
            card("Its regions", "Largest part first.", fill(self._shares)),
        )
        plot = card("", "", self._title, self._scatter.layout)
        left = column(fill(table, 1.15), fill(row(fill(parts[0], 1.5), fill(parts[1]))))
        self.layout = row(fill(left), sized(column(self.slices.panels[0], fill(plot, 1.7)), "40vw"))
        session.cursor.param.watch(lambda _: self._follow_cursor(), "voxel")

    def present(self, result: Shown) -> Draw:
        scene_of(result)
        clusters = result.clusters().set_index("cluster", drop=False)
        listed = clusters.dropna(axis=1, how="all") if len(clusters) else clusters
        listed = listed.astype({"vertex": float} if "vertex" in listed else {})
        content = encode(listed, _HEADINGS, result.worded("No voxel is selected under this rule."))
        parts = tables.peaks(result), result.cluster_regions()
        paintings = paint_layers(result, default_layers(result)[1:])
        return partial(self._draw, result, clusters, parts, content, paintings)

    def _draw(
        self,
        result: Shown,
        clusters: pd.DataFrame,
        parts: tuple[pd.DataFrame, pd.DataFrame],
        content: str,
        paintings: list[Painting],
    ) -> None:
        last, self._result = self._result, result
        self._clusters, self._parts, self._table.content = clusters, parts, content
        title = " · ".join(filter(None, [wording.count(len(clusters), "cluster"), caveat(result)]))
        self._about.display(heading(title, f"{result.rule_text} Click a row to go there and plot its subjects."))
        self.slices.display(scene_of(result), paintings, caveat(result), result.strongest)
        # A plot reads every subject, so one that a live run has outdated is made again only on a click.
        drawing_on = (
            last is not None and result.partial and (last.topic, last.settings) == (result.topic, result.settings)
        )
        self._choose(self._under_cursor() or min(len(clusters), 1), replot=not drawing_on)

    def _under_cursor(self) -> int:
        position = self.session.cursor.position
        return 0 if self._result is None or position is None else int(self._result.cluster_labels[position])

    def _follow_cursor(self) -> None:
        if self.slices.ready and (cluster := self._under_cursor()) not in (0, self._cluster):
            self._choose(cluster)

    def _jump(self, cluster: int) -> None:
        if cluster in self._clusters.index:
            self.session.cursor.move_to_row(self._clusters.loc[cluster])
            self._choose(cluster)

    def _go_to_peak(self, row: int) -> None:
        if row in self._parts[0].index:
            self._peaks.chosen = row
            self.session.cursor.move_to_row(self._parts[0].loc[row])

    def _choose(self, cluster: int, replot: bool = True) -> None:
        result = self._result
        assert result is not None
        if cluster != self._cluster:
            self._peaks.chosen = None
        self._cluster, self._table.chosen = cluster, cluster or None
        peaks, shares = (table[table["cluster"] == cluster] for table in self._parts)
        self._peaks.display(peaks, _PEAKS)
        self._shares.display(shares, _SHARES)
        if not cluster:
            self._scatter.display(result, None)
            self._title.display(heading("Subjects in a cluster", "There is no cluster to plot."))
            return
        place, peak = find_place(result, cluster), self._clusters.loc[cluster]
        if replot:
            self._plotted = place.positions.tobytes()
        current = self._plotted == place.positions.tobytes()
        self._scatter.display(result, place if current else None)
        where = peak["region"] if peak["region"].startswith(NEAR) else f"in {peak['region']}"
        title = f"Cluster {cluster}: {result.worded(wording.count(int(peak['size']), 'voxel'))}, peak {where}"
        self._title.display(heading(title, _DESCRIPTIVE if current else "It is changing. Click its row to plot it."))
