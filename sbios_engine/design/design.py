"""From a table and the chosen terms to the design matrix."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np

from sbios_engine.design.cells import lost_levels, without_empty_cells
from sbios_engine.design.checks import (
    FEWEST_GROUPS,
    check_domain,
    check_groups,
    check_rank,
    doubts,
    pooled_columns,
    type_note,
)
from sbios_engine.design.disclosure import lone_subjects
from sbios_engine.design.formula import GLOBAL, Predictor, Term, parse_terms
from sbios_engine.design.global_term import global_variable, unmeasured
from sbios_engine.design.meanings import column_condition, column_meaning
from sbios_engine.design.profiles import profiles_of
from sbios_engine.design.recipe import Recipe, term_of_parts
from sbios_engine.design.sites import FEWEST_SITES, are_whole, site_level, sites_to_group_by
from sbios_engine.design.terms import TermColumns, Terms
from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.tables.cells import DROPPED_IN, counted, fold, some
from sbios_engine.inputs.tables.columns import Variable, check_declarations, has_reference, read_variable
from sbios_engine.inputs.tables.header import match_column
from sbios_engine.inputs.tables.missing_codes import without_codes
from sbios_engine.inputs.tables.relatives import dependence, group_codes, group_column
from sbios_engine.inputs.tables.table import Table
from sbios_engine.settings import Settings

MAX_COLUMNS = 200
EXCLUDED = "excluded by choice"
LONE = "an exposure's map would be this subject's own image"
_SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "mean", "average", "median", "sd", "std", "stdev")


@dataclass(frozen=True, eq=False)
class Design:
    """Exposure columns come first, then confounders, then 'intercept' unless it is the exposure."""

    matrix: np.ndarray  # (n, k) full rank, in the table's units; every column but the intercept has mean 0
    terms: Terms
    offsets: np.ndarray  # (k,) what was subtracted, so matrix + offsets gives the values to plot
    subjects: tuple[str, ...]  # (n,) in table order
    dropped: dict[str, str]  # ID: reason
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    groups: np.ndarray | None = None  # (n,) each row's independent unit, numbered from 0; None if each is its own
    recipe: Recipe | None = None  # None once shuffled, and in a run of an earlier format
    divisors: np.ndarray | None = None  # (n,) what each image is divided by as it is read

    @property
    def units(self) -> np.ndarray:
        return np.arange(len(self.subjects)) if self.groups is None else self.groups

    @property
    def mixes_within_and_between(self) -> bool:
        """Whether some of the exposures' columns vary within groups, and some don't."""
        own = self.matrix[:, : self.terms.n_exposures]
        varies = (own != own[np.unique(self.units, return_index=True)[1][self.units]]).any(axis=0)
        return bool(varies.any() and not varies.all())

    @property
    def awaits_images(self) -> bool:
        """Whether it has `global`, and was built without the images' means. Those columns are then NaN."""
        return bool(np.isnan(self.offsets).any())

    @cached_property
    def has_lone(self) -> bool:
        """Whether any subject has a leverage of 1."""
        return not self.awaits_images and bool(len(lone_subjects(self.matrix, np.eye(self.matrix.shape[1]))))

    def require_recipe(self) -> Recipe:
        if self.recipe is None:
            raise InputError(
                "This design's exposure was shuffled, or it was stored by an earlier version, so it does not know "
                "its variables. Fit the real model again.",
                "ask",
            )
        return self.recipe


def build_design(
    table: Table, settings: Settings, subjects: Collection[str] | None = None, means: Mapping[str, float] | None = None
) -> Design:
    """Return the design for `subjects` (by default all). `means` are their images', for the term `global`.

    It leaves out those who are excluded, lack a cell that is used, or are alone in a level that an exposure compares.
    """
    design = design_with_lone(table, settings, subjects, means)
    known = design.matrix[:, ~np.isnan(design.offsets)]
    n_known = int((~np.isnan(design.offsets[: design.terms.n_exposures])).sum())
    lone = [design.subjects[row] for row in lone_subjects(known, np.eye(n_known, known.shape[1]))]
    if not lone:
        return design
    reason = (
        f"{counted(len(lone), 'subject')} that an exposure sets apart from all others, as a level of their own does, "
        f"because its map would give back their image: {some(lone, rest=DROPPED_IN)}."
    )
    everyone = table.subjects if subjects is None else subjects
    try:
        rest = build_design(table, settings, [subject for subject in everyone if subject not in lone], means)
    except InputError as error:
        raise InputError(f"The fit has to leave out {reason} Without them: {error}", error.field) from None
    warning = f"Left out {reason} Check the spelling, or merge rare levels."
    return replace(rest, dropped=rest.dropped | dict.fromkeys(lone, LONE), warnings=(warning, *rest.warnings))


