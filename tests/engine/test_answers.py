"""Answers and effect sizes, against statsmodels and plain NumPy."""

import gc
import json
import shutil
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import model_of, of_images, shared_noise
from engine.test_groups import dense_cr2, visits
from scipy import linalg, stats

from sbios_app.figures.saving import save_figure
from sbios_app.report.methods import methods_text
from sbios_engine import InputError, Result, ask, compare, fit, null_check, open_run, permutation_test, resume
from sbios_engine.estimate import least_squares
from sbios_engine.run.asking import plan_answers

smf = pytest.importorskip("statsmodels.formula.api")

SHAPE, N = (10, 10, 6), 72
MUA = {"exposure": "age", "confounders": "site,sex,age:sex", "method": "mua", "workers": 1}
FORMULA = "y ~ age * sex + site"
BLOB = np.pad(np.ones((4, 4, 3)), [(0, 6), (0, 6), (0, 3)])


def study(missing=0.15):
    rng = np.random.default_rng(0)
    age, site, sex = rng.normal(40, 8, N), np.array(["A", "B", "C"])[np.arange(N) % 3], rng.choice(["F", "M"], N)
    images = 10 + shared_noise(N, SHAPE, 2) + np.multiply.outer(2.0 * (site == "C"), BLOB)
    images += np.multiply.outer(0.15 * (age - 40) * (sex == "M"), BLOB[::-1, ::-1])
    images[:, :, 7:][rng.random((N, 10, 3, 6)) < missing] = np.nan
    return of_images(images, age=age, site=site, sex=sex)


@pytest.fixture(scope="module")
def cohort():
    return study()


@pytest.fixture(scope="module")
def run(cohort, tmp_path_factory):
    """Its cohort is gone, so no answer can come from the subjects."""
    folder = tmp_path_factory.mktemp("asked")
    fit(cohort.frame(), atlas=cohort.atlas, out=folder, **MUA)
    shutil.rmtree(folder / "cohort")
    return open_run(folder)


def theirs(cohort, result, step=41):
    y = cohort.at(result.model)
    return {v: smf.ols(FORMULA, cohort.covariates.assign(y=y[:, v])).fit() for v in range(0, y.shape[1], step)}


def test_contrasts_and_joint_tests_are_those_of_statsmodels(cohort, run):
    pair, slope, site = (run.ask(text) for text in ("site[C] - site[B]", "age at sex=M > 0", "site"))
    for v, ols in theirs(cohort, run).items():
        t, f = ols.t_test("site[T.C] - site[T.B]"), ols.f_test("site[T.B], site[T.C]")
        without = smf.ols("y ~ age * sex", ols.model.data.frame).fit()
        expected = {
            (pair, "t"): t.tvalue.item(),
            (pair, "p"): t.pvalue.item(),
            (pair, "z"): np.sign(t.effect.item()) * stats.norm.isf(t.pvalue.item() / 2),
            (pair, "cohens_d"): t.effect.item() / np.sqrt(ols.scale),
            (pair, "partial_r"): t.tvalue.item() / np.sqrt(t.tvalue.item() ** 2 + ols.df_resid),
            (slope, "p"): stats.t.sf(ols.t_test("age + age:sex[T.M]").tvalue.item(), ols.df_resid),
            (site, "F"): f.fvalue,
            (site, "p"): f.pvalue,
            (site, "partial_r2"): 1 - ols.ssr / without.ssr,
        }
        for (answer, name), value in expected.items():
            assert answer.values(name)[v] == pytest.approx(value, rel=1e-4), name
    assert "cohens_d" not in slope.map_names and (slope.effect[slope.selected] > 0).all()


def test_a_joint_answer_has_one_finding_and_no_sign(run, tmp_path):
    site = run.ask("site")
    assert site.exposures == ("site",) and not {"t", "adjusted_effect"} & set(site.map_names)
    assert site.finding.startswith("The images differ by site at") and "positive" not in site.finding
    assert site.image("selected").get_fdata()[BLOB > 0].mean() > 0.9
    assert "site[" not in save_figure(site, tmp_path / "a.png", dpi=30) + methods_text(site, "0")
    assert site.folder == run.folder / "answers" / "site" and (site.folder / "F.nii.gz").exists()


