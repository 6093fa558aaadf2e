"""Error rates of answers where nothing is there: python benchmarks/null_questions.py [--groups] [--table TABLE]

Each cohort has a random factor of four levels and a random age. It is fitted by the default's selection, with no draws.
Its images are simulated, or those of 60 subjects drawn from TABLE.
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from null_groups import noise

from sbios_engine import Result, fit

CURVE = "a curve's band holds at a point"


def cohort(rng: np.random.Generator, grouped: bool) -> pd.DataFrame:
    people, visits = (40, 2) if grouped else (60, 1)
    unit = np.repeat(np.arange(people), visits)
    images = noise(rng, people, 2)[unit]
    if grouped:
        images += 0.6 * noise(rng, len(unit), 1.2)
    for image in images:
        image[:, :, : rng.integers(-6, 6).clip(0)] = np.nan
    table = design(rng, people).iloc[unit].reset_index(drop=True).assign(unit=unit)
    return table.assign(image=[nib.Nifti1Image(image.astype("f4"), np.diag([3, 3, 3, 1])) for image in images])


def real_cohort(rng: np.random.Generator, path: Path) -> pd.DataFrame:
    files = pd.read_csv(path).filter(["image", "mask", "left", "right"])
    files = files.sample(min(60, len(files)), random_state=rng, ignore_index=True)
    return design(rng, len(files)).join(files.map(lambda name: str(path.absolute().parent / name)))


def design(rng: np.random.Generator, people: int) -> pd.DataFrame:
    sites = np.repeat(list("ABCD"), np.ceil(people * np.array([0.4, 0.25, 0.2, 0.15])).astype(int))
    return pd.DataFrame({"site": rng.permutation(sites[:people]), "age": rng.uniform(20, 70, people)})


def outcomes(run: Result) -> dict[str, float]:
    joint, shape, pairs = run.ask("site"), run.ask("nonlinear(age)"), run.ask("pairs(site)")
    side = run.ask("site[A] - site[B] > 0")
    assert (
        isinstance(joint, Result) and isinstance(shape, Result) and isinstance(side, Result) and isinstance(pairs, dict)
    )
    regions, curve = side.regions(), run.curve("age", run.model.space.region_names[0])
    return {
        "the joint test of site selects": joint.selected.any(),
        "nonlinear(age) selects": shape.selected.any(),
        "any of six pairs selects": any(pair.selected.any() for pair in pairs.values()),
        "a one-sided contrast selects": side.selected.any(),
        "the band holds everywhere": bool(((side.values("effect_low") < 0) & (side.values("effect_high") > 0)).all()),
        "a region's interval holds": ((regions["mean_effect_low"] < 0) & (regions["mean_effect_high"] > 0)).mean(),
        "any region's corrected p is at most 0.05": (regions["mean_effect_p"] <= 0.05).any(),
        CURVE: ((curve["low"] < 0) & (curve["high"] > 0)).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--groups", action="store_true", help="40 people with two visits, for 60 subjects")
    parser.add_argument("--table", type=Path, help="of real images, in the columns image or left and right")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    found = []
    options = {"exposure": "age", "confounders": "site,age^2,age^3", "groups": "unit" if given.groups else None}
    options |= {"method": "mua", "noise_model": "fitted", "select": "calibrated"}
    for seed in range(given.repeats):
        rng = np.random.default_rng(seed)
        table = real_cohort(rng, given.table) if given.table else cohort(rng, given.groups)
        found.append(outcomes(fit(table, seed=seed, workers=given.workers, **options)))
    counts = pd.DataFrame(found).astype(float).sum()
    for name, count in (counts.drop(CURVE) if given.table else counts).items():  # real images' true curve is not 0
        print(f"Of {given.repeats}, {name}: {count:.1f}")


if __name__ == "__main__":
    main()
