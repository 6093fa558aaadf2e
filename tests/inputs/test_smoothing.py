"""--smooth, against the Gaussian written out."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from sbios_engine import InputError, fit, prepare
from sbios_engine.inputs.readers.registry import reader_of
from sbios_engine.space.mesh import Mesh, Surface
from sbios_engine.store.cohort import Cohort

SD = 1 / 2.35482  # for a FWHM of 1


def stored(folder):
    """(subjects, the whole geometry), with NaN where nothing is stored."""
    cohort = Cohort.open(folder)
    values = cohort.batches(cohort.subjects).read(np.arange(len(cohort.layout.voxels))).T
    return np.array([cohort.layout.grid.volume(cohort.layout.voxels, row, np.nan).ravel() for row in values])


def smoothed(values, distances, fwhm):
    kernel, seen = np.exp(-0.5 * (distances / (fwhm * SD)) ** 2), np.isfinite(values)
    return np.where(seen, np.nan_to_num(values) @ kernel / (seen @ kernel), np.nan)


def test_a_volume_is_smoothed_in_mm_within_each_subjects_mask(tmp_path):
    rng, shape, affine = np.random.default_rng(0), (7, 6, 5), np.diag([2.0, 3, 4, 1])
    values = np.where(rng.random((3, 210)) < 0.2, 0, rng.normal(5, 1, (3, 210)))
    table = pd.DataFrame({"subject": list("abc"), "image": [nib.Nifti1Image(v.reshape(shape), affine) for v in values]})
    mask = np.arange(210) < 120
    options = {"mask": nib.Nifti1Image(mask.reshape(shape).astype("u1"), affine), "out": tmp_path, "workers": 1}
    points = np.argwhere(np.ones(shape)) * [2, 3, 4]
    expected = smoothed(np.where(values == 0, np.nan, values), cdist(points, points), 6)
    prepare(table, **options)
    np.testing.assert_allclose(
        stored(prepare(table, smooth=6, overwrite=True, **options))[:, mask], expected[:, mask], atol=2e-3
    )
    with pytest.raises(InputError, match="prepared with --smooth 6"):
        fit(tmp_path, exposure="intercept", smooth=8)


def test_a_profile_is_smoothed_along_its_own_tract(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 2, 12))
    values[1, 0, 4] = np.nan
    prepare(pd.DataFrame({"subject": list("abc")}), features=values, smooth=3, out=tmp_path, workers=1)
    along = np.r_[:12, 500:512]
    expected = smoothed(values.reshape(3, -1), np.abs(np.subtract.outer(along, along)), 3)
    np.testing.assert_allclose(stored(tmp_path), expected, atol=1e-3)


@pytest.mark.parametrize("fwhm", [3, 7, 15])
def test_a_surface_spreads_a_point_by_the_width_that_is_asked_for(fwhm):
    side = 41
    row, column = np.divmod(np.arange(side**2), side)
    points = 2 * np.c_[0 * row, column + row / 2, row * 0.75**0.5]
    corners = np.flatnonzero((row < side - 1) & (column < side - 1))[:, None]
    faces = np.vstack([np.add(corners, [0, 1, side]), np.add(corners, [1, side + 1, side])])
    wall = row < 2
    mesh, middle = Mesh("sheet", (Surface("L", points, faces, points, 0 * row, wall, points, ""),), False), side**2 // 2
    spike, beyond = reader_of(mesh).blur(fwhm * SD)(np.float32([np.arange(side**2) == middle, wall]))
    variance = spike @ ((points - points[middle]) ** 2).sum(axis=1) / 2 / spike.sum()
    assert variance**0.5 / SD == pytest.approx(fwhm, rel=0.03) and not beyond[~wall].any()
