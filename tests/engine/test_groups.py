"""Rows in groups: against SciPy's paired t, statsmodels' GEE, and CR2 written out with whole matrices."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import AFFINE, model_of, of_images
from scipy import linalg, ndimage, stats

from sbios_engine import InputError, Settings, fit, null_check, open_run, prepare
from sbios_engine.design.variants import half, shuffled


def visits(people=24, shape=(6, 5, 4), missing=0.2, seed=0):
    """One to four visits a person, with an effect of time."""
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(people), rng.integers(1, 5, people))
    time, n = np.concatenate([np.arange(size) for size in np.bincount(person)]), len(person)
    images = 100 + rng.standard_normal((people, *shape))[person] + rng.standard_normal((n, *shape))
    images += 0.2 * time[:, None, None, None]
    images[:, :3][rng.random(images[:, :3].shape) < missing] = np.nan
    cohort = of_images(images, time=time, ill=person % 2, age=rng.normal(50, 9, people)[person])
    cohort.covariates["subject"] = [f"p{i}" for i in person]
    return cohort


def run(cohort, **options):
    return fit(cohort.frame(), **({"atlas": cohort.atlas, "method": "mua", "groups": "subject"} | options))


def dense_cr2(design, y, groups, rho):
    """Estimates, standard errors and Bell and McCaffrey's degrees of freedom, after whitening."""
    same = groups[:, None] == groups
    whiten = linalg.inv(linalg.sqrtm(rho * same + (1 - rho) * np.eye(len(y)))).real
    design, y = whiten @ design, whiten @ y
    solve = np.linalg.pinv(design)
    rest, errors, dfs = np.eye(len(y)) - design @ solve, [], []
    adjusted = solve @ linalg.inv(linalg.sqrtm(rest * same)).real
    for row in adjusted:
        by_group = (row * (np.unique(groups)[:, None] == groups)) @ rest
        errors.append(np.linalg.norm(by_group @ y))
        values = np.linalg.eigvalsh(by_group @ by_group.T)
        dfs.append(values.sum() ** 2 / (values**2).sum())
    return solve @ y, np.array(errors), np.array(dfs)


@pytest.mark.parametrize(("people", "tolerance"), [(12, 1e-5), (40, 1e-3), (300, 5e-3)])
def test_unbalanced_visits_agree_with_whole_matrices(people, tolerance):
    cohort = visits(people, missing=0.1 if people == 12 else 0.2)
    model = run(cohort, exposure="time,ill", confounders="age").model
    design = np.column_stack([cohort.covariates[["time", "ill", "age"]], np.ones(len(cohort.images))])
    groups, own = cohort.covariates["subject"].to_numpy(str), model.fits.plain
    assert people < 40 or model.fits.groups.correlation == pytest.approx(0.5, abs=0.06)
    for voxel in range(0, len(own.mean), 7 if people < 100 else 37):
        y = cohort.at(model)[:, voxel]
        seen = np.isfinite(y)
        slopes, errors, dfs = dense_cr2(design[seen], y[seen], groups[seen], model.fits.groups.correlation)
        np.testing.assert_allclose(own.coefficients[:3, voxel], slopes[:3], atol=1e-7)
        np.testing.assert_allclose([own.standard_error(e)[voxel] for e in (0, 1)], errors[:2], rtol=tolerance)
        np.testing.assert_allclose(own.df[:, voxel], dfs[:2], rtol=5 * tolerance)


def test_the_df_of_a_joint_test_match_how_the_robust_covariance_varies():
    """By simulation: a Wishart matrix over its df has entries whose variances sum to q (q + 1) / df."""
    cohort = visits(14, (12, 12, 12), missing=0)
    cohort.covariates["dose"] = np.random.default_rng(0).lognormal(size=14)[cohort.covariates["subject"].factorize()[0]]
    cohort.images -= 0.2 * cohort.covariates["time"].to_numpy()[:, None, None, None]
    fits = run(cohort, exposure="ill,dose,age", method="collapsed", indicator="shared", warmup=0, draws=1).model.fits
    robust = (fits.plain.covariance * fits.plain.residual_sd**2).transpose(2, 0, 1)
    whiten = linalg.inv(linalg.cholesky(robust.mean(axis=0), lower=True))
    assert fits.df_of((0, 1, 2), weighted=False)[0] == pytest.approx(
        12 / (whiten @ robust @ whiten.T).var(0).sum(), rel=0.07
    )


def test_estimates_are_statsmodels_and_errors_lie_between_its_two_sandwiches():
    sm = pytest.importorskip("statsmodels.api")
    cohort = visits(missing=0)
    model = run(cohort, exposure="time,ill").model
    design = sm.add_constant(cohort.covariates[["time", "ill"]].to_numpy(float), prepend=False)
    for voxel in (0, 50):
        structure, errors = sm.cov_struct.Exchangeable(), []
        structure.dep_params, structure.update = model.fits.groups.correlation, lambda _: None
        for kind in ("robust", "bias_reduced"):
            gee = sm.GEE(cohort.at(model)[:, voxel], design, cohort.covariates["subject"], cov_struct=structure)
            errors.append((theirs := gee.fit(cov_type=kind)).bse[:2])
        np.testing.assert_allclose(model.fits.plain.coefficients[:2, voxel], theirs.params[:2], atol=1e-6)
        ours = [model.fits.plain.standard_error(e)[voxel] for e in (0, 1)]
        np.testing.assert_allclose(ours, np.sqrt(errors[0] * errors[1]), rtol=0.01)


