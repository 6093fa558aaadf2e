"""A control for every field of Settings. The few that most analyses need are laid out here; the rest are generated."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from panel.viewable import Viewable

from sbios_app import wording
from sbios_app.state import form
from sbios_app.widgets import controls
from sbios_app.widgets.layout import column, fill, row
from sbios_app.widgets.text import Text, note, small
from sbios_engine.errors import SbiosError
from sbios_engine.settings import BUILT_IN_ATLASES, PATH_FIELDS, Settings
from sbios_engine.typed import as_text

_MAIN = ("table", "features", "exposure", "confounders", "groups", "atlas", "method", "until_converged")
_TYPED = "Type a term, such as age:sex…"
_ATLASES = {"Automatic": "", "AAL": "aal", "Harvard-Oxford": "harvard-oxford", "None (spatial tiles)": "none"}
_ATLAS_FILE = "file"
_NO_GROUPS = {"None: rows are independent": ""}


class SettingsForm:
    """`entries` holds every field's content, whether or not its folded group has been built yet."""

    def __init__(self, changed: Callable[[], object], browse: Callable[[str], object]) -> None:
        self.entries = form.entries_of(Settings())
        self.screening = False  # a screen takes fewer options than a run
        self._changed, self._browse, self._edits = changed, browse, controls.Edits()
        self._controls: dict[str, Any] = {}
        self._boxes: dict[str, Viewable] = {}
        self._errors: dict[str, Text] = {}
        self._groups = form.groups(leave_out=_MAIN)
        self._folds = {group: controls.fold(group, f"More options: {group.lower()}.") for group in self._groups}
        self._advanced = controls.fold("Advanced settings", "Every other option. The defaults suit most analyses.")
        folded = column(*(self._group(group) for group in self._groups), gap=0, css="padding-left: 12px;")
        folded.visible = False
        self._advanced.link(folded, value="visible")
        self.layout = column(*self._main(), column(self._advanced, folded, gap=0), gap=10)

    def _main(self) -> list[Viewable]:
        explain = form.explanation
        table = controls.entry("Table", explain("table"), "path/to/subjects.csv")
        exposure = controls.chips("Exposure", explain("exposure"), "Choose a column…", _TYPED)
        confounders = controls.chips("Confounders", explain("confounders"), "None", _TYPED)
        groups = controls.select("Groups", _NO_GROUPS, explain("groups"))
        self._atlas = controls.select("Atlas", _ATLASES | {"A file…": _ATLAS_FILE}, explain("atlas"))
        self._edits.watch(self._atlas_chosen, self._atlas)
        method = controls.select("Method", form.METHOD_MENU, explain("method"))
        until = controls.checkbox("Go on until every region has converged", explain("until_converged"))
        fields = [
            self._field("table", table, "A row per subject: subject, image, and covariates."),
            self._field("features", controls.entry("Features", explain("features"), "With no images: fa_*, or a file")),
            self._field("exposure", exposure, "The variable whose effect you want to map."),
            self._field("confounders", confounders, "Variables to adjust for."),
            self._field("groups", groups, "For repeat visits or relatives: the subject, or the family."),
            self._atlas,
            self._field("atlas", controls.entry("Atlas file", explain("atlas"), "path/to/atlas.nii.gz")),
            self._field("method", method),
            self._field("until_converged", until),
        ]
        self._boxes["atlas"].visible = False
        return fields

    def _field(self, name: str, control: Any, about: str = "") -> Viewable:
        """A control with its explanation, and the place for its error."""
        control.value = self.entries[name]
        self._controls[name], self._errors[name] = control, Text()
        self._edits.watch(lambda: self.set(**{name: control.value}), control)
        top = control
        if name in PATH_FIELDS:
            browse = controls.button("Browse", "Pick it from the folders on the server.", partial(self._browse, name))
            top = row(fill(control), browse, gap=6, align="end")
        self._boxes[name] = column(top, *([Text(small(about))] if about else []), self._errors[name], gap=3)
        self._boxes[name].visible = self._applies(name)
        return self._boxes[name]

    def _group(self, group: str) -> Viewable:
        body = column(gap=10, css="padding-bottom: 10px;")
        body.visible = False

        def toggled(event: Any) -> None:
            if event.new and not body.objects:
                body.objects = [self._generated(name) for name in self._groups[group]]
            body.visible = event.new

        self._folds[group].param.watch(toggled, "value")
        self._folds[group].visible = self._in_use(group)
        return column(self._folds[group], body, gap=0)

    def _generated(self, name: str) -> Viewable:
        label, about, default = wording.label(name), form.explanation(name), Settings.model_fields[name].default
        if form.follows_variant(name):
            default = None
        control: Any
        if isinstance(default, bool):
            control = controls.checkbox(label, about)
        elif options := form.options_of(name):
            control = controls.select(label, {option or "default": option for option in options}, about)
        else:
            control = controls.entry(label, about, as_text(default))
        return self._field(name, control, about)

    def _applies(self, name: str) -> bool:
        return form.applies(name, self.entries["method"], self.screening)

    def _in_use(self, group: str) -> bool:
        return any(self._applies(name) for name in self._groups[group])

    def _atlas_chosen(self) -> None:
        from_file = self._atlas.value == _ATLAS_FILE
        self.set(atlas="" if from_file else self._atlas.value)

    def set(self, **entries: Any) -> None:
        """Change some fields, as if the user had."""
        self.entries = self.entries | entries
        with self._edits.quietly():
            for name in entries.keys() & self._controls.keys():
                self._controls[name].value = entries[name]
            atlas = self.entries["atlas"]
            if atlas and atlas not in BUILT_IN_ATLASES:
                self._atlas.value = _ATLAS_FILE
            elif atlas or self._atlas.value != _ATLAS_FILE:
                self._atlas.value = "" if atlas == "auto" else atlas
        for name, box in self._boxes.items():
            box.visible = self._applies(name)
        self._boxes["atlas"].visible = self._atlas.value == _ATLAS_FILE
        for group, fold in self._folds.items():
            fold.visible = self._in_use(group)
        self._changed()

    def offer_columns(
        self,
        names: Sequence[str],
        repeated: Sequence[str] = (),
        groups: str | None = None,
        terms: Mapping[str, str] | None = None,
    ) -> None:
        """`repeated` are the columns that look like the IDs of visits or relatives. `groups` is the one in force.

        `terms` are others that a model may have, with their titles.
        """
        columns, chosen = {name: name for name in names}, self.entries["groups"]
        likely = {f"{name} (repeats)": name for name in repeated}
        others = {name: name for name in [*names, chosen] if name and name not in repeated}
        unchosen = {f"{groups}, from the term (1|{groups})": ""} if groups and not chosen else _NO_GROUPS
        with self._edits.quietly():
            controls.offer(self._controls["groups"], unchosen | likely | others, chosen)
        self._controls["exposure"].offer(columns | dict(terms or {}) | {"intercept": "intercept (one-sample test)"})
        self._controls["confounders"].offer(columns | dict(terms or {}))

    def show_errors(self, errors: Sequence[SbiosError]) -> list[SbiosError]:
        """Put each error by its field, unfolding that if need be. Returns those that belong to no field."""
        placed = {error.field: error for error in errors if error.field in self.entries}
        for group, names in self._groups.items():
            if any(name in placed for name in names):
                self._advanced.value = self._folds[group].value = True
        for name, text in self._errors.items():
            text.display(note(str(placed[name]), "bad") if name in placed else "")
            controls.mark_wrong(self._controls[name], name in placed)
        for name in placed.keys() & self._boxes.keys():
            self._boxes[name].visible = True
        return [error for error in errors if error.field not in placed]
