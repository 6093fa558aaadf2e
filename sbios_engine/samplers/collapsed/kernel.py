"""The collapsed sampler's iteration, compiled. `equations` has the same equations in NumPy.

Blocks are independent, so each takes all of its steps while its basis is in the cache.
Here E counts the exposures that share the indicator.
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

LARGEST_STEP = 0.5
MEAN_RATE, RECENT_RATE = 0.1, 0.02


class CollapsedConstants(NamedTuple):
    information: np.ndarray  # (E, p)
    z: np.ndarray  # (E, p)
    excess: np.ndarray  # (E, p)
    mean: np.ndarray  # (E, p) m
    least_effect: float  # the size that β counts as, at least, in δ's log-odds
    prior_odds: np.ndarray  # (p,)
    score: np.ndarray  # (E, L)
    inverse_variance: np.ndarray  # (L,)
    prior_precision: np.ndarray  # (E, L)
    unmix: np.ndarray  # (E, E) from the orthonormal exposures back to the user's
    square_at: np.ndarray  # where each block's L_b × L_b whitener starts
    exposures: np.ndarray  # (E,) their rows in the sums
    sure: np.ndarray  # (p,) the chance that the voxel's own estimate makes the reported δ 1
    fields: np.ndarray  # (any, p) int8, with the noise's correlation


class CollapsedChains(NamedTuple):
    theta: np.ndarray  # (E, C, L)
    whiteners: np.ndarray  # (E, Σ L_b²)
    step: np.ndarray  # (E, blocks)
    direction: np.ndarray  # (E, C, L) the power iteration's vector
    mean_probability: np.ndarray  # (p,)
    recent_probability: np.ndarray  # (C, p) each chain's running mean, for the reported δ


class Stretch(NamedTuple):
    iteration: int
    counted: np.ndarray  # (S,)
    adapting: bool
    power_steps: int  # if positive, set τ in the first step
    key: np.uint64  # of the uniforms
    theta: np.ndarray  # (S, E, C, L) in: normal noise; out: the draws
    pairs: np.ndarray  # (S, C, 2) the fields that the reported δ takes its random numbers from
    mixes: np.ndarray  # (S, C, 2) their weights, which make a standard normal of them
    delta: np.ndarray  # (S, C, p) out
    reported: np.ndarray  # (S, C, p) out
    misfit: np.ndarray  # (blocks, S, C) out: Σ (u − Gθ)² / v
    inclusion_sums: np.ndarray  # (C, p)
    effect_sums: np.ndarray  # (all exposures, 4, C, p)


@compiled(fastmath=FAST)
def _project_weighted(qt: np.ndarray, field: np.ndarray, weight: np.ndarray, out: np.ndarray) -> None:
    """out (C, L) = Qᵀ(weight ∘ field); `field` (C, p) is overwritten."""
    for c in range(field.shape[0]):
        for j in range(field.shape[1]):
            field[c, j] *= weight[c, j]
    project(qt, field, out)


@compiled(fastmath=FAST, error_model="numpy")
def _stretch_to(least: np.float32, beta: np.ndarray, chain: int, out: np.ndarray) -> None:
    """out (p,) = the factor, 1 or more, that gives a chain's β (E, C, p) a length of at least `least`."""
    for j in range(len(out)):
        out[j] = 1e-30 if least else 1
    if least:
        for e in range(len(beta)):
            field = beta[e, chain]
            for j in range(len(out)):
                out[j] += field[j] * field[j]
        for j in range(len(out)):
            out[j] = max(least / np.sqrt(out[j]), np.float32(1))


