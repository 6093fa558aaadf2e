"""What has been learnt so far, as immutable values. C is the number of chains; see `model` for other sizes."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.posterior.peaks import Following


@dataclass(frozen=True, eq=False)
class Traces:
    """Warm-up and draws in one series, thinned evenly where a phase is long so that its size is bounded."""

    iterations: np.ndarray  # (T,) counted from 1
    warmup: int  # iterations up to and including this one are warm-up
    scalars: dict[str, np.ndarray]  # label: (T, C), such as 'Residual norm' and 'Active share'
    rlar: np.ndarray  # (T, C, G, regions) the share of each region's voxels with δ = 1

    @property
    def kept(self) -> slice:
        """The rows that summaries use: the draws, or the latter half of warm-up until there are any."""
        first = int(np.searchsorted(self.iterations, self.warmup, side="right"))
        return slice(first if first < len(self.iterations) else first // 2, None)

    def to_arviz(self, indicator: int, regions: tuple[str, ...]) -> Any:
        try:
            from arviz_base import from_dict
        except ImportError:
            raise InputError('to_arviz needs ArviZ: install SBIOS with the extra "arviz".') from None
        series = {name.lower().replace(" ", "_"): values for name, values in self.scalars.items()}
        series["rlar"] = self.rlar[:, :, indicator]
        draws = {name: values[self.kept].swapaxes(0, 1) for name, values in series.items()}
        tuning = {"sample_stats": {"step_size": draws.pop("step_size")}} if "step_size" in draws else {}
        coordinates: dict[str, Any] = {"region": list(regions), "draw": self.iterations[self.kept]}
        return from_dict({"posterior": draws} | tuning, coords=coordinates, dims={"rlar": ["region"]})


@dataclass(frozen=True, eq=False)
class Draws:
    """An evenly thinned subset of the draws. β·δ at a voxel is (scale · Qθ + any prior mean) · δ."""

    iterations: np.ndarray  # (K,)
    theta: tuple[np.ndarray, ...]  # K of (C, E, L)
    delta: tuple[np.ndarray, ...]  # K of (C, G, ⌈p/8⌉), packed bits
    scale: np.ndarray  # (p,)
    following: Following | None = None  # if some of them give way to the voxel's own estimate


@dataclass(frozen=True, eq=False)
class Mixing:
    """Rank R-hat, bulk ESS and tail ESS; NaN where a trace is constant or there is one chain."""

    rhat: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray


@dataclass(frozen=True)
class Verdict:
    """`converged`: all is well. `maps-stable`: the maps are, but some regions' RLAR mixes slowly."""

    level: Literal["converged", "maps-stable", "not-converged", "unknown"]
    headline: str  # a few words
    advice: str  # a sentence or two on what to do


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The state of convergence after `draws` draws a chain."""

    draws: int
    scalar_names: tuple[str, ...]
    scalars: Mixing  # (len(scalar_names),)
    regions: Mixing  # (G, regions)
    slow_regions: tuple[str, ...]  # worst first
    unstable_share: float  # the share of voxels at which the chains disagree on β·δ
    verdict: Verdict


@dataclass(frozen=True, eq=False)
class Posterior:
    """Effects are in image units per unit of the exposure."""

    provisional: bool  # from warm-up, so not to be reported
    n_draws: int  # per chain
    pip: np.ndarray  # (G, p)
    effect: np.ndarray  # (E, p) mean of β·δ
    effect_sd: np.ndarray  # (E, p)
    pooled_z: np.ndarray  # (E, p) mean(β) / sd(β)
    confounders: np.ndarray | None  # (k - E, p) mean of γ, for the samplers that draw it
    traces: Traces
    diagnostics: tuple[Diagnostics, ...]  # as the draws grew, newest last; empty in warm-up
    draws: Draws | None

    @property
    def verdict(self) -> Verdict:
        if self.diagnostics:
            return self.diagnostics[-1].verdict
        if self.provisional:
            return Verdict("unknown", "Warming up", "The maps are provisional until warm-up ends.")
        return Verdict("unknown", "Too few draws to judge", "Draw more before trusting the maps.")
