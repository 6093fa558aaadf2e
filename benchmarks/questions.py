"""What a new question costs beside the fit: python benchmarks/questions.py FOLDER_OF_MAPS

The maps get a random design. For ten times the subjects, each of ten times as many images is a random mix of them.
"""

import argparse
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from sbios_engine import fit
from sbios_engine.run.asking import plan_answers


def design(paths: list[Path], rng: np.random.Generator) -> pd.DataFrame:
    n = len(paths)
    return pd.DataFrame({"image": paths, "x": rng.standard_normal(n), "site": rng.permutation(np.arange(n) % 3)})


def mixed(paths: list[Path], folder: Path, rng: np.random.Generator) -> list[Path]:
    images = [nib.Nifti1Image.from_filename(path) for path in paths]
    values = np.array([image.get_fdata(dtype=np.float32) for image in images])
    made = [folder / f"{i}.nii" for i in range(10 * len(paths))]
    for i, path in enumerate(made):
        mix = np.tensordot(rng.standard_normal(len(paths), np.float32), values, 1) / len(paths) ** 0.5
        mix += 0.1 * values.std() * rng.standard_normal(mix.shape, np.float32)
        nib.save(nib.Nifti1Image(mix * (values[i % len(paths)] != 0), images[0].affine), path)
    return made


def seconds_to_select(run: Path, question: str) -> float:
    """Until the answer's selection can be shown. Its posterior is not awaited."""
    began = time.perf_counter()
    handle = plan_answers(run, question)[0].launch()
    while (now := handle.snapshot()).progress.active and not (now.early or now.result):
        time.sleep(0.01)
    print(f"  {(now.early or now.result or handle.wait()).finding[:150]}")
    seconds = time.perf_counter() - began
    handle.stop()
    handle.join()
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", type=Path)
    paths, rng = sorted(parser.parse_args().maps.resolve().glob("*.nii*")), np.random.default_rng(0)
    questions = ("site[1] - site[2]", "site", "intercept")
    with tempfile.TemporaryDirectory() as scratch:
        for images in (paths, mixed(paths, Path(scratch), rng)):
            run, began = Path(scratch) / f"run-{len(images)}", time.perf_counter()
            fit(design(images, rng), exposure="x", confounders="C(site)", out=run)
            whole = time.perf_counter() - began
            print(f"{len(images)} subjects: the fit takes {whole:.1f} s")
            for question in questions:
                seconds = seconds_to_select(run, question)
                print(f"  {question}: {seconds:.1f} s, {seconds / whole:.2f} of the fit", flush=True)


if __name__ == "__main__":
    main()
