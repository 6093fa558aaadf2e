"""Numbers that stand for a missing value, such as -999. One rule serves numbers, categories and features."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import DROPPED_IN, fold, number, some
from sbios_engine.inputs.tables.columns import Variable, read_variable, unquote
from sbios_engine.inputs.tables.header import no_such_column
from sbios_engine.inputs.tables.table import Table
from sbios_engine.settings import Settings

# Those of UK Biobank, ABCD, ADNI and NACC, and the runs of digits that surveys use.
_CODES = (
    *(-99999, -9999, -999, -998, -888, -818, -777, -121, -99, -98, -88, -77, -9, -8, -7, -4, -3, -2, -1),
    *(77, 88, 97, 98, 99, 555, 777, 888, 997, 998, 999, 7777, 8888, 9998, 9999, 99999, 999999),
)
_NINES = (99, 999, 9999)
_LIKE_A_CODE = re.compile(r"([5-9])\1+|(\d)\2\2+|9+\d|8+[6-9]")  # 66, 95, 996, 887
_USUAL_SCALES = ((0, 1), (1, 2), (1, 3), (1, 4), (1, 5), (1, 7))
_LONGEST_SCALE, _MOST_OFF_IT = 21, 4  # different values
_A_DIFFERENCE = re.compile(r"change|delta|diff(?!icul|us)|minus|post\W*pre|pre\W*post|cent(?:re|ere)d", re.I)
_NO_VALUE = frozenset({"?", "missing", "not available", "#value!", "#div/0!", "#ref!"})
_NO_ANSWER = frozenset({"-", "--", "unknown", "nd"})  # these may be real levels
_CLEAR_OF_ZERO = 0.59  # the 5th percentile over the median, where 0 lies 4 sd below a bell's middle
OFF = "none"


def find_codes(values: np.ndarray, name: str = "") -> tuple[list[float], list[float]]:
    """Return (the values that can hardly be anything but codes for missing, those that may be codes).

    A code lies beyond the other values. It is one of the usual codes, or any whole number off a short scale.
    """
    values = values[np.isfinite(values)]
    sure, doubtful = _usual_codes(values)
    rest = values[~np.isin(values, sure)]
    clear, unclear = _off_a_scale(rest)
    sure, doubtful = sure + clear, doubtful + unclear
    if _A_DIFFERENCE.search(name):  # which may well be a little below 0
        doubtful = [code for code in sure + doubtful if -10 < code <= -7 or (code in doubtful and not -7 < code < 0)]
        sure = [code for code in sure if not -10 < code < 0]
    return sorted(sure), sorted(set(doubtful) - set(sure))


def may_have_codes(values: np.ndarray) -> np.ndarray:
    """Return, for each column of `values` (n, m), False if `find_codes` is certain to find nothing. This is quick."""
    ends = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    return np.isin(ends, _CODES).any(axis=0) | ~(values % 0.5 > 0).any(axis=0)


def is_clear_of_zero(values: np.ndarray, least: float = _CLEAR_OF_ZERO) -> bool:
    """Return whether a measure, less its zeros and NaN, is positive and stays well away from 0.

    Its 5th percentile must be at least `least` times its median. Counts that run down to 1, 2 or 3 don't qualify, nor
    do shares that reach their ceiling.
    """
    rest = values[np.isfinite(values) & (values != 0)]
    distinct, counts = np.unique(rest, return_counts=True)
    if len(distinct) < 5 or distinct[0] <= 3 * np.diff(distinct).min() or (distinct[-1] in (1, 100) and counts[-1] > 1):
        return False
    low, middle = np.quantile(rest, [0.05, 0.5])
    return bool(low >= least * middle)


def declared_codes(entries: Iterable[str]) -> dict[str, set[str]]:
    """Return the entries of --missing-codes by their column's folded name. Those under '' are for every column."""
    declared = defaultdict(set)
    for entry in entries:
        name, _, code = (unquote(entry) if entry.endswith("`") else entry).rpartition("=")
        declared[fold(unquote(name.strip()))].add(code.strip())
    return dict(declared)


def codes_for(declared: Mapping[str, set[str]], *names: str) -> set[str]:
    """Return the codes that were declared for every column, or under one of these names."""
    return {code for name in ("", *names) for code in declared.get(fold(name), ())}


def as_values(codes: Iterable[str]) -> list[float]:
    """Return those of the codes that are numbers."""
    return [value for code in codes if (value := number(code, "point")) is not None]


