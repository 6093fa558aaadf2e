"""The subjects' values in a place, along one of the model's variables."""

from dataclasses import dataclass

import pandas as pd

from sbios_engine.design.recipe import Recipe
from sbios_engine.errors import InputError
from sbios_engine.result.place import Where
from sbios_engine.result.result import Result
from sbios_engine.run.answering import design_of
from sbios_engine.scope import Scope
from sbios_engine.studies.values import Curve, curve, subject_values, variables_of


@dataclass(frozen=True)
class Axes:
    variable: str
    by: str | None


@dataclass(frozen=True, eq=False)
class Plotted:
    curve: Curve
    variables: list[str]  # all that the model has
    groupings: list[str]  # those of the others that have levels, or just two values
    is_date: bool


def plotted(result: Result, where: Where, wanted: Axes | None, scope: Scope) -> Plotted | pd.Series:
    """With no axes `wanted`, those that the result is about. A model with no variable has only the values."""
    if result.folder is None:
        raise InputError("This result has no folder, and so no subjects.")
    design = design_of(result.folder, scope)
    recipe = design.require_recipe()
    if not recipe.variables:
        return subject_values(result, where, scope)["value"].dropna()
    axes = wanted or _usual(variables_of(result, design) or list(recipe.variables), recipe)
    groupings = [name for name in recipe.variables if name != axes.variable and recipe.groups_of(name)]
    found = curve(result, axes.variable, where, axes.by if axes.by in groupings else None, scope)
    return Plotted(found, list(recipe.variables), groupings, recipe.variables[axes.variable].origin is not None)


def _usual(named: list[str], recipe: Recipe) -> Axes:
    """The first variable, and the first other that interacts with it. Of those two, a number goes along the axis."""
    first = named[0]
    partners = {column for term in recipe.terms if first in term.columns for column in term.columns}
    for other in (name for name in named[1:] if name in partners):
        if recipe.groups_of(other):
            return Axes(first, other)
        if recipe.groups_of(first):
            return Axes(other, first)
    return Axes(first, None)
