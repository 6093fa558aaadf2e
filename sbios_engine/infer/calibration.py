"""Each voxel's score against the same score in maps of noise alone. See docs/methods.md."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import optimize, special

from sbios_engine.compiling import compiled
from sbios_engine.estimate.scores import benjamini_hochberg
from sbios_engine.infer.null_maps import NullMixtures
from sbios_engine.infer.votes import Votes, length
from sbios_engine.pool import Pool, Report
from sbios_engine.space.space import Space

N_MIXTURES = 999
_PEAK_MAPS = 200  # of them, whose peaks are counted
MARGIN = 0.8  # of α, at which voxels pass Benjamini-Hochberg; it was found by simulation
LEAST_PRIOR, MOST_PRIOR = 0.005, 0.995
USUAL_ALPHA = 0.05  # for planting and for the prior, which must not follow a later change of --alpha
_LEAST_NULL_SHARE = 0.2  # or a voxel with no evidence at all could be selected for its company
_STAGE = "Calibrating against noise"


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that the `calibrated` rule needs, at any α."""

    p: np.ndarray  # (p,) allowing for what spills over from real effects
    null_share: float  # π₀
    peak_q: np.ndarray  # (p,) at each local maximum of the score, the FDR among peaks as high; 1 elsewhere
    sigma_mm: float  # of the neighbours' votes

    def selected(self, space: Space, alpha: float) -> np.ndarray:
        """Voxels that pass, in clusters that hold a peak which passes. The whole-brain test is the caller's."""
        if (found := self._latest.get((space, alpha))) is None:
            clusters = space.components(self._q <= MARGIN * alpha)
            found = (clusters > 0) & np.isin(clusters, clusters[self.peak_q <= alpha])
            found.flags.writeable = False
            self._latest.clear()
            self._latest[space, alpha] = found
        return found

    @cached_property
    def _latest(self) -> dict[tuple[Space, float], np.ndarray]:
        """The last selection, which every snapshot of a live run asks for again."""
        return {}

    @cached_property
    def _q(self) -> np.ndarray:
        return benjamini_hochberg(self.p * self.null_share)


def calibrate(
    z: np.ndarray, nulls: np.ndarray, space: Space, seed: int, pool: Pool, report: Report
) -> tuple[Calibration, np.ndarray, np.ndarray]:
    """`z` (directions, p) is tested as one; `nulls` (m, p) have its noise."""
    size = z.shape[1]
    mixtures = NullMixtures(nulls, N_MIXTURES, len(z), seed)
    votes, neighbours = Votes.suited_to(mixtures.z(slice(8)), space), space.neighbours()
    observed, together = votes.score(z), int(np.clip(2**20 // z.size, 4, 32))

    def groups(count: int) -> list[slice]:
        return [slice(first, first + together) for first in range(0, count, together)]

    peaks = np.flatnonzero(_is_peak(observed, neighbours))
    peaks = peaks[np.argsort(-observed[peaks], kind="stable")]
    middle = np.sqrt(special.chdtri(len(z), 0.5))
    maxima, calm, higher = [], [], []

    def null_scores(which: slice) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        null_z = mixtures.z(which)
        scores = votes.score(null_z)
        heights = [row[_is_peak(row, neighbours)] for row in scores] if which.start < _PEAK_MAPS else []
        return scores.max(axis=1), (length(null_z) < middle).mean(axis=1), heights

    for top, share, heights in pool.local(null_scores, groups(N_MIXTURES)):
        maxima += top.tolist()
        calm += share.tolist()
        higher += heights
        report(_STAGE, len(maxima), N_MIXTURES)
    region_p = (1 + _at_least(np.array(maxima), np.maximum.reduceat(observed, space.region_starts))) / (1 + N_MIXTURES)
    least_calm = np.quantile(calm, 0.1)
    null_share = float(np.clip((length(z) < middle).mean() / least_calm, _LEAST_NULL_SHARE, 1)) if least_calm else 1.0

    def spilling(selected: np.ndarray, which: slice) -> tuple[np.ndarray, int]:
        scores = votes.score(mixtures.z(which) + z * selected)[:, ~selected]
        return _at_least(scores.ravel(), observed), scores.size

    p = special.chdtrc(len(z), length(z).astype(float) ** 2)
    selected = benjamini_hochberg(p) <= USUAL_ALPHA
    for _ in range(2):
        if selected.mean() > 0.97:  # nowhere is left to read the noise
            break
        count, total = np.zeros(size), 0
        for more, read in pool.local(
            partial(spilling, selected), groups(int(np.clip(2**22 // size, 32, min(256, N_MIXTURES))))
        ):
            count, total = count + more, total + read
        p = (count + 0.5) / (total + 0.5)
        selected = _passing(p, null_share, USUAL_ALPHA)

    expected = null_share * _at_least(np.concatenate(higher), observed[peaks]) / len(higher)
    peak_q = np.ones(size, np.float32)
    peak_q[peaks] = np.minimum(benjamini_hochberg(expected / len(peaks)), 1)
    calibration = Calibration(p, null_share, peak_q, votes.sigma * space.grid.step_mm)
    found = calibration.selected(space, USUAL_ALPHA) & (region_p.min() <= USUAL_ALPHA)
    probability = _probability(p, null_share) * found.any()
    probability[selected & ~found] = 0
    prior = np.clip(votes.smooth(probability).astype(float), LEAST_PRIOR, MOST_PRIOR)
    return calibration, region_p, prior


def _passing(p: np.ndarray, null_share: float, alpha: float) -> np.ndarray:
    return benjamini_hochberg(p * null_share) <= MARGIN * alpha


def _at_least(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """How many of `values` reach each level."""
    return len(values) - np.searchsorted(np.sort(values), levels)


def _probability(p: np.ndarray, null_share: float) -> np.ndarray:
    """Of an effect at each voxel: 1 − π₀ over the decreasing density of p."""
    levels, where, counts = np.unique(p, return_inverse=True, return_counts=True)
    gaps = np.diff(levels, prepend=0) / counts * len(p) * null_share
    return 1 - np.minimum(optimize.isotonic_regression(gaps, weights=counts).x, 1)[where]


@compiled()
def _is_peak(scores: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    peak = np.ones(len(scores), np.bool_)
    for v in range(len(scores)):
        for other in neighbours[v]:
            if other >= 0 and scores[other] > scores[v]:
                peak[v] = False
                break
    return peak
