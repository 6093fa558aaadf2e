"""The default sampler: the paper's Langevin and δ updates with η integrated out. See docs/methods.md."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from sbios_engine.infer.inference import Inference
from sbios_engine.infer.noise_fields import N_FIELDS, STEPS
from sbios_engine.model import Model
from sbios_engine.pool import Pool, Report
from sbios_engine.samplers.collapsed import equations as maths
from sbios_engine.samplers.collapsed.kernel import (
    LARGEST_STEP,
    CollapsedChains,
    CollapsedConstants,
    Stretch,
    advance_blocks,
)
from sbios_engine.samplers.interface import Sampler, Steps, SubjectData, Sums
from sbios_engine.samplers.noise import fill_uniform, normals, stream
from sbios_engine.samplers.packed import log_odds, pack, share_out
from sbios_engine.settings import AUTO, Settings

REFRESH_AT = (0, 10, 25, 50, 100, 200)  # warm-up iterations at which the preconditioner is rebuilt
_TUNE_EVERY = 10
_LEAST_VARIANCE = 4.0  # σ² under a learnt prior: an effect of less than two standard errors would look like none
_FLOOR_FADES = 8  # about a prior mean, that floor is multiplied by (1 − the block's mean π) to this power
LEAST_EFFECT = 2.0  # standard errors, in δ's log-odds: or PIP would be only the prior wherever the mean is near 0
_START, _UNIFORMS, _NORMALS, _FIELDS = 10, 11, 12, 14  # random streams


@dataclass(eq=False)
class IndicatorState:
    """The fields of `kernel.CollapsedChains`."""

    theta: np.ndarray
    whiteners: np.ndarray
    step: np.ndarray
    direction: np.ndarray
    mean_probability: np.ndarray
    recent_probability: np.ndarray


@dataclass(eq=False)
class CollapsedState:
    indicators: list[IndicatorState]


class Collapsed(Sampler):
    scalar_names: tuple[str, ...] = ("Residual norm", "Step size")

    def __init__(self, model: Model, settings: Settings, pool: Pool) -> None:
        self._model, self._settings, self._pool = model, settings, pool
        self._basis = pack(model)
        self._shares = share_out(self._basis, pool.workers)
        self._square_at = np.cumsum([0] + [len(block.eigenvalues) ** 2 for block in model.basis.blocks])
        self.targets = [block_targets(model, g, settings) for g in range(len(model.inferences))]
        self._constants = [self._pack(g, targets) for g, targets in enumerate(self.targets)]
        self.scale = model.reported.residual_sd
        self.exposure_scale, self.confounder_scale = np.ones(model.terms.n_exposures), np.empty(0)

    def initial_state(self) -> CollapsedState:
        """Each chain starts at a draw from the δ = 1 posterior: from far out, it would find δ = 0 and stay there."""
        rng, states = np.random.default_rng([self._settings.seed, _START]), []
        for indicator, targets in zip(self._model.inferences, self.targets, strict=True):
            priors = [indicator.prior[block.voxels] for block in self._model.basis.blocks]
            moments = [np.concatenate(list(map(maths.all_active_posterior, row, priors)), axis=1) for row in targets]
            mean, sd = np.stack(moments, axis=1)[:, :, None]
            shape = (len(targets), self._settings.n_chains, mean.shape[-1])
            theta = mean + sd * rng.standard_normal(shape)
            if self._settings.start != "mua":
                theta[:] = self._settings.start == "ones"
            states.append(
                IndicatorState(
                    theta.astype(np.float32),
                    np.zeros((len(targets), self._square_at[-1]), np.float32),
                    np.full((len(targets), len(self._model.basis.blocks)), LARGEST_STEP, np.float32),
                    rng.standard_normal(shape, np.float32),
                    np.full(len(self.scale), indicator.prior if self._settings.prior == AUTO else 0.75, np.float32),
                    np.zeros((self._settings.n_chains, len(self.scale)), np.float32),
                )
            )
        return CollapsedState(states)

    def stretch(self, iteration: int) -> int:
        ends = [at for at in REFRESH_AT if at > iteration] + [(iteration // _TUNE_EVERY + 1) * _TUNE_EVERY]
        return min(ends) - iteration

    def advance(self, state: CollapsedState, iteration: int, counted: np.ndarray, sums: Sums) -> Steps:
        model, settings, steps = self._model, self._settings, len(counted)
        chains, n_functions = settings.n_chains, model.basis.size
        adapting = iteration < settings.n_warmup
        refresh = iteration == 0 or (adapting and iteration in REFRESH_AT)
        power_steps = 8 if refresh else 3 if adapting and iteration % _TUNE_EVERY == 0 else 0
        theta = np.empty((steps, chains, model.terms.n_exposures, n_functions), np.float32)
        delta = np.empty((len(model.inferences), steps, chains, len(self.scale)), np.uint8)
        reported, misfit = np.empty_like(delta), np.zeros((len(model.basis.blocks), steps, chains))
        for g, (fixed, current) in enumerate(zip(self._constants, state.indicators, strict=True)):
            if refresh:
                list(self._pool.local(partial(self._refresh, self.targets[g], current), self._shares))
            drawn = normals(stream(settings.seed, _NORMALS, g), iteration, steps, current.theta.size)
            drawn = drawn.reshape(steps, *current.theta.shape)
            key = stream(settings.seed, _UNIFORMS, g)
            mixing = _field_mixes(stream(settings.seed, _FIELDS, g), iteration, steps, chains)
            outputs = delta[g], reported[g], misfit, sums.inclusion[g], sums.effect
            run = Stretch(iteration, counted, adapting, power_steps, key, drawn, *mixing, *outputs)
            kernel = partial(advance_blocks, self._basis, fixed, CollapsedChains(**vars(current)), run)
            list(self._pool.local(kernel, self._shares))
            for row, exposure in zip(fixed.unmix, fixed.exposures, strict=True):
                np.einsum("e,secl->scl", row, drawn, out=theta[:, :, exposure])
        norm = np.sqrt(misfit.sum(axis=0) / (n_functions * model.terms.n_exposures))
        step = np.mean([current.step.mean() for current in state.indicators])
        return Steps(theta, delta, np.stack([norm, np.full_like(norm, step)], axis=-1), reported)

    def _refresh(self, targets: list[list[maths.Target]], state: IndicatorState, share: tuple[int, int]) -> None:
        for e, row in enumerate(targets):
            for b in range(*share):
                whiten = maths.whitener(row[b], state.mean_probability[self._model.basis.blocks[b].voxels])
                state.whiteners[e, self._square_at[b] : self._square_at[b + 1]] = whiten.ravel()

    def _pack(self, g: int, targets: list[list[maths.Target]]) -> CollapsedConstants:
        indicator = self._model.inferences[g]

        def joined(name: str) -> np.ndarray:
            return np.array([np.concatenate([getattr(t, name) for t in row]) for row in targets], np.float32)

        return CollapsedConstants(
            information=joined("information"),
            z=joined("z"),
            excess=joined("excess"),
            mean=joined("mean"),
            least_effect=LEAST_EFFECT if indicator.prior_mean else 0.0,
            prior_odds=log_odds(indicator.prior),
            score=joined("score"),
            inverse_variance=(1 / self._model.basis.noise_variances[g]).astype(np.float32),
            prior_precision=joined("prior_precision"),
            unmix=np.ascontiguousarray(np.linalg.inv(indicator.factor), np.float32),
            square_at=self._square_at,
            exposures=np.array(indicator.exposures),
            sure=self._model.overwhelming[g],
            fields=self._model.noise_fields[g],
        )


def _field_mixes(key: np.uint64, iteration: int, steps: int, chains: int) -> tuple[np.ndarray, np.ndarray]:
    """Return two different fields for each step and chain, and weights at a random angle, as (S, C, 2) each."""
    uniform = np.empty((steps, chains, 3), np.float32)
    fill_uniform(key, iteration * chains * 3, uniform.reshape(-1))
    first, apart = (uniform[..., 0] * N_FIELDS).astype(int), 1 + (uniform[..., 1] * (N_FIELDS - 1)).astype(int)
    angle = 2 * np.pi * uniform[..., 2]
    mixes = np.stack([np.cos(angle), np.sin(angle)], axis=-1) / np.float32(STEPS)
    return np.stack([first, first + apart], axis=-1) % N_FIELDS, mixes


@contextmanager
def open_sampler(
    model: Model, settings: Settings, pool: Pool, report: Report, data: SubjectData | None
) -> Iterator[Collapsed]:
    yield Collapsed(model, settings, pool)


def block_targets(model: Model, g: int, settings: Settings) -> list[list[maths.Target]]:
    """The target of each of indicator g's orthonormalised exposures, in each block."""
    inference, blocks = model.inferences[g], model.basis.blocks
    variances = [model.basis.noise_variances[g][functions] for functions in model.basis.slices]
    all_z, all_h = model.reported.along(inference)
    means = inference.prior_mean.mean if inference.prior_mean else np.zeros_like(all_z)
    targets = []
    for z, h, mean in zip(all_z, all_h, means, strict=True):
        unexplained = h * (z - inference.prior * mean)
        sigma2 = _prior_variances(model, inference, unexplained, h, variances, settings)
        row = []
        for block, v, variance in zip(blocks, variances, sigma2, strict=True):
            own_z, own_h, q = z[block.voxels], h[block.voxels], block.vectors
            # A voxel with no effect tells of its neighbours' noise only so far as noise is smooth.
            limit = np.nan_to_num(block.kernel.share, nan=1) / np.sqrt(own_h) if settings.prior == AUTO else np.inf
            excess, precision = own_z - np.clip(own_z, -limit, limit), 1 / (variance * block.eigenvalues)
            row.append(maths.Target(q, own_h, own_z, q.T @ (own_h * own_z), v, precision, excess, mean[block.voxels]))
        targets.append(row)
    return targets


def _prior_variances(
    model: Model,
    inference: Inference,
    unexplained: np.ndarray,
    h: np.ndarray,
    variances: list[np.ndarray],
    settings: Settings,
) -> np.ndarray:
    """σ² of each block, from h∘(z − πm)."""
    blocks, prior = model.basis.blocks, inference.prior
    if settings.beta_variance is not None:
        return np.full(len(blocks), settings.beta_variance * len(model.subjects))
    scores = [block.vectors.T @ unexplained[block.voxels] for block in blocks]
    if settings.prior != AUTO:
        # Half of the voxels are active under an even prior, so u carries half of β.
        signal = [block.eigenvalues * h[block.voxels].mean() ** 2 / 4 for block in blocks]
        return maths.prior_variances(scores, variances, signal)
    signal = [maths.implied_signal(b.vectors, b.eigenvalues, h[b.voxels], prior[b.voxels]) for b in blocks]
    least = np.full(len(blocks), _LEAST_VARIANCE)
    if inference.prior_mean:
        least *= np.array([1 - prior[block.voxels].mean() for block in blocks]) ** _FLOOR_FADES
    return np.maximum(maths.prior_variances(scores, variances, signal), least)
