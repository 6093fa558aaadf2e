"""The mean design row at given values of an exposure."""

from contextlib import suppress

import numpy as np

from sbios_engine.design.recipe import Recipe
from sbios_engine.design.terms import Terms
from sbios_engine.errors import InputError

_POINTS, _CURVED_POINTS = 101, 2001


def profiles_of(recipe: Recipe, n_exposures: int, offsets: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """`Terms.profiles`."""
    profiles = {}
    for name, parts in zip(recipe.names[:n_exposures], recipe.columns, strict=False):
        if len(parts) == 1 and parts[0].level is None and parts[0].power == 1:
            values = _grid(recipe, parts[0].column)
            profiles[name] = values, recipe.rows_along(parts[0].column, values) - offsets
    return profiles


def _grid(recipe: Recipe, column: str) -> np.ndarray:
    """Values across the column's range, so close that the design is straight between them."""
    low, high = recipe.range_of(column)
    functions = {part.predictor.function for part in recipe.parts_of(column)}
    values = np.linspace(low, high, _POINTS if functions == {""} else _CURVED_POINTS)
    if functions & {"log", "sqrt"}:  # which bend most near 0
        return np.union1d(values, np.geomspace(low or 1e-12 * high, high, _CURVED_POINTS))
    return values


def design_rows(terms: Terms, exposure: int, values: tuple[float, float]) -> np.ndarray:
    """The mean design row (2, k) at two values of an exposure, with the other covariates as they are."""
    name = terms.names[exposure]
    if name not in terms.profiles:
        raise InputError(f"--change needs an exposure that is a numeric column, and {name} is not one.", "change")
    grid, rows = terms.profiles[name]
    if len(grid) < _POINTS:
        if tuple(grid) != tuple(values):
            raise InputError(f"This --change needs the subjects' {name}, which is in the run's folder work/.", "change")
        return rows
    if min(values) < grid[0] or max(values) > grid[-1]:
        raise InputError(f"--change must lie within the range of {name}: {grid[0]:g} to {grid[-1]:g}.", "change")
    return np.stack([np.interp(values, grid, column) for column in rows.T], axis=1)


def profiles_at(terms: Terms, values: tuple[float, float] | None) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Cut the profiles down to these two values, or to none where they are out of range or need a withheld map."""
    profiles = dict.fromkeys(terms.profiles, (np.empty(0), np.empty((0, len(terms.names)))))
    if values is None:
        return profiles
    for name in profiles:
        with suppress(InputError):
            rows = design_rows(terms, terms.names.index(name), values)
            if np.allclose(rows[:, list(terms.withheld)], 0):
                profiles[name] = np.array(values), rows
    return profiles
