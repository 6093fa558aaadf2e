"""A small cohort whose left and right differ, stored left-to-right reversed, with unequal voxel sizes.

Its names are full of markup, so that every test on it also tests that names stay text.
"""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from sbios_engine.settings import Settings

SHAPE = (20, 14, 8)
AFFINE = np.array([[-2, 0, 0, 19], [0, 3, 0, -18], [0, 0, 5, -15], [0, 0, 0, 1.0]])
LEFT_MM, RIGHT_MM = (-11, 9, 5), (11, -6, 0)
LEFT_EFFECT, RIGHT_EFFECT = 4.0, -2.0

MARKUP = "<img src=x onerror=document.title=1>"
EXPOSURE = f"dose {MARKUP} $$x^2$$"
REGIONS = {1: f"West {MARKUP}", 2: r"$$East$$ \(a\) <b>"}
PARTLY_SEEN = f"s0{MARKUP}"


def write_phantom(folder: Path, n: int = 40) -> Settings:
    rng = np.random.default_rng(0)
    mm = nib.affines.apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
    bumps = [np.exp(-np.sum((mm - centre) ** 2, axis=-1) / 50) for centre in (LEFT_MM, RIGHT_MM)]
    truth = LEFT_EFFECT * bumps[0] * (bumps[0] > 0.1) + RIGHT_EFFECT * bumps[1] * (bumps[1] > 0.1)
    table = pd.DataFrame({"subject": [PARTLY_SEEN, *(f"s{i}" for i in range(1, n))]})
    table["image"] = [f"{i}.nii.gz" for i in range(n)]
    table[EXPOSURE], table["age"] = rng.normal(size=n), rng.uniform(40, 70, n)
    table["site"] = np.arange(n) % 3 + 1
    folder.mkdir(parents=True, exist_ok=True)
    for i, dose in enumerate(table[EXPOSURE]):
        image = 100 + mm[..., 1] + dose * truth + rng.normal(size=SHAPE)
        if i % 5 == 0:
            image[:, :4] = np.nan
        nib.save(nib.Nifti1Image(image.astype(np.float32), AFFINE), folder / f"{i}.nii.gz")
    table.to_csv(folder / "subjects.csv", index=False)
    nib.save(nib.Nifti1Image(truth.astype(np.float32), AFFINE), folder / "truth.nii.gz")
    nib.save(nib.Nifti1Image(np.where(mm[..., 0] < 0, 1, 2).astype(np.int16), AFFINE), folder / "atlas.nii.gz")
    pd.DataFrame({"index": list(REGIONS), "name": list(REGIONS.values())}).to_csv(
        folder / "atlas.tsv", sep="\t", index=False
    )
    files = {"table": "subjects.csv", "truth": "truth.nii.gz", "atlas": "atlas.nii.gz", "labels": "atlas.tsv"}
    paths = {name: folder / file for name, file in files.items()}
    # White noise says nothing of how smooth the effect is, so the kernel is given.
    kernel = {"rho": 8, "nu": 2.5, "basis_share": 0.2}
    return Settings(**paths, **kernel, exposure=(EXPOSURE,), confounders="age", warmup=100, draws=200)
