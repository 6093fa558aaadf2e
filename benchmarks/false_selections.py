"""What each method selects when there is no effect: python benchmarks/false_selections.py [TABLE] [--repeats N]

The images are real ones from TABLE (a column of images is all it needs), thinned to every other voxel, or else the
demo's at 6 mm. Each repeat gives the subjects a new random exposure, or with --one-sample new random signs.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

import sbios_engine

METHODS = ("collapsed", "mua", "sbiosimp", "sbios0", "bios")


def load_images(table: Path | None) -> list[Any]:
    if table is not None:
        return [nib.load(table.parent / name).slicer[::2, ::2, ::2] for name in pd.read_csv(table)["image"]]  # type: ignore[attr-defined]
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(sbios_engine.simulate_cohort("demo", out=scratch, subjects=200, size=6)["table"])
        return [nib.load(table.parent / name).slicer[:] for name in pd.read_csv(table)["image"]]  # type: ignore[attr-defined]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, nargs="?")
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--one-sample", action="store_true")
    options = parser.parse_args()
    images = load_images(options.table)
    for method in options.methods:
        shares, tests = [], []
        papers = {"chains": 1, "select": "pip"} if method in METHODS[2:] else {}
        for repeat in range(options.repeats):
            rng = np.random.default_rng([2026, repeat])
            frame = pd.DataFrame({"subject": range(len(images)), "image": images, "x": rng.normal(size=len(images))})
            if options.one_sample:
                frame["image"] = [
                    nib.Nifti1Image(image.get_fdata() * np.sign(x), image.affine)
                    for image, x in zip(images, frame["x"], strict=True)
                ]
            exposure = "intercept" if options.one_sample else "x"
            result = sbios_engine.fit(frame, exposure=exposure, method=method, seed=repeat, workers=1, **papers)
            shares.append(result.selected.mean())
            tests.append(result.whole_brain_p <= 0.05)
        print(
            f"{method}: {np.count_nonzero(shares)} of {len(shares)} analyses selected something "
            f"(whole-brain p ≤ 0.05 in {sum(tests)}); share of {len(result.selected):,} voxels: "
            f"mean {np.mean(shares):.3%}, worst {max(shares):.2%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
