"""--smooth: a Gaussian blur of each subject's data, within the voxels that the subject has."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sbios_engine.inputs.images.reading import Reading, summarise
from sbios_engine.inputs.images.sources import Source
from sbios_engine.inputs.readers.interface import GeometryReader

SMOOTHED = "Each subject's data were smoothed"  # how the note begins
SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))


def smoothing_note(reader: GeometryReader[Any], fwhm: float) -> str:
    """It refuses data that can't be smoothed."""
    reader.blur(fwhm * SIGMA_PER_FWHM)
    unit = "mm" if reader.geometry.is_image else "nodes"
    return f"{SMOOTHED} by a Gaussian of {fwhm:g} {unit} FWHM, within the values that they have."


def read_smoothed(
    reader: GeometryReader[Any],
    sources: Sequence[Source],
    voxels: np.ndarray,
    fwhm: float,
    *,
    zeros_missing: bool,
    resample: bool,
    out: np.ndarray,
) -> list[Reading]:
    """As `read_voxels`. The whole of each image is smoothed, so that the regions and --mask change no value."""
    blur, readings = reader.blur(fwhm * SIGMA_PER_FWHM), []
    for row, (values, whole) in zip(out, reader.whole_images(sources, zeros_missing, resample), strict=True):
        seen = ~np.isnan(values)
        total, weight = blur(np.array([np.where(seen, values, 0), seen], np.float32)).take(voxels, axis=1)
        kept = seen[voxels] & (weight > 0)
        row[:] = np.nan
        np.divide(total, weight, out=row, where=kept)
        readings.append(summarise(row, min(whole.zeros_as_missing, int(np.count_nonzero(~kept)))))
    return readings
