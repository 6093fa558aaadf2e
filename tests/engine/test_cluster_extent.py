"""Which voxels a cluster joins and how large it is: skeletons, and area on a mesh."""

import itertools

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats
from scipy.sparse import csgraph
from scipy.spatial import Delaunay
from scipy.spatial.distance import pdist, squareform

from sbios_app.report.methods import methods_text
from sbios_engine import InputError, fit, open_run, permutation_test
from sbios_engine.infer.permutation import Enhancer
from sbios_engine.result.clusters import peak_table
from sbios_engine.space.grid import Grid
from sbios_engine.space.skeleton import is_skeleton

X, Y, Z = np.indices((9, 9, 9))
SHEET = X + Y + Z == 12  # no two of its voxels share a face
RADIUS = np.linalg.norm(np.indices((24, 24, 24)) - 11.5, axis=0)


def slow_tfce(t, touching, sizes, extent):
    """Label the clusters afresh between each pair of heights."""
    total = np.zeros(len(t))
    for signed in (t, -t):
        for low, high in itertools.pairwise([0, *np.sort(signed[signed > 0])]):
            above = signed >= high
            labels = csgraph.connected_components(touching[above][:, above])[1]
            total[above] += np.bincount(labels, sizes[above])[labels] ** extent * (high**3 - low**3) / 3
    return total


def assert_p_by_slow_tfce(test, values, touching, sizes, extent):
    flips = itertools.product([1], *[[1, -1]] * (len(values) - 1))
    maps = [stats.ttest_1samp(values * np.array(signs)[:, None], 0).statistic for signs in flips]
    enhanced = np.array([slow_tfce(t, touching, sizes, extent) for t in maps])
    np.testing.assert_array_equal(test.p_tfce, (enhanced.max(axis=1)[:, None] >= enhanced[0]).mean(axis=0))
    np.testing.assert_allclose(test.t, maps[0], rtol=1e-4)


def fit_volume(mask, n, mean, mm=1.0, **options):
    images = np.float32((np.random.default_rng(0).normal(size=(n, *mask.shape)) + mean) * mask)
    affine = np.diag([mm, mm, mm, 1])
    frame = pd.DataFrame({"subject": range(n), "image": [nib.Nifti1Image(image, affine) for image in images]})
    result = fit(frame, exposure="intercept", method="mua", atlas="none", workers=1, **options)
    return result, images.reshape(n, -1)[:, result.model.space.voxels].astype(float)


@pytest.mark.parametrize(
    ("mask", "mm", "expected"),
    [
        (SHEET, 1, True),
        (SHEET, 2, True),
        (np.isin(X + Y, (8, 9)), 1, True),
        ((X == 4) | (Y == 4), 1, True),
        (abs(RADIUS - 9) < 0.5, 0.2, True),
        (abs(RADIUS - 9) < 1.25, 1, False),  # cortex that is 2.5 mm thick
        (abs(RADIUS - 9) < 0.7, 2, False),
        (abs(RADIUS - 9) < 0.4, 3, False),
        (RADIUS < 9, 1, False),
        (Z == 4, 1, False),
        (Z % 2 == 0, 1, False),
        (np.ones((20, 20, 1), bool), 1, False),
        (np.ones((93, 1, 1), bool), 1, False),
    ],
)
def test_a_skeleton_is_known_by_its_shape(mask, mm, expected):
    assert is_skeleton(Grid.of(mask.shape, np.diag([mm, mm, mm, 1])), np.flatnonzero(mask)) == expected


def test_clusters_on_a_skeleton_join_26_neighbours(tmp_path):
    result, _ = fit_volume(SHEET, 20, 4.0, out=tmp_path)
    assert open_run(tmp_path).clusters()["size"].tolist() == [SHEET.sum()]
    assert permutation_test(tmp_path, permutations=20, workers=1).cluster_mass()["size"].tolist() == [SHEET.sum()]
    assert any("skeleton" in note for note in result.model.remarks.notes) and "26 neighbours" in methods_text(
        result, "1"
    )
    assert result.model.space.components(result.inference.calibration.passing(0.05)).max() == 1
    apart, _ = fit_volume(SHEET, 20, 4.0, connectivity="faces")
    assert len(apart.clusters()) == SHEET.sum() and not any("skeleton" in note for note in apart.model.remarks.notes)


@pytest.mark.parametrize(
    ("mask", "options", "extent"),
    [(SHEET, {}, 1), (SHEET, {"mm": 3, "connectivity": "corners"}, 1), (X + Y + Z < 5, {"connectivity": "26"}, 0.5)],
)
def test_tfce_has_26_neighbours_and_the_exponent_of_the_shape(tmp_path, mask, options, extent):
    _, values = fit_volume(mask, 5, 0.4 * ndimage.gaussian_filter(X - 3.0, 1), out=tmp_path, **options)
    result = permutation_test(tmp_path, workers=1)
    indices = np.column_stack(np.unravel_index(result.model.space.voxels, mask.shape))
    touching = squareform(pdist(indices, "chebyshev")) == 1
    assert_p_by_slow_tfce(result.model.permuted[0], values, touching, np.ones(mask.sum()), extent)
    assert f"(E = {extent}, H = 2)" in methods_text(result, "1")


def test_tfce_and_mass_sum_area_on_an_uneven_mesh(tmp_path):
    rng = np.random.default_rng(0)
    flat = np.float32(rng.random((50, 2)) ** 3 * 40)
    faces, areas, touching = Delaunay(flat).simplices, np.zeros(50), np.zeros((50, 50), bool)
    for face in faces:
        areas[face] += abs(np.linalg.det(flat[face[1:]] - flat[face[0]])) / 6
        touching[np.ix_(face, face)] = True
    nib.freesurfer.write_geometry(tmp_path / "lh.flat", np.column_stack([np.full(50, -20), flat]), faces)
    values = np.float32(rng.normal(size=(5, 50)) + np.select([flat[:, 0] > 20, flat[:, 0] < 1], [9, -1], 0))
    left = [nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row)]) for row in values]
    frame = pd.DataFrame({"subject": range(5), "left": left})
    options = {"exposure": "intercept", "method": "mua", "mesh": str(tmp_path / "lh.flat"), "workers": 1}
    fit(frame, out=tmp_path / "run", **options)
    result = permutation_test(tmp_path / "run", workers=1)
    test, space = result.model.permuted[0], result.model.space
    areas, touching = areas[space.voxels], touching[space.voxels][:, space.voxels]
    assert_p_by_slow_tfce(test, values[:, space.voxels].astype(float), touching, areas, 1)
    assert test.mass[0] == pytest.approx((np.abs(test.t) * areas)[test.clusters == 1].sum(), rel=1e-4)
    tied = np.float32(rng.integers(-3, 4, 50))
    expected = slow_tfce(tied.astype(float), touching, areas, 1).max()
    assert Enhancer.of(space, 4).maxima(tied[None])[0, 1] == pytest.approx(expected, rel=1e-4)
    with pytest.raises(InputError, match="is for volumes"):
        fit(frame, connectivity="corners", **options)


def test_a_peak_on_a_skeleton_is_above_all_26_neighbours():
    result, _ = fit_volume(SHEET, 20, 10.0 * (X + 1), mm=2)
    strength = result.model.space.points()[:, 0] + 0.1 * result.model.space.points()[:, 1]
    assert len(peak_table(result.model.space, np.ones(SHEET.sum(), int), strength, strength, None)) == 1
