"""From 2 mm .nii.gz maps and masks to results, against nibabel and nilearn on the same files.

python benchmarks/files_to_maps.py SCRATCH [--subjects N] [--skip-nilearn]

At 2,000 subjects SCRATCH needs 6 GB, and nilearn over 20 GiB of memory.
"""

import argparse
import json
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from measure import SBIOS, measure

MODEL = ("--exposure", "age", "--confounders", "sex,headsize")
# Runs the command with an audit hook that counts the NIfTI files opened for reading, other than installed atlases.
COUNTING_READS = """
import atexit, sys
reads = []
sys.addaudithook(lambda event, a: event == "open" and ".nii" in str(a[0]) and "r" in str(a[1]) and reads.append(a[0]))
atexit.register(lambda: print(sum("site-packages" not in str(path) for path in reads)))
from sbios_app.cli import main
main()
"""


def read_with_nibabel(table: Path) -> None:
    for name in pd.read_csv(table)[["image", "mask"]].to_numpy().ravel():
        np.asanyarray(nib.load(table.parent / name).dataobj)  # type: ignore[attr-defined]


def fit_with_nilearn(table: Path, mask: Path) -> None:
    from nilearn.glm.first_level import run_glm
    from nilearn.maskers import NiftiMasker

    rows = pd.read_csv(table)
    values = NiftiMasker(mask_img=mask).fit_transform([table.parent / name for name in rows["image"]])
    design = np.column_stack([rows["age"], rows["sex"] == "M", rows["headsize"], np.ones(len(rows))])
    run_glm(values, design, noise_model="ols")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--subjects", type=int, default=2000)
    parser.add_argument("--skip-nilearn", action="store_true")
    parser.add_argument("--baseline", choices=("nibabel", "nilearn"), help=argparse.SUPPRESS)
    options = parser.parse_args()
    scratch = options.scratch.absolute()
    table, run = scratch / f"data-{options.subjects}" / "subjects.csv", scratch / "run"
    if options.baseline:
        return (
            read_with_nibabel(table) if options.baseline == "nibabel" else fit_with_nilearn(table, run / "mask.nii.gz")
        )
    if not table.exists():
        measure(*SBIOS, "simulate", "demo", "--subjects", options.subjects, "--size", 2, "--out", table.parent)
    for name in ("cohort", "run", "second"):
        shutil.rmtree(scratch / name, ignore_errors=True)
    baseline = (sys.executable, __file__, scratch, "--subjects", options.subjects, "--baseline")

    plain, prepared = measure(*baseline, "nibabel"), measure(*SBIOS, "prepare", table, "--out", scratch / "cohort")
    print(f"nibabel, reading only: {plain}\nsbios prepare: {prepared}; {prepared.seconds / plain.seconds:.2f}×")
    ours = measure(*SBIOS, "fit", table, *MODEL, "--out", run)
    timings = json.loads((run / "summary.json").read_text())["timings"]
    print(
        f"sbios fit: {ours}\n    seconds: {', '.join(f'{k.lower()} {v:.1f}' for k, v in timings.items())}", flush=True
    )
    counting = (sys.executable, "-c", COUNTING_READS, "fit")
    second = measure(*counting, scratch / "cohort", "--exposure", "sex", "--out", scratch / "second")
    print(f"A second model on the prepared cohort: {second}; NIfTI files read: {second.output.split()[-1]}", flush=True)
    if not options.skip_nilearn:
        peer = measure(*baseline, "nilearn")
        print(f"nilearn: {peer}; sbios fit takes {ours.seconds / peer.seconds:.2f}× its time", end="")
        print(f" and {ours.peak_mib / peer.peak_mib:.3f}× its memory")


if __name__ == "__main__":
    main()
