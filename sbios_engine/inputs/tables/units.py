"""Numbers that are written with their unit, such as 563 days or 2 years 3 months."""

import re
from collections import Counter
from dataclasses import dataclass

from sbios_engine.inputs.tables.cells import Mark, fold, number

_YEAR = 365.25
# Each unit's size among those that it can be converted to, and its other spellings. A bare "m" is not here, because it
# may be months, minutes or metres.
_CONVERTIBLE: tuple[dict[str, tuple[float, str]], ...] = (
    {
        "millisecond": (1 / 86_400_000, "ms msec"),
        "second": (1 / 86_400, "s sec secs"),
        "minute": (1 / 1440, "min mins"),
        "hour": (1 / 24, "h hr hrs"),
        "day": (1, "d"),
        "week": (7, "w wk wks"),
        "month": (_YEAR / 12, "mo mos mth mths"),
        "year": (_YEAR, "y yr yrs yo"),
    },
    {"μg": (1e-6, "ug mcg"), "mg": (1e-3, ""), "g": (1, "gram grams"), "kg": (1e3, ""), "lb": (453.59237, "lbs")},
    {"mm": (1, ""), "cm": (10, ""), "metre": (1000, "meter meters"), "inch": (25.4, "in inches")},
    {"mm³": (1, "mm3"), "ml": (1e3, "cm3 cc"), "litre": (1e6, "liter liters")},
    {"percentage point": (1, "%")},
)
_TERM = r"([+\-−]?[0-9.,]*[0-9])(\s*)(%|[^\W\d_]+(?:/[^\W\d_]+)?(?:\^?[23](?![0-9.,]|\s*[^\W\d_]))?)"
_CELL = re.compile(rf"(?:{_TERM}\.?,?\s*){{1,3}}")
_LONGEST = 40  # characters in a cell


@dataclass(frozen=True)
class Unit:
    name: str
    quantity: int | None = None  # units with the same number can be converted; None for a unit that we don't know
    size: float = 1


_KNOWN = {
    fold(spelling): Unit(name, quantity, size)
    for quantity, units in enumerate(_CONVERTIBLE)
    for name, (size, others) in units.items()
    for spelling in (name, name + "s", *others.split())
}


@dataclass(frozen=True)
class Quantities:
    terms: dict[str, list[tuple[str, Unit]]]  # each cell's numbers, as they are spelt, with their units
    units: tuple[Unit, ...]  # the commonest first

    @property
    def convertible(self) -> bool:
        kinds = {unit.quantity for unit in self.units}
        return len(self.units) == 1 or (len(kinds) == 1 and None not in kinds)

    @property
    def numbers(self) -> list[str]:
        return [digits for terms in self.terms.values() for digits, _ in terms]

    def value(self, cell: str, mark: Mark) -> float | None:
        """Return the cell in the commonest unit, or None if its numbers don't have this decimal mark."""
        total = 0.0
        for digits, unit in self.terms[cell]:
            if (count := number(digits, mark)) is None:
                return None
            total += count * (unit.size / self.units[0].size)
        return total


def read_quantities(counts: Counter[str]) -> Quantities | None:
    """Split a column's cells into numbers and units. Return None unless every cell is made of those."""
    terms, uses = {}, Counter[Unit]()
    for cell, count in counts.items():
        if len(cell) > _LONGEST or not _CELL.fullmatch(cell):
            return None
        own = [(digits, _unit(word, bool(space))) for digits, space, word in re.findall(_TERM, cell)]
        known = [(digits, unit) for digits, unit in own if unit]
        # In "-1 year 2 months", the sign may or may not cover the months.
        if len(known) < len(own) or (own[1:] and re.search(r"[\-−]", cell)):
            return None
        terms[cell] = known
        uses.update({unit: count for _, unit in known})
    return Quantities(terms, tuple(sorted(uses, key=lambda unit: (-uses[unit], -unit.size, unit.name))))


def _unit(word: str, spaced: bool) -> Unit | None:
    """An unknown word is a unit only after a space, since 101A and 3rd are labels."""
    key = fold(word).replace("^", "")
    if key in _KNOWN:
        return _KNOWN[key]
    return Unit(word.removesuffix("s") if word.isalpha() and len(word) > 3 else word) if spaced else None