@compiled(fastmath=FAST, error_model="numpy")
def _draw_reported(
    probability: np.ndarray, sure: np.ndarray, first: np.ndarray, second: np.ndarray, mix: np.ndarray, out: np.ndarray
) -> None:
    """Set δ to 1 where Φ(x) is below its probability, for x a mix of two fields. All but `mix` (2,) are (p,).

    `sure` is the chance that δ is 1 in any case. Φ is Abramowitz and Stegun's 26.2.19, which vectorises.
    """
    f, a, b = np.float32, mix[0], mix[1]
    for j in range(len(out)):
        x = a * f(first[j]) + b * f(second[j])
        t = abs(x)
        y = f(3.2776263e-3) + t * (f(3.80036e-5) + t * (f(4.88906e-5) + t * f(5.383e-6)))
        y = f(1) + t * (f(0.049867347) + t * (f(0.0211410061) + t * y))
        for _ in range(4):
            y *= y
        tail = f(0.5) / y
        out[j] = (tail if x < 0 else f(1) - tail) < probability[j] + sure[j] * (f(1) - probability[j])


@compiled(fastmath=FAST, error_model="numpy")
def _top_eigenvalue(
    qt: np.ndarray,
    weight: np.ndarray,
    whiten: np.ndarray,
    inverse_variance: np.ndarray,
    prior_precision: np.ndarray,
    direction: np.ndarray,
    power_steps: int,
) -> float:
    """Of M⁻¹A, the largest over chains, by power iteration on U A Uᵀ from `direction` (C, L), which is updated."""
    chains, size = direction.shape
    x, y, field = np.empty_like(direction), np.empty_like(direction), np.empty_like(weight)
    top = 0.0
    for _ in range(power_steps):
        expand(whiten, direction, x)
        expand(qt, x, field)
        _project_weighted(qt, field, weight, y)
        for c in range(chains):
            for n in range(size):
                y[c, n] *= inverse_variance[n]
        expand(qt, y, field)
        _project_weighted(qt, field, weight, y)
        for c in range(chains):
            for n in range(size):
                y[c, n] += prior_precision[n] * x[c, n]
        project(whiten, y, x)
        top = 0.0
        for c in range(chains):
            before, after = 0.0, 0.0
            for n in range(size):
                before += direction[c, n] ** 2
                after += x[c, n] ** 2
            top = max(top, np.sqrt(after / before))
            for n in range(size):
                direction[c, n] = x[c, n] / np.sqrt(after)
    return top


