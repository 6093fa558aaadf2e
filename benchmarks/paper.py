"""Rerun the paper's simulation studies.

    python benchmarks/paper.py DIR [--studies selection authors-data cost brain] [--replicates 5] [--methods ...]
    python benchmarks/paper_tables.py DIR

Each fit's run folder and figures are saved in DIR as they come, and a second call does only what is missing.
`--methods collapsed` reruns one method's figures alone, on the same cohorts.
"""

import argparse
import itertools
import json
import shlex
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from measure import SBIOS, measure

from sbios_engine import Result, Settings, fit, open_run, prepare
from sbios_engine.files import write_atomic
from sbios_engine.result.scoring import confusion, score
from sbios_engine.simulate.designs import make_design
from sbios_engine.simulate.patterns import pattern
from sbios_engine.simulate.write import simulate

# The paper ran one chain, selected by PIP, and filled missing values with 0 for MUA.
METHODS: dict[str, dict[str, Any]] = {
    "mua": {"method": "mua"},
    "mua-zeros": {"method": "mua", "zero_fill": True},
    "collapsed": {"method": "collapsed"},
}
METHODS |= {
    f"{method} {variant}": {"method": method, "variant": variant, "chains": 1, "select": "pip"}
    for variant in ("paper", "authors")
    for method in ("bios", "sbios0", "sbiosimp")
}
ALPHAS = (0.1, 0.05, 0.01)


@dataclass(frozen=True)
class Case:
    """One simulated cohort, and the methods to fit to it."""

    study: str
    design: str
    arguments: dict[str, Any]
    methods: tuple[str, ...]

    def name(self, method: str) -> str:
        words = [self.study, self.design, *(f"{name}={value}" for name, value in self.arguments.items()), method]
        return "_".join(words).replace(" ", "-")


def selection_cases(options: argparse.Namespace) -> Iterator[Case]:
    """Simulation I. Each scenario has its own seeds, and a whole replicate is finished before the next."""
    scenarios = list(itertools.product(("pattern-1", "pattern-2"), (1.0, 0.5), (0.5, 0.1)))
    for seed, (design, noise, observed) in enumerate(scenarios * options.replicates):
        yield Case("selection", design, {"noise": noise, "observed": observed, "seed": seed}, tuple(METHODS))


def authors_cases(options: argparse.Namespace) -> Iterator[Case]:
    """Simulation I on data as the authors' generator makes them, which is not as their text says."""
    for seed, design in enumerate(("pattern-1", "pattern-2") * options.replicates):
        yield Case("authors-data", design, {"noise": 1.0, "observed": 0.5, "seed": seed}, tuple(METHODS))


def cost_cases(options: argparse.Namespace) -> Iterator[Case]:
    """Simulations II and III, from the same fits."""
    methods = tuple(method for method in METHODS if method != "mua" and "authors" not in method)
    for subjects in options.cost_subjects:
        yield Case("cost", "pattern-2", {"size": 60, "subjects": subjects}, methods)


def brain_cases(options: argparse.Namespace) -> Iterator[Case]:
    methods = ("mua-zeros", "collapsed", "sbiosimp paper", "sbiosimp authors")
    yield Case("brain", "low-resolution", {"subjects": options.low_resolution_subjects}, methods)
    yield Case("centred", "low-resolution", {"subjects": options.low_resolution_subjects}, ("sbiosimp authors",))
    yield Case("brain", "whole-brain", {"subjects": options.whole_brain_subjects}, methods)


STUDIES = {"selection": selection_cases, "authors-data": authors_cases, "cost": cost_cases, "brain": brain_cases}


def run_case(case: Case, folder: Path, wanted: list[str]) -> None:
    methods = [one for one in case.methods if one in wanted and not (folder / f"{case.name(one)}.json").exists()]
    if not methods:
        return
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        prepared = prepare_case(case, Path(scratch))
        for method in methods:
            settings, out = prepared.replace(**METHODS[method]), folder / case.name(method)
            record = {"study": case.study, "design": case.design, "method": method, **case.arguments}
            record |= fit_apart(settings, out) if case.study == "cost" else fit_here(settings, out)
            record |= accuracy(open_run(out))
            write_atomic(folder / f"{out.name}.json", json.dumps(record).encode())
            print(f"{out.name}: TPR {record['tpr_at_fpr_10']:.3f}, {record['cpu_seconds']:.1f} CPU s", flush=True)


def prepare_case(case: Case, scratch: Path) -> Settings:
    """Simulate and prepare a cohort once for all methods, and give the settings that fit it."""
    if case.study in ("brain", "centred"):
        settings = simulate(case.design, scratch / "data", **case.arguments)
        if case.study == "centred":
            table, columns = pd.read_csv(str(settings.table)), [*settings.exposure, *settings.confounders]
            table[columns] -= table[columns].mean()
            table.to_csv(str(settings.table), index=False)
        options = settings.changed()
    else:
        # Thousands of tiny files would take as long as the fits, so only the atlas and the truth are written.
        settings = simulate(case.design, scratch / "data", subjects=1, size=case.arguments.get("size"))
        simulation = make_design(case.design, **case.arguments)
        if case.study == "authors-data":
            simulation = pattern(int(case.design[-1]), subjects=3000, size=90, authors=True, **case.arguments)
            nib.save(simulation.grid.image(simulation.truth), str(settings.truth))
        subjects = map(simulation.subject, range(len(simulation.table)))
        images = [simulation.grid.image(np.where(mask, image, np.nan)) for image, mask in subjects]
        options = settings.changed() | {"table": simulation.table.assign(image=images)}
    return settings.replace(table=prepare(**options, out=scratch / "cohort", workers=1))


def fit_here(settings: Settings, out: Path) -> dict[str, float]:
    began = time.process_time()
    fit(**settings.changed(), out=out, overwrite=True, workers=1)
    return {"cpu_seconds": time.process_time() - began}


def fit_apart(settings: Settings, out: Path) -> dict[str, float]:
    """`sbios fit` in a process of its own, whose start-up counts too."""
    cost = measure(*SBIOS, *shlex.split(settings.command(str(out)))[1:], "--overwrite", "--workers", 1)
    return {"cpu_seconds": cost.cpu_seconds, "peak_mib": cost.peak_mib}


def accuracy(result: Result) -> dict[str, Any]:
    """The scores, and the paper's confusion tables: the default rule at level α, which for pip is PIP > 1 − α."""
    active, tables = result.values("truth") != 0, []
    for alpha in ALPHAS:
        selected = result.using(alpha=alpha, pip_threshold=1 - alpha).selected
        tables.append({"alpha": alpha} | confusion(active, selected))
    return score(result).to_json() | {"confusion": tables, "verdict": result.verdict.level}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--replicates", type=int, default=5)
    parser.add_argument("--cost-subjects", type=int, nargs="+", default=[3000, 6000, 9000, 12_000])
    parser.add_argument("--low-resolution-subjects", type=int, default=10_000)
    parser.add_argument("--whole-brain-subjects", type=int, default=10_000)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for study in options.studies:
        for case in STUDIES[study](options):
            run_case(case, options.folder.absolute(), options.methods)


if __name__ == "__main__":
    main()
