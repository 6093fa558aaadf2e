"""Whether a column holds numbers, dates or categories, and its values."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.tables.cells import Mark, fold, natural_key, number, reads_two_ways, some
from sbios_engine.inputs.tables.dates import Dates, as_date, durations, readings
from sbios_engine.inputs.tables.header import match_column, no_such_column
from sbios_engine.inputs.tables.table import Table
from sbios_engine.inputs.tables.units import Quantities, read_quantities
from sbios_engine.settings import Settings

_MARKS: tuple[Mark, ...] = ("point", "comma")
_QUANTITY = re.compile(r"[<>~≤≥$€£(']?\s*[+\-−]?[\d.,]+\s*(?:[%$€£)]|[^\W\d]+[23]?)?-?")
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}(?:[ T].*)?")
_REMEDY = "or, if they are categories, list it in --categorical"
_FEW_LEVELS = 5  # 1.5T and 3T are categories; more spellings than this of a number with a unit are a measure


@dataclass(frozen=True)
class Column:
    name: str
    kind: Literal["numeric", "categorical", "mixed", "empty"]
    n_missing: int
    levels: tuple[str, ...]  # in the order that the source gives, or else sorted; empty unless categorical
    reference: str | None
    summary: str
    problem: str | None  # why it can't be used as it is
    dates: bool = False  # whether its numbers are days since its earliest date


@dataclass(frozen=True, eq=False)
class Variable:
    """A column over some rows. `values` holds numbers, or indices into `column.levels`; NaN where missing."""

    column: Column
    values: np.ndarray
    notes: tuple[str, ...] = ()
    unit: str = "unit"
    origin: float | None = None  # of dates: the day, counted from 1970, that `values` count from

    def shown(self, value: float, digits: int = 6) -> str:
        return f"{value:.{digits}g}" if self.origin is None else as_date(self.origin + value)

    def roughly(self, value: float) -> str:
        """Round a value that may be one subject's own: a date to its month, a number to two digits of the range."""
        if self.origin is not None:
            return self.shown(value)[: len("2019-12")]
        return self.shown(round(value, 1 - int(np.floor(np.log10(np.ptp(self.values))))))


def describe_columns(table: Table, settings: Settings) -> list[Column]:
    """Every covariate's inferred type. A column that can't be used says why in `problem`."""
    return [read_variable(table, name, settings, table.subjects).column for name in table.covariates]


