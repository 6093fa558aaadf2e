"""A sampler with its state and its record: what advances, and what a checkpoint holds."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sbios_engine import archive
from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.design import Design
from sbios_engine.model import Model
from sbios_engine.pool import Pool, Report
from sbios_engine.posterior.diagnostics import LEAST_DRAWS, diagnose
from sbios_engine.posterior.record import Record
from sbios_engine.posterior.types import Posterior
from sbios_engine.samplers.collapsed import sampler as collapsed
from sbios_engine.samplers.interface import Sampler, diverged
from sbios_engine.samplers.published import sampler as published
from sbios_engine.samplers.published.workspace import Workspace
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import Cohort
from sbios_engine.store.prepare import require_space


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Random numbers follow from the seed and the iteration, so there is no generator to save."""

    record: Record
    collapsed_state: collapsed.CollapsedState | None
    published_state: published.PublishedState | None


class Chains:
    def __init__(self, model: Model, settings: Settings, sampler: Sampler, workspace: Workspace | None = None) -> None:
        self._model, self._settings, self._sampler, self._workspace = model, settings, sampler, workspace
        self._state = sampler.initial_state()
        self.record = Record.empty(model, settings, sampler)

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
        converged = record.diagnostics and record.diagnostics[-1].verdict.level == "converged"
        if self.finished and settings.until_converged and not converged:
            record.target = max(record.target, min(10 * math.ceil(0.15 * record.target), settings.max_draws))
        return len(counted)

    def diagnose(self) -> None:
        """Bring the diagnostics up to date, if there are draws enough."""
        record, model = self.record, self._model
        if record.n_draws >= LEAST_DRAWS and not (
            record.diagnostics and record.diagnostics[-1].draws == record.n_draws
        ):
            traces = record.traces(model, self._settings, self._sampler)
            fixed = ("σ_β",) if self._settings.beta_variance else ()
            record.diagnostics.append(diagnose(traces, record.sums, record.n_draws, model.space.region_names, fixed))

    def posterior(self) -> Posterior | None:
        return self.record.posterior(self._model, self._settings, self._sampler)

    def save(self, path: Path) -> None:
        if self._workspace is None:
            archive.save(path, Checkpoint(self.record, self._state, None))
        else:
            self._workspace.flush(self._state.passes - 1)
            archive.save(path, Checkpoint(self.record, None, self._state))
            self._workspace.saved(self._state.passes - 1)

    def restore(self, path: Path) -> None:
        saved = archive.load(path, Checkpoint)
        state = saved.collapsed_state or saved.published_state
        if _shapes((state, saved.record.sums)) != _shapes((self._state, self.record.sums)):
            raise InputError(f"{path} does not belong to this run's model and settings.")
        self._state, self.record = state, saved.record
        if self._workspace is not None:
            self._workspace.saved(self._state.passes - 1)


@contextmanager
def open_chains(
    model: Model, settings: Settings, pool: Pool, report: Report, data: tuple[Path, Cohort, Design] | None
) -> Iterator[Chains]:
    """Chains at their start. Only the paper's samplers need `data`: a folder to work in, and the subjects."""
    if settings.method == "collapsed":
        yield Chains(model, settings, collapsed.Collapsed(model, settings, pool))
        return
    assert data is not None
    folder, cohort, design = data
    if design.matrix.shape != (len(model.subjects), len(model.terms.names)):
        raise InputError(f"The design in {folder} does not belong to this run's model.")
    rows = cohort.layout.rows_of(model.space.voxels)
    workspace = Workspace(folder, cohort.batches(design.subjects), rows, design.matrix)
    try:
        require_space(folder, _working_bytes(model, settings), f"{settings.method}'s working files")
        yield Chains(model, settings, published.Published(model, settings, pool, workspace, report), workspace)
    finally:
        workspace.close()


def _working_bytes(model: Model, settings: Settings) -> int:
    """At least this much: the projections, and three generations of them for the subjects with gaps."""
    rows = float(len(model.score_variance))
    if settings.method == "sbiosimp":
        patchy = sum((1 - model.coverage[block.voxels].min()) * len(block.eigenvalues) for block in model.blocks)
        rows += 3 * settings.n_chains * patchy + (1 - model.coverage).sum() / 2
    return int(4 * rows * len(model.subjects))


def _shapes(value: Any) -> Any:
    """All that compiled code relies on: the structure, and each array's shape, type and layout."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.flags.c_contiguous
    if dataclasses.is_dataclass(value):
        return type(value), _shapes(list(vars(value).values()))
    return [_shapes(item) for item in value] if isinstance(value, list | tuple) else type(value)
