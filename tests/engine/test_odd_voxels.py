"""Voxels that lack a site, that few subjects vary at, or whose values vanish."""

import numpy as np
import pandas as pd
import pytest
from engine.cohorts import of_images, toy

from sbios_engine import fit, sensitivity


def run(cohort, **options):
    return fit(cohort.frame(), **({"atlas": cohort.atlas, "exposure": "x", "method": "mua"} | options))


@pytest.mark.parametrize("absent", ["A", "C"])
def test_a_site_that_is_absent_costs_only_its_own_map(absent):
    cohort = toy(45)
    site = np.array([absent] * 3 + ["B"] * 20 + ["D"] * 22)
    cohort.covariates["site"] = site
    cohort.images[:3, :6] = np.nan
    result = run(cohort, confounders="site")
    assert len(result.values("t")) == cohort.truth.size
    design = np.column_stack([cohort.covariates["x"], pd.get_dummies(site)]).astype(float)
    for voxel, values in enumerate(cohort.at(result.model).T):
        seen = np.isfinite(values)
        w = design[seen][:, design[seen].any(axis=0)]
        slopes, residual = np.linalg.lstsq(w, values[seen])[:2]
        error = np.sqrt(residual[0] / np.subtract(*w.shape) * np.linalg.inv(w.T @ w)[0, 0])
        assert result.values("t")[voxel] == pytest.approx(slopes[0] / error, abs=1e-4)
    lacking = np.isnan(cohort.at(result.model)[:3]).all(axis=0)
    assert np.array_equal(result.values("confounder:site[D]") == 0, lacking & (absent == "A"))
    dropped = run(cohort, exposure="site")
    assert len(dropped.values("t")) == (~lacking).sum() and "can't separate" in " ".join(dropped.warnings)


def test_a_lesion_that_two_unusual_subjects_have_is_no_finding():
    rng = np.random.default_rng(0)
    images, x = (rng.random((60, 6, 6, 6)) < 0.4).astype(float), np.array([9, 8, *rng.normal(size=58)])
    images[:, :2] = rng.random((60, 2, 6, 6)) * 1e-9
    images[:2, :2] = 1
    images[:, 2] = (np.arange(60) % 12 == 11)[:, None, None]
    result = run(of_images(images, x=x), zeros="value")
    assert result.model.remarks.dropped_voxels == {"too few subjects differ from the rest": 72}
    assert not result.selected.any() and "fewer than 5 subjects differ" in " ".join(result.warnings)


def test_vanishing_values_and_a_voxel_that_is_constant_in_one_half(tmp_path):
    cohort = toy(40, missing=0)
    cohort.images[:, 0, 0, :3] *= np.float32([1e-42, 1e-20, 1e-6])
    half = run(cohort, half=1).model.subjects
    cohort.images[cohort.covariates["subject"].isin(half), 5, 5] = 3
    result = run(cohort, method="collapsed", warmup=50, draws=50, out=tmp_path)
    assert result.model.remarks.dropped_voxels == {"the values are vanishingly small": 2}
    assert np.isfinite(result.values("effect")).all()
    assert np.isfinite(sensitivity(tmp_path).iloc[:, 1:].to_numpy()).all()


def test_a_long_list_of_subjects_points_to_the_file_that_has_them_all(tmp_path):
    cohort = toy(80)
    cohort.images[:30] *= 100
    (warning,) = [text for text in run(cohort, out=tmp_path).warnings if "scale" in text]
    assert warning.count("sub-") == 8 and "These 30 subjects" in warning and "subjects.tsv" in warning
    assert pd.read_csv(tmp_path / "subjects.tsv", sep="\t")["remarks"].notna().tolist() == [True] * 30 + [False] * 50
