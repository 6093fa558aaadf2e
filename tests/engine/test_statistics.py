"""The streamed sums, against direct computation on all the data at once."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import AFFINE, model_of, toy
from scipy import stats

from sbios_engine import InputError, fit
from sbios_engine.calibrate.sign_flips import corrected_p, draw_flips, signs_of
from sbios_engine.samplers.collapsed.sampler import block_targets
from sbios_engine.store import batches


def direct(y, design):
    """Coefficients, residual sd, (WᵀW)⁻¹₁₁ and residuals, voxel by voxel."""
    rows, residuals = [], np.zeros_like(y)
    for j, column in enumerate(y.T):
        seen = np.isfinite(column)
        w = design[seen]
        coefficients = np.linalg.lstsq(w, column[seen])[0]
        residuals[seen, j] = column[seen] - w @ coefficients
        sd = np.sqrt((residuals[:, j] ** 2).sum() / (len(w) - w.shape[1]))
        rows.append([*coefficients, sd, np.linalg.inv(w.T @ w)[0, 0]])
    table = np.array(rows).T
    return table[:-2], table[-2], table[-1], residuals


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(batches, "_SLAB_VALUES", 1)


@pytest.mark.parametrize(("missing", "offset"), [(0.0, 0), (0.3, 0), (0.7, 0), (0.3, 1e5)])
def test_least_squares_uses_each_voxels_observed_subjects(tmp_path, missing, offset):
    cohort = toy(missing=missing)
    cohort.images += np.float32(offset)
    model, _, _, design = model_of(cohort, tmp_path, method="mua", min_coverage=0.1)
    y = cohort.at(model)
    coefficients, sd, corner, _ = direct(y, design.matrix)
    assert y.shape[1] == cohort.truth.size
    np.testing.assert_allclose(model.voxelwise.coefficients, coefficients, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(model.voxelwise.residual_sd, sd, rtol=1e-8)
    np.testing.assert_allclose(model.voxelwise.covariance[0, 0], corner, rtol=1e-8)
    np.testing.assert_allclose(model.voxelwise.mean, np.nanmean(y, axis=0))
    np.testing.assert_allclose(model.voxelwise.image_sd, np.nanstd(y, axis=0, ddof=1))
    np.testing.assert_allclose(model.coverage, np.isfinite(y).mean(axis=0))


def test_scores_variances_and_the_sign_flip_test(tmp_path):
    cohort = toy(peak=0.06)
    model, settings, _, design = model_of(cohort, tmp_path)
    y, w = cohort.at(model), design.matrix
    coefficients, sd, corner, residuals = direct(y, w)
    n, k = w.shape
    residualise = np.eye(n) - w[:, 1:] @ np.linalg.pinv(w[:, 1:])
    x = residualise @ w[:, 0]
    h, z = 1 / (x @ x * corner), coefficients[0] * np.sqrt(x @ x) / sd
    flipped = residualise @ (signs_of(draw_flips(n, settings.seed)) * x[:, None])
    flipped /= np.linalg.norm(flipped, axis=0)
    adjusted = np.where(np.isfinite(y), (residuals + np.outer(x, coefficients[0])) / sd, 0)

    statistics = []
    for block, target in zip(model.blocks, block_targets(model, model.indicators[0], settings)[0], strict=True):
        q, at = block.vectors, block.voxels
        np.testing.assert_allclose(target.information, h[at], rtol=1e-6)
        np.testing.assert_allclose(target.score, q.T @ (h * z)[at], atol=1e-4)
        variance = (((residuals / sd)[:, at] @ q) ** 2).sum(axis=0) / (n - k - 2)
        np.testing.assert_allclose(target.score_variance, np.maximum(variance, 0.1), rtol=1e-4)
        projected = adjusted[:, at] @ q
        statistics.append(np.cbrt(((flipped.T @ projected) ** 2 / (projected**2).mean(axis=0)).sum(axis=1)))
    scores = stats.zscore(statistics, axis=1)
    expected = (scores.max(axis=0) >= scores[:, :1]).mean(axis=1)
    assert 0.002 < expected.min() < expected.max()
    np.testing.assert_allclose(model.indicators[0].region_p, expected, atol=0.0011)
    assert model.indicators[0].whole_brain_p == pytest.approx(expected.min(), abs=0.0011)


def test_corrected_p_holds_its_level():
    rng = np.random.default_rng(0)
    least = [corrected_p(rng.gamma(np.arange(1, 9)[:, None], size=(8, 200))).min() for _ in range(1500)]
    assert np.mean(np.array(least) <= 0.05) == pytest.approx(0.05, abs=0.015)


def test_each_kind_of_dropped_voxel_is_counted(tmp_path):
    cohort = toy(n=40, missing=0)
    cohort.images[:36, 0, 0, 0] = np.nan  # a tenth is not above the threshold
    cohort.images[:, 1, 0, 0] = 7
    cohort.images[cohort.covariates["sex"] == "M", 2, 0, 0] = np.nan
    cohort.images[:, 3, 0, 0] = 3 * cohort.covariates["x"]
    cohort.images[:35, 4, 0, 0] = np.nan
    model, *_ = model_of(cohort, tmp_path, method="mua", confounders="z,sex,z^2", min_coverage=0.1)
    assert model.dropped_voxels == {
        "observed in too few subjects": 1,
        "too few observed subjects for the design": 1,
        "design not of full rank on the observed subjects": 1,
        "no variation between subjects": 2,
    }
    assert not model.space.volume(np.ones(len(model.coverage)))[:5, 0, 0].any()


def test_an_empty_analysis_mask_is_explained():
    cohort = toy(n=20, missing=0)
    cohort.images[:12, :6] = cohort.images[8:, 6:] = np.nan
    with pytest.raises(InputError, match=r"No voxel is left.*too few subjects"):
        fit(cohort.frame(), exposure="x", atlas=cohort.atlas)


def test_mua_matches_nilearn_on_complete_data():
    from nilearn.glm.second_level import SecondLevelModel

    cohort = toy(n=25, missing=0)
    frame = cohort.frame()
    result = fit(frame, exposure="x", confounders="z", method="mua", atlas=cohort.atlas)
    design = pd.DataFrame({"x": frame["x"], "z": frame["z"], "intercept": 1.0})
    mask = nib.Nifti1Image(np.ones(cohort.truth.shape, np.uint8), AFFINE)
    peer = SecondLevelModel(mask_img=mask).fit(list(frame["image"]), design_matrix=design)
    maps = peer.compute_contrast("x", output_type="all")
    np.testing.assert_allclose(result.image("t").get_fdata(), maps["stat"].get_fdata(), atol=2e-3)
    np.testing.assert_allclose(result.image("effect").get_fdata(), maps["effect_size"].get_fdata(), atol=1e-4)
    p = 2 * stats.t.sf(np.abs(result.values("t")), 22)
    np.testing.assert_allclose(result.values("q"), stats.false_discovery_control(p))


def test_nan_is_missing_unless_zero_filling_is_asked_for():
    cohort = toy(n=60, missing=0.35)
    options = {"exposure": "intercept", "method": "mua", "atlas": cohort.atlas}
    observed, filled = fit(cohort.frame(), **options), fit(cohort.frame(), zero_fill=True, **options)
    y = cohort.at(observed.model)
    np.testing.assert_allclose(observed.values("effect"), np.nanmean(y, axis=0))
    np.testing.assert_allclose(filled.values("effect"), np.nan_to_num(y).mean(axis=0))
    np.testing.assert_array_equal(filled.values("coverage"), observed.values("coverage"))
