"""What every kind of geometry offers. Its elements are called voxels here, whatever they are.

`voxels` are flat numbers below `size`, in any order, and results follow that order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

Smoother = Callable[[np.ndarray], np.ndarray]
Intent = tuple[str, tuple[float, ...]]  # NIfTI's name for a statistic, and its degrees of freedom


@dataclass(frozen=True)
class Joining:
    """How a mask's clusters are formed, and what neighbours lend each other. `Space` says what each field means."""

    corners: bool = False
    skeleton: bool = False
    featurewise: bool = False
    rough: bool = False


@dataclass(frozen=True)
class Phrases:
    """What the preview, the report and the methods paragraph say of a geometry."""

    headline: dict[str, str]  # its chief facts, by their headings
    distance: str  # "a kernel in ..."
    touch: str  # "voxels that touch by ..."
    setting: str = ""  # a sentence on what the data lay on, unless it goes without saying
    data: str = "images"  # what the subjects have


@dataclass(frozen=True)
class Placement:
    """Where the values in one of a map's files lie, in the terms of BIDS. What does not apply is empty."""

    extension: str
    hemisphere: str = ""
    space: str = ""
    density: tuple[int, str] | None = None  # how many elements there are, and the same in words
    needs_reference: bool = False  # whether its space's name is not enough to find its geometry


class Geometry(Protocol):
    """Each kind is a frozen dataclass of arrays and plain values, so that it can be stored and sent to a worker."""

    @property
    def size(self) -> int: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """Of what `volume` returns."""

    @property
    def file_shape(self) -> tuple[int, ...]:
        """The same values, as the subjects' files lay them out."""

    @property
    def step_mm(self) -> float:
        """The typical distance between neighbours."""

    @property
    def tfce_extent(self) -> float:
        """The power of a cluster's extent in TFCE."""

    @property
    def fills_a_box(self) -> bool:
        """Whether straight distances between `to_mm`'s points are the true ones, as the Hermite kernel needs."""

    @property
    def is_image(self) -> bool:
        """Whether voxels have positions in mm and share a unit. If not, each is a feature that `places` names."""

    @property
    def has_map_files(self) -> bool:
        """Whether a run's folder holds each map's `files`. Features have one table of all maps in any case."""

    @property
    def nouns(self) -> tuple[str, str]:
        """The word for one voxel, and for several."""

    @property
    def phrases(self) -> Phrases: ...

    def fingerprint(self) -> list[Any]:
        """The arrays that tell it from another of its `file_shape`."""

    def matches(self, other: object) -> bool:
        """Whether the same numbers mean the same places."""

    def to_mm(self, voxels: np.ndarray) -> np.ndarray:
        """Coordinates (p, 3). Those of features only tell them apart."""

    def unfolded(self, voxels: np.ndarray) -> np.ndarray:
        """Points (p, 3) whose straight distances are roughly the voxels' own."""

    def flattened(self, voxels: np.ndarray) -> np.ndarray:
        """The same for one block, closely, in any number of dimensions."""

    def places(self, voxels: np.ndarray) -> dict[str, Any]:
        """A table's columns that say where voxels are."""

    def extents(self, voxels: np.ndarray) -> dict[str, np.ndarray]:
        """A table's columns that sum to the size of a set of voxels."""

    def areas(self, voxels: np.ndarray) -> np.ndarray | None:
        """What each voxel adds to a cluster's extent, or None if all add the same."""

    def joining(self, voxels: np.ndarray, connectivity: str) -> Joining:
        """What the setting means for this mask. Raises InputError if it can't apply."""

    def neighbours(self, voxels: np.ndarray, steps: int = 1, corners: bool = False) -> np.ndarray:
        """(p, any) the positions in `voxels` of those that lie one step away, or two, padded with −1."""

    def junctions(self, voxels: np.ndarray) -> np.ndarray | None:
        """(p, 2) where all voxels with a number in common are neighbours, and too many to list; otherwise None."""

    def components(self, voxels: np.ndarray, chosen: np.ndarray, corners: bool = False) -> np.ndarray:
        """For each of `voxels`, the number of its connected set of `chosen` ones; 0 if not chosen."""

    def smoother(self, voxels: np.ndarray, sigma_mm: float) -> Smoother:
        """Smoothing of maps (..., p) within `voxels`. A constant map stays constant."""

    def volume(self, voxels: np.ndarray, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """A float32 array of `shape`, with `values` at `voxels`."""

    def image(
        self, volume: np.ndarray, /, in_mni: bool = False, description: str = "", intent: Intent | None = None
    ) -> Any:
        """A `volume` as the object that a Python user is given."""

    def files(
        self, volume: np.ndarray, /, in_mni: bool = False, description: str = "", intent: Intent | None = None
    ) -> dict[str, bytes]:
        """A `volume` as files, by their endings."""

    def placement(self, ending: str, in_mni: bool) -> Placement:
        """Describe the one of `files` that has this ending."""
