"""Running a permutation test: a pass over the cohort for each batch of rearrangements."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.errors import InputError
from sbios_engine.estimate.resampled import Resampling, Scheme
from sbios_engine.folder.permutation_progress import Done, PermutationProgress
from sbios_engine.infer.permutation import TIED, Enhancer, Permuted
from sbios_engine.ledger import Ledger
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

    def tasks(self, first: int, total: int) -> list[range]:
        """The numbers of the rearrangements that are made in each pass."""
        size = int(np.clip(_MAP_VALUES // len(self.rows), 8, 128))
        return [range(start, min(start + size, total)) for start in range(first, total, size)]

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


def with_permutations(
    model: Model,
    cohort: Cohort,
    design: Design,
    settings: Settings,
    count: int,
    pool: Pool,
    report: Report,
    ledger: Ledger | None = None,
) -> Model:
    """`model` with each exposure's test. Progress is kept in the run that `ledger` lists, and taken up from there."""
    if not 20 <= count <= 10**6:
        raise InputError("--permutations must be between 20 and 1,000,000.", "permutations")
    images = _Images(cohort.batches(design.subjects), cohort.layout.rows_of(model.space.voxels), settings.zero_fill)
    correlation, tests = model.fits.groups.correlation if model.fits.groups else 0.0, list[Permuted]()
    for exposure, name in enumerate(design.terms.exposures):
        progress = PermutationProgress(ledger, exposure)
        stored = progress.read()
        resampling = Resampling.of(design, exposure, "flip", correlation, settings.seed)
        scheme = stored.scheme if stored else _scheme(images, design, resampling, pool, report)
        resampling = replace(resampling, scheme=scheme).exact_within(count)
        enhancer, total = Enhancer.of(model.space, resampling.df), resampling.distinct or count
        observed = images.t_maps(resampling, range(1))
        done = _to_go_on_from(stored, Done(scheme, enhancer.maxima(observed), resampling.distinct is not None))
        progress.begin(done)
        stage, found, reached = f"Permuting for {name}", [done.maxima], len(done.maxima)
        report(stage, min(reached, total), total)
        for maxima in pool.map(partial(images.maxima, resampling, enhancer), images.tasks(reached, total)):
            progress.append(maxima, reached)
            found.append(maxima)
            reached += len(maxima)
            report(stage, reached, total)
        test = enhancer.test(scheme, observed[0], np.vstack(found)[:total])
        tests.append(replace(test, exact=done.exact, unbeatable=resampling.unbeatable()))
    return replace(model, permuted=tuple(tests))


def _to_go_on_from(stored: Done | None, observed: Done) -> Done:
    """What is stored, if its rearrangements are numbered alike and it measured the unchanged data alike; else none."""
    if (
        stored
        and stored.exact == observed.exact
        and len(stored.maxima)
        and np.allclose(stored.maxima[0], observed.maxima[0], rtol=TIED, atol=0)
    ):
        return stored
    return replace(observed, maxima=np.empty((0, 3)))


def _scheme(images: _Images, design: Design, resampling: Resampling, pool: Pool, report: Report) -> Scheme:
    """Rows are exchanged where they are exchangeable. Otherwise signs are flipped, which needs only symmetry."""
    if design.terms.one_sample or design.groups is not None:
        return "flip"
    step = max(len(images.rows) // _PARTS, 64)
    parts = [slice(start, start + min(step, resampling.width)) for start in range(0, len(images.rows), step)]
    variances = pool.stage("Comparing variances", report, partial(images.variances, resampling), parts)
    return "flip" if resampling.is_noisier_where_it_counts(np.array(list(variances))) else "permute"
