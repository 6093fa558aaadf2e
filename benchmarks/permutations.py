"""A one-sample permutation test with TFCE, against nilearn's: python benchmarks/permutations.py TABLE

Both get the same voxels and cores. nilearn takes no missing values, so it gets them as 0.
"""

import argparse
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols

from sbios_engine import fit, permutation_test


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="with a column 'image'")
    parser.add_argument("--permutations", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        mask = fit(given.table, exposure="intercept", method="mua", out=folder).image("mask")
        began = time.perf_counter()
        result = permutation_test(folder, permutations=given.permutations, workers=given.workers)
        ours = time.perf_counter() - began
    masker = NiftiMasker(mask).fit()
    values = masker.transform([nib.load(given.table.parent / name) for name in pd.read_csv(given.table)["image"]])
    began = time.perf_counter()
    options = {"n_perm": given.permutations, "n_jobs": given.workers, "random_state": 0, "output_type": "dict"}
    found = permuted_ols(np.ones((len(values), 1)), values, model_intercept=False, masker=masker, tfce=True, **options)
    theirs = time.perf_counter() - began
    selected = masker.transform(result.image("p_tfce")).ravel() <= 0.05, found["logp_max_tfce"][0] >= -np.log10(0.05)
    print(f"{len(values)} maps, {values.shape[1]:,} voxels, {given.permutations} permutations")
    print(f"SBIOS {ours:.1f} s, nilearn {theirs:.1f} s: {theirs / ours:.1f} times as fast")
    both = (selected[0] & selected[1]).sum()
    print(f"Selected: {selected[0].sum():,} and {selected[1].sum():,}, of which {both:,} by both")


if __name__ == "__main__":
    main()
