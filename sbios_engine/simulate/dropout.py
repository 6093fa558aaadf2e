"""Subjects' own masks, which lose what an fMRI scan loses."""

import numpy as np

from sbios_engine.simulate.anatomy import Anatomy, SmoothField
from sbios_engine.simulate.simulation import Stream, generator

# Where air beside the brain destroys the signal: the centre and typical radii, in mm.
_SITES = (
    ((0, 30, -27), (19, 24, 13)),  # orbitofrontal cortex, above the sinuses
    ((-52, -26, -32), (16, 22, 13)),  # inferior temporal cortex, above each ear canal
    ((54, -26, -32), (16, 22, 13)),
)
_LARGEST = 2.2  # times a site's typical radii
_SHELL_MM = 4.0


class Dropout:
    """Signal loss at three sites, a tilted field of view that clips the vertex or cerebellum, and a ragged surface.

    A mask does not depend on the subject's image or covariates: values are missing completely at random.
    """

    def __init__(self, anatomy: Anatomy, seed: int) -> None:
        self._seed = seed
        self._mm = anatomy.mm
        self._roughness = SmoothField(anatomy, fwhm=24)
        self._sites = [_below(anatomy.distance(centre, radii), _LARGEST) for centre, radii in _SITES]
        self._shell = _below(anatomy.depth, _SHELL_MM)

    def observed(self, subject: int) -> np.ndarray:
        """(v,) whether each of the anatomy's voxels is in this subject's mask."""
        rng = generator(self._seed, Stream.MASK, subject)
        tilt, top, bottom, severity = (float(x) for x in rng.normal((0, 82, -58, 0), (0.08, 6, 7, 0.22)))
        height = self._mm[2] + tilt * (self._mm[1] + 18)
        observed = (height < top) & (height > bottom)
        roughness = self._roughness.draw(rng)
        for voxels, distance in self._sites:
            reach = float(np.exp(severity + rng.normal(0, 0.15)))
            observed[voxels[distance + 0.12 * roughness[voxels] < reach]] = False
        voxels, depth = self._shell
        observed[voxels[depth < 1.5 * roughness[voxels] - 1]] = False
        return observed


def _below(values: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    where = np.flatnonzero(values < limit)
    return where, values[where]
