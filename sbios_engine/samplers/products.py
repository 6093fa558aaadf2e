"""Products of a few vectors with one matrix, which is the bulk of every iteration.

With so few rows, BLAS spends most of its time copying the matrix, unless the processor has AVX-512. These take eight
of the matrix's rows at a time, which stay in the cache for all the vectors. Past the last row, it is repeated unused.
"""

import numpy as np

from sbios_engine.compiling import compiled
from sbios_engine.samplers.packed import FAST


@compiled(inline="always")
def _eight(matrix: np.ndarray, first: int) -> tuple[np.ndarray, ...]:
    m, i, last = matrix, first, len(matrix) - 1
    a, b, c, d = m[i], m[min(i + 1, last)], m[min(i + 2, last)], m[min(i + 3, last)]
    return a, b, c, d, m[min(i + 4, last)], m[min(i + 5, last)], m[min(i + 6, last)], m[min(i + 7, last)]


@compiled(fastmath=FAST)
def expand(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out (C, p) = x (C, L) @ matrix (L, p)"""
    out[:] = 0
    for first in range(0, len(matrix), 8):
        q0, q1, q2, q3, q4, q5, q6, q7 = _eight(matrix, first)
        for c in range(len(x)):
            w, total = x[c], out[c]
            a0, a1, a2, a3 = w[first], _at(w, first + 1), _at(w, first + 2), _at(w, first + 3)
            a4, a5, a6, a7 = _at(w, first + 4), _at(w, first + 5), _at(w, first + 6), _at(w, first + 7)
            for j in range(len(total)):
                half = a0 * q0[j] + a1 * q1[j] + a2 * q2[j] + a3 * q3[j]
                total[j] += half + a4 * q4[j] + a5 * q5[j] + a6 * q6[j] + a7 * q7[j]


@compiled(fastmath=FAST)
def project(matrix: np.ndarray, field: np.ndarray, out: np.ndarray) -> None:
    """out (C, L) = field (C, p) @ matrix.T"""
    for first in range(0, len(matrix), 8):
        q0, q1, q2, q3, q4, q5, q6, q7 = _eight(matrix, first)
        for c in range(len(field)):
            values = field[c]
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = np.float32(0)
            for j in range(len(values)):
                v = values[j]
                s0, s1, s2, s3 = s0 + v * q0[j], s1 + v * q1[j], s2 + v * q2[j], s3 + v * q3[j]
                s4, s5, s6, s7 = s4 + v * q4[j], s5 + v * q5[j], s6 + v * q6[j], s7 + v * q7[j]
            sums = (s0, s1, s2, s3, s4, s5, s6, s7)
            for i in range(min(8, len(matrix) - first)):
                out[c, first + i] = sums[i]


@compiled(inline="always")
def _at(values: np.ndarray, i: int) -> np.float32:
    return values[i] if i < len(values) else np.float32(0)
