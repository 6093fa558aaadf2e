"""A sheet of cells, and what one cell's text means: missing, a number, or a word."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

Mark = Literal["point", "comma"]
IN_MEMORY = "<in memory>"  # the cell of an image that a DataFrame holds
DROPPED_IN, REMARKS_IN = "the run's summary.json", "the run's subjects.tsv"

# "None" and "-" are absent on purpose: they are real levels of a column such as medication.
_MISSING = frozenset({"", ".", "na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "#null!"})
_PADDING = " \t\r\n\x0b\x0c\x1a\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"
_SPACERS = " '’\xa0\u2009\u202f"
_EITHER = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")


def _number_pattern(mark: str, grouper: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouper}{_SPACERS}][0-9]{{3}})+)"
    return re.compile(rf"[+\-−]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?")


_NUMBER = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_PLAIN = {
    "point": str.maketrans("−", "-", "," + _SPACERS),
    "comma": str.maketrans("−,", "-.", "." + _SPACERS),
}


@dataclass(frozen=True)
class Sheet:
    rows: list[tuple[int, list[str]]]  # (line number, cells), without the empty rows
    delimiter: str | None = None  # None if the cells came ready cut, as a workbook's do
    name: str | None = None  # a workbook's name for the sheet
    notes: tuple[str, ...] = ()
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of the columns that it types as categories


def trim(text: str) -> str:
    """`text` without the spaces around it, the invisible ones included."""
    return text.strip(_PADDING)


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def fold(text: str) -> str:
    """A key that is the same for spellings that differ only in case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def number(text: str, mark: Mark) -> float | None:
    """The finite number that `text` spells with this decimal mark, or None."""
    if not _NUMBER[mark].fullmatch(text):
        return None
    value = float(text.translate(_PLAIN[mark]))
    return value if math.isfinite(value) else None


def is_number(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    return number(text, "point") is not None or number(text, "comma") is not None


def reads_two_ways(text: str) -> bool:
    """Whether the mark in `text` could be decimal or could group thousands, as in 1,234."""
    return _EITHER.fullmatch(text) is not None


def marks_shown(cells: Iterable[str]) -> set[Mark]:
    """The decimal marks that some cell uses beyond doubt."""
    marks: set[Mark] = set()
    for text in cells:
        if "," in text or "." in text:
            point, comma = number(text, "point"), number(text, "comma")
            if (point is None) != (comma is None):
                marks.add("point" if comma is None else "comma")
    return marks


def as_text(value: object) -> str:
    """A DataFrame's or a workbook's value as a cell. A float reads back exactly, whatever the decimal mark."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        text = "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
        return text + "0" if reads_two_ways(text) else text
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return trim(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def natural_key(text: str) -> list[str | int]:
    """Sorts site2 before site10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]{1,30})", fold(text)))]


def some(items: Iterable[str], most: int = 8, rest: str = "") -> str:
    """A few items on one line, and a count of the others. `rest` is the file that lists them all."""
    names = list(items)
    more = f" and {len(names) - most:,} more" + f" (all are in {rest})" * bool(rest)
    return ", ".join(names[:most]) + (more if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
