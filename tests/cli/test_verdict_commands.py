"""The commands that check and compare runs name the exposure, and give a verdict."""

import numpy as np
import pandas as pd
import pytest
from cli.invoking import invoke
from engine.cohorts import of_images

from sbios_engine import InputError, compare, fit, permutation_test


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("verdicts")
    x, w = rng.normal(size=(2, 40))
    images = rng.normal(size=(40, 6, 4, 2))
    images[:, :2] += 2 * w[:, None, None, None]
    table = of_images(images, x=x, w=w).frame()
    fit(table, exposure="x,w", method="mua", out=folder / "both", workers=1)
    fit(table, exposure="w", method="mua", alpha=0.2, out=folder / "one", workers=1)
    return folder / "both", folder / "one"


def test_each_exposure_gets_a_verdict(runs):
    first, second = invoke("sensitivity", runs[0], "--alpha", "0.01").split("Sensitivity of w, ")
    assert "no finding to test" in first and "at α = 0.01" in second and "The finding holds" in second
    assert invoke("null-check", runs[0], "--repeats", "1").count("Passed: ") == 2


def test_runs_are_compared_on_an_exposure_that_they_share(runs):
    printed = invoke("compare", *runs)
    assert printed.startswith("w: 48 voxels") and "different levels" in printed and "alpha" in printed
    assert compare(dict(zip("ab", runs, strict=True))).agreement()["correlation"][0] > 0.99
    assert "one maps w, and both maps x" in invoke("compare", *runs, "--exposure", "x")
    with pytest.raises(InputError, match="They have: x, w"):
        invoke("compare", *runs, "--exposure", "y")


def test_peaks_gain_their_corrected_p(runs):
    result = permutation_test(runs[0], permutations=50, workers=1).using("w")
    for name in ("peaks", "clusters"):
        table = pd.read_csv(runs[0] / "exposures" / "2_w" / f"{name}.tsv", sep="\t")
        assert table["p_voxel"][0] == pytest.approx(1 / 50) == result.values("p_voxel")[result.strongest]
