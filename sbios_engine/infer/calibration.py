"""Each voxel's score against the same score in maps of noise alone. See docs/methods.md."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbios_engine.estimate.scores import benjamini_hochberg
from sbios_engine.space.space import Space

MARGIN = 0.8  # of α, at which voxels pass Benjamini-Hochberg; it was found by simulation
USUAL_ALPHA = 0.05  # for planting, the prior and the choice of analysis, which must not follow a later --alpha
_LARGE = 4  # kernels, at which a cluster is no speck, however much else is selected


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that the `calibrated` rule needs of one analysis, at any α. It has `false_peaks` or `peak_q`."""

    p: np.ndarray  # (p,) allowing for what spills over from real effects
    null_share: float  # π₀
    sigma_mm: float  # of the neighbours' votes
    false_peaks: np.ndarray | None = None  # (p,) π₀ times the expected number of null peaks as high as the voxel
    peak_q: np.ndarray | None = None  # (p,) at each local maximum of the score, the FDR among peaks; 1 elsewhere
    margin: float = MARGIN  # 1 where p is exact
    familywise: np.ndarray | None = None  # (p,) the share of the mixtures whose greatest score reaches the voxel's
    kernel_size: float = math.inf  # the voxels that the votes' kernel holds

    @cached_property
    def q(self) -> np.ndarray:
        return benjamini_hochberg(self.p * self.null_share)

    def passing(self, alpha: float) -> np.ndarray:
        return self.q <= self.margin * alpha

    def finding(self, space: Space, alpha: float, whole_brain_p: float, mean_p: float) -> np.ndarray:
        """Return what the `calibrated` rule selects.

        Where the whole-brain test rests on a peak alone, that peak is shown even if Benjamini-Hochberg passes nothing.
        """
        if not whole_brain_p <= alpha:
            return np.zeros(len(self.p), bool)
        selected = self.selected(space, alpha)
        return selected if selected.any() or mean_p <= alpha or self.familywise is None else self.familywise <= alpha

    def selected(self, space: Space, alpha: float) -> np.ndarray:
        """Voxels that pass, in clusters that pass. `finding` adds the whole-brain test."""
        if (found := self._latest.get((space, alpha))) is None:
            found = self._kept(space.components(self.passing(alpha)), alpha)
            found.flags.writeable = False
            self._latest.clear()
            self._latest[space, alpha] = found
        return found

    def _kept(self, clusters: np.ndarray, alpha: float) -> np.ndarray:
        """Return the voxels (p,) of those numbered clusters that are no specks."""
        members = np.flatnonzero(clusters)
        sizes = np.bincount(clusters[members], minlength=1)[1:]

        def at_peaks(values: np.ndarray) -> np.ndarray:
            least = np.full(len(sizes), np.inf)
            np.minimum.at(least, clusters[members] - 1, values[members])
            return least

        kept = (sizes >= self.kernel_size) & (sizes >= min(alpha * len(members), _LARGE * self.kernel_size))
        if self.false_peaks is not None:
            kept |= benjamini_hochberg(at_peaks(self.false_peaks) / max(len(sizes), 1)) <= alpha
        for p in (self.peak_q, self.familywise):
            kept |= p is not None and at_peaks(p) <= alpha
        return np.append(False, kept)[clusters]

    @cached_property
    def _latest(self) -> dict[tuple[Space, float], np.ndarray]:
        """The last selection, which every snapshot of a live run asks for again."""
        return {}
