"""Comparisons, refits, and the summaries that go back to the subjects."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import AFFINE, QUICK, toy

from sbios_engine import InputError, compare, completed_image, fit, null_check, open_run, sensitivity
from sbios_engine.run import build
from sbios_engine.studies.checks import null_verdict, saved
from sbios_engine.studies.subjects import without

COHORT = toy(missing=0.35)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    fit(COHORT.frame(), atlas=COHORT.atlas, out=folder, **QUICK)
    return folder


def test_the_null_check_reuses_the_basis_and_finds_next_to_nothing(run, monkeypatch):
    monkeypatch.delattr(build, "fit_blocks")
    table = null_check(run, repeats=10)
    assert open_run(run).selected.mean() > 0.1
    assert (table["n_selected"] > 0).sum() <= 2
    assert table["whole_brain_p"].nunique() > 5
    np.testing.assert_allclose(saved(run, "null_check"), table, rtol=1e-5)


@pytest.mark.parametrize("method", [{"method": "mua"}, {"method": "sbios0"}, {"exposure": "intercept"}], ids=str)
def test_the_null_check_suits_other_methods_and_a_one_sample_test(tmp_path, method):
    assert fit(COHORT.frame(), atlas=COHORT.atlas, out=tmp_path, **QUICK | method).selected.mean() > 0.1
    assert null_check(tmp_path, repeats=3)["share_selected"].median() < 0.02


@pytest.mark.parametrize(("method", "cases"), [("collapsed", 3), ("sbiosimp", 5), ("mua", 0)])
def test_sensitivity_gives_each_case_and_half_by_region(tmp_path, method, cases):
    result = fit(COHORT.frame(), atlas=COHORT.atlas, out=tmp_path, method=method, **QUICK)
    table = sensitivity(tmp_path).set_index("region")
    assert table.shape == (4, 1 + cases + 2)
    assert len(table.T.drop_duplicates()) >= table.shape[1] - 1  # σ_Y² has so much data that its prior may not show
    active = {result.model.space.region_names[r] for r in (0, 3)}
    assert all(set(table[case].nlargest(2).index) == active for case in ("This run", "Half 1", "Half 2"))


def test_halves_are_disjoint():
    halves = [fit(COHORT.frame(), atlas=COHORT.atlas, exposure="x", method="mua", half=h).model for h in (1, 2)]
    assert sorted(halves[0].subjects + halves[1].subjects) == sorted(COHORT.covariates["subject"])
    assert set(halves[0].remarks.dropped_subjects) == set(halves[1].subjects)


def test_compare_lines_up_runs_with_different_masks(run):
    first = open_run(run)
    mask = nib.Nifti1Image((np.arange(12)[:, None, None] < 9) * np.ones(COHORT.truth.shape), AFFINE)
    second = fit(COHORT.frame(), exposure="x", method="mua", zero_fill=True, atlas="none", mask=mask)
    comparison = compare({"a": run, "b": second})
    effects, selected = ([r.image(name).get_fdata()[:9] for r in (first, second)] for name in ("effect", "selected"))
    assert comparison.agreement()["correlation"][0] == pytest.approx(np.corrcoef(*map(np.ravel, effects))[0, 1])
    complete = comparison.bands().set_index("band").loc["[0.9, 1]"]
    assert list(complete) == pytest.approx([9 * 7 * 4, selected[0][:, 3:].mean(), selected[1][:, 3:].mean()])
    other = toy(shape=(8, 8, 2))
    with pytest.raises(InputError, match="another grid"):
        compare({"a": run, "b": fit(other.frame(), exposure="x", method="mua")})


def test_a_completed_image_keeps_the_data_and_beats_the_voxel_mean(run):
    whole, errors = toy(missing=0).images, []
    for i in range(12):
        values, imputed = (image.get_fdata() for image in completed_image(run, f"sub-{i + 1}"))
        missing = np.isnan(COHORT.images[i])
        np.testing.assert_array_equal(imputed, missing)
        np.testing.assert_array_equal(values[~missing], COHORT.images[i][~missing])
        errors.append([np.mean((guess - whole[i])[missing] ** 2) for guess in (values, np.nanmean(COHORT.images, 0))])
    ours, mean = np.mean(errors, axis=0)
    assert ours < 0.5 * mean
    with pytest.raises(InputError, match="sub-999"):
        completed_image(run, "sub-999")


def test_a_clusters_values_are_the_subjects_means(run):
    result = open_run(run)
    table = result.subject_values(1)
    np.testing.assert_allclose(table["x"], COHORT.covariates["x"])
    observed = np.nanmean(COHORT.at(result.model)[:, result.cluster_labels == 1], axis=1)
    np.testing.assert_allclose(table["value"], observed, atol=0.06)


@pytest.mark.parametrize(
    ("selecting", "of", "passes"), [(0, 5, True), (1, 5, True), (2, 5, False), (3, 20, True), (4, 20, False)]
)
def test_the_null_checks_verdict(selecting, of, passes):
    passed, words = null_verdict(pd.DataFrame({"n_selected": [9] * selecting + [0] * (of - selecting)}), 0.05)
    assert (passed, words.startswith("Passed")) == (passes, passes)


def test_a_refit_without_some_subjects_is_the_fit_of_the_rest(run):
    settings = without(run, open_run(run), ["sub-2", "sub-7"])
    again = fit(COHORT.frame().drop(index=[1, 6]), atlas=COHORT.atlas, **QUICK)
    for table in (settings.cohort, COHORT.frame()):
        result = fit(table, atlas=COHORT.atlas, exclude=settings.exclude, **QUICK)
        np.testing.assert_allclose(result.values("t"), again.values("t"), atol=1e-9)
        assert result.model.remarks.dropped_subjects == dict.fromkeys(["sub-2", "sub-7"], "excluded by choice")
    with pytest.raises(InputError, match="lacks: sub-02"):
        fit(COHORT.frame(), exclude="sub-02", **QUICK)
