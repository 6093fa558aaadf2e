"""From a question's text to its pieces, and back. Nothing is evaluated, and a variable's own name outranks syntax."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

from sbios_engine.design.formula import CALL, FUNCTIONS, MAX_LENGTH, POWER, SIZE, SPLINE_DF, Predictor, Term
from sbios_engine.design.recipe import Recipe
from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import number, some
from sbios_engine.inputs.tables.header import match_column

_DIGITS = r"(?:[0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})(?:[eE][-+]?[0-9]{1,2})?"
_WEIGHT = rf"({_DIGITS})(?:\s*/\s*({_DIGITS}))?"
_VALUE = rf"[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}|[-+−]?{_DIGITS}"
_NAME_END = re.compile(r"(?!\w)")
_LEVEL_END = re.compile(r"(?=\s*\])")
_CLAUSE_END = re.compile(r"(?=\s*(?:$|[,<>])|\s+(?:and|at|on)\s)", re.IGNORECASE)
_DEEPEST = 8


@dataclass(frozen=True)
class Item:
    """One factor of a product, as typed: age, age^2, site, site[NYU] or spline(age)[2]."""

    predictor: Predictor
    power: int = 1
    level: int | None = None
    number: int = 0

    @property
    def column(self) -> str:
        return self.predictor.column


Kind = Literal["sum", "pairs", "nonlinear", "change", "intercept"]
Product = tuple[Item, ...]
WeightedSum = tuple[tuple[Fraction, Product], ...]


@dataclass(frozen=True)
class Asked:
    kind: Kind
    summands: WeightedSum = ()  # a term or a variable by itself is a sum of one
    span: tuple[str, ...] = ()  # the values that a change is from and to
    held: tuple[tuple[str, str], ...] = ()  # (variable, level or value)
    average: bool = False
    side: int = 0

    @property
    def first(self) -> Product:
        return self.summands[0][1]


def read_question(text: str, recipe: Recipe) -> Asked:
    if len(text) > MAX_LENGTH:
        raise InputError(f"A question may have {MAX_LENGTH:,} characters at most.")
    return _QuestionReader(text, recipe).question()


def spelt(asked: Asked, recipe: Recipe) -> str:
    """The text that reads back as `asked`. Names are in backticks only if it would not otherwise."""
    plain = _spelt(asked, recipe, "")
    try:
        reads_back = read_question(plain, recipe) == asked
    except InputError:
        reads_back = False
    return plain if reads_back else _spelt(asked, recipe, "`")


def _spelt(asked: Asked, recipe: Recipe, quote: str) -> str:
    text = sum_text(asked.summands, recipe, quote) or "intercept"
    if asked.kind in ("pairs", "nonlinear"):
        text = f"{asked.kind}({text})"
    if asked.span:
        text += f" from {asked.span[0]} to {asked.span[1]}"
    if asked.held:
        values = {name: _quoted(value, quote) if recipe.levels_of(name) else value for name, value in asked.held}
        text += " at " + ", ".join(f"{_quoted(name, quote)}={value}" for name, value in values.items())
    if asked.average:
        text += " on average"
    return text + {0: "", 1: " > 0", -1: " < 0"}[asked.side]


def sum_text(summands: WeightedSum, recipe: Recipe, quote: str = "") -> str:
    text = ""
    for weight, items in summands:
        if text:
            text += " - " if weight < 0 else " + "
        elif weight < 0:
            text = "-"
        if abs(weight) != 1:
            decimal = f"{float(abs(weight)):.12g}"
            text += f"{decimal}*" if Fraction(decimal) == abs(weight) else f"{abs(weight)}*"
        text += ":".join(_item_text(item, recipe, quote) for item in items)
    return text


def _item_text(item: Item, recipe: Recipe, quote: str) -> str:
    name = Term(((replace(item.predictor, column=_quoted(item.column, quote)), item.power),)).name
    if item.level is not None:
        return f"{name}[{_quoted(recipe.levels_of(item.column)[item.level], quote)}]"
    return f"{name}[{item.number}]" if item.number else name


def _quoted(name: str, quote: str) -> str:
    return name if "`" in name else f"{quote}{name}{quote}"


class _QuestionReader:
    def __init__(self, text: str, recipe: Recipe) -> None:
        self.text, self.recipe, self.at = text, recipe, 0

    def question(self) -> Asked:
        asked = self._subject()
        held: list[tuple[str, str]] = []
        while True:
            if self._take(r"on\s+average\b"):
                asked = replace(asked, average=True)
            elif self._take(r"at\b") or (held and self._take(r",|and\b")):
                name = self._variable()
                self._need("=", f"= and a value of {name}")
                held.append((name, self._value(name)))
            else:
                break
        if sign := self._take("[<>]"):
            self._need(r"0(?:\.0*)?(?![\w.])", "0, as a one-sided question ends in > 0 or < 0")
            asked = replace(asked, side=1 if sign[0] == ">" else -1)
        self._need(r"\Z", "the question's end")
        return replace(asked, held=tuple(held))

    def _subject(self) -> Asked:
        if not self._finds_variable() and self._take(r"intercept\b"):
            return Asked("intercept")
        if call := self._call(r"(pairs|nonlinear)\s*\("):
            summands = ((Fraction(1), (self._item(),)),)
            self._need(r"\)", ")")
            return Asked("pairs" if call[1].lower() == "pairs" else "nonlinear", summands)
        total = self._sum(0)
        if not self._take(r"from\b"):
            return Asked("sum", total)
        (weight, items), *others = total
        if others or weight != 1 or items != (Item(Predictor(items[0].column)),):
            raise InputError("'from' follows one variable's name, as in age from 50 to 60.")
        if self.recipe.levels_of(items[0].column):
            raise InputError(f"'from' needs numbers, and '{items[0].column}' is categorical.")
        start = self._value(items[0].column)
        self._need(r"to\b", "'to'")
        return Asked("change", total, (start, self._value(items[0].column)))

    def _sum(self, depth: int) -> WeightedSum:
        summands: list[tuple[Fraction, Product]] = []
        sign = None if self._finds_variable() else self._take("[-+−–]")
        while True:
            weight = self._leading_weight() * (-1 if sign and sign[0] != "+" else 1)
            if depth < _DEEPEST and not self._finds_variable() and self._take(r"\("):
                inner = self._sum(depth + 1)
                self._need(r"\)", ")")
            else:
                inner = ((Fraction(1), self._product()),)
            if after := self._take(rf"([*/])\s*({_DIGITS})"):
                weight *= Fraction(after[2]) if after[1] == "*" else self._ratio("1", after[2])
            summands += [(weight * own, items) for own, items in inner]
            if not (sign := self._take("[-+−–]")):
                break
        if not all(weight == 0 or 1e-20 < abs(weight) < 1e20 for weight, _ in summands):
            raise InputError("A weight is too large or too small to compute with.")
        return tuple(summands)

    def _leading_weight(self) -> Fraction:
        found = self._call(rf"{_WEIGHT}\s*\*")
        return self._ratio(found[1], found[2] or "1") if found else Fraction(1)

    def _ratio(self, above: str, below: str) -> Fraction:
        if not Fraction(below):
            raise InputError(f"'/{below}' divides by 0.")
        return Fraction(above) / Fraction(below)

    def _product(self) -> Product:
        items = [self._item()]
        while self._take(":"):
            items.append(self._item())
        return tuple(items)

    def _item(self) -> Item:
        call = self._call(CALL.pattern, re.NOFLAG)
        predictor = Predictor(self._variable())
        if call and call[1] in FUNCTIONS:
            size = self._take(SIZE.pattern)
            usual = SPLINE_DF if call[1] == "spline" else 0
            predictor = Predictor(predictor.column, call[1], int(size[1]) if size else usual)
        power = None if predictor.function else self._take(POWER.pattern)
        if call:
            self._need(r"\)", ")")
        power = power or self._take(POWER.pattern)
        item = Item(predictor, int(power[1]) if power else 1)
        if not self._take(r"\["):
            return item
        if predictor.size:
            item = replace(item, number=int(self._need(r"[1-9][0-9]?", "the number of one of its columns")[0]))
        else:
            item = replace(item, level=self._level(item.column, _LEVEL_END))
        self._need(r"\]", "]")
        return item

    def _variable(self) -> str:
        names = list(self.recipe.variables)
        if not (found := self._longest(names, _NAME_END)):
            if not re.match(r"\s*[\w`]", self.text[self.at :]):
                raise self._unexpected("a variable's name")
            raise InputError(f"The model has no variable '{self._word()}'. It has: {some(names, 30) or 'none'}.")
        name, self.at = found
        return name

    def _level(self, name: str, end: re.Pattern[str]) -> int:
        levels = self.recipe.levels_of(name)
        if not levels:
            raise InputError(f"'{name}' was fitted as a number, so it has no levels. --categorical gives it some.")
        if found := self._longest(levels, end):
            level, self.at = found
            return levels.index(level)
        stop = end.search(self.text, self.at)
        word = self.text[self.at : stop.start() if stop else None].strip()
        value, numbers = number(word, "point"), [number(level, "point") for level in levels]
        if stop and value is not None and numbers.count(value) == 1:
            self.at = stop.start()
            return numbers.index(value)
        if word in levels:
            raise InputError(f"The bracket before '{word}' is not closed.")
        raise InputError(f"'{name}' has no level '{word}'. Its levels are {some(levels, 30)}.")

    def _value(self, name: str) -> str:
        if levels := self.recipe.levels_of(name):
            return levels[self._level(name, _CLAUSE_END)]
        text = self._need(rf"(?:{_VALUE})(?![\w.])", f"a number for {name}")[0]
        value = number(text, "point")
        return text if value is None else f"{value:.15g}"

    def _finds_variable(self) -> bool:
        return self._longest(list(self.recipe.variables), _NAME_END) is not None

    def _longest(self, names: Sequence[str], end: re.Pattern[str]) -> tuple[str, int] | None:
        """The longest of `names` that starts here and has `end` after it, and where it stops."""
        quoted = re.compile(r"\s*`([^`]*)`").match(self.text, self.at)
        if quoted and (found := match_column(quoted[1], names)):
            return found, quoted.end()
        start = len(self.text) - len(self.text[self.at :].lstrip())
        for stop in range(min(len(self.text), start + 2 * max(map(len, names), default=0) + 8), start, -1):
            word = self.text[start:stop]
            if word == word.rstrip() and end.match(self.text, stop) and (found := match_column(word, names)):
                return found, stop
        return None

    def _call(self, pattern: str, flags: re.RegexFlag = re.IGNORECASE) -> re.Match[str] | None:
        """As `_take`, unless a variable's name that starts here is at least as long."""
        start, name = self.at, self._longest(list(self.recipe.variables), _NAME_END)
        found = self._take(pattern, flags)
        if found and name and name[1] >= found.end():
            self.at = start
            return None
        return found

    def _take(self, pattern: str, flags: re.RegexFlag = re.IGNORECASE) -> re.Match[str] | None:
        found = re.compile(pattern, flags).match(self.text, len(self.text) - len(self.text[self.at :].lstrip()))
        if found:
            self.at = found.end()
        return found

    def _need(self, pattern: str, what: str) -> re.Match[str]:
        if found := self._take(pattern):
            return found
        raise self._unexpected(what)

    def _unexpected(self, wanted: str) -> InputError:
        word = self._word()
        return InputError(f"'{word}' stands where it needs {wanted}." if word else f"It ends where it needs {wanted}.")

    def _word(self) -> str:
        found = re.match(r"`[^`]*`|[\w.]+|\S", self.text[self.at :].lstrip())
        return found[0].strip("`") if found else ""
