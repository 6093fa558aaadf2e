"""What every design returns, and the random numbers that they share."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from sbios_engine.space.geometry import Geometry


@dataclass(frozen=True, eq=False)
class Simulation:
    """A cohort with a known effect. Arrays are RAS, and images are made only when asked for.

    `subject(i)` gives a float32 image, which is 0 where it is not observed, and its bool mask. It depends only
    on the seed and `i`, not on the size of the cohort, and any thread may call it.
    """

    grid: Geometry
    labels: np.ndarray  # 0 outside the regions
    names: dict[int, str]
    truth: np.ndarray  # image units per unit of the exposure
    table: pd.DataFrame  # 'subject', then the covariates
    subject: Callable[[int], tuple[np.ndarray, np.ndarray]]
    options: dict[str, Any]  # the Settings fields that fit it as designed
    in_mni: bool


class Stream(IntEnum):
    """What random numbers are for. Each use has its own, so that changing one leaves the others alone."""

    COVARIATES = 0
    CONFOUNDER_MAPS = 1
    IMAGE = 2
    MASK = 3


def generator(seed: int, stream: Stream, subject: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), int(subject))))


def uniform_rows(seed: int, n_subjects: int, n_columns: int) -> np.ndarray:
    """Uniform numbers, drawn row by row so that a larger cohort begins with the smaller one."""
    return generator(seed, Stream.COVARIATES).random((n_subjects, n_columns))


def subject_table(covariates: dict[str, np.ndarray]) -> pd.DataFrame:
    """The covariates, after a column of subject IDs."""
    table = pd.DataFrame(covariates)
    table.insert(0, "subject", [f"sub-{i + 1:05d}" for i in range(len(table))])
    return table