def read_variable(
    table: Table, name: str, settings: Settings, subjects: Sequence[str], categorical: bool = False
) -> Variable:
    """The column `name` over `subjects`. `categorical` overrules the inferred type, as --categorical does."""
    series = table.cells[name]
    cells: list[str] = (series if len(subjects) == len(series) else series.loc[list(subjects)]).tolist()
    counts = Counter(filter(None, cells))
    n_missing = len(cells) - counts.total()

    if not counts:
        return _unusable(name, cells, "empty", "no values", f"Column '{name}' has no values.")
    declared = [match_column(unquote(other), table.covariates) for other in settings.categorical]
    if categorical or name in declared or name in table.categorical:
        return _categories(name, cells, counts, _wanted_reference(table, name, settings), table.levels.get(name, ()))
    if dates := _date_readings(counts, series):
        return _dates(name, cells, subjects, dates)
    if days := durations(counts):
        return _elapsed(name, cells, days, None)
    quantities = read_quantities(counts) if len(counts) > _FEW_LEVELS else None
    if quantities and not quantities.convertible:
        problem = (
            f"Column '{name}' holds numbers with units that can't be converted to one "
            f"({some(unit.name for unit in quantities.units)}). Write them in one unit {_REMEDY}."
        )
        return _unusable(name, cells, "mixed", "numbers with different units", problem)
    value_of = quantities.value if quantities else number
    parsed = {mark: {text: value_of(text, mark) for text in counts} for mark in _MARKS}
    failed = {mark: {text for text, value in parsed[mark].items() if value is None} for mark in _MARKS}
    fitting = [mark for mark in _MARKS if not failed[mark]]
    if len(fitting) == 2 and parsed["point"] != parsed["comma"]:
        doubtful = sorted(filter(reads_two_ways, quantities.numbers if quantities else counts))
        fitting = _settle_mark(doubtful, table, settings)
        if not fitting:
            return _unusable(
                name,
                cells,
                "mixed",
                "unclear decimal mark",
                f"In column '{name}', {doubtful[0]} could have three decimals or be in the thousands. "
                "Give the table's decimal mark with --decimal point or --decimal comma.",
            )
    if fitting:
        values = np.array([parsed[fitting[0]].get(text, np.nan) for text in cells], dtype=float)
        summary = f"{np.nanmin(values):.6g} to {np.nanmax(values):.6g}, mean {np.nanmean(values):.4g}"
        notes = (f"Column '{name}' was read with a decimal comma.",) if parsed["point"] != parsed[fitting[0]] else ()
        column = Column(name, "numeric", n_missing, (), None, summary, None)
        if quantities:
            return Variable(column, values, (*notes, _unit_note(name, quantities)), quantities.units[0].name)
        return Variable(column, values, notes)
    words = failed["point"] & failed["comma"]
    if len(words) < len(counts):
        odd = words or min(failed.values(), key=len)
        what = "numbers and text" if words else "decimal points and decimal commas"
        cited = listing(f"{subject}: {text}" for subject, text in zip(subjects, cells, strict=True) if text in odd)
        problem = f"Column '{name}' mixes {what}. Correct or empty these cells {_REMEDY}:{cited}"
        return _unusable(name, cells, "mixed", f"{what}: {some(sorted(odd), 3)}", problem)
    for pattern, what, form in ((_DATE, "dates", "2019-12-31"), (_QUANTITY, "numbers with units", "plain numbers")):
        if len(counts) > _FEW_LEVELS and sum(bool(pattern.fullmatch(text)) for text in counts) > 0.8 * len(counts):
            problem = f"Column '{name}' holds {what} ({some(counts, 3)}). Write them as {form} {_REMEDY}."
            return _unusable(name, cells, "mixed", what, problem)
    return _categories(name, cells, counts, _wanted_reference(table, name, settings))


def check_declarations(table: Table, settings: Settings) -> None:
    """Refuse a --categorical or --reference that names no column, since a typo there would change the model."""
    unknown = [name for name in map(unquote, settings.categorical) if not match_column(name, table.covariates)]
    if unknown:
        sentences = [no_such_column(name, table.covariates) for name in unknown]
        raise InputError("--categorical: " + "\n".join(sentences), "categorical")
    named = [_split_reference(entry, table) for entry in settings.reference]
    for entry, pair in zip(settings.reference, named, strict=True):
        if pair is None:
            cause = no_such_column(entry.split("=")[0], table.covariates) if "=" in entry else "Write it as sex=F."
            raise InputError(f"--reference {entry}: {cause}", "reference")
        if any(other and other[0] == pair[0] and other != pair for other in named):
            raise InputError(f"--reference gives two levels for '{pair[0]}'. Keep one.", "reference")


def has_reference(table: Table, name: str, settings: Settings) -> bool:
    return _wanted_reference(table, name, settings) is not None


def unquote(name: str) -> str:
    return name[1:-1] if len(name) > 2 and name[0] == name[-1] == "`" else name


def _unusable(name: str, cells: list[str], kind: Literal["mixed", "empty"], summary: str, problem: str) -> Variable:
    return Variable(Column(name, kind, cells.count(""), (), None, summary, problem), np.full(len(cells), np.nan))


def _unit_note(name: str, quantities: Quantities) -> str:
    usual, *others = quantities.units
    rates = some(f"1 {unit.name} is {unit.size / usual.size:.6g}" for unit in others)
    note = f"Column '{name}' holds numbers with units, and is fitted per {usual.name}."
    return f"{note} Its other units were converted: {rates}." if others else note


def _date_readings(used: Collection[str], whole_column: Iterable[str]) -> list[Dates]:
    """A row that is not used may still show whether the day or the month comes first."""
    found = readings(used)
    if len(found) < 2:
        return found
    orders = {one.order for one in readings(dict.fromkeys(filter(None, whole_column)))}
    return [one for one in found if one.order in orders] or found


