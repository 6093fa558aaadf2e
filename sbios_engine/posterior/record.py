"""What is remembered of the draws. Its size is bounded, however long the run."""

from dataclasses import dataclass, field

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.model import Model
from sbios_engine.posterior.peaks import Peaks, followed
from sbios_engine.posterior.types import Diagnostics, Draws, Posterior, Traces
from sbios_engine.samplers.interface import BETA, BETA2, P_BETA, P_BETA2, Sampler, Steps, Sums
from sbios_engine.settings import Settings

ACTIVE_SHARE = "Active share"
_MOST_WARMUP_ROWS, _MOST_DRAW_ROWS = 1000, 4000
_MOST_KEPT_DRAWS = 512  # over all chains
_MANY_FUNCTIONS = 2**15  # in a basis with one for each voxel, beyond which that many draws would fill the memory
_WARMUP_MEMORY = 0.97  # a provisional map forgets the start within some tens of iterations


@dataclass(eq=False)
class Series:
    """Rows that are offered one by one. When `most` are held, every other one is dropped, from then on too."""

    iterations: np.ndarray
    rows: np.ndarray
    size: int = 0
    offered: int = 0
    stride: int = 1

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Series":
        return cls(np.empty(0, np.int64), np.empty((0, *shape), np.float32))

    def offer(self, iteration: int, row: np.ndarray, most: int) -> None:
        if self.offered % self.stride == 0:
            if self.size == most:
                self.iterations, self.rows = self.iterations[::2].copy(), self.rows[::2].copy()
                self.size, self.stride = len(self.rows), 2 * self.stride
            if self.size == len(self.rows):
                room = min(max(2 * self.size, 64), most)
                self.iterations = np.resize(self.iterations, room)
                self.rows = np.resize(self.rows, (room, *self.rows.shape[1:]))
            self.iterations[self.size], self.rows[self.size] = iteration, row
            self.size += 1
        self.offered += 1


