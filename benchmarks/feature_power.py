"""The default's power and false discovery rate on profiles, regions and edges, against featurewise regression.

    python benchmarks/feature_power.py [--data FOLDER] [--repeats 100] [--nulls 400] [--only WORD]

FOLDER holds the tests' public data, of which abide_thickness and ms_tracts serve as real noise.
Featurewise regression is SciPy's, with Benjamini-Hochberg at 0.05. The exposure is random, so only what is added to
the data has an effect.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage, stats

from sbios_engine import Result, Settings, prepare
from sbios_engine.design.design import build_design
from sbios_engine.inputs.atlases.surface import aal_at
from sbios_engine.inputs.images.meshes import template
from sbios_engine.pool import Pool, silent
from sbios_engine.run.build import Builder
from sbios_engine.run.given import GivenMaps
from sbios_engine.store.cohort import Cohort

SUBJECTS, NODES, NETWORKS = 100, 60, 6
Draw = Callable[[np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Case:
    name: str
    noise: Draw  # (subjects, ...)
    effects: Mapping[str, Draw] = field(default_factory=dict)  # in standard errors, of one subject's shape
    options: dict[str, Any] = field(default_factory=dict)


def correlated(count: int, correlation: float, rng: np.random.Generator) -> np.ndarray:
    """In units that differ by a factor of a million."""
    values = correlation**0.5 * rng.normal(size=(SUBJECTS, 1)) + (1 - correlation) ** 0.5 * rng.normal(
        size=(SUBJECTS, count)
    )
    return values * np.geomspace(1e-3, 1e3, count)


def some_features(count: int, active: int, rng: np.random.Generator) -> np.ndarray:
    return 3.0 * (rng.permutation(count) < active)


def regional_means(table: Path) -> np.ndarray:
    """In the 78 cortical regions of AAL."""
    rows, means = pd.read_csv(table), []
    for surface, column in zip(template(10_242).surfaces, ("left", "right"), strict=True):
        values = np.array([nib.load(table.parent / name).get_fdata().ravel() for name in rows[column]])  # type: ignore[attr-defined]
        region = np.where(surface.wall, 0, aal_at(surface.points, surface.side)[0])
        means += [values[:, region == value].mean(axis=1) for value in np.unique(region[region > 0])]
    return np.column_stack(means)


def first_visits(table: Path) -> np.ndarray:
    names = pd.read_csv(table).drop_duplicates("subject")["image"]
    return np.array([nib.Nifti1Image.from_filename(table.parent / name).get_fdata().reshape(1, -1) for name in names])


def profiles(tracts: int, nodes: int, rng: np.random.Generator) -> np.ndarray:
    """A subject's level, smooth waves along each tract, and a little white noise."""
    waves = ndimage.gaussian_filter1d(rng.normal(size=(SUBJECTS, tracts, nodes)), 3)
    return 0.5 * rng.normal(size=(SUBJECTS, 1, 1)) + waves / waves.std() + 0.4 * rng.normal(size=waves.shape)


def stretches(tracts: int, nodes: int, count: int, length: int, rng: np.random.Generator) -> np.ndarray:
    effect = np.zeros((tracts, nodes))
    for tract in rng.permutation(tracts)[:count]:
        effect[tract, (start := rng.integers(nodes - length + 1)) : start + length] = rng.choice([-3, 3])
    return effect


def connectomes(nodes: int, rng: np.random.Generator) -> np.ndarray:
    """Fisher's z of time series that share a global signal and their network's, each by a subject's own amount."""
    network, matrices = np.arange(nodes) * NETWORKS // nodes, []
    for length in rng.integers(120, 300, SUBJECTS):
        shared = rng.normal(size=(1 + NETWORKS, length)) * rng.uniform(0.3, 0.8, (1 + NETWORKS, 1))
        series = (shared[0] + shared[1 + network]) * rng.uniform(0.7, 1.3, (nodes, 1)) + rng.normal(
            size=(nodes, length)
        )
        matrices.append(np.arctanh(np.corrcoef(series) - np.eye(nodes)))
    return np.array(matrices)


def on_edges(shape: str, rng: np.random.Generator) -> np.ndarray:
    effect, size = np.zeros((NODES, NODES)), NODES // NETWORKS
    if shape == "block":
        effect[:size, size : 2 * size] = 3
    elif shape == "hubs":
        effect[rng.permutation(NODES)[:2]] = 3 * (rng.random((2, NODES)) < 0.7)
    else:
        effect[rng.random(effect.shape) < 0.015] = 3
    effect = np.maximum(effect, effect.T)
    if shape == "scattered":
        effect = np.triu(effect * rng.choice([-1, 1], effect.shape))
        effect += effect.T
    return effect


