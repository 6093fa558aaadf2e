"""Checks of the model itself: with nothing to find, under other priors, against the noise, and against a truth."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import pandas as pd

from sbios_app.state.session import Draw, Frame, Session
from sbios_app.views.base import ResultView
from sbios_app.views.permutation_card import PermutationCard
from sbios_app.widgets import charts
from sbios_app.widgets.controls import Edits, button, offer, select
from sbios_app.widgets.footer import Footer
from sbios_app.widgets.layout import card, column, fill, row, sized
from sbios_app.widgets.table import Heading, TableWidget
from sbios_app.widgets.text import Text, figures, heading, note
from sbios_app.wording import number
from sbios_engine.result.result import Result
from sbios_engine.result.scoring import Scores
from sbios_engine.studies import checks

_LIVE_SECONDS = 3
_NULL = (
    Heading("repeat", "Shuffle", "count"),
    Heading("whole_brain_p", "Whole-brain p", 3, "With nothing to find, it is below 0.05 about one time in twenty."),
    Heading("n_selected", "Selected", "count", "Every one of these is a false selection."),
    Heading("share_selected", "Share selected", "percent"),
    Heading("share_pip_95", "PIP > 0.95", "percent", "The share of voxels that the paper's rule would select."),
)
_BY_RULE = (
    Heading("rule", "Rule"),
    Heading("selected", "Selected", "count"),
    Heading("tpr", "TPR", 3, "The share of truly active voxels that are selected."),
    Heading("fdr", "FDR", 3, "The share of selected voxels that are false."),
)


@dataclass(frozen=True)
class _Check:
    title: str
    about: str
    run: Callable[..., object]
    headings: Callable[[pd.DataFrame], Any]


_Name = Literal["null_check", "sensitivity"]
_CHECKS: dict[_Name, _Check] = {
    "null_check": _Check(
        "Null check",
        "Refits with the exposure shuffled, under the run's saved rule. Whatever is selected then is false.",
        checks.null_check,
        lambda table: _NULL,
    ),
    "sensitivity": _Check(
        "Sensitivity",
        "RLAR under other priors and kernels, and in each half of the subjects.",
        checks.sensitivity,
        lambda table: [Heading("region", "Region"), *(Heading(case, case, 2) for case in table.columns[1:])],
    ),
}


class _CheckCard:
    """A button that starts a check, its progress, and its saved table."""

    def __init__(self, session: Session, name: _Name) -> None:
        self._session, self._name, self._check = session, name, _CHECKS[name]
        self._state: tuple[object, ...] = ()
        self._verdict = Text()
        self._status, self._table = Text(), TableWidget(caption=self._check.title)
        self._start = button(f"Run {self._check.title.lower()}", "It reuses the prepared images.", self._begin)
        self._cancel = button("Cancel", "Stop this check.", lambda: session.run.tasks[name].cancel())
        top = row(fill(Text(heading(self._check.title, self._check.about))), self._start, self._cancel, align="start")
        self.layout = card("", "", top, self._status, fill(self._table), self._verdict, hint=self._check.about)

    def _begin(self) -> None:
        run, scope, check = self._session.run, self._session.launch.scope, self._check.run
        folder = run.folder
        self._session.registry.check(run, self._name, lambda report: check(folder, scope=scope, report=report))
        self._session.refresh()

    def draw(self, frame: Frame) -> None:
        task, waiting = frame.run.tasks.get(self._name), frame.snapshot.progress.active
        running = task is not None and task.running
        self._start.param.update(visible=not running, disabled=waiting)
        self._cancel.visible = running
        if task and running:
            self._status.display(note(task.doing, "info"))
        state = (frame.run.folder, task, running, waiting)
        if state == self._state:
            return
        self._state = state
        if not running:
            self._status.display(note(task.error if task else None, "bad"))
        empty = "It can be run once sampling has ended." if waiting else "" if running else "Not run yet."
        show = partial(self._show, frame.snapshot.settings.alpha, empty)
        show(None)
        self._session.jobs.submit(
            self._name,
            partial(checks.saved, frame.run.folder, self._name, self._session.launch.scope),
            show,
            lambda error: self._status.display(note(str(error), "bad")),
        )

    def _show(self, alpha: float, empty: str, table: pd.DataFrame | None) -> None:
        self._table.display(table, () if table is None else self._check.headings(table), empty)
        judged = table is not None and self._name == "null_check"
        passed, verdict = checks.null_verdict(table, alpha) if judged else (True, "")
        self._verdict.display(note(verdict, "good" if passed else "bad"))


class ChecksView(ResultView):
    by_column = True

    def __init__(self, session: Session, footer: Footer) -> None:
        super().__init__(session, footer)
        self._cards = [_CheckCard(session, name) for name in _CHECKS]
        self._kernels: tuple[object, pd.DataFrame] | None = None
        self._scored, self._behind = 0.0, False
        self._region = sized(select("", [], "The region whose kernel to show."), "190px")
        self._kernel_title, self._kernel = Text(), charts.Chart()
        hint = "The prior's smoothness is fitted to the residuals, block by block. Near distances matter most."
        kernel = card("", "", row(fill(self._kernel_title), self._region), self._kernel.layout, hint=hint)
        self._roc, self._scores, self._by_rule = charts.Chart(), Text(), TableWidget(caption="By rule")
        scores = row(self._roc.layout, fill(column(self._scores, fill(self._by_rule)), 1.25), gap=16)
        self._truth = fill(card("Against the truth", "This cohort's true effect is known.", fill(scores)))
        null, sensitivity = (one.layout for one in self._cards)
        self._permutation = PermutationCard(session)
        right = column(fill(self._permutation.layout), fill(kernel), self._truth)
        self.layout = row(fill(column(fill(null), fill(sensitivity, 1.15))), fill(right))
        self._edits = Edits()
        self._edits.watch(self._draw_kernel, self._region)

    def prepare(self, frame: Frame | None, changed: bool) -> Draw | None:
        if frame is None or frame.result is None:
            return None
        # Scoring applies every rule, which is too much to repeat at each update of a live run.
        self._behind |= changed
        due = not frame.snapshot.progress.active or time.monotonic() - self._scored > _LIVE_SECONDS
        draw = self.present(frame.result) if self._behind and due else None
        return partial(self._draw_all, frame, draw)

    def present(self, result: Result) -> Draw:
        known = self._kernels
        kernels = known if known and known[0] is result.model else (result.model, result.kernel_correlation())
        return partial(self._draw, kernels, result.scores())

    def _draw_all(self, frame: Frame, draw: Draw | None) -> None:
        for one in self._cards:
            one.draw(frame)
        self._permutation.draw(frame)
        if draw:
            draw()

    def _draw(self, kernels: tuple[object, pd.DataFrame], scores: Scores | None) -> None:
        self._scored, self._behind = time.monotonic(), False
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


def _span(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys([number(values.min()), number(values.max())]))
