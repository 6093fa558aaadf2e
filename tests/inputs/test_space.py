"""The header's space and unit, whether a brain fits the template, and what an atlas or a mask leaves out."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from inputs.makers import AFFINE, GRID, SHAPE, cohort_of, save
from nilearn import datasets

from sbios_engine import Settings, fit
from sbios_engine.inputs.atlases.atlas import load_atlas
from sbios_engine.inputs.atlases.mni import why_not_mni
from sbios_engine.inputs.images.geometry import resample_nearest
from sbios_engine.inputs.survey import survey
from sbios_engine.space.grid import Grid

FSL = np.array([[-4.0, 0, 0, 90], [0, 4, 0, -126], [0, 0, 4, -72], [0, 0, 0, 1]])


def box(code=2):
    return Grid.of((46, 55, 46), FSL, code)


@pytest.fixture(scope="module")
def tissue():
    images = {"brain": datasets.load_mni152_brain_mask(2), "white": datasets.load_mni152_wm_template(2)}

    def on_box(name, scale=(1, 1, 1), shift=(0, 0, 0)):
        image = images[name]
        own = Grid.of(image.shape, nib.affines.from_matvec(np.diag(scale), shift) @ image.affine)
        return resample_nearest(image.get_fdata() > 0.8, own, box(), False)

    return on_box


def test_a_brain_must_fit_the_template_whatever_its_header_claims(tissue):
    assert why_not_mni(box(), tissue("brain")) is why_not_mni(box(), tissue("white")) is None
    assert "Talairach" in why_not_mni(box(3), tissue("brain"))
    assert "smaller" in why_not_mni(box(4), tissue("brain", scale=(0.95, 0.93, 0.88)))
    assert "outside" in why_not_mni(box(4), tissue("brain", shift=(0, 20, 15)))
    atlas = load_atlas(Settings(), box(4), observed=tissue("brain", scale=(0.9, 0.9, 0.9)))
    assert atlas.name == "tiles" and "smaller" in atlas.warnings[0]


def test_the_automatic_atlas_cuts_nothing_and_a_chosen_one_says_what_it_cuts(tissue, tmp_path):
    white = tissue("white")
    mask = save(tmp_path / "white.nii", box().image(white))
    atlas = load_atlas(Settings(mask=mask), box(), observed=white)
    assert np.array_equal(atlas.labels > 0, white) and not atlas.warnings
    chosen = load_atlas(Settings(mask=mask, atlas="aal"), box(), observed=white)
    assert np.array_equal(chosen.labels, np.where(atlas.labels <= 116, atlas.labels, 0))
    assert f"{np.count_nonzero(atlas.labels > 116):,} are outside the atlas" in chosen.warnings[-1]
    assert load_atlas(Settings(), box(), observed=white).labels[white].all()


@pytest.mark.parametrize(("code", "unit", "mm"), [(3, "mm", 1), (1, "micron", 1e-3), (5, "meter", 1e3)])
def test_maps_keep_the_space_and_unit_and_tables_are_in_mm(code, unit, mm):
    values = np.random.default_rng(0).normal(9, 1, (8, *SHAPE))
    images = [nib.Nifti1Image(volume, AFFINE) for volume in [np.ones(SHAPE), *values]]
    for image in images:
        image.set_sform(AFFINE, code)
        image.header.set_xyzt_units(unit)
    result = fit(pd.DataFrame({"image": images[1:]}), exposure="intercept", method="mua", mask=images[0])
    written = result.image("effect")
    assert (written.header["sform_code"], written.header.get_xyzt_units()[0]) == (code, unit)
    np.testing.assert_allclose(written.affine, AFFINE)
    assert result.clusters()["volume_mm3"].sum() == pytest.approx(120 * 12 * mm**3)


def test_masks_that_miss_the_data_are_reported_with_the_overlap(tmp_path):
    data, mask = np.zeros((2, *SHAPE), np.float32)
    data[:4], mask[3:] = 1, 1
    atlas = load_atlas(Settings(mask=save(tmp_path / "mask.nii", mask)), GRID, observed=data > 0)
    assert "33% of the mask has data, and 25% of the data lie in it" in atlas.warnings[0]
    images = [[nib.Nifti1Image(volume, AFFINE) for _ in range(3)] for volume in (data, mask)]
    assert "33% of a typical subject's mask" in survey(cohort_of(*images), Settings()).pairing.warnings[0]
