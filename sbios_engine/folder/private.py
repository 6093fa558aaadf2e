"""The parts of a model that tell of single subjects. They are stored under work/, so that model.npz can be shared."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sbios_engine.design.profiles import profiles_at
from sbios_engine.estimate.voxelwise import Voxelwise
from sbios_engine.model import Model


@dataclass(frozen=True, eq=False)
class Private:
    profiles: dict[str, tuple[np.ndarray, np.ndarray]]  # they run from the least value of an exposure to the greatest
    coefficients: np.ndarray  # (2, withheld columns, p) of the plain fit and the weighted one
    image_sd: np.ndarray | None  # (p,) if any are withheld, since with the other maps it gives their size

    @classmethod
    def of(cls, model: Model) -> Self:
        fits, withheld = model.fits, list(model.terms.withheld)
        coefficients = np.array([fit.coefficients[withheld] for fit in (fits.plain, fits.weighted)])
        return cls(model.terms.profiles, coefficients, fits.plain.image_sd if withheld else None)

    def put_into(self, model: Model) -> Model:
        """Return `model` with these parts in place of its own."""
        model = replace(model, terms=replace(model.terms, profiles=self.profiles))
        if (image_sd := self.image_sd) is None:
            return model

        def filled(fit: Voxelwise, rows: np.ndarray) -> Voxelwise:
            coefficients = fit.coefficients.copy()
            coefficients[list(model.terms.withheld)] = rows
            return replace(fit, coefficients=coefficients, image_sd=image_sd)

        plain, weighted = map(filled, (model.fits.plain, model.fits.weighted), self.coefficients)
        return replace(model, fits=replace(model.fits, plain=plain, weighted=weighted))


def public_part(model: Model, change: tuple[float, float] | None) -> Model:
    """Return `model` with stand-ins for its private parts. It gives the same maps, for the run's own `change` too."""
    withheld, sd = model.terms.withheld, model.fits.plain.residual_sd
    blank = Private(profiles_at(model.terms, change), np.zeros((2, len(withheld), len(sd))), sd if withheld else None)
    return replace(blank.put_into(model), noise_fields=())
