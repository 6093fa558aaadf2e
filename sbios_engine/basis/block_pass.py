"""The second pass over subjects, a block at a time: its basis, and the residuals' sums in that basis."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sbios_engine.basis.block import Block
from sbios_engine.basis.eigen import hermite_basis, hermite_kernel, stationary_basis
from sbios_engine.basis.kernels import fit_kernel
from sbios_engine.calibrate.sign_flips import Contrast, FlipSums, signs_of
from sbios_engine.estimate.least_squares import take, to_residuals
from sbios_engine.estimate.voxelwise import Voxelwise
from sbios_engine.settings import Settings
from sbios_engine.store.batches import Batches

_KERNEL_SUBJECTS = 1000
_LEAST_SCORE_VARIANCE = 0.1


@dataclass(frozen=True, eq=False)
class Shared:
    """What every block needs."""

    batches: Batches
    design: np.ndarray
    contrasts: tuple[Contrast, ...]
    flips: np.ndarray
    voxel_mm: float
    settings: Settings


@dataclass(frozen=True, eq=False)
class BlockTask:
    start: int
    rows: np.ndarray  # (m,) in the store
    points: np.ndarray  # (m, 3) mm
    fit: Voxelwise
    known: Block | None  # a basis to reuse


@dataclass(frozen=True, eq=False)
class BlockSums:
    block: Block
    score_variance: np.ndarray  # (L,)
    statistics: np.ndarray  # (G, flips)


def summarise_block(shared: Shared, task: BlockTask) -> BlockSums:
    block = task.known or _fit_basis(shared, task)
    transposed = block.vectors.T
    # Each contrast's fitted effect along its orthonormal directions, in residual sds: (Eg, m).
    effects = [
        (c.factor @ task.fit.coefficients[list(c.exposures)] / task.fit.residual_sd).astype(np.float32)
        for c in shared.contrasts
    ]
    sums = [FlipSums(contrast, len(transposed)) for contrast in shared.contrasts]
    squares = np.zeros(len(transposed))
    for subjects, values in shared.batches.slabs(task.rows):
        missing = to_residuals(values, shared.design[subjects], task.fit)
        residuals = transposed @ values
        squares += np.einsum("ls,ls->l", residuals, residuals)
        patchy = np.flatnonzero(missing.any(axis=1))
        signs = signs_of(shared.flips[subjects])
        for contrast, effect, total in zip(shared.contrasts, effects, sums, strict=True):
            # Put the exposure's effect back, except where the subject has no data.
            directions = contrast.directions[subjects].T.astype(np.float32)
            adjusted = residuals + (transposed @ effect.T) @ directions
            if len(patchy):
                adjusted -= transposed[:, patchy] @ ((effect[:, patchy].T @ directions) * missing[patchy])
            total.add(subjects, adjusted, signs)
    n, k = shared.design.shape
    variance = np.maximum(squares / max(n - k - 2, 1), _LEAST_SCORE_VARIANCE)
    return BlockSums(block, variance, np.stack([total.statistic() for total in sums]))


def _fit_basis(shared: Shared, task: BlockTask) -> Block:
    settings, hermite = shared.settings, shared.settings.kernel == "hermite"
    # The Hermite kernel is not fitted: a sample of voxels is enough to show how well it suits the data.
    voxels = slice(None, None, -(-len(task.rows) // 1000)) if hermite else slice(None)
    subjects = shared.batches.spread(_KERNEL_SUBJECTS)
    values = shared.batches.take(subjects).read(task.rows[voxels])
    missing = to_residuals(values, shared.design[subjects], take(task.fit, voxels))
    kernel_for = partial(fit_kernel, task.points[voxels], values, ~missing, shared.voxel_mm)
    if hermite:
        kernel = hermite_kernel(task.points, kernel_for(settings)[0], settings)
        vectors, eigenvalues = hermite_basis(task.points, settings)
    else:
        fit = task.fit
        scores = np.array([fit.coefficients[e] / fit.standard_error(e) for e in range(len(fit.covariance))])
        scores *= np.sqrt(np.maximum(fit.df - 2, 1) / fit.df)  # to variance 1 where there is no effect
        kernel, vectors, eigenvalues = stationary_basis(kernel_for, scores, shared.voxel_mm, settings)
    return Block(task.start, task.start + len(task.rows), vectors, eigenvalues, kernel)
