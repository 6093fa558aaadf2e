"""Each step of the paper's samplers, against its density written out subject by subject."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
from engine.cohorts import finite_gradient, model_of, of_images, toy
from scipy import ndimage, special, stats

from sbios_engine import RunError, fit, prepare
from sbios_engine.ledger import Ledger
from sbios_engine.pool import Pool, silent
from sbios_engine.samplers.interface import Sums
from sbios_engine.samplers.published import full_pass as published_pass
from sbios_engine.samplers.published import sampler as published
from sbios_engine.samplers.published import workspace as projected
from sbios_engine.samplers.published.gibbs import draw_variance
from sbios_engine.samplers.published.kernel import BETA_PRIOR, ETA_PRIOR, GAMMA_PRIOR, NOISE
from sbios_engine.samplers.published.workspace import Workspace

VARIANCES = {NOISE: 0.7, BETA_PRIOR: 0.05, GAMMA_PRIOR: 0.02, ETA_PRIOR: 0.3}


@pytest.fixture
def make(tmp_path, monkeypatch):
    """A sampler in a generic state. Its noise is the constant `noise[0]`, so that a draw shows its mean and sd."""
    noise = [0.0]
    for module in (published, published_pass):
        monkeypatch.setattr(module, "normals", lambda _, __, *shape: np.full(shape, noise[0], np.float32))
    monkeypatch.setattr(projected, "_SLAB_VALUES", 100)

    def make(method="sbios0", **options):
        cohort = toy(n=40, shape=(6, 6, 1), peak=0.2)
        cohort.labels[:] = 1
        if "variant" in options:
            cohort.images -= 19
            cohort.covariates["x"] = cohort.covariates["x"] / 2 - 24
            # Its first pass draws the variances, which the tests need to know. Each is told by its prior.
            options |= {f"prior_{name}": (column + 1, 1) for column, name in enumerate(("y", "beta", "gamma", "eta"))}
            monkeypatch.setattr(published, "draw_variance", lambda _, prior, *__: np.full(2, VARIANCES[prior[0] - 1]))
        if method != "bios":
            options = {"subsample": 40, "step_a": 0.01} | options
        model, settings, stored, design = model_of(cohort, tmp_path, method=method, **options)
        rows = stored.layout.rows_of(model.space.voxels)
        workspace = Workspace(tmp_path / "work", Ledger(tmp_path, "run"), stored.batches(design.subjects), rows, design)
        sampler = published.Published(model, settings, Pool(1), workspace, silent)
        state = sampler.initial_state()
        state.variances[:] = [VARIANCES[column] for column in range(4)]
        state.delta[:] = np.random.default_rng(1).random(state.delta.shape) < 0.6
        q, n_exposures = model.basis.blocks[0].vectors.astype(float), model.terms.n_exposures
        active = state.delta[[model.indicator_of(e) for e in range(n_exposures)]].swapaxes(0, 1)
        state.coefficients[:, :n_exposures] = (state.theta @ q.T * active) @ q
        y = (cohort.at(model) - model.fits.plain.coefficients[-1]) / model.fits.plain.image_sd
        w = design.matrix[:, :-1] / design.matrix[:, :-1].std(axis=0)
        if settings.variant == "authors":
            y, w = cohort.at(model), cohort.covariates[["x", "z"]].to_numpy()
        sums = Sums.zeros(model, settings.n_chains, w.shape[1] - n_exposures)
        return SimpleNamespace(
            sampler=sampler, state=state, sums=sums, model=model, q=q, y=y, w=w, active=active, noise=noise,
            eigenvalues=model.basis.blocks[0].eigenvalues,
        )  # fmt: skip

    return make


def step(case, noise=0.0):
    case.noise[0], state = noise, copy.deepcopy(case.state)
    case.sums.fade(0)
    case.sampler.advance(state, 0, np.ones(1, bool), case.sums)
    return state


def log_likelihood(case, y, effects, gamma):
    """Of the projected images `y` (n, L), given β·δ (E, p) and θ_γ (m, L)."""
    return stats.norm.logpdf(y, case.w @ np.vstack([effects @ case.q, gamma]), np.sqrt(VARIANCES[NOISE])).sum()


def log_prior(case, theta, column):
    return stats.norm.logpdf(theta, 0, np.sqrt(VARIANCES[column] * case.eigenvalues)).sum()


def theta_density(case, c):
    shape = case.state.theta[c].shape

    def log_density(flat):
        theta, gamma = flat.reshape(shape), case.state.coefficients[c, shape[0] :]
        effects = theta @ case.q.T * case.active[c]
        return log_likelihood(case, np.nan_to_num(case.y) @ case.q, effects, gamma) + log_prior(case, theta, BETA_PRIOR)

    return log_density


def mode_and_precision(log_density, size):
    """Of a Gaussian density, by finite differences."""
    at_zero = finite_gradient(log_density, np.zeros(size), 0.1)
    precision = np.array([at_zero - finite_gradient(log_density, unit, 0.1) for unit in np.eye(size)])
    return np.linalg.solve(precision, at_zero), precision


SEVERAL = [{}, {"exposure": "x,sex"}, {"exposure": "x,sex", "indicator": "shared"}]


@pytest.mark.parametrize("options", SEVERAL)
def test_the_sgld_step(make, options):
    case, tau = make(**options), 0.01 * 11**-0.55
    quiet, noisy = step(case), step(case, 1.0)
    for c in range(2):
        theta = case.state.theta[c].ravel().astype(float)
        expected = theta + tau / 2 * finite_gradient(theta_density(case, c), theta)
        np.testing.assert_allclose(quiet.theta[c].ravel(), expected, atol=1e-5)
    np.testing.assert_allclose(noisy.theta - quiet.theta, np.sqrt(tau), atol=1e-5)


def test_the_authors_step_scales_the_prior_too_and_takes_the_data_as_they_are(make):
    case, tau = make(variant="authors"), 0.01 * 11**-0.35
    theta = case.state.theta[0].ravel().astype(float)
    expected = theta + tau / 2 * finite_gradient(theta_density(case, 0), theta)
    np.testing.assert_allclose(step(case).theta[0].ravel(), expected, atol=1e-5)
    case = make(variant="authors", subsample=10)
    case.state.delta[:] = 0  # which leaves the prior alone
    pull = tau / 2 * finite_gradient(lambda theta: log_prior(case, theta, BETA_PRIOR), theta)
    np.testing.assert_allclose(step(case).theta[0].ravel(), theta + 40 / 10 * pull, atol=1e-5)


def test_the_authors_first_step_is_their_own_and_the_schedule_follows(make):
    case = make(variant="authors", step_a=1e-4)
    steps = case.sampler.advance(case.state, 0, np.ones(3, bool), case.sums).scalars[:, 0, -1]
    np.testing.assert_allclose(steps, [0.001, 1e-4 * 12**-0.35, 1e-4 * 13**-0.35])


def test_the_authors_draw_gamma_and_then_an_indicator_that_ignores_the_data_where_it_is_off(make):
    case = make(variant="authors", prior_inclusion=0.3)
    after, on, y = step(case), case.state.delta[0, 0] == 1, np.nan_to_num(case.y)
    effects = after.theta[0] @ case.q.T * on

    def log_density(gamma):
        return log_likelihood(case, y @ case.q, effects, gamma) + log_prior(case, gamma, GAMMA_PRIOR)

    gamma = mode_and_precision(log_density, len(case.eigenvalues))[0]
    np.testing.assert_allclose(after.coefficients[0, 1], gamma, atol=1e-5)
    rest = y - np.outer(case.w[:, 1], gamma @ case.q.T)
    means = (0, np.outer(case.w[:, 0], effects))
    logs = [stats.norm.logpdf(rest, mean, np.sqrt(VARIANCES[NOISE])).sum(axis=0) for mean in means]
    np.testing.assert_array_equal(case.sums.inclusion[0], after.delta[0])

    drawn = []
    for key in range(1500):
        case.sampler._fixed = case.sampler._fixed._replace(key=published.stream(key, 0))
        state = copy.deepcopy(case.state)
        state.design_sums, state.voxel_sums, state.variances = after.design_sums, after.voxel_sums, after.variances
        state.subsample_sums, state.subsample_grams = after.subsample_sums, after.subsample_grams
        case.sampler._iterate(state, 0, np.zeros_like(state.coefficients), False, case.sums)
        drawn.append(state.delta[0, 0])
    shares = np.mean(drawn, axis=0)
    np.testing.assert_allclose(shares, special.expit(logs[1] - logs[0] + special.logit(0.3)), atol=0.05)
    assert shares[~on].mean() == pytest.approx(0.3, abs=0.015)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_the_authors_sbiosimp_moves_gamma_by_a_langevin_step(make, noise):
    case, tau = make("sbiosimp", variant="authors"), 0.01 * 11**-0.35
    after, before = step(case, noise), case.state.coefficients[0, 1].astype(float)
    fitted = case.w @ np.vstack([case.state.theta[0] @ case.q.T * case.active[0], before @ case.q.T])
    y = np.where(np.isnan(case.y), fitted + noise * np.sqrt(VARIANCES[NOISE]), case.y) @ case.q
    effects = after.theta[0] @ case.q.T * case.active[0]

    def log_density(gamma):
        return log_likelihood(case, y, effects, gamma) + log_prior(case, gamma, GAMMA_PRIOR)

    expected = before + tau / 2 * finite_gradient(log_density, before) + noise * np.sqrt(tau)
    np.testing.assert_allclose(after.coefficients[0, 1], expected, atol=1e-5)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_the_authors_pass_imputes_with_eta_at_0_and_draws_the_other_variances(make, monkeypatch, noise):
    case, drawn = make("sbiosimp", variant="authors"), []

    def same_variance(_, prior, count, squares):
        drawn.append((prior[0] - 1, squares[1]))
        return np.full(2, VARIANCES[prior[0] - 1])

    monkeypatch.setattr(published, "draw_variance", same_variance)
    case.noise[0], q, w, missing = noise, case.q, case.w, np.isnan(case.y)
    theta, gamma = case.state.theta[1], case.state.coefficients[1, 1:]
    fitted = w @ np.vstack([theta @ q.T * case.active[1], gamma @ q.T])
    y = np.where(missing, fitted + noise * np.sqrt(VARIANCES[NOISE]), case.y)
    for number in range(3):
        drawn.clear()
        case.sampler.full_pass(case.state, 100 * number)
        expected = [
            (NOISE, (((y - fitted) @ q) ** 2).sum()),
            (BETA_PRIOR, (theta**2 / case.eigenvalues).sum()),
            (GAMMA_PRIOR, (gamma**2 / case.eigenvalues).sum()),
        ]
        np.testing.assert_allclose(drawn, expected, rtol=1e-3)
        np.testing.assert_allclose(case.state.design_sums[1], w.T @ y @ q, atol=2e-3)
        np.testing.assert_allclose(case.state.voxel_sums[1, 0], w[:, 0] @ y, atol=2e-3)
    drawn.clear()
    case.sampler.advance(case.state, 301, np.ones(5, bool), case.sums)
    assert not drawn


def test_subsamples_come_from_one_shuffled_batch_and_are_unbiased(make):
    case = make(subsample=5, batch_size=10, eta_every=1000, chains=8)
    batches = case.sampler._batches
    assert sorted(np.concatenate(batches)) == list(range(40)) != np.concatenate(batches).tolist()
    shared = SimpleNamespace(subsample=5, batches=batches, schedule=np.arange(8) % 4)
    members = published_pass._subsamples(shared, 2, np.random.default_rng(0))
    assert all(len(set(row) & set(batches[t % 4])) == 5 for chain in members for t, row in enumerate(chain))
    case.sampler.full_pass(case.state, 0)
    full, draws = case.w[:, 0] @ np.nan_to_num(case.y) @ case.q, case.state.subsample_sums[:, :, 0]
    assert draws.std(axis=(0, 1)).min() > 1
    assert (np.abs(draws.mean(axis=(0, 1)) - full) < 4 * draws.std(axis=(0, 1)) / np.sqrt(8000)).all()
    np.testing.assert_allclose(case.state.subsample_grams.mean(axis=(0, 1, 2))[0], case.w[:, 0] @ case.w, atol=1)


@pytest.mark.parametrize("options", SEVERAL)
def test_the_indicators_conditional(make, options):
    case = make(prior_inclusion=0.3, **options)
    after, model = step(case), case.model
    groups = [model.indicator_of(e) for e in range(model.terms.n_exposures)]
    beta, gamma = after.theta[0] @ case.q.T, case.state.coefficients[0, len(groups) :] @ case.q.T
    delta = case.state.delta[:, 0].copy()
    for g in range(len(delta)):
        logs = []
        for value in (0, 1):
            delta[g] = value
            mean = case.w @ np.vstack([beta * delta[groups], gamma])
            logs.append(stats.norm.logpdf(np.nan_to_num(case.y), mean, np.sqrt(VARIANCES[NOISE])).sum(axis=0))
        expected = special.expit(logs[1] - logs[0] + special.logit(0.3))
        np.testing.assert_allclose(case.sums.inclusion[g, 0], expected, atol=1e-4)
        delta[g] = after.delta[g, 0]


def test_the_confounders_conditional(make):
    case = make()
    for noise in (0.0, 1.0):
        after = step(case, noise)
        effects = after.theta[0] @ case.q.T * after.delta[0, 0]

        def log_density(gamma, effects=effects):
            y = np.nan_to_num(case.y) @ case.q
            return log_likelihood(case, y, effects, gamma) + log_prior(case, gamma, GAMMA_PRIOR)

        mode, precision = mode_and_precision(log_density, len(case.eigenvalues))
        np.testing.assert_allclose(after.coefficients[0, 1], mode + noise * np.diag(precision) ** -0.5, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"exposure": "x,sex"}, {"variant": "authors"}], ids=str)
def test_bios_draws_theta_from_its_full_conditional(make, options):
    case = make("bios", **options)
    start, size = case.state.theta[0].astype(float), len(case.eigenvalues)

    def log_density(first):
        theta = np.vstack([first, start[1:]])
        if "variant" in options:
            return theta_density(case, 0)(theta.ravel())
        maps = np.vstack([theta @ case.q.T * case.active[0], case.state.coefficients[0, len(theta) :] @ case.q.T])
        likelihood = stats.norm.logpdf(np.nan_to_num(case.y), case.w @ maps, np.sqrt(VARIANCES[NOISE])).sum()
        return likelihood + log_prior(case, first, BETA_PRIOR)

    mode, precision = mode_and_precision(log_density, size)
    np.testing.assert_allclose(step(case).theta[0, 0], mode, atol=1e-5)
    spread = np.array([step(case, np.resize(unit, case.state.coefficients.size)).theta[0, 0] for unit in np.eye(size)])
    np.testing.assert_allclose((spread - mode).T @ (spread - mode), np.linalg.inv(precision), atol=1e-5)


def test_bios_does_not_run_away_on_smooth_noise():
    rng, shape = np.random.default_rng(0), (20, 20, 10)
    noise = ndimage.gaussian_filter(rng.normal(size=(600, *shape)), (0, 1.7, 1.7, 1.7), mode="wrap")
    x, truth = rng.normal(size=600), 0.4 * np.exp(-((np.moveaxis(np.indices(shape), 0, -1) - 7) ** 2).sum(-1) / 40)
    cohort = of_images(noise / noise.std() + 0.15 * rng.normal(size=noise.shape) + np.multiply.outer(x, truth), x=x)
    result = fit(cohort.frame(), exposure="x", method="bios", chains=1, warmup=200, draws=100)
    assert np.corrcoef(result.image("effect").get_fdata().ravel(), truth.ravel())[0, 1] > 0.8


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_the_full_pass_draws_eta_then_imputes_and_every_sum_sees_both(make, monkeypatch, noise):
    case, drawn = make("sbiosimp"), []
    monkeypatch.setattr(published, "draw_variance", lambda _, __, *seen: drawn.append(seen) or np.ones(2))
    case.noise[0] = noise
    for iteration in (0, 100):
        case.sampler.full_pass(case.state, iteration)
    q, w, missing = case.q, case.w, np.isnan(case.y)
    assert missing.sum() > 100
    for c in range(2):
        fitted = w @ np.vstack([case.state.theta[c] @ q.T * case.active[c], case.state.coefficients[c, 1:] @ q.T])
        jitter = noise * np.sqrt(VARIANCES[NOISE])
        y = np.where(missing, fitted + jitter, case.y)
        # η and the projected residual are jointly normal: condition one on the other.
        prior = VARIANCES[ETA_PRIOR] * case.eigenvalues
        gain = prior / (prior + VARIANCES[NOISE])
        eta = (y - fitted) @ q * gain + noise * np.sqrt(prior - gain * prior)
        y = np.where(missing, fitted + eta @ q.T + jitter, case.y)
        np.testing.assert_allclose(case.state.design_sums[c], w.T @ (y @ q - eta), atol=1e-3)
        np.testing.assert_allclose(case.state.voxel_sums[c, 0], w[:, 0] @ (y - eta @ q.T), atol=1e-3)
        np.testing.assert_allclose(case.state.subsample_sums[7, c, 0], w[:, 0] @ (y @ q - eta), atol=1e-3)
        (count, residual_squares), (eta_count, eta_squares) = drawn
        assert count == eta_count == eta.size
        assert residual_squares[c] == pytest.approx((((y - fitted) @ q - eta) ** 2).sum(), rel=1e-4)
        assert eta_squares[c] == pytest.approx((eta**2 / case.eigenvalues).sum(), rel=1e-4)


def test_the_prior_variances_see_their_own_coefficients(make, monkeypatch):
    case, drawn = make(prior_beta="1,2", prior_gamma="3,4", confounders="z,sex"), []
    monkeypatch.setattr(published, "draw_variance", lambda _, *seen: drawn.append(seen) or np.ones(2))
    after = step(case)
    for (prior, count, squares), expected, theta in zip(
        drawn, [(1, 2), (3, 4)], [after.theta, after.coefficients[:, 1:]], strict=True
    ):
        assert (prior, count) == (expected, theta[0].size)
        np.testing.assert_allclose(squares, (theta**2 / case.eigenvalues).sum(axis=(1, 2)), rtol=1e-4)


def test_a_variance_is_inverse_gamma():
    draws = draw_variance(np.random.default_rng(0), (2.0, 3.0), 10, np.full(20_000, 8.0))
    assert stats.kstest(draws, stats.invgamma(7, scale=7).cdf).pvalue > 0.01


def test_imputation_removes_the_shrinkage_of_zero_filling():
    def patchy_effect(method, missing):
        cohort = toy(n=400, missing=missing, smooth=0.3)
        options = {"exposure": "x", "confounders": "z", "warmup": 600, "draws": 200, "eta_every": 20, "rho": 8}
        effect = fit(cohort.frame(), method=method, atlas=cohort.atlas, **options).image("effect").get_fdata()
        return effect[(cohort.truth > 0.25) & (np.arange(10)[:, None] < 3)].sum()

    complete = patchy_effect("sbiosimp", 0)
    assert patchy_effect("sbiosimp", 0.45) == pytest.approx(complete, rel=0.07)
    assert patchy_effect("sbios0", 0.45) < 0.75 * complete


@pytest.mark.parametrize("step_a", [5.0, 1e6])
def test_divergence_is_a_message(step_a):
    cohort = toy()
    with pytest.raises(RunError, match=r"diverged at iteration .*--step-a"):
        fit(cohort.frame(), exposure="x", atlas=cohort.atlas, method="sbiosimp", step_a=step_a, warmup=100, draws=10)


def test_the_automatic_step_shrinks_with_a_small_subsample(make):
    steps = []
    for subsample in (40, 1):
        case = make(step_a=None, subsample=subsample)
        steps.append(case.sampler.advance(case.state, 0, np.ones(1, bool), case.sums).scalars[0, 0, -1])
    curvature = 40 / VARIANCES[NOISE] + 1 / (VARIANCES[BETA_PRIOR] * case.eigenvalues.min())
    np.testing.assert_allclose(steps, np.array([1, 16 / 40]) / curvature, rtol=1e-4)


def test_the_automatic_step_keeps_smooth_noise_from_being_selected_in_a_large_cohort(tmp_path):
    rng, shape, n = np.random.default_rng(0), (14, 14, 8), 4000
    noise = ndimage.gaussian_filter(rng.normal(size=(n, *shape)), (0, 1.7, 1.7, 1.7), mode="wrap")
    x, truth = rng.normal(size=n), 0.13 * np.exp(-((np.moveaxis(np.indices(shape), 0, -1) - 4) ** 2).sum(-1) / 14)
    truth *= truth > 0.03
    cohort = of_images(noise / noise.std() + 0.2 * rng.normal(size=noise.shape) + np.multiply.outer(x, truth), x=x)
    options = {"method": "sbios0", "chains": 1, "subsample": 20, "select": "pip"}
    prepared = prepare(cohort.frame(), out=tmp_path / "cohort", atlas=cohort.atlas)
    automatic, small = (
        fit(prepared, exposure="x", **options | step).image("selected").get_fdata() for step in ({}, {"step_a": 4e-6})
    )
    assert automatic[truth > 0].mean() > 0.6
    assert automatic[truth == 0].mean() < 0.5 * small[truth == 0].mean()


def test_the_automatic_step_survives_no_effect_and_tiny_noise():
    for cohort in (toy(peak=0), toy(peak=50)):
        result = fit(cohort.frame(), exposure="x", atlas=cohort.atlas, method="sbios0", warmup=20, draws=400)
        assert np.abs(result.values("effect")).max() < 1.5 * np.abs(result.values("mua_effect")).max()
