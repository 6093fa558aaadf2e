"""The permutation test: its button, its progress, and its clusters."""

import pandas as pd

from sbios_app.state.session import Draw, Frame, Session
from sbios_app.state.shown import Shown
from sbios_app.widgets.controls import button, entry, typed_in
from sbios_app.widgets.layout import card, fill, row, sized
from sbios_app.widgets.table import Heading, TableWidget, encode
from sbios_app.widgets.text import Text, heading, note, small
from sbios_app.wording import parse_number
from sbios_engine.errors import InputError
from sbios_engine.ledger import Ledger
from sbios_engine.pool import Report
from sbios_engine.result.sentences import describe_permutations, out_of_reach
from sbios_engine.run.permuting import PERMUTATIONS, unfinished
from sbios_engine.studies.checks import permutation_test

_NAME = "permutation_test"
_ABOUT = "Family-wise corrected p by voxel, TFCE and cluster mass. It adds the TFCE rule and two maps."
_HEADINGS = (
    Heading("region", "Region at peak"),
    Heading("size", "Size", "count"),
    Heading("peak_t", "t at peak", 1),
    Heading("peak_z", "z at peak", 1, "The normal score of the joint test's F."),
    Heading("mass", "Mass", 0, "The sum of |t|, or of z, over the cluster, times area on a surface."),
    Heading("p_corrected", "Corrected p", 4),
)


class PermutationCard:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._state: object = None
        self._title, self._status, self._table = Text(), Text(), TableWidget(caption="Cluster mass")
        hint = "How many permutations in all. A larger number adds to those done, and a smaller one keeps them all."
        self._count = sized(entry("", hint, f"{PERMUTATIONS:,}"), "64px")
        self._start = button("Run permutation test", "It goes on from where it was stopped.", self._begin)
        self._stop = button("Stop test", "What is done is kept.", lambda: session.run.tasks[_NAME].cancel())
        top = row(fill(self._title), self._count, self._start, self._stop, align="start")
        self.layout = card("", "", top, self._status, fill(self._table), hint=_ABOUT)

    def _begin(self) -> None:
        session, scope, typed = self._session, self._session.launch.scope, typed_in(self._count)
        if (frame := session.frame) is None or (result := frame.result) is None:
            return

        def work(report: Report) -> None:
            wanted = parse_number(typed, whole=True) if typed else PERMUTATIONS
            if wanted is None or wanted % 1:
                raise InputError("Type a whole number of permutations.")
            permutation_test(result.folder, permutations=int(wanted), scope=scope, report=report)

        session.registry.check(frame.run, _NAME, work)
        session.refresh()

    def prepare(self, frame: Frame, result: Shown) -> Draw | None:
        task, waiting = frame.run.tasks.get(_NAME), frame.snapshot.progress.active
        doing = task.doing if task and task.running else ""
        state = (result.model, result.topic, result.settings.alpha, task, doing, waiting)
        if state == self._state:
            return None
        kept = {} if doing or waiting else unfinished(result.model, Ledger(result.folder, "run"))
        status = note(doing, "info") or note(task.error if task else None, "bad") + note(_stopped(kept), "warn")
        if not doing:
            text = result.worded(describe_permutations(result))
            status += note(text, "warn") if out_of_reach(result) else small(text)
        if result.permuted:
            content = encode(result.cluster_mass(), _HEADINGS, "No cluster forms.")
        elif waiting:
            content = encode(pd.DataFrame(), (), "It can be run once sampling has ended.")
        else:
            content = encode(pd.DataFrame(), (), "" if doing or kept else "Not run yet.")

        def draw() -> None:
            self._state, self._table.content = state, content
            self._title.display(heading(f"Permutation test of {result.exposure_name}", result.worded(_ABOUT)))
            self._status.display(status)
            self._start.param.update(visible=not doing, disabled=waiting)
            self._stop.visible = bool(doing)

        return draw


def _stopped(kept: dict[str, int]) -> str:
    if not kept:
        return ""
    counts = ", ".join(f"{done:,} for {name}" for name, done in kept.items())
    return f"A test was stopped, and its permutations are kept: {counts}. Run it again to go on from there."
