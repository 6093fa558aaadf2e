"""One iteration of the paper's Algorithm 1 between full passes, compiled: θ_β by SGLD, then δ and γ by Gibbs.

K counts the E exposures and then the confounders; R_i = Y*_i − θ_η,i.
"""

from typing import NamedTuple

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.samplers.noise import fill_uniform
from sbios_engine.samplers.packed import (
    FAST,
    PackedBasis,
    add_moments,
    add_scaled,
    block_basis,
    copy_into,
    draw_indicator,
)
from sbios_engine.samplers.products import expand, project

NOISE, BETA_PRIOR, GAMMA_PRIOR, ETA_PRIOR = range(4)  # columns of `variances`


class PublishedConstants(NamedTuple):
    gram: np.ndarray  # (K, K) WᵀW
    inverse_eigenvalues: np.ndarray  # (L,)
    prior_odds: np.ndarray  # (G, p)
    indicator_of: np.ndarray  # (E,)
    key: np.uint64  # of the uniforms
    # The authors' departures: what multiplies the prior's gradient, and whether δ's log-odds use β·δ for β.
    prior_scale: float
    gated: bool
    gamma_first: bool  # γ is drawn before δ
    gamma_steps: bool  # γ takes a Langevin step on its full conditional, in place of a draw from it
    counts_draws: bool  # the sums take δ itself, not its probability


class PublishedChains(NamedTuple):
    theta: np.ndarray  # (C, E, L) θ_β
    coefficients: np.ndarray  # (C, K, L) Qᵀ(β∘δ) for the exposures, then θ_γ
    delta: np.ndarray  # (G, C, p)
    variances: np.ndarray  # (C, 4)
    design_sums: np.ndarray  # (C, K, L) Σ W_i R_i
    voxel_sums: np.ndarray  # (C, E, p) Σ x_i (Y_i(s) − η_i(s))


class Iteration(NamedTuple):
    number: int
    step: np.ndarray  # (C,) τ; 0 leaves θ_β as it is
    subsample_sums: np.ndarray  # (C, E, L) already times n / n_s
    subsample_grams: np.ndarray  # (C, blocks, E, K) likewise
    noise: np.ndarray  # (C, K, L)
    counted: bool
    inclusion_sums: np.ndarray
    effect_sums: np.ndarray
    totals: np.ndarray  # (blocks, C, 3) out: Σ θ_β² / λ, Σ θ_γ² / λ, and Σ |R_i − fitted_i|² − Σ |R_i|²


@compiled(fastmath=FAST)
def _project_active(qt: np.ndarray, field: np.ndarray, delta: np.ndarray, start: int, out: np.ndarray) -> None:
    """out (C, L) = Qᵀ(δ ∘ field); `field` (C, p_b) is overwritten."""
    for c in range(len(field)):
        active = delta[c, start : start + field.shape[1]]
        for j in range(field.shape[1]):
            field[c, j] *= np.float32(active[j])
    project(qt, field, out)


@compiled(fastmath=FAST)
def _project_effects(
    qt: np.ndarray, beta: np.ndarray, fixed: PublishedConstants, state: PublishedChains, v0: int, f0: int, x: np.ndarray
) -> None:
    """Bring Qᵀ(β∘δ) up to date. `beta` (E, C, p_b) and `x` (C, L) are overwritten."""
    for e in range(len(beta)):
        _project_active(qt, beta[e], state.delta[fixed.indicator_of[e]], v0, x)
        for c in range(len(x)):
            copy_into(state.coefficients[c, e, f0 : f0 + len(qt)], x[c])


@compiled(fastmath=FAST, error_model="numpy")
def _draw_gammas(fixed: PublishedConstants, state: PublishedChains, now: Iteration, f0: int, x: np.ndarray) -> None:
    """Update θ_γ of the block whose functions start at f0. `x` (C, L) is overwritten."""
    gram, one, f1 = fixed.gram, np.float32(1), f0 + x.shape[1]
    inverse_eigenvalues = fixed.inverse_eigenvalues[f0:f1]
    for c in range(len(x)):
        coefficients, left, step = state.coefficients[c], x[c], np.float32(now.step[c])
        precision, prior = np.float32(1 / state.variances[c, NOISE]), np.float32(1 / state.variances[c, GAMMA_PRIOR])
        for k in range(state.theta.shape[1], len(gram)):
            copy_into(left, state.design_sums[c, k, f0:f1])
            for other in range(len(gram)):
                if other != k:
                    add_scaled(left, -gram[k, other], coefficients[other, f0:f1])
            gamma, noise = coefficients[k, f0:f1], now.noise[c, k, f0:f1]
            for n in range(len(left)):
                variance = one / (precision * gram[k, k] + prior * inverse_eigenvalues[n])
                mean = variance * precision * left[n]
                if fixed.gamma_steps:
                    gamma[n] += np.sqrt(step) * noise[n] - step / 2 * (gamma[n] - mean) / variance
                else:
                    gamma[n] = mean + np.sqrt(variance) * noise[n]


