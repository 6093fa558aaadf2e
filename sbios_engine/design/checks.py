"""What makes a design impossible to fit, and what makes one doubtful."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from sbios_engine.design.formula import Term
from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.tables.cells import counted, fold, some
from sbios_engine.inputs.tables.columns import Variable
from sbios_engine.inputs.tables.table import Table
from sbios_engine.inputs.tables.wide import look_like_visits

_COLLINEAR = 1e-6  # a column's residual on those before it, as a share of its own length
_INFLATED = 100.0  # variance inflation
FEWEST_GROUPS, _FEW_GROUPS = 5, 20
_NAMES_A_DATE = re.compile(r"(?i:(?<![a-z])(?:scan|birth|exam|visit|acq)?(?:date|dob)(?![a-z]))|[a-z]Date")


def check_rank(
    matrix: np.ndarray, offsets: np.ndarray, names: Sequence[str], n_exposures: int, dropped: Mapping[str, str]
) -> list[str]:
    """Refuse a centred design that lacks full rank or residual degrees of freedom. Returns warnings.

    `dropped` gives the reason for each subject who has a missing value.
    """
    n, k = matrix.shape
    reasons = some((f"{count:,} with {why}" for why, count in Counter(dropped.values()).most_common()), 3)
    gaps = f"\nOther subjects were left out: {reasons}." if dropped else ""
    if n < k + 3:  # the variance of a standardised score divides by n − k − 2
        raise InputError(
            f"{counted(n, 'subject')} can't support a model with {counted(k, 'coefficient')}: "
            f"{some(names, 20)}. It needs at least {k + 3}. Add subjects or leave terms out.{gaps}",
            "confounders" if k > n_exposures + 1 else "table",
        )
    lengths = np.linalg.norm(matrix, axis=0)
    if huge := [name for name, length in zip(names, lengths, strict=True) if not np.isfinite(length)]:
        raise InputError(f"The values of {some(huge)} are too large to compute with. Rescale them.", "confounders")
    if dependent := dependent_columns(matrix, offsets):
        faults = (
            f"{names[j]} follows from {some((names[i] for i in partners), 20)}"
            if partners
            else f"{names[j]} is the same for every subject"
            for j, partners in dependent.items()
        )
        raise InputError(
            f"Among the {n:,} subjects used, some variables follow from others, so their effects can't be told "
            f"apart. Leave one of each out, or merge levels:{listing(faults)}{gaps}",
            "confounders",
        )
    inflation = (np.linalg.inv(np.linalg.qr(matrix / lengths, mode="r")) ** 2).sum(axis=1)
    return [
        f"The other columns explain {1 - 1 / inflation[j]:.2%} of the variance of {names[j]}, "
        "so little is left to estimate its effect from."
        for j in range(n_exposures)
        if inflation[j] > _INFLATED
    ]


def dependent_columns(matrix: np.ndarray, offsets: np.ndarray) -> dict[int, list[int]]:
    """Return, for each centred column that adds nothing to those before it, the columns that it follows from."""
    # Each column is standardised, so that its units can't matter.
    lengths = np.linalg.norm(matrix, axis=0)
    constant = lengths <= 1e-13 * np.sqrt(len(matrix)) * np.abs(offsets)
    scaled = np.where(constant, 0.0, matrix / np.where(constant, 1.0, lengths))
    triangle = np.asarray(np.linalg.qr(scaled, mode="r"))
    independent: list[int] = []
    dependent = {}
    for j in range(len(lengths)):
        weights = np.linalg.lstsq(triangle[:, independent], triangle[:, j], rcond=None)[0]
        if np.linalg.norm(triangle[:, j] - triangle[:, independent] @ weights) < _COLLINEAR:
            dependent[j] = [i for i, weight in zip(independent, weights, strict=True) if abs(weight) > 1e-4]
        else:
            independent.append(j)
    return dependent


def check_domain(term: Term, variables: dict[str, Variable], subjects: Sequence[str], field: str) -> None:
    """Refuse values that a term's functions are not defined at, or that are too few for its curve."""
    for predictor, _ in term.factors:
        name, variable = predictor.name, variables[predictor.column]
        if predictor.size and (distinct := len(np.unique(variable.values))) <= predictor.size:
            raise InputError(
                f"{name} needs at least {predictor.size + 1} different values, and '{predictor.column}' has "
                f"{distinct}. Give it fewer degrees of freedom, or list the column in --categorical.",
                field,
            )
        if predictor.function not in ("log", "sqrt"):
            continue
        if variable.origin is not None:
            raise InputError(f"'{predictor.column}' holds dates, which have no zero for {name}. Use a spline.", field)
        outside = np.flatnonzero(~predictor.is_defined_at(variable.values)).tolist()
        if outside:
            raise InputError(
                f"{name} needs values {'above 0' if predictor.function == 'log' else 'of 0 or more'}. Correct these, "
                "list the subjects in --exclude, or use a spline:"
                + listing(f"{subjects[row]}: {variable.shown(variable.values[row])}" for row in outside),
                field,
            )


