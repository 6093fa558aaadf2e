"""The selection rule, which every view and download follows without a refit."""

from sbios_app.state.session import NOT_OF_THE_RUN, Session
from sbios_app.widgets.controls import Edits, entry, mark_wrong, offer, select
from sbios_app.widgets.layout import row, sized
from sbios_app.widgets.text import Text, small
from sbios_app.wording import RULES, parse_number
from sbios_engine.errors import InputError

_RULE_HINT = "Which voxels count as selected. It needs no refit; Clusters and Runs spell the rule out."


class SelectionBar:
    def __init__(self, session: Session) -> None:
        self._session, self._edits = session, Edits()
        self._shown: object = None
        self._rule = sized(select("", [], _RULE_HINT), "clamp(170px, 16vw, 260px)")
        self._level = sized(entry("", "The rule's threshold. Maps, tables and downloads follow it."), "52px")
        self._level_name = Text()
        self._size = sized(
            entry("Smallest cluster", "Unselect clusters of fewer voxels than this.", kind="inline"), "148px"
        )
        controls = (Text(small("Select by")), self._rule, self._level_name, self._level, self._size)
        self.layout = row(*controls, gap=6, align="center")
        self.layout.visible = False
        self._edits.watch(lambda: self._choose("select", self._rule.value), self._rule)
        self._edits.watch(lambda: self._typed("pip_threshold" if self._rule.value == "pip" else "alpha"), self._level)
        self._edits.watch(lambda: self._typed("min_cluster_size"), self._size)
        session.param.watch(lambda *_: self._draw(), ["frame", "view"])

    def _choose(self, name: str, value: object) -> None:
        self._session.problem = ""
        self._session.choose(**{name: value})

    def _typed(self, name: str) -> None:
        box = self._size if name == "min_cluster_size" else self._level
        try:
            if (value := parse_number(box.value)) is None:
                raise InputError("Type a number.")
            self._choose(name, value)
        except InputError as error:
            self._session.problem = f"{error} The last value is still in use."
        mark_wrong(box, bool(self._session.problem))

    def _draw(self) -> None:
        result = self._session.result
        self.layout.visible = result is not None and self._session.view not in ("Data", *NOT_OF_THE_RUN)
        if result is None:
            return
        settings = result.settings
        level = settings.pip_threshold if settings.rule == "pip" else settings.alpha
        state = (self._session.run.folder, result.rules, settings.rule, level, settings.min_cluster_size)
        if state == self._shown:
            return
        self._shown = state
        with self._edits.quietly():
            offer(self._rule, {RULES[rule]: rule for rule in result.rules}, settings.rule)
            self._level.value = f"{level:g}"
            self._size.value = str(settings.min_cluster_size)
        mark_wrong(self._level, False)
        mark_wrong(self._size, False)
        self._level_name.display(small("above" if settings.rule == "pip" else "α"))
