"""p-values and selections, by their rates on images with no effect, and on images with a known one."""

import numpy as np
import pytest
from engine.cohorts import AFFINE, of_images, shared_noise
from scipy import ndimage, stats

from sbios_engine import fit
from sbios_engine.infer import calibration
from sbios_engine.infer.null_maps import NullMixtures
from sbios_engine.space.grid import Grid

SHAPE = (12, 12, 8)
CALIBRATED = {"method": "mua", "select": "calibrated", "noise_model": "fitted", "workers": 1}


def null_cohort(case, seed):
    rng, n = np.random.default_rng(1000 + seed), {"sixteen": 16, "six": 6, "lesions": 150}.get(case, 40)
    images, x = shared_noise(n, SHAPE, seed, sigma=1.7), rng.standard_normal(n)
    if case == "half a view":
        x = np.arange(n) % 2
        images[(x > 0) & (rng.random(n) < 0.7), :6] = np.nan
    elif case == "unequal":
        x = np.arange(n) < 8
        images[x] *= 2
    elif case == "lesions":
        images, x = shared_noise(n, SHAPE, seed) > 1.5, np.exp(x)
    return of_images(images, x=x.astype(float), z=rng.standard_normal(n))


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("sixteen", {}),
        ("sixteen", {"noise_model": "plain"}),
        ("six", {}),
        ("half a view", {}),
        ("unequal", {}),
        ("lesions", {"zeros": "value"}),
        ("one sample", {"exposure": "intercept"}),
        ("shared", {"exposure": "x,z", "indicator": "shared", "method": "collapsed", "warmup": 0, "draws": 1}),
    ],
    ids=str,
)
def test_the_whole_brain_p_holds_its_level_with_no_effect(case, options, monkeypatch):
    monkeypatch.setattr(calibration, "N_MIXTURES", 199)
    cohorts = (null_cohort(case, seed) for seed in range(40))
    results = [fit(c.frame(), atlas=c.atlas, **CALIBRATED | {"exposure": "x"} | options) for c in cohorts]
    p = np.array([result.whole_brain_p for result in results])
    # At a true level of 5%, more than 6 of 40 has a chance of 0.3%.
    assert (p <= 0.05).sum() <= 6
    assert 0.35 < p.mean() < 0.8
    assert all(result.regions()["p_corrected"].min() == result.whole_brain_p for result in results)
    assert not any(result.selected.any() for result in results if result.whole_brain_p > 0.05)


def test_more_is_found_than_voxel_by_voxel_and_little_of_it_is_false():
    ijk, found, false = np.moveaxis(np.indices((20, 20, 12)), 0, -1), [], []
    truth = 0.55 * (((ijk - (6, 7, 6)) ** 2).sum(axis=-1) < 30)
    for seed in range(10):
        x = np.random.default_rng(100 + seed).standard_normal(60)
        cohort = of_images(shared_noise(60, truth.shape, seed) + np.multiply.outer(x, truth), x=x)
        result = fit(cohort.frame(), exposure="x", atlas=cohort.atlas, **CALIBRATED)
        ours, peer = result.image("selected").get_fdata() > 0, result.image("q").get_fdata() <= 0.05
        found.append([ours[truth > 0].mean(), peer[truth > 0].mean()])
        false.append((ours & (truth == 0)).sum() / max(ours.sum(), 1))
        assert not (result.using(alpha=0.01).selected & ~result.selected).any()
    ours, peer = np.mean(found, axis=0)
    assert ours > max(2 * peer, 0.6)
    assert np.mean(false) < 0.08


@pytest.mark.parametrize("m", [4, 20, 96])
def test_mixtures_of_null_maps_are_normal_however_few_the_maps(m):
    nulls = np.random.default_rng(0).standard_t(3, (m, 50)).astype(np.float32)
    z = NullMixtures(nulls, 4000, 1, seed=0).z(slice(None))[:, 0]
    assert stats.kstest(z[:, 0], "norm").pvalue > 0.001
    assert np.mean(abs(z) > stats.norm.isf(0.005)) == pytest.approx(0.01, rel=0.25)


def test_smoothing_and_neighbours_stay_within_the_mask():
    rng, grid = np.random.default_rng(0), Grid.of(SHAPE, AFFINE)
    mask, volume = rng.random(SHAPE) < 0.7, rng.standard_normal(SHAPE)
    voxels = rng.permutation(np.flatnonzero(mask))
    top, bottom = (
        ndimage.gaussian_filter(v * mask, 4 / grid.spacing, mode="constant", truncate=3) for v in (volume, 1.0)
    )
    np.testing.assert_allclose(grid.smoother(voxels, 4)(volume.take(voxels)), (top / bottom).take(voxels), atol=1e-5)
    cross = ndimage.generate_binary_structure(3, 1)
    neighbours = grid.neighbours(voxels)
    around = np.where(neighbours >= 0, volume.take(voxels)[neighbours], 0).sum(axis=1) + volume.take(voxels)
    np.testing.assert_allclose(around, ndimage.convolve(volume * mask, cross * 1.0, mode="constant").take(voxels))
