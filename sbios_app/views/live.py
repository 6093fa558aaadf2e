"""The slices, a trace and the RLAR histograms together, for watching a run."""

from functools import partial

from markupsafe import Markup

from sbios_app.figures.layers import Painting, default_layers, paint_layers
from sbios_app.state import readout
from sbios_app.state.chains import Histograms, Traced, rlar_histograms
from sbios_app.state.session import Draw, Session, scene_of
from sbios_app.state.shown import Shown
from sbios_app.views.base import ResultView
from sbios_app.views.regions import RLAR_AXIS, RLAR_HINT, RLAR_MEANING
from sbios_app.views.run_bar import VERDICT_TONES
from sbios_app.widgets.controls import Edits, offer, select
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.plots import ZOOM_HINT, Lines, Ridges
from sbios_app.widgets.slices import Slices
from sbios_app.widgets.text import Text, heading, join, pill
from sbios_app.wording import caveat, rlar_caveat


class LiveView(ResultView):
    needs_chains = by_column = True
    slices: Slices

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._result: Shown | None = None
        self._agreement = ""
        self.slices = Slices("live", session.cursor, 2)
        self._readout = sized(Text(hint="The values under the crosshair. Brain has more."), height="18px")
        self._traced = sized(select("", [], "Which quantity to trace."), "150px")
        self._trace = Lines("live-trace", "Iteration")
        self._histograms = Ridges("live-histograms", RLAR_AXIS)
        title = fill(Text(heading("Chains", "After warm-up they should overlap, not drift.")))
        top, hint = row(title, self._traced, align="start"), f"One line a chain, with warm-up shaded. {ZOOM_HINT}"
        trace = card("", "", top, self._trace.layout, hint=hint)
        self._about_regions, self._advice = Text(), Text(hint="Convergence has the figures behind this.")
        self._advice_card = column(self._advice, kind="card", css="padding-block: 5px !important;")
        regions = card("", "", self._about_regions, self._histograms.layout, hint=RLAR_HINT)
        maps = column(self.slices.stacked(), column(self._readout, kind="card"))
        plots = row(fill(maps, 2), fill(column(fill(trace, 2), fill(regions, 3)), 1.2))
        self.layout = column(self._advice_card, fill(plots))
        self._edits = Edits()
        self._edits.watch(session.refresh, self._traced)
        session.cursor.param.watch(lambda _: self._read(), "voxel")
        session.param.watch(lambda _: self._advise(), "frame")

    def present(self, result: Shown) -> Draw:
        readout.warm(result)
        scene_of(result)
        paintings = paint_layers(result, default_layers(result))
        return partial(self._draw, result, paintings, rlar_histograms(result), result.agreement_text)

    def _draw(self, result: Shown, paintings: list[Painting], histograms: Histograms, agreement: str) -> None:
        self._result, self._agreement = result, agreement
        self._advise()
        self._about_regions.display(heading("Regions with the clearest evidence", rlar_caveat(result) or RLAR_MEANING))
        self.slices.display(scene_of(result), paintings, caveat(result), result.strongest)
        chains = Traced.of(result)
        traces = chains.posterior.traces
        with self._edits.quietly():
            offer(self._traced, list(traces.scalars))
        self._trace.display(traces.iterations, chains.trace(self._traced.value), traces.warmup)
        self._histograms.display(*histograms)
        self._read()

    def _advise(self) -> None:
        """Say what can be relied on and, once a run has ended without converging, what to do."""
        result, frame, lines = self._result, self.session.frame, []
        if result is None or frame is None:
            return
        if self._agreement:
            lines.append(Markup("<div><b>What can be relied on.</b> {}</div>").format(self._agreement))
        if (verdict := result.verdict).level != "converged" and not frame.snapshot.progress.active:
            headline = pill(verdict.headline, VERDICT_TONES[verdict.level])
            lines.append(Markup("{}&ensp;{}").format(headline, result.worded(verdict.advice)))
        self._advice.display(join(lines))
        self._advice_card.visible = bool(lines)

    def _read(self) -> None:
        cursor = self.session.cursor
        if self._result is None or not self.slices.ready:
            return
        seen = readout.read_voxel(self._result, cursor.position)
        fact = Markup('&emsp;<span class="muted">{}</span> {}')
        values = join(fact.format(*pair) for pair in list(seen.facts.items())[:5])
        place = ", ".join(readout.coordinates(cursor.mm)).replace("-", "−") + " mm"
        if not cursor.scene.geometry.is_image:
            place = ""
        self._readout.display(Markup('<div class="line">{}&emsp;<b>{}</b>{}</div>').format(place, seen.region, values))
