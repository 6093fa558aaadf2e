"""Checks of the model itself: with nothing to find, under other priors, against the noise, and against a truth."""

import time
from functools import partial

import pandas as pd

from sbios_app.state.session import Draw, Frame, Session
from sbios_app.state.shown import Shown
from sbios_app.views.base import ResultView
from sbios_app.views.check_card import CheckCard
from sbios_app.views.permutation_card import PermutationCard
from sbios_app.widgets import charts
from sbios_app.widgets.controls import Edits, offer, select
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.table import Heading, TableWidget
from sbios_app.widgets.text import Text, figures, heading
from sbios_app.wording import number
from sbios_engine.result.scoring import Scores
from sbios_engine.studies.saved_checks import CHECK_NAMES

_LIVE_SECONDS = 3
_BY_RULE = (
    Heading("rule", "Rule"),
    Heading("selected", "Selected", "count"),
    Heading("tpr", "TPR", 3, "The share of truly active voxels that are selected."),
    Heading("fdr", "FDR", 3, "The share of selected voxels that are false."),
)


class ChecksView(ResultView):
    by_column = True

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._cards = [CheckCard(session, name) for name in CHECK_NAMES]
        self._kernels: tuple[object, pd.DataFrame] | None = None
        self._scored, self._behind = 0.0, False
        self._topic: object = None
        self._region = sized(select("", [], "The region whose kernel to show."), "190px")
        self._kernel_title, self._kernel = Text(), charts.Chart()
        hint = "The prior's smoothness is fitted to the residuals, block by block. Near distances matter most."
        kernel = card(
            "", "", row(fill(self._kernel_title), self._region, align="start"), self._kernel.layout, hint=hint
        )
        self._roc, self._scores, self._by_rule = charts.Chart(), Text(), TableWidget(caption="By rule")
        scores = row(self._roc.layout, fill(column(self._scores, fill(self._by_rule)), 1.25), gap=16)
        self._truth = fill(card("Against the truth", "This cohort's true effect is known.", fill(scores)))
        null, sensitivity = (one.layout for one in self._cards)
        self._permutation = PermutationCard(session)
        right = column(fill(self._permutation.layout), fill(kernel), self._truth)
        self.layout = row(fill(column(fill(null), fill(sensitivity, 1.5)), 1.2), fill(right))
        self._edits = Edits()
        self._edits.watch(self._draw_kernel, self._region)

    def prepare(self, frame: Frame | None, changed: bool) -> Draw | None:
        if frame is None or frame.result is None:
            return None
        # Scoring applies every rule, which is too much to repeat at each update of a live run.
        self._behind |= changed
        due = not frame.snapshot.progress.active or time.monotonic() - self._scored > _LIVE_SECONDS
        due |= frame.result.topic != self._topic
        draw = self.present(frame.result) if self._behind and due else None
        cards = [one.prepare(frame, frame.result) for one in self._cards]
        return partial(_draw_all, [*cards, self._permutation.prepare(frame, frame.result), draw])

    def present(self, result: Shown) -> Draw:
        known = self._kernels
        kernels = known if known and known[0] is result.model else (result.model, result.kernel_correlation())
        # A truth is of the first exposure.
        return partial(self._draw, kernels, None if result.exposure else result.scores(), result.topic)

    def _draw(self, kernels: tuple[object, pd.DataFrame], scores: Scores | None, topic: object) -> None:
        self._scored, self._behind, self._topic = time.monotonic(), False, topic
        if kernels is not self._kernels:
            self._kernels = kernels
            with self._edits.quietly():
                offer(self._region, sorted(set(kernels[1]["region"])))
            self._draw_kernel()
        self._truth.visible = scores is not None
        if scores is not None:
            self._roc.display(charts.roc_curve(scores.roc))
            self._by_rule.display(scores.by_rule, _BY_RULE)
            headline = {"TPR at FPR 0.1": scores.tpr_at_fpr_10, "AUC": scores.auc, "RMSE": scores.rmse}
            headline["95% coverage"] = scores.interval_coverage
            self._scores.display(figures({name: number(value) for name, value in headline.items()}))

    def _draw_kernel(self) -> None:
        assert self._kernels is not None
        table = self._kernels[1]
        rows = table[table["region"] == self._region.value]
        self._region.visible = len(rows) > 0
        self._kernel.display(charts.kernel_fit(rows) if len(rows) else None)
        about = "This run has no kernel."
        if len(rows):
            fitted = {"ρ": rows["rho"].dropna(), "ν": rows["nu"].dropna()}
            spans = (f"{name} = {_span(values)}" for name, values in fitted.items() if len(values))
            about = f"Dots: the residuals. Lines: the kernel, a colour to a block. {', '.join(spans)}"
        self._kernel_title.display(heading("Kernel against correlation", about))


def _draw_all(draws: list[Draw | None]) -> None:
    for draw in filter(None, draws):
        draw()


def _span(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys([number(values.min()), number(values.max())]))
