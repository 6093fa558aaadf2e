"""The paper's size, from a prepared cohort: python benchmarks/biobank.py SCRATCH [--subjects N] [--only PART ...]

Each figure is set against the same at a tenth of the subjects. SCRATCH needs 35 GB, and is yours to delete.
"""

import argparse
import json
import shlex
import shutil
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from biobank_cohort import SUBJECTS, write_cohort
from measure import SBIOS, measure

from sbios_engine import Settings, open_run
from sbios_engine.pool import Pool, silent
from sbios_engine.run.chains import open_chains

PARTS = ("collapsed", "groups", "iteration", "mua", "sbios0", "sbiosimp", "bios")
# sbiosimp runs whole, with the paper's one chain and rule. The others need only reach their draws, for memory.
OPTIONS: dict[str, dict[str, object]] = {
    "collapsed": {"until_converged": True},
    "groups": {"method": "collapsed", "until_converged": True, "groups": "family"},
    "sbiosimp": {"chains": 1, "select": "pip"},
    "sbios0": {"warmup": 200, "draws": 300},
    "bios": {"warmup": 10, "draws": 30, "eta_every": 10},
}


def plain_read(cohort: Path) -> float:
    """Seconds to read every batch once, on one thread, doing nothing with it."""
    began, buffer = time.perf_counter(), bytearray(2**24)
    for path in cohort.glob("batch-*.f32"):
        with path.open("rb", buffering=0) as file:
            while file.readinto(buffer):
                pass
    return time.perf_counter() - began


def fit(settings: Settings, method: str, out: Path) -> float:
    shutil.rmtree(out, ignore_errors=True)
    settings = settings.replace(**{"method": method} | OPTIONS.get(method, {}))
    reading = plain_read(Path(str(settings.table)))
    cost = measure(*SBIOS, *shlex.split(settings.command(str(out)))[1:])
    summary = json.loads((out / "summary.json").read_text())
    rule = next(row for row in summary["scores"]["by_rule"] if row["rule"] == summary["selection"]["rule"])
    stages = ", ".join(f"{stage.lower()} {spent:.0f}" for stage, spent in summary["timings"].items() if spent >= 1)
    print(f"{method}, {summary['subjects']['n']:,} subjects: {cost}\n    seconds: {stages}")
    print(
        f"    A plain read took {reading:.1f} s; the fit, {cost.seconds / (1.5 * reading + 40):.2f}× (1.5 reads + 40 s)"
    )
    print(f"    {summary.get('basis')} {summary.get('sampling')}: {summary['diagnostics']['verdict']['headline']}")
    print(f"    TPR {rule['tpr']:.3f}, FDR {rule['fdr']:.3f}, RMSE {summary['scores']['rmse']:.4f}", flush=True)
    return cost.peak_mib


def four_products(bases: list[np.ndarray]) -> None:
    """An iteration's products with each block's Q for four chains, and nothing else."""
    for q in bases:
        x = np.ones((4, q.shape[1]), np.float32)
        for _ in range(2):
            x = x @ q.T @ q


def iteration(runs: list[Path]) -> None:
    """Timings are interleaved, so that a busy spell slows all alike. An iteration includes its bookkeeping."""
    results = [open_run(run) for run in runs]
    settings = results[0].settings.replace(draws=10**6, max_draws=10**6)
    bases = [block.vectors for block in results[1].model.basis.blocks]
    with (
        Pool(2) as pool,
        open_chains(results[0].model, settings, pool, silent, None) as small,
        open_chains(results[1].model, settings, pool, silent, None) as large,
    ):
        for chains in (small, large):
            while chains.record.iteration < settings.n_warmup:
                chains.advance()
        work: dict[str, tuple[Callable[[], object], int]] = {
            "products, Q by rows": (partial(four_products, [np.ascontiguousarray(q) for q in bases]), 1),
            "products, Q by columns": (partial(four_products, [np.asfortranarray(q) for q in bases]), 1),
            "a tenth of the subjects": (small.advance, 10),
            "all subjects": (large.advance, 10),
        }
        times: dict[str, list[float]] = {name: [] for name in work}
        for _ in range(60):
            for name, (call, steps) in work.items():
                began = time.perf_counter()
                call()
                times[name].append(1000 * (time.perf_counter() - began) / steps)
    by_rows, by_columns, tenth, whole = (statistics.median(spent) for spent in times.values())
    print(f"Four products on one core: {by_rows:.1f} ms with Q by rows, {by_columns:.1f} ms by columns")
    print(f"One iteration on two cores: {whole:.1f} ms, {whole / min(by_rows, by_columns):.2f}× the faster of those")
    print(f"At a tenth of the subjects: {tenth:.1f} ms; ten times the subjects take {whole / tenth:.2f}×", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--subjects", type=int, default=SUBJECTS)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="iteration needs collapsed's runs")
    options = parser.parse_args()
    scratch, sizes = options.scratch.absolute(), (round(options.subjects / 10), options.subjects)
    settings = [write_cohort(scratch / f"cohort-{n}", n) for n in sizes]
    for part in options.only:
        if part == "iteration":
            iteration([scratch / f"collapsed-{n}" for n in sizes])
            continue
        small, large = (fit(one, part, scratch / f"{part}-{n}") for one, n in zip(settings, sizes, strict=True))
        print(f"{part}: ten times the subjects take {large / small:.2f}× the memory\n", flush=True)


if __name__ == "__main__":
    main()
