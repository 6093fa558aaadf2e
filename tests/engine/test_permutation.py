"""The permutation test: against refits of rearranged data, against nilearn, and from a run's folder."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import of_images, toy
from inputs.makers import design_of
from scipy import linalg, ndimage

from sbios_engine import InputError, SbiosError, fit, open_run, permutation_test
from sbios_engine.estimate.resampled import Resampling
from sbios_engine.studies import checks

RNG = np.random.default_rng(0)
COLUMNS = {"x": RNG.normal(size=24), "z": RNG.normal(size=24), "site": list("AB" * 11 + "CC"), "g": np.arange(24) // 3}
VALUES = np.where(RNG.random((6, 24)) < [[0], [0], [0.2], [0.2], [0.2], [0]], np.nan, RNG.normal(50, 1, (6, 24)))
VALUES[-1, -2:] = np.nan


def residuals(design, y):
    return y - design @ np.linalg.lstsq(design, y)[0]


def test_permuted_maps_are_refits_of_permuted_residuals():
    design = design_of(COLUMNS, "x", "z,site")
    resampling = Resampling.of(design, 0, "permute", 0, 0)
    draws, matrix = resampling.draws(range(4)), design.matrix[resampling.order]
    for y, maps in zip(VALUES[:, resampling.order], resampling.t_maps(VALUES, draws).T, strict=True):
        seen = np.isfinite(y)
        rest = residuals(matrix[seen, 1:], y[seen])
        for order, t in zip(draws, maps, strict=True):
            moved = matrix[order][seen]
            x, error = residuals(moved[:, 1:], moved[:, 0]), residuals(moved, rest)
            sd = np.sqrt(error @ error / (seen.sum() - np.linalg.matrix_rank(moved)))
            assert t == pytest.approx(x @ rest / np.linalg.norm(x) / sd, abs=1e-4)


def test_flipped_maps_are_robust_refits_of_flipped_groups():
    design = design_of(COLUMNS, "x", "z,site", groups="g")
    resampling = Resampling.of(design, 0, "flip", 0.4, 0)
    draws, groups = resampling.draws(range(4)), design.groups[resampling.order]
    for y, maps in zip(VALUES[:, resampling.order], resampling.t_maps(VALUES, draws).T, strict=True):
        seen = np.isfinite(y)
        whiten = linalg.inv(linalg.sqrtm(0.4 * (groups[seen, None] == groups[seen]) + 0.6 * np.eye(seen.sum()))).real
        matrix = whiten @ design.matrix[resampling.order][seen]
        rest, x, count = (
            residuals(matrix[:, 1:], whiten @ y[seen]),
            residuals(matrix[:, 1:], matrix[:, 0]),
            len(set(groups[seen])),
        )
        for signs, t in zip(draws, maps, strict=True):
            flipped = rest * signs[groups[seen]]
            scores = np.bincount(groups[seen], x * residuals(matrix, flipped))
            assert t == pytest.approx(x @ flipped / np.sqrt(scores @ scores * count / (count - 1)), abs=1e-4)


def run_test(cohort, folder, permutations=200, **options):
    fit(cohort.frame(), **({"atlas": cohort.atlas, "exposure": "x", "method": "mua", "out": folder} | options))
    return permutation_test(folder, permutations=permutations)


def stepped_tfce(t, step=0.05):
    total = np.zeros(t.shape)
    for height in np.arange(step / 2, np.abs(t).max(), step):
        for sign in (1, -1):
            labels = ndimage.label(sign * t > height)[0]
            total += np.sqrt(np.bincount(labels.ravel())[labels]) * (labels > 0) * height**2 * step
    return total


def test_corrected_p_agree_with_nilearn_and_with_tfce_by_steps(tmp_path):
    from nilearn.mass_univariate import permuted_ols

    cohort, rng = toy(40, (8, 8, 4), peak=0.3, missing=0), np.random.default_rng(0)
    ours = run_test(cohort, tmp_path, 2000)
    x, images = cohort.covariates[["x"]].to_numpy(), cohort.images.reshape(40, -1).astype(float)
    assert ours.model.permuted[0].scheme == "permute" and ours.values("p_tfce").min() < 0.05

    def enhanced(x):
        r = np.corrcoef(x.T, images.T)[0, 1:].reshape(8, 8, 4)
        return stepped_tfce(r * np.sqrt(38 / (1 - r**2)))

    maxima = np.array([enhanced(rng.permutation(x)).max() for _ in range(400)])
    expected = {
        "p_voxel": 10 ** -permuted_ols(x, images, n_perm=2000, random_state=0, output_type="dict")["logp_max_t"][0],
        "p_tfce": (maxima[:, None] >= enhanced(x).ravel()).mean(axis=0),
    }
    for name, p in expected.items():
        assert np.abs(ours.image(name).get_fdata().ravel() - p).max() < 0.07


def test_a_small_noisy_group_is_not_exchanged_with_the_rest(tmp_path):
    group, found = np.arange(48) < 8, 0
    for seed in range(10):
        images = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(48, 8, 8, 8)), (0, 1, 1, 1))
        images[group, :4] *= 3
        test = run_test(of_images(images, x=group), tmp_path / str(seed)).model.permuted[0]
        assert test.scheme == "flip"
        found += test.least_p["tfce"] <= 0.05
    assert found <= 2


def test_a_stopped_test_goes_on_to_the_same_files_and_adds_a_rule(tmp_path):
    cohort = toy(40)
    cohort.labels[0, 0] = 0
    whole = run_test(cohort, tmp_path / "whole", 400, exposure="x,z")
    run = tmp_path / "run"
    with pytest.raises(InputError, match="permutation-test"):
        fit(cohort.frame(), atlas=cohort.atlas, exposure="x,z", method="mua", out=run).using(select="tfce")

    def stop(stage, done, total):
        if stage.startswith("Permuting") and done:
            raise SbiosError("Stop.")

    with pytest.raises(SbiosError, match="Stop"):
        checks.permutation_test(run, permutations=400, report=stop)
    assert not (run / "p_tfce.nii.gz").exists()
    counts = []
    checks.permutation_test(run, permutations=400, workers=1, report=lambda _, done, total: counts.append(done))
    assert counts[0] == 128
    for name in ("p_voxel.nii.gz", "p_tfce.nii.gz", "cluster_mass.tsv", "exposures/2_z/p_tfce.nii.gz"):
        assert (run / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    p, result = nib.load(run / "p_tfce.nii.gz").get_fdata(), open_run(run).using(select="tfce")
    assert (p[0, 0] == 1).all() and p.min() == pytest.approx(1 / 400)
    assert np.array_equal(result.image("selected").get_fdata() > 0, p <= 0.05) and "TFCE" in result.finding
    np.testing.assert_allclose(whole.model.permuted[0].t, whole.values("t"), atol=1e-3)
    masses = pd.read_csv(run / "cluster_mass.tsv", sep="\t")
    assert set(np.sign(masses["peak_t"][masses["p_corrected"] < 0.05])) == {-1, 1}
    assert json.loads((run / "summary.json").read_text())["exposures"][1]["permutation_test"]["permutations"] == 400
    fit(cohort.frame(), atlas=cohort.atlas, exposure="x", method="mua", out=run, overwrite=True)
    assert not list(run.glob("p_*")) and "tfce" not in open_run(run).rules


def test_a_fit_that_selects_by_tfce_runs_the_test(tmp_path):
    cohort = toy(20, (6, 6, 2))
    result = fit(cohort.frame(), exposure="intercept", select="tfce", warmup=10, draws=10, out=tmp_path)
    assert result.selected.all() and open_run(tmp_path).selected.all()
    np.testing.assert_allclose(result.model.permuted[0].t, result.values("t"), rtol=1e-3)
