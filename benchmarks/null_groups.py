"""How often something is selected where nothing is there: python benchmarks/null_groups.py [--paired TABLE]

The default's selection is the calibrated rule's on the fitted noise model, which needs no draws. TABLE has real maps,
two a subject, and gets a random exposure for each subject.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from sbios_engine import InputError, fit, permutation_test

SHAPE = (20, 24, 18)
KINDS = ("twins", "visits", "few", "sites", "unequal", "quiet", "one-sample")


def noise(rng: np.random.Generator, n: int, width: float) -> np.ndarray:
    """Smooth images that share a few brain-wide patterns, and differ in scale."""

    def fields(count: int, sigma: float) -> np.ndarray:
        field = ndimage.gaussian_filter(rng.standard_normal((count, *SHAPE)), (0, sigma, sigma, sigma), mode="wrap")
        return field / field.std()

    images = fields(n, width) + np.tensordot(rng.standard_normal((n, 3)), 0.6 * fields(3, 5), 1)
    return images * np.exp(rng.normal(0, 0.3, (n, 1, 1, 1)))


def cohort(kind: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
    sizes = {"twins": np.full(30, 2), "visits": rng.integers(1, 5, 40), "few": np.full(10, 3)}.get(
        kind, np.arange(3, 15) if kind == "sites" else np.ones(60, int)
    )
    unit = np.repeat(np.arange(len(sizes)), sizes)
    table = pd.DataFrame({"unit": unit, "x": rng.standard_normal(len(sizes))[unit], "z": rng.random(len(unit))})
    images, options = noise(rng, len(sizes), 2)[unit], {"exposure": "x", "confounders": "z"}
    if kind in ("twins", "visits", "few"):
        images, options["groups"] = images + 0.6 * noise(rng, len(unit), 1.2), "unit"
    if kind == "sites":  # which the table names, and no option does
        images, table = 0.5 * images + noise(rng, len(unit), 1.2), table.rename(columns={"unit": "site"})
    if kind == "visits":  # people change at rates of their own, which the working correlation does not allow for
        table["time"], table["ill"], options["exposure"] = table.groupby("unit").cumcount(), unit % 3 == 0, "time*ill"
        images += 0.3 * table["time"].to_numpy()[:, None, None, None] * noise(rng, len(sizes), 2)[unit]
    if kind == "few":
        options |= {"exposure": "x,z", "confounders": ""}
    if kind in ("unequal", "quiet"):  # 15 of 60 subjects have three times the noise, or a third of it
        table["x"] = unit < 15
        images[:15] *= 3 if kind == "unequal" else 1 / 3
    if kind == "one-sample":
        options["exposure"] = "intercept"
    for image in images:
        image[:, :, : rng.integers(-6, 6).clip(0)] = np.nan
    return table.assign(image=[nib.Nifti1Image(image.astype("f4"), np.diag([3, 3, 3, 1])) for image in images]), options


def paired(path: Path, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
    table = pd.read_csv(path)
    unit = pd.factorize(table["subject"])[0]
    table = table.assign(x=rng.standard_normal(unit.max() + 1)[unit], image=[path.parent / p for p in table["image"]])
    return table, {"exposure": "x", "confounders": "condition", "groups": "subject"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paired", type=Path)
    parser.add_argument("--kinds", nargs="*", choices=KINDS, default=KINDS)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    for kind in [*given.kinds, *["paired"] * bool(given.paired)]:
        counts: Counter[tuple[str, str]] = Counter()
        refused = 0
        for seed in range(given.repeats):
            rng = np.random.default_rng(seed)
            table, options = paired(given.paired, rng) if kind == "paired" else cohort(kind, rng)
            options |= {"method": "mua", "noise_model": "fitted", "select": "calibrated", "seed": seed}
            with tempfile.TemporaryDirectory() as folder:
                try:
                    run = fit(table, out=folder, workers=given.workers, **options)
                except InputError as error:
                    print(f"{kind}, seed {seed} was refused: {error}")
                    refused += 1
                    continue
                # In groups, mua's own rule is that of the q map. Otherwise it may need robust errors.
                plain = options | {"noise_model": "plain", "select": "fdr"}
                mua = None if run.model.fits.groups else fit(Path(folder, "cohort"), workers=given.workers, **plain)
                for one in permutation_test(folder, permutations=100, workers=given.workers).each_exposure:
                    found = {name: p <= 0.05 for name, p in one.model.permuted[one.exposure].least_p.items()}
                    by_mua = bool(mua.selected.any() if mua else one.values("q").min() <= 0.05)
                    found = {"default": bool(one.selected.any()), "mua": by_mua} | found
                    counts.update({(one.exposure_name, rule): int(any_) for rule, any_ in found.items()})
        for name in dict.fromkeys(name for name, _ in counts):
            listed = ", ".join(f"{rule} {count}" for (own, rule), count in counts.items() if own == name)
            print(f"{kind}, {name}: of {given.repeats - refused}, {listed}", flush=True)


if __name__ == "__main__":
    main()
