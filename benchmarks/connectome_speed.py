"""From a connectome file for each subject to converged maps, against reading the same files with NumPy.

    python benchmarks/connectome_speed.py SCRATCH [--subjects 5000] [--nodes 400] [--format npy]

The aim is at most twice NumPy's time plus 30 s, within 1 GiB. At the defaults SCRATCH needs 5 GB, or 8 GB for csv.
"""

import argparse
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from measure import SBIOS, measure

NETWORKS, SPARE_SECONDS = 7, 30


def write_cohort(folder: Path, subjects: int, nodes: int, ending: str) -> None:
    """Each subject has a level, a level at each node and noise at each edge. Age acts between two networks."""
    folder.mkdir(parents=True, exist_ok=True)
    rng, network = np.random.default_rng(0), np.arange(nodes) * NETWORKS // nodes
    table = pd.DataFrame(
        {"subject": range(subjects), "age": rng.normal(size=subjects), "sex": rng.choice(["F", "M"], subjects)}
    )
    table["matrix"] = [f"{subject}.{ending}" for subject in table["subject"]]
    effect = np.outer(network == 0, network == 3) * 4 * 0.2 / subjects**0.5
    for name, age in zip(table["matrix"], table["age"], strict=True):
        half = 0.12 * rng.standard_normal((nodes, nodes), np.float32) + age * effect
        half += 0.05 * rng.standard_normal((nodes, 1)) + 0.1 + 0.03 * rng.standard_normal()
        if ending == "npy":
            np.save(folder / name, (half + half.T).astype(np.float32))
        else:
            np.savetxt(folder / name, half + half.T, fmt="%.4f", delimiter=",")
    labels = pd.DataFrame({"name": [f"node{i}" for i in range(nodes)], "network": [f"net{i}" for i in network]})
    labels.to_csv(folder / "nodes.csv", index=False)
    table.to_csv(folder / "subjects.csv", index=False)


def read_with_numpy(folder: Path) -> None:
    for name in pd.read_csv(folder / "subjects.csv")["matrix"]:
        np.load(folder / name) if name.endswith(".npy") else np.loadtxt(folder / name, delimiter=",")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--subjects", type=int, default=5000)
    parser.add_argument("--nodes", type=int, default=400)
    parser.add_argument("--format", choices=("npy", "csv"), default="npy")
    parser.add_argument("--baseline", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    data, run = given.scratch / f"{given.format}-{given.subjects}-{given.nodes}", given.scratch / "run"
    if given.baseline:
        return read_with_numpy(data)
    if not (data / "subjects.csv").exists():
        write_cohort(data, given.subjects, given.nodes, given.format)
    shutil.rmtree(run, ignore_errors=True)
    plain = measure(sys.executable, *sys.argv, "--baseline")
    model = ("--labels", data / "nodes.csv", "--exposure", "age", "--confounders", "sex")
    ours = measure(*SBIOS, "fit", data / "subjects.csv", *model, "--out", run)
    summary = json.loads((run / "summary.json").read_text())
    print(f"NumPy, reading only: {plain}\nsbios fit: {ours}; {summary['diagnostics']['verdict']['headline']}")
    print(f"    seconds: {', '.join(f'{stage.lower()} {spent:.1f}' for stage, spent in summary['timings'].items())}")
    for clock, own, theirs in (
        ("time", ours.seconds, plain.seconds),
        ("CPU time", ours.cpu_seconds, plain.cpu_seconds),
    ):
        print(f"In {clock}, {own / (2 * theirs + SPARE_SECONDS):.2f} of twice NumPy's plus {SPARE_SECONDS} s")
    print(summary["finding"])


if __name__ == "__main__":
    main()
