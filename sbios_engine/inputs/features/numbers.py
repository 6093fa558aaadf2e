"""Cells of features as numbers."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.tables.cells import Mark, is_missing, marks_shown, number, reads_two_ways
from sbios_engine.inputs.tables.missing_codes import as_values, codes_for, declared_codes
from sbios_engine.settings import Settings

_SAMPLE = 2000
_INFINITE = ("inf", "-inf", "+inf", "infinity", "-infinity")


def decimal_mark(cells: Collection[str], settings: Settings, semicolons: bool, name: str) -> Mark:
    """Of a table whose features include these cells."""
    if settings.decimal != "auto":
        return settings.decimal
    shown = marks_shown(cells)
    if shown:
        return "comma" if shown == {"comma"} else "point"
    doubtful = [cell for cell in cells if "," in cell and reads_two_ways(cell)]
    if doubtful and not semicolons:
        raise InputError(
            f"In {name}, {doubtful[0]} could have three decimals or be in the thousands. "
            "Give its decimal mark with --decimal point or --decimal comma.",
            "decimal",
        )
    return "comma" if doubtful else "point"


def parsed(cells: Sequence[str], mark: Mark, codes: Collection[str] = ()) -> tuple[np.ndarray, list[int]]:
    """(the values, with NaN where there is none; the positions of the cells that are neither numbers nor missing)"""
    try:
        if mark == "point" and "_" not in "".join(cells):  # which Python takes to group digits
            return np.array(cells, float), []
    except ValueError:
        pass
    known: dict[str, float | None] = {}
    for text in set(cells):
        absent = is_missing(text) or text in codes or text.lower() in _INFINITE
        known[text] = np.nan if absent else number(text, mark)
    odd = [i for i, text in enumerate(cells) if known[text] is None]
    return np.array([known[text] for text in cells], float), odd


def has_numbers(cells: np.ndarray) -> bool:
    """Whether a column holds any number, or nothing at all."""
    if cells.dtype != object:
        return True
    filled = [text for text in set(cells.tolist()) if not is_missing(text)]
    return not filled or any(number(text, "point") is not None or number(text, "comma") is not None for text in filled)


def as_numbers(
    columns: Mapping[str, np.ndarray], owners: Sequence[str], settings: Settings, semicolons: bool, name: str
) -> np.ndarray:
    """Return (rows, columns), with NaN where a value is missing. `owners` names each row's subject."""
    each = max(_SAMPLE * 10 // len(columns), 20)
    sample = {text for cells in columns.values() if cells.dtype == object for text in cells[:each]}
    mark = decimal_mark(sample, settings, semicolons, name)
    declared = declared_codes(settings.missing_codes)
    values, faults = np.empty((len(columns), len(owners)), np.float32), []
    for out, (column, cells) in zip(values, columns.items(), strict=True):
        codes = codes_for(declared, column)
        own, odd = parsed(cells.tolist(), mark, codes) if cells.dtype == object else (cells.astype(float), [])
        faults += [f"{owners[i]}, column '{column}': {cells[i]}" for i in odd]
        own[np.isin(own, as_values(codes))] = np.nan
        with np.errstate(over="ignore"):
            out[:] = own
    if faults:
        raise InputError(
            f"These cells of {name} are not numbers with a decimal {mark}. Correct or empty them, or list a word that "
            f"means missing in --missing-codes:{listing(faults)}",
            "features",
        )
    values[np.isinf(values)] = np.nan
    return values.T
