"""A value for each of some regions, none of which is another's neighbour."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sbios_engine.space.features import Features
from sbios_engine.space.geometry import Phrases
from sbios_engine.space.grid import Grid
from sbios_engine.space.mesh import Mesh


@dataclass(frozen=True, eq=False)
class ParcelMap:
    """Where an atlas puts the regions. It serves only to draw them."""

    brain: Grid | Mesh
    voxels: np.ndarray  # on `brain`
    owner: np.ndarray  # the region of each of those
    in_mni: bool


@dataclass(frozen=True, eq=False)
class Parcels(Features):
    parcels: tuple[str, ...]
    on_brain: ParcelMap | None = None

    nouns = ("feature", "features")

    @cached_property
    def names(self) -> np.ndarray:
        return np.array(self.parcels, object)

    @property
    def phrases(self) -> Phrases:
        return Phrases(
            {"Neighbours": "none"},
            distance="no distance",
            touch="nothing, so that each stands alone",
            setting="The data were a table of regions, which have no neighbours.",
            data="measures",
        )

    def fingerprint(self) -> list[Any]:
        drawn = [self.on_brain.voxels, self.on_brain.owner] if self.on_brain else []
        return [*super().fingerprint(), *drawn]
