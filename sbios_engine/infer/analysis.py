"""One z map beside random mixtures of the null maps that have its noise. See docs/methods.md."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import special

from sbios_engine.compiling import compiled
from sbios_engine.estimate.joint import normal_p
from sbios_engine.estimate.scores import benjamini_hochberg
from sbios_engine.infer.calibration import USUAL_ALPHA, Calibration
from sbios_engine.infer.null_maps import NullMixtures, batches
from sbios_engine.infer.votes import Votes, length, lengths
from sbios_engine.lanes import LANES, Scratch, across, equal, greatest, larger, load, store, sums
from sbios_engine.pool import Pool, Report
from sbios_engine.space.geometry import Smoother
from sbios_engine.space.space import Space

FIRST_MIXTURES = 199
_LEAST_NULL_SHARE = 0.2  # or a voxel with no evidence at all could be selected for its company
_MOST_SELECTED = 0.97  # beyond which nowhere is left to read the noise
_FEWEST_PLANTED, _PLANTED_VALUES = 96, 2**22  # the mixtures in which an effect is planted, and their voxels in all
_AT_ONCE = 128  # voxels
_PER_UNIT, _BINS = 32, 1536  # of the histograms of scores, which run from 0 to 48


@dataclass(frozen=True, eq=False)
class Summaries:
    """What is kept of each mixture."""

    maxima: np.ndarray  # the greatest score
    means: np.ndarray  # the size of the mean z
    calm: np.ndarray  # the share of voxels at which z is under its median size
    scores: np.ndarray  # (mixtures, _BINS) a histogram
    peaks: np.ndarray  # the same of the local maxima

    @classmethod
    def joined(cls, parts: list["Summaries"]) -> "Summaries":
        return cls(*(np.concatenate([getattr(part, one.name) for part in parts]) for one in fields(cls)))


@dataclass(frozen=True, eq=False)
class Analysis:
    analyst: "Analyst"
    z: np.ndarray  # (directions, p)
    allowed: np.ndarray  # (p,) the voxels that may pass
    mixtures: NullMixtures
    votes: Votes
    score: np.ndarray  # (p,)
    tested: np.ndarray  # (p,) the score that the whole-brain test and the regions' take
    null: Summaries

    @property
    def maxima(self) -> np.ndarray:
        """(1 + mixtures,) the greatest score: of the data, and then of each mixture."""
        return np.append(self.tested.max(), self.null.maxima)

    @property
    def means(self) -> np.ndarray:
        """The same, of the size of the mean z."""
        return np.append(self.analyst.size(self.z.mean(axis=1)), self.null.means)

    @property
    def loudness(self) -> float:
        """The sd of z over the brain that one map of noise in ten exceeds."""
        return max(float(special.ndtri(0.75) / special.ndtri(0.5 + max(self._least_calm, 0.05) / 2)), 1)

    @cached_property
    def calibration(self) -> Calibration:
        """Worked out when it is first needed, which for an analysis that is not reported may be never."""
        null, null_share, count = self.null, 1.0, len(self.null.maxima)
        if self._least_calm:
            calm = (length(self.z) < _median_length(len(self.z))).mean()
            null_share = float(np.clip(calm / self._least_calm, _LEAST_NULL_SHARE, 1))
        return Calibration(
            self._voxel_p(null_share),
            null_share,
            self.votes.sigma * self.analyst.space.grid.step_mm,
            false_peaks=(null_share * _beyond(null.peaks.sum(axis=0), self.score) / count).astype(np.float32),
            familywise=np.where(self.allowed, at_least(null.maxima, self.score) / count, 1).astype(np.float32),
            kernel_size=self.votes.kernel_size(len(self.score)),
        )

    @property
    def _least_calm(self) -> float:
        return float(np.quantile(self.null.calm, 0.1))

    def _voxel_p(self, null_share: float) -> np.ndarray:
        """Rank each score among those outside the passing voxels, when their z is planted in the mixtures."""
        z, analyst = self.z, self.analyst

        def p_among(histogram: np.ndarray) -> np.ndarray:
            return np.where(self.allowed, (_beyond(histogram, self.score) + 0.5) / (histogram.sum() + 0.5), 1)

        p = normal_p(z, analyst.one_sided)
        passing = benjamini_hochberg(p) <= USUAL_ALPHA
        unplanted = Calibration(p_among(self.null.scores.sum(axis=0)), null_share, 0.0)
        likely = unplanted.passing(USUAL_ALPHA)  # which tells about where the threshold will lie
        if not (passing.any() or likely.any()):
            return unplanted.p
        wanted = max(_PLANTED_VALUES // len(self.score), _FEWEST_PLANTED)
        for _ in range(2):
            if passing.mean() > _MOST_SELECTED:
                break
            numbers, weights = self._telling_mixtures(wanted, self.score[likely].min(initial=np.inf))
            histograms = analyst.pool.local(partial(analyst.spilling, self, passing), batches(numbers))
            p = p_among(weights @ np.concatenate(list(histograms)))
            passing = likely = Calibration(p, null_share, 0.0).passing(USUAL_ALPHA)
        return np.where(self.allowed, p, 1)

    def _telling_mixtures(self, wanted: int, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers and weights of a sample of mixtures that stands for them all.

        Where noise is shared across the brain, a few loud mixtures hold most of the scores beyond a threshold. So a
        mixture is taken in proportion to its share of those, by systematic sampling in order of sign and loudness.
        """
        count = len(self.null.maxima)
        if wanted >= count:
            return np.arange(count), np.ones(count)
        tails = np.cumsum(self.null.scores[:, ::-1], axis=1)[:, ::-1]
        whole = tails.sum(axis=0)
        near = min(int(min(threshold * _PER_UNIT, _BINS)), int((whole >= count).sum()) - 1)
        far = int((whole >= whole[near] / 10).sum()) - 1  # for a stricter α
        chance = (2 * tails[:, near] / whole[near] + tails[:, far] / whole[far] + 1 / count) / 4
        order = np.argsort(chance * np.sign(self.mixtures.leading(count)), kind="stable")
        drawn = order[np.searchsorted(np.cumsum(chance[order]), (np.arange(wanted) + 0.5) / wanted)]
        numbers, times = np.unique(drawn, return_counts=True)
        return numbers, times / (wanted * chance[numbers])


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
        """Set `z` (directions, p), which is tested as one, beside the first mixtures. Only `allowed` voxels can pass.

        `nulls` (m, p) have its noise, once any `treatment` (m, m) has multiplied them.
        """
        self.report(stage, 0, FIRST_MIXTURES)
        mixtures = NullMixtures(nulls, len(z), self.seed, treatment)
        votes = Votes.suited_to(mixtures, self._smoothers, self.one_sided)
        # A voxel is not selected on its neighbours' votes against its own sign.
        allowed = allowed & ((votes.total(z) * z).sum(axis=0) > 0)
        null = self._summarise(stage, mixtures, votes, 0, FIRST_MIXTURES)
        score = votes.score(z)
        return Analysis(self, z, allowed, mixtures, votes, score, score, Summaries.joined(null))

    def refined(self, stage: str, analysis: Analysis, count: int) -> Analysis:
        """Return the analysis with `count` mixtures in all."""
        more = self._summarise(stage, analysis.mixtures, analysis.votes, len(analysis.null.maxima), count)
        return replace(analysis, null=Summaries.joined([analysis.null, *more]))

    def spilling(self, analysis: Analysis, planted: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the histograms of some mixtures' scores outside the `planted` voxels, whose z is added to them."""
        z = analysis.mixtures.z(numbers, self._scratch, analysis.z * planted)
        scores = analysis.votes.scores(z, lengths(z, self._scratch), self._scratch)
        return _histograms(scores, planted)[: len(numbers)]

    def size(self, mean: np.ndarray) -> np.ndarray:
        """Return the statistic for a mean z (directions, ...)."""
        return mean[0] if self.one_sided else length(mean)

    def _summarise(self, stage: str, mixtures: NullMixtures, votes: Votes, first: int, last: int) -> list[Summaries]:
        neighbours, middle = self._neighbours, _median_length(mixtures.directions)
        nowhere = np.zeros(len(neighbours), bool)

        def summarise(numbers: np.ndarray) -> Summaries:
            z = mixtures.z(numbers, self._scratch)
            means, size = self.size(np.array([sums(own) for own in z]) / len(nowhere)), lengths(z, self._scratch)
            calm, scores = _count_below(size, middle) / len(nowhere), votes.scores(z, size, self._scratch)
            found = greatest(scores), means, calm, _histograms(scores, nowhere), _peak_histograms(scores, neighbours)
            return Summaries(*(part[: len(numbers)] for part in found))

        parts = []
        for part in self.pool.local(summarise, batches(np.arange(first, last))):
            parts.append(part)
            self.report(stage, min(first + LANES * len(parts), last), last)
        return parts

    @cached_property
    def _smoothers(self) -> Callable[[float], Smoother]:
        return cache(self.space.smoother)

    @cached_property
    def _neighbours(self) -> np.ndarray:
        return self.space.neighbours()


def _median_length(directions: int) -> np.float32:
    return np.float32(np.sqrt(special.chdtri(directions, 0.5)))


def at_least(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """How many of `values` reach each level."""
    return len(values) - np.searchsorted(np.sort(values), levels)


def _beyond(histogram: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The same for values in a histogram, interpolated within its bins."""
    return np.interp(levels * _PER_UNIT, np.arange(_BINS), np.cumsum(histogram[::-1])[::-1])


@compiled(fastmath=True)
def _count_below(z: np.ndarray, level: np.float32) -> np.ndarray:
    """In each lane of (p, LANES), the voxels at which |z| is under `level`."""
    counts = np.zeros((_AT_ONCE, LANES), np.float32)
    flat = counts.reshape(-1)
    for start in range(0, len(z), _AT_ONCE):
        own = z[start : start + _AT_ONCE].reshape(-1)
        for i in range(len(own)):
            flat[i] += np.float32(abs(own[i]) < level)
    return counts.sum(axis=0)


@compiled(inline="always")
def _bin(score: np.float32) -> np.uint32:
    return np.uint32(np.int32(min(max(score * np.float32(_PER_UNIT), np.float32(0)), np.float32(_BINS - 1))))


@compiled(fastmath=True)
def _histograms(scores: np.ndarray, skipped: np.ndarray) -> np.ndarray:
    """(LANES, _BINS) of each lane's scores, but for those at the `skipped` voxels."""
    counts, bins = np.zeros((_BINS, LANES), np.int32), np.empty(_AT_ONCE * LANES, np.uint32)
    for start in range(0, len(scores), _AT_ONCE):
        own = scores[start : start + _AT_ONCE].reshape(-1)
        for i in range(len(own)):
            bins[i] = _bin(own[i])
        for v in range(len(own) // LANES):
            if not skipped[start + v]:
                for lane in range(LANES):
                    counts[bins[np.uint32(v * LANES + lane)], lane] += 1
    return counts.T


@compiled()
def _peak_histograms(scores: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """(LANES, _BINS) of each lane's local maxima."""
    counts, is_peak = np.zeros((_BINS, LANES), np.int32), np.empty((1, LANES), np.float32)
    for v in range(len(scores)):
        own = top = load(scores, v)
        for side in range(neighbours.shape[1]):
            other = neighbours[v, side]
            top = larger(top, load(scores, other if other >= 0 else v))
        if across(equal(own, top)):
            store(is_peak, 0, equal(own, top))
            for lane in range(LANES):
                if is_peak[0, lane]:
                    counts[_bin(scores[v, lane]), lane] += 1
    return counts.T
