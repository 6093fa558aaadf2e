"""What a caption, a finding and a list of regions say of the map beside them."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from engine.cohorts import AFFINE, of_images

from sbios_app import save_figure
from sbios_app.figures.forest import forest_caption, forest_figure
from sbios_app.report import tables
from sbios_app.state.chains import rlar_histograms
from sbios_engine import fit
from sbios_engine.posterior.types import Verdict
from sbios_engine.result import sizes


@pytest.fixture(scope="module")
def result(run):
    return run()[0]


def caption(result, folder, **options):
    return save_figure(result, folder / "figure.png", dpi=30, overwrite=True, **options)


def test_a_caption_tells_of_an_overlay_and_of_chains_that_disagree(result, tmp_path, monkeypatch):
    def judged(level):
        monkeypatch.setattr(type(result), "verdict", Verdict(level, "", ""))
        return result

    nib.save(result.image("selected"), tmp_path / "overlay.nii.gz")
    plain = caption(judged("converged"), tmp_path)
    assert plain.startswith(result.finding) and "outline" not in plain
    marked = caption(judged("not-converged"), tmp_path, overlay=tmp_path / "overlay.nii.gz")
    assert marked.startswith("NOT CONVERGED") and "The pink outline encloses" in marked


def test_a_caption_under_one_sign_counts_that_sign(result, tmp_path):
    negative, both = int((result.values("effect_selected") < 0).sum()), int(result.selected.sum())
    assert 0 < negative < both
    assert f"{negative} of the {both} selected voxels" in caption(result, tmp_path, sign="negative")


def test_a_forest_has_no_line_for_a_mean_that_is_held_fixed(run, result):
    held = run(confounders="global", method="mua")[0]
    for one, dashed in ((result, True), (held, False)):
        assert any(line.get_linestyle() == "--" for line in forest_figure(one).axes[0].lines) == dashed
        assert ("dashed line" in forest_caption(one)) == dashed


@pytest.mark.parametrize(
    ("values", "meaning"),
    [((0, 1), "for g 1 against 0"), ((1, 2), "for g 2 against 1"), ((0, 10), "per unit of g")],
)
def test_a_column_of_two_values_is_a_difference(run, phantom, values, meaning):
    assert run(phantom.assign(g=values * 20), exposure="g", method="mua")[0].units == f"image units, {meaning}"


def test_lists_of_regions_lead_with_the_findings_own():
    rng = np.random.default_rng(0)
    labels, x = np.broadcast_to(np.repeat([1, 2, 3], [8, 1, 8])[:, None, None], (17, 4, 4)), rng.normal(size=100)
    cohort = of_images(rng.normal(size=(100, 17, 4, 4)) + np.multiply.outer(x, np.array([0, 0.8, 1.4, 0])[labels]), x=x)
    atlas = nib.Nifti1Image(labels.astype("i2"), AFFINE)
    result = fit(cohort.frame(), exposure="x", atlas=atlas, warmup=10, draws=10, chains=1, workers=1)
    large, small, _ = result.model.space.region_names
    assert result.regions().sort_values("rank")["name"].iloc[0] == large
    assert f"in {small}" in result.finding and result.finding.index(small) < result.finding.index(large)
    assert rlar_histograms(result).names[0] == tables.regions(result).rows[0][0] == small


@pytest.mark.parametrize(
    ("mean", "half", "text"),
    [
        (2.5031, 0.012, "2.503 (95% interval 2.491 to 2.515)"),
        (-0.013, 0.01296, "−0.013 (95% interval −0.026 to −0.000)"),
    ],
)
def test_a_mean_and_its_interval_are_given_to_one_place(result, monkeypatch, mean, half, text):
    whole = {"mean_effect": mean, "mean_effect_low": mean - half, "mean_effect_high": mean + half}
    monkeypatch.setattr(sizes, "whole_mask", lambda _: whole)
    assert text in sizes.describe_mean(result)


def test_a_caption_counts_the_features_that_the_atlas_lacks(tmp_path):
    rng, names = np.random.default_rng(0), ["Insula_L", "Insula_R", "Precuneus_L", "Nowhere"]
    table = pd.DataFrame(rng.normal(size=(12, 5)), columns=["x", *names]).assign(subject=range(12))
    fitted = fit(table, features=",".join(names), exposure="x", atlas="aal", method="mua", workers=1)
    assert "but for 1 of the 4 that it lacks" in caption(fitted, tmp_path, layout="atlas")


def test_a_caption_is_adjusted_for_the_other_exposure_too(tmp_path):
    rng = np.random.default_rng(0)
    table = of_images(rng.normal(size=(20, 4, 4, 2)), **{name: rng.normal(size=20) for name in "abc"}).frame()
    both = fit(table, exposure="a,b", confounders="c", method="mua", workers=1)
    assert "adjusted for b, c." in caption(both, tmp_path) and "adjusted for a, c." in caption(
        both.using("b"), tmp_path
    )
