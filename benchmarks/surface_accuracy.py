"""Power and false findings on the cortex: python benchmarks/surface_accuracy.py TABLE [--repeats N] [--nulls N]

TABLE has real maps in MNI space, in its column 'image'. They are projected on fsaverage5 and given a random exposure,
with or without an effect. A selected vertex of the wrong sign is false.
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn import datasets, surface

from sbios_engine import fit
from sbios_engine.inputs.images.meshes import template

_PATCHES, _RADIUS_MM, _PEAK = 6, 30, 0.55  # the peak is in sds between subjects, for each sd of the exposure


def projected(table: Path) -> np.ndarray:
    files = datasets.fetch_surf_fsaverage("fsaverage5")
    stack = nib.concat_images([nib.load(table.parent / name) for name in pd.read_csv(table)["image"]])
    halves = (surface.vol_to_surf(stack, files[f"pial_{s}"], inner_mesh=files[f"white_{s}"]) for s in ("left", "right"))
    maps = np.concatenate(list(halves)).T
    return np.where(maps == 0, np.nan, maps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--nulls", type=int, default=60)
    given = parser.parse_args()
    maps, mesh, rows = projected(given.table), template(10_242), []
    points, sd = mesh.unfolded(np.arange(mesh.size)), pd.DataFrame(maps).std().fillna(0).to_numpy()
    for seed in range(given.repeats + given.nulls):
        rng, truth = np.random.default_rng(seed), np.zeros(mesh.size)
        for number, centre in enumerate(rng.choice(np.flatnonzero(sd), _PATCHES * (seed < given.repeats))):
            bump = np.maximum(1 - (np.linalg.norm(points - points[centre], axis=1) / _RADIUS_MM) ** 4, 0)
            truth = np.where(bump > 0, (-1) ** number * _PEAK * bump * sd, truth)
        x = rng.standard_normal(len(maps))
        frame = pd.DataFrame({"x": x})
        for side, half in zip(
            ("left", "right"), np.split(np.float32(maps + np.outer(x, truth)), 2, axis=1), strict=True
        ):
            frame[side] = [nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row)]) for row in half]
        # The default's selection needs no draws, so the null runs take none.
        quick = {} if truth.any() else {"method": "mua", "noise_model": "fitted", "select": "calibrated"}
        result = fit(frame, exposure="x", seed=seed, **quick)
        sign = np.sign(truth[result.model.space.voxels])
        for rule, chosen, effect in (
            ("default", result.selected, result.values("effect")),
            ("vertexwise", result.values("q") <= 0.05, result.values("mua_effect")),
        ):
            true = (chosen & (np.sign(effect) == sign) & (sign != 0)).sum()
            power, fdr = true / max(np.count_nonzero(sign), 1), 1 - true / chosen.sum() if chosen.any() else 0
            rows.append((truth.any(), rule, power, fdr, chosen.any()))
    table = pd.DataFrame(rows, columns=["effect", "rule", "power", "fdr", "any"])
    print(table.query("effect").groupby("rule")[["power", "fdr"]].mean().round(3))
    print(
        f"Of {given.nulls} null runs, these selected something:",
        table.query("~effect").groupby("rule")["any"].sum().to_dict(),
    )


if __name__ == "__main__":
    main()
