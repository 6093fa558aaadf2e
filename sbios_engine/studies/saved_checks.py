"""A check's tables in a run's folder. Each is of one exposure under one rule, which its place and name tell."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from scipy import special

from sbios_engine.errors import InputError
from sbios_engine.folder.homes import at_home
from sbios_engine.folder.names import CHECK_HEADERS
from sbios_engine.folder.stored import find_table, read_summary, settings_of
from sbios_engine.result.result import Result
from sbios_engine.result.sentences import rule_name, rule_tag
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import RULE_OPTIONS, Settings
from sbios_engine.studies import robustness

CheckName = Literal["null_check", "sensitivity"]
CHECK_NAMES: tuple[CheckName, ...] = ("null_check", "sensitivity")
FINDINGS = "sensitivity_findings"
_HEADERS = CHECK_HEADERS | {f"{FINDINGS}.tsv": "\t".join(robustness.COLUMNS)}
_TEXT = ("region", "verdict", "cause")


@dataclass(frozen=True, eq=False)
class Check:
    name: CheckName
    result: Result  # the exposure and the rule that it is of
    table: pd.DataFrame
    findings: pd.DataFrame | None = None  # of a sensitivity check, unless an earlier version made it

    @property
    def about(self) -> str:
        return f"{self.result.exposure_name}, under {rule_name(self.result.settings)}"

    @property
    def verdict(self) -> tuple[bool, str]:
        """Whether it gives no cause for doubt, and the same in words."""
        if self.name == "null_check":
            passed, words = null_verdict(self.table, self.result.settings.alpha)
        elif self.findings is None:
            passed, words = True, "Run this check again to get a verdict on each finding."
        else:
            passed, words = robustness.sensitivity_verdict(self.findings)
        if self.result.model.is_earlier:
            words += "\nAn earlier release fitted this run. A check that is run now refits by today's method."
        return passed, self.result.worded(words)

    def tables(self, saved: Settings) -> dict[str, pd.DataFrame]:
        """By their names in the folder of a run with these settings."""
        tables: dict[str, pd.DataFrame | None] = {self.name: self.table, FINDINGS: self.findings}
        return {_file(self.result, stem, saved): table for stem, table in tables.items() if table is not None}


def null_verdict(table: pd.DataFrame, alpha: float) -> tuple[bool, str]:
    """Whether shuffles selected something no more often than a level of `alpha` allows, and the same in words."""
    repeats, false = len(table), int((table["n_selected"] > 0).sum())
    if not false:
        return True, f"Passed: none of {repeats} shuffles selected anything."
    counted = f"{false} of {repeats} shuffles selected something, up to {table['n_selected'].max():,} false voxels"
    if special.bdtrc(false - 1, repeats, alpha) > 0.05:
        return True, f"Passed: {counted}, which chance allows at α = {alpha:g}. More shuffles would tell more."
    return False, f"Failed: {counted}. That is too often for α = {alpha:g}, so this run's selection may be false too."


def read_check(result: Result, name: CheckName, folder: Path, scope: Scope = ANYWHERE) -> Check | None:
    """Of `result`'s exposure under its rule, if that has been run."""
    saved = settings_of(read_summary(folder, scope))

    def read(stem: str) -> pd.DataFrame | None:
        path = find_table(folder, _file(result, stem, saved), _HEADERS[f"{stem}.tsv"], scope)
        return None if path is None else read_table(path)

    if (table := read(name)) is None:
        return None
    return Check(name, result, table, read(FINDINGS) if name == "sensitivity" else None)


def checks_of(result: Result, folder: Path, scope: Scope = ANYWHERE) -> list[Check]:
    """Every exposure's: under `result`'s rule, or else under the saved one."""
    saved, found = settings_of(read_summary(folder, scope)), []
    for one in result.each_exposure:
        as_saved = one.using(**rule_options(saved))
        for name in CHECK_NAMES:
            found.append(read_check(one, name, folder, scope) or read_check(as_saved, name, folder, scope))
    return [check for check in found if check]


def rule_options(settings: Settings) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in RULE_OPTIONS}


def read_table(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, sep="\t", dtype=dict.fromkeys(_TEXT, str), keep_default_na=False, na_values=[""])
        for name in table:
            if name in _TEXT:
                table[name] = table[name].fillna("").str.removeprefix("'")
            elif table[name].dtype.kind != "i":
                table[name] = table[name].astype(float)
        return table
    except (OSError, ValueError):
        raise InputError(f"{path} is damaged. Run the check again.") from None


def _file(result: Result, stem: str, saved: Settings) -> str:
    tag = rule_tag(result.settings, saved)
    return at_home(result, f"{stem}_{tag}.tsv" if tag else f"{stem}.tsv")
