"""Local damage: the patch of each image that lies furthest from what the model and the other images give there.

Weights and influence average over the brain, so an artefact in one corner hardly shows in them.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse, special

from sbios_engine.design.design import Design
from sbios_engine.estimate.voxelwise import Voxelwise
from sbios_engine.estimate.weights import FEWEST_DF
from sbios_engine.inputs.atlases.places import NEAR, place_names
from sbios_engine.pool import Pool, Report
from sbios_engine.space.space import Space
from sbios_engine.store.batches import Batches

_MANY_IMAGES, _MANY_VALUES = 500, 2**27  # beyond both, one patch moves a t too little to be worth another pass
_STRIP_VALUES = 2**19
_SAMPLED = 1000  # voxels, for an image's own level and spread
_FAR = 2.5  # sd, beyond which a value is left out of its voxel's sd
_LEAST_SD = 0.5  # of a typical voxel's: outside the brain, a trifle is many of its own sd
_LEAST_PATCH = 3  # voxels
_LEAST_DAMAGE, _TIMES_USUAL = 8.0, 2.0
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False)
class Damage:
    design: Design
    space: Space
    size: np.ndarray  # (n,) the patch's mean residual in sd, or in the image's own if it is noisier all over
    position: np.ndarray  # (n,) of its centre, in the analysis mask

    def columns(self) -> pd.DataFrame:
        """For the table of subjects."""
        places = self.space.grid.places(self.space.voxels[self.position])
        return pd.DataFrame({"damage": self.size, **{f"damage_{name}": values for name, values in places.items()}})

    @property
    def flagged(self) -> np.ndarray:
        """The images that stand out, worst first. Real maps have long tails, so the cohort sets the bar."""
        worst = np.argsort(-self.size, kind="stable")
        return worst[self.size[worst] > max(_LEAST_DAMAGE, _TIMES_USUAL * np.quantile(self.size, 0.75))]

    def warnings(self) -> list[str]:
        noun = "Subject" if self.design.groups is None else "Image"
        flagged, found = self.flagged, []
        for i, name in zip(flagged[:_MOST_NAMED], place_names(self.space, self.position[flagged]), strict=False):
            where = name if name.startswith(NEAR) else f"in {name}"
            found.append(
                f"{noun} {self.design.subjects[i]} may have local damage: a patch {where} lies {self.size[i]:.0f} sd "
                f"from the other images, where a typical image's worst lies {np.median(self.size):.1f}. Look at the "
                "image, and if that is an artefact, mask it or fit again without it."
            )
        if len(flagged) > _MOST_NAMED:
            found.append(f"{len(flagged):,} images in all may have local damage. subjects.tsv gives each one's.")
        return found


def measure_damage(
    batches: Batches, rows: np.ndarray, design: Design, fit: Voxelwise, space: Space, pool: Pool, report: Report
) -> Damage | None:
    """`rows` are the mask's in the store, and `fit` is least squares there. None with too few images, or very many."""
    n, k = design.matrix.shape
    if n - k < FEWEST_DF or (n > _MANY_IMAGES and n * len(rows) > _MANY_VALUES):
        return None
    width = int(np.clip(_STRIP_VALUES // n, 1024, 4096))
    basis, factor = np.linalg.qr(design.matrix)
    solutions, patches = (factor @ fit.coefficients).T, _patches(space)
    strips = [slice(start, start + width) for start in range(0, len(rows), width)]
    tasks = [(rows[one], solutions[one], patches[one, one]) for one in strips]
    typical = np.median(fit.residual_sd) if space.grid.is_image else fit.residual_sd.min()  # features' units differ
    scan = partial(_scan, batches, basis, _LEAST_SD * float(typical), -(-len(rows) // _SAMPLED))
    parts = list(pool.stage("Looking for local damage", report, scan, tasks))
    ends, places, samples = zip(*parts, strict=True)

    level, spread = _own_level_and_spread(np.concatenate(samples))
    sizes = np.abs(np.array(ends) - level).reshape(-1, n) / spread
    positions = (np.array(places) + width * np.arange(len(strips))[:, None, None]).reshape(-1, n)
    return Damage(design, space, sizes.max(axis=0), positions[sizes.argmax(axis=0), np.arange(n)])


def _own_level_and_spread(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each image's, by medians, which even a wide artefact hardly moves. A quiet image counts as an ordinary one."""
    sample[:, np.isnan(sample).all(axis=0)] = 0
    level = np.nanmedian(sample, axis=0)
    return level, np.maximum(np.nanmedian(np.abs(sample - level), axis=0) / special.ndtri(0.75), 1)


def _patches(space: Space) -> sparse.csr_array:
    """(p, p) 1 for each voxel and its neighbours."""
    p = len(space.voxels)
    members = np.column_stack([np.arange(p), replace(space, corners=False).neighbours()])
    inside = members >= 0
    starts = np.append(0, np.cumsum(inside.sum(axis=1)))
    return sparse.csr_array((np.ones(starts[-1], np.float32), members[inside], starts), (p, p))


def _scan(
    batches: Batches,
    basis: np.ndarray,
    least_sd: float,
    step: int,
    strip: tuple[np.ndarray, np.ndarray, sparse.csr_array],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each image's least and greatest patch (2, n), where they lie (2, n), and every `step`th residual (any, n)."""
    rows, solutions, patches = strip
    residuals = batches.read(rows)
    residuals -= solutions @ basis.T
    seen = np.isfinite(residuals)
    residuals[~seen] = 0
    z = _standardised(residuals, seen, basis.astype(np.float32), least_sd)
    sizes = patches.sum(axis=1)
    means = patches @ z / np.maximum(sizes, min(_LEAST_PATCH, sizes.max()))[:, None]
    places = np.array([means.argmin(axis=0), means.argmax(axis=0)])
    return np.take_along_axis(means, places, axis=0), places, np.where(seen[::step], z[::step], np.nan)


def _standardised(residuals: np.ndarray, seen: np.ndarray, basis: np.ndarray, least_sd: float) -> np.ndarray:
    """Over the sd of the voxel's ordinary images, since a damaged one would inflate the sd that it is measured by."""
    size, count = np.abs(residuals), np.maximum(seen.sum(axis=1), 1)
    rough_sd = (size.sum(axis=1) / count * np.sqrt(np.pi / 2)).astype(np.float32)
    ordinary = size <= _FAR * rough_sd[:, None]
    kept = residuals * ordinary / np.maximum(rough_sd, 1e-30)[:, None]
    squares = np.einsum("vs,vs->v", kept, kept) - ((kept @ basis) ** 2).sum(axis=1)
    df = np.maximum((ordinary & seen).sum(axis=1) - basis.shape[1], 1)
    sd = np.maximum(rough_sd * np.sqrt(np.maximum(squares, 0) / df), least_sd).astype(np.float32)
    free = np.maximum(1 - (basis**2).sum(axis=1), 1e-3)
    return residuals / sd[:, None] / np.sqrt(free)
