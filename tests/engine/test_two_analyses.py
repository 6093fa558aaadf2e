"""The default on effects that are widespread, local or several: against the truth, and against plain NumPy."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from engine.cohorts import model_of, of_images, shared_noise, toy
from scipy import linalg, ndimage, stats

from sbios_app.figures.saving import save_figure
from sbios_app.report.methods import methods_text
from sbios_app.state.readout import read_voxel
from sbios_engine import fit, open_run
from sbios_engine.estimate.joint import Whitened, normal_scores
from sbios_engine.folder.stored import read_estimates
from sbios_engine.infer.calibration import Calibration
from sbios_engine.infer.inference import Hypothesis
from sbios_engine.infer.inferring import infer
from sbios_engine.pool import Pool, silent
from sbios_engine.scope import ANYWHERE
from sbios_engine.space.grid import Grid
from sbios_engine.space.space import Space

SHAPE, N = (14, 14, 10), 60
MUA = {"exposure": "x", "method": "mua", "noise_model": "fitted", "select": "calibrated", "workers": 1}
SAMPLED = {"exposure": "x", "warmup": 100, "draws": 150, "workers": 1}
BLOB = np.pad(np.full((5, 5, 4), 0.7), [(1, 8), (1, 8), (1, 5)])
BEYOND = "beyond the variation that the whole brain shares"


def cohort_with(truth, seed=2, level=0.0):
    """`level` is the sd of a shift of each whole image, which is the way that people differ most."""
    rng = np.random.default_rng(100 + seed)
    x, z = rng.standard_normal((2, N))
    images = shared_noise(N, SHAPE, seed) + level * rng.standard_normal((N, 1, 1, 1)) + np.multiply.outer(x, truth)
    return of_images(images, x=x, z=z + 0.6 * x)


def volume(result, name):
    return result.image(name).get_fdata()


@pytest.fixture(scope="module")
def local_run(tmp_path_factory):
    folder, cohort = tmp_path_factory.mktemp("local"), cohort_with(BLOB, level=1)
    return folder, fit(cohort.frame(), atlas=cohort.atlas, out=folder, **SAMPLED)


def test_an_effect_with_the_shape_of_the_noise_is_kept_and_its_interval_holds():
    found, held = np.zeros(2), []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x, patterns = rng.standard_normal(N), ndimage.gaussian_filter(rng.normal(size=(8, *SHAPE)), (0, 3, 3, 3))
        patterns /= patterns.std()
        loadings = rng.standard_normal((N, 8)) + 0.25 * x[:, None]
        cohort = of_images(np.tensordot(loadings, patterns, 1) + 2 * rng.standard_normal((N, *SHAPE)), x=x)
        both, local = (fit(cohort.frame(), atlas=cohort.atlas, **MUA | {"noise_model": m}) for m in ("fitted", "local"))
        found += both.selected.mean(), local.selected.mean()
        error = volume(both, "adjusted_effect") - 0.25 * patterns.sum(axis=0)
        held.append(np.mean(abs(error) < 2 * volume(both, "adjusted_se")))
        assert BEYOND not in both.finding and "local_effect" not in both.map_names
        assert not any("is removed with the noise" in warning for warning in both.warnings)
    assert found[0] > max(found[1], 0.5) and np.mean(held) > 0.9


def test_age_on_the_thalamus_is_found_though_the_local_analysis_loses_it(real_data):
    folder = real_data / "sudmex_thalamus"
    options = MUA | {"exposure": "age"}
    options["mesh"] = ",".join(str(folder / f"thalamus.{side}.surf.gii") for side in "LR")
    both, local = (fit(folder / "subjects.csv", **options | {"noise_model": m}) for m in ("fitted", "local"))
    assert both.selected.sum() > (both.values("q") <= 0.05).sum() > 5 * local.selected.sum()
    assert any("is removed with the noise" in warning for warning in local.warnings)
    assert not any("is removed with the noise" in warning for warning in both.warnings)


def test_a_small_change_everywhere_is_seen_in_the_mean():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(N)
    cohort = of_images(rng.standard_normal((N, *SHAPE)) + 0.015 * x[:, None, None, None], x=x)
    result = fit(cohort.frame(), atlas=cohort.atlas, **MUA)
    assert result.whole_brain_p < 0.01 < 0.05 < result.regions()["p_corrected"].min()
    assert "on average over the mask" in result.finding


def test_a_focal_effect_is_reported_as_local_in_every_word(local_run, tmp_path):
    folder, result = local_run
    counts = result.inference.counts
    assert counts["local"] == result.selected.sum() > 2 * counts["total"]
    assert volume(result, "selected")[BLOB > 0].mean() > 0.6
    assert json.loads((folder / "summary.json").read_text())["analysis"] == "local"
    caption = save_figure(result, tmp_path / "a.png", dpi=30)
    assert BEYOND in result.finding and "This is the local analysis" in caption
    assert "The local analysis is reported" in methods_text(result, "0")
    assert result.using(alpha=1e-3).inference is result.inference
    assert (result.values("local_effect") * result.values("adjusted_effect"))[result.selected].min() > 0
    np.testing.assert_array_equal(nib.load(folder / "local_se.nii.gz").get_fdata(), volume(result, "local_se"))


def test_the_adjusted_estimate_is_weighted_least_squares_whichever_is_reported(local_run):
    folder, result = local_run
    cohort = cohort_with(BLOB, level=1)
    roots = np.sqrt(np.loadtxt(folder / "subjects.tsv", skiprows=1, usecols=1))[:, None]
    design = np.column_stack([cohort.covariates["x"], np.ones(N)])
    slope = np.linalg.lstsq(design * roots, cohort.at(result.model) * roots)[0][0]
    np.testing.assert_allclose(result.values("adjusted_effect"), slope, atol=1e-5)


def test_inference_is_a_function_of_what_was_stored(local_run):
    folder, result = local_run
    model = open_run(folder).model
    errors = model.inferences[0].errors
    with Pool(2) as pool:
        again = infer(
            read_estimates(folder, model, ANYWHERE), Hypothesis((0,)), errors, model.space, "fitted", 0, pool, silent
        )
    assert again.whole_brain_p == result.whole_brain_p
    np.testing.assert_array_equal(again.prior, result.inference.prior)


def test_the_whole_covariance_is_kept_for_patchy_voxels(tmp_path):
    cohort = toy(n=40, missing=0.3)
    result = fit(cohort.frame(), atlas=cohort.atlas, exposure="x", confounders="z", method="mua", out=tmp_path)
    (covariance,) = read_estimates(tmp_path, result.model, ANYWHERE).noise.covariances
    design = np.column_stack([cohort.covariates[["x", "z"]] - cohort.covariates[["x", "z"]].mean(), np.ones(40)])
    expected = [linalg.inv(design[seen].T @ design[seen]) for seen in np.isfinite(cohort.at(result.model)).T]
    np.testing.assert_allclose(covariance.along(np.eye(3))["covariance"].transpose(2, 0, 1), expected, atol=1e-7)
    assert 0 < len(covariance.triangles) < len(expected) / 2


def test_the_crosshair_says_why_a_likely_voxel_is_not_selected(local_run):
    result = local_run[1].using(alpha=0.001)
    likeliest = int(np.argmax(np.where(result.selected, 0, result.pip)))
    assert result.pip[likeliest] > 0.5
    assert "Not selected: its score does not stand out" in (why := read_voxel(result, likeliest).why_not)
    assert "does not use PIP" in why and not read_voxel(result, result.strongest).why_not
    ungated = replace(result.model, inferences=(replace(result.inference, whole_brain_p=0.2),))
    assert "whole-brain p" in read_voxel(replace(result, model=ungated), result.strongest).why_not
    assert "under 999 voxels" in read_voxel(result.using(min_cluster_size=999), result.strongest).why_not


def test_a_speck_is_judged_among_the_clusters_and_not_among_their_peaks():
    space = Space(Grid.of((40, 1, 1), np.eye(4)), np.arange(40), np.zeros(40, int), ("All",), "none", False)
    p, false_peaks = np.ones(40), np.full(40, 9.0)
    p[:30], false_peaks[:30:2] = 1e-6, 0  # one cluster, with 15 peaks
    p[[33, 36]], false_peaks[[33, 36]] = 1e-6, (0.09, 0.16)  # the second and third clusters need 0.10 and 0.15
    selected = Calibration(p, 1.0, 2.0, false_peaks=false_peaks).selected(space, 0.05)
    assert np.flatnonzero(selected).tolist() == [*range(30), 33]


def test_a_widespread_effect_has_no_seams_and_honest_intervals():
    truth = 1.2 + 0.3 * np.sin(np.indices(SHAPE)[1] / 3)
    steps, held, errors = [], [], []
    for seed in range(3):
        cohort = cohort_with(truth, seed)
        result = fit(cohort.frame(), atlas=cohort.atlas, block_size=250, effect_size=1.1, **SAMPLED)
        effect, sd = volume(result, "effect"), volume(result, "effect_sd")
        across = np.abs(np.diff(effect, axis=0)).mean(axis=(1, 2))
        steps.append(across[6] / np.delete(across, 6).mean())
        held.append(np.mean(abs(effect - truth) < 1.96 * sd))
        errors.append(np.std(effect - truth) / np.std(volume(result, "mua_effect") - truth))
        draws = result.voxel_draws(voxel := result.strongest)[1]
        pip, mean, spread = (float(result.values(name)[voxel]) for name in ("pip", "effect", "effect_sd"))
        assert draws[draws != 0].mean() == pytest.approx(mean / pip, abs=0.2 * spread)
        assert draws[draws != 0].var() == pytest.approx((spread**2 + mean**2) / pip - (mean / pip) ** 2, rel=0.2)
        normal = stats.norm.sf(1.1, result.values("effect"), result.values("effect_sd"))
        assert np.abs(result.values("exceedance") - normal).mean() < 0.03
    assert "had a prior mean" in methods_text(result, "0")
    assert np.mean(steps) < 1.5 and np.mean(held) > 0.85 and np.mean(errors) < 0.9


def test_a_weak_effect_everywhere_is_widespread_though_little_of_it_is_selected():
    rng = np.random.default_rng(1)
    truth = 0.18 * np.sign(ndimage.gaussian_filter(rng.standard_normal((16, 16, 12)), 1.0, mode="wrap"))
    x = rng.standard_normal(40)
    cohort = of_images(np.multiply.outer(x, truth) + rng.standard_normal((40, *truth.shape)), x=x)
    result = fit(cohort.frame(), atlas="none", **SAMPLED)
    assert 0 < result.selected.mean() < 0.15
    assert "had a prior mean" in methods_text(result, "0")


@pytest.mark.parametrize("options", [{}, {"indicator": "shared"}, {"groups": "family"}], ids=str)
def test_the_order_of_exposures_changes_nothing(tmp_path, options):
    cohort = cohort_with(BLOB, level=1)
    cohort.images += np.multiply.outer(cohort.covariates["z"].to_numpy(), BLOB[::-1, ::-1]).astype(np.float32)
    cohort.covariates["family"] = np.arange(N) // 2
    first, second = (
        fit(cohort.frame(), atlas=cohort.atlas, **SAMPLED | options | {"exposure": e}) for e in ("x,z", "z,x")
    )
    assert first.inference.local and first.selected.any()
    for name in ("x", "z"):
        a, b = first.using(name), second.using(name)
        assert a.whole_brain_p == pytest.approx(b.whole_brain_p, rel=1e-3) and (a.selected != b.selected).sum() <= 2
        np.testing.assert_allclose(a.model.reported.df_of(a.exposure), b.model.reported.df_of(b.exposure), rtol=1e-4)
        np.testing.assert_allclose(a.inference.prior, b.inference.prior, atol=0.01)
        np.testing.assert_allclose(*(r.model.basis.noise_variances[r.indicator].sum() for r in (a, b)), rtol=1e-3)
        assert np.abs(a.pip - b.pip).mean() < 0.01
    assert [block.kernel.rho for block in a.model.basis.blocks] == [block.kernel.rho for block in b.model.basis.blocks]
    covariance = first.model.reported.covariance
    assert np.abs(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])).max() < 1


def test_a_joint_score_has_the_p_of_the_f_test_where_values_are_missing(tmp_path):
    sm = pytest.importorskip("statsmodels.api")
    cohort = toy(n=40, missing=0.3, peak=0.2)
    model = model_of(cohort, tmp_path, exposure="x,z", confounders="", indicator="shared", noise_model="plain")[0]
    fitted = model.fits.plain
    z = normal_scores(Whitened.of(fitted, model.inferences[0]).t, fitted.df)
    design = sm.add_constant(cohort.covariates[["x", "z"]].to_numpy())
    for voxel in range(0, len(fitted.df), 23):
        theirs = sm.OLS(cohort.at(model)[:, voxel], design, missing="drop").fit().f_pvalue
        assert stats.chi2.sf((z[:, voxel] ** 2).sum(), 2) == pytest.approx(theirs, rel=1e-3)