def without_codes(table: Table, columns: list[str], settings: Settings) -> tuple[Table, list[str]]:
    """Return the table with the codes in `columns` emptied, and warnings that say where, and what is in doubt."""
    declared = declared_codes((*table.read_with.get("missing_codes", ()), *settings.missing_codes))
    cells, orders, warnings = table.cells.copy(deep=False), dict(table.levels), []
    for name in columns:
        given = codes_for(declared, name)
        codes, numbers = given - {OFF}, as_values(given)
        found = [text for text in set(cells[name]) if text in codes or (numbers and number(text, "point") in numbers)]
        cells[name] = cells[name].mask(cells[name].isin(found), "")
        variable = read_variable(replace(table, cells=cells), name, settings, table.subjects)
        if variable.column.kind == "mixed":  # such as F, M and -9
            variable = read_variable(replace(table, cells=cells), name, settings, table.subjects, categorical=True)
        if OFF in given or variable.column.kind == "empty" or variable.column.dates:
            continue
        sure, doubtful = _codes_of_levels(variable) if variable.column.levels else _codes_of_numbers(variable)
        if given:  # then nothing else is taken for missing
            sure, doubtful = {}, sure | doubtful
        if sure:
            coded = np.isin(variable.values, list(sure.values()))
            cells[name] = cells[name].mask(coded, "")
            warnings.append(
                f"Column '{name}' has {' and '.join(sure)} far from its other values, which was taken as a code for "
                f"missing, so these subjects were left out: {some(cells.index[coded], rest=DROPPED_IN)}. "
                f"If it is a value, give --missing-codes {OFF}."
            )
        if doubtful:
            # If the column is fitted as categories, a doubtful level comes last, so that it is not the reference.
            levels = read_variable(replace(table, cells=cells), name, settings, table.subjects, True).column.levels
            orders[name] = tuple(sorted(levels, key=lambda level: _as_code(level) in doubtful))
            entries = ",".join(f"{name}={code}" for code in doubtful)
            warnings.append(
                f"Column '{name}' has {' and '.join(doubtful)}, which is "
                f"{'taken as a level' if variable.column.levels else 'used as a value'} but is often a code for "
                f"missing. If it is one, give --missing-codes '{entries}'; if not, '{name}={OFF}'."
            )
    return replace(table, cells=cells, levels=orders), warnings


def check_declared(settings: Settings, known: Sequence[str]) -> None:
    """Refuse an entry of --missing-codes for a column that is none of the `known` covariates and features."""
    if unknown := sorted(declared_codes(settings.missing_codes).keys() - {"", *map(fold, known)}):
        raise InputError(f"--missing-codes: {no_such_column(unknown[0], known)}", "missing_codes")


def _codes_of_numbers(variable: Variable) -> tuple[dict[str, float], dict[str, float]]:
    """Return (sure, doubtful), each as {a code's spelling: its entry in `variable.values`}."""
    values = variable.values[np.isfinite(variable.values)]
    sure, doubtful = find_codes(values, variable.column.name)
    rest = values[~np.isin(values, sure + doubtful)]
    # Where zeros are many, they are a group of their own, such as the controls' dose.
    if 0 < np.sum(rest == 0) <= len(rest) / 10 and len(np.unique(rest)) > 10 and is_clear_of_zero(rest):
        sure.append(0)
    return {f"{code:.15g}": code for code in sure}, {f"{code:.15g}": code for code in doubtful}


def _codes_of_levels(variable: Variable) -> tuple[dict[str, float], dict[str, float]]:
    """As `_codes_of_numbers`. Levels that are words stand in as the points of a short scale."""
    levels, present = variable.column.levels, variable.values[np.isfinite(variable.values)].astype(int)
    stand_ins = itertools.cycle(range(1, 6))
    numbers = [next(stand_ins) if (own := number(level, "point")) is None else own for level in levels]
    found = find_codes(np.array(numbers, float)[present], variable.column.name)
    sure, doubtful = (
        {_as_code(one): float(i) for i, one in enumerate(levels) if number(one, "point") in codes or fold(one) in words}
        for codes, words in zip(found, (_NO_VALUE, _NO_ANSWER), strict=True)
    )
    return sure, doubtful


def _as_code(level: str) -> str:
    return level if (value := number(level, "point")) is None else f"{value:.15g}"


def _usual_codes(values: np.ndarray) -> tuple[list[float], list[float]]:
    """(those that can hardly be values, those that may be codes), among the usual codes beyond the other values."""
    distinct, counts = np.unique(values, return_counts=True)
    # A score, whose small negative values are its own.
    through_zero = np.isin([-2, -1, 0], distinct).all() or _tails_off_at_minus_one(distinct, counts)
    rest = distinct[~np.isin(distinct, [code for code in _CODES if abs(code) > 10 or not through_zero])]
    if len(rest) == 1:
        return [], [code for code in distinct.tolist() if code <= -99 and code != rest[0]]
    if not len(rest) or np.allclose(distinct, -distinct[::-1]):  # a contrast, such as -3, -1, 1, 3
        return [], []
    sure, doubtful, widest = [], [], np.diff(rest).max()
    unusual_step, top = min(widest, 4 * np.median(np.diff(rest))), rest[-1]
    for code, count in zip(distinct.tolist(), counts.tolist(), strict=True):
        if top < code <= top + unusual_step:  # the values run on to it, as percentages do to 97, 98 and 99
            top = code
        gap = max(rest[0] - code, code - top)
        if gap <= 0:
            continue
        nines = code > top and code in _NINES and len(rest) >= 5 and gap > 3
        rare = count < counts[distinct >= 0].min(initial=len(values)) / 2
        unsigned = code < 0 <= rest[0]
        far = gap > np.ptp(rest) or (unsigned and gap > max(3 * widest, 4))
        clear = gap > 10 if abs(code) > 10 else len(rest) >= 5 or (unsigned and code <= -7)
        if far and clear:
            sure.append(code)
        elif far or nines or (unsigned and (len(rest) > 3 or rare)) or (count > 1 and gap > 3 * widest):
            doubtful.append(code)
    return sure, doubtful


