"""The rows that a question asks for.

Each is a difference or a slope of the fitted mean, averaged over the subjects. So it is the same however the model's
columns are coded, and the centring of those columns cancels.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from sbios_engine.design.formula import Predictor, Term
from sbios_engine.design.parts import Part
from sbios_engine.design.question_syntax import Item, Product, WeightedSum, sum_text
from sbios_engine.design.recipe import Recipe, Substitute, held_at, product
from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import some

_BEYOND = 0.1  # how far outside a variable's range a question may go, as a share of that range


def term_of(items: Product) -> Term:
    return Term(tuple((item.predictor, item.power) for item in items))


def value_of(name: str, text: str, recipe: Recipe) -> float:
    """A level's number, or a value that the data bear on."""
    if levels := recipe.levels_of(name):
        return float(levels.index(text))
    variable, (low, high) = recipe.variables[name], recipe.range_of(name)
    try:
        is_date = variable.origin is not None and text.count("-") == 2
        value = np.datetime64(text, "D").astype(float) - variable.origin if is_date else float(text)
    except ValueError:
        raise InputError(f"'{text}' is not a value of {name}.") from None
    if not low - _BEYOND * (high - low) <= value <= high + _BEYOND * (high - low):
        raise InputError(
            f"{name}={text} lies far outside the subjects' range, {variable.shown(low)} to {variable.shown(high)}."
        )
    for part in recipe.parts_of(name):
        if not part.predictor.is_defined_at(np.array(value)):
            raise InputError(f"{part.predictor.name} is not defined at {name}={text}.")
    return float(value)


def columns_asked(items: Product, recipe: Recipe) -> list[Product]:
    """The product once for each of its columns: a factor at every level but the reference, a spline at every curve."""
    choices = []
    for item in items:
        column = recipe.variables[item.column].column
        if column.levels and item.level is None:
            others = [i for i, level in enumerate(column.levels) if level != column.reference]
            choices.append([replace(item, level=i) for i in others])
        elif item.predictor.size and not item.number:
            choices.append([replace(item, number=i + 1) for i in range(item.predictor.size)])
        else:
            choices.append([item])
    return list(itertools.product(*choices))


def balanced(summands: WeightedSum, recipe: Recipe) -> WeightedSum:
    """The sum with each factor's weights adding up to 0. One of two levels, named alone, is set against the other."""
    for name in dict.fromkeys(item.column for _, items in summands for item in items if item.level is not None):
        alike: dict[frozenset[Item], list[tuple[Fraction, Product]]] = defaultdict(list)
        for weight, items in summands:
            if any(item.column == name for item in items):
                alike[frozenset(item for item in items if item.column != name)].append((weight, items))
        for own in alike.values():
            total, (weight, items) = sum(weight for weight, _ in own), own[0]
            other = tuple(_other_level(item) if item.column == name else item for item in items)
            if len(own) == 1 and len(recipe.levels_of(name)) == 2:
                summands = (*summands, (-weight, other))
            elif total:
                example = sum_text(((Fraction(1), items), (Fraction(-1), other)), recipe)
                raise InputError(
                    f"The weights of the levels of '{name}' add up to {float(total):g}. They must add up to 0, or the "
                    f"answer would depend on the reference level. Name both sides, as in {example}."
                )
    return summands


def _other_level(item: Item) -> Item:
    return replace(item, level=0 if item.level else 1)


def product_row(items: Product, held: Mapping[str, float], recipe: Recipe) -> np.ndarray:
    """The effect of one column's product. A level's is against the reference, which cancels in a balanced sum."""
    substitutes = {name: held_at(value) for name, value in held.items()}
    for item in items:
        own = recipe.variables[item.column]
        values = np.array([held[item.column]]) if item.column in held else own.values
        if item.level is not None:
            reference = own.column.levels.index(str(own.column.reference))
            substitutes[item.column] = _weighted([item.level, reference], [1, -1])
        elif item.number:
            substitutes[item.column] = _coefficient(item, recipe)
        elif item == Item(Predictor(item.column)):
            substitutes[item.column] = _slope(values)
        else:
            substitutes[item.column] = _derivative(item, values)
    with np.errstate(divide="ignore", invalid="ignore"):
        row = recipe.mean_row(substitutes)
    if not np.isfinite(row).all():
        raise InputError("A square root has no slope at 0. Ask for the change from one value to another.")
    _check_answerable([item.column for item in items], substitutes, recipe)
    return row


