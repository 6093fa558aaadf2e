"""RLAR's intervals are as wide as the noise makes them, and sharp peaks keep their height."""

import shutil

import numpy as np
import pytest
from engine.cohorts import model_of, of_images, shared_noise
from scipy import special

from sbios_engine import InputError, fit, resume
from sbios_engine.pool import Pool, silent
from sbios_engine.run.chains import open_chains
from sbios_engine.samplers.collapsed.kernel import _draw_reported

SHAPE, N = (14, 14, 10), 60
X = np.linspace(-1.7, 1.7, N)
OPTIONS = {"exposure": "x", "warmup": 100, "draws": 200, "workers": 1}
BALL = np.exp(-((np.moveaxis(np.indices(SHAPE), 0, -1) - (4, 6, 5)) ** 2).sum(-1) / 18)
MODEST = np.where(BALL > 0.3, BALL, 0)


def study(truth, seed=0):
    images = shared_noise(N, SHAPE, seed, sigma=1.5) + np.multiply.outer(X, truth)
    return of_images(images, x=X, z=np.cos(np.arange(N)), unit=np.arange(N) // 2)


def test_the_compiled_draw_is_the_normal_quantile():
    rng, mix = np.random.default_rng(0), np.float32([0.6, -0.8]) / 24
    fields = rng.normal(0, 24, (2, 20000)).clip(-127, 127).astype(np.int8)
    probability, sure = rng.random((2, 20000), np.float32) ** np.float32([[2], [8]])
    drawn, needed = np.empty(20000, np.uint8), special.ndtr(mix @ fields)
    _draw_reported(probability, sure, *fields, mix, drawn)
    either = 1 - (1 - probability) * (1 - sure)
    clear = np.abs(either - needed) > 1e-5
    np.testing.assert_array_equal(drawn[clear], (needed < either)[clear])


@pytest.mark.parametrize("options", [{}, {"groups": "unit"}, {"exposure": "x,z", "indicator": "shared"}])
def test_rlar_varies_far_more_than_under_independent_random_numbers_and_keeps_its_mean(options):
    cohort = study(0.8 * MODEST)
    result = fit(cohort.frame(), atlas=cohort.atlas, **OPTIONS | options)
    inside, draws = result.model.space.region == 0, result.rlar_draws()[..., 0]
    chains_own = np.unpackbits(np.array(result.posterior.draws.delta)[:, :, 0], axis=-1)[..., : len(inside)]
    assert result.selected.any() and draws.std() > 1.5 * chains_own[..., inside].mean(axis=-1).std()
    assert draws.mean() == pytest.approx(result.pip[inside].mean(), abs=0.02)


def test_rlars_interval_holds_the_true_share():
    held = []
    for seed in range(8):
        cohort = study(1.3 * MODEST, seed)
        region = fit(cohort.frame(), atlas=cohort.atlas, **OPTIONS).regions().iloc[0]
        held.append(region["rlar_low"] <= (MODEST[:7] > 0).mean() <= region["rlar_high"])
    assert sum(held) >= 6


@pytest.fixture(scope="module")
def spiky(tmp_path_factory):
    """A smooth effect with a sharp peak on it, and one strong voxel far from both."""
    truth = 1.5 * MODEST
    truth[4, 6, 5], truth[11, 2, 2] = 6, -4
    cohort = study(truth)
    folder = tmp_path_factory.mktemp("spiky")
    return truth, fit(cohort.frame(), atlas=cohort.atlas, effect_size=3, out=folder, **OPTIONS)


def test_sharp_peaks_follow_the_data_in_every_summary(spiky):
    truth, result = spiky
    at = np.flatnonzero(np.abs(truth.ravel()[result.model.space.voxels]) > 3)
    effect, sd = (result.values(name)[at] for name in ("effect", "effect_sd"))
    assert len(at) == 2 and np.allclose(effect, truth.ravel()[result.model.space.voxels][at], rtol=0.06)
    assert (sd < 0.3).all() and (result.pip[at] > 0.99).all() and (result.values("exceedance")[at] > 0.95).all()
    assert not any("sharper" in warning for warning in result.warnings)


def test_the_kept_draws_have_the_maps_mean_and_sd(spiky):
    result = spiky[1]
    chance = result.posterior.draws.following.if_on[0]
    partly = np.flatnonzero((chance > 0.2) & (chance < 0.8))[:20]
    draws = np.array([result.voxel_draws(voxel)[1].ravel() for voxel in partly])
    effect, sd = (result.values(name)[partly] for name in ("effect", "effect_sd"))
    assert len(partly) > 3 and (np.abs(draws.mean(axis=1) - effect) < 0.2 * sd).all()
    np.testing.assert_allclose(draws.std(axis=1), sd, rtol=0.2)


def test_more_draws_need_the_noise_that_is_kept_under_work(spiky, tmp_path):
    folder = shutil.copytree(spiky[1].folder, tmp_path / "run")
    assert not any("noise_fields" in name for name in np.load(folder / "model.npz").files)
    shutil.rmtree(folder / "work")
    with pytest.raises(InputError, match="noise_fields"):
        resume(folder, draws=10)


@pytest.mark.parametrize("apart", [False, True])
def test_the_verdict_fails_chains_that_are_held_apart(tmp_path, apart):
    model, settings, *_ = model_of(study(1.3 * MODEST), tmp_path, confounders="", warmup=100, draws=200)
    with Pool(1) as pool, open_chains(model, settings, pool, silent, None) as chains:
        while not chains.finished:
            if apart:
                chains._state.indicators[0].theta[:, 0] *= -1
                chains._state.indicators[0].step[:] = 0.02
            chains.advance()
        assert (chains.posterior().verdict.level == "not-converged") == apart
