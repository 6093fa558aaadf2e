"""The NumPy equations against independent answers, and the compiled kernel against the NumPy equations."""

import copy
import itertools

import numpy as np
import pytest
from engine.cohorts import finite_gradient, model_of, toy
from scipy import special, stats

from sbios_engine.pool import Pool
from sbios_engine.samplers.collapsed import equations as maths
from sbios_engine.samplers.collapsed import sampler as collapsed
from sbios_engine.samplers.interface import BETA, BETA2, P_BETA, P_BETA2, Sums
from sbios_engine.samplers.noise import fill_uniform, normals, stream


def tiny_target(p=6, size=3, seed=0, share_aside=0.0):
    rng = np.random.default_rng(seed)
    q, h, z = np.linalg.qr(rng.standard_normal((p, size)))[0], rng.uniform(0.5, 1, p), rng.normal(1, 1.5, p)
    return maths.Target(
        q, h, z, q.T @ (h * z), rng.uniform(0.5, 3, size), rng.uniform(0.1, 1, size), share_aside * z, share_aside * h
    )


def conditional(target, delta):
    """Precision and mean of θ given δ, with G formed in full."""
    g = target.vectors.T @ np.diag(target.information * delta) @ target.vectors
    precision = g @ np.diag(1 / target.score_variance) @ g + np.diag(target.prior_precision)
    return precision, np.linalg.solve(precision, g @ (target.score / target.score_variance))


def test_gradient_against_finite_differences():
    target, delta, theta = tiny_target(share_aside=0.4), np.array([1, 0, 1, 1, 0, 1]), np.array([0.3, -1.0, 2.0])

    def log_density(theta):
        mean = target.vectors.T @ (
            target.information * np.where(delta, target.mean + target.vectors @ theta, target.excess)
        )
        likelihood = stats.norm.logpdf(target.score, mean, np.sqrt(target.score_variance)).sum()
        return likelihood + stats.norm.logpdf(theta, 0, target.prior_precision**-0.5).sum()

    np.testing.assert_allclose(maths.gradient(target, theta, delta), finite_gradient(log_density, theta), atol=1e-6)


def test_indicator_probability_against_enumeration():
    first, second = tiny_target(), tiny_target(seed=1)
    thetas, prior = [np.array([1.0, -2, 0.5]), np.array([0.2, 1, 1])], np.linspace(0.1, 0.7, 6)
    states = np.array(list(itertools.product((0, 1), repeat=6)))
    weights = stats.bernoulli.pmf(states, prior).prod(axis=1)
    for target, theta in zip((first, second), thetas, strict=True):
        weights *= stats.norm.pdf(target.z, states * (target.vectors @ theta), target.information**-0.5).prod(axis=1)
    probability = maths.indicator_probability([first, second], thetas, np.log(prior / (1 - prior)))
    np.testing.assert_allclose(probability, weights @ states / weights.sum())


@pytest.mark.parametrize("step", [0.1, 0.5, 1.0])
def test_the_step_is_exact_when_the_preconditioner_is_the_precision(step):
    target, delta = tiny_target(), np.array([1, 1, 0, 1, 0, 1])
    precision, mean = conditional(target, delta)
    whiten = np.linalg.inv(np.linalg.cholesky(precision))

    def move(theta, noise):
        return maths.langevin_step(target, theta, delta, whiten, step, noise)

    # The step is linear, so its effect on a mean and a covariance can be had exactly.
    np.testing.assert_allclose(move(mean, np.zeros(3)), mean)
    drift, spread = move(mean + np.eye(3), np.zeros(3)) - mean, move(mean, np.eye(3)) - mean
    covariance = np.linalg.inv(precision)
    np.testing.assert_allclose(drift.T @ covariance @ drift + spread.T @ spread, covariance, atol=1e-12)


def test_the_preconditioner_is_the_expected_precision():
    target, probability = tiny_target(), np.linspace(0.2, 0.9, 6)
    states = np.array(list(itertools.product((0, 1), repeat=6)))
    weights = stats.bernoulli.pmf(states, probability).prod(axis=1)
    expected = sum(weight * conditional(target, delta)[0] for weight, delta in zip(weights, states, strict=True))
    whiten = maths.whitener(target, probability)
    np.testing.assert_allclose(np.linalg.inv(whiten.T @ whiten), expected, atol=1e-6)


def test_the_implied_signal_against_enumeration():
    target, prior, eigenvalues = tiny_target(), np.linspace(0.1, 0.9, 6), np.array([3.0, 2, 1])
    q, h, states = target.vectors, target.information, np.array(list(itertools.product((0, 1), repeat=6)))
    each = [(q.T @ np.diag(h * delta) @ q) ** 2 @ eigenvalues for delta in states]
    expected = stats.bernoulli.pmf(states, prior).prod(axis=1) @ each
    np.testing.assert_allclose(maths.implied_signal(q, eigenvalues, h, prior), expected)


def test_prior_variances_separate_null_blocks_from_an_active_one():
    rng, signal = np.random.default_rng(0), [np.geomspace(30, 0.3, 80)] * 20
    truth = [0.0] * 19 + [50.0]
    scores = [rng.normal(0, np.sqrt(1 + sigma2 * s)) for sigma2, s in zip(truth, signal, strict=True)]
    found = maths.prior_variances(scores, [np.ones(80)] * 20, signal)
    assert found[:-1].max() < 0.05
    assert found[-1] == pytest.approx(50, rel=0.4)


