"""The full pass of the paper's Algorithm 1 for one block: draw η, impute (Algorithm 2), and sum.

Until the next pass the chain sees the subjects only through R_i = Y*_i − θ_η,i, and only through sums
of it. So the subsamples of those iterations are drawn and summed here, and η is never stored.
K is the number of columns with a θ: the E exposures, then the confounders.
"""

from dataclasses import dataclass

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.files import atomic_file
from sbios_engine.lanes import LANES, across, aligned, filled, load, store
from sbios_engine.samplers.noise import normals, stream
from sbios_engine.samplers.packed import FAST, add_scaled, copy_into
from sbios_engine.samplers.published.workspace import BlockFiles

_SUBSAMPLE, _ETA, _IMPUTE = 20, 21, 22  # random streams


@dataclass(frozen=True, eq=False)
class Pass:
    seed: int
    number: int  # 0 is the pass before the first iteration, where η is 0
    design: np.ndarray  # (n, K) float32, standardised
    n_exposures: int
    noise_variance: np.ndarray  # (C,) σ_Y²
    eta_variance: np.ndarray  # (C,) σ_η²
    batches: list[np.ndarray]  # the subjects in each batch
    schedule: np.ndarray  # (T,) the batch of each coming iteration; empty if no subsamples are needed
    subsample: int
    draws_eta: bool  # otherwise η stays 0


@dataclass(frozen=True, eq=False)
class BlockState:
    files: BlockFiles
    coefficients: np.ndarray  # (C, K, L) Qᵀ(β∘δ) for the exposures, then θ_γ
    effects: np.ndarray  # (C, E, m) β∘δ


@dataclass(frozen=True, eq=False)
class PassSums:
    design_sums: np.ndarray  # (C, K, L) Σ W_i R_i
    voxel_sums: np.ndarray  # (C, E, m) Σ x_i (imputed Y_i(s) − η_i(s)); the observed part never changes
    subsample_sums: np.ndarray  # (T, C, E, L) Σ x_i R_i over each subsample, times n / n_s
    subsample_grams: np.ndarray  # (T, C, E, K) Σ x_i W_i likewise
    squares: np.ndarray  # (C,) Σ |R_i|²
    eta_squares: np.ndarray  # (C,) Σ θ_η² / λ


def pass_block(shared: Pass, state: BlockState) -> PassSums:
    block, design, exposures = state.files.block, shared.design, slice(shared.n_exposures)
    (chains, _, size), n = state.coefficients.shape, len(design)
    path = (shared.number, state.files.number)
    members = _subsamples(shared, chains, np.random.default_rng([shared.seed, _SUBSAMPLE, *path]))
    rows = _padded(block.vectors)
    design_sums, eta_sums = np.zeros(state.coefficients.shape), np.zeros((chains, shared.n_exposures, size))
    voxel_sums, squares, eta_squares = np.zeros(state.effects.shape), np.zeros(chains), np.zeros(chains)
    subsample_sums = np.zeros((chains, len(shared.schedule), shared.n_exposures, size), np.float32)
    eta_variance = 1 / (1 / shared.noise_variance[:, None] + 1 / (shared.eta_variance[:, None] * block.eigenvalues))
    shrink = (eta_variance / shared.noise_variance[:, None]).astype(np.float32)
    eta_sd = np.sqrt(eta_variance, dtype=np.float32)

    with atomic_file(state.files.imputations(shared.number), durable=False) as file:
        for slab in state.files.slabs(n, chains, shared.number - 1 if shared.number else None):
            w, start = design[slab.subjects], slab.subjects.start
            imputed = np.zeros((len(slab.patchy), chains, size), np.float32)
            for c, coefficients in enumerate(state.coefficients):
                smooth = np.zeros((len(slab.patchy), rows.shape[1]), np.float32)
                if slab.imputed is None or not shared.draws_eta:
                    eta = np.zeros(slab.projected.shape, np.float32)
                else:
                    eta = normals(stream(shared.seed, _ETA, *path, c), start, len(w), size)
                    _draw_eta(slab.projected, slab.patchy, slab.imputed, c, w, coefficients, shrink[c], eta_sd[c], eta)
                if len(slab.patchy):
                    patchy = w[slab.patchy]
                    _smooth_part(eta, slab.patchy, patchy, coefficients, shared.n_exposures, smooth)
                    noise = normals(stream(shared.seed, _IMPUTE, *path, c, start), 0, 1, len(slab.gaps))[0]
                    noise *= np.sqrt(shared.noise_variance[c], dtype=np.float32)
                    impute(rows, state.effects[c], patchy, smooth, slab.gaps, slab.gaps_at, noise, voxel_sums[c])
                    imputed[:, c] = smooth[:, :size]
                totals = _to_residuals(slab.projected, slab.patchy, smooth, w, shared.n_exposures, eta)
                design_sums[c] += totals[: w.shape[1]]
                eta_sums[c] += totals[w.shape[1] : -2]
                squares[c] += totals[-2].sum(dtype=float)
                eta_squares[c] += totals[-1] @ (1 / block.eigenvalues)
                _add_subsamples(eta, w, start, members[c], subsample_sums[c])
            file.write(imputed.reshape(-1).data)

    chosen, scale = design[members], np.float32(n / members.shape[-1])
    return PassSums(
        design_sums,
        voxel_sums - eta_sums @ block.vectors.T,
        scale * subsample_sums.swapaxes(0, 1),
        scale * (chosen[..., exposures].swapaxes(-1, -2) @ chosen).swapaxes(0, 1),
        squares,
        eta_squares,
    )


