"""The data behind a map: each image's mean in a place, and the curve fitted to those."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from sbios_engine.design.curves import covariates, curve_rows
from sbios_engine.design.design import Design
from sbios_engine.design.earlier import described
from sbios_engine.design.question_syntax import read_question
from sbios_engine.design.recipe import Recipe, product
from sbios_engine.errors import InputError
from sbios_engine.estimate.one_value import ValueFit
from sbios_engine.folder.stored import read_subject_table
from sbios_engine.inputs.tables.header import match_column
from sbios_engine.result.place import Place, Where, find_place
from sbios_engine.result.view import FitView
from sbios_engine.run.intake import Subjects
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.store.batches import Batches
from sbios_engine.store.cohort import Cohort

_STRIP = 4096  # voxels


@dataclass(frozen=True, eq=False)
class Curve:
    """In both tables `group` is a level of `by`, or empty, and `x` is text for a factor."""

    variable: str
    by: str | None
    place: Place
    levels: tuple[str, ...]  # of a factor, in order; empty for a number
    others: tuple[str, ...]  # the model's variables that have been adjusted for
    lines: pd.DataFrame  # group, x, fit, low, high
    points: pd.DataFrame  # subject, group, x, value, adjusted; and `unit`, which rows share, if they come in groups
    parallel: bool = False  # whether the model gives every level of `by` one shape


def subject_values(
    result: FitView, where: Where, scope: Scope = ANYWHERE, moved: Path | str | None = None
) -> pd.DataFrame:
    """A row an image. `adjusted` is less all but the variables of the exposures, or of the question.

    A covariate that has the name of one of our columns gains '_covariate'. `moved` is where the cohort now lies.
    """
    local = _Local.of(result, where, scope, moved)
    first: dict[str, object] = {"subject": local.design.subjects}
    if local.units is not None:
        first["group"] = local.units
    adjusted = local.adjusted(variables_of(result, local.design))
    last = {"value": local.values, "adjusted": adjusted, "coverage": local.coverage}
    own, columns = covariates(local.design), dict(first)
    for name in own.columns:
        free = name
        while free in columns or free in last or (free != name and free in own.columns):
            free += "_covariate"
        columns[free] = own[name].to_numpy()
    return pd.DataFrame(columns | last)


def curve(
    result: FitView,
    variable: str | None,
    where: Where,
    by: str | None = None,
    scope: Scope = ANYWHERE,
    moved: Path | str | None = None,
) -> Curve:
    """The fit along `variable`, by default the exposure's first, with the subjects' points that scatter about it."""
    local = _Local.of(result, where, scope, moved)
    design, recipe = local.design, local.design.require_recipe()
    own = [*variables_of(result, design), *recipe.variables]
    if not own:
        raise InputError("This model has only an intercept, so there is nothing to draw a curve along.", "variable")
    along = curve_rows(design, variable or next((name for name in own if name != by), own[0]), by)
    groups, group = np.array(along.groups, object), np.repeat(np.arange(len(along.groups)), along.x.shape[1])
    held = {along.variable: along.x.ravel()}
    if along.by:
        held[along.by] = np.array(list(recipe.groups_of(along.by).values()))[group]
    rows = local.rows(held, len(group))
    fit, half = local.fit.fitted(rows), local.fit.half_width(rows)
    x = np.array(along.levels, object)[along.x.astype(int)] if along.levels else along.x
    lines = pd.DataFrame({"group": groups[group], "x": x.ravel(), "fit": fit, "low": fit - half, "high": fit + half})

    points = pd.DataFrame({"subject": design.subjects, "group": groups[along.member]})
    points["x"] = covariates(design)[along.variable].to_numpy()
    points["value"], points["adjusted"] = local.values, local.adjusted(held)
    if local.units is not None:
        points["unit"] = local.units
    others = tuple(name for name in recipe.variables if name not in held)
    parallel = not any(set(held) <= {part.column for part in parts} for parts in recipe.columns)
    points = points[local.coverage > 0]
    return Curve(along.variable, along.by, local.place, along.levels, others, lines, points, parallel)


def variables_of(result: FitView, design: Design) -> list[str]:
    """Those that an answer's question names, or that a run's exposures are made of, the present exposure's first."""
    recipe = design.require_recipe()
    if recipe.mixing is not None and result.model.question:
        asked = read_question(result.model.question.text, recipe)
        names = [item.column for _, items in asked.summands for item in items] + [name for name, _ in asked.held]
    else:
        exposures = (result.exposure, *range(design.terms.n_exposures))
        names = [part.column for exposure in exposures for part in recipe.columns[exposure]]
    return list(dict.fromkeys(names))


