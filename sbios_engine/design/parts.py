"""The functions of one variable that a design's columns are products of."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Legendre, legendre

from sbios_engine.design.formula import Predictor, Term
from sbios_engine.inputs.tables.columns import Variable


@dataclass(frozen=True)
class Part:
    """A level's indicator, or (a curve of x − shift) ** power."""

    predictor: Predictor
    power: int = 1
    level: int | None = None  # in the variable's levels
    number: int = 0  # which of a spline's or a polynomial's curves, from 1
    shift: float = 0.0
    knots: tuple[float, ...] = ()  # a spline's curve is 1 at knots[number], and 0 at the others
    series: tuple[float, ...] = ()  # a polynomial's Legendre coefficients, between its first and last knots

    @property
    def column(self) -> str:
        return self.predictor.column

    def name(self, variable: Variable) -> str:
        if self.level is not None:
            return f"{self.column}[{variable.column.levels[self.level]}]"
        if self.number:
            return f"{self.predictor.name}[{self.number}]"
        return Term(((self.predictor, self.power),)).name

    def at(self, values: np.ndarray) -> np.ndarray:
        if self.level is not None:
            return (values == self.level).astype(float)
        return (self.curve(values) - self.shift) ** self.power

    def slope(self, values: np.ndarray) -> np.ndarray:
        return self.power * (self.curve(values) - self.shift) ** (self.power - 1) * self.curve(values, order=1)

    def curve(self, values: np.ndarray, order: int = 0) -> np.ndarray:
        """The predictor at `values`, or with order 1 its derivative."""
        match self.predictor.function:
            case "log":
                return 1 / values if order else np.log(values)
            case "sqrt":
                return 0.5 / np.sqrt(values) if order else np.sqrt(values)
            case "poly":
                return Legendre(self.series, domain=(self.knots[0], self.knots[-1])).deriv(order)(values)
            case "spline":
                return self._spline(values, order)
        return np.ones_like(values) if order else values

    def _spline(self, values: np.ndarray, order: int) -> np.ndarray:
        from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

        spline = CubicSpline(self.knots, np.eye(len(self.knots))[self.number], bc_type="natural")
        inside = np.clip(values, self.knots[0], self.knots[-1])  # beyond which it goes straight on
        return spline(inside, 1) if order else spline(inside) + spline(inside, 1) * (values - inside)


def centre_of(variable: Variable) -> float:
    """The mean, or the lower of just two values, so that a 0/1 code acts as a reference level does."""
    distinct = np.unique(variable.values)
    return float(distinct[0] if len(distinct) == 2 else variable.values.mean())


def columns_of(term: Term, variables: dict[str, Variable]) -> list[tuple[Part, ...]]:
    """In an interaction or a power, each curve is 0 at its variable's centre."""
    choices = []
    for predictor, power in term.factors:
        variable = variables[predictor.column]
        parts = _parts(predictor, power, variable)
        if term.margins() and not variable.column.levels:
            centre = np.array([centre_of(variable)])
            parts = [replace(part, shift=float(part.curve(centre)[0])) for part in parts]
        choices.append(parts)
    return list(itertools.product(*choices))


def _parts(predictor: Predictor, power: int, variable: Variable) -> list[Part]:
    column, values, numbers = variable.column, variable.values, range(1, predictor.size + 1)
    if column.levels:
        return [Part(predictor, level=i) for i, level in enumerate(column.levels) if level != column.reference]
    if predictor.function == "spline":
        knots = _knots(values, predictor.size)
        return [Part(predictor, number=number, knots=knots) for number in numbers]
    if predictor.function == "poly":
        knots = tuple(np.linspace(values.min(), values.max(), predictor.size + 1).tolist())
        series = _orthonormal_series(values, predictor.size)
        return [Part(predictor, number=number, knots=knots, series=tuple(series[number])) for number in numbers]
    return [Part(predictor, power)]


def _knots(values: np.ndarray, df: int) -> tuple[float, ...]:
    """At quantiles; where ties would make two the same, at quantiles of the distinct values."""
    shares = np.linspace(0, 1, df + 1)
    knots = np.quantile(values, shares)
    if np.diff(knots).min() <= 1e-9 * np.ptp(values):
        knots = np.quantile(np.unique(values), shares)
    return tuple(knots.tolist())


def _orthonormal_series(values: np.ndarray, degree: int) -> list[list[float]]:
    """For each degree from 0, the polynomial of length 1 over `values` that is orthogonal to those before it."""
    scaled = 2 * (values - values.min()) / np.ptp(values) - 1
    triangle = np.linalg.qr(legendre.legvander(scaled, degree)).R
    return (np.linalg.inv(triangle) * np.sign(np.diag(triangle))).T.tolist()
