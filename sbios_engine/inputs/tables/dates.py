"""Dates in any usual spelling, as days. A column is read in one order of day, month and year."""

import datetime
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import pandas as pd

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, len(name))}
_YEARS = range(1850, 2100)
_MOSTLY = 0.8

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = r"(?:(?:t|[,:_]|,? )(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-][\d:]{2,5})?))?"
_DIGITS_CLOCK = r"(?:[t_ ]?(?P<clock>\d{6}(?:\.\d+)?z?|\d{4}))?"
_Y4, _Y2, _Y = r"(?P<year>\d{4})", r"(?P<year>\d\d)", r"(?P<year>\d{4}|\d\d)"
_M, _MM, _NAME = r"(?P<month>\d\d?)", r"(?P<month>\d\d)", r"(?P<month>[a-z]{3,9})\.?"
_D, _DD, _DTH = r"(?P<day>\d\d?)", r"(?P<day>\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_SEP, _GAP = r"(?:[-/._ ]|\. )", r"[-/. ]?"

# These read one way, so a column may mix them.
_PLAIN = (
    f"{_Y4}{_SEP}{_M}{_SEP}{_D}",
    f"{_Y4}{_MM}{_DD}(?:[.,]0+)?",
    f"{_Y4}{_MM}{_DD}(?=.)" + _DIGITS_CLOCK,
    f"{_Y4}年{_M}月{_D}日",
    f"{_Y4}{_GAP}{_NAME}{_GAP}{_D}",
    f"{_DTH}{_GAP}{_NAME},?{_GAP}{_Y}",
    f"{_NAME}{_GAP}{_DTH}(?:, ?|[-/ ]){_Y}",
    f"{_Y4}[-/]{_MM}",
    f"{_M}/{_Y4}",
    f"{_NAME}{_GAP}{_Y4}",
    rf"{_NAME} {_D} (?P<clock>\d\d:\d\d:\d\d) {_Y4}",
)
# 7.1.11 is a version, so dots need their zeros. A spreadsheet drops the first zero of 01122019.
_ORDERS: dict[str, tuple[str, ...]] = {
    "day first": (
        f"{_D}{_SEP}{_M}{_SEP}{_Y4}",
        f"{_D}[-/]{_M}[-/]{_Y2}",
        rf"{_DD}\.{_MM}\.{_Y2}",
        f"{_D}{_MM}{_Y4}",
    ),
    "month first": (
        f"{_M}{_SEP}{_D}{_SEP}{_Y4}",
        f"{_M}[-/]{_D}[-/]{_Y2}",
        rf"{_MM}\.{_DD}\.{_Y2}",
        f"{_M}{_DD}{_Y4}",
    ),
    "year first": (f"{_Y2}[-/.]{_MM}[-/.]{_DD}",),
}
# One number of six digits may pass for a date by chance, but several different ones don't.
_SIX_DIGITS = {
    "day first": f"{_D}{_MM}{_Y2}",
    "month first": f"{_M}{_DD}{_Y2}",
    "full year first": f"{_Y4}{_MM}",
    "year first": f"{_Y2}{_MM}{_DD}",
}
_FEWEST_OF_SIX_DIGITS = 8
_DURATION = re.compile(r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?")  # a difference of two dates in Python


@dataclass(frozen=True)
class Dates:
    """One reading of a column's cells."""

    order: str
    days: dict[str, float]  # since 1970, for each cell that is a date

    @property
    def span(self) -> float:
        return max(self.days.values()) - min(self.days.values())


def readings(cells: Collection[str]) -> list[Dates]:
    """The best ways to read distinct cells: none unless they are mostly dates, and several if the order is in doubt."""
    sample, orders = list(cells)[:20], _ORDERS
    if sum(len(text) == 6 and text.isdecimal() for text in sample) >= _FEWEST_OF_SIX_DIGITS:
        orders = {order: (spelling,) for order, spelling in _SIX_DIGITS.items()}
    if not any(len(_days(sample, (*_PLAIN, *own))) >= len(sample) / 2 for own in orders.values()):
        return []
    plain = _days(cells, _PLAIN)
    rest = [text for text in cells if text not in plain]
    found = [Dates(order, plain | _days(rest, spellings)) for order, spellings in orders.items()]
    most = max(len(one.days) for one in found)
    if most < _MOSTLY * len(cells):
        return []
    best: list[Dates] = []
    for one in found:
        if len(one.days) == most and all(one.days != other.days for other in best):
            best.append(one)
    # 31/12/19 could be in 2031, but days that are taken for years spread over decades.
    if len(best) > 1 and best[-1].order == "year first" and best[-1].span > 3 * max(best[0].span, 365):
        return best[:-1]
    return best


def durations(cells: Collection[str]) -> dict[str, float] | None:
    """Each cell in days, if all are lengths of time."""
    if not all(map(_DURATION.fullmatch, cells)):
        return None
    try:
        return {text: pd.Timedelta(text) / _DAY for text in cells}
    except (ValueError, OverflowError):
        return None


def as_date(days: float) -> str:
    """The inverse of `Dates.days`, to the second."""
    return (_EPOCH + datetime.timedelta(seconds=round(days * 86400))).isoformat(" ").removesuffix(" 00:00:00")


def _days(cells: Collection[str], spellings: tuple[str, ...]) -> dict[str, float]:
    candidates = {text: _candidates(text, spellings) for text in cells}
    first = _first_short_year({int(p["year"]) for parts in candidates.values() for p in parts if len(p["year"]) == 2})
    days = {}
    for text, parts in candidates.items():
        valid = (day for one in parts if (day := _day(one, first)) is not None)
        if (day := next(valid, None)) is not None:
            days[text] = day
    return days


@cache
def _rules(spellings: tuple[str, ...]) -> list[re.Pattern[str]]:
    return [re.compile(_WEEKDAY + one + ("" if "<clock>" in one else _CLOCK)) for one in spellings]


def _candidates(text: str, spellings: tuple[str, ...]) -> list[dict[str, str]]:
    """The year, month, day and clock that each spelling finds in `text`."""
    text = " ".join(text.lower().split())
    return [found.groupdict() for rule in _rules(spellings) if (found := rule.fullmatch(text))]


def _first_short_year(years: set[int]) -> int:
    """The earliest of a column's two-digit years, in full. They are taken to lie as close together as they can."""
    if not years:
        return 2000
    ordered = sorted(years)
    first = ordered[int(np.argmax(np.diff([ordered[-1] - 100, *ordered])))]
    return first + (2000 if first == ordered[0] and ordered[-1] < 40 else 1900)


def _day(parts: dict[str, str], first_short_year: int) -> float | None:
    year, month = int(parts["year"]), parts["month"]
    if len(parts["year"]) == 2:
        year = first_short_year + (year - first_short_year) % 100
    number = int(month) if month.isdigit() else _MONTH_NUMBERS.get(month, 0)
    try:
        date = datetime.datetime(year, number, int(parts.get("day", 1)))
        time = _time(parts["clock"]) if parts["clock"] else 0.0
    except ValueError:
        return None
    return (date - _EPOCH).days + time if year in _YEARS else None


@lru_cache(maxsize=4096)
def _time(clock: str) -> float:
    """In days from midnight UTC. A time with no zone is taken as it is."""
    return pd.Timestamp(f"19700101 {clock.upper().replace(',', '.')}").timestamp() / 86400