def check_groups(groups: np.ndarray, column: str | None, fewest: int) -> list[str]:
    """Refuse groups that are too few to measure the noise between them. Returns warnings."""
    count = int(groups.max()) + 1
    if count < fewest:
        raise InputError(
            f"--groups '{column}' gives {counted(count, 'group')}, and at least {fewest} are needed. It names "
            "the independent unit, such as the subject or the family. Groups to compare go in --exposure.",
            "groups",
        )
    few = f"There are only {count} groups of '{column}'. Standard errors rest on those alone, and so are uncertain."
    return [few] * (count < _FEW_GROUPS)


def pooled_columns(table: Table, used: Collection[str]) -> list[str]:
    """A warning, if image columns that may hold different measures are fitted as repeats of one."""
    if not table.wide_columns or table.session_column in used or look_like_visits(table.cells[table.session_column]):
        return []
    return [
        f"The images of the columns {some(table.wide_columns)} are pooled, as repeats of one measure. If they are "
        f"not, choose one with --image-column, or put '{table.session_column}' in the model."
    ]


def type_note(variable: Variable) -> list[str]:
    column = variable.column
    if column.levels:
        return [f"'{column.name}' is categorical: {column.summary}. The reference is {column.reference}."]
    if variable.unit == "day":
        return []
    distinct, counts = np.unique(variable.values, return_counts=True)
    if 2 < len(distinct) <= min(12, len(variable.values) / 2) and (distinct == distinct.round()).all():
        # Notes are shared, and a rare value is some subject's own.
        values = some(f"{value:g}" for value in distinct) if counts.min() > 2 else f"{len(distinct)} whole numbers"
        return [
            f"'{column.name}' ({values}) is taken as numeric, with one slope. "
            "If these are codes, list it in --categorical."
        ]
    return []


def doubts(variable: Variable, subjects: Sequence[str]) -> list[str]:
    """Warnings about values that can be fitted but are probably slips."""
    if variable.column.levels:
        return _odd_levels(variable)
    return _odd_numbers(variable, subjects) + _unread_dates(variable)


def _unread_dates(variable: Variable) -> list[str]:
    """Such as 191231, which only the column's name tells from a number."""
    if variable.unit == "day" or not _NAMES_A_DATE.search(variable.column.name) or np.median(variable.values) < 10_000:
        return []
    return [
        f"Column '{variable.column.name}' is named as a date, but is fitted as plain numbers. That is right if they "
        "count days, as Excel's 43830 does. Otherwise write the dates as 2019-12-31."
    ]


def _odd_levels(variable: Variable) -> list[str]:
    name, levels = variable.column.name, variable.column.levels
    sizes = np.bincount(variable.values.astype(int))
    warnings = []
    if single := [level for level, size in zip(levels, sizes, strict=True) if size == 1]:
        warnings.append(f"In column '{name}', only one subject each has the level {some(single)}. Check the spelling.")
    initials = {fold(level): level for level in levels if len(level) == 1 and level.isalpha()}
    pairs = [(initials.get(fold(level)[0]), level) for level in levels if len(level) > 2 and level.isalpha()]
    if alike := [f"{short} and {level}" for short, level in pairs if short]:
        warnings.append(f"In column '{name}', these are different levels: {some(alike)}. Respell any that are not.")
    return warnings


def _odd_numbers(variable: Variable, subjects: Sequence[str]) -> list[str]:
    values = variable.values
    low, high = np.quantile(values, [0.1, 0.9])
    if len(np.unique(values)) <= 10 or high == low:
        return []
    odd = (values < low - 20 * (high - low)) | (values > high + 20 * (high - low))
    if not odd.any():
        return []
    cited = some(f"{subjects[i]} ({'high' if values[i] > high else 'low'})" for i in np.flatnonzero(odd).tolist())
    return [
        f"Column '{variable.column.name}' has values far from the rest, which are used as they are: {cited}. "
        "Name any code for missing in --missing-codes."
    ]
