"""Panel's controls in the dashboard's style. Each takes the one-line explanation that the footer shows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import param
from panel import widgets
from panel.custom import JSComponent

from sbios_app.widgets.styles import WEB, hinted, sheet

Options = Mapping[str, Any] | Sequence[str]


def _styled(name: str, hint: str, kind: str = "") -> dict[str, Any]:
    return {"stylesheets": [sheet(name), *hinted(hint)], "css_classes": kind.split(), "margin": 0, "width": None}


def _listed(options: Options) -> dict[str, Any] | list[str]:
    return dict(options) if isinstance(options, Mapping) else list(options)


def button(label: str, hint: str, action: Callable[[], object], primary: bool = False) -> widgets.Button:
    """A double click acts once: the footer stops the second."""
    kind = "once primary" if primary else "once"
    return widgets.Button(label=label, on_click=lambda _: action(), **_styled("buttons", hint, kind))


def fold(label: str, hint: str) -> widgets.Toggle:
    return toggle(label, hint, "fold")


def toggle(label: str, hint: str, kind: str = "") -> widgets.Toggle:
    return widgets.Toggle(label=label, **_styled("buttons", hint, kind))


def segments(options: Options, hint: str, kind: str = "segments") -> widgets.RadioButtonGroup:
    return widgets.RadioButtonGroup(options=_listed(options), **_styled("buttons", hint, kind))


def select(label: str, options: Options, hint: str) -> widgets.Select:
    return widgets.Select(label=label, options=_listed(options), **_styled("controls", hint))


def entry(label: str, hint: str, placeholder: str = "", value: str = "", kind: str = "") -> widgets.TextInput:
    """The kind `inline` has its label beside it."""
    return widgets.TextInput(label=label, placeholder=placeholder, value=value, **_styled("controls", hint, kind))


def lookup(label: str, hint: str) -> widgets.AutocompleteInput:
    """A text box that completes from a list too long for a menu."""
    options = {"min_characters": 1, "search_strategy": "includes", "case_sensitive": False, "restrict": False}
    return widgets.AutocompleteInput(label=label, **options, **_styled("controls", hint))


def checkbox(label: str, hint: str, value: bool = False) -> widgets.Checkbox:
    return widgets.Checkbox(label=label, value=value, **_styled("controls", hint, "check"))


def slider(label: str, hint: str, value: float) -> widgets.FloatSlider:
    """From 0 to 1. Without a label, it shows no value either."""
    limits = {"start": 0, "end": 1, "step": 0.05, "format": "0%", "show_value": bool(label)}
    return widgets.FloatSlider(label=label, value=value, **limits, **_styled("controls", hint))


class Chips(JSComponent):
    """Several choices, in the order made. Panel's MultiChoice reads its options as HTML, and column names are not ours.

    `typed`, if given, names a last entry of the menu that lets the user type a value.
    """

    label = param.String()
    placeholder = param.String()
    typed = param.String()
    options = param.List(doc="(value, title) pairs")
    value = param.List()

    _esm = WEB / "chips.js"
    _stylesheets: ClassVar = [sheet("chips")]

    def offer(self, titles: Mapping[str, str]) -> None:
        self.options = [list(pair) for pair in titles.items()]


def chips(label: str, hint: str, placeholder: str, typed: str = "") -> Chips:
    return Chips(label=label, placeholder=placeholder, typed=typed, stylesheets=hinted(hint))


class Asker(JSComponent):
    """A box for a typed question, with a menu of ready-made ones. Either asks at once."""

    offers = param.List(doc="(heading, questions) pairs")
    busy = param.Boolean()
    emptied = param.Integer(doc="Raise it to empty the box")

    _esm = WEB / "asker.js"
    _stylesheets: ClassVar = [sheet("asker")]

    def on_ask(self, action: Callable[[str], object]) -> None:
        """An emptied box asks the empty question."""
        self.on_msg(lambda event: action(str(event.data["question"])))


def typed_in(box: widgets.TextInput) -> str:
    return (box.value or "").strip()


def mark_wrong(control: Any, wrong: bool) -> None:
    control.css_classes = [name for name in control.css_classes if name != "wrong"] + ["wrong"] * wrong


def offer(menu: widgets.Select, options: Options, value: Any = None) -> None:
    """Change a menu's options. It takes `value` if that is among them, else keeps its own, else takes the first."""
    listed = _listed(options)
    values = list(listed.values() if isinstance(listed, dict) else listed)
    chosen = next((candidate for candidate in (value, menu.value, *values) if candidate in values), None)
    if listed != menu.options or chosen != menu.value:
        menu.param.update(options=listed, value=chosen)


class Edits:
    """Calls back when the user changes a control, but not when the program does so inside `quietly`."""

    def __init__(self) -> None:
        self._quiet = False

    def watch(self, action: Callable[[], object], *controls: Any) -> None:
        def changed(_: object) -> None:
            if not self._quiet:
                action()

        for control in controls:
            control.param.watch(changed, "value")

    @contextmanager
    def quietly(self) -> Iterator[None]:
        before, self._quiet = self._quiet, True
        try:
            yield
        finally:
            self._quiet = before