@pytest.mark.parametrize(
    "options",
    [{"prior_inclusion": 0.3}, {}, {"exposure": "x,z", "confounders": "", "indicator": "shared", "chains": 3}],
)
def test_the_compiled_kernel_follows_the_equations(tmp_path, options):
    model, settings, *_ = model_of(toy(), tmp_path, warmup=10, **options)
    assert (model.inferences[0].prior_mean is None) == ("prior_inclusion" in options)
    least = collapsed.LEAST_EFFECT if model.inferences[0].prior_mean else 0
    chains, p = settings.n_chains, len(model.fits.coverage)
    with Pool(1) as pool:
        sampler = collapsed.Collapsed(model, settings, pool)
        state, sums = sampler.initial_state(), Sums.zeros(model, chains, 0)
        sampler.advance(state, 0, np.zeros(10, bool), sums)
        before = copy.deepcopy(state.indicators[0])
        steps = sampler.advance(state, 10, np.array([False, True, True]), sums)

    theta, unmix = before.theta.astype(float), np.linalg.inv(model.inferences[0].factor)
    noise = normals(stream(0, collapsed._NORMALS, 0), 10, 3, theta.size).reshape(3, *theta.shape)
    uniform = np.empty((3, chains, p), np.float32)
    fill_uniform(stream(0, collapsed._UNIFORMS, 0), 10 * chains * p, uniform.reshape(-1))
    expected, used = Sums.zeros(model, chains, 0), 0
    for b, (block, functions) in enumerate(zip(model.basis.blocks, model.basis.slices, strict=True)):
        targets, size = [row[b] for row in sampler.targets[0]], len(block.eigenvalues)
        whiteners, used = before.whiteners[:, used : used + size**2].reshape(-1, size, size), used + size**2
        for s in range(3):
            now = theta[..., functions]
            probability = maths.indicator_probability(
                targets, list(now), special.logit(model.inferences[0].prior[block.voxels]), least
            )
            delta = uniform[s, :, block.voxels] < probability
            np.testing.assert_array_equal(steps.delta[0, s, :, block.voxels], delta)
            np.testing.assert_allclose(steps.theta[s, ..., functions], np.einsum("ef,fcl->cel", unmix, now), atol=1e-4)
            if s:
                beta = np.einsum("ef,fcp->ecp", unmix, now @ block.vectors.T + [[target.mean] for target in targets])
                expected.inclusion[0, :, block.voxels] += probability
                moments = {P_BETA: probability * beta, P_BETA2: probability * beta**2, BETA: beta, BETA2: beta**2}
                for row, value in moments.items():
                    expected.effect[:, row, :, block.voxels] += value
            for e, target in enumerate(targets):
                step = before.step[e, b]
                now[e] = maths.langevin_step(target, now[e], delta, whiteners[e], step, noise[s, e, :, functions])
    np.testing.assert_allclose(state.indicators[0].theta, theta, atol=2e-4)
    np.testing.assert_allclose(sums.inclusion, expected.inclusion, atol=1e-4)
    np.testing.assert_allclose(sums.effect, expected.effect, atol=1e-4)
    np.testing.assert_array_equal(state.indicators[0].step, before.step)


def test_the_step_size_is_the_inverse_top_eigenvalue(tmp_path):
    model, settings, *_ = model_of(toy(), tmp_path, prior_inclusion=0.9, beta_variance=1.0)
    with Pool(1) as pool:
        sampler = collapsed.Collapsed(model, settings, pool)
        state, sums = sampler.initial_state(), Sums.zeros(model, 4, 0)
        sampler.advance(state, 0, np.zeros(1, bool), sums)
        chains = state.indicators[0]
        chains.whiteners *= 2  # so that the cap of 0.5 does not bind
        start = chains.theta.copy()
        for _ in range(60):
            chains.theta[:] = start
            delta = sampler.advance(state, 30, np.zeros(1, bool), sums).delta[0, 0]
    target, block = sampler.targets[0][0][0], model.basis.blocks[0]
    whiten = chains.whiteners[0, : len(block.eigenvalues) ** 2].reshape(len(block.eigenvalues), -1)
    top = max(np.linalg.eigvalsh(whiten @ conditional(target, d[block.voxels])[0] @ whiten.T)[-1] for d in delta)
    assert chains.step[0, 0] == pytest.approx(1 / top, rel=0.02)


def test_with_every_voxel_active_the_chain_has_the_closed_form(tmp_path):
    model, settings, *_ = model_of(toy(missing=0), tmp_path, prior_inclusion=1 - 1e-15, beta_variance=0.02, chains=8)
    with Pool(1) as pool:
        sampler = collapsed.Collapsed(model, settings, pool)
        state, sums = sampler.initial_state(), Sums.zeros(model, 8, 0)
        for iteration in range(0, 3300, 10):
            sampler.advance(state, iteration, np.full(10, iteration >= 300), sums)
    mean, square = sums.effect[0, [P_BETA, P_BETA2]].sum(axis=1) / (8 * 3000)
    for block, target in zip(model.basis.blocks, sampler.targets[0][0], strict=True):
        precision, centre = conditional(target, 1.0)
        q = block.vectors / model.inferences[0].factor[0, 0]
        sd = np.sqrt(np.diag(q @ np.linalg.inv(precision) @ q.T))
        np.testing.assert_allclose(mean[block.voxels], q @ centre, atol=0.06 * sd.mean())
        np.testing.assert_allclose(np.sqrt(square - mean**2)[block.voxels], sd, rtol=0.04)
