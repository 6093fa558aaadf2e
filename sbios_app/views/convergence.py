"""Whether the chains can be trusted: traces, R-hat and ESS, autocorrelation, ranks, and a verdict in words."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from markupsafe import Markup

from sbios_app.state.chains import Quantity, Traced, autocorrelation, rank_shares
from sbios_app.state.session import Draw, Session
from sbios_app.state.shown import Shown
from sbios_app.views.base import ResultView
from sbios_app.views.run_bar import VERDICT_TONES
from sbios_app.widgets.controls import button, entry, typed_in
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.plots import ZOOM_HINT, Lines, Ridges, colour
from sbios_app.widgets.table import Heading, TableWidget, encode
from sbios_app.widgets.text import Text, heading, key, note, pill, small
from sbios_engine.errors import InputError
from sbios_engine.typed import whole_number

_RHAT = "Rank R-hat compares the chains: near 1 they agree. It is blank for one chain or a constant trace."
_ESS = "Effective sample size: how many independent draws these are worth, for the centre (bulk) and the tails."
_HEADINGS = (
    Heading("name", "Quantity or region"),
    Heading("rhat", "R-hat", 3, _RHAT),
    Heading("ess_bulk", "Bulk", "count", _ESS),
    Heading("ess_tail", "Tail", "count", _ESS),
)
_FEWEST_DRAWS = 8
_DETAIL_SECONDS = 2


@dataclass(frozen=True, eq=False)
class _Details:
    """The table, and the plots of the quantity in focus. The first three say what they were made from, and when."""

    state: object
    n_draws: int
    when: float
    quantity: Quantity
    table: str
    lags: np.ndarray
    autocorrelation: np.ndarray
    ranks: np.ndarray


def _details(chains: Traced, picked: Quantity | None, state: object) -> _Details:
    """For the picked quantity, or else the region that mixes worst."""
    table, traces = chains.table(), chains.posterior.traces
    quantity = picked if picked is not None and chains.has(picked) else table.index[len(traces.scalars)]
    draws, iterations = chains.trace(quantity)[traces.kept], traces.iterations[traces.kept]
    if len(draws) < _FEWEST_DRAWS or not np.isfinite(draws).all() or np.ptp(draws) == 0:
        lags, memory, ranks = np.zeros(0), np.zeros((0, 0)), np.zeros((0, 1))
    else:
        memory, ranks = autocorrelation(draws), rank_shares(draws)
        lags = np.arange(len(memory)) * np.median(np.diff(iterations))
    made = (state, chains.posterior.n_draws, time.monotonic())
    return _Details(*made, quantity, encode(table, _HEADINGS), lags, memory, ranks)


class ConvergenceView(ResultView):
    needs_chains = by_column = True

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._picked: Quantity | None = None
        self._details: _Details | None = None
        self._scalars: dict[str, Lines] = {}
        self._verdict, self._chain_key, self._focus, self._error = Text(), Text(), Text(), Text()
        self._more = sized(entry("", "How many more draws each chain should make.", value="500"), "70px")
        self._draw_more = button("Draw more", "Go on from the last draw. Nothing drawn so far is lost.", self._extend)
        self._table = TableWidget(caption="Mixing", searchable=True, css_classes=["short-names"])
        self._table.on_pick(self._pick)
        self._trace = Lines("focus-trace", "Iteration")
        self._rhat, self._ess = Lines("rhat", "Draws a chain", dots=True), Lines("ess", "Draws a chain", dots=True)
        self._autocorrelation = Lines("autocorrelation", "Lag, in iterations")
        self._ranks = Ridges("ranks", "Rank among all draws")
        self._traces = fill(column(gap=2, kind="scroll"))
        verdict = row(fill(self._verdict), self._error, self._more, self._draw_more, kind="card", align="center")
        hint = f"One line a chain. After the shaded warm-up they should overlap and not drift. {ZOOM_HINT}"
        traces = card("Traces", "", self._chain_key, self._traces, hint=hint)
        table = card("Mixing", "Regions are listed worst first. Click a row to examine it.", fill(self._table))
        focus = card("", "", self._focus, self._trace.layout, *self._diagnostics(), hint=hint)
        self.layout = column(verdict, fill(row(fill(traces, 1.1), fill(focus, 1.5), sized(table, "max(350px, 23vw)"))))
        session.param.watch(lambda _: self._allow_more(), "frame")

    def _diagnostics(self) -> list[Any]:
        def titled(title: str, hint: str, plot: Any) -> Any:
            return fill(column(Text(small(title)), plot.layout, gap=0, hint=hint))

        ess = Markup("Effective sample size&emsp;{}").format(key({"bulk": colour(0), "tail": colour(1)}))
        memory = titled("Autocorrelation: should fall to 0", "How long each chain remembers.", self._autocorrelation)
        ranks = titled("Ranks: should be level", "A row to a chain. A slope shows one that strays.", self._ranks)
        growth = row(titled("R-hat: should approach 1", _RHAT, self._rhat), titled(ess, _ESS, self._ess))
        return [fill(growth), fill(row(memory, ranks))]

    def _pick(self, quantity: Quantity) -> None:
        self._picked = quantity
        self.session.refresh()

    def _extend(self) -> None:
        try:
            draws = whole_number(typed_in(self._more))
        except InputError:
            draws = 0
        self._error.display("" if draws > 0 else note("Type a whole number of draws.", "bad"))
        if draws > 0:
            self.session.resume(draws)

    def _allow_more(self) -> None:
        frame = self.session.frame
        self._more.disabled = self._draw_more.disabled = frame is None or frame.snapshot.progress.active

    def present(self, result: Shown) -> Draw:
        chains, last = Traced.of(result), self._details
        diagnostics = chains.posterior.diagnostics
        state = (result.model, result.exposure, self._picked, diagnostics[-1].draws if diagnostics else 0)
        # The details hardly change between updates, and cost the sampler more than the traces do.
        growing = result.partial and last is not None and chains.posterior.n_draws != last.n_draws
        if last is None or state != last.state or not growing or time.monotonic() - last.when > _DETAIL_SECONDS:
            last = _details(chains, self._picked, state)
        return partial(self._draw, result, last)

    def _draw(self, result: Shown, details: _Details) -> None:
        quantity = details.quantity
        chains, verdict = Traced.of(result), result.verdict
        traces = chains.posterior.traces
        headline = pill(verdict.headline, VERDICT_TONES[verdict.level])
        self._verdict.display(Markup("{}&ensp;{}").format(headline, verdict.advice))
        self._table.param.update(content=details.table, chosen=quantity)
        self._chain_key.display(small(key({f"chain {n + 1}": colour(n) for n in range(traces.rlar.shape[1])})))
        if list(self._scalars) != list(traces.scalars):
            self._scalars = {name: Lines(f"trace-{n}") for n, name in enumerate(traces.scalars)}
            for lines in list(self._scalars.values())[:-1]:
                lines.figure.xaxis.visible = False
            self._traces.objects = [
                fill(column(Text(small(name)), lines.layout, gap=0, css="min-height: 58px !important;"))
                for name, lines in self._scalars.items()
            ]
        for name, lines in self._scalars.items():
            lines.display(traces.iterations, traces.scalars[name], traces.warmup)
        is_region = isinstance(quantity, int)
        self._trace.display(
            traces.iterations, chains.trace(quantity), traces.warmup, result.no_evidence if is_region else None
        )
        draws, measures = chains.growth(quantity)
        self._focus.display(heading(chains.title(quantity), _remark(chains, quantity, result.no_evidence)))
        self._rhat.display(draws, measures[:, :1], level=1)
        self._ess.display(draws, measures[:, 1:], level=0)
        if details is not self._details:
            self._details, ranks = details, details.ranks
            self._autocorrelation.display(details.lags, details.autocorrelation, level=0)
            self._ranks.display(np.linspace(0, 1, ranks.shape[1] + 1), ranks / ranks.max(initial=1.5))
        self._allow_more()


def _remark(chains: Traced, quantity: Quantity, no_evidence: float) -> str:
    draws = chains.trace(quantity)[chains.posterior.traces.kept]
    if not chains.posterior.diagnostics:
        return "R-hat and ESS begin once warm-up has ended."
    if np.ptp(draws) == 0:
        return "It is the same in every draw of every chain, so there is nothing to diagnose."
    if draws.shape[1] == 1:
        return "With one chain there is no R-hat."
    if isinstance(quantity, int):
        return f"The share of it that has an effect. The dashed line at {no_evidence:.2g} means no evidence."
    return "One line a chain, with warm-up shaded."
