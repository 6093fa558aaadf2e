"""The analysis mask and its regions. The statistics know of geometry only what this offers."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sbios_engine.space.geometry import Intent, Smoother
from sbios_engine.space.kinds import StoredGeometry


@dataclass(frozen=True, eq=False)
class Space:
    """The analysis mask. Every (p,) vector follows `voxels`, in which a region's voxels are adjacent."""

    grid: StoredGeometry
    voxels: np.ndarray  # (p,) flat numbers on the RAS grid, or a mesh's elements
    region: np.ndarray  # (p,) index into region_names, ascending
    region_names: tuple[str, ...]
    atlas: str  # its name, for captions
    in_mni: bool
    corners: bool = False  # whether a grid's voxels have 26 neighbours, not 6
    skeleton: bool = False  # whether TFCE takes the mask for sheets, as TBSS does
    featurewise: bool = False  # whether neighbours are too few to vote, so that each voxel is tested on its own
    rough: bool = False  # whether the prior leaves each voxel's effect independent of its neighbours'

    @property
    def tfce_extent(self) -> float:
        """TFCE's E."""
        return 1.0 if self.skeleton else self.grid.tfce_extent

    def areas(self) -> np.ndarray | None:
        """(p,) mm², or None where voxels are counted."""
        return self.grid.areas(self.voxels)

    @property
    def touch(self) -> str:
        """What the voxels of a cluster touch by."""
        return "a face, an edge or a corner" if self.corners else self.grid.phrases.touch

    @cached_property
    def region_sizes(self) -> np.ndarray:
        return np.bincount(self.region, minlength=len(self.region_names))

    @cached_property
    def region_starts(self) -> np.ndarray:
        return np.cumsum(self.region_sizes) - self.region_sizes

    def volume(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        return self.grid.volume(self.voxels, values, fill)

    def image(self, values: np.ndarray, fill: float = 0.0, description: str = "", intent: Intent | None = None) -> Any:
        """A (p,) map as nibabel or nilearn holds it, with `fill` outside the mask."""
        return self.grid.image(self.volume(values, fill), self.in_mni, description, intent)

    def files(
        self, stem: str, values: np.ndarray, fill: float = 0.0, description: str = "", intent: Intent | None = None
    ) -> dict[str, bytes]:
        """The same as files, by their names."""
        contents = self.grid.files(self.volume(values, fill), self.in_mni, description, intent)
        return {stem + ending: content for ending, content in contents.items()}

    def worded(self, text: str) -> str:
        """`text` with this space's words for a voxel and for the images."""
        (one, many), data = self.grid.nouns, self.grid.phrases.data
        if not self.grid.is_image:
            text = re.sub(r"(?<=[Tt]he )images(?= are | differ | change | came )", data, text)
            text = re.sub(r"\bImages(?= of \d)", data.capitalize(), text)
            text = text.replace("most of the analysed brain", "most of them")

        def own(match: re.Match[str]) -> str:
            word = many if match[2] == "s" else one + match[2]
            return word.capitalize() if match[1] == "V" else word

        return re.sub(r"(?<![\w/'.\\-])([Vv])oxel(s|wise|)\b(?![/\\])", own, text)

    def unfolded(self, positions: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Points (..., 3) that are about as far apart as the voxels are within the brain, or along its surface."""
        return self.grid.unfolded(self.voxels[positions])

    def points(self, positions: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Coordinates (..., 3) in mm."""
        return self.grid.to_mm(self.voxels[positions])

    def neighbours(self, positions: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(p, any) which of the voxels at `positions` each of them touches, padded with −1.

        None are listed where they meet at `junctions`, so that each voxel there counts as a peak.
        """
        if self.grid.junctions(self.voxels[:1]) is not None:
            return np.full((len(self.voxels[positions]), 1), -1, np.int32)
        return self.grid.neighbours(self.voxels[positions], corners=self.corners)

    def smoother(self, sigma: float) -> Smoother:
        """Gaussian smoothing within the mask, with `sigma` in voxels."""
        return self.grid.smoother(self.voxels, sigma * self.grid.step_mm)

    def components(self, chosen: np.ndarray) -> np.ndarray:
        """Number the connected sets of `chosen` (p,) from 1, with 0 elsewhere."""
        return self.grid.components(self.voxels, chosen, self.corners)
