"""Local damage: how often it is seen where there is none, and where some is planted."""

from dataclasses import replace

import numpy as np
import pytest
from engine.cohorts import model_of, of_images, shared_noise

from sbios_engine.estimate.damage import measure_damage
from sbios_engine.pool import Pool, silent
from sbios_engine.store.batches import Batches, write_batch

N, SHAPE = 40, (14, 14, 10)
X = np.random.default_rng(7).standard_normal(N)


@pytest.fixture(scope="module")
def measure(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damage")
    model, _, _, design = model_of(of_images(shared_noise(N), x=X), folder, method="mua", confounders=None)
    space = model.space

    def measured(images):
        n = len(images)
        own = replace(design, matrix=design.matrix[:n], subjects=design.subjects[:n])
        values = images.reshape(n, -1)[:, space.voxels]
        filled = np.where(np.isnan(values), np.nanmean(values, axis=0), values)
        coefficients, squares, *_ = np.linalg.lstsq(own.matrix, filled)
        fit = replace(model.fits.plain, coefficients=coefficients, residual_sd=np.sqrt(squares / (n - 2)))
        write_batch(folder / "batch", values)
        with Pool(1) as pool:
            batches = Batches((folder / "batch",), (n,), np.arange(n))
            return measure_damage(batches, np.arange(len(space.voxels)), own, fit, space, pool, silent)

    return measured


def white(n, seed):
    return np.random.default_rng(seed).standard_normal((n, *SHAPE))


def long_tailed(n, seed):
    return np.random.default_rng(seed).standard_t(4, (n, *SHAPE))


def smooth(n, seed):
    return shared_noise(n, seed=seed)


@pytest.mark.parametrize("noise", [white, smooth, long_tailed])
@pytest.mark.parametrize("n", [14, N])
def test_clean_cohorts_are_seldom_warned_of(measure, noise, n):
    assert sum(len(measure(noise(n, seed)).flagged) > 0 for seed in range(20)) <= 1


@pytest.mark.parametrize("noise", [white, smooth])
@pytest.mark.parametrize("damaged", [[5], [5, 9, 30]])
def test_twelve_sd_in_a_corner_is_found_there(measure, noise, damaged):
    found = 0
    for seed in range(10):
        images = noise(N, seed)
        images[damaged, :3, :3, :3] -= 12 * images.std()
        images[::4, 8:] = np.nan
        damage = measure(images)
        found += sorted(damage.flagged) == damaged
        assert (np.array(np.unravel_index(damage.space.voxels[damage.position[5]], SHAPE)) < 3).all()
    assert found >= (9 if len(damaged) == 1 else 7)  # all three, and nobody else


def test_the_size_is_in_the_other_images_sd(measure):
    images = white(N, 0)
    images[5, :2, :2, :2] += 12
    damage = measure(1e6 + 1e3 * images)
    assert damage.size[5] == pytest.approx(12, rel=0.2)
    assert damage.warnings()[0].startswith("Subject sub-6 may have local damage: a patch in ")


def test_an_artefact_over_a_fifth_of_the_brain_does_not_pass_for_noise(measure):
    images = white(N, 2)
    images[5, :7, :7, :8] += 12
    assert list(measure(images).flagged) == [5]


def test_what_is_not_local_is_not_damage(measure):
    images = white(N, 1)
    images[3] *= 5
    images[4] += 12
    images[:, :4] += 30 * X[:, None, None, None]
    assert not len(measure(images).flagged)
    assert measure(images[:9]) is None
