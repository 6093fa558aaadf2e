"""Compiling the kernels ahead of the first run, which would otherwise wait for them once per installation."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from sbios_engine.errors import RunError
from sbios_engine.infer.permutation import Enhancer
from sbios_engine.methods import METHODS
from sbios_engine.run.launch import launch
from sbios_engine.settings import Settings


def compile_kernels(cases: Sequence[dict[str, Any]] = ({},)) -> None:
    """Fit a tiny cohort, so that exactly the types that real runs use are compiled and cached."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((12, 8, 8, 6), np.float32)
    values[0, 0] = np.nan
    images = [nib.Nifti1Image(volume, np.eye(4)) for volume in values]
    frame = pd.DataFrame({"subject": list("abcdefghijkl"), "image": images, "x": rng.random(12)})
    for options in cases:
        with tempfile.TemporaryDirectory() as scratch:
            settings = Settings(exposure="x", atlas="none", warmup=0, draws=50, **options)
            handle = launch(settings, Path(scratch), frame=frame, workers=1)
            try:
                handle.wait()
            except RunError:
                # A server that is closing stops this run with the rest.
                if handle.status != "stopped":
                    raise


def compile_area_tfce() -> None:
    """Only a mesh needs it, and two vertices have the types of any."""
    pair = Enhancer(np.array([0, 1, 2], np.int32), np.array([1, 0], np.int32), 1.0, 1.0, areas=np.ones(2))
    pair.maxima(np.ones((1, 2), np.float32))


if __name__ == "__main__":
    compile_area_tfce()
    compile_kernels([*({"method": method} for method in METHODS), {"groups": "subject"}, {"select": "tfce"}])
