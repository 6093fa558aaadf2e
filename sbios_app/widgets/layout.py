"""Rows, columns and cards that share out the window by CSS alone, so that no view scrolls as a whole."""

from typing import TypeVar

import panel as pn
from panel.viewable import Viewable

from sbios_app.widgets.styles import hinted, sheet
from sbios_app.widgets.text import Text, heading

Part = TypeVar("Part", bound=Viewable)


def column(*children: Viewable, gap: int = 8, kind: str = "", css: str = "", hint: str = "") -> pn.Column:
    """`kind` lists classes of layout.css, and `css` holds declarations for the container itself."""
    own = f":host {{ gap: {gap}px; align-items: stretch; {css} }}"
    return pn.Column(*children, css_classes=kind.split(), stylesheets=[sheet("layout"), own, *hinted(hint)], margin=0)


def row(*children: Viewable, gap: int = 8, kind: str = "", align: str = "stretch", hint: str = "") -> pn.Row:
    own = f":host {{ gap: {gap}px; align-items: {align}; }}"
    return pn.Row(*children, css_classes=kind.split(), stylesheets=[sheet("layout"), own, *hinted(hint)], margin=0)


def fill(part: Part, share: float = 1) -> Part:
    """Let `part` take this share of the room that its siblings leave."""
    part.css_classes = [*part.css_classes, "fill"]
    part.stylesheets = [*part.stylesheets, f":host {{ --share: {share}; }}"]
    return part


def sized(part: Part, width: str = "", height: str = "") -> Part:
    """Give `part` a CSS width or height."""
    rules = "".join(f"{name}: {size} !important;" for name, size in (("width", width), ("height", height)) if size)
    part.stylesheets = [*part.stylesheets, f":host {{ {rules} }}"]
    return part


def card(title: str, explanation: str, *children: Viewable, hint: str = "", scroll: bool = False) -> pn.Column:
    """A titled panel, with a line under the title on how to read it."""
    top = [Text(heading(title, explanation))] if title else []
    return column(*top, *children, gap=6, kind="card scroll" if scroll else "card", hint=hint or explanation)
