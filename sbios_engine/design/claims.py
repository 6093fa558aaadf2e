"""A question in words: what each of its rows means, and what a finding would claim."""

from collections.abc import Sequence

from sbios_engine.design.contrasts import term_of
from sbios_engine.design.meanings import joined, phrase
from sbios_engine.design.parts import Part
from sbios_engine.design.question_syntax import Asked, Item, Product, WeightedSum, sum_text
from sbios_engine.design.recipe import Recipe

_FROM_ZERO = {0: "differs from 0", 1: "is above 0", -1: "is below 0"}


def product_meaning(items: Product, recipe: Recipe, against: Product = ()) -> str:
    """Each level is compared with its variable's in `against`, or else with the reference."""
    others = {item.column: recipe.levels_of(item.column)[item.level] for item in against if item.level is not None}
    return joined([phrase(_part(one, recipe), recipe.variables[one.column], others.get(one.column)) for one in items])


def sum_meaning(summands: WeightedSum, recipe: Recipe) -> str:
    if len(summands) == 1 and summands[0][0] == 1:
        return product_meaning(summands[0][1], recipe)
    if sides := _two_sides(summands):
        return product_meaning(sides[0], recipe, sides[1])
    return f"for {sum_text(summands, recipe)}"


def conditions(asked: Asked, averaged: Sequence[str]) -> str:
    """What follows a meaning: where the effect is measured, and what it is averaged over."""
    where = f",{_where(asked)}" if asked.held else ""
    return where + (f", averaged over this cohort's {' and '.join(averaged)}" if averaged else "")


def claim(asked: Asked, summands: WeightedSum, averaged: Sequence[str], recipe: Recipe) -> str:
    """`summands` are balanced; a joint test has none."""
    where = f" ({_where(asked).strip()})" if asked.held else ""
    return _claim(asked, summands, recipe) + (" on average" if averaged else "") + where


def _where(asked: Asked) -> str:
    return " where " + " and ".join(f"{name} is {value}" for name, value in asked.held) if asked.held else ""


def _claim(asked: Asked, summands: WeightedSum, recipe: Recipe) -> str:
    if asked.kind == "intercept":
        return f"the mean {_FROM_ZERO[asked.side]}"
    items, side = asked.first, asked.side
    name = items[0].column
    if asked.kind == "nonlinear":
        shape = {0: "is not a straight line", 1: "curves upwards", -1: "curves downwards"}[side]
        return f"the effect of {name} {shape}"
    if asked.kind == "change":
        verb = {0: "change", 1: "rise", -1: "fall"}[side]
        return f"the images {verb} from {name} {asked.span[0]} to {asked.span[1]}"
    sides = _two_sides(summands)
    if sides and len(items) == 1:
        first, second = (recipe.levels_of(name)[one[0].level or 0] for one in sides)
        if side:
            return f"the images are {'higher' if side > 0 else 'lower'} for {name} {first} than {second}"
        return f"the images differ between {name} {first} and {second}"
    whole_term = asked.summands == ((1, items),) and not any(item.number for item in items)
    if whole_term and not side:
        return _term_claim(items, recipe)
    if whole_term and len(items) == 1 and items[0].power == 1 and not items[0].predictor.size:
        return f"the images {'rise' if side > 0 else 'fall'} with {items[0].predictor.name}"
    return f"the contrast {sum_text(summands, recipe)} {_FROM_ZERO[side]}"


def _term_claim(items: Product, recipe: Recipe) -> str:
    # Numbers come first, as it is a slope that is said to differ by group.
    ordered = sorted(items, key=lambda item: bool(recipe.levels_of(item.column)))
    names = [item.column if item.predictor.size else term_of((item,)).name for item in ordered]
    by_level = bool(recipe.levels_of(ordered[-1].column))
    if len(names) == 1:
        return f"the images differ by {names[0]}" if by_level else f"the images are associated with {names[0]}"
    effect = f"the effect of {names[0]}" if len(names) == 2 else f"the interaction of {' and '.join(names[:-1])}"
    return f"{effect} {'differs by' if by_level else 'changes with'} {names[-1]}"


def _two_sides(summands: WeightedSum) -> tuple[Product, Product] | None:
    """(a, b), if the sum is a − b and those differ only in one factor's level."""
    if sorted(weight for weight, _ in summands) != [-1, 1]:
        return None
    (_, second), (_, first) = sorted(summands, key=lambda summand: summand[0])
    differing = set(first) ^ set(second)
    of_one_factor = len({item.column for item in differing}) == 1 and all(one.level is not None for one in differing)
    return (first, second) if of_one_factor else None


def _part(item: Item, recipe: Recipe) -> Part:
    knots = next((part.knots for part in recipe.parts_of(item.column) if part.predictor == item.predictor), ())
    return Part(item.predictor, item.power, item.level, item.number, knots=knots)
