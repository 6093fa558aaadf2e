"""Compiling the kernels ahead of the first run, which would otherwise wait for them once per installation."""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from sbios_engine.errors import RunError
from sbios_engine.methods import DEFAULT_METHOD, METHODS
from sbios_engine.run.launch import launch
from sbios_engine.settings import Settings


def compile_kernels(methods: tuple[str, ...] = (DEFAULT_METHOD,)) -> None:
    """Fit a tiny cohort, so that exactly the types that real runs use are compiled and cached."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((12, 6, 6, 1), np.float32)
    values[0, 0] = np.nan
    images = [nib.Nifti1Image(volume, np.eye(4)) for volume in values]
    frame = pd.DataFrame({"subject": list("abcdefghijkl"), "image": images, "x": rng.random(12)})
    for method in methods:
        with tempfile.TemporaryDirectory() as scratch:
            settings = Settings(exposure="x", method=method, atlas="none", warmup=0, draws=50)
            handle = launch(settings, Path(scratch), frame=frame, workers=1)
            try:
                handle.wait()
            except RunError:
                # A server that is closing stops this run with the rest.
                if handle.status != "stopped":
                    raise


if __name__ == "__main__":
    compile_kernels(tuple(METHODS))