def weighted_row(
    name: str, values: Sequence[float], weights: Sequence[float], held: Mapping[str, float], recipe: Recipe
) -> np.ndarray:
    """The sum of the fitted means at a variable's `values`, times `weights` that add up to 0."""
    substitutes = {other: held_at(at) for other, at in held.items()} | {name: _weighted(values, weights)}
    _check_answerable([name], substitutes, recipe)
    return recipe.mean_row(substitutes)


def _check_answerable(names: Sequence[str], substitutes: Mapping[str, Substitute], recipe: Recipe) -> None:
    """Refuse an effect of these variables that this fit's subjects can't give."""
    if all(name in recipe.site_level for name in names):
        raise InputError(
            f"'{names[0]}' hardly varies within the sites in '{recipe.site_level[names[0]]}', and this fit does not "
            "take the sites as its independent units. Fit a model with it as the exposure."
        )
    if not recipe.is_estimable(substitutes):
        raise InputError(
            f"It needs a combination of levels that too few subjects have, which is why "
            f"{some(map(recipe.name_of, recipe.left_out), 3)} was left out. Ask it at a level that has them, or fit "
            "a model without that interaction."
        )


def bends(name: str, held: Mapping[str, float], recipe: Recipe) -> dict[float, np.ndarray]:
    """At enough values to fix the curve's shape, how far it lies below the straight line between its ends."""
    parts, (low, high) = recipe.parts_of(name), recipe.range_of(name)
    knots = [knot for part in parts for knot in part.knots[1:-1] if low < knot < high]
    count = len({(part.predictor, part.power, part.number) for part in parts}) - 1
    rows = {}
    for value in dict.fromkeys([*knots, *np.linspace(low, high, count + 2)[1:-1].tolist()]):
        share = (value - low) / (high - low)
        rows[value] = weighted_row(name, [low, value, high], [1 - share, -1, share], held, recipe)
    return rows


def _weighted(values: Sequence[float], weights: Sequence[float]) -> Substitute:
    def total(parts: Sequence[Part]) -> float:
        each = product(parts, np.array(values, dtype=float)) * weights
        return 0.0 if abs(each.sum()) <= 1e-13 * np.abs(each).sum() else float(each.sum())

    return total


def _coefficient(item: Item, recipe: Recipe) -> Substitute:
    """Of one of a spline's or a polynomial's curves, in the curve that passes through the fit at the knots."""
    curves = {part.number: part for part in recipe.parts_of(item.column) if part.predictor == item.predictor}
    knots = np.array(curves[1].knots)
    basis = np.column_stack([np.ones(len(knots)), *(curves[i + 1].curve(knots) for i in range(len(curves)))])
    weights = np.linalg.inv(basis)[item.number]
    return _weighted(knots.tolist(), (weights - weights.mean()).tolist())


def _slope(values: np.ndarray) -> Substitute:
    def slope(parts: Sequence[Part]) -> np.ndarray | float:
        return sum(part.slope(values) * product([*parts[:i], *parts[i + 1 :]], values) for i, part in enumerate(parts))

    return slope


def _derivative(item: Item, values: np.ndarray) -> Substitute:
    """The coefficient of the item's power, were its predictor centred at `values`."""

    def derivative(parts: Sequence[Part]) -> np.ndarray | float:
        own = next((part for part in parts if part.predictor == item.predictor and part.power >= item.power), None)
        if own is None:
            return 0.0
        lowered = [replace(part, power=part.power - item.power) if part is own else part for part in parts]
        return math.comb(own.power, item.power) * product(lowered, values)

    return derivative


def independent(rows: np.ndarray, spreads: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """(`rows` without their rounding errors, those that don't follow from earlier ones). `spreads` are the columns'."""
    scaled = rows / spreads
    rows = np.where(np.abs(scaled) > 1e-11 * np.abs(scaled).max(axis=1, keepdims=True), rows, 0.0)
    kept: list[int] = []
    basis = np.empty((0, rows.shape[1]))
    for i, row in enumerate(scaled):
        rest = row - (basis @ row) @ basis
        rest -= (basis @ rest) @ basis
        if np.linalg.norm(rest) > 1e-8 * np.linalg.norm(row):
            kept.append(i)
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return rows, kept
