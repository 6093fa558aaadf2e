"""The names and meanings of a design's k columns, of which E are exposures."""

from dataclasses import dataclass

import numpy as np

from sbios_engine.errors import InputError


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
    # A model that was shared without its work/ has only the two values of the run's own `change`, or none.
    profiles: dict[str, tuple[np.ndarray, np.ndarray]]
    sets: tuple[TermColumns, ...] = ()  # every term, the intercept too; empty in a run of an earlier format
    conditions: tuple[str, ...] = ()  # (E,) or none: where each effect holds, as 'sex is F'; empty if everywhere
    withheld: tuple[int, ...] = ()  # of a fitted model: the columns whose maps would give back a subject's image
    sites: str | None = None  # the column whose sites became the groups, because an exposure is constant within them

    def condition(self, exposure: int) -> str:
        return self.conditions[exposure] if self.conditions else ""

    @property
    def exposures(self) -> tuple[str, ...]:
        return self.names[: self.n_exposures]

    @property
    def one_sample(self) -> bool:
        return "intercept" in self.exposures

    @property
    def discloses(self) -> bool:
        """Whether the exposures' own maps give back a subject's image, as those of a stored run may."""
        return 0 in self.withheld

    def require_shareable(self) -> None:
        if self.discloses:
            raise InputError(
                "This run's exposure sets one subject apart from all others, as a level of their own does, so its maps "
                "give back that subject's image. Fit it again from its table, which leaves them out."
            )