def design_with_lone(
    table: Table, settings: Settings, subjects: Collection[str] | None = None, means: Mapping[str, float] | None = None
) -> Design:
    """The same as `build_design`, but it keeps subjects whose own image an exposure's map would give back."""
    exposures, confounders, categorical = _choose_terms(table, settings)
    terms = exposures + confounders
    named = list(dict.fromkeys(name for term in terms for name in term.columns))
    used = [name for name in named if name in table.covariates]
    excluded, unit = _excluded(table, settings), group_column(table, settings)
    if excluded:
        subjects = [
            subject for subject in (table.subjects if subjects is None else subjects) if subject not in excluded
        ]
    whole, needed = table, [*used, *filter(None, [unit]), *table.path_columns(settings).values()]
    table, coded = without_codes(table, used, settings)
    kept, dropped = _complete_rows(table, needed, subjects)
    groups = group_codes(table, settings, kept)
    variables = {name: read_variable(table, name, settings, kept, name in categorical) for name in used}
    if used != named:
        variables[GLOBAL] = global_variable(kept, means, GLOBAL in categorical)
    lost = lost_levels(table, variables, kept, dropped, needed)
    _check_variables(variables, terms, exposures, table, settings, lost)
    for term in terms:
        check_domain(term, variables, kept, "exposure" if term in exposures else "confounders")

    level = site_level(table, {name: variables[name] for name in used}, kept)
    if found := sites_to_group_by(exposures, level, variables, table, kept, groups, settings):
        sites, said = found
        design = design_with_lone(whole, settings.replace(groups=sites), subjects, means)
        return replace(design, terms=replace(design.terms, sites=sites), warnings=(said, *design.warnings))

    ungrouped = {name: sites for name, sites in level.items() if not are_whole(table, sites, kept, groups)}
    recipe = replace(Recipe.of(terms, variables), site_level=ungrouped)
    if twice := [name for name, count in Counter(recipe.names).items() if count > 1]:
        raise InputError(f"Two design columns would be called {some(twice)}. Rename a table column.", "confounders")
    n_exposures = sum(_width(term, variables) for term in exposures)
    with np.errstate(over="ignore", invalid="ignore"):  # check_rank reports what overflowed
        recipe, empty_cells = without_empty_cells(recipe, len(kept), n_exposures)
        raw = recipe.matrix(len(kept))
        offsets = np.where([bool(parts) for parts in recipe.columns], raw.mean(axis=0), 0.0)
        matrix = raw - offsets
        warnings = check_rank(matrix, offsets, recipe.names, n_exposures, dropped)

    notes = [note for variable in variables.values() for note in (*variable.notes, *type_note(variable))]
    notes += empty_cells
    warnings += [doubt for variable in variables.values() for doubt in doubts(variable, kept)]
    warnings += [*coded, *lost.values(), *dependence(table, kept, used, groups), *pooled_columns(table, used)]
    if groups is not None:
        warnings += check_groups(
            groups, settings.groups, FEWEST_SITES if settings.groups in level.values() else FEWEST_GROUPS
        )
    if dropped:
        notes.append(
            f"Left out {counted(len(dropped), 'subject')} with a missing value: {some(dropped, rest=DROPPED_IN)}."
        )
    if used != named and means is None:
        recipe, matrix, offsets = unmeasured(recipe, matrix, offsets)
    described = _terms(recipe, n_exposures, offsets)
    return Design(matrix, described, offsets, kept, dropped | excluded, tuple(notes), tuple(warnings), groups, recipe)


def _terms(recipe: Recipe, n_exposures: int, offsets: np.ndarray) -> Terms:
    meanings = tuple(column_meaning(parts, recipe) for parts in recipe.columns[:n_exposures])
    owners = [term_of_parts(parts) for parts in recipe.columns]
    sets = tuple(
        TermColumns(term.name, tuple(j for j, owner in enumerate(owners) if owner == term))
        for term in dict.fromkeys(owners)
    )
    profiles = {} if np.isnan(offsets).any() else profiles_of(recipe, n_exposures, offsets)
    conditions = tuple(column_condition(parts, recipe) for parts in recipe.columns[:n_exposures])
    return Terms(recipe.names, n_exposures, meanings, profiles, sets, conditions)


def _excluded(table: Table, settings: Settings) -> dict[str, str]:
    people = table.people
    known = {*people, *people.values()}
    names = [name if name in known else name.strip("`") for name in settings.exclude]
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"--exclude names IDs that the table lacks: {some(unknown)}. It has {some(table.subjects, 3)}.",
            "exclude",
        )
    chosen = set(names)
    return _summary_rows(people) | {
        row: EXCLUDED for row, person in people.items() if row in chosen or person in chosen
    }


def _summary_rows(people: dict[str, str]) -> dict[str, str]:
    """The totals and means that a spreadsheet has at its foot. By itself, SD may be somebody's initials."""
    foot = list(takewhile(lambda row: fold(people[row]).rstrip(":") in _SUMMARY_ROWS, reversed(people)))
    return dict.fromkeys(foot, "it sums up the other rows") if any(len(people[row]) > 3 for row in foot) else {}


