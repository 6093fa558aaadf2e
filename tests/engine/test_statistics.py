"""The streamed sums, against direct computation on all the data at once."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import AFFINE, model_of, of_images, shared_noise, toy
from scipy import stats

from sbios_engine import InputError, fit
from sbios_engine.estimate.least_squares import Regression, fit_voxels
from sbios_engine.pool import Pool, silent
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
    np.testing.assert_allclose(model.fits.plain.coefficients, coefficients, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(model.fits.plain.residual_sd, sd, rtol=1e-8)
    np.testing.assert_allclose(model.fits.plain.covariance[0, 0], corner, rtol=1e-8)
    np.testing.assert_allclose(model.fits.plain.mean, np.nanmean(y, axis=0))
    np.testing.assert_allclose(model.fits.plain.image_sd, np.nanstd(y, axis=0, ddof=1))
    np.testing.assert_allclose(model.fits.coverage, np.isfinite(y).mean(axis=0))


@pytest.mark.parametrize("missing", [0.0, 0.3, 0.7])
def test_the_weighted_fit_and_the_null_maps(tmp_path, missing):
    cohort = toy(missing=missing)
    model, _, stored, design = model_of(cohort, tmp_path, method="mua", min_coverage=0.1)
    y, w, weights = cohort.at(model), design.matrix, np.random.default_rng(0).uniform(0.2, 4, 150)
    regression = Regression.of(w, 1, weights, 0.1, False)
    contrasts, root = regression.null_contrasts(design.subjects, 0, np.zeros((1, 150))), np.sqrt(weights)[:, None]
    with Pool(1) as pool:
        rows = stored.layout.rows_of(model.space.voxels)
        fitted = fit_voxels(stored.batches(design.subjects), rows, regression, contrasts, pool, silent)
    coefficients, sd, corner, residuals = direct(y * root, w * root)
    np.testing.assert_allclose(fitted.weighted.coefficients, coefficients, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(fitted.weighted.standard_error(0), sd * np.sqrt(corner), rtol=1e-8)
    np.testing.assert_allclose(fitted.plain.t(0), model.fits.plain.t(0), atol=1e-8)
    np.testing.assert_allclose(contrasts.T @ np.c_[contrasts, w * root], np.eye(96, 99), atol=2e-5)
    scale = np.sqrt(147 / (np.isfinite(y).sum(axis=0) - 3))
    np.testing.assert_allclose(fitted.nulls, contrasts.T @ (residuals / sd) * scale, atol=2e-4)


def test_what_the_sampler_is_given(tmp_path):
    """With no more residual degrees of freedom than null maps, the maps hold all of the residuals."""
    cohort = toy(n=80, peak=0.06, missing=0)
    model, settings, _, design = model_of(cohort, tmp_path, noise_model="plain")
    y, w = cohort.at(model), design.matrix
    coefficients, sd, corner, residuals = direct(y, w)
    for block, target in zip(model.basis.blocks, block_targets(model, 0, settings)[0], strict=True):
        q, at = block.vectors, block.voxels
        np.testing.assert_allclose(target.information, 1, rtol=1e-6)
        np.testing.assert_allclose(target.score, q.T @ (coefficients[0] / sd / np.sqrt(corner))[at], atol=1e-4)
        variance = (((residuals / sd)[:, at] @ q) ** 2).sum(axis=0) / (80 - 3 - 2)
        np.testing.assert_allclose(target.score_variance, np.maximum(variance, 0.1), rtol=1e-4)


def test_the_local_estimate_is_closer_and_its_interval_holds():
    errors, held = [], []
    for seed in range(6):
        x, truth = np.random.default_rng(100 + seed).standard_normal(60), np.zeros((14, 14, 10))
        truth[2:6, 2:6, 2:6] = 0.8
        cohort = of_images(shared_noise(60, seed=seed) + np.multiply.outer(x, truth), x=x)
        result = fit(cohort.frame(), exposure="x", method="mua", noise_model="local", atlas=cohort.atlas)
        plain, adjusted, se = (result.image(m).get_fdata() for m in ("mua_effect", "local_effect", "local_se"))
        errors.append([np.mean((estimate - truth) ** 2) for estimate in (plain, adjusted)])
        held.append(np.mean(abs(adjusted - truth) < 2 * se))
        assert f"cut the estimate's variance by {result.inference.correction.removed:.0%}" in result.noise_text
    plain, adjusted = np.mean(errors, axis=0)
    assert adjusted < 0.8 * plain
    assert np.mean(held) == pytest.approx(0.9545, abs=0.025)  # which is what two standard errors hold


def test_an_effect_that_covers_the_brain_is_not_taken_for_noise():
    x = np.random.default_rng(100).standard_normal(60)
    images = shared_noise(60) + np.random.default_rng(1).standard_normal((60, 1, 1, 1)) + 0.8 * x[:, None, None, None]
    result = fit(of_images(images, x=x).frame(), exposure="x", method="mua", noise_model="fitted")
    assert result.values("adjusted_effect").mean() == pytest.approx(result.values("mua_effect").mean(), rel=0.2)
    assert "widespread" in result.noise_text


@pytest.mark.parametrize(("n", "reason"), [(60, "lopsided"), (8, "too few subjects")])
def test_the_noise_is_left_alone_where_it_cannot_be_measured(n, reason):
    images = shared_noise(n) > 1 if reason == "lopsided" else shared_noise(n)
    cohort = of_images(images, x=np.arange(n))
    result = fit(cohort.frame(), exposure="x", method="mua", noise_model="fitted", zeros="value")
    assert reason in result.noise_text
    np.testing.assert_array_equal(result.values("adjusted_effect"), result.values("mua_effect"))


def test_each_kind_of_dropped_voxel_is_counted(tmp_path):
    cohort = toy(n=40, missing=0)
    cohort.images[:36, 0, 0, 0] = np.nan  # a tenth is not above the threshold
    cohort.images[:, 1, 0, 0] = 7
    cohort.images[cohort.covariates["x"] > 50, 2, 0, 0] = np.nan
    cohort.covariates["old"] = cohort.covariates["x"] > 50
    cohort.images[:, 3, 0, 0] = 3 * cohort.covariates["x"]
    cohort.images[:35, 4, 0, 0] = np.nan
    model, *_ = model_of(cohort, tmp_path, method="mua", exposure="old", confounders="x,z,z^2", min_coverage=0.1)
    assert model.remarks.dropped_voxels == {
        "observed in too few subjects": 1,
        "too few observed subjects for the design": 1,
        "the observed subjects can't separate the exposure from the other columns": 1,
        "no variation between subjects": 2,
    }
    assert not model.space.volume(np.ones(len(model.fits.coverage)))[:5, 0, 0].any()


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
