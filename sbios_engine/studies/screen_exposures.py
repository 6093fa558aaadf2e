"""Which exposures a screen names, and the design of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from sbios_engine.design.design import Design, build_design
from sbios_engine.design.formula import parse_terms
from sbios_engine.design.sites import site_columns
from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import fold, some
from sbios_engine.inputs.tables.header import matching_columns
from sbios_engine.inputs.tables.table import Table
from sbios_engine.run.intake import in_cohort_order
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import Cohort

_KEPT_VALUES = 2**22  # of the designs that are kept in memory; the others are built again when they are needed


def expand(texts: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Each exposure once. A column's own name outranks a pattern, and a pattern that matches outranks a term."""
    if not texts:
        raise InputError(
            'Name the variables to screen with --exposure, as a list or a pattern like "score*".', "exposure"
        )
    found, errors = [], []
    for text in texts:
        try:
            found += _named_by(text, columns)
        except InputError as error:
            errors.append(str(error))
    if errors:
        raise InputError("\n".join(errors), "exposure")
    return list(dict.fromkeys(found))


def _named_by(text: str, columns: Sequence[str]) -> list[str]:
    if matches := matching_columns(text, columns):
        return matches
    try:
        parse_terms(text, columns, "exposure")
    except InputError:
        if "*" in text or "?" in text:
            raise InputError(f"No column matches '{text}'. The table has: {some(columns, 30)}.") from None
        raise
    return [text]


@dataclass(frozen=True, eq=False)
class ScreenDesigns:
    """Each exposure with the confounders, on its own complete cases."""

    table: Table
    cohort: Cohort
    settings: Settings
    _kept: dict[str, Design] = field(default_factory=dict)

    def settings_of(self, exposure: str) -> Settings:
        return self.settings.replace(exposure=(exposure,))

    def of(self, exposure: str) -> Design:
        """In the cohort's order. It may still await its images' means."""
        if exposure in self._kept:
            return self._kept[exposure]
        design = self.built(exposure, self.cohort.subjects)
        if sum(one.matrix.size for one in self._kept.values()) < _KEPT_VALUES:
            self._kept[exposure] = design
        return design

    def built(self, exposure: str, subjects: Sequence[str], means: Mapping[str, float] | None = None) -> Design:
        settings = self.settings_of(exposure)
        return in_cohort_order(build_design(_narrowed(self.table, settings), settings, subjects, means), self.cohort)


def _narrowed(table: Table, settings: Settings) -> Table:
    """Without the covariates that no setting can mean. A design looks through them all for relatives, which is slow."""
    lists = settings.exposure, settings.confounders, settings.categorical, settings.reference, settings.missing_codes
    typed = fold(" ".join([settings.groups or "", *(text for texts in lists for text in texts)]))
    roles = table.person_column, table.session_column, *site_columns(table)
    unused = [name for name in table.covariates if fold(name) not in typed and name not in roles]
    return replace(table, cells=table.cells.drop(columns=unused))
