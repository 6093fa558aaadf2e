"""Each voxel's score against the same score in maps of noise alone. See docs/methods.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbios_engine.estimate.scores import benjamini_hochberg
from sbios_engine.space.space import Space

MARGIN = 0.8  # of α, at which voxels pass Benjamini-Hochberg; it was found by simulation
USUAL_ALPHA = 0.05  # for planting, the prior and the choice of analysis, which must not follow a later --alpha


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that the `calibrated` rule needs of one analysis, at any α. It has `false_peaks` or `peak_q`."""

    p: np.ndarray  # (p,) allowing for what spills over from real effects
    null_share: float  # π₀
    sigma_mm: float  # of the neighbours' votes
    false_peaks: np.ndarray | None = None  # (p,) π₀ times the expected number of null peaks as high as the voxel
    peak_q: np.ndarray | None = None  # (p,) at each local maximum of the score, the FDR among peaks; 1 elsewhere
    margin: float = MARGIN  # 1 where p is exact

    @cached_property
    def q(self) -> np.ndarray:
        return benjamini_hochberg(self.p * self.null_share)

    def passing(self, alpha: float) -> np.ndarray:
        return self.q <= self.margin * alpha

    def selected(self, space: Space, alpha: float) -> np.ndarray:
        """Voxels that pass, in clusters that pass. `rules.calibrated` adds the whole-brain test."""
        if (found := self._latest.get((space, alpha))) is None:
            found = self._cluster_q(space.components(self.passing(alpha))) <= alpha
            found.flags.writeable = False
            self._latest.clear()
            self._latest[space, alpha] = found
        return found

    def _cluster_q(self, clusters: np.ndarray) -> np.ndarray:
        """(p,) the FDR at which each voxel's cluster is kept; infinite outside them."""
        each = self.peak_q if self.false_peaks is None else self.false_peaks
        assert each is not None
        members, least = np.flatnonzero(clusters), np.full(clusters.max() + 1, np.inf)
        np.minimum.at(least, clusters[members], each[members])
        if self.false_peaks is not None and len(members):
            least[1:] = benjamini_hochberg(least[1:] / (len(least) - 1))
        return least[clusters]

    @cached_property
    def _latest(self) -> dict[tuple[Space, float], np.ndarray]:
        """The last selection, which every snapshot of a live run asks for again."""
        return {}