def _tails_off_at_minus_one(distinct: np.ndarray, counts: np.ndarray) -> bool:
    """Whether -1 is one of the two thin ends of a bell. Beside a scale that ends by 4, or at 10, it stays in doubt."""
    if distinct[:3].tolist() != [-1, 0, 1] or distinct[-1] <= 4 or distinct[-1] == 10:
        return False
    rises = counts[0] <= counts[1] <= counts[2] and counts[1] <= 0.5 * counts.max()
    rare = counts[0] <= max(1, 0.035 * counts.sum())
    return bool(rises and rare and counts[-1] <= 0.3 * counts.max())


def _off_a_scale(values: np.ndarray) -> tuple[list[float], list[float]]:
    """Return (sure, doubtful) among the values that a gap parts from a short scale, on either side of it."""
    distinct, counts = np.unique(values, return_counts=True)
    if not 2 < len(distinct) <= _LONGEST_SCALE + _MOST_OFF_IT or (distinct % 0.5).any():
        return [], []
    # A contrast has about as many at -1 as at 1. A rare -1 beside no and yes is a code.
    if distinct.tolist() == [-1, 0, 1]:
        return [], [-1.0] * bool(counts[0] < counts[1:].min() / 3)
    first, last = _scale_within(distinct, counts)
    scale, on_it, above = distinct[first : last + 1], counts[first : last + 1], distinct[last + 1 :]
    if len(scale) < 2 or len(distinct) - len(scale) > _MOST_OFF_IT or np.array_equal(distinct, -distinct[::-1]):
        return [], []
    low, high = scale[0], scale[-1]
    usual = (low, high) in _USUAL_SCALES
    # A count thins out, and its last values may lie well apart. Doses double.
    thins_out = not usual and len(scale) > 3 and on_it[-1] <= on_it.max() / 2
    doubles = set(distinct) <= {0, 0.5, 1, 2, 4, 8, 16, 32, 64} and 4 in distinct
    has_tail = thins_out and any(not _is_like_a_code(value) and value not in (7, 8, 9) for value in above)
    sure, doubtful = list[float](), list[float]()
    for value, count in zip(distinct.tolist(), counts.tolist(), strict=True):
        gap = max(low - value, value - high)
        if gap <= 0 or value % 1:
            continue
        far, rare = gap > max(10, 2 * (high - low)), count < on_it.min() / 2
        if far and _is_like_a_code(value):
            # Ages from 18 to 25 are no scale, and somebody may be 55.
            (sure if low <= 1 and not (has_tail and value > 0) else doubtful).append(value)
        elif value < 0 <= low:
            doubtful.append(value)
        elif low <= 1 and not doubles and (far or not (has_tail or (thins_out and gap < 4 and count <= 2))):
            # A lone 7 is more often a week than a code, unless it is rare beside a usual scale.
            one_digit = value in (8, 9) or (value == 7 and (len(above) > 1 or (rare and usual)))
            if one_digit or (rare and gap > 2) or (gap > max(4, high - low) and count <= on_it.sum() / 4):
                doubtful.append(value)
    return sure, doubtful


def _is_like_a_code(value: float) -> bool:
    return value in _CODES or _LIKE_A_CODE.fullmatch(f"{abs(value):g}") is not None


def _scale_within(distinct: np.ndarray, counts: np.ndarray) -> tuple[int, int]:
    """Return the first and last positions of the best-filled run of values in steps of at most 1.

    The run may skip one point, but not to reach a usual code.
    """
    runs = np.split(np.arange(len(distinct)), np.flatnonzero(np.diff(distinct) > 1) + 1)
    best = max(range(len(runs)), key=lambda i: (len(runs[i]) > 1, counts[runs[i]].sum()))
    first, last = int(runs[best][0]), int(runs[best][-1])
    if best + 1 < len(runs) and distinct[last + 1] - distinct[last] == 2 and distinct[last + 1] not in (7, 8, 9):
        last = int(runs[best + 1][-1])
    elif best and distinct[first] - distinct[first - 1] == 2 and not distinct[first - 1] < 0 <= distinct[first]:
        first = int(runs[best - 1][0])
    return first, last
