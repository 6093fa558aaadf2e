"""All the checks of images and atlas that come before any long work."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.atlas import Atlas
from sbios_engine.inputs.features.pairing import pair_subjects
from sbios_engine.inputs.images.checking import no_tick
from sbios_engine.inputs.images.reading import zeros_are_missing
from sbios_engine.inputs.images.sources import Pairing, Source
from sbios_engine.inputs.readers.interface import GeometryReader
from sbios_engine.inputs.readers.registry import reader_for
from sbios_engine.inputs.readers.sampling import FEW, spread
from sbios_engine.inputs.readers.smoothing import smoothing_note
from sbios_engine.inputs.tables.table import Table
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings
from sbios_engine.space.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Survey:
    pairing: Pairing  # its notes and warnings include those about the headers
    grid: Geometry
    atlas: Atlas
    zeros_missing: bool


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
    pairing = replace(pairing, notes=(*pairing.notes, *notes), warnings=(*pairing.warnings, *warnings))
    zeros_missing = zeros_are_missing(settings, pairing) if reader.geometry.is_image else settings.zeros == "missing"
    return Survey(pairing, reader.geometry, atlas, zeros_missing)


def _outline(sample: Sequence[Source], reader: GeometryReader[Any], settings: Settings) -> np.ndarray:
    """Where at least two of the sample have data, so that one odd image does not decide the atlas."""
    count = np.zeros(reader.geometry.size, dtype=np.uint8)
    # Whatever 0 means to the model, it does not show where the brain is.
    for values, _ in reader.whole_images(sample, True, settings.resample):
        count += ~np.isnan(values)
    if len(sample) > 3 and count.max() > 1:
        return count > 1
    return count > 0
