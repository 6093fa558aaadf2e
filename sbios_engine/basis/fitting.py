"""A block's kernel and basis, from the null maps, and the noise's variance along each basis function."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sbios_engine.basis.block import Block
from sbios_engine.basis.eigen import Solved, hermite_basis, hermite_kernel, leading_eigenpairs, stationary_basis
from sbios_engine.basis.kernels import Correlogram, fit_kernel
from sbios_engine.infer.prior import LEAST_PRIOR
from sbios_engine.settings import AUTO, Settings

_LEAST_SCORE_VARIANCE = 0.1
_MOST_WHERE_IDLE = 16  # functions in a block whose π is at its floor, so that β is hardly ever switched on


@dataclass(frozen=True, eq=False)
class BlockEvidence:
    """One inference, within a block."""

    raw_nulls: np.ndarray  # (m, size)
    treatment: np.ndarray | None  # (m, m), if the local analysis is reported
    z: np.ndarray  # (Eg, size)
    prior: np.ndarray  # (size,) π

    def nulls(self, voxels: slice) -> np.ndarray:
        return self.raw_nulls[:, voxels] if self.treatment is None else self.treatment @ self.raw_nulls[:, voxels]


@dataclass(frozen=True, eq=False)
class BlockTask:
    start: int
    points: np.ndarray  # (size, any) mm
    coverage: np.ndarray  # (size,) observed subjects
    evidence: list[BlockEvidence]


def fit_block(settings: Settings, voxel_mm: float, solved: Solved, task: BlockTask) -> Block:
    hermite = settings.kernel == "hermite"
    # The Hermite kernel is not fitted: a sample of voxels is enough to show how well it suits the data.
    voxels = slice(None, None, -(-len(task.points) // 1000)) if hermite else slice(None)
    each = [one.nulls(voxels) for one in task.evidence]
    nulls = np.vstack([maps / np.maximum(np.linalg.norm(maps, axis=0), 1e-6) for maps in each])
    noise = Correlogram.of(task.points[voxels], nulls, task.coverage[voxels], voxel_mm)
    kernel_for = partial(fit_kernel, noise, voxel_mm)
    if hermite:
        kernel = hermite_kernel(task.points, kernel_for(settings)[0], settings)
        vectors, eigenvalues = hermite_basis(task.points, settings)
    elif settings.prior == AUTO and all(one.prior.max() <= LEAST_PRIOR for one in task.evidence):
        kernel, matrix = kernel_for(settings)
        vectors, eigenvalues = leading_eigenpairs(matrix, settings, _MOST_WHERE_IDLE)
    else:
        scores = [(one.z, one.prior) for one in task.evidence]
        kernel, vectors, eigenvalues = stationary_basis(kernel_for, scores, voxel_mm, settings, solved)
    return Block(task.start, task.start + len(task.points), vectors, eigenvalues, kernel)


def score_variances(blocks: tuple[Block, ...], nulls: np.ndarray, information: np.ndarray) -> np.ndarray:
    """v (L,): the variance of Qᵀ(√h ∘ noise). It is scaled so that 1 / v, which the sampler uses, is unbiased."""
    root = np.sqrt(information, dtype=np.float32)
    squares = [(((nulls[:, b.voxels] * root[b.voxels]) @ b.vectors) ** 2).sum(axis=0, dtype=float) for b in blocks]
    return np.maximum(np.concatenate([np.empty(0), *squares]) / max(len(nulls) - 2, 1), _LEAST_SCORE_VARIANCE)
