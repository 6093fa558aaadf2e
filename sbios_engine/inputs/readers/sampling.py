"""Which few of a cohort's images are looked at before all are read."""

from collections.abc import Sequence

import numpy as np

from sbios_engine.inputs.images.sources import Source

FEW = 7  # images that decide the kind of data, and their outline


def spread(sources: Sequence[Source], most: int) -> list[Source]:
    """Up to `most` sources, evenly spread over the IDs, so that the order of the table's rows does not matter.

    Of a 4D file, which is slow to read far into, they are among the first.
    """
    ends = zip((sources[0].image, sources[0].mask), (sources[-1].image, sources[-1].mask), strict=True)
    files = [(first.parts[0].files, last.parts[0].files) for first, last in ends if first and last]
    stacked = any(first and first == last for first, last in files)
    pool = sources[: 4 * most] if stacked else sorted(sources, key=lambda source: source.subject)
    return [pool[i] for i in np.linspace(0, len(pool) - 1, min(most, len(pool))).round().astype(int)]
