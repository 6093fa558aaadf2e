"""The joint test of q columns in rearranged data: a robust F, and a scale on which an F map can be enhanced."""

from functools import cache

import numpy as np
from scipy import special

from sbios_engine.compiling import compiled

_LOG_F = np.linspace(-3, 30, 16385)
_SINGULAR = 1e-10  # a variance, as a share of the scores' own


def f_to_z(f: np.ndarray, q: int, df: int, robust: bool) -> np.ndarray:
    """The normal score with F's upper tail, or 0 if that is negative. A robust F is referred to Hotelling's T²."""
    left = df - q + 1 if robust else df
    return np.interp(np.log(np.maximum(f * (left / df), 1e-30)), _LOG_F, _z_table(q, left))


@cache
def _z_table(q: int, df: int) -> np.ndarray:
    f, a, b = np.exp(_LOG_F), df / 2, q / 2
    p, x = special.fdtrc(q, df, f), df / (df + q * f)
    # Where p underflows, the leading term of the incomplete beta function keeps greater F apart.
    tail = a * np.log(x) + (b - 1) * np.log1p(-x) - np.log(a) - special.betaln(a, b)
    log_p = np.where(p > 1e-290, np.log(np.maximum(p, 1e-290)), tail)
    return np.maximum.accumulate(np.maximum(-special.ndtri_exp(log_p), 0))


@compiled(fastmath={"reassoc", "contract"})
def flipped_wald(scores: np.ndarray, ties: np.ndarray, fitted: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """(v, B) the robust Wald statistic over q, of the last q of k orthonormal columns.

    `scores` (v, q, G) are the groups' before the flip, `ties` (v or 1, q, k, G) their products of columns, and `fitted`
    (v, B, k) the refits.
    """
    (size, q, groups), (draws, k) = scores.shape, fitted.shape[1:]
    wald, after, solved = np.zeros((size, draws)), np.empty((q, groups)), np.empty(q)
    for v in range(size):
        tied, least = ties[min(v, len(ties) - 1)], _SINGULAR * (scores[v] ** 2).sum() + 1e-300
        for b in range(draws):
            for j in range(q):
                own, before, sign = after[j], scores[v, j], signs[b]
                for g in range(groups):
                    own[g] = sign[g] * before[g]
                for a in range(k):
                    tie, coefficient = tied[j, a], fitted[v, b, a]
                    for g in range(groups):
                        own[g] -= coefficient * tie[g]
                # Gram-Schmidt on the scores takes the estimates to directions with independent noise.
                estimate = fitted[v, b, k - q + j]
                for i in range(j):
                    earlier, shared = after[i], 0.0
                    for g in range(groups):
                        shared += own[g] * earlier[g]
                    for g in range(groups):
                        own[g] -= shared * earlier[g]
                    estimate -= shared * solved[i]
                variance = 0.0
                for g in range(groups):
                    variance += own[g] ** 2
                scale = 1 / np.sqrt(max(variance, least))
                for g in range(groups):
                    own[g] *= scale
                solved[j] = estimate * scale
                wald[v, b] += solved[j] ** 2 / q
    return wald
