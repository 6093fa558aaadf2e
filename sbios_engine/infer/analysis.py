"""One z map beside random mixtures of the null maps that have its noise."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from sbios_engine.compiling import compiled
from sbios_engine.estimate.scores import benjamini_hochberg
from sbios_engine.infer.calibration import USUAL_ALPHA, Calibration
from sbios_engine.infer.null_maps import NullMixtures
from sbios_engine.infer.votes import Votes, length
from sbios_engine.pool import Pool, Report
from sbios_engine.space.space import Space

N_MIXTURES = 999
FIRST_MIXTURES = 199  # of them, which give all but the whole-brain p, and that too if it is clearly large
_LEAST_NULL_SHARE = 0.2  # or a voxel with no evidence at all could be selected for its company
_MOST_SELECTED = 0.97  # beyond which nowhere is left to read the noise


@dataclass(frozen=True, eq=False)
class Analysis:
    calibration: Calibration
    mixtures: NullMixtures
    votes: Votes
    score: np.ndarray  # (p,)
    maxima: np.ndarray  # (1 + mixtures,) the greatest score: of the data, and then of each mixture
    means: np.ndarray  # the same, of the size of the mean z
    loudness: float = 1.0  # the sd of z over the brain that one map of noise in ten exceeds


@dataclass(frozen=True, eq=False)
class Analyst:
    """What the analyses of one question share. The same seed gives them the same mixtures."""

    space: Space
    one_sided: bool  # only positive scores count
    tests_clusters: bool
    seed: int
    pool: Pool
    report: Report

    def analyse(self, stage: str, z: np.ndarray, nulls: np.ndarray, allowed: np.ndarray) -> Analysis:
        """`z` (directions, p) is tested as one, and `nulls` (m, p) have its noise. Only `allowed` voxels can pass."""
        mixtures = NullMixtures(nulls, N_MIXTURES, len(z), self.seed)
        votes = Votes.suited_to(mixtures.z(slice(8)), self.space, self.one_sided)
        score, neighbours = votes.score(z), self.space.neighbours()
        middle = np.sqrt(special.chdtri(len(z), 0.5))

        def summarise(which: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
            null_z = mixtures.z(which)
            scores = votes.score(null_z)
            peaks = [row[_is_peak(row, neighbours)] for row in scores]
            calm = np.array([np.count_nonzero(row < middle) for row in length(null_z)]) / len(score)
            return scores.max(axis=1), self._mean(null_z), calm, peaks

        maxima, means, calm, null_peaks = [score.max()], [self._mean(z)], list[float](), list[np.ndarray]()
        for top, mean, share, peaks in self.pool.local(summarise, _batches(0, FIRST_MIXTURES, z.size)):
            maxima += list(top)
            means += list(mean)
            calm += list(share)
            null_peaks += peaks
            self.report(stage, len(calm), FIRST_MIXTURES)

        null_share, least_calm = 1.0, float(np.quantile(calm, 0.1))
        loudness = max(float(special.ndtri(0.75) / special.ndtri(0.5 + max(least_calm, 0.05) / 2)), 1)
        if least_calm:
            null_share = float(np.clip((length(z) < middle).mean() / least_calm, _LEAST_NULL_SHARE, 1))
        p = self._voxel_p(z, score, allowed, null_share, mixtures, votes)
        sigma_mm = votes.sigma * self.space.grid.step_mm
        false_peaks = null_share * at_least(np.concatenate(null_peaks), score) / len(null_peaks)
        if self.tests_clusters:
            calibration = Calibration(p, null_share, sigma_mm, false_peaks=false_peaks.astype(np.float32))
        else:
            is_peak, peak_q = _is_peak(score, neighbours), np.ones(len(score), np.float32)
            peak_q[is_peak] = np.minimum(benjamini_hochberg(false_peaks[is_peak] / is_peak.sum()), 1)
            calibration = Calibration(p, null_share, sigma_mm, peak_q=peak_q)
        return Analysis(calibration, mixtures, votes, score, np.array(maxima), np.array(means), loudness)

    def refined(self, stage: str, analysis: Analysis) -> Analysis:
        """With the rest of the mixtures."""

        def summarise(which: slice) -> tuple[np.ndarray, np.ndarray]:
            null_z = analysis.mixtures.z(which)
            return analysis.votes.score(null_z).max(axis=1), self._mean(null_z)

        maxima, means = list(analysis.maxima), list(analysis.means)
        batches = _batches(FIRST_MIXTURES, N_MIXTURES, len(analysis.score) * analysis.mixtures.directions)
        for top, mean in self.pool.local(summarise, batches):
            maxima += list(top)
            means += list(mean)
            self.report(stage, len(maxima) - 1, N_MIXTURES)
        return replace(analysis, maxima=np.array(maxima), means=np.array(means))

    def _mean(self, z: np.ndarray) -> np.ndarray:
        mean = z.mean(axis=-1, keepdims=True)
        return (mean[..., 0, :] if self.one_sided else length(mean))[..., 0]

    def _voxel_p(
        self,
        z: np.ndarray,
        score: np.ndarray,
        allowed: np.ndarray,
        null_share: float,
        mixtures: NullMixtures,
        votes: Votes,
    ) -> np.ndarray:
        """Against the scores outside the passing voxels, when their z is planted in the mixtures."""
        order = np.argsort(score)
        levels = score[order]

        def spilling(planted: np.ndarray, which: slice) -> tuple[np.ndarray, int]:
            scores = votes.score(mixtures.z(which) + z * planted).compress(~planted, axis=1)
            return at_least(scores.ravel(), levels), scores.size

        p = (
            special.ndtr(-z[0].astype(float))
            if self.one_sided
            else special.chdtrc(len(z), length(z).astype(float) ** 2)
        )
        passing = benjamini_hochberg(p) <= USUAL_ALPHA
        batches = _batches(0, int(np.clip(2**22 // len(score), 32, FIRST_MIXTURES)), z.size)
        for _ in range(2):
            if passing.mean() > _MOST_SELECTED:
                break
            counts, totals = zip(*self.pool.local(partial(spilling, passing), batches), strict=True)
            p[order] = (np.sum(counts, axis=0) + 0.5) / (sum(totals) + 0.5)
            p[~allowed] = 1
            planted, passing = passing, Calibration(p, null_share, 0.0).passing(USUAL_ALPHA)
            if np.array_equal(planted, passing):
                break
        return np.where(allowed, p, 1)


def at_least(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """How many of `values` reach each level."""
    return len(values) - np.searchsorted(np.sort(values), levels)


def _batches(first: int, last: int, values_each: int) -> list[slice]:
    together = int(np.clip(2**21 // values_each, 8, 32))
    return [slice(start, min(start + together, last)) for start in range(first, last, together)]


@compiled(fastmath=True)
def _is_peak(scores: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """It has no branch, since half would be mispredicted."""
    peak, padded = np.empty(len(scores), np.bool_), np.empty(len(scores) + 1, scores.dtype)
    padded[0] = -1e30
    for v in range(len(scores)):
        padded[v + 1] = scores[v]
    for v in range(len(scores)):
        top = scores[v]
        for side in range(neighbours.shape[1]):
            top = max(top, padded[np.uint32(neighbours[v, side] + 1)])
        peak[v] = top <= scores[v]
    return peak
