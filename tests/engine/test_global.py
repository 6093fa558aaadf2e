"""Each image's mean as a term, against NumPy on the images themselves."""

import numpy as np
import pytest
from engine.cohorts import of_images
from inputs.makers import design_of

from sbios_engine import fit, permutation_test, prepare, resume, sensitivity
from sbios_engine.errors import InputError
from sbios_engine.estimate.global_means import global_means
from sbios_engine.pool import Pool, silent
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import Cohort
from sbios_engine.studies.subjects import completed_image

N, SHAPE = 40, (8, 8, 6)
RNG = np.random.default_rng(5)
X, GAIN = RNG.normal(size=N), RNG.lognormal(0, 0.3, N)
ANATOMY = 10 + 20 * (np.indices(SHAPE)[1] < 3) + RNG.normal(size=SHAPE)
NOISE = RNG.normal(size=(N, *SHAPE))
IMAGES = (np.multiply.outer(GAIN, ANATOMY) + NOISE).astype(np.float32)


def fitted(images, folder, covariates=None, **options):
    cohort = of_images(images, x=X, **covariates or {})
    options = {"exposure": "x", "method": "mua", "workers": 1} | options
    return fit(cohort.frame(), out=folder, atlas=cohort.atlas, **options)


def t_values(result, images, *columns):
    """Of the first column."""
    design, y = np.column_stack([*columns, np.ones(N)]), images.reshape(N, -1)[:, result.model.space.voxels]
    beta, squares = np.linalg.lstsq(design, y.astype(float), rcond=None)[:2]
    return beta[0] / np.sqrt(squares / (N - design.shape[1]) * np.linalg.inv(design.T @ design)[0, 0])


def means_of(images, folder):
    cohort = of_images(images, x=X)
    stored = Cohort.open(prepare(cohort.frame(), out=folder, atlas=cohort.atlas, workers=1))
    with Pool(1) as pool:
        return global_means(stored, stored.subjects, Settings(min_coverage=0.3), pool, silent).means


@pytest.mark.parametrize(("gain", "offset"), [(GAIN, 0 * GAIN), (0 * GAIN + 1, 9 * GAIN), (GAIN, 3 * X)])
def test_missing_voxels_do_not_bias_a_mean(tmp_path, gain, offset):
    whole = np.multiply.outer(gain, ANATOMY) + offset[:, None, None, None] + 0.01 * NOISE
    gappy = whole.copy()
    gappy[np.argsort(GAIN)[-15:], :, :2] = np.nan  # the brightest subjects lack most of the brightest part
    gappy[RNG.random(whole.shape) < 0.05] = np.nan
    truth = whole.mean(axis=(1, 2, 3))
    assert np.abs(np.nanmean(gappy, axis=(1, 2, 3)) - truth).max() > 3
    np.testing.assert_allclose(means_of(gappy, tmp_path), truth, atol=0.01)


def test_global_is_the_mean_over_the_analysis_mask(tmp_path):
    images = IMAGES.copy()
    images[:, 0], images[5:, 1] = 1000, np.nan  # neither is analysed
    means = images[:, 2:].mean(axis=(1, 2, 3), dtype=float)
    result = fitted(images, tmp_path / "a", confounders="global")
    np.testing.assert_allclose(result.values("t"), t_values(result, images, X, means), atol=2e-3)
    result = fitted(images, tmp_path / "b", exposure="global:x", confounders="x,global")
    np.testing.assert_allclose(result.values("t"), t_values(result, images, means * X, X, means), atol=2e-3)
    result = fitted(images, tmp_path / "c", exposure="log(global)", change=(15, 20))
    np.testing.assert_allclose(result.values("t"), t_values(result, images, np.log(means)), rtol=1e-3)


def test_a_column_called_global_wins():
    design = design_of({"x": X, "Global": GAIN}, "x", "global")
    assert not design.awaits_images
    assert design.offsets[1] == pytest.approx(GAIN.mean())


def test_a_design_is_checked_before_the_images_are_read():
    design = design_of({"x": X}, "x*spline(global)")
    assert design.awaits_images
    assert np.isnan(design.matrix).any(axis=0).tolist() == ["global" in name for name in design.terms.names]
    assert design.terms.meanings[0] == "per unit of x, where global is at its mean"
    with pytest.raises(InputError, match="x:global needs global"):
        design_of({"x": X}, "x", "x:global")


def test_means_that_say_nothing_are_refused(tmp_path):
    with pytest.raises(InputError, match="same mean"):
        fitted(IMAGES / IMAGES.mean(axis=(1, 2, 3), keepdims=True), tmp_path / "a", confounders="global")
    images = IMAGES.copy()
    images[3] = np.nan
    with pytest.raises(InputError, match=r"(?s)no mean.*sub-4"):
        fitted(images, tmp_path / "b", confounders="global")


@pytest.mark.parametrize(
    "options", [{}, {"groups": "family"}, {"method": "bios", "warmup": 2, "draws": 2, "chains": 1}]
)
def test_scaling_is_the_fit_of_divided_images_for_every_reader(tmp_path, options):
    images = IMAGES + np.multiply.outer(3 * X * GAIN, np.indices(SHAPE)[0] < 2).astype(np.float32)
    divided = images / images.mean(axis=(1, 2, 3), dtype=float, keepdims=True).astype(np.float32)
    folders, family = (tmp_path / "scaled", tmp_path / "divided"), {"family": np.arange(N) // 2}
    scaled = fitted(images, folders[0], family, scale="global", **options)
    by_hand = fitted(divided, folders[1], family, **options)
    np.testing.assert_allclose(scaled.values("effect"), by_hand.values("effect"), atol=1e-4)
    if "method" in options:
        more = [resume(folder, draws=2, workers=1).values("effect") for folder in folders]
        np.testing.assert_allclose(*more, atol=1e-4)
    if options:
        return
    np.testing.assert_allclose(scaled.values("t"), t_values(scaled, divided, X), atol=2e-3)
    np.testing.assert_allclose(*(result.subject_values("mask")["value"] for result in (scaled, by_hand)), rtol=1e-5)
    np.testing.assert_allclose(*(completed_image(one.folder, one, "sub-7")[0] for one in (scaled, by_hand)), rtol=1e-5)
    np.testing.assert_allclose(*(sensitivity(folder, workers=1)["Half 2"] for folder in folders))
    tests = [permutation_test(folder, permutations=20, workers=1).model.permuted[0] for folder in folders]
    np.testing.assert_allclose(*(test.t for test in tests), atol=2e-3)


def test_means_near_zero_are_not_divided_by(tmp_path):
    images = IMAGES.copy()
    images[[2, 8]] = NOISE[2] + 0.1, -IMAGES[8]
    with pytest.raises(InputError, match=r"near 0.*:\n  sub-3: .*\n  sub-9: .*$") as caught:
        fitted(images, tmp_path, scale="global")
    assert caught.value.field == "scale"


@pytest.mark.parametrize("options", [{"confounders": "global"}, {"scale": "global"}, {}], ids=str)
def test_a_null_result_does_not_bound_a_mean_that_the_model_holds_fixed(options):
    run = fit(of_images(IMAGES, x=X).frame(), exposure="x", method="mua", workers=1, **options)
    for result in (run, run.ask("x from 0 to 1", workers=1)):
        assert "rule out" in result.finding and ("whole mask's mean" in result.finding) == (not options)
