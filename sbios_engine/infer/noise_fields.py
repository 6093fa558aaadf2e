"""Random fields with the noise's own correlation, from which the reported δ takes its random numbers.

Errors in neighbouring voxels go together. If δ were drawn independently at each, they would average out over a region,
and its RLAR would seem several times as certain as it is. See docs/methods.md.
"""

import numpy as np

from sbios_engine.infer.inference import Inference
from sbios_engine.infer.null_maps import NullMixtures, batches
from sbios_engine.lanes import Scratch
from sbios_engine.space.space import Space

N_FIELDS = 64
_AS_SMOOTH = 0.4  # the share of its variance that noise as smooth as the votes' kernel keeps under it
STEPS = 24  # of a stored byte, for each standard deviation


def noise_fields(nulls: np.ndarray, inference: Inference, space: Space, seed: int) -> np.ndarray:
    """Return (N_FIELDS, p) int8, standard normal at each voxel in units of 1 / STEPS.

    Each is the sum of two mixtures of the weighted estimate's null maps (m, p). One is as it is, like a voxel's own z.
    The other is smoothed by the votes' kernel, like the prior that was learnt from its neighbours. That one counts for
    more in rough noise, up to about twice, since a voxel's own z then says little of how its neighbours err.
    """
    assert inference.calibration is not None
    treatment = inference.local.treatment if inference.local else None
    mixtures, scratch = NullMixtures(nulls, 1, seed, treatment, block=2 * N_FIELDS), Scratch()
    fields, squares = np.zeros((N_FIELDS, nulls.shape[1]), np.float16), np.zeros(nulls.shape[1], np.float32)
    if not space.featurewise:
        smooth = space.smoother(inference.calibration.sigma_mm / space.grid.step_mm)
        for numbers in batches(np.arange(N_FIELDS)):
            (z,) = mixtures.z(N_FIELDS + numbers, scratch)
            fields[numbers] = smoothed = smooth(z.T)
            squares += np.einsum("kp,kp->p", smoothed, smoothed)
    weight = max(_AS_SMOOTH / (squares.mean() / N_FIELDS + 1e-6), 1) ** (1 / 6)
    scale, squares = np.float32(weight) / np.sqrt(squares / N_FIELDS + 1e-12), np.zeros_like(squares)
    for numbers in batches(np.arange(N_FIELDS)):
        (z,) = mixtures.z(numbers, scratch)
        fields[numbers] = both = z.T + scale * fields[numbers]
        squares += np.einsum("kp,kp->p", both, both)
    scale = STEPS / np.sqrt(squares / N_FIELDS + 1e-12)
    return np.array([np.rint(field * scale).clip(-127, 127).astype(np.int8) for field in fields])
