"""How a design's columns follow from the subjects' variables, so that a row can be made for any values of them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sbios_engine.design.formula import Term
from sbios_engine.design.parts import Part, columns_of
from sbios_engine.inputs.tables.columns import Variable

# What stands in a column for the product of one variable's parts: a number, or one for each subject.
Substitute = Callable[[Sequence[Part]], np.ndarray | float]


@dataclass(frozen=True, eq=False)
class Recipe:
    """It holds subjects' own values. Its rows are not centred."""

    variables: dict[str, Variable]
    terms: tuple[Term, ...]
    columns: tuple[tuple[Part, ...], ...]  # the model's, as it was first written
    mixing: np.ndarray | None = None  # (k, k) from those to the design's, if it has been reparametrised
    left_out: tuple[tuple[Part, ...], ...] = ()  # columns of interactions whose cells have no subjects
    site_level: dict[str, str] = field(default_factory=dict)  # variable: its site column, if sites are not the groups

    @classmethod
    def of(cls, terms: Sequence[Term], variables: dict[str, Variable]) -> "Recipe":
        return cls(variables, tuple(terms), tuple(parts for term in terms for parts in columns_of(term, variables)))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.name_of(parts) for parts in self.columns)

    def name_of(self, parts: Sequence[Part]) -> str:
        return ":".join(part.name(self.variables[part.column]) for part in parts) or "intercept"

    def parts_of(self, name: str) -> list[Part]:
        """The distinct functions of a variable that the model has."""
        return list(dict.fromkeys(part for parts in self.columns for part in parts if part.column == name))

    def levels_of(self, name: str) -> tuple[str, ...]:
        return self.variables[name].column.levels

    def range_of(self, name: str) -> tuple[float, float]:
        values = self.variables[name].values
        return float(values.min()), float(values.max())

    def groups_of(self, name: str) -> dict[str, float]:
        """A factor's levels or a number's only two values, by name; and empty for any other variable."""
        variable = self.variables[name]
        if variable.column.levels:
            return {level: float(i) for i, level in enumerate(variable.column.levels)}
        distinct = np.unique(variable.values).tolist()
        return {variable.shown(value, 15): value for value in distinct} if len(distinct) == 2 else {}

    def take(self, rows: np.ndarray) -> "Recipe":
        variables = {name: replace(one, values=one.values[rows]) for name, one in self.variables.items()}
        return replace(self, variables=variables)

    def matrix(self, n: int) -> np.ndarray:
        """(n, k) the subjects' own rows, of the model as it was first written."""
        return np.column_stack([self._own(parts) * np.ones(n) for parts in self.columns])

    def mean_row(self, substitutes: Mapping[str, Substitute]) -> np.ndarray:
        """(k,) the mean over subjects, with their own values of the variables that have no substitute."""
        row = np.zeros(len(self.columns))
        for j, parts in enumerate(self.columns):
            given = math.prod(stand_in(_of(name, parts)) for name, stand_in in substitutes.items())
            if np.any(given):
                row[j] = np.mean(given * self._own([part for part in parts if part.column not in substitutes]))
        return row if self.mixing is None else row @ self.mixing

    def is_estimable(self, substitutes: Mapping[str, Substitute]) -> bool:
        """Return whether `mean_row` needs none of the cells that have no subjects."""
        if not self.left_out:
            return True
        whole = replace(self, columns=self.columns + self.left_out, mixing=None)
        matrix = whole.matrix(len(next(iter(self.variables.values())).values))
        lengths = np.linalg.norm(matrix, axis=0)
        lengths[lengths == 0] = 1
        row = whole.mean_row(substitutes) / lengths
        unmeasured = np.linalg.svd(matrix / lengths, full_matrices=len(matrix) < len(row)).Vh[len(self.columns) :]
        return bool(np.linalg.norm(unmeasured @ row) <= 1e-6 * np.linalg.norm(row))

    def rows_along(self, name: str, values: np.ndarray, held: Mapping[str, float] | None = None) -> np.ndarray:
        """(len(values), k) the mean row, were the variable set to each value for every subject, and others `held`."""
        substitutes = {other: held_at(value) for other, value in (held or {}).items()} | {name: lambda _: 1.0}
        rest = replace(self, mixing=None).mean_row(substitutes)
        rows = np.column_stack([product(_of(name, parts), values) for parts in self.columns]) * rest
        return rows if self.mixing is None else rows @ self.mixing

    def _own(self, parts: Sequence[Part]) -> np.ndarray | float:
        return math.prod((part.at(self.variables[part.column].values) for part in parts), start=1.0)


def term_of_parts(parts: Sequence[Part]) -> Term:
    """Return the term that a column belongs to."""
    return Term(tuple((part.predictor, part.power) for part in parts))


def product(parts: Sequence[Part], values: np.ndarray) -> np.ndarray:
    """Of one variable's parts, at its `values`."""
    return math.prod((part.at(values) for part in parts), start=np.ones(len(values)))


def held_at(value: float) -> Substitute:
    return lambda parts: product(parts, np.array([value]))


def _of(name: str, parts: Sequence[Part]) -> list[Part]:
    return [part for part in parts if part.column == name]
