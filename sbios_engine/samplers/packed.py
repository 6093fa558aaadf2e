"""The basis laid out for compiled code, and the pieces that both compiled samplers use."""

from typing import NamedTuple

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.model import Model
from sbios_engine.samplers.interface import BETA, BETA2, P_BETA, P_BETA2

# Sums may be reordered so that loops vectorise, but NaN must survive: it is how divergence shows.
FAST = {"reassoc", "contract", "arcp", "nsz"}
LOG_ODDS_LIMIT = 17.0  # beyond it, a float32 probability is 1


class PackedBasis(NamedTuple):
    """Block b has voxels voxel_at[b]:voxel_at[b + 1], and so on. Qᵀ is the layout that BLAS is fastest on."""

    transposed: np.ndarray  # every block's Qᵀ (L_b, p_b), flattened, end to end
    matrix_at: np.ndarray
    voxel_at: np.ndarray
    function_at: np.ndarray


def pack(model: Model) -> PackedBasis:
    shapes = np.array([(0, 0)] + [block.vectors.shape for block in model.basis.blocks], np.int64)
    transposed = np.concatenate([block.vectors.T.ravel() for block in model.basis.blocks], dtype=np.float32)
    return PackedBasis(transposed, np.cumsum(shapes.prod(axis=1)), np.cumsum(shapes[:, 0]), np.cumsum(shapes[:, 1]))


def share_out(basis: PackedBasis, workers: int) -> list[tuple[int, int]]:
    """Runs of blocks of near-equal cost: a few for each worker, or one if it would not pay to share."""
    cost = basis.matrix_at + 30 * basis.voxel_at
    parts = 1 if workers == 1 else int(np.clip(cost[-1] // 1_500_000, 1, 3 * workers))
    cuts = np.unique(np.searchsorted(cost, np.linspace(0, cost[-1], parts + 1))).tolist()
    return list(zip(cuts, cuts[1:], strict=False))  # noqa: RUF007


def log_odds(prior: np.ndarray) -> np.ndarray:
    return np.where(prior > 0, np.log(np.maximum(prior, 1e-30) / (1 - prior)), -1e30).astype(np.float32)


@compiled()
def block_basis(basis: PackedBasis, b: int) -> np.ndarray:
    """Qᵀ of block b."""
    shape = (basis.function_at[b + 1] - basis.function_at[b], basis.voxel_at[b + 1] - basis.voxel_at[b])
    return basis.transposed[basis.matrix_at[b] : basis.matrix_at[b + 1]].reshape(shape)


@compiled(fastmath=FAST, error_model="numpy")
def draw_indicator(odds: np.ndarray, uniform: np.ndarray, delta: np.ndarray) -> None:
    """Turn log-odds into probabilities in place, and draw δ from them. All are (p_b,)."""
    one, limit = np.float32(1), np.float32(LOG_ODDS_LIMIT)
    for j in range(len(odds)):
        # exp(x) as exp(x / 32)³² with a short series, which vectorises; the probability is right to 1e-6.
        x = -min(max(odds[j], -limit), limit) * np.float32(1 / 32)
        y = np.float32(1 / 24) + x * (np.float32(1 / 120) + x * np.float32(1 / 720))
        y = one + x * (one + x * (np.float32(0.5) + x * (np.float32(1 / 6) + x * y)))
        for _ in range(5):
            y *= y
        probability = one / (one + y) if odds[j] > -limit else np.float32(0)
        odds[j] = probability
        delta[j] = uniform[j] < probability


@compiled(fastmath=FAST)
def add_moments(sums: np.ndarray, chain: int, start: int, probability: np.ndarray, beta: np.ndarray) -> None:
    """Add one draw of a block (p_b,) to an exposure's sums (4, C, p)."""
    stop = start + len(beta)
    p_beta, p_beta2 = sums[P_BETA, chain, start:stop], sums[P_BETA2, chain, start:stop]
    first, second = sums[BETA, chain, start:stop], sums[BETA2, chain, start:stop]
    for j in range(len(beta)):
        value = np.float64(beta[j])
        p_beta[j] += probability[j] * value
        p_beta2[j] += probability[j] * value * value
        first[j] += value
        second[j] += value * value


@compiled(fastmath=FAST)
def add_scaled(total: np.ndarray, factor: np.float32, values: np.ndarray) -> None:
    """total += factor · values, for vectors. Numba's own slice arithmetic is slow to run and to compile."""
    for j in range(len(values)):
        total[j] += factor * values[j]


@compiled()
def copy_into(target: np.ndarray, values: np.ndarray) -> None:
    for j in range(len(values)):
        target[j] = values[j]
