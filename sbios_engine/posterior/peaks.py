"""Letting the effect follow the data at peaks that the smooth basis can't hold. See docs/methods.md.

Each draw of β·δ is, with some chance, replaced by a draw from the voxel's own estimate and standard error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbios_engine.model import Model
from sbios_engine.space.geometry import Smoother

_NOISE, _NOISE_WITH_MEAN = 0.5, 1.0  # the misfit, in squared standard errors, that is put down to noise


@dataclass(frozen=True, eq=False)
class Following:
    """The chance (G, p) that a draw gives way to the voxel's own estimate, for each indicator."""

    if_on: np.ndarray  # where δ = 1
    if_off: np.ndarray

    def share(self, pip: np.ndarray) -> np.ndarray:
        """Return the share (G, p) of all draws that do, under the chains' own `pip`."""
        return self.if_on * pip + self.if_off * (1 - pip)


@dataclass(frozen=True, eq=False)
class Peaks:
    """What is needed, and does not change as draws arrive, to find where the chains miss the data."""

    model: Model

    def following(self, pip: np.ndarray, effect: np.ndarray) -> Following:
        """Return the chances for the chains' own `pip` (G, p) and mean `effect` (E, p).

        Where δ is surely 1, the chance is the share of the nearby misfit that noise does not explain.
        """
        model, if_off = self.model, self.model.overwhelming
        if model.space.rough:  # there is a basis function for each voxel
            return Following(if_off, if_off)
        missed = []
        for one, own, (z, information) in zip(model.inferences, pip, self._scores, strict=True):
            drawn = one.factor @ effect[list(one.exposures)] / model.reported.residual_sd
            squared = (information * (z - drawn) ** 2).mean(axis=0)
            misfit, weight = self._smooth(np.array([own * squared, own], np.float32))
            noise = _NOISE_WITH_MEAN if one.prior_mean else _NOISE
            missed.append(own**2 * np.clip(1 - noise * (weight + 1e-6) / np.maximum(misfit, 1e-12), 0, 1))
        return Following(np.maximum(np.array(missed, np.float32), if_off), if_off)

    @cached_property
    def _scores(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self.model.reported.along(one) for one in self.model.inferences]

    @cached_property
    def _smooth(self) -> Smoother:
        return self.model.space.smoother(1.0)


def followed(
    model: Model, following: Following, pip: np.ndarray, effect: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return PIP (G, p), and the mean and sd (E, p) of the effect, once some draws have given way."""
    fit, exposures = model.reported, range(len(effect))
    indicators = [model.indicator_of(exposure) for exposure in exposures]
    kept, share = 1 - following.if_on[indicators], following.share(pip)[indicators]
    own, error = fit.coefficients[: len(effect)], np.array([fit.standard_error(exposure) for exposure in exposures])
    mean = kept * effect + share * own
    variance = kept * (sd**2 + effect**2) + share * (error**2 + own**2) - mean**2
    return pip + following.if_off * (1 - pip), mean, np.sqrt(np.maximum(variance, 0))
