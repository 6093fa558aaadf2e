"""The level holds where a few subjects carry the estimate, and ordinary designs keep plain least squares."""

import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from engine.cohorts import of_images, shared_noise
from scipy import special, stats

from sbios_app.report.methods import methods_text
from sbios_engine import InputError, fit, screen
from sbios_engine.estimate.robust import Carriers, Moderation, _bias

DEFAULT = {"method": "mua", "noise_model": "fitted", "select": "calibrated", "workers": 1}
NOISES = {
    "long tails": lambda rng, shape: rng.standard_t(3, shape),
    "skew": lambda rng, shape: rng.lognormal(0, 0.7, shape),
    "normal": lambda rng, shape: rng.standard_normal(shape),
}


def plain_and_robust(values, patients):
    """Return the pooled t, the robust t with its df, and the bias, for values (voxels, n)."""
    n = values.shape[1]
    design = np.column_stack([np.arange(n) < patients, np.ones(n)])
    residuals = values - values @ np.linalg.pinv(design).T @ design.T
    sample, carriers = np.float32(residuals / residuals.std(axis=1, ddof=2, keepdims=True)), Carriers.of(design, (0,))
    t, moderation = (
        stats.ttest_ind(values[:, :patients], values[:, patients:], axis=1)[0],
        Moderation.of(sample, carriers),
    )
    return t, t / moderation.factor(carriers.ratios(sample)), moderation.df, lambda: _bias(sample, carriers, moderation)


def test_the_robust_variance_is_statsmodels_hc2():
    rng = np.random.default_rng(0)
    design, y = np.column_stack([rng.exponential(size=(40, 2)), np.ones(40)]), rng.standard_t(4, 40)
    ols = sm.OLS(y, design).fit()
    ratio = Carriers.of(design, (0,)).ratios(np.float32(ols.resid[None]))
    assert ratio == pytest.approx((ols.HC2_se[0] / ols.bse[0]) ** 2, rel=1e-4)


@pytest.mark.parametrize(
    ("noise", "n", "patients", "sd", "voxels"),
    [("long tails", 60, 3, 1, 300), ("skew", 60, 4, 1, 300), ("skew", 200, 8, 1, 300), ("normal", 60, 12, 2, 68)],
)
def test_the_level_holds_where_the_pooled_variance_fails(noise, n, patients, sd, voxels):
    rng, rejected = np.random.default_rng(0), []
    for _ in range(100):
        values = NOISES[noise](rng, (voxels, n))
        values[:, :patients] *= sd
        t, robust, df, _ = plain_and_robust(values, patients)
        each = (2 * special.stdtr(own_df, -np.abs(own)) for own, own_df in ((t, n - 2), (robust, df)))
        rejected.append([p.min() * voxels <= 0.05 for p in each])
    pooled, robust = np.mean(rejected, axis=0)
    assert robust <= 0.09 and pooled > 0.3


def test_the_mean_that_skew_gives_t_is_taken_out():
    _, robust, _, bias = plain_and_robust(NOISES["skew"](np.random.default_rng(0), (15000, 60)), 6)
    assert robust.mean() < -0.08 and abs(robust.mean() - bias()) < 0.04


def noisy_patients(n, seed=0):
    """No effect, and a fifth of the subjects with three times the noise."""
    images, ill = shared_noise(n, (10, 10, 6), seed), np.arange(n) < n // 5
    images += np.random.default_rng(seed).standard_normal(images.shape) * 3
    images[ill] *= 3
    images[:, :, 7:][np.random.default_rng(0).random((n, 10, 3, 6)) < 0.1] = np.nan
    return of_images(images + 50, ill=ill * 1, kind=np.where(ill, "C", np.array(["A", "B"])[np.arange(n) % 2]))


@pytest.mark.parametrize("n", [60, 150], ids=["from the null maps", "from the cohort"])
def test_least_squares_own_rule_is_robust_and_its_maps_stay_plain(n, tmp_path):
    cohort = noisy_patients(n)
    result = fit(cohort.frame(), atlas=cohort.atlas, exposure="ill", method="mua", workers=1, out=tmp_path)
    y, design = cohort.at(result.model), sm.add_constant(cohort.covariates["ill"].to_numpy(float))
    theirs = [sm.OLS(y[:, v], design, missing="drop").fit() for v in range(0, 600, 7)]
    np.testing.assert_allclose(result.values("t")[::7], [one.tvalues[1] for one in theirs], rtol=1e-4)
    ratios = result.values("adjusted_se")[::7] / [one.HC2_se[1] for one in theirs]
    assert np.median(ratios) == pytest.approx(1, abs=0.07) and ratios.min() > 0.8
    assert result.voxelwise_count > 20 and not result.selected.any()
    assert "robust (HC2)" in methods_text(result, "1") and "robust t" in result.rule_text
    assert not any("assumes that it is equal" in warning for warning in result.warnings)


@pytest.mark.parametrize("n", [60, 150])
def test_answers_and_joint_tests_get_the_errors_of_a_run(n, tmp_path):
    cohort = noisy_patients(n)
    run = fit(cohort.frame(), atlas=cohort.atlas, exposure="kind", method="mua", workers=1, out=tmp_path)
    assert run.joint_test.voxelwise_count > 5 and not run.joint_test.selected.any()
    answer = run.ask("kind[C] - kind[A]")
    np.testing.assert_allclose(answer.values("adjusted_se"), run.using("kind[C]").values("adjusted_se"), rtol=1e-4)
    shutil.rmtree(tmp_path / "cohort")
    if n > 100:  # the null maps no longer hold every residual
        with pytest.raises(InputError, match="needs the prepared images"):
            run.ask("kind[C] - kind[B]")
    else:
        assert run.ask("kind[C] - kind[B]").inference.errors


def test_a_screen_has_the_same_errors():
    cohort = noisy_patients(400)
    frame = cohort.frame().assign(score=np.random.default_rng(1).standard_normal(400))
    options = {"atlas": cohort.atlas, "noise_model": "plain", "workers": 1}
    row = screen(frame, exposure="ill,score", **options).set_index("exposure").loc["ill"]
    run = fit(frame, exposure="ill", **DEFAULT | options)
    assert run.inference.errors and run.voxelwise_count > 20
    assert row["selected"] == 0 and row["whole_brain_p"] == pytest.approx(run.whole_brain_p, abs=0.15)


@pytest.mark.parametrize("patients", [30, 10])
def test_normal_values_of_one_variance_keep_the_pooled_test(patients):
    values, ill = np.random.default_rng(0).standard_normal((60, 800)), np.arange(60) < patients
    values[ill, :100] += 1.2
    table = pd.DataFrame({"subject": range(60), "ill": ill * 1})
    result = fit(table, features=values, kind="regions", exposure="ill", method="mua", workers=1)
    theirs = stats.false_discovery_control(stats.ttest_ind(values[ill], values[~ill]).pvalue) <= 0.05
    assert theirs.sum() > 30 and np.array_equal(result.features()["selected"], theirs)


def test_least_squares_own_rule_allows_for_the_skew_of_lesions():
    rng = np.random.default_rng(0)
    lesions, table = 1.0 * (rng.random((400, 3000)) < 0.03), pd.DataFrame({"subject": range(400)})
    table["score"] = rng.gamma(2, size=400)
    result = fit(table, features=lesions, kind="regions", zeros="value", exposure="score", method="mua", workers=1)
    assert (result.values("p") < 0.002).sum() > 2 * (result.test.p < 0.002).sum()
    assert "corrected for the skew" in result.rule_text
