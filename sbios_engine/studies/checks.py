"""Refits that test a finished run: with no effect to find, and with other reasonable settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from sbios_engine.design.design import Design
from sbios_engine.design.variants import half, shuffled
from sbios_engine.errors import InputError
from sbios_engine.files import explain, table_text
from sbios_engine.folder.names import CHECK_HEADERS, WORK
from sbios_engine.folder.outputs import write_permuted
from sbios_engine.folder.reader import RunReader
from sbios_engine.folder.stored import find_table
from sbios_engine.folder.writer import RunFolder, write_result
from sbios_engine.model import Model
from sbios_engine.pool import Pool, Report, silent
from sbios_engine.result.result import Result
from sbios_engine.run.build import Builder
from sbios_engine.run.chains import open_chains
from sbios_engine.run.given import GivenMaps
from sbios_engine.run.intake import Subjects, reopen
from sbios_engine.run.permuting import PERMUTATIONS, with_permutations
from sbios_engine.samplers.interface import SubjectData
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.store.cohort import Cohort

BASELINE = "This run"
_REFIT_PERMUTATIONS = 500
_SCRATCH = f"{WORK}/refit"


def null_check(
    folder: Path | str,
    *,
    repeats: int = 5,
    cohort: Path | str | None = None,
    scope: Scope = ANYWHERE,
    report: Report | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Refit with the exposure shuffled, on the same cohort, mask and basis: whatever is selected is false."""
    if not 1 <= repeats <= 1000:
        raise InputError("--repeats must be between 1 and 1,000.", "repeats")
    rows = []
    with _refitting(Path(folder), cohort, scope, report or silent, workers) as run:
        for repeat in range(1, repeats + 1):
            design = shuffled(run.design, run.result.settings.seed + repeat)
            result = run.fit(f"Shuffle {repeat} of {repeats}", design, like=run.result.model)
            certain = (result.values("pip") > 0.95).mean() if result.sampled else np.nan
            rows.append((repeat, result.whole_brain_p, int(result.selected.sum()), result.selected.mean(), certain))
        columns = ["repeat", "whole_brain_p", "n_selected", "share_selected", "share_pip_95"]
        return run.save("null_check", pd.DataFrame(rows, columns=columns))


def null_verdict(table: pd.DataFrame, alpha: float) -> tuple[bool, str]:
    """Whether shuffles selected something no more often than a level of `alpha` allows, and the same in words."""
    repeats, false = len(table), int((table["n_selected"] > 0).sum())
    if not false:
        return True, f"Passed: none of {repeats} shuffles selected anything."
    counted = f"{false} of {repeats} shuffles selected something, up to {table['n_selected'].max():,} false voxels"
    if special.bdtrc(false - 1, repeats, alpha) > 0.05:
        return True, f"Passed: {counted}, which chance allows at α = {alpha:g}. More shuffles would tell more."
    return False, f"Failed: {counted}. That is too often for α = {alpha:g}, so this run's selection may be false too."


