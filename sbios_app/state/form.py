"""Settings as a form holds them: text as typed, lists of names, ticks and menu choices."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args, get_origin

from sbios_app.wording import without_flags
from sbios_engine.design.formula import GLOBAL
from sbios_engine.inputs.tables.columns import Column, unquote
from sbios_engine.inputs.tables.header import match_column
from sbios_engine.methods import METHODS
from sbios_engine.settings import Settings, group_of, methods_using, variant_defaults
from sbios_engine.studies.screen_options import SCREEN_OPTIONS
from sbios_engine.typed import as_text, split_names

TERM_FIELDS = ("exposure", "confounders")

METHOD_MENU = {method.title: name for name, method in METHODS.items()}


def other_terms(columns: Sequence[Column]) -> dict[str, str]:
    """What the menus of terms offer beside the columns, with their titles. A column's own name outranks them."""
    terms = {GLOBAL: f"{GLOBAL} (each image's mean)"}
    for name in (one.name for one in columns if one.kind == "numeric" and "`" not in one.name):
        terms[f"spline({name})" if name.isidentifier() else f"spline(`{name}`)"] = f"spline({name})"
    taken = {one.name.casefold() for one in columns}
    return {term: title for term, title in terms.items() if term.casefold() not in taken}


def applies(name: str, method: str, screening: bool = False) -> bool:
    if screening:
        return name in ("table", *SCREEN_OPTIONS)
    return method in (methods_using(name) or (method,))


def groups(leave_out: tuple[str, ...]) -> dict[str, list[str]]:
    """The settings' names under their headings, in the order declared."""
    grouped: dict[str, list[str]] = {}
    for name in Settings.model_fields:
        if name not in leave_out:
            grouped.setdefault(group_of(name), []).append(name)
    return grouped


def follows_variant(name: str) -> bool:
    """Whether a setting's default does, so that no one value can be shown for it."""
    return any(name in variant_defaults("authors", method) for method in METHODS)


def options_of(name: str) -> tuple[str, ...]:
    """The values of a setting that has a fixed few, with '' for a default that others decide. Otherwise empty."""
    annotation = Settings.model_fields[name].annotation
    if get_origin(annotation) is Literal:
        return ("",) * follows_variant(name) + get_args(annotation)
    inner = [part for part in get_args(annotation) if get_origin(part) is Literal]
    return ("", *get_args(inner[0])) if inner else ()


def explanation(name: str) -> str:
    return without_flags(Settings.model_fields[name].description or "")


def entries_of(settings: Settings) -> dict[str, Any]:
    """What each control shows for `settings`. A text box at its default is empty."""
    changed, entries = settings.changed(), {}
    for name, value in settings:
        if name in TERM_FIELDS or isinstance(value, bool):
            entries[name] = list(value) if isinstance(value, tuple) else value
        else:
            named = options_of(name) and "" not in options_of(name)
            entries[name] = as_text(value) if name in changed or named else ""
    return entries


def usable(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a browser's `entries` that the form can hold. They may be from another version of SBIOS."""
    blank = entries_of(Settings())
    known = {name: value for name, value in entries.items() if name in blank and type(value) is type(blank[name])}
    return {name: value for name, value in known.items() if value in (options_of(name) or [value])}


def outlived(entries: Mapping[str, Any], before: Sequence[Column], now: Sequence[Column]) -> dict[str, list[str]]:
    """The choices, by field, that suited the columns `before` and do not suit those `now`. A typo suits neither."""
    chosen = {name: list(entries[name]) for name in TERM_FIELDS} | {"groups": [entries["groups"]]}
    chosen |= {name: list(split_names(entries[name])) for name in ("categorical", "reference")}
    lost = {}
    for field, items in chosen.items():
        suits = _has_level if field == "reference" else _column_named
        if gone := [item for item in items if suits(item, before) and not suits(item, now)]:
            lost[field] = gone
    return lost


def without(entries: Mapping[str, Any], lost: Mapping[str, list[str]]) -> dict[str, Any]:
    """The fields that `outlived` named, with only their other choices."""
    kept: dict[str, Any] = {}
    for field, gone in lost.items():
        if field == "groups":
            kept[field] = ""
            continue
        rest = [item for item in split_names(entries[field]) if item not in gone]
        kept[field] = rest if field in TERM_FIELDS else as_text(tuple(rest))
    return kept


def _column_named(name: str, columns: Sequence[Column]) -> Column | None:
    by_name = {one.name: one for one in columns}
    return by_name.get(match_column(unquote(name.strip()), list(by_name)) or "")


def _has_level(reference: str, columns: Sequence[Column]) -> bool:
    """A column's name may hold an equals sign too."""
    text = unquote(reference)
    for at in (at for at, sign in enumerate(text) if sign == "="):
        if column := _column_named(text[:at], columns):
            return match_column(unquote(text[at + 1 :].strip()), column.levels) is not None
    return False


def settings_of(entries: dict[str, Any], screening: bool = False) -> Settings:
    """The inverse of `entries_of`, with absolute paths. Options that don't apply are hidden, so they are ignored."""
    trimmed = {name: value.strip() if isinstance(value, str) else value for name, value in entries.items()}
    in_use = [name for name in entries if applies(name, entries["method"], screening)]
    given = {name: trimmed[name] for name in in_use if trimmed[name] not in ("", False)}
    return Settings(**given).absolute()
