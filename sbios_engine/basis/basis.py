"""The smooth functions in which effects are drawn, block by block, and the noise along each."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sbios_engine.basis.block import Block
from sbios_engine.basis.fitting import BlockEvidence, BlockTask, fit_block, score_variances
from sbios_engine.estimate.estimates import Estimates
from sbios_engine.estimate.scores import t_to_z
from sbios_engine.infer.inference import Inference, reported_fit
from sbios_engine.infer.inferring import reported_nulls
from sbios_engine.pool import Pool, Report
from sbios_engine.settings import Settings
from sbios_engine.space.space import Space


@dataclass(frozen=True, eq=False)
class Basis:
    """Of L functions in all. It has no blocks where nothing is sampled."""

    blocks: tuple[Block, ...]
    residual_variance: np.ndarray  # (L,) of the standardised residuals along each function
    noise_variances: tuple[np.ndarray, ...]  # for each inference, v (L,): the same of its estimate's noise

    @classmethod
    def empty(cls) -> "Basis":
        return cls((), np.empty(0), ())

    @property
    def block_sizes(self) -> list[int]:
        return [block.stop - block.start for block in self.blocks]

    @property
    def size(self) -> int:
        return len(self.residual_variance)

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """Where each block's coefficients lie in an (L,) vector."""
        ends = np.cumsum([0] + [len(block.eigenvalues) for block in self.blocks]).tolist()
        return tuple(map(slice, ends, ends[1:]))

    def is_consistent(self, n_voxels: int) -> bool:
        starts, stops = [block.start for block in self.blocks], [block.stop for block in self.blocks]
        return (
            [0, *stops] == [*starts, n_voxels]
            and all(b.vectors.shape == (b.stop - b.start, *b.eigenvalues.shape) and b.vectors.size for b in self.blocks)
            and all(v.shape == (self.slices[-1].stop,) for v in (self.residual_variance, *self.noise_variances))
        )


def fit_blocks(
    estimates: Estimates,
    inferences: tuple[Inference, ...],
    space: Space,
    sizes: list[int],
    settings: Settings,
    pool: Pool,
    report: Report,
) -> tuple[Block, ...]:
    """`sizes` are the blocks', in the mask's order. Every exposure has the same say in the kernels."""
    fit, starts = reported_fit(estimates.fits.weighted, inferences), np.cumsum([0, *sizes]).tolist()
    if space.rough:
        return tuple(map(Block.of_single_voxels, starts, starts[1:]))
    scores = []
    for one in inferences:
        z, information = fit.along(one)
        scores.append(t_to_z(z * np.sqrt(information), fit.df_of(*one.exposures)))

    def task(at: slice) -> BlockTask:
        shown = [
            BlockEvidence(
                estimates.null_maps(one.exposures)[:, at],
                one.local.treatment if one.local else None,
                z[:, at],
                one.prior[at],
            )
            for one, z in zip(inferences, scores, strict=True)
        ]
        return BlockTask(at.start, space.grid.flattened(space.voxels[at]), fit.count[at], shown)

    # Flattening a mesh's block is slow, so each task is made while the earlier ones run.
    tasks, blocks = map(task, map(slice, starts, starts[1:])), []
    for block in pool.map(partial(fit_block, settings, space.grid.step_mm, {}), tasks):
        blocks.append(block)
        report("Fitting the smooth basis", len(blocks), len(sizes))
    return tuple(blocks)


def measure_basis(blocks: tuple[Block, ...], estimates: Estimates, inferences: tuple[Inference, ...]) -> Basis:
    fit = reported_fit(estimates.fits.weighted, inferences)
    noise = [
        score_variances(blocks, reported_nulls(estimates, one), fit.along(one)[1].mean(axis=0)) for one in inferences
    ]
    nulls = estimates.null_maps(tuple(range(len(fit.covariance))))
    return Basis(blocks, score_variances(blocks, nulls, estimates.fits.coverage), tuple(noise))
