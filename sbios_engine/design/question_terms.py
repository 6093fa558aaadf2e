"""Which of the model's terms a question is about, and which other variables its answer depends on."""

from dataclasses import replace
from fractions import Fraction

from sbios_engine.design.contrasts import columns_asked, term_of, value_of
from sbios_engine.design.formula import Predictor, Term
from sbios_engine.design.question_syntax import Asked, Item, Product, sum_text
from sbios_engine.design.recipe import Recipe
from sbios_engine.errors import InputError


def resolved(asked: Asked, recipe: Recipe) -> Asked:
    """`asked` in the model's own terms, or the reason why the model has no answer."""
    if asked.kind == "nonlinear":
        name = asked.first[0].column
        if not is_curved(name, recipe) or Predictor(name) not in {p.predictor.straight for p in recipe.parts_of(name)}:
            raise InputError(f"nonlinear() needs a spline or powers of '{name}' in the model, such as spline({name}).")
        return replace(asked, summands=((asked.summands[0][0], (Item(Predictor(name)),)),))
    if asked.kind != "sum":
        return asked
    asked = replace(
        asked, summands=tuple((weight, _in_model(items, asked, recipe)) for weight, items in asked.summands)
    )
    if asked.summands != ((1, asked.first),):
        _check_sum(asked, recipe)
    return asked


def _in_model(items: Product, asked: Asked, recipe: Recipe) -> Product:
    """Where the model has only spline(age) or log(age), 'age' means that, unless its slope is asked for."""
    term = term_of(items)
    if len(term.columns) < len(items):
        raise InputError(f"'{term.name}' names a variable twice.")
    for item in items:
        if item.number > item.predictor.size:
            raise InputError(f"{item.predictor.name} has no column {item.number}.")
    if any(term.key == one.key for one in recipe.terms):
        return items
    alike = [one for one in recipe.terms if _stands_for(term, one)]
    if not alike:
        raise InputError(f"'{term.name}' is not a term of the model.")
    if asked.average or len(alike) > 1 or any(name in term.columns for name, _ in asked.held):
        return items
    fitted = {predictor.column: predictor for predictor, _ in alike[0].factors}
    return tuple(replace(item, predictor=fitted[item.column]) for item in items)


def _stands_for(typed: Term, fitted: Term) -> bool:
    plain = {(Predictor(predictor.column), 1) for predictor, power in fitted.factors if power == 1}
    same_columns = sorted(typed.columns) == sorted(predictor.column for predictor, _ in fitted.factors)
    return same_columns and typed.key <= fitted.key | plain


def _check_sum(asked: Asked, recipe: Recipe) -> None:
    for _, items in asked.summands:
        if len(columns := columns_asked(items, recipe)) > 1:
            example = sum_text(((Fraction(1), columns[0]),), recipe)
            raise InputError(
                f"'{term_of(items).name}' has {len(columns)} columns. In a sum, name each, as in {example}."
            )
    terms = [term_of(items) for _, items in asked.summands]
    for lower, higher in ((a, b) for a in terms for b in terms if a.key != b.key):
        if set(lower.columns) <= set(higher.columns):
            raise InputError(
                f"A sum of '{lower.name}' and '{higher.name}' would depend on how the model is coded. Say where the "
                "effect is measured instead, as in age at sex=F or age from 50 to 60."
            )


def held_values(asked: Asked, recipe: Recipe) -> dict[str, float]:
    """What follows 'at'."""
    held, partners = {}, depends_on(asked, recipe)
    for name, text in asked.held:
        if name in held:
            raise InputError(f"'{name}' is given two values.")
        if asked.kind == "intercept":
            raise InputError(f"'intercept' is the whole cohort's mean. For the mean at one {name}, fit those subjects.")
        if name not in partners:
            effect = sum_text(asked.summands, recipe)
            raise InputError(f"The model gives {effect} the same effect at every '{name}', as no term lets it differ.")
        held[name] = value_of(name, text, recipe)
    return held


def depends_on(asked: Asked, recipe: Recipe) -> list[str]:
    """The variables that the effect asked for varies with, which may include its own."""
    found = set()
    for _, items in asked.summands:
        for term in recipe.terms:
            if all(_contributes(term, item, asked) for item in items):
                found |= set(term.columns) - {item.column for item in items}
                found |= {item.column for item in items if asked.kind == "sum" and _varies(term, item)}
    return [name for name in recipe.variables if name in found]


def is_curved(name: str, recipe: Recipe) -> bool:
    return any(_bends(term, name) for term in recipe.terms)


def _bends(term: Term, name: str) -> bool:
    own = [(predictor, power) for predictor, power in term.factors if predictor.column == name]
    return own not in ([], [(Predictor(name), 1)], [(Predictor(name, "poly", 1), 1)])


def _contributes(term: Term, item: Item, asked: Asked) -> bool:
    if asked.kind == "nonlinear":
        return _bends(term, item.column)
    if item.predictor.size or (not item.predictor.function and item.power == 1):
        return item.column in term.columns
    return dict(term.factors).get(item.predictor, 0) >= item.power


def _varies(term: Term, item: Item) -> bool:
    """Whether what the term adds to the item's effect changes along the item's own variable."""
    if item == Item(Predictor(item.column)):
        return _bends(term, item.column)
    return dict(term.factors).get(item.predictor, 0) > item.power
