"""Clusters of selected voxels, and the subjects' values in one of them."""

from functools import partial

import pandas as pd

from sbios_app import wording
from sbios_app.figures.layers import Painting, default_layers, paint_layers
from sbios_app.state import exports
from sbios_app.state.session import Draw, Session, scene_of
from sbios_app.views.base import ResultView
from sbios_app.views.subject_plot import SubjectPlot
from sbios_app.widgets.controls import button
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.table import Heading, TableWidget, encode
from sbios_app.widgets.text import Text, heading, note
from sbios_app.wording import caveat
from sbios_engine.inputs.atlases.places import NEAR
from sbios_engine.result.place import find_place
from sbios_engine.result.result import Result

_DESCRIPTIVE = "Descriptive only: the same data chose the cluster, so the effect looks larger than it is."
_AT_PEAK = (
    "A peak is where the effect is largest relative to its standard error, so it may be below the cluster's mean."
)
_PEAKS = (
    *(Heading(axis, axis, 0) for axis in "xyz"),
    Heading("strength", "Effect / se", 1, _AT_PEAK),
    Heading("effect", "Effect", "number"),
    Heading("region", "Region"),
)
_JOINT_STRENGTH = Heading("strength", "Strength", 1, "The square root of F times the number of columns tested.")
_JOINT_PEAKS = tuple(_JOINT_STRENGTH if one.column == "strength" else one for one in _PEAKS)
_SHARES = (
    Heading("region", "Region"),
    Heading("share_of_cluster", "Of cluster", "percent", "The share of the cluster that lies in the region."),
    Heading("share_of_region", "Of region", "percent", "The share of the region that the cluster covers."),
)
_HEADINGS = (
    Heading("cluster", "#", "count", "Clusters are numbered from the largest."),
    Heading("region", "Region at peak"),
    Heading("size", "Size", "count", "How many voxels or vertices it has."),
    Heading("area_mm2", "mm²", "count"),
    Heading("volume_mm3", "mm³", "count"),
    *(Heading(axis, axis, 0, "The peak's position in mm.") for axis in "xyz"),
    Heading("vertex", "Vertex", "count", "The peak's, in its hemisphere, from 0."),
    Heading("peak_effect", "Effect at peak", "number", _AT_PEAK),
    Heading("mean_effect", "Mean effect", "number", "The mean effect over the cluster."),
    Heading("peak_pip", "PIP at peak", 3, "The probability of an effect at the peak."),
)


class ClustersView(ResultView):
    slices: Slices

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._result: Result | None = None
        self._clusters = pd.DataFrame()
        self._plotted: tuple[object, ...] = ()
        self.slices = Slices("clusters", session.cursor, 1)
        self._table = TableWidget(caption="Clusters", searchable=True)
        self._table.on_pick(self._jump)
        self._about, self._title, self._status, status = Text(), Text(), Text(), Text()
        self._scatter = SubjectPlot(session)
        download = partial(self.download, exports.cluster_table, status)
        save = button("Download", "The table as TSV, under the current rule.", download)
        table = card("", "", row(fill(self._about), save, align="start"), status, fill(self._table))
        self._peaks, self._shares = TableWidget(caption="Peaks"), TableWidget(caption="Cluster's regions")
        self._peaks.on_pick(self._go_to_peak)
        self._peak_rows = pd.DataFrame()
        parts = (
            card("Its peaks", "At least 12 mm apart. Click one to go there.", fill(self._peaks)),
            card("Its regions", "Largest part first.", fill(self._shares)),
        )
        plot = card("", "", self._title, self._status, self._scatter.layout)
        tables = column(fill(table, 1.15), fill(row(fill(parts[0], 1.4), fill(parts[1]))))
        self.layout = row(fill(tables), sized(column(self.slices.panels[0], fill(plot, 1.7)), "44vw"))
        session.cursor.param.watch(lambda _: self._highlight(), "voxel")

    def present(self, result: Result) -> Draw:
        scene_of(result)
        clusters = result.clusters().set_index("cluster", drop=False)
        listed = clusters.dropna(axis=1, how="all") if len(clusters) else clusters
        listed = listed.astype({"vertex": float} if "vertex" in listed else {})
        content = encode(listed, _HEADINGS, result.worded("No voxel is selected under this rule."))
        return partial(self._draw, result, clusters, content, paint_layers(result, default_layers(result)[1:]))

    def _draw(self, result: Result, clusters: pd.DataFrame, content: str, paintings: list[Painting]) -> None:
        self._result, self._clusters, self._table.content = result, clusters, content
        title = " · ".join(filter(None, [wording.count(len(clusters), "cluster"), caveat(result)]))
        self._about.display(heading(title, f"{result.rule_text} Click a row to go there and plot its subjects."))
        self.slices.display(scene_of(result), paintings, caveat(result), result.strongest)
        self._highlight()
        # A plot reads every subject, so a live run gets a new one only on a click.
        subject = (result.model, result.exposure, result.settings, result.partial)
        if subject != self._plotted:
            self._plotted = subject if len(clusters) else ()
            self._plot(result, self._table.chosen or min(len(clusters), 1))

    def _jump(self, cluster: int) -> None:
        if self._result is not None and cluster in self._clusters.index:
            self.session.cursor.move_to_row(self._clusters.loc[cluster])
            self._plot(self._result, cluster)

    def _show_parts(self, tables: list[pd.DataFrame]) -> None:
        self._peak_rows = tables[0]
        joint = self._result is not None and self._result.joint
        self._peaks.display(tables[0], _JOINT_PEAKS if joint else _PEAKS)
        self._shares.display(tables[1], _SHARES)

    def _go_to_peak(self, row: int) -> None:
        if row in self._peak_rows.index:
            self._peaks.chosen = row
            self.session.cursor.move_to_row(self._peak_rows.loc[row])

    def _highlight(self) -> None:
        cursor, result = self.session.cursor, self._result
        if result is not None and self.slices.ready:
            self._table.chosen = None if cursor.position is None else int(result.cluster_labels[cursor.position])

    def _plot(self, result: Result, cluster: int) -> None:
        self._scatter.display(result, find_place(result, cluster) if cluster else None)
        self._status.display("")
        self._peaks.display(None)
        self._shares.display(None)
        if not cluster:
            self.session.jobs.cancel("parts")
            self._title.display(heading("Subjects in a cluster", "There is no cluster to plot."))
            return
        peak = self._clusters.loc[cluster]
        where = peak["region"] if peak["region"].startswith(NEAR) else f"in {peak['region']}"
        title = f"Cluster {cluster}: {result.worded(wording.count(int(peak['size']), 'voxel'))}, peak {where}"
        self._title.display(heading(title, _DESCRIPTIVE))

        def parts() -> list[pd.DataFrame]:
            return [table[table["cluster"] == cluster] for table in (result.peaks(), result.cluster_regions())]

        def failed(error: Exception) -> None:
            self._status.display(note(str(error), "warn"))

        self.session.jobs.submit("parts", parts, self._show_parts, failed)
