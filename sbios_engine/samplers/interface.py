"""What the run asks of a sampler. C chains, S steps; see `model` for the other sizes.

A family is a folder whose `sampler.py` has a context manager, `open_sampler(model, settings, pool, report, data)`.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from sbios_engine.design.design import Design
from sbios_engine.errors import RunError
from sbios_engine.ledger import Ledger
from sbios_engine.model import Model
from sbios_engine.settings import Settings
from sbios_engine.store.cohort import Cohort

# Rows of Sums.effect: with p = P(δ = 1 | the rest), these are sums of pβ, pβ², β and β².
P_BETA, P_BETA2, BETA, BETA2 = range(4)


@dataclass(eq=False)
class Sums:
    """Running sums per chain. Averaging p in place of δ gives the same means with less noise."""

    weight: float  # draws a chain
    inclusion: np.ndarray  # (G, C, p) of p
    effect: np.ndarray  # (E, 4, C, p)
    confounders: np.ndarray  # (m, L) of θ_γ, averaged over chains; m is 0 where γ is not drawn

    @classmethod
    def zeros(cls, model: Model, chains: int, n_confounders: int) -> "Sums":
        p = len(model.space.voxels)
        return cls(
            0.0,
            np.zeros((len(model.inferences), chains, p)),
            np.zeros((model.terms.n_exposures, 4, chains, p)),
            np.zeros((n_confounders, model.basis.size)),
        )

    def fade(self, factor: float) -> None:
        self.weight *= factor
        for total in (self.inclusion, self.effect, self.confounders):
            total *= factor


@dataclass(frozen=True, eq=False)
class Steps:
    """What a stretch of iterations drew."""

    theta: np.ndarray  # (S, C, E, L) float32, such that an effect is scale · Qθ · δ
    delta: np.ndarray  # (G, S, C, p) uint8
    scalars: np.ndarray  # (S, C, len(scalar_names))
    reported: np.ndarray | None = None  # like `delta`, which it replaces in RLAR, with the noise's correlation


@dataclass(frozen=True, eq=False)
class SubjectData:
    """For a sampler that goes back to the images as it runs."""

    folder: Path  # to work in
    ledger: Ledger  # of that folder, or one above it
    cohort: Cohort
    design: Design


class Sampler(Protocol):
    """Its state is a dataclass of arrays that holds all that the next step needs, and is advanced in place."""

    scalar_names: tuple[str, ...]
    scale: np.ndarray  # (p,) from the sampler's units to image units
    exposure_scale: np.ndarray  # (E,) a further factor for Sums.effect
    confounder_scale: np.ndarray  # (m,) a further factor for Sums.confounders

    def initial_state(self) -> Any: ...

    def stretch(self, iteration: int) -> int:
        """The most steps that may be taken in one call, once `iteration` are done."""
        ...

    def advance(self, state: Any, iteration: int, counted: np.ndarray, sums: Sums) -> Steps:
        """Take len(counted) steps, and add those marked True to `sums`, leaving its weight to the caller."""
        ...

    def flush(self, state: Any) -> None:
        """Put on the disk whatever else a checkpoint of `state` needs."""
        return

    def saved(self, state: Any) -> None:
        """The checkpoint now holds `state`."""
        return


def diverged(iteration: int, settings: Settings) -> RunError:
    field: str | None
    if settings.step_a is not None:
        remedy, field = "The step is too large for these data: lower --step-a, or leave it out.", "step_a"
    else:
        remedy, field = "Look for images on a very different scale, or try a longer --warmup.", None
    return RunError(f"The sampler diverged at iteration {iteration:,}. {remedy}", field)