@compiled(fastmath=FAST)
def _draw_eta(
    projected: np.ndarray,
    patchy: np.ndarray,
    imputed: np.ndarray,
    chain: int,
    design: np.ndarray,
    coefficients: np.ndarray,
    shrink: np.ndarray,
    sd: np.ndarray,
    eta: np.ndarray,
) -> None:
    """Turn the standard normals in `eta` (s, L) into θ_η, given each subject's completed image."""
    left, r = np.empty_like(shrink), 0
    for i in range(len(eta)):
        copy_into(left, projected[i])
        if r < len(patchy) and patchy[r] == i:
            add_scaled(left, np.float32(1), imputed[r, chain])
            r += 1
        for k in range(len(coefficients)):
            add_scaled(left, -design[i, k], coefficients[k])
        own = eta[i]
        for n in range(len(own)):
            own[n] = sd[n] * own[n] + shrink[n] * left[n]


@compiled(fastmath=FAST)
def _smooth_part(
    eta: np.ndarray, patchy: np.ndarray, design: np.ndarray, coefficients: np.ndarray, n_exposures: int, out: np.ndarray
) -> None:
    """Z_i θ_γ + θ_η,i for the `patchy` subjects, whose rows `design` has."""
    for r in range(len(patchy)):
        copy_into(out[r], eta[patchy[r]])
        for k in range(n_exposures, len(coefficients)):
            add_scaled(out[r], design[r, k], coefficients[k])


@compiled(fastmath=FAST)
def _to_residuals(
    projected: np.ndarray,
    patchy: np.ndarray,
    imputed: np.ndarray,
    design: np.ndarray,
    n_exposures: int,
    eta: np.ndarray,
) -> np.ndarray:
    """Turn `eta` into R. Return the sums over subjects (K + E + 2, L) of W R, x θ_η, R² and θ_η²."""
    (count, size), columns = eta.shape, design.shape[1]
    totals, r = np.zeros((columns + n_exposures + 2, size), np.float32), 0
    squares, eta_squares = totals[-2], totals[-1]
    for i in range(count):
        own, image = eta[i], projected[i]
        for e in range(n_exposures):
            add_scaled(totals[columns + e], design[i, e], own)
        for n in range(size):
            eta_squares[n] += own[n] * own[n]
            own[n] = image[n] - own[n]
        if r < len(patchy) and patchy[r] == i:
            add_scaled(own, np.float32(1), imputed[r, :size])
            r += 1
        for n in range(size):
            squares[n] += own[n] * own[n]
        for k in range(columns):
            add_scaled(totals[k], design[i, k], own)
    return totals