@compiled(fastmath=FAST, error_model="numpy")
def advance_blocks(
    basis: PackedBasis, fixed: PublishedConstants, state: PublishedChains, now: Iteration, share: tuple[int, int]
) -> None:
    chains, n_exposures, _ = state.theta.shape
    n_columns, n_indicators, n_voxels = len(fixed.gram), len(state.delta), state.delta.shape[2]
    gram, one, half = fixed.gram, np.float32(1), np.float32(0.5)
    for b in range(share[0], share[1]):
        qt = block_basis(basis, b)
        size, width = qt.shape
        v0, v1, f0, f1 = basis.voxel_at[b], basis.voxel_at[b + 1], basis.function_at[b], basis.function_at[b + 1]
        inverse_eigenvalues = fixed.inverse_eigenvalues[f0:f1]
        x = np.empty((chains, size), np.float32)
        beta, evidence = (
            np.empty((n_exposures, chains, width), np.float32),
            np.zeros((n_exposures, chains, width), np.float32),
        )
        field, odds, uniform = np.empty_like(beta[0]), np.empty_like(beta[0, 0]), np.empty_like(beta[0, 0])

        for e in range(n_exposures):
            if now.step[0] > 0:
                for c in range(chains):
                    copy_into(x[c], now.subsample_sums[c, e, f0:f1])
                    for k in range(n_columns):
                        add_scaled(x[c], -now.subsample_grams[c, b, e, k], state.coefficients[c, k, f0:f1])
                expand(qt, x, field)
                _project_active(qt, field, state.delta[fixed.indicator_of[e]], v0, x)
                for c in range(chains):
                    theta, noise, step = state.theta[c, e, f0:f1], now.noise[c, e, f0:f1], now.step[c]
                    likelihood = np.float32(step / 2 / state.variances[c, NOISE])
                    prior = np.float32(fixed.prior_scale * step / 2 / state.variances[c, BETA_PRIOR])
                    spread = np.float32(np.sqrt(step))
                    for n in range(size):
                        theta[n] += likelihood * x[c, n] - prior * inverse_eigenvalues[n] * theta[n] + spread * noise[n]
            for c in range(chains):
                copy_into(x[c], state.theta[c, e, f0:f1])
            expand(qt, x, beta[e])
        if fixed.gamma_first:
            _project_effects(qt, beta.copy(), fixed, state, v0, f0, x)
            _draw_gammas(fixed, state, now, f0, x)

        for e in range(n_exposures):
            # Σ x_i (Y_i − η_i − Z_i γ) at each voxel.
            if n_columns > n_exposures:
                for c in range(chains):
                    for n in range(size):
                        x[c, n] = 0
                    for k in range(n_exposures, n_columns):
                        add_scaled(x[c], -gram[e, k], state.coefficients[c, k, f0:f1])
                expand(qt, x, evidence[e])
            for c in range(chains):
                add_scaled(evidence[e, c], one, state.voxel_sums[c, e, v0:v1])

        for c in range(chains):
            precision = np.float32(1 / state.variances[c, NOISE])
            for g in range(n_indicators):
                copy_into(odds, fixed.prior_odds[g, v0:v1])
                for e in range(n_exposures):
                    if fixed.indicator_of[e] != g:
                        continue
                    own, left = beta[e, c], field[c]
                    copy_into(left, evidence[e, c])
                    for other in range(n_exposures):
                        theirs, active = beta[other, c], state.delta[fixed.indicator_of[other], c, v0:v1]
                        if fixed.indicator_of[other] == g:
                            add_scaled(left, -half * gram[e, other], theirs)
                        else:
                            for j in range(width):
                                left[j] -= gram[e, other] * theirs[j] * np.float32(active[j])
                    before = state.delta[g, c, v0:v1]
                    for j in range(width):
                        odds[j] += precision * own[j] * left[j] * np.float32(before[j] | (not fixed.gated))
                fill_uniform(fixed.key, ((now.number * chains + c) * n_indicators + g) * n_voxels + v0, uniform)
                draw_indicator(odds, uniform, state.delta[g, c, v0:v1])
                if now.counted:
                    if fixed.counts_draws:
                        for j in range(width):
                            odds[j] = state.delta[g, c, v0 + j]
                    add_scaled(now.inclusion_sums[g, c, v0:v1], one, odds)
                    for e in range(n_exposures):
                        if fixed.indicator_of[e] == g:
                            add_moments(now.effect_sums[e], c, v0, odds, beta[e, c])
        _project_effects(qt, beta, fixed, state, v0, f0, x)
        if not fixed.gamma_first:
            _draw_gammas(fixed, state, now, f0, x)

        for c in range(chains):
            coefficients, left = state.coefficients[c], x[c]
            for k in range(n_columns):
                own = coefficients[k, f0:f1]
                theta = state.theta[c, k, f0:f1] if k < n_exposures else own
                for n in range(size):
                    left[n] = 0
                add_scaled(left, np.float32(-2), state.design_sums[c, k, f0:f1])
                for other in range(n_columns):
                    add_scaled(left, gram[k, other], coefficients[other, f0:f1])
                squares, misfit = 0.0, 0.0
                for n in range(size):
                    squares += theta[n] * theta[n] * inverse_eigenvalues[n]
                    misfit += own[n] * left[n]
                now.totals[b, c, 0 if k < n_exposures else 1] += squares
                now.totals[b, c, 2] += misfit
