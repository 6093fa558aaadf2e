"""Text on the page. A plain `str` is always escaped: only `Markup`, whose `format` escapes too, can carry tags."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Literal

import param
from markupsafe import Markup, escape
from panel.custom import JSComponent

from sbios_app.widgets.styles import WEB, hinted, sheet
from sbios_app.wording import without_flags

Tone = Literal["", "info", "good", "warn", "bad"]


class Text(JSComponent):
    """Takes no room while empty. Unlike Panel's HTML pane, an update does not lay out the page's plots again."""

    html = param.String()

    _esm = WEB / "text.js"
    _stylesheets: ClassVar = [sheet("text")]

    def __init__(self, content: str = "", hint: str = "", **params: Any) -> None:
        super().__init__(html=str(escape(content)), visible=bool(content), stylesheets=hinted(hint), **params)

    def display(self, content: str) -> None:
        self.param.update(html=str(escape(content)), visible=bool(content))


def join(parts: Iterable[str]) -> Markup:
    return Markup("").join(parts)


def small(text: str) -> Markup:
    return Markup("<small>{}</small>").format(text) if text else Markup()


def heading(title: str, explanation: str = "") -> Markup:
    return Markup("<h2>{}</h2>").format(title) + small(explanation)


def pill(text: str, tone: Tone = "") -> Markup:
    return Markup('<span class="pill {}">{}</span>').format(tone, text)


def note(text: str | None, tone: Tone = "") -> Markup:
    """A tinted message that keeps its line breaks; nothing, if there is no text."""
    role = "alert" if tone == "bad" else "note"
    return (
        Markup('<div class="note {}" role="{}">{}</div>').format(tone, role, without_flags(text)) if text else Markup()
    )


def facts(pairs: Mapping[str, str]) -> Markup:
    """Names on the left, values on the right."""
    rows = (Markup("<dt>{}</dt><dd>{}</dd>").format(*pair) for pair in pairs.items())
    return Markup('<dl class="facts">{}</dl>').format(join(rows))


def figures(pairs: Mapping[str, str]) -> Markup:
    """Headline numbers in a row, each under its name."""
    items = (Markup("<div>{}<b>{}</b></div>").format(small(name), value) for name, value in pairs.items())
    return Markup('<div class="figures">{}</div>').format(join(items))


def command(text: str) -> Markup:
    """A shell command, whose lines break between words rather than inside an option."""
    words = (Markup("<span>{}</span>").format(word) for word in text.split(" "))
    return Markup("<code>{}</code>").format(Markup(" ").join(words))


def key(colours: Mapping[str, str]) -> Markup:
    """A plot's legend, from each name to its colour."""
    item = Markup('<span class="key"><i style="background:{1}"></i>{0}</span> ')
    return join(item.format(*pair) for pair in colours.items())
