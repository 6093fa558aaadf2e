"""The exposure and the selection rule, which every view and download follows without a refit."""

from sbios_app.state.session import Session
from sbios_app.widgets.controls import Edits, entry, mark_wrong, offer, select
from sbios_app.widgets.layout import row, sized
from sbios_app.widgets.text import Text, small
from sbios_app.wording import parse_number
from sbios_engine.errors import InputError

_RULES = {
    "calibrated": "Calibrated",
    "spatial": "Spatial",
    "pip": "PIP threshold",
    "morris": "Morris",
    "match-mua": "Match MUA",
    "fdr": "FDR",
}
_RULE_HINT = (
    "Which voxels count as selected. Calibrated: FDR against this cohort's own noise. Spatial: FDR, trimmed by PIP. "
    "PIP: above a threshold. Morris: mean of 1 − PIP at most α. Match MUA: as many voxels as MUA selects."
)


class SelectionBar:
    def __init__(self, session: Session) -> None:
        self._session, self._edits = session, Edits()
        self._shown: object = None
        self._exposure = sized(select("", [], "Which exposure's effect to show."), "130px")
        self._rule = sized(select("", [], _RULE_HINT), "128px")
        self._level = sized(entry("", "The rule's threshold. Maps, tables and downloads follow it."), "60px")
        self._level_name = Text()
        self._exposures = row(Text(small("Exposure")), self._exposure, gap=6, align="center")
        controls = (self._exposures, Text(small("Select by")), self._rule, self._level_name, self._level)
        self.layout = row(*controls, gap=6, align="center")
        self.layout.visible = False
        self._edits.watch(lambda: self._choose("exposure", self._exposure.value), self._exposure)
        self._edits.watch(lambda: self._choose("select", self._rule.value), self._rule)
        self._edits.watch(self._level_typed, self._level)
        session.param.watch(lambda *_: self._draw(), ["frame", "view"])

    def _choose(self, name: str, value: object) -> None:
        self._session.problem = ""
        self._session.choose(**{name: value})

    def _level_typed(self) -> None:
        try:
            level = parse_number(self._level.value)
            if level is None:
                raise InputError("Type the selection rule's threshold.")
            self._choose("pip_threshold" if self._rule.value == "pip" else "alpha", level)
        except InputError as error:
            self._session.problem = f"{error} The last threshold is still in use."
        mark_wrong(self._level, bool(self._session.problem))

    def _draw(self) -> None:
        result = self._session.result
        # Data and Compare are not about the run in view.
        self.layout.visible = result is not None and self._session.view not in ("Data", "Compare")
        if result is None:
            return
        settings, exposures = result.settings, result.model.terms.exposures
        level = settings.pip_threshold if settings.rule == "pip" else settings.alpha
        state = (self._session.run.folder, exposures, result.exposure, result.rules, settings.rule, level)
        if state == self._shown:
            return
        self._shown = state
        with self._edits.quietly():
            offer(self._exposure, list(exposures), result.exposure_name)
            offer(self._rule, {_RULES[rule]: rule for rule in result.rules}, settings.rule)
            self._level.value = f"{level:g}"
        mark_wrong(self._level, False)
        self._level_name.display(small("above" if settings.rule == "pip" else "α"))
        self._exposures.visible = len(exposures) > 1
