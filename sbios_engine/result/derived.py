"""Maps that follow from the effect: the confounders', a percentage change, and the chance of exceeding a size."""

import numpy as np
from scipy import special

from sbios_engine.design.profiles import design_rows
from sbios_engine.model import Model
from sbios_engine.posterior.types import Draws, Posterior

# A baseline within this many standard errors of 0 could be a quarter smaller or more, and so could the ratio.
BASELINE_STANDARD_ERRORS = 4.0
_MEAN_ERRORS = 13  # a random stream


def coefficients(model: Model, posterior: Posterior | None) -> np.ndarray:
    """Every column's map (k, p): the posterior mean where it is drawn, and otherwise least squares."""
    maps, exposures = model.fits.plain.coefficients.copy(), slice(model.terms.n_exposures)
    maps[exposures] = model.adjusted.coefficients[exposures]
    if posterior is not None:
        maps[: len(posterior.effect)] = posterior.effect
        if posterior.confounders is not None:
            maps[len(posterior.effect) :][: len(posterior.confounders)] = posterior.confounders
    return maps


def confounder(model: Model, posterior: Posterior | None, column: int) -> np.ndarray:
    """A column's map, with 0 where the observed subjects can't estimate it."""
    values = coefficients(model, posterior)[column]
    return values if model.fits.unknown is None else np.where(model.fits.unknown[column], 0, values)


def percent_change(model: Model, posterior: Posterior | None, exposure: int, values: tuple[float, float]) -> np.ndarray:
    """100 (mean image at the second value − at the first) / at the first; NaN where that baseline is near 0."""
    rows = design_rows(model.terms, exposure, values)
    before, after = rows @ coefficients(model, posterior)
    error = model.fits.plain.residual_sd * np.sqrt(
        rows[0] @ np.linalg.solve(model.fits.gram, rows[0]) / model.fits.coverage
    )
    usable = np.abs(before) > BASELINE_STANDARD_ERRORS * error
    if model.fits.unknown is not None:
        usable &= ~model.fits.unknown.any(axis=0)
    return np.divide(100 * (after - before), before, np.full(len(before), np.nan), where=usable)


def exceedance(model: Model, draws: Draws, exposure: int, size: float) -> np.ndarray:
    """P(|β·δ| > size), as a share of the kept draws."""
    theta = np.concatenate([draw[:, exposure] for draw in draws.theta])
    packed = np.concatenate([draw[:, model.indicator_of(exposure)] for draw in draws.delta])
    shares = []
    for block, functions in zip(model.basis.blocks, model.basis.slices, strict=True):
        for start in range(block.start, block.stop, 4096):
            stop = min(start + 4096, block.stop)
            beta = theta[:, functions] @ block.vectors[start - block.start : stop - block.start].T
            beta *= draws.scale[start:stop]
            delta = np.unpackbits(packed[:, start // 8 : -(-stop // 8)], axis=1)[:, start % 8 :][:, : stop - start]
            effects = _reported(model, draws, exposure, beta, delta, slice(start, stop))
            shares.append((np.abs(effects) > size).mean(axis=0))
    return np.concatenate(shares)


def voxel_draws(model: Model, draws: Draws, exposure: int, voxel: int) -> np.ndarray:
    """β·δ at one voxel, (K, C)."""
    b = next(b for b, block in enumerate(model.basis.blocks) if voxel < block.stop)
    weights = model.basis.blocks[b].vectors[voxel - model.basis.blocks[b].start] * draws.scale[voxel]
    functions, g = model.basis.slices[b], model.indicator_of(exposure)
    bits = np.array([draw[:, g, voxel // 8] for draw in draws.delta]) >> (7 - voxel % 8) & 1
    beta = np.array([draw[:, exposure, functions] for draw in draws.theta]) @ weights
    return _reported(model, draws, exposure, beta.reshape(-1, 1), bits.reshape(-1, 1), slice(voxel, voxel + 1)).reshape(
        beta.shape
    )


def _reported(
    model: Model, draws: Draws, exposure: int, beta: np.ndarray, delta: np.ndarray, voxels: slice
) -> np.ndarray:
    """Return draws (any, voxels) of the effect, from those of Qθ in image units and of δ.

    They gain any prior mean, with a draw of its own error, and some give way to the voxel's own estimate. Only each
    voxel's own distribution is used, so one random number a draw serves them all.
    """
    rng = np.random.default_rng(_MEAN_ERRORS)
    mean_errors, turns, own_errors = ((rng.permutation(len(beta))[:, None] + 0.5) / len(beta) for _ in range(3))
    if exposure in model.prior_means:
        mean, sd = model.prior_means[exposure]
        beta = beta + mean[voxels] + special.ndtri(mean_errors) * sd[voxels]
    if draws.following is None:
        return beta * delta
    fit, g = model.reported.take(voxels), model.indicator_of(exposure)
    chance = np.where(delta, draws.following.if_on[g, voxels], draws.following.if_off[g, voxels])
    own = fit.coefficients[exposure] + special.ndtri(own_errors) * fit.standard_error(exposure)
    return np.where(turns < chance, own, beta * delta)
