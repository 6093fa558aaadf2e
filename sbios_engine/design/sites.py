"""Variables that have one value at each site. Their effects rest on the sites, however many subjects there are."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from sbios_engine.design.formula import Term
from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.columns import Variable
from sbios_engine.inputs.tables.header import role_key
from sbios_engine.inputs.tables.table import Table
from sbios_engine.inputs.tables.visits import person_key
from sbios_engine.methods import methods_where
from sbios_engine.settings import Settings

_PLACE = "site|centre|center|hospital|clinic|institution"
_SOURCE = "scanner|study|dataset|batch"
_BEFORE = "scan|scanning|mri?|imaging|acq|acquisition|recruitment|assessment|collection|data|study|ukbiobank"
_AFTER = "id|name|code|label|no|nr|num|number|key|serial"
# Of a name without its punctuation: SITE_ID, scanSite, ABCD's site_id_l, UK Biobank's assessment_centre_f54_2_0.
_SITE_NAME = re.compile(rf"(?:{_BEFORE})*(?:(?P<place>{_PLACE})|{_SOURCE})s?(?:{_AFTER})*(?:l|f?\d+)?|f?54\d0")
FEWEST_SITES = 4  # which leave two degrees of freedom
_MOST_WITHIN = 0.1  # the share of a variable's variance that may lie within sites
_ROUNDING = 1e-12
_COMPARE = "To compare these particular sites, fit --exposure 'C({})' and ask for a contrast of them."


def site_columns(table: Table) -> list[str]:
    """Return the columns whose names say that they hold a site, a scanner or a study."""
    return [name for name in table.covariates if _site_name(name)]


def site_level(table: Table, variables: Mapping[str, Variable], subjects: Sequence[str]) -> dict[str, str]:
    """Return the site column of each variable that hardly varies within sites.

    Where several columns qualify, it is the one with fewest sites. A variable that is itself the site is left out,
    because a question about it is a question about these very sites.
    """
    found: dict[str, str] = {}
    sites = {column: _site_codes(table, column, subjects) for column in site_columns(table)}
    for column in sorted(sites, key=lambda column: sites[column].max()):
        codes, named = sites[column], sites[column] >= 0
        count = codes.max() + 1
        if not 1 < count < named.sum() or named.mean() < 0.5:
            continue
        for name, variable in variables.items():
            own, values = _site_name(name), variable.values[named]
            if own and (own["place"] or len(np.unique(values)) == count):
                continue
            # With the site in the model, what little varies within sites is all that is used.
            adjusted = column in variables and bool(variables[column].column.levels)
            if _share_within(values, bool(variable.column.levels), codes[named]) <= (
                _ROUNDING if adjusted else _MOST_WITHIN
            ):
                found.setdefault(name, column)
    return found


def sites_to_group_by(
    exposures: Iterable[Term],
    level: Mapping[str, str],
    variables: Mapping[str, Variable],
    table: Table,
    subjects: Sequence[str],
    groups: np.ndarray | None,
    settings: Settings,
) -> tuple[str, str] | None:
    """Return (the column that must give the groups, a note that says so), or None if the present units will do.

    `level` is the result of `site_level`. An exposure that the sites can't test is refused.
    """
    names = [term.columns[0] for term in exposures if term.columns and all(name in level for name in term.columns)]
    if not (names := [name for name in names if not are_whole(table, level[name], subjects, groups)]):
        return None
    name = min(names, key=lambda name: _site_codes(table, level[name], subjects).max())
    column = level[name]
    codes = _site_codes(table, column, subjects)
    count, units = codes.max() + 1, np.arange(len(subjects)) if groups is None else groups
    fact = f"'{name}' has one value, or nearly, at each of the {count:,} sites in '{column}'"
    compare = _COMPARE.format(column)
    if column in variables and variables[column].column.levels:
        raise InputError(
            f"{fact}, so its effect can't be told from theirs. Leave '{column}' out of the model, and the sites "
            f"become the independent units. {compare}",
            "confounders",
        )
    if count < FEWEST_SITES:
        raise InputError(
            f"{fact}. Sites differ by chance, so its effect rests on {count} observations, however many subjects "
            f"there are, and at least {FEWEST_SITES} are needed. {compare}",
            "exposure",
        )
    pairs = _units_and_sites(codes, units)
    if len(parted := np.flatnonzero(np.bincount(pairs[:, 0]) > 1)):
        whose = some(subjects[row] for row in np.flatnonzero(np.isin(units, parted)).tolist())
        raise InputError(
            f"{fact}, so the sites are the independent units. But these rows' groups of '{settings.groups}' span "
            f"several sites: {whose}. Keep one site for each with --exclude. {compare}",
            "groups",
        )
    if settings.offers.published:
        able = " or ".join(methods_where(lambda method: not method.published))
        raise InputError(
            f"{fact}, so the sites are the independent units, and {settings.method} can't take groups. Use {able}.",
            "method",
        )
    return column, f"{fact}, so the sites were taken as the independent units, as with --groups '{column}'."


@contextmanager
def explaining_groups(sites: str | None) -> Iterator[None]:
    """Add to a refusal about groups that they are the sites in this column, since the user never asked for any."""
    try:
        yield
    except InputError as error:
        if sites is None or error.field != "groups":
            raise
        cause = f"An exposure hardly varies within the sites in '{sites}', so the sites are the independent groups."
        raise InputError(f"{cause} {error} {_COMPARE.format(sites)}", "exposure") from None


def are_whole(table: Table, column: str, subjects: Sequence[str], groups: np.ndarray | None) -> bool:
    """Return whether each site lies within one group."""
    codes = _site_codes(table, column, subjects)
    return groups is not None and len(_units_and_sites(codes, groups)) == codes.max() + 1


def _units_and_sites(sites: np.ndarray, units: np.ndarray) -> np.ndarray:
    return np.unique(np.column_stack([units, sites])[sites >= 0], axis=0)


def _site_name(name: str) -> re.Match[str] | None:
    return _SITE_NAME.fullmatch(role_key(name))


def _site_codes(table: Table, column: str, subjects: Sequence[str]) -> np.ndarray:
    """(n,) each row's site, numbered from 0, or −1 if it has none."""
    keys = [person_key(text) for text in table.cells.loc[list(subjects), column].tolist()]
    return np.unique(["", *keys], return_inverse=True)[1][1:] - 1


def _share_within(values: np.ndarray, categorical: bool, sites: np.ndarray) -> float:
    """Return the variance within sites over the whole variance. For categories, both are summed over the levels."""
    columns = [(values == level) * 1.0 for level in np.unique(values)] if categorical else [values - values.mean()]
    sizes = np.bincount(sites)
    within = sum(((own - (np.bincount(sites, own) / sizes)[sites]) ** 2).sum() for own in columns)
    whole = sum(own.var(ddof=1) for own in columns)
    return float(within / (len(sites) - len(sizes)) / whole) if whole else 1.0
