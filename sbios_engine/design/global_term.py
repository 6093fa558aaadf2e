"""The term `global`, whose values come from the images. A design is checked before those are read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sbios_engine.design.formula import GLOBAL
from sbios_engine.design.recipe import Recipe
from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.columns import Column, Variable


def global_variable(subjects: Sequence[str], means: Mapping[str, float] | None, categorical: bool) -> Variable:
    """Without `means`, it has stand-ins that no check objects to, which `unmeasured` then takes out."""
    if categorical:
        raise InputError(f"'{GLOBAL}' is each image's mean, and can't be categorical. Leave out C().", "confounders")
    note = f"'{GLOBAL}' is each image's mean over the analysis mask, allowing for its missing values."
    if means is None:
        values = np.random.default_rng(list(GLOBAL.encode())).uniform(1, 2, len(subjects))
    else:
        values = np.array([means[subject] for subject in subjects])
    return Variable(Column(GLOBAL, "numeric", 0, (), None, "each image's mean", None), values, (note,))


def unmeasured(recipe: Recipe, matrix: np.ndarray, offsets: np.ndarray) -> tuple[Recipe, np.ndarray, np.ndarray]:
    """The same, with NaN for all that came from stand-ins."""
    unknown = [any(part.column == GLOBAL for part in parts) for parts in recipe.columns]
    variable = replace(recipe.variables[GLOBAL], values=np.full(len(matrix), np.nan))
    recipe = replace(recipe, variables=recipe.variables | {GLOBAL: variable})
    return recipe, np.where(unknown, np.nan, matrix), np.where(unknown, np.nan, offsets)
