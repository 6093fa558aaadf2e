"""One p for several statistics, each of which was computed on the data and on the same mixtures."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from sbios_engine.infer.analysis import at_least

LEAST_P = 0.001  # which 999 mixtures can tell
_TAIL = 0.05  # of the mixtures, to which an exponential tail is fitted
_FEWEST_DF = 4  # with fewer, no effect however large could pass


@dataclass(frozen=True, eq=False)
class WholeBrainTest:
    statistics: list[np.ndarray]  # each (1 + mixtures,), with the data's first
    has_mean: bool = False  # whether the last of them is the mean z, and not a greatest score
    family: int = 1  # the number of such tests that p is corrected across
    null_maps: int = 0  # that were mixed; only a family needs it
    unspent: float = 0.0  # the share of one more independent test, which other data would have been given

    @property
    def p(self) -> float:
        return min(map(self.p_of, self.statistics))

    @property
    def mean_p(self) -> float:
        return self.p_of(self.statistics[-1]) if self.has_mean else math.nan

    def p_of(self, statistic: np.ndarray) -> float:
        return float(self.corrected(statistic, statistic[:1])[0])

    def corrected(self, statistic: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The chance that noise alone gives, in any of the statistics, a rank as good as `levels` have in this one."""
        best = np.min([at_least(values, values) for values in self.statistics], axis=0)
        ranks = 1 + at_least(statistic[1:], levels)
        p = (1 + np.searchsorted(np.sort(best[1:]), ranks, side="right")) / len(best)
        # Even the best rank is shared with a mixture for each statistic, so what lies beyond them all is extrapolated.
        p = np.where(ranks == 1, np.minimum(p, len(self.statistics) * fitted_tail(statistic[1:], levels)), p)
        p = np.minimum(p + (1 - p) * self.unspent * np.minimum(ranks / len(best), p), 1)
        if self.family > 1:
            p = 1 - (1 - _in_far_tail(p, self.null_maps)) ** self.family
        return np.maximum(p, max(1 / len(best), LEAST_P))


def _in_far_tail(p: np.ndarray, null_maps: int) -> np.ndarray:
    """A family is decided at p far below α, where noise passes the mixtures of m maps more often than p says.

    The data's tail is heavier than normal, as Student's on m degrees of freedom, and the mixtures' is as much lighter.
    """
    return 2 * special.stdtr(max(null_maps / 2, _FEWEST_DF), special.ndtri(p / 2))


def fitted_tail(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    start = np.quantile(values, 1 - _TAIL)
    scale = max(float((values[values >= start] - start).mean()), 1e-12)
    return _TAIL * np.exp(-np.maximum(levels - start, 0) / scale)
