"""Screening 50 exposures against one mua fit: python benchmarks/screen.py SCRATCH [--size MM] [--subjects N]

The cohort is the demo, with each subject's own mask. Every score lacks its own 3% of the subjects, and five follow
the head size, so that they have an effect. With --null N, the rate of false findings in N small cohorts instead.
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from measure import SBIOS, measure
from scipy import ndimage

from sbios_engine import Settings, prepare, simulate_cohort
from sbios_engine.store.cohort import is_cohort
from sbios_engine.studies.screen import run_screen

EXPOSURES, GAPS = 50, 0.03


def scores(n: int, rng: np.random.Generator) -> pd.DataFrame:
    values = np.where(rng.random((n, EXPOSURES)) < GAPS, np.nan, rng.standard_normal((n, EXPOSURES)))
    return pd.DataFrame(values, columns=[f"score{number + 1}" for number in range(EXPOSURES)])


def add_shared_noise(paths: list[Path], size: float) -> None:
    """Three brain-wide patterns, as real images have and the demo's lack. They call for the local analysis too."""
    rng, first, second = (
        np.random.default_rng(1),
        *(nib.Nifti1Image.from_filename(path).get_fdata() for path in paths[:2]),
    )
    patterns = ndimage.gaussian_filter(rng.standard_normal((3, *first.shape)), (0, *[20 / size] * 3), mode="wrap")
    patterns *= 0.3 * np.std((first - second)[first * second != 0]) / patterns.std()
    for path in paths:
        image = nib.Nifti1Image.from_filename(path)
        values = image.get_fdata() + np.tensordot(rng.standard_normal(3), patterns, 1)
        nib.save(nib.Nifti1Image(values, image.affine, image.header), path)


def write_cohort(scratch: Path, subjects: int, size: float, real: int, shared_noise: bool) -> Path:
    """Keep one that is already there."""
    cohort = scratch / f"cohort-{subjects}-{size:g}-{real}{'-shared' if shared_noise else ''}"
    if not is_cohort(cohort):
        demo = simulate_cohort("demo", out=scratch / "demo", subjects=subjects, size=size, overwrite=True)
        table, drawn = pd.read_csv(demo["table"]), scores(subjects, np.random.default_rng(0))
        head = (table["headsize"] - table["headsize"].mean()) / table["headsize"].std()
        drawn.iloc[:, :real] += head.to_numpy()[:, None]
        if shared_noise:
            add_shared_noise([scratch / "demo" / name for name in table["image"]], size)
        table.join(drawn).to_csv(scratch / "demo" / "scores.csv", index=False)
        prepare(scratch / "demo" / "scores.csv", out=cohort, atlas=demo["atlas"])
    return cohort


def speed(scratch: Path, cohort: Path) -> None:
    common = cohort, "--confounders", "age,sex", "--overwrite", "--out"
    fit = (*SBIOS, "fit", *common, scratch / "fit", "--method", "mua", "--exposure")
    fits = [measure(*fit, exposure) for exposure in ("score1", "score1", f"score{EXPOSURES}")][1:]  # once warm
    screen = measure(*SBIOS, "screen", *common, scratch / "screen", "--exposure", "score*")
    selecting = (pd.read_csv(scratch / "screen" / "screen.tsv", sep="\t")["selected"] > 0).sum()
    print(f"Screen of {EXPOSURES}, of which {selecting} select something: {screen}")
    for name, one in zip(("with an effect", "with none"), fits, strict=True):
        ratios = screen.cpu_seconds / one.cpu_seconds, screen.seconds / one.seconds
        print(f"One mua fit, {name}: {one}. The screen takes {ratios[0]:.1f}× its CPU, and {ratios[1]:.1f}× its time")


def null_rate(scratch: Path, cohorts: int, subjects: int) -> None:
    """The scores have no effect. They are screened beside a variable that has a strong one, all over the brain."""
    shape, tables = (18, 18, 14), []
    for seed in range(cohorts):
        rng = np.random.default_rng(seed)
        smooth, patterns = (
            ndimage.gaussian_filter(rng.standard_normal((count, *shape)), (0, width, width, width), mode="wrap")
            for count, width in ((subjects, 1.2), (4, 4))
        )
        loadings = rng.standard_normal((subjects, 4))
        images = smooth / smooth.std() + np.tensordot(loadings, 0.6 * patterns / patterns.std(), 1)
        images *= np.exp(rng.normal(0, 0.3, (subjects, 1, 1, 1)))
        images[np.arange(shape[0])[:, None, None] < rng.integers(-4, 5, (subjects, 1, 1, 1)) + np.zeros(shape)] = np.nan
        frame = scores(subjects, rng).assign(real=loadings[:, 0], age=rng.normal(50, 8, subjects))
        frame["image"] = [nib.Nifti1Image(image.astype("f4"), np.diag([2.0, 2, 2, 1])) for image in images]
        settings = Settings(exposure="score*,real", confounders="age", atlas="none", seed=seed)
        found = run_screen(settings, scratch / "null", frame=frame, overwrite=True)
        tables.append(found.table.assign(cohort=seed, shared=[row.shared for row in found.rows])[:EXPOSURES])
    rows = pd.concat(tables)
    print(f"{len(rows):,} null exposures in {cohorts} cohorts of {subjects}; {rows['shared'].sum():,} shared a pass")
    for level in (0.05, 0.01, 0.001):
        print(f"p ≤ {level:g}: {(rows['whole_brain_p'] <= level).sum()}")
    print(f"Selected something: {(rows['selected'] > 0).sum()}")
    print(f"Cohorts with a false q ≤ 0.05: {rows.loc[rows['q'] <= 0.05, 'cohort'].nunique()}")
    print(f"Mean effect beyond 1.96 se: {(rows['mean_effect'].abs() > 1.96 * rows['mean_effect_se']).sum()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--subjects", type=int, help="by default 2,000, or 350 with --null")
    parser.add_argument("--size", type=float, default=2)
    parser.add_argument("--real", type=int, default=5, help="how many scores have an effect")
    parser.add_argument("--shared-noise", action="store_true", help="add brain-wide noise to the demo")
    parser.add_argument("--null", type=int, metavar="N")
    given = parser.parse_args()
    scratch = given.scratch.absolute()
    if given.null:
        null_rate(scratch, given.null, given.subjects or 350)
    else:
        speed(scratch, write_cohort(scratch, given.subjects or 2000, given.size, given.real, given.shared_noise))


if __name__ == "__main__":
    main()
