"""Which of a design's maps would give back a subject's own image. See docs/security.md.

A coefficient's map is a weighted sum of the images, and the mean map is always written. So whoever has some maps can
form any weighted sum in their span. That discloses a subject if most of its squared weight is on their image.
"""

import re

import numpy as np

from sbios_engine.design.terms import Terms

_ALONE = 1 - 1e-8  # the leverage of a subject whom the model fits exactly
_MOST_OF_TWO = 0.8  # the share that two subjects may have. Two who are alone together always have over 2√2 − 2
_MOST_OF_ONE = _MOST_OF_TWO / 2
_ADDED = 0.25  # of what the exposures' maps leave unknown about an image, that the confounders' must add to matter


def lone_subjects(matrix: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """Return the rows of `matrix` (n, k) with a leverage of 1 that the maps of `contrasts` (q, k) give back."""
    leverage, shares = _shares(matrix, contrasts)
    return np.flatnonzero((leverage > _ALONE) & (shares > _MOST_OF_ONE))


def dominant_subjects(matrix: np.ndarray, n_exposures: int) -> np.ndarray:
    """Return the rows that lie so far out in the exposures that those maps are mostly their image."""
    return np.flatnonzero(_shares(matrix, np.eye(n_exposures, matrix.shape[1]))[1] > _MOST_OF_TWO)


def withheld_columns(matrix: np.ndarray, n_exposures: int, units: np.ndarray) -> tuple[int, ...]:
    """Return the columns whose maps must not be shared. `units` (n,) numbers each row's subject or group.

    Confounders are taken out until no sum of the other maps is mostly of one or two units. The exposures are withheld,
    all together, only if they give back a lone subject. `build_design` leaves those out, but a stored run may have one.
    """
    basis, weights = _weights(matrix)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    intercept = [j for j, column in enumerate(matrix.T) if not np.ptp(column)]
    needed = sorted({*range(n_exposures), *intercept})
    confounders = [j for j in range(len(weights)) if j not in needed]
    suspects = np.flatnonzero(np.bincount(units, (basis**2).sum(axis=1)) > _MOST_OF_ONE)
    own_rows = [basis[units == unit] for unit in suspects]
    unavoidable = [_nearest(rows, _span(weights[needed]))[0] for rows in own_rows]
    withheld: set[int] = set()
    while shown := [j for j in confounders if j not in withheld]:
        span, before = _span(weights[shown + needed]), len(withheld)
        coordinates = np.linalg.pinv(weights[shown + needed].T)[: len(shown)]
        for rows, least in zip(own_rows, unavoidable, strict=True):
            share, nearest = _nearest(rows, span)
            of_two = np.sort(np.bincount(units, (basis @ nearest) ** 2))[-2:].sum()
            if of_two > _MOST_OF_TWO and least < _MOST_OF_TWO and share > least + _ADDED * (1 - least):
                withheld.add(shown[np.abs(coordinates @ nearest).argmax()])
        if len(withheld) == before:
            break
    if len(lone_subjects(matrix, np.eye(n_exposures, len(weights)))):
        withheld.update(range(n_exposures))
    return tuple(sorted(withheld))


def withheld_levels(terms: Terms, gram: np.ndarray) -> tuple[int, ...]:
    """Do as `withheld_columns` does for a stored model whose design is gone, so far as its Gram matrix tells.

    A level's variance is at least 1/m + 1/r, if it has m subjects and the reference has r.
    """
    variances = np.diag(np.linalg.inv(gram))
    levels = [j for j, name in enumerate(terms.names) if re.search(r"[^)]\[.*\]", name)]
    withheld = [j for j in levels if j >= terms.n_exposures and variances[j] > 1 / 2]
    if any(j < terms.n_exposures and variances[j] > 1 and ":" not in terms.names[j] for j in levels):
        return (*range(terms.n_exposures), *withheld)
    return tuple(withheld)


def _shares(matrix: np.ndarray, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's leverage, and the greatest share that it has of a sum of the contrasts' maps and the mean."""
    basis, weights = _weights(matrix)
    span = _span(np.vstack([contrasts @ weights, basis.sum(axis=0)]))
    return (basis**2).sum(axis=1), ((basis @ span) ** 2).sum(axis=1)


def _weights(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis (n, k) of the design, and in that basis each coefficient's weights (k, k)."""
    basis, factor = np.linalg.qr(matrix)
    return basis, np.linalg.inv(factor)


def _span(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span `rows`, whatever their scales."""
    _, sizes, directions = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True), full_matrices=False)
    return directions[sizes > 1e-9].T


def _nearest(rows: np.ndarray, span: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the greatest share that one unit's `rows` of the basis have of a sum in `span`, and that sum (k,)."""
    _, sizes, directions = np.linalg.svd(rows @ span, full_matrices=False)
    return float(sizes[0] ** 2), span @ directions[0]
