"""The selection rule, which every view and download follows without a refit."""

from functools import partial

from sbios_app.state.session import NOT_OF_THE_RUN, Session
from sbios_app.widgets.controls import Edits, entry, mark_wrong, offer, select
from sbios_app.widgets.layout import row, sized
from sbios_app.widgets.text import Text, small
from sbios_app.wording import RULES, parse_number
from sbios_engine.errors import InputError

_RULE_HINT = "Which voxels count as selected. It needs no refit; Clusters and Runs spell the rule out."
_ALPHA_HINT = "The error level of the whole-brain test, and of every rule but PIP's. Maps and downloads follow it."
_SIZE_HINT = "Unselect clusters of fewer voxels than this."


class SelectionBar:
    def __init__(self, session: Session) -> None:
        self._session, self._edits = session, Edits()
        self._shown: object = None
        self._rule = sized(select("", [], _RULE_HINT), "clamp(170px, 16vw, 260px)")
        self._boxes = {
            "pip_threshold": sized(entry("PIP >", "The PIP above which a voxel is selected.", kind="inline"), "86px"),
            "alpha": sized(entry("α", _ALPHA_HINT, kind="inline"), "72px"),
            "min_cluster_size": sized(entry("Smallest cluster", _SIZE_HINT, kind="inline"), "148px"),
        }
        self._title = Text(small("Select by"))
        controls = (self._title, self._rule, *self._boxes.values())
        self.layout = row(*controls, gap=6, align="center")
        self.layout.visible = False
        self._edits.watch(lambda: self._choose("select", self._rule.value), self._rule)
        for name, box in self._boxes.items():
            self._edits.watch(partial(self._typed, name), box)
        session.param.watch(lambda *_: self._draw(), ["frame", "view"])

    def _choose(self, name: str, value: object) -> None:
        self._session.problem = ""
        self._session.choose(**{name: value})

    def _typed(self, name: str) -> None:
        box = self._boxes[name]
        try:
            if (value := parse_number(box.value, whole=name == "min_cluster_size")) is None:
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
        values = {name: f"{getattr(settings, name):g}" for name in self._boxes}
        state = (result.topic, result.rules, settings.rule, values)
        if state == self._shown:
            return
        self._shown = state
        with self._edits.quietly():
            offer(self._rule, {result.worded(RULES[rule]): rule for rule in result.rules}, settings.rule)
            for name, box in self._boxes.items():
                box.value = values[name]
                mark_wrong(box, False)
        # α stays in sight under every rule, since it judges the whole-brain p and so decides the finding.
        self._boxes["pip_threshold"].visible = settings.rule == "pip"
        self._title.visible = settings.rule != "pip"
