"""Refits that test a finished run: with no effect to find, and with other reasonable settings."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd

from sbios_engine.design.design import Design
from sbios_engine.design.variants import half, shuffled
from sbios_engine.errors import InputError
from sbios_engine.estimate.estimates import Estimates
from sbios_engine.files import explain, table_text
from sbios_engine.folder.names import CHECK_HEADERS, WORK
from sbios_engine.folder.outputs import write_permuted
from sbios_engine.folder.reader import RunReader
from sbios_engine.folder.stored import find_table, require_current, settings_of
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
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import Cohort
from sbios_engine.studies import robustness
from sbios_engine.studies.saved_checks import Check, CheckName, read_table, rule_options
from sbios_engine.studies.saved_checks import null_verdict as null_verdict

BASELINE = "This run"
WAITING = "Waiting for another check of this run"
_NULL_COLUMNS = ["repeat", "whole_brain_p", "n_selected", "share_selected", "share_pip_95"]
_REFIT_PERMUTATIONS = 500
_SCRATCH = f"{WORK}/refit"
_PATIENCE = 0.2  # seconds between tries for a folder
_turns: WeakValueDictionary[Path, threading.Semaphore] = WeakValueDictionary()
_finding_turn = threading.Lock()


def null_check(
    folder: Result | Path | str,
    *,
    repeats: int = 5,
    cohort: Path | str | None = None,
    scope: Scope = ANYWHERE,
    report: Report | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Refit with the exposures shuffled, on the same cohort, mask and basis: whatever is selected is false.

    A `Result` gives the rule, and the exposure whose table is returned. Every exposure's is saved.
    """
    if not 1 <= repeats <= 1000:
        raise InputError("--repeats must be between 1 and 1,000.", "repeats")
    with _refitting(folder, cohort, scope, report or silent, workers) as run:
        each = run.result.each_exposure
        rows: list[list[tuple[float, ...]]] = [[] for _ in each]
        for repeat in range(1, repeats + 1):
            design = shuffled(run.design, run.result.settings.seed + repeat)
            refit, _ = run.fit(f"Shuffle {repeat} of {repeats}", design, like=run.result.model)
            for own, one in zip(rows, refit.each_exposure, strict=True):
                certain = (one.values("pip") > 0.95).mean() if one.sampled else np.nan
                own.append((repeat, one.whole_brain_p, int(one.selected.sum()), one.selected.mean(), certain))
        tables = (pd.DataFrame(own, columns=_NULL_COLUMNS) for own in rows)
        return run.save([Check("null_check", one, table) for one, table in zip(each, tables, strict=True)])


