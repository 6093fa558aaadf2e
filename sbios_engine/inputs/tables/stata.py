"""A Stata table as rows of cells, with what its value labels say."""

import io
import re
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import Sheet, as_text, fold, is_missing, number, some, trim

_NO_ANSWER = re.compile(
    r"(?:(?:system|data|value|user) )?missing(?: (?:data|values?|answer))?|refus(?:ed|al)(?: to answer)?|dk"
    r"|declined?(?: to answer)?|(?:do not|don['’]?t) know|prefer not to \w+|no (?:answer|response|data)"
    r"|not (?:administered|answered|asked|assessed|available|collected|done|measured|recorded|reported|stated)"
    r"|skipped"
)
_PERHAPS_A_LEVEL = re.compile("unknown|not known|not applicable|inapplicable")


def is_stata(path: Path, data: bytes) -> bool:
    return data.startswith(b"<stata_dta>") or (path.suffix.lower() == ".dta" and b"\0" in data[:200])


def read_stata(path: Path, data: bytes) -> Sheet:
    """A column whose values all have labels holds those, in the order of their codes. Any other holds numbers."""
    frame, labels = _load(path, data)
    columns, levels, emptied, partly = [], {}, [], []
    for (name, series), own in zip(frame.items(), labels, strict=True):
        # Stata's 61.3 is a float32, which must not come out as 61.29999923706055.
        values = series.astype(str).astype(float) if series.dtype == "float32" else series
        cells = list(map(as_text, values.tolist()))
        present = set(cells) - {""}
        named = {str(code): trim(own[code]) for code in sorted(own) if str(code) in present and trim(own[code])}
        absent = _codes_for_missing(named, present)
        emptied += [f"{name} {code} ({named[code]})" for code in absent]
        named = {code: label for code, label in named.items() if code not in absent}
        if named and len(named) + len(absent) < len(present):
            partly.append(str(name))
            named = {}
        texts = _told_apart(named)
        if any(number(label, "point") is None for label in texts.values()):
            levels[str(name)] = tuple(texts.values())
        columns.append(["" if cell in absent else texts.get(cell, cell) for cell in cells])
    notes = []
    if emptied:
        notes.append(f"These codes are missing, as their Stata labels say: {some(emptied)}.")
    if partly:
        notes.append(f"Only some values have a Stata label, so the numbers are used, in: {some(partly)}.")
    rows = [list(map(str, frame.columns)), *map(list, zip(*columns, strict=True))]
    return Sheet(list(enumerate(rows, 1)), notes=tuple(notes), levels=levels)


def _load(path: Path, data: bytes) -> tuple[pd.DataFrame, list[dict[int, str]]]:
    """(the codes, each column's labels). Each of Stata's own missing values is missing."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about encodings and leap seconds
            with pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader:
                frame, sets = reader.read(), reader.value_labels()
                # pandas has no public way to tell which set of labels is a column's, and refuses a label that repeats.
                return frame, [sets.get(name, {}) for name in reader._lbllist]
    except Exception as error:  # pandas fails in struct, codecs or NumPy, with no common base
        raise InputError(f"{path} can't be read as a Stata file ({error}). Export it as CSV.", "table") from None


def _codes_for_missing(labels: dict[str, str], present: set[str]) -> list[str]:
    """'Unknown' is a level if its code follows on from another level's, and otherwise missing."""
    found = []
    for code, label in labels.items():
        phrases = re.split(r" ?/ ?| or | - ", _without_code(fold(label), code).strip("[]()."))
        follows = int(code) >= 0 and str(int(code) - 1) in labels and len(labels) == len(present)
        unknown = any(map(_PERHAPS_A_LEVEL.fullmatch, phrases)) and not follows
        if unknown or is_missing(label) or any(map(_NO_ANSWER.fullmatch, phrases)):
            found.append(code)
    return found


def _without_code(label: str, code: str) -> str:
    """Stata's numlabel writes each code before its label, as in '9. Missing'."""
    return re.sub(rf"^[\[(]?{code}(?:[\]).:] ?| ?= ?| )", "", label)


def _told_apart(labels: dict[str, str]) -> dict[str, str]:
    """Codes that share a label are different levels in Stata, so each gets its code too."""
    uses = Counter(map(fold, labels.values()))
    return {code: f"{label} ({code})" if uses[fold(label)] > 1 else label for code, label in labels.items()}
