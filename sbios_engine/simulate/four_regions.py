"""The paper's whole-brain and low-resolution studies: one smooth effect that crosses region boundaries.

The paper gives the effect but not the rest. The covariates, and the variances of γ, η and ε, follow its Simulation I.
"""

import numpy as np

from sbios_engine.simulate.anatomy import Anatomy, SmoothField
from sbios_engine.simulate.dropout import Dropout
from sbios_engine.simulate.patterns import COVARIATES, MODEL
from sbios_engine.simulate.simulation import Simulation, Stream, generator, subject_table, uniform_rows

WHOLE_BRAIN_OPTIONS = MODEL
LOW_RESOLUTION_OPTIONS = MODEL | {"kernel": "hermite"}

# The paper uses four Harvard-Oxford regions, which need a download. These touch, and have about the same volume.
ACTIVE_REGIONS = ("Precentral_R", "Postcentral_R", "Parietal_Inf_R", "SupraMarginal_R")
_CEREBRAL_REGIONS = 90
_SMOOTH_SD = 0.1**0.5  # what unit coefficients on a 10% basis give
_SMOOTH_FWHM = 12.0


def whole_brain(*, subjects: int, seed: int, noise: float, size: float) -> Simulation:
    """β = exp(−0.01 r² / 30) with r in mm, and 0 where that is below 0.1."""
    return _four_regions(subjects, seed, noise, size, decay=0.01 / 30, floor=0.1, options=WHOLE_BRAIN_OPTIONS)


def low_resolution(*, subjects: int, seed: int, noise: float, size: float) -> Simulation:
    """β = exp(−0.01 r² / 3) with r in units of the paper's 4 mm voxels."""
    return _four_regions(subjects, seed, noise, size, decay=0.01 / 3 / 4**2, floor=0.0, options=LOW_RESOLUTION_OPTIONS)


def _four_regions(
    subjects: int, seed: int, noise: float, size: float, *, decay: float, floor: float, options: dict
) -> Simulation:
    anatomy = Anatomy.at(size)
    names = {label: name for label, name in anatomy.names.items() if label <= _CEREBRAL_REGIONS}
    labels = np.where(anatomy.labels <= _CEREBRAL_REGIONS, anatomy.labels, 0)
    active = np.isin(labels.take(anatomy.voxels), [label for label, name in names.items() if name in ACTIVE_REGIONS])
    centre = tuple(anatomy.mm[:, active].mean(axis=1, dtype=float))
    effect = np.exp(-decay * anatomy.distance(centre, (1, 1, 1)) ** 2)
    effect[~active | (effect < floor)] = 0

    dropout = Dropout(anatomy, seed)
    smooth = SmoothField(anatomy, _SMOOTH_FWHM)
    covariates = uniform_rows(seed, subjects, len(COVARIATES))
    maps_rng = generator(seed, Stream.CONFOUNDER_MAPS)
    maps = np.stack([effect, *(_SMOOTH_SD * smooth.draw(maps_rng) for _ in COVARIATES[1:])])

    def subject(i: int) -> tuple[np.ndarray, np.ndarray]:
        rng = generator(seed, Stream.IMAGE, i)
        values = np.einsum("k,kv->v", covariates[i].astype(np.float32), maps)
        values += _SMOOTH_SD * smooth.draw(rng) + noise * rng.standard_normal(len(values), dtype=np.float32)
        return anatomy.image(values, dropout.observed(i))

    table = subject_table(dict(zip(COVARIATES, covariates.T, strict=True)))
    truth = anatomy.grid.volume(anatomy.voxels, effect)
    return Simulation(anatomy.grid, labels, names, truth, table, subject, dict(options), in_mni=True)