def sensitivity(
    folder: Result | Path | str,
    *,
    cohort: Path | str | None = None,
    scope: Scope = ANYWHERE,
    report: Report | None = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Each region's RLAR under the paper's five cases, where they apply, and in each half of the subjects.

    mua has no RLAR and no prior, so it gives each region's selected share, for the halves alone. A `Result` counts as
    in `null_check`.
    """
    with _refitting(folder, cohort, scope, report or silent, workers) as run:
        base = run.result
        tallies = [_Tally(one, {BASELINE: _rlar(one)}, {}, []) for one in base.each_exposure]
        for name, options in _cases(base).items():
            same_basis = not {"basis_trace", "basis_share", "nu_scale"} & set(options)
            refit, _ = run.fit(name, run.design, base.model if same_basis else None, **options)
            for tally, one in zip(tallies, refit.each_exposure, strict=True):
                tally.rlar[name], tally.kept[name] = _rlar(one), robustness.kept_under(tally.result, one)
        for which in (1, 2):
            name = f"Half {which}"
            refit, estimates = run.fit(name, half(run.design, which, base.settings.seed), like=base.model)
            for tally, one in zip(tallies, refit.each_exposure, strict=True):
                tally.rlar[name] = _rlar(one)
                tally.halves.append(robustness.in_half(tally.result, one, estimates))
        return run.save([tally.check() for tally in tallies])


@dataclass(frozen=True)
class _Tally:
    """What the refits show of one exposure."""

    result: Result
    rlar: dict[str, pd.Series]
    kept: dict[str, np.ndarray]
    halves: list[robustness.InHalf]

    def check(self) -> Check:
        table = pd.DataFrame(self.rlar).sort_values(BASELINE, ascending=False, kind="stable")
        findings = robustness.findings_table(self.result, self.kept, self.halves)
        return Check("sensitivity", self.result, table.rename_axis("region").reset_index(), findings)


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
    with _refitting(folder, cohort, scope, report or silent, workers, scheduler) as run:
        inputs = run.result.model, run.cohort, run.design, run.result.settings
        model = with_permutations(*inputs, permutations, run.pool, run.report, run.folder.ledger)
        result = replace(run.result, model=model)
        write_permuted(run.folder, result)
        return result


def saved(folder: Path | str, check: CheckName, scope: Scope = ANYWHERE) -> pd.DataFrame | None:
    """The first exposure's table of a check that was run earlier, under the saved rule."""
    path = saved_at(folder, check, scope)
    return None if path is None else read_table(path)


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

    def fit(self, name: str, design: Design, like: Model | None, **options: Any) -> tuple[Result, Estimates]:
        def report(stage: str, done: int, total: int) -> None:
            self.report(f"{name}: {stage.lower()}", done, total)

        settings = self.result.settings.replace(truth=None, change=None, **options)
        run = self.result.model
        builder = Builder(design, settings, GivenMaps.of_model(run, settings), self.pool, report, run.question)
        built = builder.from_cohort(self.cohort, like)
        model = builder.with_basis(built, like)
        if settings.rule == "tfce":
            model = with_permutations(model, self.cohort, design, settings, _REFIT_PERMUTATIONS, self.pool, report)
        return self._sampled(model, design, settings, report), built.estimates

    def _sampled(self, model: Model, design: Design, settings: Settings, report: Report) -> Result:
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

    def save(self, checks: list[Check]) -> pd.DataFrame:
        """Returns the table of the exposure that was asked about, with its verdict in `attrs`."""
        for check in checks:
            for name, table in check.tables(settings_of(self.folder.summary)).items():
                write_result(self.folder.ledger, name, table_text(table).encode())
        own = next(check for check in checks if check.result is self.result)
        passed, verdict = own.verdict
        own.table.attrs = {"about": own.about, "passed": passed, "verdict": verdict}
        if own.findings is not None:
            own.table.attrs["findings"] = own.findings.set_index("region")["verdict"].to_dict()
        return own.table


@contextmanager
def _refitting(
    run: Result | Path | str,
    cohort: Path | str | None,
    scope: Scope,
    report: Report,
    workers: int | None,
    scheduler: str | None = None,
) -> Iterator[_Run]:
    path = run.folder if isinstance(run, Result) else Path(run)
    if path is None:
        raise InputError("This result has no folder, where a run keeps what a check needs.")
    with _in_turn(path, scope, cohort, report) as folder:
        try:
            result = RunReader(folder.path, scope).snapshot().result
            if result is None:
                raise InputError(f"{path} has no results to check yet. Finish it with `sbios resume`.")
            if isinstance(run, Result):
                require_current(run.model, folder.path, scope)
                result = _as_shown(result, run)
            subjects = Subjects.of(result.model, folder.path, scope)
            images = subjects.open_cohort(folder.path, scope)
            with Pool(workers, scheduler) as pool:
                yield _Run(folder, result, images, subjects.design, pool, report, scope)
        except OSError as error:
            raise explain(error, folder.path) from error


def _as_shown(saved: Result, shown: Result) -> Result:
    if shown.exposure_name in saved.model.joint_models:
        raise InputError(
            f"A run's checks are of single columns. To check {shown.exposure_name} as a whole, ask it, and check that "
            "answer.",
            "exposure",
        )
    return saved.using(shown.exposure_name, **rule_options(shown.settings))


@contextmanager
def _in_turn(path: Path, scope: Scope, cohort: Path | str | None, report: Report) -> Iterator[RunFolder]:
    """The run's folder, once no other check has it, here or in another process. `report` may cancel the wait."""
    with _finding_turn:
        turn = _turns.setdefault(path.resolve(), threading.Semaphore())
    while not turn.acquire(timeout=_PATIENCE):
        report(WAITING, 0, 0)
    try:
        folder = _once_free(path, scope, cohort, report)
        try:
            yield folder
        finally:
            folder.release()
    finally:
        turn.release()


def _once_free(path: Path, scope: Scope, cohort: Path | str | None, report: Report) -> RunFolder:
    """A fit is not waited for, since it may take hours or be paused."""
    reader = RunReader(path, scope)
    while True:
        try:
            return reopen(path, scope, cohort)
        except InputError as error:
            if not str(error).startswith("Another process") or reader.snapshot().progress.active:
                raise
        report(WAITING, 0, 0)
        time.sleep(_PATIENCE)
