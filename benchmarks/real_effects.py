"""Whether what the default finds in a few of your subjects replicates in all the others.

    python benchmarks/real_effects.py TABLE --subjects 25 --exposure age --confounders site [--repeats 10]

Further options are those of `sbios fit`, as --NAME VALUE. The judge is least squares on the subjects left out.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sbios_engine import Result, Settings, fit, prepare
from sbios_engine.store.cohort import Cohort

_INPUTS = ("images", "masks", "zeros", "resample", "atlas", "labels", "mask", "mesh", "image_column", "subject_column")


def seams(result: Result, values: np.ndarray) -> float:
    """The mean step between neighbours in different regions, over that between neighbours in one."""
    space = result.model.space
    neighbours = space.neighbours()
    first, side = np.nonzero(neighbours >= 0)
    second = neighbours[first, side]
    steps, border = np.abs(values[first] - values[second]), space.region[first] != space.region[second]
    return float(steps[border].mean() / steps[~border].mean()) if border.any() else np.nan


def judge(few: Result, rest: Result) -> dict[str, float]:
    _, ours, theirs = np.intersect1d(few.model.space.voxels, rest.model.space.voxels, return_indices=True)
    truth, doubt = rest.values("effect")[theirs], rest.values("effect_sd")[theirs]
    unit = rest.model.fits.plain.residual_sd[theirs]
    selected, passing = few.selected[ours], few.values("q")[ours] <= 0.05
    effect, plain, own, se = (
        few.values(name)[ours] for name in ("effect", "mua_effect", "adjusted_effect", "adjusted_se")
    )
    replicated = selected & (own * truth > 0)
    return {
        "found": replicated.mean(),
        "found voxelwise": (passing & (plain * truth > 0)).mean(),
        "wrong": 1 - replicated.sum() / selected.sum() if selected.any() else 0.0,
        "error": np.mean(((effect - truth) ** 2 - doubt**2) / unit**2),
        "error voxelwise": np.mean(((plain - truth) ** 2 - doubt**2) / unit**2),
        "seams": seams(few, few.effect) / seams(few, few.values("adjusted_effect")) if selected.any() else np.nan,
        "coverage": np.mean(np.abs(own - truth) <= 1.96 * np.hypot(se, doubt)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("table", type=Path)
    parser.add_argument("--subjects", type=int, required=True, help="how many to fit")
    parser.add_argument("--repeats", type=int, default=10)
    given, words = parser.parse_known_args()
    options: dict[str, Any] = {
        name[2:].replace("-", "_"): value for name, value in zip(words[::2], words[1::2], strict=True)
    }
    if Settings(**options).groups:
        parser.error("rows in groups can't be split by subject")
    inputs = {name: options.pop(name) for name in _INPUTS if name in options}
    model = {
        name: value
        for name, value in options.items()
        if name in ("exposure", "confounders", "categorical", "reference")
    }
    with tempfile.TemporaryDirectory() as scratch:
        cohort = prepare(given.table, out=Path(scratch) / "cohort", **inputs)
        dropped = fit(cohort, method="mua", **model).model.remarks.dropped_subjects
        subjects, runs = [one for one in Cohort.open(cohort).subjects if one not in dropped], []
        for seed in range(given.repeats):
            few, rest = map(tuple, np.split(np.random.default_rng(seed).permutation(subjects), [given.subjects]))
            runs.append(judge(fit(cohort, exclude=rest, **options), fit(cohort, exclude=few, method="mua", **model)))
    mean = pd.DataFrame(runs).mean()
    print(f"Found and replicated: {mean['found']:.1%} of voxels, against {mean['found voxelwise']:.1%} voxelwise")
    print(f"Selected with a sign that does not replicate: {mean['wrong']:.1%}")
    print(f"The effect map's error: {np.sqrt(max(mean['error'], 0) / mean['error voxelwise']):.2f} of voxelwise")
    print(f"Its steps across borders: {mean['seams']:.2f} of the unshrunk map's")
    print(f"The unshrunk 95% interval agrees with the other subjects at {mean['coverage']:.1%} of voxels")


if __name__ == "__main__":
    main()
