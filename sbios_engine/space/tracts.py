"""Profiles: a row of nodes along each tract."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sbios_engine.space.features import Features
from sbios_engine.space.geometry import Joining, Phrases, Smoother

FEWEST_NODES = 50  # that have a neighbour, for neighbours to lend each other support
_APART = 1000  # steps between tracts


@dataclass(frozen=True, eq=False)
class Tracts(Features):
    """Nodes come tract after tract, and in order along each. Distances are in steps from node to node."""

    node_names: tuple[str, ...]
    tracts: tuple[str, ...]
    tract: np.ndarray  # (size,) index into `tracts`, ascending
    node: np.ndarray  # (size,) as the data number it
    step: np.ndarray  # (size,) steps from the tract's first node, which skip any node that nobody has

    nouns = ("node", "nodes")

    @cached_property
    def names(self) -> np.ndarray:
        return np.array(self.node_names, object)

    @property
    def stems(self) -> np.ndarray:
        return np.array(self.tracts, object)[self.tract]

    @property
    def phrases(self) -> Phrases:
        return Phrases(
            {"Tracts": f"{len(self.tracts):,}"},
            distance="distance along the tract, in nodes",
            touch="following each other along a tract",
            setting="The data were profiles, in which a node's neighbours were the next nodes of its tract.",
            data="profiles",
        )

    def fingerprint(self) -> list[Any]:
        return [*super().fingerprint(), self._along]

    def to_mm(self, voxels: np.ndarray) -> np.ndarray:
        return np.multiply.outer(self._along[voxels], [1.0, 0, 0])

    def _joining(self, voxels: np.ndarray) -> Joining:
        few = int((self.neighbours(voxels) >= 0).any(axis=1).sum()) < FEWEST_NODES
        return Joining(featurewise=few, rough=few)

    def neighbours(self, voxels: np.ndarray, steps: int = 1, corners: bool = False) -> np.ndarray:
        position = np.full(self._along[-1] + steps + 1, -1, np.int32)
        along = self._along[voxels]
        position[along] = np.arange(len(voxels))
        return np.column_stack([position[along - steps], position[along + steps]])

    def components(self, voxels: np.ndarray, chosen: np.ndarray, corners: bool = False) -> np.ndarray:
        members = np.flatnonzero(chosen)
        members = members[np.argsort(voxels[members])]
        labels = np.zeros(len(voxels), np.int64)
        labels[members] = np.cumsum(np.diff(self._along[voxels[members]], prepend=-2) > 1)
        return labels

    def smoother(self, voxels: np.ndarray, sigma_mm: float) -> Smoother:
        """A Gaussian along each tract, cut off at four σ."""
        from scipy import sparse

        reach, parts = min(int(4 * sigma_mm + 0.5), _APART - 1), [sparse.eye_array(len(voxels))]
        for steps in range(1, reach + 1):
            around = self.neighbours(voxels, steps)
            own, side = np.nonzero(around >= 0)
            weights = np.full(len(own), np.exp(-0.5 * (steps / sigma_mm) ** 2))
            parts.append(sparse.coo_array((weights, (own, around[own, side])), (len(voxels),) * 2))
        kernel = sparse.csr_array(sum(parts))
        kernel = sparse.csr_array(kernel / kernel.sum(axis=1)[:, None], dtype=np.float32)

        def smooth(maps: np.ndarray) -> np.ndarray:
            smoothed = kernel @ maps.reshape(-1, len(voxels)).T.astype(np.float32)
            return np.ascontiguousarray(smoothed.T).reshape(maps.shape)

        return smooth

    @cached_property
    def _along(self) -> np.ndarray:
        """(size,) each node's place on one line that holds all the tracts, far apart."""
        return self.tract * (int(self.step.max()) + _APART) + self.step
