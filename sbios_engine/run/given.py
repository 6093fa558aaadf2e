"""The maps that a user gives: a prior, and a simulation's truth."""

from dataclasses import dataclass

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.overlap import PARTIAL
from sbios_engine.inputs.readers.registry import reader_of
from sbios_engine.model import Model
from sbios_engine.scope import Scope
from sbios_engine.settings import AUTO, Settings
from sbios_engine.space.geometry import Geometry
from sbios_engine.space.space import Space


@dataclass(frozen=True, eq=False)
class GivenMaps:
    maps: dict[str, np.ndarray]  # by their settings' names, flat on the grid

    @classmethod
    def read(cls, grid: Geometry, settings: Settings, scope: Scope) -> "GivenMaps":
        """They are read first, so that a bad one fails before long work."""
        paths = {name: path for name, path in settings.paths().items() if name in ("prior_inclusion", "truth")}
        return cls({name: reader_of(grid).read_map(path, scope, name).ravel() for name, path in paths.items()})

    @classmethod
    def of_model(cls, model: Model, settings: Settings) -> "GivenMaps":
        """The maps that a model was given, whose files may be gone."""
        held, maps = {"prior_inclusion": model.inferences[0].prior, "truth": model.truth}, {}
        for name in held.keys() & settings.paths().keys():
            maps[name] = np.zeros(model.space.grid.size)
            maps[name][model.space.voxels] = held[name]
        return cls(maps)

    def truth(self, space: Space) -> np.ndarray | None:
        return np.nan_to_num(self.maps["truth"][space.voxels]) if "truth" in self.maps else None

    def warnings(self, space: Space) -> list[str]:
        share = float(np.isfinite(self.maps["truth"][space.voxels]).mean()) if "truth" in self.maps else 1.0
        if share >= PARTIAL:
            return []
        return [f"The overlap is small: the true map covers {share:.0%} of the voxels. The rest count as 0."]

    def prior(self, space: Space, settings: Settings) -> np.ndarray | None:
        """π, or None if it is to be learnt."""
        if settings.prior == AUTO:
            return None
        if not isinstance(settings.prior, str):
            return np.full(len(space.voxels), settings.prior)
        prior = self.maps["prior_inclusion"][space.voxels].astype(float)
        if bad := int((~((prior >= 0) & (prior < 1))).sum()):
            raise InputError(
                f"{settings.prior_inclusion} is missing, negative or 1 and above at {bad:,} voxels, "
                f"{bad / len(prior):.0%} of the analysis mask. A prior probability must be at least 0 and below 1.",
                "prior_inclusion",
            )
        return prior