def _padded(rows: np.ndarray) -> np.ndarray:
    """With zeros up to a whole number of vectors."""
    wide = aligned(len(rows), -(-rows.shape[1] // LANES) * LANES)
    wide[:, : rows.shape[1]], wide[:, rows.shape[1] :] = rows, 0
    return wide


def _subsamples(shared: Pass, chains: int, rng: np.random.Generator) -> np.ndarray:
    """Subjects (C, T, n_s), drawn without replacement from each iteration's batch."""
    size = min(shared.subsample, *map(len, shared.batches))
    starts = np.cumsum([0, *map(len, shared.batches)])
    uniform = rng.random((chains, len(shared.schedule), size))
    return _shuffle_out(np.concatenate(shared.batches), starts[shared.schedule], starts[shared.schedule + 1], uniform)


@compiled()
def _shuffle_out(subjects: np.ndarray, starts: np.ndarray, stops: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """The first steps of a Fisher-Yates shuffle of subjects[starts[t]:stops[t]], for each chain and t."""
    members = np.empty(uniform.shape, np.int64)
    for c, t, i in np.ndindex(uniform.shape):
        here = starts[t] + i
        other = here + int(uniform[c, t, i] * (stops[t] - here))
        subjects[here], subjects[other] = subjects[other], subjects[here]
        members[c, t, i] = subjects[here]
    return members


@compiled(fastmath=FAST)
def _add_subsamples(
    residual: np.ndarray, design: np.ndarray, start: int, members: np.ndarray, sums: np.ndarray
) -> None:
    for t in range(members.shape[0]):
        for member in members[t]:
            i = member - start
            if 0 <= i < len(residual):
                for e in range(sums.shape[1]):
                    add_scaled(sums[t, e], design[i, e], residual[i])


@compiled(fastmath=FAST)
def impute(
    vectors: np.ndarray,
    effects: np.ndarray,
    design: np.ndarray,
    smooth: np.ndarray,
    gaps: np.ndarray,
    gaps_at: np.ndarray,
    noise: np.ndarray,
    voxel_sums: np.ndarray,
) -> None:
    """Draw Y_i(s) = x_i β(s) δ(s) + Q_s (Z_i θ_γ + θ_η,i) + ε at each gap, at a cost of L for each.

    `smooth` (r, L) is the bracket and `noise` is ε. It becomes Qᵀ of the values, and Σ x_i Y_i(s)
    is added to `voxel_sums` (E, m). L is a multiple of LANES.
    """
    width, q, brackets = smooth.shape[1] // LANES, vectors.reshape(-1, LANES), smooth.reshape(-1, LANES)
    out = np.empty((width, LANES), np.float32)
    for i in range(len(smooth)):
        voxels, values = gaps[gaps_at[i] : gaps_at[i + 1]], noise[gaps_at[i] : gaps_at[i + 1]]
        last = len(voxels) - 1
        for n in range(width):
            store(out, n, filled(0))
        for e in range(len(effects)):
            for at in range(len(voxels)):
                values[at] += design[i, e] * effects[e, voxels[at]]
        # Four gaps at a time share their loads. Past the last gap, a repeat of it is given no weight.
        for at in range(0, len(voxels), 4):
            a, b = width * voxels[at], width * voxels[min(at + 1, last)]
            c, d = width * voxels[min(at + 2, last)], width * voxels[min(at + 3, last)]
            s0 = s1 = s2 = s3 = filled(0)
            for n in range(width):
                own = load(brackets, i * width + n)
                s0, s1 = s0 + load(q, a + n) * own, s1 + load(q, b + n) * own
                s2, s3 = s2 + load(q, c + n) * own, s3 + load(q, d + n) * own
            y0, y1 = _add_at(values, at, across(s0)), _add_at(values, at + 1, across(s1))
            y2, y3 = _add_at(values, at + 2, across(s2)), _add_at(values, at + 3, across(s3))
            for n in range(width):
                four = y0 * load(q, a + n) + y1 * load(q, b + n) + y2 * load(q, c + n) + y3 * load(q, d + n)
                store(out, n, load(out, n) + four)
        for e in range(len(effects)):
            for at in range(len(voxels)):
                voxel_sums[e, voxels[at]] += design[i, e] * values[at]
        for n in range(width):
            store(brackets, i * width + n, load(out, n))


@compiled(inline="always")
def _add_at(values: np.ndarray, at: int, amount: np.float32) -> np.float32:
    """Add to values[at] and return it, or return 0 past the end."""
    if at >= len(values):
        return np.float32(0)
    values[at] += amount
    return values[at]