@pytest.mark.parametrize("confounders", ["", "subject"])
def test_pairs_give_the_paired_t_from_a_prepared_cohort_in_any_order(tmp_path, confounders):
    rng = np.random.default_rng(1)
    images = np.tile(rng.standard_normal((15, 5, 5, 4)), (2, 1, 1, 1)) + rng.normal(9, 0.5, (30, 5, 5, 4))
    cohort = of_images(images, condition=np.repeat(["rest", "task"], 15))
    cohort.covariates["subject"] = [f"p{i % 15}" for i in range(30)]
    stored = prepare(cohort.frame().sample(frac=1, random_state=0), out=tmp_path, atlas=cohort.atlas)
    result = fit(stored, exposure="condition", confounders=confounders, groups="subject", method="mua")
    values = cohort.at(result.model)
    np.testing.assert_allclose(result.values("t"), stats.ttest_rel(values[15:], values[:15]).statistic, atol=1e-4)
    np.testing.assert_allclose(result.model.fits.plain.df, 14, rtol=1e-5)
    assert "p0_rest" in result.model.subjects and "only 15 groups" in result.warnings[0]
    with pytest.raises(InputError, match="--groups 'subject'"):
        fit(stored, exposure="condition")


def test_triplets_with_no_effect_are_found_only_if_they_pass_for_strangers(tmp_path):
    found = np.zeros(2)
    for seed in range(8):
        noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(90, 14, 14, 10)), (0, 1, 1, 1))
        images = np.repeat(noise[:20], 3, 0) + 0.3 * noise[30:]
        cohort = of_images(
            images, x=np.repeat(np.random.default_rng(99 + seed).normal(size=20), 3), pair=np.arange(60) // 3
        )
        for i, groups in enumerate([None, "pair"]):
            options = {"confounders": "", "groups": groups, "method": "mua", "noise_model": groups and "fitted"}
            found[i] += model_of(cohort, tmp_path / str(seed), **options)[0].inferences[0].whole_brain_p <= 0.05
    assert found[0] >= 6 and found[1] <= 2


def test_the_default_finds_a_change_with_time_and_its_checks_move_whole_groups(tmp_path):
    cohort = visits(40, (10, 10, 6))
    cohort.images[:, 5:, :5] += 0.5 * cohort.covariates["time"].to_numpy()[:, None, None, None]
    cohort.images -= 0.2 * cohort.covariates["time"].to_numpy()[:, None, None, None]
    run(cohort, exposure="time*ill", method="collapsed", warmup=50, draws=50, out=tmp_path / "run")
    result = open_run(tmp_path / "run")
    selected = result.image("selected").get_fdata()
    assert selected[5:, :5].mean() > 0.8 and selected[5:, :5].sum() > 0.85 * selected.sum()
    assert not result.using("ill").selected.any()
    assert (null_check(tmp_path / "run", repeats=2)["n_selected"] == 0).any()

    design = model_of(cohort, tmp_path, exposure="time,ill", confounders="", groups="subject", method="mua")[3]
    people = [{name.split("_")[0] for name in half(design, which, 0).subjects} for which in (1, 2)]
    assert not people[0] & people[1] and len(people[0] | people[1]) == 40
    mixed = pd.DataFrame(shuffled(design, 0).matrix[:, :2]).groupby(design.groups)
    assert mixed[1].std().max() < 1e-9 and set(mixed[0].diff().dropna().round(9)) == {-1, 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sbiosimp"}, "independently"),
        ({"groups": "time"}, "keep a subject's rows together"),
        ({"groups": "ill"}, "gives 2 groups"),
        ({"exposure": "first"}, "rests on a single group"),
        ({"exposure": "time,ill", "indicator": "shared", "method": "collapsed"}, "can't share an indicator"),
    ],
)
def test_what_groups_cannot_do_is_refused(options, message):
    cohort = visits(missing=0)
    cohort.covariates["first"] = cohort.covariates["subject"] == "p0"
    with pytest.raises(InputError, match=message):
        run(cohort, **({"exposure": "time"} | options))


@pytest.mark.parametrize("images", ["sub-{subject}/ses-{session}*/*.nii", "sub-{subject}/{session}/map.nii", "."])
def test_sessions_pair_up(tmp_path, images):
    from sbios_engine.inputs.images.sources import pair_images
    from sbios_engine.inputs.tables.table import read_table

    for name in ("sub-a/ses-1", "sub-a/ses-10", "sub-b/ses-10"):
        (tmp_path / name).mkdir(parents=True)
        nib.save(nib.Nifti1Image(np.ones((2, 2, 2)), AFFINE), tmp_path / name / "map.nii")
    (tmp_path / "t.csv").write_text("subject,session\na,10\nb,1\na,1\nb,10\n")
    settings = Settings(images=images)
    pairing = pair_images(read_table(tmp_path / "t.csv", settings), settings)
    found = {one.subject: one.image.files[0].parent.relative_to(tmp_path).as_posix() for one in pairing.sources}
    assert found == {"a_10": "sub-a/ses-10", "a_1": "sub-a/ses-1", "b_10": "sub-b/ses-10"}
    assert list(pairing.dropped) == ["b_1"]
