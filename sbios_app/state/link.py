"""A tab's view as the query of its address, so that a reload, a bookmark or a colleague sees the same."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import urlencode

from pydantic import TypeAdapter

from sbios_app.state.cursor import ZOOMS
from sbios_app.state.display import Display
from sbios_app.state.session import Session
from sbios_app.wording import parse_numbers
from sbios_engine.errors import InputError
from sbios_engine.settings import SUMMARY_OPTIONS
from sbios_engine.typed import as_text

_DISPLAY = TypeAdapter(Display)
_CURSOR: dict[str, tuple[Any, ...]] = {  # the default first
    "zoom": ZOOMS,
    "radiological": (False, True),
    "outlines": ("auto", "none", "current", "all"),
    "crosshair": (True, False),
}


def query_of(session: Session) -> str:
    """Only what differs from the defaults."""
    parts: dict[str, object] = {"view": session.view}
    if session.run:
        parts |= {"run": session.run.folder} | {name: as_text(value) for name, value in session.choices.items()}
    if session.screen:
        parts["screen"] = session.screen
    if (mm := session.cursor.chosen_mm) is not None:
        parts["at"] = ",".join(f"{value:g}" for value in mm)
    parts |= {name: value for name, values in _CURSOR.items() if (value := getattr(session.cursor, name)) != values[0]}
    if session.display != Display():
        parts["display"] = _DISPLAY.dump_json(session.display, exclude_defaults=True).decode()
    return "?" + urlencode(parts, safe="/,:")


def restore(session: Session, query: Mapping[str, str]) -> None:
    """For a run that is already open. What only the display needs is dropped if it makes no sense."""
    session.choices = {name: query[name] or None for name in ("exposure", *SUMMARY_OPTIONS) if name in query}
    with suppress(InputError):
        if len(mm := parse_numbers(query.get("at"))) == 3:
            session.cursor.await_at(mm)
    for name, values in _CURSOR.items():
        setattr(session.cursor, name, {str(value): value for value in values}.get(query.get(name, ""), values[0]))
    with suppress(ValueError):
        session.display = _DISPLAY.validate_json(query.get("display", "{}"))