def sensitivity(
    folder: Path | str,
    *,
    cohort: Path | str | None = None,
    scope: Scope = ANYWHERE,
    report: Report | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Each region's RLAR under the paper's five cases, where they apply, and in each half of the subjects.

    mua has no RLAR and no prior, so it gives each region's selected share, for the halves alone.
    """
    with _refitting(Path(folder), cohort, scope, report or silent, workers) as run:
        base, columns = run.result, {}
        for name, options in _cases(base).items():
            same_basis = not {"basis_trace", "basis_share", "nu_scale"} & set(options)
            columns[name] = _rlar(run.fit(name, run.design, base.model if same_basis else None, **options))
        for which in (1, 2):
            design = half(run.design, which, base.settings.seed)
            columns[f"Half {which}"] = _rlar(run.fit(f"Half {which}", design, like=base.model))
        table = pd.DataFrame({BASELINE: _rlar(base)} | columns).sort_values(BASELINE, ascending=False, kind="stable")
        return run.save("sensitivity", table.rename_axis("region").reset_index())


def permutation_test(
    folder: Path | str,
    *,
    permutations: int = PERMUTATIONS,
    cohort: Path | str | None = None,
    scope: Scope = ANYWHERE,
    report: Report | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Add family-wise corrected p to a run. A test that was stopped, or had fewer permutations, goes on from there."""
    with _refitting(Path(folder), cohort, scope, report or silent, workers, scheduler) as run:
        inputs = run.result.model, run.cohort, run.design, run.result.settings
        model = with_permutations(*inputs, permutations, run.pool, run.report, run.folder.ledger)
        result = replace(run.result, model=model)
        write_permuted(run.folder, result)
        return result


def saved(
    folder: Path | str, check: Literal["null_check", "sensitivity"], scope: Scope = ANYWHERE
) -> pd.DataFrame | None:
    """The table of a check that was run earlier."""
    if (path := saved_at(folder, check, scope)) is None:
        return None
    try:
        table = pd.read_csv(path, sep="\t", converters={"region": lambda name: name.removeprefix("'")})
        return table.astype({name: float for name in table if name != "region" and table[name].dtype.kind != "i"})
    except (OSError, ValueError):
        raise InputError(f"{path} is damaged. Run the check again.") from None


def saved_at(folder: Path | str, check: str, scope: Scope = ANYWHERE) -> Path | None:
    return find_table(Path(folder), f"{check}.tsv", CHECK_HEADERS[f"{check}.tsv"], scope)


def _cases(base: Result) -> dict[str, dict[str, Any]]:
    settings, cases = base.settings, dict[str, dict[str, Any]]()
    if not settings.offers.sampled:
        return cases
    if settings.offers.published:
        cases["σ_Y² ~ IG(1, 1)"] = {"prior_y": (1.0, 1.0)}
        cases["σ_Y² ~ IG(0.1, 0.1), new seed"] = {"prior_y": (0.1, 0.1), "seed": settings.seed + 1}
    cases["σ_β² = 1"] = {"beta_variance": 1.0}
    if settings.kernel != "hermite" and settings.basis_share is None:
        share = min(settings.basis_trace + 0.02, 1.0)
        cases[f"Basis at {share:.0%} of the trace"] = {"basis_trace": share}
    elif settings.kernel != "hermite" and settings.basis_share is not None:
        share = min(settings.basis_share * 1.2, 1.0)
        cases[f"Basis at {share:.0%} of the voxels"] = {"basis_share": share}
    if settings.kernel == "matern":
        cases["ν × 0.9"] = {"nu_scale": max(settings.nu_scale * 0.9, 0.1)}
    return cases


def _rlar(result: Result) -> pd.Series:
    table = result.regions().set_index("name")
    if result.sampled:
        return table["rlar"]
    return np.add.reduceat(result.selected.astype(int), result.model.space.region_starts) / table["size"]


@dataclass(frozen=True)
class _Run:
    folder: RunFolder
    result: Result
    cohort: Cohort
    design: Design
    pool: Pool
    report: Report
    scope: Scope

    def fit(self, name: str, design: Design, like: Model | None, **options: Any) -> Result:
        def report(stage: str, done: int, total: int) -> None:
            self.report(f"{name}: {stage.lower()}", done, total)

        settings = self.result.settings.replace(truth=None, change=None, **options)
        run = self.result.model
        builder = Builder(
            design, settings, run.procedure, GivenMaps.of_model(run, settings), self.pool, report, run.question
        )
        model = builder.with_basis(builder.from_cohort(self.cohort, like), like)
        if settings.rule == "tfce":
            model = with_permutations(model, self.cohort, design, settings, _REFIT_PERMUTATIONS, self.pool, report)
        if not settings.offers.sampled:
            return Result(model, None, settings)
        ledger = self.folder.ledger
        data = SubjectData(self.folder.path / _SCRATCH, ledger, self.cohort, design)
        try:
            with open_chains(model, settings, self.pool, report, data) as chains:
                while not chains.finished:
                    report("Sampling", chains.record.iteration, chains.planned)
                    chains.advance()
                return Result(model, chains.posterior(), settings)
        finally:
            ledger.remove(ledger.listed(f"{_SCRATCH}/"))

    def save(self, check: str, table: pd.DataFrame) -> pd.DataFrame:
        write_result(self.folder.ledger, f"{check}.tsv", table_text(table).encode())
        return table


@contextmanager
def _refitting(
    path: Path,
    cohort: Path | str | None,
    scope: Scope,
    report: Report,
    workers: int | None,
    scheduler: str | None = None,
) -> Iterator[_Run]:
    folder = reopen(path, scope, cohort)
    try:
        result = RunReader(folder.path, scope).snapshot().result
        if result is None:
            raise InputError(f"{path} has no results to check yet. Finish it with `sbios resume`.")
        subjects = Subjects.load(folder.path, scope)
        with Pool(workers, scheduler) as pool:
            yield _Run(folder, result, subjects.open_cohort(folder.path, scope), subjects.design, pool, report, scope)
    except OSError as error:
        raise explain(error, folder.path) from error
    finally:
        folder.release()
