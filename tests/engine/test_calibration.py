"""p-values and selections, by their rates on images with no effect, and on images with a known one."""

import numpy as np
import pytest
from engine.cohorts import AFFINE, model_of, of_images, shared_noise
from scipy import ndimage, special, stats

from sbios_engine import fit
from sbios_engine.infer import inferring
from sbios_engine.infer.analysis import _histograms, _peak_histograms
from sbios_engine.infer.null_maps import NullMixtures, batches
from sbios_engine.infer.votes import Votes, lengths
from sbios_engine.infer.whole_brain import WholeBrainTest
from sbios_engine.lanes import Scratch
from sbios_engine.run import build
from sbios_engine.space import graph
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


NULL_CASES = {
    "sixteen": ("sixteen", {}),
    "sixteen, plain": ("sixteen", {"noise_model": "plain"}),
    "six": ("six", {}),
    "half a view": ("half a view", {}),
    "unequal": ("unequal", {}),
    "lesions": ("lesions", {"zeros": "value"}),
    "one sample": ("one sample", {"exposure": "intercept"}),
    "joint": ("sixteen", {"exposure": "x,z", "indicator": "shared", "method": "collapsed"}),
}


@pytest.fixture(scope="module")
def null_p(tmp_path_factory):
    """Each case's whole-brain p in 60 cohorts with no effect."""
    found = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inferring, "_CLEARLY_LARGE", 0)  # the first 199 mixtures are enough for these levels
        patch.setattr(build, "fit_blocks", lambda *_: ())
        patch.setattr(build, "effect_sizes", lambda *_: None)
        for number, (name, (case, options)) in enumerate(NULL_CASES.items()):
            options = {"method": "mua", "noise_model": "fitted", "confounders": ""} | options
            cohorts = (null_cohort(case, seed) for seed in range(60 * number, 60 * number + 60))
            models = (model_of(cohort, tmp_path_factory.mktemp("null"), **options)[0] for cohort in cohorts)
            found[name] = np.array([model.inferences[0].whole_brain_p for model in models])
    return found


def test_the_whole_brain_p_holds_its_level_with_no_effect(null_p):
    # Of 480, a true 5% gives over 35 once in a hundred, and a true 10% gives 35 or fewer once in forty.
    assert 10 <= sum((p <= 0.05).sum() for p in null_p.values()) <= 35


@pytest.mark.parametrize("case", NULL_CASES)
def test_no_kind_of_cohort_has_twice_its_share_of_small_p(null_p, case):
    # Of 60, a true 20% gives over 19 once in a hundred, and a true 40% gives 19 or fewer once in eight.
    assert (null_p[case] <= 0.2).sum() <= 19
    assert 0.38 < null_p[case].mean() < 0.8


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


@pytest.mark.parametrize("m", [12, 20, 50])
def test_a_family_holds_its_level_where_all_the_noise_is_one_pattern(m):
    rng, passed = np.random.default_rng(m), []
    for _ in range(40):
        directions = rng.standard_normal((1000, m))
        mixtures = np.abs(directions[:, 0]) / np.sqrt((directions**2).mean(axis=1))
        data = np.abs(rng.standard_t(m, 2000))
        passed.append(WholeBrainTest([mixtures], family=6, null_maps=m).corrected(mixtures, data) <= 0.05)
    assert 0.02 < 1 - (1 - np.mean(passed)) ** 6 < 0.075


def mixed(nulls, directions):
    """(4000 mixtures, directions, p)"""
    mixtures = NullMixtures(nulls, directions, seed=0)
    return np.concatenate([mixtures.z(some, Scratch()) for some in batches(np.arange(4000))], axis=-1).transpose(
        2, 0, 1
    )


@pytest.mark.parametrize(("m", "directions"), [(2, 1), (7, 1), (96, 1), (30, 4), (3, 4)])
def test_mixtures_keep_the_maps_correlation_at_every_voxel_of_a_long_mask(m, directions):
    nulls = np.random.default_rng(0).standard_normal((m, 2)).astype(np.float32) * [1, 1e3]
    z = mixed(np.tile(nulls, 400) * np.repeat([1, -1], 400), directions)
    np.testing.assert_allclose(z[..., 2:400:2], np.broadcast_to(z[..., :1], (4000, directions, 199)), atol=2e-3)
    np.testing.assert_allclose(z[..., 400:], -z[..., :400], atol=2e-3)
    cosine = nulls[:, 0] @ nulls[:, 1] / np.linalg.norm(nulls, axis=0).prod()
    assert np.mean(z[..., 0] * z[..., 1] > 0) == pytest.approx(1 - np.arccos(cosine) / np.pi, abs=0.025)


@pytest.mark.parametrize("m", [4, 20, 96])
def test_mixtures_of_null_maps_are_normal_however_few_the_maps(m):
    nulls = np.random.default_rng(0).standard_t(3, (m, 50)).astype(np.float32)
    z = mixed(nulls, 1)[:, 0]
    assert stats.kstest(z[:, 0], "norm").pvalue > 0.001
    assert np.mean(abs(z) > stats.norm.isf(0.005)) == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize("m", [6, 40])