def test_a_run_with_a_factor_leads_with_its_joint_test(cohort, run):
    options = MUA | {"exposure": "site", "confounders": "age*sex", "atlas": cohort.atlas}
    result = fit(cohort.frame(), **options)
    assert result.exposures == ("site[B]", "site[C]")
    assert result.finding.startswith(run.ask("site").finding.partition(" (whole")[0]) and "site[B]" in result.finding
    np.testing.assert_allclose(result.values("F"), run.ask("site").values("F"), rtol=1e-4)
    np.testing.assert_array_equal(result.using("site").selected, run.ask("site").selected)
    shared = fit(cohort.frame(), **options | {"method": "collapsed", "indicator": "shared", "warmup": 0, "draws": 5})
    assert "differ by site" in shared.finding and "does not show that site[B] has an effect" in shared.finding


def test_no_answer_depends_on_the_reference_level(cohort):
    options = MUA | {"atlas": cohort.atlas, "noise_model": "fitted", "select": "calibrated"}
    first, second = (fit(cohort.frame(), reference=levels, **options) for levels in ("", "site=C,sex=M"))
    for question in ("site", "site[A] - site[C]", "age", "sex at age=45"):
        a, b = first.ask(question), second.ask(question)
        assert a.whole_brain_p == pytest.approx(b.whole_brain_p, abs=0.002) and a.finding[:40] == b.finding[:40]
        assert (a.selected != b.selected).sum() <= 2
        for name in ("effect", "z"):
            np.testing.assert_allclose(a.values(name), b.values(name), atol=1e-4)


def test_pairs_are_corrected_across_the_pairs(run):
    pairs = run.ask("pairs(site)")
    assert list(pairs) == ["site[A] - site[B]", "site[A] - site[C]", "site[B] - site[C]"]
    among, alone = pairs["site[A] - site[B]"], run.ask("site[A] - site[B]")
    assert 1 - (1 - alone.whole_brain_p) ** 3 <= among.whole_brain_p <= 6 * alone.whole_brain_p
    assert "corrected across 3 pairs" in among.finding and among.folder != alone.folder
    assert (among.values("effect_high") > alone.values("effect_high")).all()
    np.testing.assert_array_equal(
        pairs["site[B] - site[C]"].selected, pairs["site[B] - site[C]"].values("q") <= 0.05 / 3
    )


def test_regional_means_are_the_regression_of_each_regions_mean(tmp_path):
    cohort = study(missing=0)
    result = fit(cohort.frame(), atlas=cohort.atlas, out=tmp_path, units="mm", **MUA).ask("site[B] - site[A]")
    y, table = cohort.at(result.model), result.regions()
    summary = json.loads((result.folder / "summary.json").read_text())
    sets = [(table.iloc[r], result.model.space.region == r) for r in (0, 1)] + [(summary, slice(None))]
    for ours, voxels in sets:
        ols = smf.ols(FORMULA, cohort.covariates.assign(y=y[:, voxels].mean(axis=1))).fit()
        found = [ours[f"mean_effect{end}"] for end in ("", "_se", "_low", "_high")]
        np.testing.assert_allclose(
            found, [ols.params["site[T.B]"], ols.bse["site[T.B]"], *ols.conf_int().loc["site[T.B]"]], rtol=1e-3
        )
        assert ols.pvalues["site[T.B]"] * 0.999 <= ours["mean_effect_p"] <= 2.1 * ols.pvalues["site[T.B]"]
    assert result.finding.startswith("No evidence") and "rule out an effect beyond ±" in result.finding
    assert "(mm, for site B against A)" in result.finding
    assert nib.load(result.folder / "t.nii.gz").header.get_intent()[:2] == ("t test", (N - 6,))
    assert result.ask("site").image("F").header.get_intent()[:2] == ("f test", (2, N - 6))


def test_the_band_holds_everywhere_as_often_as_it_says(tmp_path):
    """Each of 200 random exposures has no effect. Eight share a run."""
    missed, images = 0, shared_noise(60, SHAPE, 0, sigma=1.7)
    for seed in range(25):
        columns = {f"x{j}": values for j, values in enumerate(np.random.default_rng(seed).standard_normal((8, 60)))}
        missed += band_misses(of_images(images, **columns), tmp_path / str(seed), ",".join(columns))
    # At α = 0.2, twice the rate would give 80 of 200, and half of it 20.
    assert 25 <= missed <= 56


