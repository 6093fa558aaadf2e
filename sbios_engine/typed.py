"""Settings as people type them: flags, lists between commas, numbers, paths, and groups as (1|subject)."""

import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BeforeValidator, Field
from pydantic.fields import FieldInfo

from sbios_engine.errors import InputError

_ENCLOSED = r"`[^`]*`|\((?:`[^`]*`|[^()`]|\([^()]*\))*\)"
_SUMMAND = re.compile(rf"(?:{_ENCLOSED}|[^+])+")
_LISTED = re.compile(rf"(?:{_ENCLOSED}|[^,])+")
_RANDOM = re.compile(r"\((?P<varies>[^|]+)\|\|?(?P<unit>[^|]+)\)")
_BARE = re.compile(r"~?\s*(?P<varies>1)\s*\|(?P<unit>[^|]+)")  # as in nlme and AFNI
_OUTERMOST = re.compile(r"`[^`]*`|[^/]*")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[, \u00a0\u202f'])\d{3}(?:(?P=mark)\d{3})*(?:\.\d+)?")
_TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?")


def split_names(value: Any) -> Any:
    """'a, b' as a tuple. A comma between backticks or round brackets does not split."""
    if isinstance(value, str):
        return tuple(part.strip() for part in _LISTED.findall(value) if part.strip())
    return () if value is None else value


def plain_number(text: str, whole: bool = False) -> str:
    """`text` without its marks between thousands. Whatever may hold a decimal comma is refused, and never guessed at.

    So 1,000 is a thousand only where the number is `whole`. Text that is no number is left for its reader to refuse.
    """
    text = text.strip().replace("−", "-")
    if _TWO_WAYS.fullmatch(text):
        thousands, decimal = re.sub("[,.]", "", text), text.replace(",", ".")
        if whole and "." in text:
            raise InputError(f"“{text}” should be a whole number. If you mean {thousands}, leave out the point.")
        if not whole and "," in text:
            raise InputError(f"“{text}” could be {thousands} or {float(decimal):g}. Write it without the comma.")
    if grouped := _GROUPED.fullmatch(text):
        return text.replace(grouped["mark"], "")
    if _DECIMAL_COMMA.fullmatch(text) and whole:
        raise InputError(f"“{text}” is not a whole number.")
    if _DECIMAL_COMMA.fullmatch(text):
        raise InputError(f"“{text}” has a comma. Write decimals with a point, as in {text.replace(',', '.')}.")
    return text


def whole_number(text: str) -> int:
    plain = plain_number(text, whole=True)
    try:
        return int(plain)
    except ValueError:
        raise InputError(f"“{text}” is not a whole number.") from None


def with_plain_numbers(options: dict[str, Any], fields: Mapping[str, FieldInfo]) -> dict[str, Any]:
    """`options`, with `plain_number` applied to the text given for each of `fields` that takes one number."""
    options = dict(options)
    for name, field in fields.items():
        kinds, text = get_args(field.annotation) or (field.annotation,), options.get(name)
        if not isinstance(text, str) or get_origin(field.annotation) is tuple or not {int, float} & set(kinds):
            continue
        if str in kinds and not _DECIMAL_COMMA.fullmatch(text):
            continue  # it may be a path
        try:
            options[name] = plain_number(text, whole=int in kinds)
        except InputError as error:
            raise InputError(f"{flag(name)}: {error}", name) from None
    return options


def _text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _number_or_text(value: Any) -> Any:
    try:
        return float(value)
    except (TypeError, ValueError):
        return _text(value)


def _neighbours(value: Any) -> Any:
    return {"6": "faces", "26": "corners"}.get(str(value), value)


Connectivity = Annotated[Literal["auto", "faces", "corners"], BeforeValidator(_neighbours)]
Names = Annotated[tuple[str, ...], BeforeValidator(split_names)]
Pair = Annotated[tuple[float, float], BeforeValidator(split_names)]
Positive = Annotated[float, Field(gt=0)]
GammaPrior = Annotated[tuple[Positive, Positive], BeforeValidator(split_names)]
Location = Annotated[str, BeforeValidator(_text)]
NumberOrText = Annotated[float | str | None, BeforeValidator(_number_or_text)]


def pair_of(path: str) -> list[str]:
    """The two paths of LEFT,RIGHT, or else the one path, whose name may have a comma too."""
    parts = path.split(",")
    paired = len(parts) == 2 and all(parts) and not parts[1].isdigit() and not os.path.lexists(path)
    return parts if paired and os.path.isfile(os.path.expanduser(parts[0])) else [path]  # noqa: PTH111, PTH113


def absolute(path: str) -> str:
    """`path`, or each of LEFT,RIGHT, as it holds from any working folder."""
    return ",".join(str(Path(one).expanduser().absolute()) for one in pair_of(path))


def as_text(value: Any) -> str:
    """As it would be typed: the inverse of `split_names`."""
    if isinstance(value, tuple):
        return ",".join(_kept_whole(str(part)) for part in value)
    return "" if value is None else str(value)


def _kept_whole(part: str) -> str:
    """In backticks, if a list would split it, or if its open bracket could swallow the next item."""
    whole = _LISTED.findall(part) == [part] and part.count("(") <= part.count(")")
    return part if whole or not part or "`" in part else f"`{part}`"


def flag(name: str) -> str:
    """A setting's name on the command line."""
    return "--" + name.replace("_", "-")


def fit_command(table: str, options: dict[str, Any], out: str) -> str:
    words = ["sbios", "fit", f"./{table}" if table.startswith("-") else table]
    for name, value in options.items():
        words += [flag(name)] if value is True else [flag(name), as_text(value)]
    return shlex.join([*words, "--out", out])


def as_groups(options: dict[str, Any]) -> dict[str, Any]:
    """`options` with lme4's random terms taken out of the exposure and confounders, and their unit in `groups`."""
    options = dict(options)
    for field in ("exposure", "confounders"):
        texts = split_names(options.get(field))
        if not isinstance(texts, tuple | list) or not all(isinstance(text, str) for text in texts):
            continue
        fixed = []
        for text in texts:
            rest, units = _split_term(text, field)
            fixed.append(rest)
            for unit in units:
                options["groups"] = _only_unit(options.get("groups"), unit, field)
        if fixed != list(texts):
            options[field] = tuple(filter(None, fixed))
    return options


def _split_term(text: str, field: str) -> tuple[str, list[str]]:
    """(`text` without its random terms, their units)."""
    fixed, units = [], []
    for summand in _SUMMAND.findall(text):
        if term := _RANDOM.fullmatch(summand.strip()) or _BARE.fullmatch(summand.strip()):
            units.append(_unit(term, field))
        else:
            fixed.append(summand)
    return ("+".join(fixed).strip() if units else text), units


def _unit(term: re.Match[str], field: str) -> str:
    """Of family/subject it is the family, within which rows may be correlated in any way."""
    unit = _OUTERMOST.findall(term["unit"].strip())[0].strip()
    if ":" in unit and not unit.startswith("`"):
        raise InputError(
            f"{term[0]} groups by a product of columns. Name the one column of independent units in --groups.", field
        )
    if term["varies"].strip() != "1":
        raise InputError(
            f"{term[0]} asks for random slopes, which SBIOS does not estimate. Write (1|{unit}), or give --groups "
            f"{unit}: its standard errors hold when slopes differ between groups.",
            field,
        )
    return unit


def _only_unit(known: object, unit: str, field: str) -> str:
    if known and str(known).strip("`").casefold() != unit.strip("`").casefold():
        raise InputError(
            f"The model groups rows by both '{known}' and '{unit}', and takes one grouping. If one lies within the "
            "other, give only the outer one (the family, not the subject) in --groups. If they cross, as subjects "
            "and scanners may, give the subject in --groups and the other in --confounders.",
            field,
        )
    return unit
