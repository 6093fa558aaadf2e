"""Numbers that stand for a missing value, such as -999."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import DROPPED_IN, number, some
from sbios_engine.inputs.tables.columns import read_variable, unquote
from sbios_engine.inputs.tables.header import match_column, no_such_column
from sbios_engine.inputs.tables.table import Table
from sbios_engine.settings import Settings

# Those of UK Biobank, ABCD, ADNI and NACC, and the runs of digits that surveys use.
_CODES = (
    *(-99999, -9999, -999, -998, -888, -818, -777, -121, -99, -98, -88, -77, -9, -8, -7, -4, -3, -2, -1),
    *(77, 88, 97, 98, 99, 555, 777, 888, 997, 998, 999, 7777, 8888, 9998, 9999, 99999, 999999),
)
_NINES = (99, 999, 9999)
_USUAL_SCALES = ((0, 1), (1, 2), (1, 3), (1, 4), (1, 5), (1, 7))
_A_DIFFERENCE = re.compile(r"change|delta|diff(?!icul|us)|minus|post\W*pre|pre\W*post|cent(?:re|ere)d", re.I)
_OFF = "none"


def without_codes(table: Table, columns: list[str], settings: Settings) -> tuple[Table, list[str]]:
    """The table with the codes in `columns` emptied, and warnings that say where, and what is in doubt."""
    declared, cells, warnings = _declared(table, settings), table.cells.copy(deep=False), []
    for name in columns:
        given = {*declared.get(name, ()), *declared.get(None, ())}
        codes = given - {_OFF}
        numbers = {number(code, "point") for code in codes} - {None}
        found = [text for text in set(cells[name]) if text in codes or (numbers and number(text, "point") in numbers)]
        cells[name] = cells[name].mask(cells[name].isin(found), "")
        variable = read_variable(replace(table, cells=cells), name, settings, table.subjects)
        if _OFF in given or variable.column.kind != "numeric" or variable.column.dates:
            continue
        sure, doubtful = _find_codes(variable.values)
        doubtful += _beside_a_scale(variable.values[~np.isin(variable.values, sure)])
        if given:  # then nothing else is taken for missing
            sure, doubtful = [], sure + doubtful
        signed = _A_DIFFERENCE.search(name)
        doubtful = sorted({code for code in doubtful if not (signed and -7 < code < 0)})
        if sure:
            coded = np.isin(variable.values, sure)
            cells[name] = cells[name].mask(coded, "")
            warnings.append(
                f"Column '{name}' has {_listed(sure)} far from its other values, which was taken as a code for "
                f"missing, so these subjects were left out: {some(cells.index[coded], rest=DROPPED_IN)}. "
                f"If it is a value, give --missing-codes {_OFF}."
            )
        if doubtful:
            entries = ",".join(f"{name}={code:g}" for code in doubtful)
            warnings.append(
                f"Column '{name}' has {_listed(doubtful)}, which is used as a value but is often a code for missing. "
                f"If it is one, give --missing-codes '{entries}'; if not, '{name}={_OFF}'."
            )
    return replace(table, cells=cells), warnings


def _declared(table: Table, settings: Settings) -> dict[str | None, list[str]]:
    """The codes by column; those under None are for every column."""
    declared: dict[str | None, list[str]] = {}
    for entry in settings.missing_codes:
        name, sign, code = (unquote(entry) if entry.endswith("`") else entry).rpartition("=")
        column = match_column(unquote(name.strip()), table.covariates) if sign else None
        if sign and column is None:
            raise InputError(f"--missing-codes: {no_such_column(name, table.covariates)}", "missing_codes")
        declared.setdefault(column, []).append(code.strip())
    return declared


def _find_codes(values: np.ndarray) -> tuple[list[float], list[float]]:
    """(those that can hardly be values, those that may be codes), among the usual codes beyond the other values."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    # A score, whose small negative values are its own.
    through_zero = np.isin([-2, -1, 0], distinct).all() or _tails_off_at_minus_one(distinct, counts)
    rest = distinct[~np.isin(distinct, [code for code in _CODES if abs(code) > 10 or not through_zero])]
    if len(rest) < 2 or np.allclose(distinct, -distinct[::-1]):  # a contrast, such as -3, -1, 1, 3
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
        clear = gap > 10 if abs(code) > 10 else len(rest) >= 5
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


def _beside_a_scale(values: np.ndarray) -> list[float]:
    """One-digit codes that a gap parts from a short scale: 8 and 9 beside 1 to 5, or -1 beside 1 to 3."""
    values = values[np.isfinite(values)]
    above = _past_the_end(values, (7, 8, 9))
    below = _past_the_end(-values[~np.isin(values, above)], range(1, 10) if 0 not in values else range(5, 10))
    distinct, counts = np.unique(values, return_counts=True)
    # A lone 7 is more often a week than a code, unless it is rare beside a usual scale.
    if above == [7] and not ((distinct[0], distinct[-2]) in _USUAL_SCALES and counts[-1] < counts[:-1].min() / 2):
        above = []
    # A contrast has about as many at -1 as at 1. A rare -1 beside no and yes is a code.
    if distinct.tolist() == [-1, 0, 1] and counts[0] < counts[1:].min() / 3:
        below = [1]
    return above + [-code for code in below]


def _past_the_end(values: np.ndarray, codes: Collection[int]) -> list[float]:
    """The largest values, if they are among `codes` and stand apart from a scale that has at most one hole."""
    distinct, counts = np.unique(values, return_counts=True)
    steps = np.diff(distinct)
    for end in range(1, len(steps)):
        if steps[end] < 2 or not np.isin(distinct[end + 1 :], list(codes)).all():
            continue
        holes = steps[:end][steps[:end] > 1]
        doubles = distinct[end + 1] == 2 * distinct[end]  # as doses do
        scale = not len(holes) or (len(holes) == 1 and end >= 3 and steps[end] > holes[0] and not doubles)
        # A count thins out, and its last few values may well skip one or two.
        thins_out = counts[end:].max() <= counts.max() / 2 and counts[end + 1 :].sum() <= 2 and steps[end] < 4
        usual = (distinct[0], distinct[end]) in _USUAL_SCALES
        if scale and (usual or not thins_out):
            return distinct[end + 1 :].tolist()
    return []


def _listed(codes: list[float]) -> str:
    return " and ".join(f"{code:g}" for code in codes)
