"""This checkout beside an earlier one: python benchmarks/against_release.py EARLIER SCRATCH --maps FOLDER

EARLIER is made by `git worktree add EARLIER f81879f`. The two take turns, after a small fit each that compiles their
kernels. FOLDER has real maps for a one-sample test. The surface is that which surface_speed.py leaves in SCRATCH.
"""

import argparse
import shutil
import statistics
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
from measure import SBIOS, Cost, measure

HERE = Path(__file__).parents[1]
ONE_CHAIN = """
import sys, time, sbios_engine
options = sbios_engine.simulate_cohort("pattern-1", out=sys.argv[1]) | {"method": "sbiosimp", "chains": 1, "workers": 1}
sbios_engine.fit(**options, cohort=sys.argv[1] + "/cohort", warmup=100, draws=60)
began = time.process_time()
sbios_engine.fit(**options | {"table": sys.argv[1] + "/cohort"})
print(time.process_time() - began)
"""


def fit(scratch: Path, arguments: list[object], checkout: Path) -> Cost:
    shutil.rmtree(scratch / "turn", ignore_errors=True)
    return measure(*SBIOS, "fit", *arguments, "--out", scratch / "turn", checkout=checkout, mark="posterior follows")


def one_chain(scratch: Path, checkout: Path) -> Cost:
    """Only the fit itself counts, from a prepared cohort."""
    shutil.rmtree(scratch / "turn", ignore_errors=True)
    cost = measure(sys.executable, "-c", ONE_CHAIN, scratch / "turn", checkout=checkout)
    seconds = float(cost.output.split()[-1])
    return Cost(seconds, seconds, cost.peak_mib, "")


def compare(name: str, work: Callable[[Path], Cost], earlier: Path, rounds: int) -> None:
    ratios = []
    for _ in range(rounds):
        then, now = work(earlier), work(HERE)
        print(f"{name}. Earlier: {then}. Now: {now}, and the finding after {now.seconds_to_mark:.1f} s", flush=True)
        ratios.append((now.seconds / then.seconds, now.seconds_to_mark / then.seconds, now.peak_mib / then.peak_mib))
    whole, finding, memory = map(statistics.median, zip(*ratios, strict=True))
    print(
        f"    {whole:.2f} of the time, the finding in {finding:.2f} of it, and {memory:.2f} of the memory", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--maps", type=Path)
    parser.add_argument("--only", nargs="+", choices=("maps", "surface", "sbiosimp"))
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    earlier, scratch = given.earlier.resolve(), given.scratch.resolve()
    scratch.mkdir(exist_ok=True)
    for checkout in (earlier, HERE):
        measure(sys.executable, "-m", "sbios_engine.run.warm", checkout=checkout)
    cases = {"sbiosimp": partial(one_chain, scratch)}
    if given.maps:
        pd.DataFrame({"image": sorted(given.maps.resolve().glob("*.nii*"))}).to_csv(scratch / "maps.csv", index=False)
        cases["maps"] = partial(fit, scratch, [scratch / "maps.csv", "--exposure", "intercept"])
    if (folder := scratch / "fsaverage").exists():
        model = ["--exposure", "x", "--confounders", "z", "--until-converged"]
        mesh = ["--mesh", f"{folder}/lh.white,{folder}/rh.white"]
        cases["surface"] = partial(fit, scratch, [folder / "subjects.csv", *model, *mesh])
    for name in given.only or cases:
        compare(name, cases[name], earlier, given.rounds)


if __name__ == "__main__":
    main()