def _choose_terms(table: Table, settings: Settings) -> tuple[list[Term], list[Term], set[str]]:
    """(exposures, confounders and the intercept, columns wrapped in C())."""
    if not settings.exposure:
        raise InputError(
            f"Name the variable of interest with --exposure: one of {some((*table.covariates, 'intercept'), 30)}.",
            "exposure",
        )
    check_declarations(table, settings)
    chosen: dict[str, dict[frozenset[tuple[Predictor, int]], Term]] = {"exposure": {}, "confounders": {}}
    categorical: set[str] = set()
    errors = []
    for field, found in chosen.items():
        for text in getattr(settings, field):
            try:
                terms, wrapped = parse_terms(text, table.covariates, field)
            except InputError as error:
                errors.append(error)
                continue
            categorical |= wrapped
            # age*sex may repeat the exposure age, but age by itself is a slip.
            if field == "confounders" and len(terms) == 1 and terms[0].factors and terms[0].key in chosen["exposure"]:
                errors.append(InputError(f"'{text}' is both an exposure and a confounder. Keep it as one.", field))
            for term in terms:
                found.setdefault(term.key, term)
    if errors:
        raise InputError("\n".join(map(str, errors)), errors[0].field)
    intercept = Term(())
    exposures = list(chosen["exposure"].values())
    if intercept in exposures and len(exposures) > 1:
        raise InputError(
            "'intercept' is a one-sample test and can't be combined with other exposures. Fit them separately.",
            "exposure",
        )
    namesake = match_column("intercept", table.covariates)
    if intercept in exposures and namesake and len(set(table.cells[namesake]) - {""}) > 1:
        raise InputError(
            f"'intercept' asks for a one-sample test, but is also the column '{namesake}'. Rename that.", "exposure"
        )
    others = [term for term in chosen["confounders"].values() if term.factors] + [intercept]
    confounders = [term for term in others if term.key not in chosen["exposure"]]
    _check_margins(exposures + confounders)
    return exposures, confounders, categorical


def _check_margins(terms: list[Term]) -> None:
    present = {term.key for term in terms} | {term.straight.key for term in terms}
    lacking = {term.name: [lower.name for lower in term.margins() if lower.key not in present] for term in terms}
    if lines := [f"{name} needs {' and '.join(lower)}" for name, lower in lacking.items() if lower]:
        raise InputError(
            "An interaction or power needs its main effects in the model, or its result depends on where zero lies. "
            f"Add them to --confounders (a*b is short for a,b,a:b):{listing(lines)}",
            "confounders",
        )


def _complete_rows(
    table: Table, used: list[str], subjects: Collection[str] | None
) -> tuple[tuple[str, ...], dict[str, str]]:
    cells = table.cells[list(dict.fromkeys(used))]
    if subjects is not None:
        cells = cells[cells.index.isin(list(subjects))]
    empty = cells.to_numpy() == ""
    lacking = empty.any(axis=1)
    dropped = {cells.index[i]: f"no value for {some(cells.columns[empty[i]])}" for i in np.flatnonzero(lacking)}
    if lacking.all():
        counts = [f"{name}: {n:,} missing" for name, n in zip(cells.columns, empty.sum(axis=0), strict=True) if n]
        raise InputError(f"No subject has a value in every column used. Leave a column out:{listing(counts)}", "table")
    return tuple(cells.index[~lacking]), dropped


def _check_variables(
    variables: dict[str, Variable],
    terms: list[Term],
    exposures: list[Term],
    table: Table,
    settings: Settings,
    lost: Mapping[str, str],
) -> None:
    """`lost` says, by variable, which of its levels the gaps in other columns removed."""
    problems, factors = {}, [factor for term in terms for factor in term.factors]
    for name, variable in variables.items():
        column = variable.column
        if column.problem:
            problems[name] = f"{column.problem} {lost.get(name, '')}".strip()
        elif np.ptp(variable.values) == 0 and name in lost:
            problems[name] = lost[name]
        elif np.ptp(variable.values) == 0:
            value = column.reference or variable.shown(variable.values[0])
            problems[name] = f"Column '{name}' is constant: it is {value} for every subject used. Leave it out."
        elif column.kind == "numeric" and has_reference(table, name, settings):
            problems[name] = f"--reference names '{name}', which is read as numbers. List it in --categorical too."
        elif column.levels and any(one.column == name and power > 1 for one, power in factors):
            problems[name] = f"Column '{name}' is categorical, so it can't be raised to a power."
        elif column.levels and (curved := [one.name for one, _ in factors if one.column == name and one.function]):
            problems[name] = f"Column '{name}' is categorical, and {curved[0]} needs numbers."
    if problems:
        in_exposure = any(name in problems for term in exposures for name in term.columns)
        raise InputError("\n".join(problems.values()), "exposure" if in_exposure else "confounders")
    widths = {term.name: _width(term, variables) for term in terms}
    if sum(widths.values()) > MAX_COLUMNS:
        widest = (f"{name} ({widths[name]:,})" for name in sorted(widths, key=lambda name: -widths[name]))
        raise InputError(
            f"The design has {sum(widths.values()):,} columns, and the limit is {MAX_COLUMNS}. "
            f"Leave terms out or merge levels. The widest are {some(widest, 5)}.",
            "confounders",
        )


def _width(term: Term, variables: dict[str, Variable]) -> int:
    return math.prod(max(len(variables[one.column].column.levels) - 1, one.size, 1) for one, _ in term.factors)