def band_misses(cohort, folder, exposure):
    model, settings, *_ = model_of(cohort, folder, exposure=exposure, confounders="", method="mua", alpha=0.2)
    each = Result(model, None, settings).each_exposure
    return sum(bool(((one.values("effect_low") > 0) | (one.values("effect_high") < 0)).any()) for one in each)


def test_confidence_sets(run):
    answer = run.ask("site[C] - site[A]", effect_size=0.3)
    above = answer.image("surely_above").get_fdata() > 0
    assert above[BLOB > 0].any() and not above[BLOB == 0].any()
    below = answer.using(effect_size=2).image("surely_below").get_fdata() > 0
    assert below[BLOB == 0].mean() > 0.5 and not below[BLOB > 0].any()


def test_in_groups_an_answer_has_the_cr2_errors_of_its_own_contrast():
    cohort = visits(missing=0.1)
    cohort.covariates["arm"] = np.array(["a", "b", "c"])[cohort.covariates["subject"].factorize()[0] % 3]
    result = fit(cohort.frame(), exposure="time", confounders="arm", groups="subject", method="mua", workers=1)
    pair, joint = result.ask("arm[c] - arm[b]"), result.ask("arm")
    arm, groups = cohort.covariates["arm"], cohort.covariates["subject"].to_numpy(str)
    design = np.column_stack([arm == "c", arm == "a", cohort.covariates["time"], np.ones(len(arm))])
    for v, y in list(enumerate(cohort.at(pair.model).T))[::29]:
        seen = np.isfinite(y)
        slopes, errors, dfs = dense_cr2(design[seen], y[seen], groups[seen], pair.model.fits.groups.correlation)
        assert pair.values("p")[v] == pytest.approx(2 * stats.t.sf(abs(slopes[0] / errors[0]), dfs[0]), rel=0.01)
        covariance = dense_cr2_covariance(design[seen], y[seen], groups[seen], pair.model.fits.groups.correlation)
        assert joint.values("F")[v] == pytest.approx(
            slopes[:2] @ np.linalg.solve(covariance[:2, :2], slopes[:2]) / 2, rel=0.01
        )


def dense_cr2_covariance(design, y, groups, rho):
    same = groups[:, None] == groups
    whiten = linalg.inv(linalg.sqrtm(rho * same + (1 - rho) * np.eye(len(y)))).real
    design, y = whiten @ design, whiten @ y
    rest = np.eye(len(y)) - design @ np.linalg.pinv(design)
    residuals = linalg.inv(linalg.sqrtm(rest * same)).real @ rest @ y
    return np.linalg.pinv(design) @ (np.outer(residuals, residuals) * same) @ np.linalg.pinv(design).T


def test_what_was_not_kept_is_read_from_the_cohort_again(cohort, run, monkeypatch):
    monkeypatch.setattr(least_squares, "MOST_EXCEPTIONS", 10)
    wide = fit(cohort.frame(), atlas=cohort.atlas, **MUA)
    np.testing.assert_allclose(wide.ask("site").values("F"), run.ask("site").values("F"), rtol=1e-4)
    shutil.rmtree(wide.folder / "cohort")
    with pytest.raises(InputError, match="needs the prepared images"):
        wide.ask("sex")


def test_a_contrast_is_left_out_where_a_site_is_missing(cohort):
    gaps = study(missing=0)
    gaps.images[gaps.covariates["site"] == "A", :2] = np.nan
    result = fit(gaps.frame(), atlas=gaps.atlas, **MUA)
    sizes = [len(result.ask(question).selected) for question in ("site[A] - site[B]", "site[C] - site[B]", "sex")]
    assert sizes == [480, 600, 600]


@pytest.mark.parametrize("sample", ["v1/collapsed", "v1/stopped", "v2/collapsed"])
def test_a_run_of_an_earlier_format_answers_from_its_cohort(tmp_path, sample):
    old = open_run(shutil.copytree(Path(__file__).parents[1] / "formats" / sample, tmp_path / "run"))
    answer = old.ask("x", sample=False)
    np.testing.assert_allclose(answer.image("t").get_fdata(), old.image("t").get_fdata(), rtol=1e-5)
    assert any("this answer is least squares" in w for w in answer.warnings) == old.settings.offers.published


