"""Tables that are not simply a header and a row for each subject: those with descriptions, or with subjects across."""

import re
from collections.abc import Sequence

from sbios_engine.inputs.tables.cells import is_missing, is_number
from sbios_engine.inputs.tables.feature_columns import in_model
from sbios_engine.inputs.tables.header import ROLE_NAMES, role_key
from sbios_engine.settings import Settings

SAMPLE_ROWS = 200
_MOST_DESCRIPTIONS = 3
_USUAL_VARIABLES = {"age", "sex", "gender", "group", "diagnosis", "dx", "site", "image", "inputfile"}
_CORNERS = ("", "unnamed0", "variable", "variables", "measure", "field", "name")


def count_descriptions(header: Sequence[str], rows: Sequence[Sequence[str]]) -> int:
    """Count the first rows that describe the columns or give their units, as NDA and Qualtrics write them."""
    keys = [role_key(name) for name in header]
    subject = next((keys.index(key) for key in ROLE_NAMES["subject_column"] if key in keys), 0)
    if len(rows) < _MOST_DESCRIPTIONS + 2:
        return 0
    below = list(zip(*rows[_MOST_DESCRIPTIONS:SAMPLE_ROWS], strict=True))
    count = 0
    while count < _MOST_DESCRIPTIONS and _describes(rows[count], below, subject):
        count += 1
    return count


def _describes(row: Sequence[str], below: Sequence[Sequence[str]], subject: int) -> bool:
    """A subject's row has a number, or an ID like the others, or a value that another subject has too."""
    filled = [(cell, column) for cell, column in zip(row, below, strict=True) if not is_missing(cell)]
    if any(is_number(cell) or cell in column for cell, column in filled):
        return False
    if _could_be_among(row[subject], below[subject]):
        return False
    above_numbers = any(sum(map(is_number, column)) > sum(map(bool, column)) / 2 for _, column in filled)
    phrases = sum(" " in cell and not any(" " in other for other in column) for cell, column in filled)
    return (above_numbers and len(filled) > 1) or phrases > 1 or (above_numbers and is_missing(row[subject]))


def _could_be_among(cell: str, ids: Sequence[str]) -> bool:
    if is_missing(cell) or cell.startswith('{"') or role_key(cell) in ROLE_NAMES["subject_column"]:
        return False
    if " " in cell and not any(" " in one for one in ids):
        return False
    return bool(re.search(r"\d", cell)) or not all(re.search(r"\d", one) for one in ids)


def with_subjects_down(rows: Sequence[Sequence[str]], settings: Settings) -> list[list[str]] | None:
    """Transpose a table that has a row for each variable and a column for each subject. Return None for any other.

    Its first column must hold a variable of the model, or one with a usual name, and its first row must not.
    Failing that, its first row must hold BIDS IDs.
    """
    names = [row[0] for row in rows]
    if len(rows) < 2 or len(rows[0]) < 4 or len(set(names)) < len(names):
        return None
    if any(not name or is_number(name) for name in names[1:]) or any(any(row[len(rows[0]) :]) for row in rows):
        return None

    def is_variable(cell: str) -> bool:
        return bool(cell) and not is_number(cell) and (role_key(cell) in _USUAL_VARIABLES or in_model(cell, settings))

    bids = all(re.fullmatch(r"sub-[^\W_]+", cell) for cell in rows[0][1:])
    named = next((row for row in rows[1:SAMPLE_ROWS] if is_variable(row[0])), None)
    # That row may be an ordinary header, below a title.
    if not bids and (named is None or any(map(is_variable, (*rows[0][1:], *named[1:])))):
        return None
    columns = [[*row, *[""] * len(rows[0])][: len(rows[0])] for row in rows]
    turned = [list(cells) for cells in zip(*columns, strict=True) if any(cells)]
    if role_key(names[0]) in _CORNERS and not any(role_key(name) in ROLE_NAMES["subject_column"] for name in names):
        turned[0][0] = "subject"
    return turned
