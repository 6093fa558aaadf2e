"""A coefficient in words, such as 'per unit of age, where sex is F'."""

from collections.abc import Sequence

import numpy as np

from sbios_engine.design.parts import Part, centre_of
from sbios_engine.design.recipe import Recipe
from sbios_engine.inputs.tables.columns import Variable


def column_meaning(parts: Sequence[Part], recipe: Recipe) -> str:
    if not parts:
        return "the mean over subjects" + (", with the confounders at their means" if len(recipe.terms) > 1 else "")
    text = joined([phrase(part, recipe.variables[part.column]) for part in parts])
    condition = column_condition(parts, recipe)
    return f"{text}, where {condition}" if condition else text


def column_condition(parts: Sequence[Part], recipe: Recipe) -> str:
    """Such as 'sex is F': a coefficient is the effect where every higher term that contains it vanishes."""
    if not parts:
        return ""
    own = {part.predictor.straight: part.power for part in parts}
    higher = [dict(term.straight.factors) for term in recipe.terms]
    higher = [powers for powers in higher if all(powers.get(one, 0) >= power for one, power in own.items())]
    held = dict.fromkeys(one.column for powers in higher for one, power in powers.items() if power > own.get(one, 0))
    return " and ".join(f"{name} is {_centre(recipe.variables[name])}" for name in held)


def joined(phrases: Sequence[str]) -> str:
    """The meaning of a product, from those of its parts."""
    return phrases[0] if len(phrases) == 1 else f"the change in the effect {', '.join(phrases)}"


def phrase(part: Part, variable: Variable, against: str | None = None) -> str:
    """A level is compared with `against`, or else with the reference."""
    if part.level is not None:
        return f"for {part.column} {variable.column.levels[part.level]} against {against or variable.column.reference}"
    if part.predictor.function == "spline" and not np.isnan(variable.values).any():
        # The outer knots are two subjects' own values, and meanings are shared.
        knot = f"knot {part.number} (about {variable.roughly(part.knots[part.number])})"
        return (
            f"for {part.column} at {'its highest' if part.number == part.predictor.size else knot} against its lowest"
        )
    if part.predictor.function or (part.power > 1 and variable.unit == "unit"):
        return f"per unit of {part.name(variable)}"
    if part.power > 1:
        return f"per {variable.unit}^{part.power} of {part.column}"
    values = np.unique(variable.values[np.isfinite(variable.values)])
    if variable.unit == "unit" and len(values) == 2 and values[1] - values[0] == 1:
        return f"for {part.column} {variable.shown(values[1])} against {variable.shown(values[0])}"
    return f"per {variable.unit} of {part.column}"


def _centre(variable: Variable) -> str:
    if variable.column.reference is not None:
        return variable.column.reference
    centre = centre_of(variable)
    if np.isnan(centre):  # of images that are yet to be read
        return "at its mean"
    return variable.shown(centre) if centre == variable.values.min() else f"at its mean ({variable.shown(centre, 4)})"
