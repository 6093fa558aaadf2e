"""The work of a run, from wherever its folder has got to: inputs, model, draws, results."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from sbios_engine.design.sites import explaining_groups
from sbios_engine.files import table_text
from sbios_engine.folder.answers import origin_of, run_id
from sbios_engine.folder.names import (
    CHECKPOINT,
    COHORT_INDEX,
    ESTIMATES,
    FIELDS,
    MODEL,
    PERMUTED,
    PRIVATE,
    SUBJECT_TABLES,
    WORK,
    keeps_cohort,
)
from sbios_engine.folder.outputs import change_settings, opening_summary, write_results
from sbios_engine.folder.private import Private, public_part
from sbios_engine.folder.reader import RunReader
from sbios_engine.folder.stored import read_model, with_noise_fields
from sbios_engine.folder.writer import RunFolder, write_result
from sbios_engine.memory import release_freed
from sbios_engine.model import Model
from sbios_engine.pool import Pool, Report
from sbios_engine.result.result import Result
from sbios_engine.run.answering import build_answer
from sbios_engine.run.build import Builder, Built
from sbios_engine.run.chains import Chains, open_chains
from sbios_engine.run.given import GivenMaps
from sbios_engine.run.intake import Subjects, take_in
from sbios_engine.run.monitor import Monitor
from sbios_engine.run.permuting import PERMUTATIONS, with_permutations
from sbios_engine.run.renewing import build_again, with_more_draws
from sbios_engine.samplers.interface import SubjectData
from sbios_engine.settings import Settings

PUBLISH_SECONDS = 0.22
CHECKPOINT_SECONDS = 5.0
_OVERHEAD, _PUBLISH_OVERHEAD = 0.04, 0.12  # the most of the time that checkpoints may take, and live maps


@dataclass(frozen=True)
class Job:
    settings: Settings
    folder: RunFolder
    frame: pd.DataFrame | None = None
    workers: int | None = None
    scheduler: str | None = None
    pace: float | None = None  # the most iterations a second
    more_draws: int | None = None
    before: Callable[[Report], object] | None = None
    inputs: Mapping[str, bytes] = field(default_factory=dict)  # maps that were given in memory, by their files' names
    after: Callable[[Monitor], object] | None = None  # once the run has finished
    from_drawn: bool = False  # `more_draws` counts from those taken, and not from those planned
    new_settings: bool = False  # `settings` replace those of the answer that is in the folder

    def run(self, monitor: Monitor) -> bool:
        """Return whether the run finished; if not, it was stopped and what it drew is written."""
        self.folder.ledger.write(self.inputs)
        if self.before is not None:
            self.before(monitor.report)
        stored = self._stored_model(monitor)
        finished = self._renew(stored, monitor) if stored and stored.is_earlier else self._fit(stored, monitor)
        if finished and self.after is not None:
            self.after(monitor)
        return finished

    def _stored_model(self, monitor: Monitor) -> Model | None:
        folder = self.folder
        if not (folder.summary and folder.has(MODEL)):
            return None
        monitor.report("Opening the run", 0, 0)
        if Subjects.exist(folder.path):
            Subjects.load(folder.path, folder.scope).require_unchanged(folder.path, folder.scope)
        return read_model(folder.path, folder.scope)

    def _renew(self, earlier: Model, monitor: Monitor) -> bool:
        """Leave a run of an earlier release as it is if there is nothing to do, and otherwise fit it again."""
        folder = self.folder
        if folder.summary["status"] == "finished" and not self.more_draws:
            monitor.publish(model=earlier, posterior=RunReader(folder.path, folder.scope).snapshot().posterior)
            return True
        settings = with_more_draws(self.settings, folder.summary, self.more_draws, self.from_drawn)
        monitor.publish(settings=settings)
        return replace(self, settings=settings, more_draws=None)._fit(earlier, monitor)

    def _fit(self, stored: Model | None, monitor: Monitor) -> bool:
        settings, folder = self.settings, self.folder
        if self.more_draws and not settings.until_converged:
            # A number of draws was asked for, so the fit no longer goes on by itself.
            settings = settings.replace(draws=settings.n_draws)
        with Pool(self.workers, self.scheduler, monitor.while_waiting) as pool:
            # An answer that was first asked with no sampling has no basis yet.
            usable = stored and not stored.is_earlier and (stored.basis.blocks or not settings.offers.sampled)
            model = stored if stored and usable else self._model(stored, pool, monitor)
            if settings.rule == "tfce" and not model.permuted:
                model = self._permuted(model, pool, monitor)
            if self.new_settings:
                change_settings(folder, settings)
            monitor.publish(model=model)
            if not settings.offers.sampled:
                self._write(Result(model, None, settings), monitor)
                return True
            data = None
            if settings.offers.published:
                subjects = Subjects.load(folder.path, folder.scope)
                cohort = subjects.open_cohort(folder.path, folder.scope)
                data = SubjectData(folder.path / WORK, folder.ledger, cohort, subjects.design)
            elif not model.noise_fields:
                model = with_noise_fields(model, folder.path, folder.scope)
            monitor.report("Starting the chains", 0, 0)
            release_freed()
            with open_chains(model, settings, pool, monitor.report, data) as chains:
                if folder.has(CHECKPOINT):
                    chains.restore(folder.path / CHECKPOINT)
                if self.more_draws:
                    so_far = chains.record.n_draws if self.from_drawn else chains.record.target
                    chains.record.target = so_far + self.more_draws
                    chains.save(folder.place(CHECKPOINT))
                self._sample(chains, monitor)
                chains.save(folder.place(CHECKPOINT))
                # Only after the checkpoint, so that a stop leaves no mark on the run that resumes from it.
                chains.diagnose()
                posterior = chains.posterior()
            if chains.record.target != settings.n_draws and not settings.enough:
                # Draws were added: record the settings that would give this result in one go.
                settings = settings.replace(draws=chains.record.target)
            if posterior is not None:
                monitor.publish(posterior=posterior, settings=settings)
                self._write(Result(model, posterior, settings, partial=not chains.finished), monitor)
            return chains.finished

    def _model(self, stored: Model | None, pool: Pool, monitor: Monitor) -> Model:
        settings, folder = self.settings, self.folder
        origin = origin_of(folder.summary)
        if stored and stored.is_earlier:
            builder, built, subjects = build_again(stored, folder, settings, pool, monitor.report)
        elif origin:
            builder, built, subjects = build_answer(origin, folder.path, settings, pool, monitor.report, folder.scope)
        else:
            builder, built, subjects = self._build_run(pool, monitor)
        built = replace(built, model=replace(built.model, run_id=run_id(folder.summary)))
        # A run's rule may need the posterior. An answer shows the calibrated rule's selection meanwhile.
        if settings.offers.sampled and (settings.rule == "calibrated" or (origin and settings.rule != "tfce")):
            monitor.publish(preview=built.model)
        saving = None if origin else pool.begin(partial(folder.save, ESTIMATES, built.estimates.noise))
        model = builder.with_basis(built)
        if saving:
            saving()
        replace(subjects, weights=built.influence["weight"].to_numpy()).save(folder)
        write_result(folder.ledger, SUBJECT_TABLES[0], table_text(built.influence).encode())
        if model.noise_fields:
            folder.save(FIELDS, {"fields": model.noise_fields})
        folder.save(PRIVATE, Private.of(model))
        folder.save(MODEL, public_part(model, settings.change))
        return replace(model, permuted=stored.permuted) if stored and not stored.is_earlier else model

    def _build_run(self, pool: Pool, monitor: Monitor) -> tuple[Builder, Built, Subjects]:
        settings, folder = self.settings, self.folder

        def checked() -> None:
            if not folder.summary:
                folder.begin(opening_summary(settings))
            if keeps_cohort(settings):
                folder.place(COHORT_INDEX)

        cohort, subjects = take_in(settings, self.frame, folder.path, pool, monitor.report, folder.scope, checked)
        given = GivenMaps.read(cohort.layout.grid, settings, folder.scope)
        builder = Builder(subjects.design, settings, given, pool, monitor.report)
        with explaining_groups(subjects.design.terms.sites):
            return builder, builder.from_cohort(cohort), subjects

    def _permuted(self, model: Model, pool: Pool, monitor: Monitor) -> Model:
        path, scope = self.folder.path, self.folder.scope
        subjects = Subjects.load(path, scope)
        inputs = subjects.open_cohort(path, scope), subjects.design, self.settings
        model = with_permutations(model, *inputs, PERMUTATIONS, pool, monitor.report, self.folder.ledger)
        self.folder.save(PERMUTED, {"tests": model.permuted})
        return model

    def _sample(self, chains: Chains, monitor: Monitor) -> None:
        publish_at, save_at = 0.0, time.monotonic() + CHECKPOINT_SECONDS
        while True:
            monitor.report_iteration(chains.record.iteration, chains.planned, self.settings.n_warmup)
            if not monitor.going.is_set():
                monitor.publish(posterior=chains.posterior())
                chains.save(self.folder.place(CHECKPOINT))
                monitor.wait_if_paused()
            if chains.finished or monitor.stopping.is_set():
                return
            began = time.monotonic()
            steps = chains.advance()
            if self.pace:
                monitor.stopping.wait(steps / self.pace - (time.monotonic() - began))
            if (now := time.monotonic()) >= publish_at:
                monitor.publish(posterior=chains.posterior())
                publish_at = now + max(PUBLISH_SECONDS, (time.monotonic() - now) / _PUBLISH_OVERHEAD)
            if (now := time.monotonic()) >= save_at:
                chains.save(self.folder.place(CHECKPOINT))
                save_at = now + max(CHECKPOINT_SECONDS, (time.monotonic() - now) / _OVERHEAD)

    def _write(self, result: Result, monitor: Monitor) -> None:
        monitor.update(stage="Writing the results", seconds_left=None)
        release_freed()
        write_results(self.folder, result, monitor.timings)
