"""The demo cohort: contrast maps of a face-viewing task in middle and old age. All of it is invented."""

import numpy as np
from scipy.special import ndtri

from sbios_engine.simulate.anatomy import Anatomy, SmoothField
from sbios_engine.simulate.dropout import Dropout
from sbios_engine.simulate.simulation import Simulation, Stream, generator, subject_table, uniform_rows

OPTIONS = {"exposure": "age", "confounders": "sex,headsize", "atlas": "aal", "change": (50, 60)}

# Each patch is a centre and radii in MNI mm, and a peak in image units.
Patch = tuple[tuple[float, ...], tuple[float, ...], float]

_AGE: tuple[Patch, ...] = (  # per year
    ((25, -10, -15), (15, 20, 14), -1.2),  # right amygdala and hippocampus
    ((38, -62, -14), (18, 24, 14), -1.3),  # right fusiform gyrus
    ((-12, -86, 4), (16, 18, 16), -1.0),  # left calcarine cortex
    ((-52, -46, -18), (14, 18, 14), -1.0),  # left inferior temporal gyrus, which some masks lack
    ((-38, 30, 28), (18, 22, 20), 1.2),  # left middle and inferior frontal gyri
    ((42, -50, 46), (17, 17, 15), 0.9),  # right inferior parietal lobule
)
_MALE: tuple[Patch, ...] = (((-54, -20, 8), (16, 24, 16), 12.0), ((4, -56, 36), (20, 20, 20), -10.0))
_HEAD_SIZE: tuple[Patch, ...] = (((0, -20, 56), (50, 50, 26), 0.05),)  # per ml
_ACTIVATION: tuple[Patch, ...] = (  # mirrored in the other hemisphere
    ((14, -86, 2), (28, 28, 28), 45.0),
    ((40, -56, -16), (26, 36, 24), 50.0),
    ((24, -8, -16), (22, 26, 20), 40.0),
    ((40, 26, 28), (26, 32, 28), 25.0),
    ((40, -50, 46), (24, 24, 24), 20.0),
)
_BASELINE = 20.0
_NOISE_FWHM = 9.0
_WHITE_SHARE = 0.1  # of the noise's variance


def demo(*, subjects: int, seed: int, noise: float, size: float) -> Simulation:
    """`noise` is the sd between subjects in image units, and `size` the voxel size in mm."""
    anatomy = Anatomy.at(size)
    dropout = Dropout(anatomy, seed)
    smooth = SmoothField(anatomy, _NOISE_FWHM)

    draws = uniform_rows(seed, subjects, 4)
    age = np.round(45 + 17.5 * (draws[:, 0] + draws[:, 1]), 1)
    male = draws[:, 2] < 0.48
    head_size = np.round(1380 + 170 * male + 105 * ndtri(draws[:, 3]))
    centred = np.column_stack([age - 62.5, male - 0.48, head_size - 1460]).astype(np.float32)

    mirrored = tuple(((-x, y, z), radii, peak) for (x, y, z), radii, peak in _ACTIVATION)
    baseline = _BASELINE + np.maximum(_patches(anatomy, _ACTIVATION), _patches(anatomy, mirrored))
    effects = [_patches(anatomy, patches) for patches in (_AGE, _MALE, _HEAD_SIZE)]
    supports = [np.flatnonzero(effect) for effect in effects]

    def subject(i: int) -> tuple[np.ndarray, np.ndarray]:
        rng = generator(seed, Stream.IMAGE, i)
        values = smooth.draw(rng)
        values *= noise * (1 - _WHITE_SHARE) ** 0.5
        # Uniform, as it is several times cheaper to draw than normal and is only a tenth of the variance.
        values += (rng.random(len(values), dtype=np.float32) - 0.5) * (noise * (12 * _WHITE_SHARE) ** 0.5)
        values += baseline
        for covariate, effect, support in zip(centred[i], effects, supports, strict=True):
            values[support] += covariate * effect[support]
        return anatomy.image(values, dropout.observed(i))

    table = subject_table({"age": age, "sex": np.where(male, "M", "F"), "headsize": head_size.astype(int)})
    truth = anatomy.grid.volume(anatomy.voxels, effects[0])
    return Simulation(anatomy.grid, anatomy.labels, anatomy.names, truth, table, subject, dict(OPTIONS), in_mni=True)


def _patches(anatomy: Anatomy, patches: tuple[Patch, ...]) -> np.ndarray:
    """(v,) the sum of flat-topped bumps, each exactly 0 outside its ellipsoid."""
    total = np.zeros(len(anatomy.voxels), dtype=np.float32)
    for centre, radii, peak in patches:
        total += peak * np.maximum(1 - anatomy.distance(centre, radii) ** 4, 0)
    return total
