"""What can be asked of a fitted model, as rows over its coefficients. See docs/questions.md."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from sbios_engine.design import claims, contrasts
from sbios_engine.design.contrasts import balanced, columns_asked, product_row, value_of
from sbios_engine.design.design import Design
from sbios_engine.design.disclosure import lone_subjects
from sbios_engine.design.exposures import with_exposures
from sbios_engine.design.formula import Predictor, Term
from sbios_engine.design.meanings import column_meaning
from sbios_engine.design.question_syntax import Asked, Item, Kind, Product, WeightedSum, read_question, spelt, sum_text
from sbios_engine.design.question_terms import depends_on, held_values, is_curved, resolved
from sbios_engine.design.recipe import Recipe
from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.tables.cells import some

_ONE = Fraction(1)
MOST_PAIRED_LEVELS = 25  # each of their 300 pairs is a run of its own


@dataclass(frozen=True, eq=False)
class Question:
    """Whether q independent weighted sums of the coefficients are 0."""

    text: str  # its usual spelling, which parses to the same question; one of several pairs parses to that pair alone
    matrix: np.ndarray  # (q, k) over the columns of `Design.matrix`
    names: tuple[str, ...]  # (q,)
    meanings: tuple[str, ...]  # (q,) as `Terms.meanings`
    side: int  # 1 for > 0, -1 for < 0, and 0 for either
    joint: bool
    is_difference: bool  # of levels, or a mean, so that Cohen's d makes sense
    claim: str  # follows 'No evidence that', and comes before 'at 17 voxels'
    family: int = 1  # how many questions to correct across


def parse_question(text: str, design: Design) -> list[Question]:
    """One question, or one for each of pairs(...)."""
    recipe = design.require_recipe()
    try:
        asked = read_question(text, recipe)
        each = _pairs(asked, recipe) if asked.kind == "pairs" else [resolved(asked, recipe)]
        return [replace(_question(one, design, recipe), family=len(each)) for one in each]
    except InputError as error:
        offers = listing(f"{heading}: {some(texts, 12)}" for heading, texts in askable(design).items())
        raise InputError(f"Can't answer '{text[:200]}'. {error} This model can be asked:{offers}", "ask") from None


def askable(design: Design) -> dict[str, list[str]]:
    """Ready-made questions, under those headings that have any."""
    recipe = design.require_recipe()
    terms = [Asked("sum", _alone(_items(term))) if term.factors else Asked("intercept") for term in recipe.terms]
    factors = [name for name in recipe.variables if 2 < len(recipe.levels_of(name)) <= MOST_PAIRED_LEVELS]
    pairs = [_about("pairs", name) for name in factors if _has_answer(_about("sum", name), design, recipe)]
    slopes, shapes = [], []
    for name in (name for name in recipe.variables if not recipe.groups_of(name)):
        slope, curved = _about("sum", name), is_curved(name, recipe)
        for other in depends_on(slope, recipe):
            slopes += [replace(slope, held=((other, group),), average=curved) for group in recipe.groups_of(other)]
        if curved:
            shapes += [_about("nonlinear", name), replace(_about("change", name), span=_quartiles(name, recipe))]
    found = {"Terms": terms, "Pairs": pairs, "Slopes by group": slopes, "Shape": shapes}
    texts = {
        heading: [spelt(one, recipe) for one in each if one.kind == "pairs" or _has_answer(one, design, recipe)]
        for heading, each in found.items()
    }
    return {heading: each for heading, each in texts.items() if each}


def reparametrised(design: Design, question: Question) -> tuple[Design, np.ndarray]:
    """(the same model with the question's rows as its exposures, T (k, k) such that new coefficients = T @ old)."""
    term = question.text if question.joint else question.names[0]
    return with_exposures(design, question.matrix, term, question.names, question.meanings)


def _question(asked: Asked, design: Design, recipe: Recipe) -> Question:
    held = held_values(asked, recipe)
    averaged = [name for name in depends_on(asked, recipe) if name not in held]
    summands: WeightedSum = ()
    unsided = spelt(replace(asked, side=0), recipe)
    if asked.kind == "intercept":
        rows = {"intercept": (np.array(design.terms.names) == "intercept", column_meaning((), recipe))}
    elif asked.kind == "change":
        name = asked.first[0].column
        row = contrasts.weighted_row(name, [value_of(name, text, recipe) for text in asked.span], [-1, 1], held, recipe)
        rows = {unsided: (row, f"for {name} {asked.span[1]} against {asked.span[0]}")}
    elif asked.kind == "nonlinear":
        rows = _bends(asked.first[0].column, held, recipe)
    elif len(columns := columns_asked(asked.first, recipe)) > 1:
        rows = {
            _name(asked, _alone(items), recipe): (
                product_row(items, held, recipe),
                claims.product_meaning(items, recipe),
            )
            for items in columns
        }
    else:
        summands = balanced(tuple((weight, _one_column(items, recipe)) for weight, items in asked.summands), recipe)
        row = _total(summands, held, recipe)
        rows = {_name(asked, summands, recipe): (row, claims.sum_meaning(summands, recipe))}

    matrix = np.array([row for row, _ in rows.values()], dtype=float)
    matrix, kept = contrasts.independent(matrix, np.linalg.norm(design.matrix, axis=0))
    if not kept:
        raise InputError("Its two sides are the same, so it is 0 whatever the images hold.")
    if design.has_lone and len(lone := lone_subjects(design.matrix, matrix[kept])):
        raise InputError(
            f"Its maps would give back the image of {some(design.subjects[row] for row in lone)}, whom the model sets "
            "apart from all others, as a level of their own does. Fit again with them in --exclude, or merge levels."
        )
    if len(kept) > 1 and asked.side:
        raise InputError(f"'{unsided}' is a joint test of {len(kept)} columns, which has no sign for > 0 or < 0.")
    names, meanings = list(rows), [meaning + claims.conditions(asked, averaged) for _, meaning in rows.values()]
    if averaged:  # a column's own name is kept for its own coefficient
        names = [f"{name} on average" if name in recipe.names else name for name in names]
    if asked.kind == "nonlinear" and len(kept) == 1:
        names[kept[0]] = unsided
    return Question(
        text=spelt(asked, recipe),
        matrix=matrix[kept],
        names=tuple(names[i] for i in kept),
        meanings=tuple(meanings[i] for i in kept),
        side=asked.side,
        joint=len(kept) > 1,
        is_difference=len(kept) == 1 and _is_difference(asked, recipe),
        claim=claims.claim(asked, summands, averaged, recipe),
    )


def _total(summands: WeightedSum, held: Mapping[str, float], recipe: Recipe) -> np.ndarray:
    each = np.array([float(weight) * product_row(items, held, recipe) for weight, items in summands])
    return np.where(np.abs(each.sum(axis=0)) > 1e-13 * np.abs(each).sum(axis=0), each.sum(axis=0), 0.0)


def _bends(name: str, held: Mapping[str, float], recipe: Recipe) -> dict[str, tuple[np.ndarray, str]]:
    rows = {}
    for i, (value, row) in enumerate(contrasts.bends(name, held, recipe).items(), 1):
        where = recipe.variables[name].roughly(value)
        rows[f"nonlinear({name})[{i}]"] = (
            row,
            f"for the line between the curve's ends against the curve at {name} about {where}",
        )
    return rows


def _name(asked: Asked, summands: WeightedSum, recipe: Recipe) -> str:
    return spelt(replace(asked, summands=summands, side=0), recipe)


def _one_column(items: Product, recipe: Recipe) -> Product:
    """Of two levels, the later is set against the earlier, whichever is the reference."""
    (column,) = columns_asked(items, recipe)
    unnamed = {item.column for item in items if item.level is None and recipe.levels_of(item.column)}
    return tuple(replace(item, level=1) if item.column in unnamed else item for item in column)


def _pairs(asked: Asked, recipe: Recipe) -> list[Asked]:
    (item,) = asked.first
    if item != Item(Predictor(item.column)) or not recipe.levels_of(item.column):
        raise InputError(f"pairs() needs a categorical variable, and '{sum_text(asked.summands, recipe)}' is not one.")
    if asked.side:
        raise InputError("pairs() has no sign for > 0 or < 0. Name the one pair.")
    if (count := len(recipe.levels_of(item.column))) > MOST_PAIRED_LEVELS:
        raise InputError(
            f"{item.column} has {count:,} levels, and so {math.comb(count, 2):,} pairs, each of which would be a run "
            f"of its own. pairs() takes at most {MOST_PAIRED_LEVELS} levels. Ask for the joint test, or name the "
            "pairs that matter."
        )
    levels = [(replace(item, level=i),) for i in range(count)]
    return [replace(asked, kind="sum", summands=((_ONE, a), (-_ONE, b))) for a, b in itertools.combinations(levels, 2)]


def _is_difference(asked: Asked, recipe: Recipe) -> bool:
    if asked.kind == "nonlinear":
        return False
    for item in (item for _, items in asked.summands for item in items if not recipe.levels_of(item.column)):
        values = list(recipe.groups_of(item.column).values())
        if item.predictor.function or not values:
            return False
        steps = [value_of(item.column, text, recipe) for text in asked.span] or [0, 1]
        if abs(steps[1] - steps[0]) != values[1] - values[0]:
            return False
    return True


def _has_answer(asked: Asked, design: Design, recipe: Recipe) -> bool:
    try:
        _question(resolved(asked, recipe), design, recipe)
    except InputError:
        return False
    return True


def _quartiles(name: str, recipe: Recipe) -> tuple[str, ...]:
    """Rounded to about two digits of the variable's range."""
    variable = recipe.variables[name]
    decimals = 1 - int(np.floor(np.log10(np.ptp(variable.values))))
    values = np.quantile(variable.values, [0.25, 0.75]).round(decimals if variable.origin is None else 0)
    return tuple(variable.shown(value, 12) for value in values.tolist())


def _about(kind: Kind, name: str) -> Asked:
    return Asked(kind, _alone((Item(Predictor(name)),)))


def _alone(items: Product) -> WeightedSum:
    return ((_ONE, items),)


def _items(term: Term) -> Product:
    return tuple(Item(predictor, power) for predictor, power in term.factors)