@dataclass(eq=False)
class Record:
    """A series' row is (C, scalars + 1 + G · regions): the sampler's scalars, the active share, then RLAR."""

    target: int  # draws per chain to stop at
    sums: Sums
    warmup: Series
    sampled: Series
    iteration: int = 0
    kept_stride: int = 1
    kept_iterations: list[int] = field(default_factory=list)
    kept_theta: list[np.ndarray] = field(default_factory=list)
    kept_delta: list[np.ndarray] = field(default_factory=list)
    diagnostics: list[Diagnostics] = field(default_factory=list)

    @classmethod
    def empty(cls, model: Model, settings: Settings, sampler: Sampler) -> "Record":
        row = (settings.n_chains, len(sampler.scalar_names) + 1 + len(model.inferences) * len(model.space.region_names))
        sums = Sums.zeros(model, settings.n_chains, len(sampler.confounder_scale))
        return cls(settings.n_draws, sums, Series.empty(row), Series.empty(row))

    @property
    def n_draws(self) -> int:
        return self.sampled.offered

    def begin(self, steps: int, settings: Settings) -> np.ndarray:
        """Make ready for `steps` more iterations, all of one phase, and say which of them count."""
        numbers = self.iteration + 1 + np.arange(steps)
        if self.iteration < settings.n_warmup:
            self.sums.fade(_WARMUP_MEMORY**steps)
            return np.ones(steps, bool)
        counted = (numbers - settings.n_warmup) % settings.thin == 0
        if self.n_draws == 0 and counted.any():
            self.sums.fade(0)
            self.kept_stride, self.kept_iterations, self.kept_theta, self.kept_delta = 1, [], [], []
        return counted

    def add(self, steps: Steps, counted: np.ndarray, model: Model, settings: Settings) -> None:
        space, warming = model.space, self.iteration < settings.n_warmup
        (n_indicators, n_steps, chains, p), sizes = steps.delta.shape, space.region_sizes
        reported = steps.delta if steps.reported is None else steps.reported
        active = _count_by_region(reported.reshape(-1, p), space.region_starts, sizes)
        active = active.reshape(n_indicators, n_steps, chains, -1).transpose(1, 2, 0, 3)
        share = active.sum(axis=(2, 3))[..., None] / (p * n_indicators)
        rows = np.concatenate([steps.scalars, share, (active / sizes).reshape(n_steps, chains, -1)], axis=-1)
        series, most = (self.warmup, _MOST_WARMUP_ROWS) if warming else (self.sampled, _MOST_DRAW_ROWS)
        draws = _MOST_KEPT_DRAWS // 4 if space.rough and p > _MANY_FUNCTIONS else _MOST_KEPT_DRAWS
        most_kept = 2 * max(draws // chains // 2, 8)
        for s in np.flatnonzero(counted).tolist():
            if series.offered % self.kept_stride == 0:
                if len(self.kept_theta) == most_kept:
                    self.kept_stride *= 2
                    for kept in (self.kept_iterations, self.kept_theta, self.kept_delta):
                        del kept[1::2]
                self.kept_iterations.append(self.iteration + s + 1)
                self.kept_theta.append(steps.theta[s].copy())
                self.kept_delta.append(np.packbits(steps.delta[:, s], axis=-1).swapaxes(0, 1).copy())
            series.offer(self.iteration + s + 1, rows[s], most)
        self.sums.weight += float(counted.sum())
        self.iteration += n_steps

    def traces(self, model: Model, settings: Settings, sampler: Sampler) -> Traces:
        both = (self.warmup, self.sampled)
        rows = np.concatenate([series.rows[: series.size] for series in both])
        names = (*sampler.scalar_names, ACTIVE_SHARE)
        return Traces(
            np.concatenate([series.iterations[: series.size] for series in both]),
            settings.n_warmup,
            {name: rows[..., i] for i, name in enumerate(names)},
            rows[..., len(names) :].reshape(*rows.shape[:2], len(model.inferences), -1),
        )

    def posterior(self, model: Model, settings: Settings, sampler: Sampler, peaks: Peaks | None) -> Posterior | None:
        """Summarise the draws so far. With `peaks`, the effect follows the data where the basis can't."""
        if not self.sums.weight:
            return None
        draws = self.sums.weight * settings.n_chains
        means = self.sums.effect.sum(axis=2) / draws
        units = sampler.scale * sampler.exposure_scale[:, None]
        sd = np.sqrt(np.maximum(means[:, P_BETA2] - means[:, P_BETA] ** 2, 0))
        beta_sd = np.sqrt(np.maximum(means[:, BETA2] - means[:, BETA] ** 2, 0))
        pip = np.minimum(self.sums.inclusion.sum(axis=1) / draws, 1)
        for exposure, (_, doubt) in model.prior_means.items():
            # The chains take the prior mean as known, though it is made of the same noisy data.
            own = doubt / units[exposure]
            sd[exposure] = np.sqrt(sd[exposure] ** 2 + pip[model.indicator_of(exposure)] * own**2)
            beta_sd[exposure] = np.hypot(beta_sd[exposure], own)
        effect, sd, following = means[:, P_BETA] * units, sd * units, None
        if peaks:
            following = peaks.following(pip, effect)
            pip, effect, sd = followed(model, following, pip, effect, sd)
        kept = np.array(self.kept_iterations), tuple(self.kept_theta), tuple(self.kept_delta)
        confounders = None
        if len(self.sums.confounders):
            theta = self.sums.confounders * sampler.confounder_scale[:, None] / self.sums.weight
            parts = [
                theta[:, at] @ block.vectors.T for block, at in zip(model.basis.blocks, model.basis.slices, strict=True)
            ]
            confounders = (np.concatenate(parts, axis=1) * sampler.scale).astype(np.float32)
        return Posterior(
            provisional=self.n_draws == 0,
            n_draws=self.n_draws,
            pip=pip.astype(np.float32),
            effect=effect.astype(np.float32),
            effect_sd=sd.astype(np.float32),
            pooled_z=np.divide(means[:, BETA], beta_sd, np.zeros_like(sd), where=beta_sd > 0).astype(np.float32),
            confounders=confounders,
            traces=self.traces(model, settings, sampler),
            diagnostics=tuple(self.diagnostics),
            draws=Draws(*kept, sampler.scale, following),
        )


@compiled()
def _count_by_region(delta: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    counts = np.empty((len(delta), len(starts)), np.int64)
    for i in range(len(delta)):
        for r in range(len(starts)):
            part, total = delta[i, starts[r] : starts[r] + sizes[r]], 0
            for j in range(len(part)):
                total += part[j]
            counts[i, r] = total
    return counts
