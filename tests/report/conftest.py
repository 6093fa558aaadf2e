import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from sbios_engine import fit


@pytest.fixture(scope="session")
def phantom():
    """A table whose exposure `x` raises the subject's left and lowers the right. The files would be stored LAS."""
    rng = np.random.default_rng(0)
    affine = nib.affines.from_matvec(np.diag([-2.0, 4.0, 3.0]), [11, -10, 0])
    effect = np.zeros((12, 6, 1))
    effect[8:], effect[:2] = 3, -3
    x = rng.normal(size=40)
    images = [
        nib.Nifti1Image((10 + value * effect + rng.normal(size=effect.shape)).astype("f4"), affine) for value in x
    ]
    return pd.DataFrame({"subject": [f"s{i}" for i in range(40)], "image": images, "x": x, "z": rng.normal(size=40)})


@pytest.fixture(scope="session")
def run(phantom, tmp_path_factory):
    """Fit the phantom briefly, and give the result and its folder."""

    def fitted(table=phantom, **options):
        folder = tmp_path_factory.mktemp("run")
        defaults = {"exposure": "x", "confounders": "z", "warmup": 20, "draws": 40, "workers": 1}
        return fit(table, out=folder, **defaults | options), folder

    return fitted
