"""A sampler with its state and its record: what advances, and what a checkpoint holds."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import numpy as np

from sbios_engine.folder.checkpoint import load_checkpoint, save_checkpoint
from sbios_engine.model import Model
from sbios_engine.pool import Pool, Report
from sbios_engine.posterior.diagnostics import LEAST_DRAWS, diagnose
from sbios_engine.posterior.peaks import Peaks
from sbios_engine.posterior.record import Record
from sbios_engine.posterior.types import Posterior
from sbios_engine.samplers.interface import Sampler, SubjectData, diverged
from sbios_engine.settings import Settings

_FIRST_DRAWS = 200  # after which a fit that goes on by itself stops, if it has converged


class Chains:
    def __init__(self, model: Model, settings: Settings, sampler: Sampler) -> None:
        self._model, self._settings, self._sampler = model, settings, sampler
        self._state = sampler.initial_state()
        self._peaks = None if settings.offers.published else Peaks(model)
        self.record = Record.empty(model, settings, sampler)
        if settings.enough and settings.draws is None:
            self.record.target = min(self.record.target, _FIRST_DRAWS)

    @property
    def planned(self) -> int:
        """Iterations in all, as things stand."""
        return self._settings.n_warmup + self.record.target * self._settings.thin

    @property
    def finished(self) -> bool:
        return self.record.iteration >= self.planned

    def advance(self) -> int:
        """Take a few iterations and return how many. Nothing that it decides depends on the clock."""
        record, settings = self.record, self._settings
        phase_end = settings.n_warmup if record.iteration < settings.n_warmup else self.planned
        counted = record.begin(min(self._sampler.stretch(record.iteration), phase_end - record.iteration), settings)
        with np.errstate(all="ignore"):
            steps = self._sampler.advance(self._state, record.iteration, counted, record.sums)
        if not np.isfinite(steps.scalars).all():
            raise diverged(record.iteration + len(counted), settings)
        record.add(steps, counted, self._model, settings)
        last = record.diagnostics[-1].draws if record.diagnostics else 0
        if self.finished or record.n_draws >= max(LEAST_DRAWS, 2 * last):
            self.diagnose()
        if self.finished and settings.enough:
            record.target = self._next_target(settings.enough)
        return len(counted)

    def _next_target(self, enough: tuple[str, ...]) -> int:
        """Short of the method's usual draws, only convergence is enough."""
        record, settings = self.record, self._settings
        level = record.diagnostics[-1].verdict.level if record.diagnostics else "unknown"
        short = record.target < settings.n_draws
        if level == "converged" or (level in enough and not short):
            return record.target
        more = 10 * math.ceil(0.15 * record.target)
        return max(record.target, min(more, settings.n_draws if short else settings.max_draws))

    def diagnose(self) -> None:
        """Bring the diagnostics up to date, if there are draws enough."""
        record, model = self.record, self._model
        if record.n_draws >= LEAST_DRAWS and not (
            record.diagnostics and record.diagnostics[-1].draws == record.n_draws
        ):
            traces = record.traces(model, self._settings, self._sampler)
            record.diagnostics.append(
                diagnose(
                    traces, record.sums, record.n_draws, model.space.region_names, self._settings, self._following()
                )
            )

    def posterior(self) -> Posterior | None:
        return self.record.posterior(self._model, self._settings, self._sampler, self._peaks)

    def _following(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return what `diagnose` needs to judge the draws as they are reported, in the sampler's units."""
        model, posterior = self._model, self.posterior()
        if not (posterior and posterior.draws and posterior.draws.following):
            return None
        exposures = range(model.terms.n_exposures)
        indicators = [model.indicator_of(exposure) for exposure in exposures]
        if_on, pip = posterior.draws.following.if_on[indicators], posterior.pip[indicators]
        errors = np.array([model.reported.standard_error(exposure) for exposure in exposures]) / self._sampler.scale
        return 1 - if_on, if_on * pip * errors**2

    def save(self, path: Path) -> None:
        self._sampler.flush(self._state)
        save_checkpoint(path, self.record, self._state, self._settings, self._model.run_id)
        self._sampler.saved(self._state)

    def restore(self, path: Path) -> None:
        self.record, self._state = load_checkpoint(path, self.record, self._state, self._settings, self._model.run_id)
        self._sampler.saved(self._state)


@contextmanager
def open_chains(
    model: Model, settings: Settings, pool: Pool, report: Report, data: SubjectData | None
) -> Iterator[Chains]:
    """Chains at their start. Only the paper's samplers need `data`."""
    family = import_module(f"sbios_engine.samplers.{settings.offers.family}.sampler")
    with family.open_sampler(model, settings, pool, report, data) as sampler:
        yield Chains(model, settings, sampler)
