"""From a kernel to the few smooth functions that span a block."""

import hashlib
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from sbios_engine.basis.block import Kernel
from sbios_engine.compiling import compiled
from sbios_engine.errors import InputError
from sbios_engine.settings import Settings

_MOST_HERMITE_ENTRIES = 150_000_000
_CLEAR_EVIDENCE = 3.0  # a likelihood ratio of 20
_SMALLEST_EIGENVALUE = 1e-5  # of the largest: below this, float32 eigenvectors are noise
_MOST_SOLVED = 16

Solved = dict[bytes, tuple[np.ndarray, ...]]  # one fit's latest bases, by the hash of their kernel's matrix


@compiled()
def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy would compute in float64, at three times the cost, and SciPy would hold the GIL."""
    return np.linalg.eigh(matrix)


@compiled()
def _orthonormal(columns: np.ndarray) -> np.ndarray:
    return np.linalg.qr(columns)[0]


def leading_eigenpairs(matrix: np.ndarray, settings: Settings, most: int | None = None) -> tuple[np.ndarray, ...]:
    """Q (m, L), column-major, and λ (L,), descending, of a float32 kernel matrix with a unit diagonal."""
    size, width = len(matrix), _first_width(matrix)
    # The paper's samplers get exact eigenvectors, as there. So does a rough kernel, whose smoothest functions
    # stand out too little for a subspace to find them.
    exact = settings.offers.published or (most is None and width > size)
    if settings.basis_share is not None:
        most, trace = round(settings.basis_share * size), np.inf
    else:
        most, trace = min(most or size, size // 4), settings.basis_trace * size
    width = size if exact else min(width, _with_spare(most))
    while True:
        values, vectors = _largest_pairs(matrix, width)
        count = min(int(np.searchsorted(np.cumsum(values), trace)) + 1, most)
        if len(values) >= min(_with_spare(count), size):
            break
        width = min(2 * width, _with_spare(most))
    count = max(1, min(count, int((values > _SMALLEST_EIGENVALUE * values[0]).sum())))
    return np.array(vectors[:, :count], order="F"), values[:count].copy()


def _first_width(matrix: np.ndarray) -> int:
    """A guess, from the number of equal eigenvalues that would give the same sum of squares."""
    return _with_spare(round(4 * len(matrix) ** 2 / float(np.vdot(matrix, matrix))))


def _with_spare(count: int) -> int:
    """The last directions of a subspace are the least accurate."""
    return count + count // 4 + 8


def _largest_pairs(matrix: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """At least `width` pairs, descending. Few of many are found within a subspace, by Rayleigh and Ritz's method.

    The vectors are then orthonormal, and the values are the kernel's variances along them, exactly.
    """
    if 2 * width > len(matrix):
        values, vectors = _eigh(matrix)
        return values[::-1].astype(float), vectors[:, ::-1]
    columns = matrix[np.random.default_rng(0).choice(len(matrix), width, replace=False)].T
    subspace = _orthonormal(np.asfortranarray(matrix @ _orthonormal(columns)))
    values, vectors = _eigh(subspace.T @ (matrix @ subspace))
    return values[::-1].astype(float), subspace @ vectors[:, ::-1].copy()


def _solved_once(matrix: np.ndarray, settings: Settings, solved: Solved) -> tuple[np.ndarray, ...]:
    """Tiles of one shape often have one kernel too. Only the exact solution costs enough more than the hash."""
    if not settings.offers.published:
        return leading_eigenpairs(matrix, settings)
    key = hashlib.sha256(np.ascontiguousarray(matrix).data).digest()
    if (basis := solved.get(key)) is None:
        if len(solved) >= _MOST_SOLVED:
            solved.clear()
        basis = solved[key] = leading_eigenpairs(matrix, settings)
    return basis


def stationary_basis(
    kernel_for: Callable[[Settings], tuple[Kernel, np.ndarray]],
    scores: list[tuple[np.ndarray, np.ndarray]],
    voxel_mm: float,
    settings: Settings,
    solved: Solved,
) -> tuple[Kernel, np.ndarray, np.ndarray]:
    """A block's kernel, Q and λ. `scores` has, for each indicator, the voxelwise z (Eg, m) and π (m,).

    White noise gives no range to fit. A long one would smear a focal effect over its neighbours, unless π marks its
    edges, so the range is then halved for as long as the scores clearly favour that.
    """
    kernel, matrix = kernel_for(settings)
    basis = _solved_once(matrix, settings, solved)
    while settings.rho is None and kernel.share == 0 and kernel.rho > 2 * voxel_mm:
        shorter, matrix = kernel_for(settings.replace(rho=kernel.rho / 2))
        finer = _solved_once(matrix, settings, solved)
        if sum(_log_evidence(*one, *finer) - _log_evidence(*one, *basis) for one in scores) < _CLEAR_EVIDENCE:
            break
        kernel, basis = shorter, finer
    return kernel, basis[0], basis[1]


def _log_evidence(scores: np.ndarray, prior: np.ndarray, vectors: np.ndarray, eigenvalues: np.ndarray) -> float:
    """Log likelihood ratio of π times a field in this basis, at its best variance, against white noise alone."""
    shape = np.divide(prior, prior.max() or 1.0)[:, None]
    vectors, roots, _ = np.linalg.svd(shape * vectors * np.sqrt(eigenvalues), full_matrices=False)
    eigenvalues = roots**2
    signal = np.geomspace(0.02, 1e6, 45)[:, None, None] * eigenvalues
    return float(((scores @ vectors) ** 2 * signal / (1 + signal) - np.log1p(signal)).sum(axis=2).max(axis=0).sum() / 2)


def hermite_basis(points: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Q and λ of exp(−a(|x|² + |x'|²) − b|x − x'|²), with the longest side of `points` scaled to [−1, 1].

    Its eigenfunctions are products of Hermite functions, and λ falls geometrically with their total degree.
    On a grid they are not orthogonal, so QR makes them so, as in the paper. λ sums to the number of voxels.
    """
    a, b = settings.hermite_a, settings.hermite_b
    c = math.sqrt(a * a + 2 * a * b)
    x = _unit_box(points)
    highest = [min(settings.hermite_degree, len(np.unique(np.round(axis, 6))) - 1) for axis in x.T]
    degrees = sorted(
        (d for d in itertools.product(*(range(h + 1) for h in highest)) if sum(d) <= settings.hermite_degree), key=sum
    )
    if len(degrees) > len(x) or len(degrees) * len(x) > _MOST_HERMITE_ENTRIES:
        raise InputError(
            f"A Hermite basis of {len(degrees):,} functions does not suit {len(x):,} voxels. Lower --hermite-degree.",
            "hermite_degree",
        )
    # Legendre polynomials, taken in order of degree, span the same nested spaces as Hermite's, so QR gives
    # the same Q. On [−1, 1] they are far better conditioned.
    polynomials = special.eval_legendre(np.arange(max(highest) + 1)[:, None, None], x.T)
    envelope = np.exp(-c * (x**2).sum(axis=1))
    functions = np.empty((len(x), len(degrees)), order="F")
    for column, (i, j, k) in enumerate(degrees):
        functions[:, column] = envelope * polynomials[i, 0] * polynomials[j, 1] * polynomials[k, 2]
    vectors = linalg.qr(functions, mode="economic", overwrite_a=True, check_finite=False)[0]
    values = (b / (a + b + c)) ** np.array([sum(d) for d in degrees], float)
    return np.asfortranarray(vectors, np.float32), values * len(x) / values.sum()


def hermite_kernel(points: np.ndarray, sampled: Kernel, settings: Settings) -> Kernel:
    """The Hermite kernel's correlation at the distances where `sampled` has the data's."""
    unit = np.ptp(points, axis=0).max() / 2 or 1.0
    fitted = np.exp(-settings.hermite_b * (sampled.distances / unit) ** 2)
    return Kernel("hermite", math.nan, math.nan, math.nan, sampled.distances, sampled.empirical, fitted)


def _unit_box(points: np.ndarray) -> np.ndarray:
    low, high = points.min(axis=0), points.max(axis=0)
    return (points - (low + high) / 2) / ((high - low).max() / 2 or 1.0)
