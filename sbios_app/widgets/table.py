"""A light table for live data. Tabulator draws titles as HTML and loses its place when its rows are replaced."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import pandas as pd
import param
from panel.custom import JSComponent

from sbios_app.widgets.styles import WEB, sheet


@dataclass(frozen=True)
class Heading:
    """A column of the table. `style` is a number of decimals or a kind of value."""

    column: str
    title: str
    style: int | Literal["text", "count", "percent", "number", "p"] = "text"
    hint: str = ""

    def worded(self, reword: Callable[[str], str]) -> "Heading":
        return replace(self, title=reword(self.title), hint=reword(self.hint))


def choice(label: str, value: str, options: Sequence[str]) -> dict[str, Any]:
    """A cell that is drawn as a menu; see `TableWidget.on_choice`."""
    return {"label": label, "value": value, "options": list(options)}


def tick(label: str, value: bool) -> dict[str, Any]:
    """A cell that is drawn as a checkbox; see `TableWidget.on_choice`."""
    return {"label": label, "value": value}


def _cell(value: Any) -> Any:
    if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return float(f"{value:.7g}") if isinstance(value, float) else value


def encode(frame: pd.DataFrame, headings: Sequence[Heading], empty: str = "") -> str:
    """A table's `content`. The frame's index gives the rows' keys, and headings that it lacks are left out."""
    present = [heading for heading in headings if heading.column in frame]
    columns = [[_cell(value) for value in frame[heading.column].tolist()] for heading in present]
    rows = [{"key": key, "cells": cells} for key, *cells in zip(frame.index.tolist(), *columns, strict=True)]
    titles = [{"title": heading.title, "style": heading.style, "hint": heading.hint} for heading in present]
    return json.dumps({"columns": titles, "rows": rows, "empty": empty}, separators=(",", ":"))


class TableWidget(JSComponent):
    """Sorts and searches in the browser. It has no height of its own: place it with `fill` or `sized`."""

    caption = param.String()
    content = param.String(encode(pd.DataFrame(), []))
    chosen = param.Parameter(doc="The key of the highlighted row")
    searchable = param.Boolean()
    clickable = param.Boolean()

    _esm = WEB / "table.js"
    _stylesheets: ClassVar = [sheet("table")]

    def display(self, frame: pd.DataFrame | None, headings: Sequence[Heading] = (), empty: str = "") -> None:
        self.content = encode(pd.DataFrame() if frame is None else frame, headings, empty)

    def on_pick(self, action: Callable[[Any], object]) -> None:
        """Call `action(key)` when a row is clicked."""
        self.clickable = True
        self.on_msg(lambda event: None if "chosen" in event.data else action(event.data["key"]))

    def on_choice(self, action: Callable[[Any, str, Any], object]) -> None:
        """Call `action(key, column title, option)` when a menu or a checkbox is changed."""

        def relay(event: Any) -> None:
            if "chosen" in event.data:
                action(event.data["key"], event.data["title"], event.data["chosen"])

        self.on_msg(relay)
