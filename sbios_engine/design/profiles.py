"""The mean design row at given values of an exposure."""

import numpy as np

from sbios_engine.design.terms import Terms
from sbios_engine.errors import InputError


def design_rows(terms: Terms, exposure: int, values: tuple[float, float]) -> np.ndarray:
    """The mean design row (2, k) at two values of an exposure, with the other covariates as they are."""
    name = terms.names[exposure]
    if name not in terms.profiles:
        raise InputError(f"--change needs an exposure that is a numeric column, and {name} is not one.", "change")
    grid, rows = terms.profiles[name]
    if min(values) < grid[0] or max(values) > grid[-1]:
        raise InputError(f"--change must lie within the range of {name}: {grid[0]:g} to {grid[-1]:g}.", "change")
    return np.stack([np.interp(values, grid, column) for column in rows.T], axis=1)
