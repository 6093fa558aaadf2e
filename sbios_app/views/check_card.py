"""A button that starts a check of what is shown, its progress, and its verdict and table."""

from functools import partial

import pandas as pd

from sbios_app.state.session import Draw, Frame, Session
from sbios_app.state.shown import Shown
from sbios_app.widgets.controls import button
from sbios_app.widgets.layout import card, fill, row
from sbios_app.widgets.table import Heading, TableWidget, encode
from sbios_app.widgets.text import Text, heading, note
from sbios_app.wording import label
from sbios_engine.errors import SbiosError
from sbios_engine.result.sentences import rule_name, rule_tag
from sbios_engine.studies import checks
from sbios_engine.studies.saved_checks import Check, CheckName, read_check, rule_options

_ABOUT = {
    "null_check": "Refits with the exposure shuffled. Whatever is selected then is false.",
    "sensitivity": "Refits under other priors and kernels, and in each half of the subjects.",
}
_NULL = (
    Heading("repeat", "Shuffle", "count"),
    Heading("whole_brain_p", "Whole-brain p", "p", "With nothing to find, it is below 0.05 about one time in twenty."),
    Heading("n_selected", "Selected", "count", "Every one of these is a false selection."),
    Heading("share_selected", "Share selected", "percent"),
    Heading("share_pip_95", "PIP > 0.95", "percent", "The share of voxels that the paper's rule would select."),
)
_HALF_HINT = "This half's effect at the region's selected voxels, as a share of the whole cohort's."
_FINDINGS = (
    Heading("region", "Region"),
    Heading("verdict", "Verdict", hint="Blank where nothing is selected. Unclear: weak in a half, but within chance."),
    Heading("kept", "Kept", "percent", "The least share of its selected voxels or its effect under another setting."),
    Heading("half_1", "Half 1", "percent", _HALF_HINT),
    Heading("half_2", "Half 2", "percent", _HALF_HINT),
)


class CheckCard:
    def __init__(self, session: Session, name: CheckName) -> None:
        self._session, self._name = session, name
        self._state: object = None
        self._title, self._status, self._verdict = Text(), Text(), Text()
        self._table = TableWidget(caption=label(name))
        hint = "It is of every exposure, under the rule in view, and reuses the prepared images."
        self._start = button(f"Run {label(name).lower()}", hint, partial(session.once_drawn, self._begin))
        self._cancel = button("Cancel", "Stop this check.", self._stop)
        top = row(fill(self._title), self._start, self._cancel, align="start")
        self.layout = card("", "", top, self._status, self._verdict, fill(self._table), hint=_ABOUT[name])

    def _task_name(self, result: Shown) -> str:
        return self._name + rule_tag(result.settings, result.saved.settings)

    def _begin(self) -> None:
        session, check = self._session, getattr(checks, self._name)
        if (frame := session.frame) and (result := frame.result):
            work = partial(check, result, scope=session.launch.scope)
            session.registry.check(frame.run, self._task_name(result), lambda report: work(report=report))
            session.refresh()

    def _stop(self) -> None:
        frame = self._session.frame
        if frame and frame.result and (task := frame.run.tasks.get(self._task_name(frame.result))):
            task.cancel()

    def prepare(self, frame: Frame, result: Shown) -> Draw | None:
        task, waiting = frame.run.tasks.get(self._task_name(result)), frame.snapshot.progress.active
        doing = task.doing if task and task.running else ""
        state = (result.model, result.topic, result.settings, task, doing, waiting)
        if state == self._state:
            return None
        error, check, empty = task.error if task else None, None, ""
        if waiting:
            empty = "It can be run once sampling has ended."
        elif not doing:
            try:
                check = read_check(result, self._name, result.folder, self._session.launch.scope)
                empty = "" if check else self._not_run(result)
            except SbiosError as problem:
                error = str(problem)
        content = _encoded(check) if check else encode(pd.DataFrame(), (), empty)
        passed, verdict = check.verdict if check else (True, "")
        title = f"{label(self._name)} of {result.exposure_name}, under {rule_name(result.settings)}"

        def draw() -> None:
            self._state, self._table.content = state, content
            self._title.display(heading(title, _ABOUT[self._name]))
            self._status.display(note(doing, "info") or note(error, "bad"))
            self._verdict.display(note(verdict, "good" if passed else "bad"))
            self._start.param.update(visible=not doing, disabled=waiting)
            self._cancel.visible = bool(doing)

        return draw

    def _not_run(self, result: Shown) -> str:
        saved = result.saved.settings
        if read_check(result.using(**rule_options(saved)), self._name, result.folder, self._session.launch.scope):
            return f"Not run under this rule yet. It has been run under {rule_name(saved)}."
        return "Not run yet."


def _encoded(check: Check) -> str:
    if check.name == "null_check":
        return encode(check.table.dropna(axis=1, how="all"), _NULL)
    what = "RLAR" if check.result.sampled else "Share selected"
    hint = f"{what} in this fit. A half finds less even of an effect that holds."
    cases = [Heading(case, f"{what}: {case}", 2, hint) for case in check.table.columns[1:]]
    table = check.table
    if check.findings is not None:
        rest = table.loc[~table["region"].isin(check.findings["region"]), ["region"]]
        listed = pd.concat([check.findings, rest.assign(verdict="")]) if len(check.findings) else rest
        table = listed.merge(table, on="region").dropna(axis=1, how="all")
    return encode(table, [*_FINDINGS, *cases])