def place_means(result: FitView, cohort: Cohort, design: Design, place: Place) -> tuple[np.ndarray, np.ndarray]:
    """Each image's mean, NaN if it has no voxel there; and the share of the voxels that it has.

    A missing voxel counts as its fitted value plus the image's mean residual at the others.
    """
    stored, batches = cohort.layout.rows_of(result.model.space.voxels[place.positions]), cohort.batches_of(design)
    order, n = np.argsort(stored), len(design.subjects)
    strips = np.array_split(order, -(-len(order) // _STRIP))
    coefficients, matrix = result.model.fits.weighted.coefficients[:, place.positions], design.matrix
    if result.settings.zero_fill:  # its fit took the gaps for zeros, so only the voxels' own means can be used
        coefficients, matrix = np.zeros((1, len(stored))), np.ones((n, 1))
        coefficients[0, order] = np.concatenate([_voxel_means(batches, stored[strip]) for strip in strips])
    total, count = np.zeros((2, n))
    for strip in strips:
        for at, values in batches.slabs(stored[strip]):
            seen = np.isfinite(values)
            expected = (matrix[at].T * (coefficients[:, strip].astype(float) @ seen)).sum(axis=0)
            total[at] += np.nansum(values, axis=0, dtype=float) - expected
            count[at] += seen.sum(axis=0)
    residuals = np.divide(total, count, out=np.full(n, np.nan), where=count > 0)
    return matrix @ coefficients.mean(axis=1, dtype=float) + residuals, count / len(stored)


@dataclass(frozen=True, eq=False)
class _Local:
    """A run's regression in one place."""

    place: Place
    design: Design
    values: np.ndarray
    coverage: np.ndarray
    units: np.ndarray | None  # each row's group, by name
    fit: ValueFit

    @classmethod
    def of(cls, result: FitView, where: Where, scope: Scope, moved: Path | str | None) -> "_Local":
        place, folder, fits = find_place(result, where), result.folder, result.model.fits
        if folder is None:
            raise InputError("This result has no folder, where a run keeps the way to its subjects' images.")
        subjects = Subjects.of(result.model, folder, scope)
        cohort = (subjects if moved is None else subjects.at(moved, scope)).open_cohort(folder, scope)
        design = described(subjects.design, cohort.table, result.settings)
        values, coverage = place_means(result, cohort, design, place)
        weights = np.ones(len(values))
        if fits.weight_range and subjects.weights is not None:
            weights = subjects.weights
        elif fits.weight_range:
            weights = read_subject_table(folder, result.model, scope)["weight"].to_numpy()
        fit = ValueFit.of(design, values, weights, fits.groups.correlation if fits.groups else 0.0)
        return cls(
            place,
            design,
            values,
            coverage,
            _unit_names(cohort, design, design.terms.sites or result.settings.groups),
            fit,
        )

    def rows(self, held: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """(count, k) at these values, and averaged over the cohort's values of the other variables."""
        recipe = self.design.require_recipe()
        if self.fit.unknown.size:  # as when a whole site lacks this place
            recipe = recipe.take(np.flatnonzero(self.coverage))
        return _mean_rows(recipe, held, count) - self.design.offsets

    def adjusted(self, kept: Collection[str]) -> np.ndarray:
        """Each image's residual, plus the fit at its own values of the `kept` variables."""
        variables, seen = self.design.require_recipe().variables, self.coverage > 0
        rows = self.rows({name: variables[name].values[seen] for name in kept}, seen.sum())
        adjusted = np.full(len(seen), np.nan)
        adjusted[seen] = self.fit.fitted(rows) + self.fit.residuals
        return adjusted


def _voxel_means(batches: Batches, rows: np.ndarray) -> np.ndarray:
    total, count = np.zeros((2, len(rows)))
    for _, values in batches.slabs(rows):
        total += np.nansum(values, axis=1, dtype=float)
        count += np.isfinite(values).sum(axis=1)
    return total / np.maximum(count, 1)


def _mean_rows(recipe: Recipe, held: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    rows = np.tile(replace(recipe, mixing=None).mean_row(dict.fromkeys(held, lambda _: 1.0)), (count, 1))
    for column, parts in enumerate(recipe.columns):
        for name, values in held.items():
            rows[:, column] *= product([part for part in parts if part.column == name], values)
    return rows if recipe.mixing is None else rows @ recipe.mixing


def _unit_names(cohort: Cohort, design: Design, column: str | None) -> np.ndarray | None:
    """As the cohort's table has them; or their numbers, if the run had another table."""
    if design.groups is None:
        return None
    cells = cohort.table.cells.loc[list(design.subjects)].reset_index(drop=True)
    if found := match_column((column or "").strip("`"), list(cells.columns)):
        names = cells[found].groupby(design.groups).transform("first")
        if names.nunique() == len(np.unique(design.groups)):
            return names.to_numpy(object)
    return (design.groups + 1).astype(str).astype(object)
