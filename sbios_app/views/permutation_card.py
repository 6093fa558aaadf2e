"""The permutation test: its button, its progress, and its clusters."""

from sbios_app.state.session import Frame, Session
from sbios_app.widgets.controls import button, entry, typed_in
from sbios_app.widgets.layout import card, fill, row, sized
from sbios_app.widgets.table import Heading, TableWidget
from sbios_app.widgets.text import Text, heading, note, small
from sbios_app.wording import parse_number
from sbios_engine.result.sentences import describe_permutations, out_of_reach
from sbios_engine.run.permuting import PERMUTATIONS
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
        self._shown: object = ()
        self._status, self._table = Text(), TableWidget(caption="Cluster mass")
        self._count = sized(entry("", "How many permutations. More can be added later.", str(PERMUTATIONS)), "64px")
        self._start = button("Run permutation test", "It goes on from where it was stopped.", self._begin)
        self._stop = button("Stop test", "What is done is kept.", lambda: session.run.tasks[_NAME].cancel())
        top = row(fill(Text(heading("Permutation test", _ABOUT))), self._count, self._start, self._stop, align="start")
        self.layout = card("", "", top, self._status, fill(self._table), hint=_ABOUT)

    def _begin(self) -> None:
        run, scope, typed = self._session.run, self._session.launch.scope, typed_in(self._count)
        self._session.registry.check(
            run,
            _NAME,
            lambda report: permutation_test(
                run.folder, permutations=int(parse_number(typed) or PERMUTATIONS), scope=scope, report=report
            ),
        )
        self._session.refresh()

    def draw(self, frame: Frame) -> None:
        task, waiting, result = frame.run.tasks.get(_NAME), frame.snapshot.progress.active, frame.result
        running = task is not None and task.running
        self._start.param.update(visible=not running, disabled=waiting)
        self._stop.visible = running
        if task and running:
            self._status.display(note(task.doing, "info"))
        elif task and task.error:
            self._status.display(note(task.error, "bad"))
        elif result:
            text = result.worded(describe_permutations(result))
            self._status.display(note(text, "warn") if out_of_reach(result) else small(text))
        if result and (shown := (result.model, result.exposure, waiting, running)) != self._shown:
            self._shown = shown
            if result.model.permuted:
                self._table.display(result.cluster_mass(), _HEADINGS, "No cluster forms.")
            else:
                empty = "It can be run once sampling has ended." if waiting else "" if running else "Not run yet."
                self._table.display(None, (), empty)
