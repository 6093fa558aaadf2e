"""From text such as `age*sex` to products of columns.

Nothing typed is evaluated. Names are matched against the table here; formulaic only expands the brackets and
operators, and is given names that this module made up.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import fold
from sbios_engine.inputs.tables.header import match_column, no_such_column

MAX_POWER = 6
MAX_NAMES = 12  # in one product, which can expand to 2 ** 12 terms
MAX_LENGTH = 2000
SPLINE_DF, MAX_SPLINE_DF = 4, 20
GLOBAL = "global"  # each image's mean, unless a column has that name

_SYNTAX = (
    "A term is a column's name, a:b, a*b, a+b, (a+b):c, C(site), age^2, spline(age), spline(age, 6), poly(age, 3), "
    "log(x), sqrt(x), global or a `name` in backticks."
)
POWER = re.compile(r"\s*(?:\^|\*\*)\s*([0-9]{1,3})(?![\w.])\s*")
CALL = re.compile(r"\s*(C|factor|I|log|sqrt|spline|poly)\s*\(")
SIZE = re.compile(r"\s*,\s*(?:(?:df|degree)\s*=\s*)?([0-9]{1,3})")
FUNCTIONS = ("log", "sqrt", "spline", "poly")
_NAME_END = re.compile(r"[+:*^),]|$")


@dataclass(frozen=True)
class Predictor:
    """A column, or a function of one."""

    column: str
    function: str = ""  # one of FUNCTIONS
    size: int = 0  # how many design columns a spline or a polynomial has; 0 for any other

    @property
    def name(self) -> str:
        if not self.function:
            return self.column
        usual = not self.size or (self.function, self.size) == ("spline", SPLINE_DF)
        return f"{self.function}({self.column})" if usual else f"{self.function}({self.column}, {self.size})"

    @property
    def straight(self) -> "Predictor":
        """The plain column, for a spline or a polynomial, since those contain its straight line."""
        return Predictor(self.column) if self.size else self

    def is_defined_at(self, values: np.ndarray) -> np.ndarray:
        if self.function == "log":
            return values > 0
        return values >= 0 if self.function == "sqrt" else np.isfinite(values)


@dataclass(frozen=True)
class Term:
    """A product of (predictor, power) factors, in the order typed. With none, it is the intercept."""

    factors: tuple[tuple[Predictor, int], ...]

    @property
    def key(self) -> frozenset[tuple[Predictor, int]]:
        """The same for a:b and b:a."""
        return frozenset(self.factors)

    @property
    def name(self) -> str:
        return ":".join(one.name if power == 1 else f"{one.name}^{power}" for one, power in self.factors) or "intercept"

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(one.column for one, _ in self.factors))

    @property
    def straight(self) -> "Term":
        return Term(tuple((one.straight, power) for one, power in self.factors))

    def margins(self) -> list["Term"]:
        """The terms one order lower: a and b for a:b, and age for age^2."""
        lowered = [[(one, power - (one == down)) for one, power in self.factors] for down, _ in self.factors]
        terms = [Term(tuple(factor for factor in factors if factor[1])) for factors in lowered]
        return [term for term in terms if term.factors]


def parse_terms(text: str, columns: Sequence[str], field: str) -> tuple[list[Term], set[str]]:
    """(the terms that `text` expands to, the columns that it wraps in C()). A column's own name outranks syntax."""
    if text.lower() == "intercept" or (text == "1" and text not in columns):
        return [Term(())], set()
    if len(text) > MAX_LENGTH:
        raise InputError(f"A term may have {MAX_LENGTH:,} characters at most. Separate terms with commas.", field)
    scanner = _Scanner(text, columns, field)
    terms = []
    for tokens in scanner.summands():
        for product in _expand(tokens, scanner):
            powers: Counter[Predictor] = Counter()
            for predictor, power in (scanner.factors[i] for i in product):
                powers[predictor] += power
            if any(predictor.size and power > 1 for predictor, power in powers.items()):
                raise scanner.error("A spline or a polynomial can't be raised to a power.")
            if max(powers.values()) > MAX_POWER:
                raise scanner.error(f"The highest power allowed is {MAX_POWER}.")
            terms.append(Term(tuple(powers.items())))
    return terms, scanner.categorical


