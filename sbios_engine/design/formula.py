"""From text such as `age*sex` to products of columns.

Nothing typed is evaluated. Names are matched against the table here; formulaic only expands the brackets and
operators, and is given names that this module made up.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.header import match_column, no_such_column

MAX_POWER = 6
MAX_NAMES = 12  # in one product, which can expand to 2 ** 12 terms
MAX_LENGTH = 2000

_SYNTAX = "A term is a column's name, a:b, a*b, a+b, (a+b):c, C(site), age^2 or a `name` in backticks."
_POWER = re.compile(r"\s*(?:\^|\*\*)\s*([0-9]{1,3})(?![\w.])\s*")
_NAME_END = re.compile(r"[+:*^)]|$")
_CALL = re.compile(r"(C|factor|I)\s*\(")


@dataclass(frozen=True)
class Term:
    """A product of (column, power) factors, in the order typed. With none, it is the intercept."""

    factors: tuple[tuple[str, int], ...]

    @property
    def key(self) -> frozenset[tuple[str, int]]:
        """The same for a:b and b:a."""
        return frozenset(self.factors)

    @property
    def name(self) -> str:
        return ":".join(name if power == 1 else f"{name}^{power}" for name, power in self.factors) or "intercept"

    def margins(self) -> list["Term"]:
        """The terms one order lower: a and b for a:b, and age for age^2."""
        lowered = [[(name, power - (name == down)) for name, power in self.factors] for down, _ in self.factors]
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
            powers: Counter[str] = Counter()
            for name, power in (scanner.factors[i] for i in product):
                powers[name] += power
            if max(powers.values()) > MAX_POWER:
                raise scanner.error(f"The highest power allowed is {MAX_POWER}.")
            terms.append(Term(tuple(powers.items())))
    return terms, scanner.categorical


class _Scanner:
    """Cuts text into operators and factors. A factor's token is its index in `factors`."""

    def __init__(self, text: str, columns: Sequence[str], field: str) -> None:
        self.text, self.columns, self.field = text, columns, field
        self.at = 0
        self.factors: list[tuple[str, int]] = []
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
            found = match_column(quoted[1], self.columns)
            return (found, quoted.end()) if found else None
        longest = 2 * max(map(len, self.columns), default=0) + 8
        for end in reversed([mark.start() for mark in _NAME_END.finditer(self.text, self.at)]):
            if end - self.at <= longest and (found := match_column(self.text[self.at : end].strip(), self.columns)):
                return found, end
        return None

    def _factor(self) -> int:
        self._take("")
        call = None if self._column() else _CALL.match(self.text, self.at)
        if call:
            self.at = call.end()
        found = self._column()
        if found is None:
            word = re.split(r"[+:*^]", self.text[self.at :])[0].strip().strip("`")
            word = word if "(" in word else word.rstrip(")")
            if word == self.text and not re.search(r"[()/~|-]", word):
                raise InputError(no_such_column(word, self.columns), self.field)
            raise self.error(f"{no_such_column(word, self.columns)} {_SYNTAX}" if word else _SYNTAX)
        name, self.at = found
        power = _POWER.match(self.text, self.at)
        if power:
            self.at = power.end()
        if (power and int(power[1]) == 0) or (call and not self._take(")")):
            raise self.error(_SYNTAX)
        if call and call[1] != "I":
            self.categorical.add(name)
        self.factors.append((name, int(power[1]) if power else 1))
        return len(self.factors) - 1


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
