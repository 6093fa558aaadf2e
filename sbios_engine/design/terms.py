"""The names and meanings of a design's k columns, of which E are exposures."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class TermColumns:
    """A term of the model, such as 'site', and the numbers of its columns."""

    name: str
    columns: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Terms:
    """What the design's columns are. The exposures come first; a column of ones is called 'intercept'."""

    names: tuple[str, ...]  # (k,) such as 'age', 'sex[M]', 'age:sex[M]', 'intercept'
    n_exposures: int
    meanings: tuple[str, ...]  # (E,) each exposure's effect in words, such as 'per unit of age, where sex is F'
    # For each exposure made of one numeric column: (values (m,), rows (m, k)). A row is the mean design row,
    # were that column set to the value for every subject. The values span the observed range.
    profiles: dict[str, tuple[np.ndarray, np.ndarray]]
    sets: tuple[TermColumns, ...] = ()  # every term, the intercept too; empty in a run of an earlier format
    conditions: tuple[str, ...] = ()  # (E,) or none: where each effect holds, as 'sex is F'; empty if everywhere

    def condition(self, exposure: int) -> str:
        return self.conditions[exposure] if self.conditions else ""

    @property
    def exposures(self) -> tuple[str, ...]:
        return self.names[: self.n_exposures]

    @property
    def one_sample(self) -> bool:
        return "intercept" in self.exposures
