"""Running a permutation test: a pass over the cohort for each batch of rearrangements."""

from dataclasses import replace
from functools import partial

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.errors import InputError
from sbios_engine.estimate.resampled import Resampling
from sbios_engine.estimate.resampled_pass import StoredImages, choose_scheme
from sbios_engine.folder.permutation_progress import Done, PermutationProgress
from sbios_engine.infer.permutation import TIED, Enhancer, Permuted
from sbios_engine.ledger import Ledger
from sbios_engine.model import Model
from sbios_engine.pool import Pool, Report
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import Cohort

PERMUTATIONS, FEWEST_PERMUTATIONS = 5000, 20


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
    """`model` with each exposure's test, or its question's one.

    Progress is kept in the run that `ledger` lists, and taken up from there.
    """
    if not FEWEST_PERMUTATIONS <= count <= 10**6:
        raise InputError("--permutations must be between 20 and 1,000,000.", "permutations")
    rows = cohort.layout.rows_of(model.space.voxels)
    images = StoredImages(cohort.batches_of(design), rows, settings.zero_fill)
    correlation, tests = model.fits.groups.correlation if model.fits.groups else 0.0, list[Permuted]()
    earlier = _stored(model, ledger)
    # Asking for fewer than have been done throws none away, and brings the other exposures up to that count.
    count = max([count, *(len(done.maxima) for done in earlier.values() if done and not done.exact)])
    for name, columns in _tested(model).items():
        progress, stored = PermutationProgress(ledger, columns[0]), earlier[name]
        resampling = Resampling.of(design, columns, "flip", correlation, settings.seed)
        scheme = stored.scheme if stored else choose_scheme(images, design, resampling, pool, report)
        wanted = max(count, len(stored.maxima)) if stored else count
        resampling = replace(resampling, scheme=scheme).exact_within(wanted)
        if scheme == "flip" and resampling.df < len(columns):
            raise InputError(f"A robust test of {name}'s {len(columns)} columns needs more groups than that.", "groups")
        enhancer = Enhancer.of(model.space, resampling.df, joint=len(columns) > 1)
        total = resampling.distinct or wanted
        observed = images.t_maps(resampling, range(1))
        done = _to_go_on_from(stored, Done(scheme, enhancer.maxima(observed), resampling.distinct is not None))
        progress.begin(done)
        stage, found, reached = f"Permuting for {name}", [done.maxima], len(done.maxima)
        report(stage, min(reached, total), total)
        for maxima in pool.map(partial(_maxima, images, resampling, enhancer), images.tasks(reached, total)):
            progress.append(maxima, reached)
            found.append(maxima)
            reached += len(maxima)
            report(stage, reached, total)
        test = enhancer.test(scheme, observed[0], np.vstack(found)[:total])
        tests.append(replace(test, exact=done.exact, unbeatable=resampling.unbeatable()))
    return replace(model, permuted=tuple(tests))


def unfinished(model: Model, ledger: Ledger) -> dict[str, int]:
    """How many rearrangements each test has kept, by its name, if some are beyond `model`'s own; else empty."""
    stored = _stored(model, ledger)
    kept = {name: len(done.maxima) if done else 0 for name, done in stored.items()}
    if not model.permuted:
        return kept if any(stored.values()) else {}
    beyond = any(count > test.permutations for count, test in zip(kept.values(), model.permuted, strict=True))
    return kept if beyond else {}


def _stored(model: Model, ledger: Ledger | None) -> dict[str, Done | None]:
    return {name: PermutationProgress(ledger, columns[0]).read() for name, columns in _tested(model).items()}


def _tested(model: Model) -> dict[str, tuple[int, ...]]:
    """Each test's columns, by its name."""
    if model.question:
        return {model.question.text: tuple(range(model.terms.n_exposures))}
    return {name: (exposure,) for exposure, name in enumerate(model.terms.exposures)}


def _maxima(images: StoredImages, resampling: Resampling, enhancer: Enhancer, numbers: range) -> np.ndarray:
    return enhancer.maxima(images.t_maps(resampling, numbers))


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
