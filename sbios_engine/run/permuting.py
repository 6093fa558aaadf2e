"""Running a permutation test: a pass over the cohort for each batch of rearrangements."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from sbios_engine import archive
from sbios_engine.calibrate.permutation import Enhancer, Permuted
from sbios_engine.errors import InputError
from sbios_engine.estimate.resampled import Resampling, Scheme
from sbios_engine.inputs.tables.design import Design
from sbios_engine.model import Model
from sbios_engine.pool import Pool, Report
from sbios_engine.settings import Settings
from sbios_engine.store.batches import Batches
from sbios_engine.store.cohort import Cohort

PERMUTATIONS = 5000
_MAP_VALUES = 2**24  # that a task holds
_PARTS = 64  # of the brain, in which variances are compared


@dataclass(frozen=True, eq=False)
class _Images:
    batches: Batches
    rows: np.ndarray  # the analysis mask's, in the store
    zero_fill: bool

    def read(self, voxels: slice) -> np.ndarray:
        values = self.batches.read(self.rows[voxels])
        return np.nan_to_num(values, copy=False) if self.zero_fill else values

    def t_maps(self, resampling: Resampling, numbers: range) -> np.ndarray:
        draws, maps = resampling.draws(numbers), np.empty((len(numbers), len(self.rows)), np.float32)
        for start in range(0, len(self.rows), resampling.width):
            voxels = slice(start, start + resampling.width)
            maps[:, voxels] = resampling.t_maps(self.read(voxels), draws)
        return maps

    def maxima(self, resampling: Resampling, enhancer: Enhancer, numbers: range) -> np.ndarray:
        return enhancer.maxima(self.t_maps(resampling, numbers))

    def variances(self, resampling: Resampling, voxels: slice) -> np.ndarray:
        return resampling.variances(self.read(voxels))


@dataclass(eq=False)
class _Done:
    """The maxima so far. A rearrangement follows from its number, so a test can go on from any count."""

    scheme: Scheme
    maxima: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))


def with_permutations(
    model: Model,
    cohort: Cohort,
    design: Design,
    settings: Settings,
    count: int,
    pool: Pool,
    report: Report,
    work: Path | None = None,
) -> Model:
    """`model` with each exposure's test. Progress is kept in the folder `work`, and taken up from there."""
    if not 20 <= count <= 10**6:
        raise InputError("--permutations must be between 20 and 1,000,000.", "permutations")
    images = _Images(cohort.batches(design.subjects), cohort.layout.rows_of(model.space.voxels), settings.zero_fill)
    size, tests = int(np.clip(_MAP_VALUES // len(images.rows), 8, 128)), list[Permuted]()
    for exposure, name in enumerate(design.terms.exposures):
        path = work and work / f"permutations-{exposure}.npz"
        correlation = model.groups.correlation if model.groups else 0.0
        resampling = Resampling.of(design, exposure, "flip", correlation, settings.seed)
        done = (
            archive.load(path, _Done)
            if path and path.exists()
            else _Done(_scheme(images, design, resampling, pool, report))
        )
        resampling = replace(resampling, scheme=done.scheme)
        enhancer, stage = Enhancer.of(model.space, resampling.df), f"Permuting for {name}"
        tasks = [range(start, min(start + size, count)) for start in range(len(done.maxima), count, size)]
        report(stage, min(len(done.maxima), count), count)
        for maxima in pool.map(partial(images.maxima, resampling, enhancer), tasks):
            done.maxima = np.vstack([done.maxima, maxima])
            if path:
                archive.save(path, done, durable=False)
            report(stage, len(done.maxima), count)
        tests.append(enhancer.test(done.scheme, images.t_maps(resampling, range(1))[0], done.maxima[:count]))
    return replace(model, permuted=tuple(tests))


def _scheme(images: _Images, design: Design, resampling: Resampling, pool: Pool, report: Report) -> Scheme:
    """Rows are exchanged where they are exchangeable. Otherwise signs are flipped, which needs only symmetry."""
    if design.terms.one_sample or design.groups is not None:
        return "flip"
    step = max(len(images.rows) // _PARTS, 64)
    parts = [slice(start, start + min(step, resampling.width)) for start in range(0, len(images.rows), step)]
    variances = pool.stage("Comparing variances", report, partial(images.variances, resampling), parts)
    return "flip" if resampling.is_noisier_where_it_counts(np.array(list(variances))) else "permute"