@compiled(fastmath=FAST, error_model="numpy")
def advance_blocks(
    basis: PackedBasis, fixed: CollapsedConstants, state: CollapsedChains, run: Stretch, share: tuple[int, int]
) -> None:
    """Take the stretch's steps in a run of blocks."""
    n_exposures, chains, _ = state.theta.shape
    n_voxels, one = len(fixed.prior_odds), np.float32(1)
    for b in range(share[0], share[1]):
        qt = block_basis(basis, b)
        size, width = qt.shape
        v0, v1, f0, f1 = basis.voxel_at[b], basis.voxel_at[b + 1], basis.function_at[b], basis.function_at[b + 1]
        theta = np.empty((n_exposures, chains, size), np.float32)
        beta = np.empty((n_exposures, chains, width), np.float32)
        x, y = np.empty((chains, size), np.float32), np.empty((chains, size), np.float32)
        weight, odds, spare = np.empty_like(beta[0]), np.empty_like(beta[0, 0]), np.empty_like(beta[0, 0])
        inverse_variance, mean_probability = fixed.inverse_variance[f0:f1], state.mean_probability[v0:v1]
        for e in range(n_exposures):
            for c in range(chains):
                copy_into(theta[e, c], state.theta[e, c, f0:f1])

        for s in range(len(run.counted)):
            for e in range(n_exposures):
                expand(qt, theta[e], beta[e])
                for c in range(chains):
                    add_scaled(beta[e, c], one, fixed.mean[e, v0:v1])
            if run.adapting:
                for j in range(width):
                    mean_probability[j] *= np.float32(1 - MEAN_RATE)
            for c in range(chains):
                copy_into(odds, fixed.prior_odds[v0:v1])
                _stretch_to(np.float32(fixed.least_effect), beta, c, spare)
                for e in range(n_exposures):
                    h, z, field = fixed.information[e, v0:v1], fixed.z[e, v0:v1], beta[e, c]
                    for j in range(width):
                        value = field[j] * spare[j]
                        odds[j] += h[j] * value * (z[j] - np.float32(0.5) * value)
                fill_uniform(run.key, ((run.iteration + s) * chains + c) * n_voxels + v0, spare)
                draw_indicator(odds, spare, run.delta[s, c, v0:v1])
                recent, rate = (
                    state.recent_probability[c, v0:v1],
                    np.float32(max(1 / (run.iteration + s + 1), RECENT_RATE)),
                )
                for j in range(width):
                    recent[j] += rate * (odds[j] - recent[j])
                first, second = fixed.fields[run.pairs[s, c, 0], v0:v1], fixed.fields[run.pairs[s, c, 1], v0:v1]
                _draw_reported(recent, fixed.sure[v0:v1], first, second, run.mixes[s, c], run.reported[s, c, v0:v1])
                if run.adapting:
                    add_scaled(mean_probability, np.float32(MEAN_RATE / chains), odds)
                if run.counted[s]:
                    add_scaled(run.inclusion_sums[c, v0:v1], one, odds)
                    for e in range(n_exposures):
                        for j in range(width):
                            spare[j] = 0
                        for other in range(n_exposures):
                            add_scaled(spare, fixed.unmix[e, other], beta[other, c])
                        add_moments(run.effect_sums[fixed.exposures[e]], c, v0, odds, spare)

            for e in range(n_exposures):
                h, score, prior_precision = (
                    fixed.information[e, v0:v1],
                    fixed.score[e, f0:f1],
                    fixed.prior_precision[e, f0:f1],
                )
                whiten = state.whiteners[e, fixed.square_at[b] : fixed.square_at[b + 1]].reshape((size, size))
                for c in range(chains):
                    delta = run.delta[s, c, v0:v1]
                    for j in range(width):
                        weight[c, j] = h[j] * np.float32(delta[j])
                if s == 0 and run.power_steps > 0:
                    for c in range(chains):
                        copy_into(x[c], state.direction[e, c, f0:f1])
                    top = _top_eigenvalue(qt, weight, whiten, inverse_variance, prior_precision, x, run.power_steps)
                    state.step[e, b] = min(LARGEST_STEP, 1 / top)
                    for c in range(chains):
                        copy_into(state.direction[e, c, f0:f1], x[c])

                excess = fixed.excess[e, v0:v1]
                for c in range(chains):
                    field, delta = beta[e, c], run.delta[s, c, v0:v1]
                    for j in range(width):
                        field[j] = h[j] * (field[j] if delta[j] else excess[j])
                project(qt, beta[e], x)
                for c in range(chains):
                    misfit = np.float32(0)
                    for n in range(size):
                        residual = score[n] - x[c, n]
                        x[c, n] = residual * inverse_variance[n]
                        misfit += residual * x[c, n]
                    run.misfit[b, s, c] += misfit
                expand(qt, x, beta[e])
                _project_weighted(qt, beta[e], weight, x)
                for c in range(chains):
                    for n in range(size):
                        x[c, n] -= prior_precision[n] * theta[e, c, n]
                project(whiten, x, y)
                step = state.step[e, b]
                spread = np.float32(np.sqrt(step * (2 - step)))
                for c in range(chains):
                    noise = run.theta[s, e, c, f0:f1]
                    for n in range(size):
                        y[c, n] = step * y[c, n] + spread * noise[n]
                        noise[n] = theta[e, c, n]  # the θ that this step's δ was drawn from
                expand(whiten, y, x)
                for c in range(chains):
                    add_scaled(theta[e, c], one, x[c])

        for e in range(n_exposures):
            for c in range(chains):
                copy_into(state.theta[e, c, f0:f1], theta[e, c])
