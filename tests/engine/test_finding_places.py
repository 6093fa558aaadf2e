"""Where a finding says that the evidence is clearest."""

import nibabel as nib
import numpy as np
from engine.cohorts import of_images

from sbios_engine import fit
from sbios_engine.result.view import FitView


def finding(effect, labels, **options):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    cohort = of_images(rng.normal(size=(200, *effect.shape)) + np.multiply.outer(x, effect), x=x)
    table = cohort.frame()
    atlas = nib.Nifti1Image(labels.astype("i2"), table["image"][0].affine)
    result = fit(table, exposure="x", atlas=atlas, method="mua", workers=1, **options)
    return result.finding, result.model.space.region_names


def slabs(*widths):
    return np.broadcast_to(np.repeat(np.arange(1, len(widths) + 1), widths)[:, None, None], (sum(widths), 6, 6))


def test_a_small_strong_region_leads_large_weak_ones():
    labels = slabs(8, 8, 8, 1, 1)
    text, names = finding(np.array([0, 0.5, 0.55, 0.45, 0.8, 1.0])[labels], labels)
    assert f"most of the analysed brain (100%), most clearly in {names[4]}, {names[3]} and {names[1]}" in text


def test_a_speck_does_not_lead_a_cluster():
    labels = slabs(8, 3, 8)
    effect = np.where(labels == 2, 0.6, 0)
    effect[0, 0, 0] = 1.0
    text, names = finding(effect, labels)
    assert f"in {names[1]}" in text and text.index(names[1]) < text.index(names[0]) and "most of" not in text


def test_a_stray_voxel_is_not_named_beside_a_cluster():
    labels = slabs(8, 8)
    effect = np.array([0, 0.8, 0])[labels]
    effect[12, 3, 3] = 0.5
    text, names = finding(effect, labels, alpha=0.002)
    assert f"most clearly in {names[0]}" in text and names[1] not in text


def test_the_strongest_voxels_region_is_always_named():
    labels = slabs(8, 2, 2, 2, 2)
    effect = np.array([0, 0.35, 0.9, 0.8, 0.7, 0.6])[labels]
    effect[0, 0, 0] = 2
    text, names = finding(effect, labels)
    assert f"most clearly in {names[1]}, {names[2]} and {names[0]}" in text


def test_the_region_under_the_crosshair_is_named_wherever_the_posterior_peaks(monkeypatch):
    labels = slabs(8, 2, 2, 2, 2)
    effect = np.array([0, 0.35, 0.9, 0.8, 0.7, 0.6])[labels]
    effect[0, 0, 0] = 2
    monkeypatch.setattr(FitView, "strength", property(lambda fitted: 1.0 + (fitted.model.space.region == 4)))
    text, names = finding(effect, labels)
    assert f"and {names[0]}" in text


def test_a_coefficient_beside_an_interaction_says_where_it_holds():
    rng = np.random.default_rng(0)
    table = of_images(rng.normal(size=(40, 5, 5, 2)), x=rng.normal(size=40), sex=["F", "M"] * 20).frame()
    assert "with x (where sex is F)" in fit(table, exposure="x*sex", method="mua", workers=1).finding
    assert "where" not in fit(table, exposure="x,sex", method="mua", workers=1).finding


def test_a_difference_names_what_its_sign_is_against():
    rng, male = np.random.default_rng(0), np.arange(40) % 2
    images = rng.normal(size=(40, 5, 5, 2)) + 3 * male[:, None, None, None]
    table = of_images(images, x=rng.normal(size=40), sex=np.array(["F", "M"])[male]).frame()
    for exposure in ("sex", "sex*x"):
        assert "(all positive, for sex M against F)" in fit(table, exposure=exposure, method="mua", workers=1).finding


def test_a_level_that_reads_like_a_condition_is_none():
    rng = np.random.default_rng(0)
    table = of_images(rng.normal(size=(40, 5, 5, 2)), home=["city", "farm, where known"] * 20).frame()
    assert "(where" not in fit(table, exposure="home", method="mua", workers=1).finding


def test_a_region_of_one_voxel_does_not_lead_a_wide_effect():
    labels = slabs(8, 8).copy()
    labels[0, 0, 0] = 3
    text, names = finding(np.array([0, 0.5, 0.8, 0.9])[labels], labels)
    assert f"in {names[1]}" in text
