"""Levels, and combinations of levels, that no subject has."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sbios_engine.design.checks import dependent_columns
from sbios_engine.design.recipe import Recipe, term_of_parts
from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import counted, fold, some
from sbios_engine.inputs.tables.columns import Variable
from sbios_engine.inputs.tables.table import Table

_MOST_LEVELS = 12  # a column of numbers with more values than this is a measure


def lost_levels(
    table: Table, variables: Mapping[str, Variable], kept: Sequence[str], dropped: Collection[str], used: Sequence[str]
) -> dict[str, str]:
    """Return, for each variable that gaps in other columns have cost a whole level, a sentence that names them."""
    if not dropped:
        return {}
    found, gone = {}, table.cells.loc[list(dropped), list(dict.fromkeys(used))]
    for name in (name for name in variables if name in gone):
        left, levels = set(map(fold, set(table.cells.loc[list(kept), name]))), gone[name].map(fold)
        lost = levels[(levels != "") & ~levels.isin(left)]
        if lost.empty or (not variables[name].column.levels and len(left) > 1) or lost.nunique() > _MOST_LEVELS:
            continue
        rows = gone.loc[lost.index]
        gaps = (rows == "").sum().sort_values(ascending=False, kind="stable")
        gaps = gaps[gaps == len(rows)] if gaps.max() == len(rows) else gaps[gaps > 0]
        found[name] = (
            f"No subject whose {name} is {some(rows[name].groupby(lost).first())} is left: all {len(rows):,} have "
            f"no value for {' or '.join(map(repr, gaps.index))}. Fill that in, or leave it out of the model."
        )
    return found


def without_empty_cells(recipe: Recipe, n: int, n_exposures: int) -> tuple[Recipe, list[str]]:
    """Return the recipe without the confounders' interaction columns that no subject bears on, and notes on them.

    The fitted values and the exposures' effects are the same as with those columns. If an exposure's own effect
    needs an empty cell, the model is refused.
    """
    terms = [term_of_parts(parts) for parts in recipe.columns]
    if all(len(term.columns) < 2 for term in terms):
        return recipe, []
    raw = recipe.matrix(n)
    if not np.isfinite(np.linalg.norm(raw, axis=0)).all():
        return recipe, []
    order = sorted(range(len(terms)), key=lambda j: len(terms[j].columns))
    offsets = np.where([bool(terms[j].columns) for j in order], raw[:, order].mean(axis=0), 0.0)
    spare, notes = [], {}
    for at, partners in dependent_columns(raw[:, order] - offsets, offsets).items():
        j, involved = order[at], [order[i] for i in (at, *partners)]
        if len(terms[j].columns) < 2 or not (cause := _sparse_cells(recipe, terms[j].columns)):
            continue
        if needing := [recipe.names[i] for i in involved if i < n_exposures]:
            raise InputError(
                f"{cause}, so the effect of {some(needing)} can't be measured in a model with {terms[j].name}. Leave "
                "that interaction out, merge levels, --exclude those subjects, or choose another --reference.",
                "exposure" if j < n_exposures else "confounders",
            )
        spare.append(j)
        notes[terms[j]] = f"{cause}, so that part of {terms[j].name} was left out of the model."
    columns = tuple(parts for j, parts in enumerate(recipe.columns) if j not in spare)
    return replace(recipe, columns=columns, left_out=tuple(recipe.columns[j] for j in spare)), list(notes.values())


def _sparse_cells(recipe: Recipe, names: Iterable[str]) -> str:
    """Say which cells of an interaction are empty, or have too few values for its slopes. Empty if none is."""
    factors = {name: groups for name in names if (groups := recipe.groups_of(name))}
    slopes = {name: len({part.number or part.power for part in recipe.parts_of(name)}) for name in names}
    empty, thin = [], []
    for cell in itertools.product(*(groups.items() for groups in factors.values())) if factors else ():
        pairs = list(zip(factors, cell, strict=True))
        inside = np.all([recipe.variables[name].values == value for name, (_, value) in pairs], axis=0)
        words = " and ".join(f"{name} {label}" for name, (label, _) in pairs)
        if not inside.any():
            empty.append(words)
            continue
        for name in (name for name in slopes if name not in factors):
            if (distinct := len(np.unique(recipe.variables[name].values[inside]))) <= slopes[name]:
                thin.append(f"the subjects with {words} have only {counted(distinct, 'value')} of {name}")
    text = "; ".join([f"no subject has {some(empty, 6).replace(', ', ', or ')}"] * bool(empty) + thin[:3])
    return text[:1].upper() + text[1:]
