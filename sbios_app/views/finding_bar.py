"""The strip that states the answer on every view, and opens the run's warnings."""

from markupsafe import Markup

from sbios_app.state.session import NOT_OF_THE_RUN, Session
from sbios_app.views.ask_bar import AskBar
from sbios_app.widgets.controls import Edits, button, offer, select, toggle
from sbios_app.widgets.layout import column, fill, row, sized
from sbios_app.widgets.text import Text, join, note, small
from sbios_app.wording import count

_HINT = "The whole-brain p tests for any effect at all, against maps of this cohort's own noise."
_VOXELWISE_HINT = "How many plain least squares selects at the same α by Benjamini-Hochberg, to set beside this count."
_EXPOSURE_HINT = "Which exposure's effect to show, or the joint test of one that has several columns."


class FindingBar:
    def __init__(self, session: Session, asking: AskBar) -> None:
        self._session = session
        self._sentence = fill(Text(hint=_HINT))
        self._voxelwise = Text(hint=_VOXELWISE_HINT, styles={"white-space": "nowrap"})
        about = "Select by the rule that holds its error rate. It needs no refit."
        self._calibrate = button("Use the calibrated rule", about, lambda: session.choose(select="calibrated"))
        self._badge = toggle("", "Read these before you report the maps.", "badge")
        self._warnings = Text(styles={"padding": "8px 8px 0", "max-height": "35vh", "overflow-y": "auto"})
        self._exposure, self._edits = sized(select("", [], _EXPOSURE_HINT), "150px"), Edits()
        self._edits.watch(lambda: session.choose(exposure=self._exposure.value), self._exposure)
        parts = (self._exposure, self._sentence, self._voxelwise, self._calibrate, self._badge, asking.box)
        self.layout = column(
            row(*parts, gap=10, kind="bar slim", align="center"), asking.message, self._warnings, gap=0
        )
        self._badge.param.watch(lambda _: self._draw(), "value")
        session.param.watch(lambda *_: self._draw(), ["frame", "view"])
        self._draw()

    def _draw(self) -> None:
        result = self._session.result
        self.layout.visible = result is not None and self._session.view not in NOT_OF_THE_RUN
        if result is None:
            return
        questions = result.questions
        if self._session.by_column:
            questions = {title: name for title, name in questions.items() if name in result.saved.exposures}
        with self._edits.quietly():
            offer(self._exposure, questions, result.exposure_name)
        self._exposure.visible = len(questions) > 1
        tone = "bad" if result.doubtful else "found" if result.selected.any() else ""
        sentence = f"Provisional: {result.finding}" if result.provisional else result.finding
        self._sentence.display(Markup('<p class="finding {}" role="status">{}</p>').format(tone, sentence))
        self._voxelwise.display(small(result.worded(f"Voxelwise FDR: {result.voxelwise_count:,}")))
        self._calibrate.visible = result.doubtful and "calibrated" in result.rules
        warnings = result.all_warnings
        self._badge.param.update(label=count(len(warnings), "warning"), visible=bool(warnings))
        self._warnings.display(join(note(text, "warn") for text in warnings if self._badge.value))