class _Scanner:
    """Cuts text into operators and factors. A factor's token is its index in `factors`."""

    def __init__(self, text: str, columns: Sequence[str], field: str) -> None:
        self.text, self.columns, self.field = text, columns, field
        self.names = columns if GLOBAL in map(fold, columns) else (*columns, GLOBAL)
        self.at = 0
        self.factors: list[tuple[Predictor, int]] = []
        self.categorical: set[str] = set()

    def error(self, cause: str) -> InputError:
        if "|" in self.text:
            cause += " A random term stands by itself, as in time + (1|subject), which is --groups subject."
        return InputError(f"Can't read the term '{self.text}'. {cause}", self.field)

    def summands(self) -> list[list[str | int]]:
        """The tokens, split at each + that is outside brackets. They are known to be well formed."""
        summands: list[list[str | int]] = [[]]
        depth = 0
        while True:
            while self._column() is None and self._take("("):
                summands[-1].append("(")
                depth += 1
            summands[-1].append(self._factor())
            while depth and self._take(")"):
                summands[-1].append(")")
                depth -= 1
            if not depth and not self.text[self.at :].strip():
                return summands
            operator = next((sign for sign in "+:*" if self._take(sign)), None)
            if operator is None or depth > MAX_NAMES:
                raise self.error(_SYNTAX)
            if operator == "+" and not depth:
                summands.append([])
            else:
                summands[-1].append(operator)

    def _take(self, sign: str) -> bool:
        rest = self.text[self.at :].lstrip()
        if rest.startswith(sign):
            self.at = len(self.text) - len(rest) + len(sign)
        return rest.startswith(sign)

    def _column(self) -> tuple[str, int] | None:
        """The longest column name that starts here, and where it ends."""
        quoted = re.compile(r"\s*`([^`]*)`").match(self.text, self.at)
        if quoted:
            found = match_column(quoted[1], self.names)
            return (found, quoted.end()) if found else None
        longest = 2 * max(map(len, self.names)) + 8
        for end in reversed([mark.start() for mark in _NAME_END.finditer(self.text, self.at)]):
            if end - self.at <= longest and (found := match_column(self.text[self.at : end].strip(), self.names)):
                return found, end
        return None

    def _factor(self) -> int:
        self._take("")
        call = None if self._column() else CALL.match(self.text, self.at)
        if call:
            self.at = call.end()
        found = self._column()
        if found is None:
            word = re.split(r"[+:*^,]" if call else r"[+:*^]", self.text[self.at :])[0].strip().strip("`")
            word = word if "(" in word else word.rstrip(")")
            if word == self.text and not re.search(r"[()/~|-]", word):
                raise InputError(no_such_column(word, self.columns), self.field)
            raise self.error(f"{no_such_column(word, self.columns)} {_SYNTAX}" if word else _SYNTAX)
        name, self.at = found
        function = call[1] if call else ""
        if function in FUNCTIONS:
            predictor = Predictor(name, function, self._size(function))
            self._close()
            power = self._power()
        else:
            predictor, power = Predictor(name), self._power()
            if call:
                self._close()
        if function in ("C", "factor"):
            self.categorical.add(name)
        self.factors.append((predictor, power))
        return len(self.factors) - 1

    def _close(self) -> None:
        if not self._take(")"):
            raise self.error(_SYNTAX)

    def _power(self) -> int:
        power = POWER.match(self.text, self.at)
        if power is None:
            return 1
        if int(power[1]) == 0:
            raise self.error(_SYNTAX)
        self.at = power.end()
        return int(power[1])

    def _size(self, function: str) -> int:
        if function not in ("spline", "poly"):
            return 0
        given = SIZE.match(self.text, self.at)
        if given:
            self.at = given.end()
        if function == "poly":
            if not given or not 1 <= int(given[1]) <= MAX_POWER:
                raise self.error(f"A polynomial needs a degree from 1 to {MAX_POWER}, as in poly(age, 3).")
            return int(given[1])
        size = int(given[1]) if given else SPLINE_DF
        if not 2 <= size <= MAX_SPLINE_DF:
            raise self.error(f"A spline has from 2 to {MAX_SPLINE_DF} degrees of freedom, as in spline(age, 6).")
        return size


def _expand(tokens: list[str | int], scanner: _Scanner) -> list[list[int]]:
    """Each product in an expression, as indices of factors."""
    indices = [token for token in tokens if isinstance(token, int)]
    if len(indices) > MAX_NAMES:
        raise scanner.error(f"One product may name {MAX_NAMES} columns at most. Split it into several terms.")
    if not {"+", "*"} & set(tokens):
        return [indices]
    from formulaic import Formula  # a third of a second, so only when there is something to expand

    expression = " ".join(f"v{token}" if isinstance(token, int) else token for token in tokens)
    return [sorted(int(factor.expr[1:]) for factor in term.factors) for term in Formula(f"0 + {expression}")]