def _dates(name: str, cells: list[str], subjects: Sequence[str], ways: list[Dates]) -> Variable:
    days = ways[0].days
    if odd := [f"{s}: {text}" for s, text in zip(subjects, cells, strict=True) if text and text not in days]:
        problem = f"Column '{name}' holds dates, but these cells are not dates like the rest. Correct or empty them:"
        return _unusable(name, cells, "mixed", "dates and other values", problem + listing(odd))
    if ways[1:]:
        text = next(text for text in days if days[text] != ways[1].days.get(text))
        problem = (
            f"The dates in column '{name}' could have the {' or the '.join(one.order for one in ways)}: {text} may be "
            f"{' or '.join(as_date(one.days[text]) for one in ways if text in one.days)}. "
            f"Write them as 2019-12-31 or 31-Dec-2019 {_REMEDY}."
        )
        return _unusable(name, cells, "mixed", "dates in an unclear order", problem)
    return _elapsed(name, cells, days, min(days.values()))


def _elapsed(name: str, cells: list[str], days: dict[str, float], origin: float | None) -> Variable:
    values = np.array([days.get(text, np.nan) for text in cells]) - (origin or 0)
    if origin is None:
        summary = f"{np.nanmin(values):.6g} to {np.nanmax(values):.6g} days"
        note = f"Column '{name}' holds lengths of time, which are fitted in days."
    else:
        summary = f"dates, as days from {as_date(origin)} to {as_date(max(days.values()))}"
        note = f"Column '{name}' holds dates, which are fitted as elapsed time, in days since the earliest."
    column = Column(name, "numeric", cells.count(""), (), None, summary, None, dates=origin is not None)
    return Variable(column, values, (note,), "day", origin)


def _settle_mark(doubtful: list[str], table: Table, settings: Settings) -> list[Mark]:
    """The mark for a column like 1,234. It is taken to group thousands only if the user says so."""
    for mark in (settings.decimal, table.read_with.get("decimal", "auto")):
        if mark != "auto":
            return [mark]
    if all("." in text for text in doubtful):
        return [] if "comma" in table.marks else ["point"]
    return ["comma"] if table.marks == ("comma",) and all("," in text for text in doubtful) else []


def _split_reference(entry: str, table: Table) -> tuple[str, str] | None:
    entry = unquote(entry) if entry.count("`") == 2 else entry
    for sign in re.finditer("=", entry):
        if column := match_column(unquote(entry[: sign.start()].strip()), table.covariates):
            return column, unquote(entry[sign.end() :].strip())
    return None


def _wanted_reference(table: Table, name: str, settings: Settings) -> str | None:
    pairs = (_split_reference(entry, table) for entry in settings.reference)
    return next((pair[1] for pair in pairs if pair and pair[0] == name), None)


def _level_key(text: str) -> str:
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", fold(text))


def _categories(
    name: str, cells: list[str], counts: Counter[str], wanted: str | None, order: Sequence[str] = ()
) -> Variable:
    spellings = defaultdict(list)
    # The commonest spelling names the level, and ties don't depend on the order of the rows.
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        spellings[_level_key(text)].append(text)
    numbers = {key: number(key, "point") for key in spellings}
    keys = sorted(spellings, key=lambda key: (numbers[key] is None, numbers[key] or 0, natural_key(key), key))
    ranks = {_level_key(level): rank for rank, level in enumerate(order)}
    keys.sort(key=lambda key: ranks.get(key, len(ranks)))
    levels = tuple(spellings[key][0] for key in keys)
    codes = {text: code for code, key in enumerate(keys) for text in spellings[key]}
    reference, problem = levels[0], None
    if wanted is not None and _level_key(wanted) in spellings:
        reference = spellings[_level_key(wanted)][0]
    elif wanted is not None:
        problem = f"--reference: no subject used has '{wanted}' in column '{name}'. Its levels are {some(levels, 20)}."
    sizes = (f"{spellings[key][0]} ({sum(counts[text] for text in spellings[key]):,})" for key in keys)
    merged = [" = ".join(texts) for texts in spellings.values() if len(texts) > 1]
    return Variable(
        Column(name, "categorical", len(cells) - counts.total(), levels, reference, some(sizes, 6), problem),
        np.array([codes.get(text, np.nan) for text in cells], dtype=float),
        (f"In column '{name}', these spellings are one level: {some(merged)}.",) if merged else (),
    )