def cases(data: Path | None, scratch: Path) -> Iterator[Case]:
    as_profiles = {"kind": "profiles"}
    if data:
        means = regional_means(data / "abide_thickness" / "subjects.csv")
        effects = {f"{n} regions": partial(some_features, means.shape[1], n) for n in (3, 20)}
        yield Case("regions: real thickness", lambda rng: rng.permutation(means)[:SUBJECTS], effects)
        real, effects = (
            first_visits(data / "ms_tracts" / "subjects.csv"),
            {"a stretch of 23": partial(stretches, 1, 93, 1, 23)},
        )
        yield Case("profiles: real FA", lambda rng: rng.permutation(real)[:SUBJECTS], effects, as_profiles)
    for count, correlation in ((3, 0.0), (10, 0.9), (68, 0.0), (68, 0.9)):
        yield Case(f"regions: {count}, correlated {correlation}", partial(correlated, count, correlation))
    effects = {"3 stretches of 25": partial(stretches, 12, 100, 3, 25), "6 of 8": partial(stretches, 12, 100, 6, 8)}
    yield Case("profiles: 12 tracts of 100 nodes", partial(profiles, 12, 100), effects, as_profiles)
    for nodes in (100, 50):
        effects = {f"a stretch of {nodes // 4}": partial(stretches, 1, nodes, 1, nodes // 4)}
        yield Case(f"profiles: 1 tract of {nodes} nodes", partial(profiles, 1, nodes), effects, as_profiles)
    networks = pd.DataFrame({"name": range(NODES), "network": np.arange(NODES) * NETWORKS // NODES})
    networks.assign(name="node" + networks["name"].astype(str)).to_csv(scratch / "nodes.csv", index=False)
    effects = {shape: partial(on_edges, shape) for shape in ("block", "hubs", "scattered")}
    yield Case(f"edges: {NODES} nodes", partial(connectomes, NODES), effects, {"labels": scratch / "nodes.csv"})
    yield Case("edges: 12 nodes", partial(connectomes, 12))


def default_selection(cohort: Cohort, x: np.ndarray, seed: int) -> np.ndarray:
    """At every feature. The default selects before it samples, so that is as far as the fit is taken."""
    settings, table = Settings(exposure="x", seed=seed), cohort.table
    table.cells["x"] = list(map(repr, x.tolist()))
    with Pool(1) as pool:
        builder = Builder(build_design(table, settings), settings, GivenMaps({}), pool, silent)
        model = builder.from_cohort(cohort).model
    return model.space.volume(Result(model, None, settings).selected) > 0


def flat(values: np.ndarray, case: Case) -> np.ndarray:
    """(rows, features), in the geometry's order."""
    if case.name.startswith("edges"):
        return values[:, *np.triu_indices(values.shape[1], 1)]
    return values.reshape(len(values), -1)


def rates(case: Case, effect: Draw | None, repeats: int, scratch: Path) -> str:
    """With no effect, ten exposures are tried on each cohort."""
    found, each = [], 1 if effect else 10
    for seed in range(repeats // each):
        rng = np.random.default_rng(seed)
        values, exposures = case.noise(rng), rng.normal(size=(each, SUBJECTS))
        truth = effect(rng) if effect else np.zeros(values.shape[1:])
        values = values + np.multiply.outer(exposures[0], truth * values.std(axis=0)) / SUBJECTS**0.5
        table = pd.DataFrame({"subject": range(SUBJECTS), "x": exposures[0]})
        with tempfile.TemporaryDirectory(dir=scratch) as folder:
            cohort = Cohort.open(prepare(table, out=folder, features=values, workers=1, **case.options))
            for x in exposures:
                p = stats.pearsonr(flat(values, case), x[:, None]).pvalue
                true = flat(truth[None], case)[0] != 0
                selections = default_selection(cohort, x, seed), stats.false_discovery_control(p) <= 0.05
                found.append(
                    [(s[true].sum() / max(true.sum(), 1), s[~true].sum() / max(s.sum(), 1)) for s in selections]
                )
    (power, fdr), (their_power, their_fdr) = np.mean(found, axis=0)
    if effect is None:
        return f"any selection in {fdr:.1%} of null runs; featurewise {their_fdr:.1%}"
    return f"power {power:.3f} at an FDR of {fdr:.3f}; featurewise {their_power:.3f} at {their_fdr:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--nulls", type=int, default=400)
    parser.add_argument("--only", default="", help="the cases with this in their name")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        for case in cases(given.data, Path(name)):
            if given.only in case.name:
                print(f"{case.name}: {rates(case, None, given.nulls, Path(name))}", flush=True)
                for label, effect in case.effects.items():
                    print(f"    {label}: {rates(case, effect, given.repeats, Path(name))}", flush=True)


if __name__ == "__main__":
    main()
