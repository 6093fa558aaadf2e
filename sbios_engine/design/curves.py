"""The design's rows along a variable, for fitted curves, and the subjects' own variables to draw beside them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sbios_engine.design.design import Design
from sbios_engine.design.recipe import Recipe
from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.header import match_column

_POINTS = 101


@dataclass(frozen=True, eq=False)
class Curves:
    """G groups' curves at m points. A row times the coefficients is the fitted mean image there."""

    variable: str
    by: str | None
    groups: tuple[str, ...]  # (G,) one empty name, if there is no `by`
    levels: tuple[str, ...]  # (m,) of a factor; empty for a number
    x: np.ndarray  # (G, m) the variable's values, or the numbers of its levels
    rows: np.ndarray  # (G, m, k) over the columns of `Design.matrix`
    member: np.ndarray  # (n,) each subject's group


def curve_rows(design: Design, variable: str, by: str | None = None) -> Curves:
    """Across each group's own range. Every other covariate is averaged over the whole cohort."""
    recipe = design.require_recipe()
    variable = _named(variable, recipe, "variable")
    values, levels = recipe.variables[variable].values, recipe.levels_of(variable)
    held: dict[str, dict[str, float]] = {"": {}}
    member = np.zeros(len(values), int)
    if by is not None:
        by = _named(by, recipe, "by")
        groups = _groups(recipe, variable, by)
        held = {name: {by: value} for name, value in groups.items()}
        member = np.searchsorted(list(groups.values()), recipe.variables[by].values)
    if levels:
        x = np.tile(np.arange(len(levels), dtype=float), (len(held), 1))
    else:
        own = [values[member == group] for group in range(len(held))]
        x = np.array([np.linspace(one.min(), one.max(), _POINTS) for one in own])
    rows = np.array([recipe.rows_along(variable, at, others) for at, others in zip(x, held.values(), strict=True)])
    return Curves(variable, by, tuple(held), levels, x, rows - design.offsets, member)


def covariates(design: Design) -> pd.DataFrame:
    """The model's variables, indexed by subject. Levels are text, and a date is the days that it was fitted as."""
    columns = {}
    for name, variable in design.require_recipe().variables.items():
        levels = np.array(variable.column.levels, dtype=object)
        columns[name] = levels[variable.values.astype(int)] if len(levels) else variable.values
    return pd.DataFrame(columns, index=pd.Index(design.subjects, name="subject"))


def _named(name: str, recipe: Recipe, field: str) -> str:
    known = list(recipe.variables)
    if found := match_column(name, known) or match_column(name.strip("`"), known):
        return found
    raise InputError(f"The model has no variable '{name}'. It has: {some(known, 30) or 'none'}.", field)


def _groups(recipe: Recipe, variable: str, by: str) -> dict[str, float]:
    able = [name for name in recipe.variables if name != variable and recipe.groups_of(name)]
    if by not in able:
        raise InputError(
            f"Curves of {variable} can be drawn by another variable that has levels or just two values, and '{by}' is "
            f"not one. This model has: {some(able, 30) or 'none'}.",
            "by",
        )
    return recipe.groups_of(by)
