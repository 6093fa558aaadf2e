"""Subjects' values and fitted curves, against statsmodels and whole matrices."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import AFFINE, of_images, shared_noise
from engine.test_groups import dense_cr2, visits
from scipy import stats
from typer.testing import CliRunner

from sbios_app.cli.commands import app
from sbios_engine import InputError, fit, open_run
from sbios_engine.studies.values import curve

smf = pytest.importorskip("statsmodels.formula.api")
patsy = pytest.importorskip("patsy")

SHAPE, N = (10, 10, 6), 72
MUA = {"exposure": "spline(age)*sex", "confounders": "site", "method": "mua", "workers": 1}


def study():
    rng = np.random.default_rng(0)
    age, site, sex = rng.uniform(20, 70, N), np.array(["A", "B", "C"])[np.arange(N) % 3], rng.choice(["F", "M"], N)
    shift = np.sin(age / 9) * 2 + (site == "C") + (sex == "M") * age / 30
    return of_images(10 + shared_noise(N, SHAPE, 2) + shift[:, None, None, None], age=age, site=site, sex=sex)


@pytest.fixture(scope="module")
def run():
    return fit(study().frame(), atlas=study().atlas, noise_model="fitted", **MUA)


def spline_of(age):
    knots = np.quantile(age, [0.25, 0.5, 0.75]).tolist()
    return f"cr(age, knots={knots}, lower_bound={age.min()}, upper_bound={age.max()}, constraints='center')"


def test_a_weighted_spline_and_its_band_are_those_of_statsmodels(run):
    cohort, weights = study(), pd.read_csv(run.folder / "subjects.tsv", sep="\t")["weight"]
    table, region = cohort.covariates, run.model.space.region_names[1]
    table["y"] = cohort.images[:, 5:].mean(axis=(1, 2, 3), dtype=float)
    terms = f"{spline_of(table['age'])} * sex + site"
    wls, design = smf.wls(f"y ~ {terms}", table, weights=weights).fit(), patsy.dmatrix(terms, table).design_info
    ours = curve(run, "age", region, "sex")
    assert weights.std() > 0.2 and len(ours.lines) == 202

    def at(age, sex):
        """The three sites are of one size."""
        grid = pd.DataFrame({"age": age, "sex": sex, "site": ["A", "B", "C"]})
        return wls.t_test(np.asarray(patsy.dmatrix(design, grid)).mean(axis=0))

    for line in ours.lines.iloc[::25].itertuples():
        test = at(line.x, line.group)
        np.testing.assert_allclose([line.fit, line.low, line.high], [*test.effect, *test.conf_int()[0]], rtol=1e-5)
    np.testing.assert_allclose(ours.points["value"], table["y"], rtol=1e-6)
    sites = wls.predict(table) - np.mean([wls.predict(table.assign(site=site)) for site in "ABC"], axis=0)
    np.testing.assert_allclose(ours.points["adjusted"], table["y"] - sites, rtol=1e-5)
    np.testing.assert_allclose(run.subject_values(region)["adjusted"], table["y"] - sites, rtol=1e-5)


def test_nothing_depends_on_the_reference_level_or_on_being_an_answer(run):
    other = fit(study().frame(), atlas=study().atlas, noise_model="fitted", reference="site=C,sex=M", **MUA)
    first = run.curve("site", "mask", by="sex").sort_values(["group", "x"], ignore_index=True)
    assert list(first["x"]) == list("ABCABC")
    for result in (other, other.ask("site[A] - site[B]"), run.ask("site"), run.using("spline(age)")):
        lines = result.curve("site", "mask", by="sex").sort_values(["group", "x"], ignore_index=True)
        pd.testing.assert_frame_equal(lines, first, rtol=1e-5)
    by_site = [one.ask("site[A] - site[B]").subject_values("mask")["adjusted"] for one in (run, other)]
    np.testing.assert_allclose(*by_site, rtol=1e-6)
    np.testing.assert_allclose(by_site[0], curve(run, "site", "mask").points["adjusted"], rtol=1e-6)


def test_in_groups_the_band_is_cr2():
    cohort = visits(missing=0.2)
    result = fit(cohort.frame(), exposure="time", confounders="age", groups="subject", method="mua", workers=1)
    y, table = cohort.images[:, 1, 2, 3].astype(float), cohort.covariates
    seen, point = np.isfinite(y), (AFFINE @ [1, 2, 3, 1])[:3]
    for line in result.curve("time", point).iloc[::50].itertuples():
        design = np.column_stack([np.ones(len(y)), table["time"] - line.x, table["age"] - table["age"].mean()])
        rho, groups = result.model.fits.groups.correlation, table["subject"].to_numpy(str)
        means, errors, dfs = dense_cr2(design[seen], y[seen], groups[seen], rho)
        assert line.fit == pytest.approx(means[0], rel=1e-6)
        assert line.high - line.fit == pytest.approx(stats.t.isf(0.025, dfs[0]) * errors[0], rel=1e-4)
    values = result.subject_values(point)
    assert list(values["group"]) == list(table["subject"]) and not seen.all()
    np.testing.assert_allclose(values[["value", "coverage"]], np.column_stack([y, seen]), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"zero_fill": True}])
def test_missing_voxels_do_not_bias_a_value(options):
    """Half of the ill lack the bright half, which is also where illness acts, unless gaps are taken for zeros."""
    rng, ill, bright = np.random.default_rng(1), np.arange(40) % 2, np.indices(SHAPE)[1] >= 5
    whole = 10 + 50 * bright + np.multiply.outer(ill * (0 if options else 8), bright) + rng.normal(0, 0.1, (40, *SHAPE))
    images = whole.copy()
    images[1:20:2, :, 5:] = np.nan
    result = fit(of_images(images, ill=ill).frame(), exposure="ill", method="mua", workers=1, **options)
    values = result.subject_values("mask")
    np.testing.assert_allclose(values["value"], whole.mean(axis=(1, 2, 3)), atol=0.03)
    assert list(values["coverage"][:2]) == [1, 0.5]


def test_a_site_that_lacks_the_place_has_no_fit_there_and_the_rest_do():
    cohort = study()
    table, point = cohort.covariates, tuple(AFFINE[:3, 3])
    cohort.images[table["site"] == "A", :2] = np.nan
    result = fit(cohort.frame(), **MUA | {"exposure": "age"})
    ols = smf.ols("y ~ age + site", table.assign(y=cohort.images[:, 0, 0, 0])[table["site"] != "A"]).fit()
    lines = result.curve("site", point)
    grid = pd.DataFrame({"site": ["B", "C"], "age": table["age"][table["site"] != "A"].mean()})
    expected = ols.get_prediction(grid).summary_frame()[["mean", "mean_ci_lower", "mean_ci_upper"]]
    np.testing.assert_allclose(lines[["fit", "low", "high"]], [[np.nan] * 3, *expected.to_numpy()], rtol=1e-5)
    assert result.curve("age", point).notna().all(axis=None)


def test_covariates_keep_their_values_whatever_they_are_called():
    cohort = visits(missing=0)
    table = cohort.covariates.rename(columns={"time": "value", "ill": "group", "age": "coverage"})
    frame = table.assign(image=cohort.frame()["image"])
    result = fit(frame, exposure="value", confounders="group,coverage", groups="subject", method="mua", workers=1)
    values = result.subject_values("mask")
    for name in ("value", "group", "coverage"):
        np.testing.assert_allclose(values[f"{name}_covariate"].astype(float), table[name])
    np.testing.assert_allclose(values["value"], cohort.images.mean(axis=(1, 2, 3)), rtol=1e-6)


def test_places(run, tmp_path):
    run = run.ask("sex")
    images = study().at(run.model)
    for where in (1, np.int64(1), "Cluster 1"):
        np.testing.assert_allclose(run.subject_values(where)["value"], images[:, run.cluster_labels == 1].mean(axis=1))
    done = CliRunner().invoke(app, ["export", str(run.folder), "--values", "-9.4, -11, −1", "--out", str(tmp_path)])
    assert "(−9, −11, −1) mm" in done.output
    written = pd.read_csv(tmp_path / "values.tsv", sep="\t")
    np.testing.assert_allclose(written["value"], study().images[:, 1, 0, 1], rtol=1e-5)
    for where in ("amygdala", "cluster 999", 0, (1, 2), "1,2,nan", None):
        with pytest.raises(InputError, match=f"'mask', 'cluster 1'.*{run.model.space.region_names[0]}"):
            run.subject_values(where)
    with pytest.raises(InputError, match="outside the analysis mask"):
        run.subject_values((90, 0, 0))


def test_a_point_beside_the_mask_is_not_taken_for_its_neighbour():
    cohort = study()
    cohort.images[:, 4, 4, 4] = np.nan
    with pytest.raises(InputError, match="outside the analysis mask, whose nearest point is 2 mm away"):
        fit(cohort.frame(), **MUA).subject_values((AFFINE @ [4, 4, 4, 1])[:3])


@pytest.mark.parametrize("sample", ["v1/collapsed", "v2/collapsed"])
def test_a_run_of_an_earlier_format_has_curves(tmp_path, sample):
    old = open_run(shutil.copytree(Path(__file__).parents[1] / "formats" / sample, tmp_path / "run"))
    lines = old.curve("x", old.model.space.points()[3])
    slope = np.polyfit(lines["x"], lines["fit"], 1)[0]
    assert slope == pytest.approx(old.model.fits.weighted.coefficients[0, 3], rel=1e-3)


def test_thickness_along_age(real_data):
    table = pd.read_csv(real_data / "abide_thickness" / "subjects.csv").drop(columns="right")
    table["left"] = [str(real_data / "abide_thickness" / path) for path in table["left"]]
    result = fit(table, exposure="spline(age)*diagnosis", method="mua", workers=1)
    position = int(np.flatnonzero(result.model.space.voxels == 1000)[0])
    lines = result.curve("age", result.model.space.points()[position], by="diagnosis")
    table["y"] = [nib.load(path).get_fdata().ravel()[1000] for path in table["left"]]
    ols = smf.ols(f"y ~ {spline_of(table['age'])} * diagnosis", table).fit()
    theirs = ols.get_prediction(lines.rename(columns={"x": "age", "group": "diagnosis"})).summary_frame()
    np.testing.assert_allclose(lines[["fit", "low", "high"]], theirs.iloc[:, [0, 2, 3]], rtol=1e-5)
