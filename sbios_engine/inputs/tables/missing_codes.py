"""Numbers that stand for a missing value, such as -999."""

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
    *(-99999, -9999, -999, -888, -818, -777, -121, -99, -88, -77, -9, -8, -7, -4, -3, -2, -1),
    *(77, 88, 99, 555, 777, 888, 998, 999, 7777, 8888, 9999, 99999, 999999),
)
_OFF = "none"


def without_codes(table: Table, columns: list[str], settings: Settings) -> tuple[Table, list[str]]:
    """The table with the codes in `columns` emptied, and warnings that say where, and what is in doubt."""
    declared, cells, warnings = _declared(table, settings), table.cells.copy(deep=False), []
    for name in columns:
        given = {*declared.get(name, ()), *declared.get(None, ())}
        numbers = {number(code, "point") for code in given} - {None}
        found = [text for text in set(cells[name]) if text in given or (numbers and number(text, "point") in numbers)]
        cells[name] = cells[name].mask(cells[name].isin(found), "")
        variable = read_variable(replace(table, cells=cells), name, settings, table.subjects)
        if given or variable.column.kind != "numeric":
            continue
        sure, doubtful = _find_codes(variable.values)
        if sure:
            coded = np.isin(variable.values, sure)
            cells[name] = cells[name].mask(coded, "")
            warnings.append(
                f"Column '{name}' has {_listed(sure)} far from its other values, which was taken as a code for "
                f"missing, so these subjects were left out: {some(cells.index[coded], rest=DROPPED_IN)}. "
                f"If it is a value, give --missing-codes {_OFF}."
            )
        if doubtful:
            warnings.append(
                f"Column '{name}' has {_listed(doubtful)}, which is used as a value but is often a code for missing. "
                f"If it is one, give --missing-codes '{name}={doubtful[0]:g}'."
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
    through_zero = np.isin([-2, -1, 0], distinct).all()  # a score, whose small negative values are its own
    rest = distinct[~np.isin(distinct, [code for code in _CODES if abs(code) > 10 or not through_zero])]
    if len(rest) < 2 or np.allclose(distinct, -distinct[::-1]):  # a contrast, such as -3, -1, 1, 3
        return [], []
    sure, doubtful, widest = [], [], np.diff(rest).max()
    for code, count in zip(distinct.tolist(), counts.tolist(), strict=True):
        gap = max(rest[0] - code, code - rest[-1])
        if gap <= 0:
            continue
        unsigned = code < 0 <= rest[0]
        far = gap > np.ptp(rest) or (unsigned and gap > max(3 * widest, 4))
        if far and (abs(code) > 10 or len(rest) >= 5):
            sure.append(code)
        elif far or (unsigned and len(rest) > 3) or (count > 1 and gap > 3 * widest):
            doubtful.append(code)
    return sure, doubtful


def _listed(codes: list[float]) -> str:
    return " and ".join(f"{code:g}" for code in codes)
