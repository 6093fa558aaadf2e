"""Whole fits of cohorts with a known truth, over the methods, models and kernels."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import AFFINE, QUICK, Toy, toy

from sbios_engine import InputError, fit

SHORT = {"warmup": 400, "draws": 200, "eta_every": 10}


def agreement(result, truth, name="effect"):
    """The slope of the estimate on the truth, and their correlation."""
    estimate, truth = result.image(name).get_fdata().ravel(), truth.ravel()
    return estimate @ truth / (truth @ truth), np.corrcoef(estimate, truth)[0, 1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "mua"},
        {"method": "sbiosimp", "select": "pip"} | SHORT,
        {"method": "sbios0", "start": "ones", "select": "pip"} | SHORT,
        {"method": "bios", "select": "pip"} | SHORT,
        {"kernel": "squared-exponential"},
        {"kernel_fit": "frobenius"},
        {"kernel": "hermite", "hermite_degree": 7},
        {"rho": 6, "nu": 0.5, "basis_share": 0.4, "block_size": 50},
        {"beta_variance": 0.05, "start": "zeros"},
    ],
    ids=str,
)
def test_the_effect_is_recovered_in_the_tables_units(options):
    cohort = toy(n=400, missing=0.1)
    result = fit(cohort.frame(), atlas=cohort.atlas, **QUICK | options)
    slope, correlation = agreement(result, cohort.truth)
    assert slope == pytest.approx(0.95, abs=0.13)
    assert correlation > 0.85
    selected = result.image("selected").get_fdata() > 0
    assert selected[abs(cohort.truth) > 0.3].mean() > 0.9
    assert selected[cohort.truth == 0].mean() < 0.15
    assert result.values("confounder:z").mean() == pytest.approx(0.4, abs=0.08)


@pytest.mark.parametrize(
    ("options", "level"), [({}, 0), ({"noise_model": "plain", "prior_inclusion": 0.5, "select": "spatial"}, 0.5)]
)
def test_with_no_effect_nothing_is_selected_and_pip_says_no_evidence(options, level):
    cohort = toy(peak=0)
    result = fit(cohort.frame(), atlas=cohort.atlas, **QUICK | options)
    assert result.no_evidence == level
    assert result.whole_brain_p > 0.05
    assert not result.selected.any()
    assert result.values("pip").mean() == pytest.approx(level, abs=0.02)
    assert result.clusters().empty


@pytest.mark.parametrize("options", [{}, {"method": "sbiosimp"} | SHORT], ids=str)
def test_a_one_sample_test_keeps_the_mean(options):
    cohort = toy(peak=0)
    truth = 2 * toy().truth
    cohort.images += (truth - 20).astype(np.float32)
    result = fit(cohort.frame(), atlas=cohort.atlas, **QUICK | {"exposure": "intercept"} | options)
    assert agreement(result, truth)[0] == pytest.approx(0.95, abs=0.13)
    assert result.whole_brain_p <= 0.01


@pytest.mark.parametrize("indicator", ["separate", "shared"])
@pytest.mark.parametrize("options", [{}, {"method": "sbiosimp"} | SHORT], ids=str)
def test_a_main_effect_and_its_interaction(tmp_path, indicator, options):
    cohort = toy(n=400, missing=0.1)
    extra = np.where(cohort.truth > 0, -1.5 * cohort.truth, 0)
    slope = (cohort.covariates["sex"] == "M") * (cohort.covariates["x"] - 50)
    cohort.images += np.multiply.outer(slope.to_numpy(), extra).astype(np.float32)
    model = {"exposure": "x,x:sex", "confounders": "z,sex", "indicator": indicator}
    main = fit(cohort.frame(), atlas=cohort.atlas, out=tmp_path, **QUICK | model | options)
    interaction = main.using(exposure=1)
    assert agreement(main, cohort.truth)[0] == pytest.approx(1, abs=0.15)
    assert agreement(interaction, extra)[0] == pytest.approx(1, abs=0.15)
    assert np.array_equal(main.values("pip"), interaction.values("pip")) == (indicator == "shared")
    (written,) = (tmp_path / "exposures").glob("*/effect.nii.gz")
    np.testing.assert_array_equal(nib.load(written).get_fdata(), interaction.image("effect").get_fdata())


def test_a_prior_map():
    cohort = toy(peak=0)
    prior = np.choose(cohort.labels - 1, [0, 0.1, 0.5, 0.8])
    result = fit(cohort.frame(), atlas=cohort.atlas, prior_inclusion=nib.Nifti1Image(prior, AFFINE), **QUICK)
    np.testing.assert_allclose(result.regions()["rlar"], [0, 0.1, 0.5, 0.8], atol=0.03)
    with pytest.raises(InputError, match="at least 0 and below 1"):
        fit(cohort.frame(), atlas=cohort.atlas, prior_inclusion=nib.Nifti1Image(prior * 100, AFFINE), **QUICK)


def test_two_dimensional_images_and_a_one_voxel_region():
    cohort = toy(shape=(16, 14, 1))
    cohort.labels[0, -1] = 40
    frame = cohort.covariates.assign(image=[nib.Nifti1Image(image[..., 0], AFFINE) for image in cohort.images])
    result = fit(frame, atlas=cohort.atlas, **QUICK)
    assert result.image("pip").shape == (16, 14)
    assert result.regions()["size"].iloc[-1] == 1
    assert agreement(result, cohort.truth)[1] > 0.85


@pytest.mark.parametrize("options", [{}, {"method": "sbios0"} | SHORT], ids=str)
def test_a_sharp_peak_is_followed_or_under_the_papers_samplers_gets_a_warning(options):
    cohort = toy(shape=(16, 14, 8), peak=0.3)
    cohort.images[:, 2, 3, 1] += np.float32(0.8) * (cohort.covariates["x"].to_numpy(np.float32) - 50)
    result = fit(cohort.frame(), atlas=cohort.atlas, **QUICK | options)
    assert any("than the smooth basis" in text for text in result.warnings) == bool(options)
    assert (result.effect.max() == pytest.approx(result.model.reported.coefficients[0].max(), rel=0.02)) != bool(
        options
    )


def test_an_effect_too_rough_for_the_basis_is_followed():
    cohort = toy(peak=0)
    rough = np.random.default_rng(0).normal(0, 1, cohort.truth.shape)
    effects = np.multiply.outer(cohort.covariates["x"].to_numpy() - 50, rough).astype(np.float32)
    cohort.images[:, :1] += effects[:, :1]
    result = fit(cohort.frame(), atlas=cohort.atlas, **QUICK)
    assert np.abs(result.image("effect").get_fdata()[0] - rough[0])[np.abs(rough[0]) > 0.5].max() < 0.2
    assert not any("finer detail" in text for text in result.warnings)
    # All over the brain, it is carried by the prior mean, which is not in the basis.
    cohort.images[:, 1:] += effects[:, 1:]
    widespread = fit(cohort.frame(), atlas=cohort.atlas, **QUICK)
    np.testing.assert_allclose(widespread.image("effect").get_fdata(), rough, atol=0.25)
    assert not widespread.warnings
    assert not fit(toy(peak=0.2).frame(), atlas=cohort.atlas, **QUICK).warnings


def test_a_strong_narrow_peak_keeps_its_pip_and_its_size():
    rng, ijk = np.random.default_rng(0), np.moveaxis(np.indices((16, 16, 16)), 0, -1)
    x, truth = rng.standard_normal(100), 1.5 * np.exp(-((ijk - (8, 7, 8)) ** 2).sum(axis=-1) / 8)
    images = np.multiply.outer(x, truth) + rng.standard_normal((100, *truth.shape))
    cohort = Toy(images, pd.DataFrame({"subject": range(100), "x": x}), truth, np.ones(truth.shape))
    result = fit(cohort.frame(), exposure="x", atlas=cohort.atlas, draws=300)
    assert result.image("pip").get_fdata()[truth > 0.6].min() > 0.95
    assert agreement(result, truth)[0] == pytest.approx(0.95, abs=0.1)


@pytest.mark.parametrize("options", [{}, {"prior_inclusion": 0.5, "select": "spatial"}], ids=str)
@pytest.mark.parametrize("peak", [0.6, 3.0])
def test_a_focal_effect_in_white_noise_is_not_smeared(peak, options):
    rng, truth = np.random.default_rng(0), np.zeros((24, 20, 8))
    truth[3:8, 4:9, 2:6] = peak
    x = rng.standard_normal(60)
    images = np.multiply.outer(x, truth) + rng.standard_normal((60, *truth.shape))
    cohort = Toy(images, pd.DataFrame({"subject": range(60), "x": x}), truth, np.ones(truth.shape))
    result = fit(cohort.frame(), exposure="x", atlas=cohort.atlas, draws=500, **options)
    selected = result.image("selected").get_fdata() > 0
    assert selected[truth > 0].mean() > 0.7
    assert (truth[selected] == 0).mean() < 0.1
    ranges = result.kernel_correlation().groupby("block")["rho"].first()
    assert ranges.min() < ranges.max() / 3, "only the blocks with the effect get a short range"
