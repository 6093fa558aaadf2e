"""A quick look at a cohort from a sample of its images, before anything is prepared."""

import time
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from sbios_engine.inputs.images.review import review_readings
from sbios_engine.inputs.readers.registry import reader_of
from sbios_engine.inputs.readers.sampling import spread
from sbios_engine.inputs.survey import Survey, survey
from sbios_engine.inputs.tables.table import Table
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings


@dataclass(frozen=True, eq=False)
class Preview:
    survey: Survey
    coverage: np.ndarray  # grid.shape: the share of the sample that is observed
    mean: np.ndarray  # grid.shape: over the observed subjects of the sample, and NaN where there are none
    n_read: int
    n_voxels: int  # in the atlas, with coverage above --min-coverage
    n_intersection: int  # in the atlas, and observed in the whole sample
    disk_bytes: int  # to prepare the whole cohort
    read_seconds: float  # to read the whole cohort on one thread, roughly
    notes: tuple[str, ...]  # these two include the pairing's and the atlas's
    warnings: tuple[str, ...]


def preview(
    table: Table, settings: Settings, scope: Scope = ANYWHERE, subjects: Collection[str] | None = None, most: int = 60
) -> Preview:
    """Check every header, and read up to `most` evenly spread subjects."""
    found = survey(table, settings, scope, subjects)
    grid, pairing, atlas = found.grid, found.pairing, found.atlas
    sample = spread(pairing.sources, most)
    count, total = np.zeros(grid.size, dtype=np.int32), np.zeros(grid.size)
    readings = []
    began = time.perf_counter()
    for values, reading in reader_of(grid).whole_images(sample, found.zeros_missing, settings.resample):
        seen = ~np.isnan(values)
        count += seen
        np.add(total, values, out=total, where=seen)
        readings.append(reading)
    seconds = time.perf_counter() - began
    notes, warnings, _ = review_readings([source.subject for source in sample], readings, grid.size)
    if len(sample) < len(pairing.sources):
        notes.insert(0, f"This preview read {len(sample):,} of the {len(pairing.sources):,} subjects.")
    mean = np.divide(total, count, out=np.full(grid.size, np.nan), where=count > 0)
    coverage = (count / len(sample)).reshape(grid.shape)
    in_atlas = coverage[atlas.labels > 0]
    return Preview(
        survey=found,
        coverage=coverage.astype(np.float32),
        mean=mean.astype(np.float32).reshape(grid.shape),
        n_read=len(sample),
        n_voxels=int(np.count_nonzero(in_atlas > settings.min_coverage)),
        n_intersection=int(np.count_nonzero(in_atlas == 1)),
        disk_bytes=4 * in_atlas.size * len(pairing.sources),
        read_seconds=seconds / len(sample) * len(pairing.sources),
        notes=(*pairing.notes, *atlas.notes, *notes),
        warnings=(*pairing.warnings, *atlas.warnings, *warnings),
    )
