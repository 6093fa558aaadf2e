"""How often RLAR's 95% interval holds a region's true share: python benchmarks/rlar_coverage.py [--repeats N]

The noise is smooth, and partly shared across the brain. Each cohort has 60 subjects and 12 regions.
"""

import argparse

import nibabel as nib
import numpy as np
import pandas as pd
from null_groups import SHAPE, noise

from sbios_engine import fit

N = 60
PLACES = np.moveaxis(np.indices(SHAPE), 0, -1)
REGIONS = 1 + PLACES[..., 0] // 10 * 6 + PLACES[..., 1] // 8 * 2 + PLACES[..., 2] // 9
EFFECTS = {"focal": (2, 3.0, 7.0), "strong and focal": (2, 3.0, 35.0), "widespread": (6, 4.5, 5.0)}


def effect(rng: np.random.Generator, bumps: int, width: float, peak: float) -> np.ndarray:
    """Return a map of bumps with cut edges, whose peak is in about standard errors."""
    centres = rng.uniform(3, np.subtract(SHAPE, 3), (bumps, 3))
    height = np.max([np.exp(-((PLACES - centre) ** 2).sum(-1) / (2 * width**2)) for centre in centres], axis=0)
    return np.where(height > 0.4, height, 0) * peak * 1.4 / np.sqrt(N)


def regions_of(kind: str, seed: int) -> pd.DataFrame:
    """Return a fit's table of regions, with each one's `true` share."""
    rng, affine = np.random.default_rng(seed), np.diag([3.0, 3, 3, 1])
    truth, x = effect(rng, *EFFECTS[kind]), rng.standard_normal(N)
    images = [nib.Nifti1Image(one.astype("f4"), affine) for one in noise(rng, N, 1.5) + np.multiply.outer(x, truth)]
    atlas = nib.Nifti1Image(REGIONS.astype("i2"), affine)
    result = fit(pd.DataFrame({"subject": range(N), "x": x, "image": images}), exposure="x", atlas=atlas, workers=1)
    space = result.model.space
    return result.regions().assign(true=np.bincount(space.region, truth.ravel()[space.voxels] > 0) / space.region_sizes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=20)
    repeats = parser.parse_args().repeats
    for kind in EFFECTS:
        rows = pd.concat([regions_of(kind, seed) for seed in range(repeats)])
        voxel = 1 / rows["size"]
        held, partly = (
            rows["true"].between(rows["rlar_low"] - voxel, rows["rlar_high"] + voxel),
            rows["true"].between(0.05, 0.95),
        )
        width = (rows["rlar_high"] - rows["rlar_low"])[partly].mean()
        print(
            f"{kind}: held in {held[partly].mean():.0%} of {partly.sum()} partly active regions, at a mean width of "
            f"{width:.2f}, and in {held[rows['true'] == 0].sum()} of {(rows['true'] == 0).sum()} empty ones",
            flush=True,
        )


if __name__ == "__main__":
    main()
