"""Features that measure the whole brain, such as head size, and so are no part of a mean over regions."""

import re

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import some

_TOTAL = re.compile(
    r"etiv|(?<![a-z])[ts]?icv|^tiv$|intracranial|brainseg|meanthickness|whitesurfarea|^[lr](thickness|surfarea)$|"
    r"(?<![a-z])total|(cortex|whitematter|subcortgray|supratentorial|^mask)vol|surfaceholes",
    re.I,
)
_OTHER_UNITS = 30  # the ratio between two features' sizes, with no feature in between
_FEW = 0.2  # of the features


def is_total(name: str) -> bool:
    """Return whether FreeSurfer or ENIGMA gives this name to a measure of the whole brain or of a hemisphere."""
    return _TOTAL.search(name) is not None


def regional(names: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return which features belong in a subject's mean: all but the totals. Mixed units are refused.

    `sizes` are the features' root mean squares. A few features that dwarf all others are totals, whatever their names.
    """
    kept = ~np.array([is_total(name) for name in names])
    if not kept.any():
        return ~kept
    ordered = np.sort(sizes[kept])
    steps = np.flatnonzero(ordered[1:] > _OTHER_UNITS * ordered[:-1]) + 1
    if not len(steps := steps[steps > _FEW * len(ordered)]):
        return kept
    large = kept & (sizes >= ordered[steps[0]])
    if large.sum() > max(_FEW * len(ordered), 1):
        raise InputError(
            f"A subject's mean over these features would mix units: some ({some(names[large], 3)}) are over "
            f"{_OTHER_UNITS} times as large as the others ({some(names[kept & ~large], 3)}). Fit one measure at a "
            "time, with --measure or a pattern in --features.",
            "measure",
        )
    return kept & ~large