def test_an_answer_shows_at_once_then_samples_and_is_a_run_like_any_other(cohort, tmp_path):
    options = MUA | {"method": "collapsed", "warmup": 50, "draws": 60, "ask": "site[C] - site[A]"}
    result = fit(cohort.frame(), atlas=cohort.atlas, out=tmp_path, **options)
    (asked,) = plan_answers(tmp_path, "site[C]-site[A]", sample=False)
    assert asked.ready and open_run(asked.folder).values("pip")[open_run(asked.folder).strongest] > 0.9

    handle, seen = plan_answers(tmp_path, "site")[0].launch(workers=1), []
    while (snapshot := handle.snapshot()).progress.active:
        seen += [so_far.sampled] if (so_far := snapshot.result or snapshot.early) else []
        time.sleep(0.001)
    site = handle.wait()
    assert not seen[0] and site.sampled
    np.testing.assert_array_equal(site.selected, result.ask("site", sample=False, out=tmp_path / "bare").selected)
    assert resume(site.folder, draws=10).n_draws == 70
    assert null_check(site.folder, repeats=1, workers=1)["n_selected"].item() == 0
    tested = permutation_test(asked.folder, permutations=40, workers=1)
    np.testing.assert_allclose(tested.model.permuted[0].t, tested.values("t"), atol=1e-3)
    assert compare({"a": site, "b": tested}).agreement()["dice"].item() > 0.6


def test_answers_go_with_the_run_that_they_were_asked_of(cohort, tmp_path):
    result = fit(cohort.frame(), atlas=cohort.atlas, out=tmp_path, **MUA)
    kept, gone = result.ask("site").folder, result.ask("sex").folder
    (kept / "notes.txt").write_text("mine")
    fit(cohort.frame().iloc[:60], atlas=cohort.atlas, out=tmp_path, overwrite=True, **MUA)
    assert not gone.exists() and [path.name for path in kept.glob("[a-z]*")] == ["notes.txt"]
    assert len(ask(tmp_path, "site").model.subjects) == 60


def test_a_temporary_run_lasts_as_long_as_its_results(cohort):
    answer = fit(cohort.frame(), atlas=cohort.atlas, **MUA).ask("sex")
    gc.collect()
    folder = answer.ask("site").folder
    assert folder.exists()
    del answer
    gc.collect()
    assert not folder.exists()


def test_a_bad_question_is_refused_before_any_work(cohort, run, tmp_path):
    with pytest.raises(InputError, match=r"(?s)height.*pairs\(site\)"):
        run.ask("height")
    with pytest.raises(InputError, match="D"):
        fit(cohort.frame(), out=tmp_path / "out", ask="site[D] - site[A]", **MUA)
    assert not (tmp_path / "out").exists()


def test_thickness_by_site_and_age(real_data):
    table = pd.read_csv(real_data / "abide_thickness" / "subjects.csv")
    options = {"exposure": "age*diagnosis", "confounders": "site", "method": "mua", "reference": "site=USM"}
    table["left"] = [str(real_data / "abide_thickness" / path) for path in table["left"]]
    result = fit(table.drop(columns="right"), **options)
    answers = [result.ask(text) for text in ("site", "site[NYU] - site[USM]", "age at diagnosis=control")]
    y = np.array([nib.load(path).get_fdata().ravel() for path in table["left"]])
    position = int(np.flatnonzero(result.model.space.voxels == 1000)[0])
    ols = smf.ols("y ~ age * diagnosis + site", table.assign(y=y[:, 1000])).fit()
    sites = ", ".join(name for name in ols.params.index if name.startswith("site"))
    expected = [ols.f_test(sites).fvalue, ols.t_test("site[T.NYU] - site[T.USM]").tvalue.item()]
    expected.append(ols.t_test("age + age:diagnosis[T.control]").tvalue.item())
    found = [answer.values(name)[position] for answer, name in zip(answers, "Ftt", strict=True)]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
