"""How often the sensitivity verdict and the warning of local damage speak, with and without cause.

python benchmarks/check_rates.py [--runs 50]
"""

import argparse
from collections import Counter
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from sbios_engine import Result, fit
from sbios_engine.design.variants import half
from sbios_engine.run.intake import Subjects
from sbios_engine.scope import ANYWHERE
from sbios_engine.studies.checks import sensitivity

N, SHAPE = 40, (16, 12, 8)
SLABS = 1 + np.indices(SHAPE)[0] // 2
ACTIVE = np.isin(SLABS, (2, 3, 7)) & (np.indices(SHAPE)[1] < 6)
MODELS: dict[str, dict[str, Any]] = {
    "plain": {},
    "weighted, calibrated": {"noise_model": "fitted", "select": "calibrated"},
    "in pairs": {"groups": "pair"},
}


def noise(rng: np.random.Generator) -> np.ndarray:
    """Smooth, with three brain-wide patterns, and subjects who differ in scale."""

    def fields(count: int, width: float) -> np.ndarray:
        field = ndimage.gaussian_filter(rng.standard_normal((count, *SHAPE)), (0, width, width, width), mode="wrap")
        return field / field.std()

    images = fields(N, 1.2) + np.tensordot(rng.standard_normal((N, 3)), 0.6 * fields(3, 4), 1)
    images *= np.exp(rng.normal(0, 0.3, (N, 1, 1, 1)))
    return images / images.std()


def fitted(images: np.ndarray, x: np.ndarray, options: dict[str, Any]) -> Result:
    table = pd.DataFrame({"subject": [f"s{i}" for i in range(N)], "x": x, "pair": np.arange(N) // 2})
    table["image"] = [nib.Nifti1Image(image.astype("f4"), np.eye(4)) for image in images]
    atlas = nib.Nifti1Image(SLABS.astype("i2"), np.eye(4))
    return fit(table, exposure="x", method="mua", atlas=atlas, workers=1, **options)


def trial(seed: int, options: dict[str, Any]) -> dict[str, bool]:
    rng = np.random.default_rng(seed)
    images, x = noise(rng), rng.standard_normal(N)
    even = fitted(images + np.multiply.outer(0.8 * x, ACTIVE), x, options)
    assert even.folder is not None
    design = Subjects.load(even.folder, ANYWHERE).design
    in_half = np.isin(design.subjects, half(design, 1, even.settings.seed).subjects)
    uneven = fitted(images + np.multiply.outer(2 * x * in_half, ACTIVE), x, options)
    images[5, :3, :3, :3] += 12
    damaged = fitted(images, x, options)
    found = [sensitivity(result, workers=1).attrs["findings"].values() for result in (even, uneven)]
    return {
        "even: selects": bool(even.selected.any()),
        "even: depends on a half": "depends on a half" in found[0],
        "one half: selects": bool(uneven.selected.any()),
        "one half: depends on a half": "depends on a half" in found[1],
        "clean: warned": any("local damage" in warning for warning in even.warnings),
        "damaged: named": any(" s5 may have local damage" in warning for warning in damaged.warnings),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    runs = parser.parse_args().runs
    for name, options in MODELS.items():
        counts: Counter[str] = Counter()
        for seed in range(runs):
            counts.update({event: int(happened) for event, happened in trial(seed, options).items()})
        print(f"{name}, of {runs}: {dict(counts)}")
