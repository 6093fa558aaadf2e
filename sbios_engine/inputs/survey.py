"""All the checks of images and atlas that come before any long work."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.atlas import Atlas
from sbios_engine.inputs.features.failures import Failures, feature_labels, find_failures
from sbios_engine.inputs.features.pairing import pair_subjects
from sbios_engine.inputs.images.checking import no_tick
from sbios_engine.inputs.images.reading import zeros_are_missing
from sbios_engine.inputs.images.sources import Pairing, Source
from sbios_engine.inputs.readers.interface import GeometryReader
from sbios_engine.inputs.readers.registry import reader_for
from sbios_engine.inputs.readers.sampling import FEW, spread
from sbios_engine.inputs.readers.smoothing import smoothing_note
from sbios_engine.inputs.tables.missing_codes import check_declared
from sbios_engine.inputs.tables.table import Table
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings
from sbios_engine.space.features import Features
from sbios_engine.space.geometry import Geometry

_MOST_EDGE_VALUES = 2**22  # that are searched for codes, since a large cohort's matrices are slow to read twice


@dataclass(frozen=True, eq=False)
class Survey:
    pairing: Pairing  # its notes and warnings include those about the headers
    grid: Geometry
    atlas: Atlas
    zeros_missing: bool
    guessed_codes: tuple[float, ...] = ()  # those that were taken for missing among features, with nobody saying so


def survey(
    table: Table,
    settings: Settings,
    scope: Scope = ANYWHERE,
    subjects: Collection[str] | None = None,
    tick: Callable[[int], None] = no_tick,
) -> Survey:
    """Pair the images, check every header, read a few images and place the atlas on them."""
    pairing = pair_subjects(table, settings, scope, subjects)
    sample = spread(pairing.sources, FEW)
    reader, notes, warnings = reader_for(sample, settings).inspect(pairing.sources, settings, scope, tick)
    for name in ("kind", "measure") if reader.geometry.is_image else ():
        if name in settings.changed():
            raise InputError(f"--{name} is for --features, and these data are images. Leave it out.", name)
    check_code_columns(settings, table, reader.geometry, settings.measure)
    if settings.smooth:
        notes.append(smoothing_note(reader, settings.smooth))
    try:
        outline = _outline(sample, reader, settings)
    except InputError:
        if not reader.geometry.is_image:  # these have no headers, so the other bad files are not yet known
            _outline(pairing.sources, reader, settings)
        raise
    atlas = reader.atlas(pairing, settings, scope, outline)
    warnings += reader.mask_warnings(pairing, settings)
    failures = _failures(pairing.sources, reader, settings)
    sources = tuple(replace(source, marks=failures.marks) for source in pairing.sources)
    warnings += failures.warnings
    pairing = replace(pairing, sources=sources, notes=(*pairing.notes, *notes), warnings=(*pairing.warnings, *warnings))
    zeros_missing = zeros_are_missing(settings, pairing) if reader.geometry.is_image else settings.zeros == "missing"
    return Survey(pairing, reader.geometry, atlas, zeros_missing, tuple(failures.guessed))


def check_code_columns(settings: Settings, table: Table, geometry: Geometry, measure: str | None) -> None:
    """Refuse an entry of --missing-codes that names neither a covariate nor a feature."""
    labels = feature_labels(geometry, measure) if settings.missing_codes and isinstance(geometry, Features) else []
    check_declared(settings, [*table.covariates, *dict.fromkeys(name for own in labels for name in own)])


def _failures(sources: Sequence[Source], reader: GeometryReader[Any], settings: Settings) -> Failures:
    geometry = reader.geometry
    if not isinstance(geometry, Features):
        return Failures({}, [], [])
    if geometry.are_edges:
        sources = spread(sources, max(_MOST_EDGE_VALUES // geometry.size, FEW))
    values = np.empty((len(sources), geometry.size), np.float32)
    reader.read_voxels(sources, np.arange(geometry.size), zeros_missing=False, resample=False, out=values)
    return find_failures(values, [source.subject for source in sources], geometry, settings)


def _outline(sample: Sequence[Source], reader: GeometryReader[Any], settings: Settings) -> np.ndarray:
    """Where at least two of the sample have data, so that one odd image does not decide the atlas."""
    count = np.zeros(reader.geometry.size, dtype=np.uint8)
    # Whatever 0 means to the model, it does not show where the brain is.
    for values, _ in reader.whole_images(sample, True, settings.resample):
        count += ~np.isnan(values)
    if len(sample) > 3 and count.max() > 1:
        return count > 1
    return count > 0
