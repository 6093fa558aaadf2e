"""The paper's Simulations I to III: a disc of signal in a square image, with pixels missing at random."""

import nibabel as nib
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from sbios_engine.simulate.simulation import Simulation, Stream, generator, subject_table, uniform_rows
from sbios_engine.space.grid import Grid

# The paper's square is [-1, 1]². Here it is 89 mm wide at every size, so that 90 pixels are 1 mm each.
_MM_PER_UNIT = 44.5
_RHO, _NU, _BASIS_SHARE = 2.0, 0.2, 0.1

COVARIATES = ("x", "z1", "z2", "z3", "z4")
MODEL = {"exposure": COVARIATES[:1], "confounders": COVARIATES[1:]}
OPTIONS = MODEL | {"rho": _RHO * _MM_PER_UNIT, "nu": _NU, "basis_share": _BASIS_SHARE, "min_coverage": 0.0}


def pattern(
    number: int, *, subjects: int, seed: int, noise: float, observed: float, size: int, authors: bool = False
) -> Simulation:
    """`noise` is σ_Y, and `size` the side in pixels, a multiple of 3.

    The tenth of the pixels farthest from the centre are each seen with probability `observed`. In pattern 1, so
    are those whose signal lies between 0.05 and 0.2.

    The `authors`' generator differs from their text: η's coefficients have sd 0.1 √λ, not 1, and β is projected on
    the basis before δ is applied.
    """
    axis = np.linspace(-1, 1, size)
    squared_radius = axis[:, None] ** 2 + axis**2
    signal = np.log1p(np.maximum(0.8 - squared_radius, 0) ** 2).astype(np.float32)
    # Rounded, so that pixels at the same radius are treated alike.
    partly_missing = squared_radius.round(9) > np.quantile(squared_radius, 0.9).round(9)
    if number == 1:
        partly_missing |= (signal > 0.05) & (signal < 0.2)

    side = size // 3
    basis, eigenvalues = _matern_basis(axis[:side])
    eta_sd = 0.1 * np.sqrt(eigenvalues) if authors else 1.0

    def whole(regions: np.ndarray) -> np.ndarray:
        return regions.reshape(3, 3, side, side).transpose(0, 2, 1, 3).reshape(size, size)

    if authors:
        by_region = signal.reshape(3, side, 3, side).transpose(0, 2, 1, 3).reshape(9, -1)
        signal = whole(by_region @ basis @ basis.T) * (signal > 0)
    covariates = uniform_rows(seed, subjects, len(COVARIATES))
    confounder_coefficients = generator(seed, Stream.CONFOUNDER_MAPS).standard_normal(
        (len(COVARIATES) - 1, 9, basis.shape[1])
    )

    def subject(i: int) -> tuple[np.ndarray, np.ndarray]:
        rng = generator(seed, Stream.IMAGE, i)
        coefficients = np.tensordot(covariates[i, 1:], confounder_coefficients, 1)
        coefficients += eta_sd * rng.standard_normal(coefficients.shape)
        values = whole(coefficients.astype(np.float32) @ basis.T)
        values += float(covariates[i, 0]) * signal + noise * rng.standard_normal((size, size), dtype=np.float32)
        mask = ~partly_missing | (generator(seed, Stream.MASK, i).random((size, size)) < observed)
        return np.where(mask, values, np.float32(0))[..., None], mask[..., None]

    spacing = _MM_PER_UNIT * 2 / (size - 1)
    grid = Grid.of((size, size), nib.affines.from_matvec(spacing * np.eye(3), [-_MM_PER_UNIT, -_MM_PER_UNIT, 0]))
    third = np.arange(size, dtype=np.int32) // side
    labels = 1 + 3 * third[:, None] + third
    names = {label: f"Square {label}" for label in range(1, 10)}
    table = subject_table(dict(zip(COVARIATES, covariates.T, strict=True)))
    return Simulation(grid, labels[..., None], names, signal[..., None], table, subject, dict(OPTIONS), in_mni=False)


def _matern_basis(axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(pixels, L) leading eigenvectors of the kernel on one square region, and their eigenvalues.

    This is apart from the engine's own basis on purpose: data made by the code under test would share its faults.
    """
    # A square has pairs of equal eigenvalues, whose vectors would vary with the BLAS. A slight stretch parts them.
    points = np.stack(np.meshgrid(axis, 1.001 * axis, indexing="ij"), axis=-1).reshape(-1, 2)
    distances, where = np.unique(cdist(points, points).round(12), return_inverse=True)
    scaled = np.sqrt(2 * _NU) * distances[1:] / _RHO
    correlation = np.append(1.0, 2 ** (1 - _NU) / gamma(_NU) * scaled**_NU * kv(_NU, scaled))
    values, vectors = np.linalg.eigh(correlation[where].reshape(len(points), -1))
    leading = vectors[:, ::-1][:, : max(1, round(_BASIS_SHARE * len(values)))]
    return (leading * np.sign(leading[0])).astype(np.float32), values[::-1][: leading.shape[1]]