def test_the_length_of_several_mixtures_is_that_of_a_normal_vector(m):
    nulls = np.random.default_rng(0).standard_t(3, (m, 50)).astype(np.float32)
    squares = (mixed(nulls, 3) ** 2).sum(axis=1)
    assert stats.kstest(squares[:, 0], "chi2", (3,)).pvalue > 0.001
    assert np.mean(squares > stats.chi2.isf(0.01, 3)) == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize(("directions", "one_sided"), [(1, False), (1, True), (3, False)])
def test_sixteen_maps_at_once_score_as_each_does_alone_and_have_scipys_peaks(directions, one_sided):
    shape, voxels = (9, 8, 7), np.arange(9 * 8 * 7)
    grid, z = Grid.of(shape, np.eye(4)), 2 * np.random.default_rng(0).standard_normal((directions, 504, 16), np.float32)
    votes = Votes(grid.smoother(voxels, 2.5), 2.5, 0.3, one_sided)
    scores = votes.scores(z, lengths(z, Scratch()), Scratch())
    np.testing.assert_allclose(scores.T, [votes.score(z[..., lane]) for lane in range(16)], atol=1e-4)
    volumes, cross = scores.T[:11].reshape(-1, *shape), ndimage.generate_binary_structure(3, 1)[None]
    tops = volumes[ndimage.maximum_filter(volumes, footprint=cross, mode="nearest") == volumes]

    def histogram(values):
        return np.histogram(values.clip(0), np.arange(1537) / 32)[0]

    np.testing.assert_array_equal(_peak_histograms(scores, grid.neighbours(voxels))[:11].sum(axis=0), histogram(tops))
    np.testing.assert_array_equal(_histograms(scores, voxels % 3 == 0)[5], histogram(scores[voxels % 3 > 0, 5]))


def test_the_compiled_votes():
    z = np.linspace(-30, 30, 6001, dtype=np.float32)[None]
    expected = z + 5 * np.sign(z) * special.expit(2.5 * (abs(z) - 2.5)) + 0.3 * z.clip(-3, 3)
    np.testing.assert_allclose(Votes(np.copy, 2, 0.3, one_sided=True).score(z)[z[0] != 0], expected[z != 0], atol=2e-4)


@pytest.mark.parametrize(("sigma", "error"), [(2, 0.1), (3.2, 0.05), (5, 0.06)])
@pytest.mark.parametrize(("shape", "spacing"), [((30, 33, 28), 1), ((40, 41, 1), 1), ((30, 30, 9), (1, 1, 4))])
def test_wide_smoothing_on_cells_is_nearly_gaussian(shape, spacing, sigma, error):
    rng, grid = np.random.default_rng(0), Grid.of(shape, np.diag([*np.broadcast_to(spacing, 3), 1]))
    mask, volume = rng.random(shape) < 0.9, ndimage.gaussian_filter(rng.standard_normal(shape), 1.5)
    top, bottom = (ndimage.gaussian_filter(v * mask, sigma / grid.spacing, mode="constant") for v in (volume, 1.0))
    smooth = grid.smoother(np.flatnonzero(mask), sigma)
    assert np.std(smooth(volume[mask]) - (top / bottom)[mask]) < error * np.std((top / bottom)[mask])
    np.testing.assert_allclose(smooth(np.ones(mask.sum())), 1, rtol=1e-5)


def test_diffusion_by_a_short_series_is_nearly_the_repeated_mean():
    ring = np.arange(200)
    edges = graph.edges(np.column_stack([np.tile(ring, 2), np.r_[ring + 1, ring + 7] % 200]), np.eye(200))
    touching = (edges.toarray() > 0) + np.eye(200)
    maps = np.random.default_rng(0).standard_normal((3, 200))
    for steps in (1, 5, 58):
        expected = maps @ np.linalg.matrix_power(touching / touching.sum(axis=1), steps)
        np.testing.assert_allclose(graph.diffuse(edges, maps, steps), expected, atol=0.01)


def test_smoothing_and_neighbours_stay_within_the_mask():
    rng, grid = np.random.default_rng(0), Grid.of(SHAPE, AFFINE)
    mask, volume = rng.random(SHAPE) < 0.7, rng.standard_normal(SHAPE)
    voxels = rng.permutation(np.flatnonzero(mask))
    top, bottom = (
        ndimage.gaussian_filter(v * mask, 3.6 / grid.spacing, mode="constant", truncate=3) for v in (volume, 1.0)
    )
    np.testing.assert_allclose(grid.smoother(voxels, 3.6)(volume.take(voxels)), (top / bottom).take(voxels), atol=1e-5)
    cross = ndimage.generate_binary_structure(3, 1)
    neighbours = grid.neighbours(voxels)
    around = np.where(neighbours >= 0, volume.take(voxels)[neighbours], 0).sum(axis=1) + volume.take(voxels)
    np.testing.assert_allclose(around, ndimage.convolve(volume * mask, cross * 1.0, mode="constant").take(voxels))
