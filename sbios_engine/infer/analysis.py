"""One z map beside random mixtures of the null maps that have its noise."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import special

from sbios_engine.compiling import compiled
from sbios_engine.estimate.scores import benjamini_hochberg
from sbios_engine.infer.calibration import USUAL_ALPHA, Calibration
from sbios_engine.infer.null_maps import NullMixtures, batches
from sbios_engine.infer.votes import Votes, length
from sbios_engine.lanes import LANES, Scratch, across, equal, greatest, larger, load, store, sums
from sbios_engine.pool import Pool, Report
from sbios_engine.space.geometry import Smoother
from sbios_engine.space.space import Space

N_MIXTURES = 999
FIRST_MIXTURES = 199  # of them, which give all but the whole-brain p, and that too if it is clearly large
_LEAST_NULL_SHARE = 0.2  # or a voxel with no evidence at all could be selected for its company
_MOST_SELECTED = 0.97  # beyond which nowhere is left to read the noise
_AT_ONCE = 128  # voxels


@dataclass(frozen=True, eq=False)
class Analysis:
    calibrate: Callable[[], Calibration]  # which remembers its result
    mixtures: NullMixtures
    votes: Votes
    score: np.ndarray  # (p,)
    maxima: np.ndarray  # (1 + mixtures,) the greatest score: of the data, and then of each mixture
    means: np.ndarray  # the same, of the size of the mean z
    loudness: float = 1.0  # the sd of z over the brain that one map of noise in ten exceeds

    @property
    def calibration(self) -> Calibration:
        """Worked out when it is first needed, which for an analysis that is not reported may be never."""
        return self.calibrate()


@dataclass(frozen=True, eq=False)
class Analyst:
    """What the analyses of one question share. The same seed gives them the same mixtures."""

    space: Space
    one_sided: bool  # only positive scores count
    seed: int
    pool: Pool
    report: Report
    _scratch: Scratch = field(default_factory=Scratch, init=False)

    def analyse(
        self, stage: str, z: np.ndarray, nulls: np.ndarray, allowed: np.ndarray, treatment: np.ndarray | None = None
    ) -> Analysis:
        """`z` (directions, p) is tested as one, and only `allowed` voxels can pass.

        `nulls` (m, p) have its noise, once any `treatment` (m, m) has multiplied them.
        """
        self.report(stage, 0, FIRST_MIXTURES)
        mixtures = NullMixtures(nulls, N_MIXTURES, len(z), self.seed, treatment)
        votes = Votes.suited_to(mixtures.z(0, self._scratch)[0], self._smoothers, self.one_sided)
        score, neighbours = votes.score(z), self._neighbours
        middle = np.float32(np.sqrt(special.chdtri(len(z), 0.5)))

        def summarise(batch: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            first, count = batch
            null_z = mixtures.z(first, self._scratch)
            scores, calm = votes.scores(null_z, self._scratch), _count_below(null_z, middle) / len(score)
            peaks = _peaks(scores, neighbours, count)
            return greatest(scores)[:count], self._means(null_z)[:count], calm[:count], peaks

        maxima, means, calm, null_peaks = [score.max()], [self._size(z.mean(axis=1))], list[float](), []
        for top, mean, share, peaks in self.pool.local(summarise, batches(0, FIRST_MIXTURES)):
            maxima += list(top)
            means += list(mean)
            calm += list(share)
            null_peaks.append(peaks)
            self.report(stage, len(calm), FIRST_MIXTURES)

        null_share, least_calm = 1.0, float(np.quantile(calm, 0.1))
        loudness = max(float(special.ndtri(0.75) / special.ndtri(0.5 + max(least_calm, 0.05) / 2)), 1)
        if least_calm:
            null_share = float(np.clip((length(z) < middle).mean() / least_calm, _LEAST_NULL_SHARE, 1))

        def calibrate() -> Calibration:
            p = self._voxel_p(z, score, allowed, null_share, mixtures, votes)
            sigma_mm = votes.sigma * self.space.grid.step_mm
            false_peaks = null_share * at_least(np.concatenate(null_peaks), score) / FIRST_MIXTURES
            return Calibration(p, null_share, sigma_mm, false_peaks=false_peaks.astype(np.float32))

        return Analysis(cache(calibrate), mixtures, votes, score, np.array(maxima), np.array(means), loudness)

    def refined(self, stage: str, analysis: Analysis) -> Analysis:
        """With the rest of the mixtures."""

        def summarise(batch: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            first, count = batch
            null_z = analysis.mixtures.z(first, self._scratch)
            return greatest(analysis.votes.scores(null_z, self._scratch))[:count], self._means(null_z)[:count]

        maxima, means = list(analysis.maxima), list(analysis.means)
        for top, mean in self.pool.local(summarise, batches(FIRST_MIXTURES, N_MIXTURES)):
            maxima += list(top)
            means += list(mean)
            self.report(stage, len(maxima) - 1, N_MIXTURES)
        return replace(analysis, maxima=np.array(maxima), means=np.array(means))

    @cached_property
    def _smoothers(self) -> Callable[[float], Smoother]:
        return cache(self.space.smoother)

    @cached_property
    def _neighbours(self) -> np.ndarray:
        return self.space.neighbours()

    def _means(self, null_z: np.ndarray) -> np.ndarray:
        return self._size(np.array([sums(own) for own in null_z]) / null_z.shape[1])

    def _size(self, mean: np.ndarray) -> np.ndarray:
        return mean[0] if self.one_sided else length(mean)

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

        def spilling(planted: np.ndarray, batch: tuple[int, int]) -> tuple[np.ndarray, int]:
            first, count = batch
            null_z = mixtures.z(first, self._scratch)
            null_z += (z * planted)[..., None]
            scores = votes.scores(null_z, self._scratch)[:, :count].compress(~planted, axis=0).ravel()
            scores.sort()
            return len(scores) - np.searchsorted(scores, levels), len(scores)

        p = special.ndtr(-z[0].astype(float)) if self.one_sided else _normal_p(z)
        passing = benjamini_hochberg(p) <= USUAL_ALPHA
        enough = batches(0, int(np.clip(2**22 // len(score), 32, FIRST_MIXTURES)))
        for _ in range(2):
            if passing.mean() > _MOST_SELECTED:
                break
            counts, totals = zip(*self.pool.local(partial(spilling, passing), enough), strict=True)
            p[order] = (np.sum(counts, axis=0) + 0.5) / (sum(totals) + 0.5)
            p[~allowed] = 1
            planted, passing = passing, Calibration(p, null_share, 0.0).passing(USUAL_ALPHA)
            if np.array_equal(planted, passing):
                break
        return np.where(allowed, p, 1)


def _normal_p(z: np.ndarray) -> np.ndarray:
    size = length(z).astype(float)
    return 2 * special.ndtr(-size) if len(z) == 1 else special.chdtrc(len(z), size**2)


def at_least(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """How many of `values` reach each level."""
    return len(values) - np.searchsorted(np.sort(values), levels)


@compiled(fastmath=True)
def _count_below(z: np.ndarray, level: np.float32) -> np.ndarray:
    """In each lane of (directions, p, LANES), the voxels at which z is shorter than `level`."""
    counts, squares = np.zeros((_AT_ONCE, LANES), np.float32), np.empty(_AT_ONCE * LANES, np.float32)
    flat = counts.reshape(-1)
    for start in range(0, z.shape[1], _AT_ONCE):
        squares[:] = 0
        for d in range(len(z)):
            own = z[d, start : start + _AT_ONCE].reshape(-1)
            for i in range(len(own)):
                squares[i] += own[i] * own[i]
        for i in range(min(_AT_ONCE, z.shape[1] - start) * LANES):
            flat[i] += np.float32(squares[i] < level * level)
    return counts.sum(axis=0)


@compiled()
def _peaks(scores: np.ndarray, neighbours: np.ndarray, count: int) -> np.ndarray:
    """The local maxima of the first `count` lanes."""
    peaks, found = np.empty(len(scores) + LANES, np.float32), 0
    around = np.empty((1, LANES), np.float32)
    for start in range(0, len(scores), _AT_ONCE):
        if found + _AT_ONCE * LANES > len(peaks):
            peaks = np.concatenate((peaks, np.empty(len(peaks) + _AT_ONCE * LANES, np.float32)))
        for v in range(start, min(start + _AT_ONCE, len(scores))):
            own = top = load(scores, v)
            for side in range(neighbours.shape[1]):
                other = neighbours[v, side]
                top = larger(top, load(scores, other if other >= 0 else v))
            if across(equal(own, top)):
                store(around, 0, top)
                for lane in range(count):
                    peaks[found] = scores[v, lane]
                    found += around[0, lane] == scores[v, lane]
    return peaks[:found].copy()
