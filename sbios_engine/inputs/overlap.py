"""How much of a mask, an atlas or a map lies where the images do."""

from dataclasses import dataclass

import numpy as np

from sbios_engine.inputs.images.geometry import resample_nearest
from sbios_engine.space.grid import Grid

LITTLE, PARTIAL = 0.2, 0.6


@dataclass(frozen=True)
class Overlap:
    of_own: float  # the share of the mask that has data
    of_data: float

    @classmethod
    def of(cls, inside: np.ndarray, own: Grid, observed: np.ndarray | None, grid: Grid) -> "Overlap":
        """`inside` is on the grid `own`, and `observed` on `grid`; without it, the field of view counts as data."""
        if observed is None or not observed.any():
            observed = np.ones(grid.shape, dtype=bool)
        shared = np.count_nonzero(resample_nearest(inside, own, grid, False) & observed)
        whole = max(int(np.count_nonzero(inside)), 1) * own.cell_size
        return cls(min(shared * grid.cell_size / whole, 1), shared / np.count_nonzero(observed))

    @property
    def best(self) -> float:
        """A small mask within the data is fine, and so is a slab of data within the mask. Neither is not."""
        return max(self.of_own, self.of_data)

    def describe(self, name: str) -> str:
        return f"{self.of_own:.0%} of {name} has data, and {self.of_data:.0%} of the data lie in it"

    def warnings(self, name: str) -> list[str]:
        text = f"The overlap is small: {self.describe(name)}. Check that they are in the same space."
        return [text] if self.best < PARTIAL else []
