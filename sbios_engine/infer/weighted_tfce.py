"""Exact TFCE in which a cluster's extent is the sum of its elements' sizes. The `tfce` package can only count them."""

import numpy as np

from sbios_engine.compiling import compiled


def weighted_tfce(
    t: np.ndarray, sizes: np.ndarray, starts: np.ndarray, touching: np.ndarray, extent: float, height: float
) -> np.ndarray:
    """(p,) ∫ size(h)^extent h^height dh from 0 to |t|, where size(h) is of the cluster of one sign beyond h."""
    integrals = np.abs(t, dtype=float) ** (height + 1) / (height + 1)
    return _enhance(np.argsort(-np.abs(t)), t > 0, integrals, sizes.astype(float), starts, touching, extent)


@compiled()
def _enhance(
    falling: np.ndarray,
    positive: np.ndarray,
    integrals: np.ndarray,
    sizes: np.ndarray,
    starts: np.ndarray,
    touching: np.ndarray,
    extent: float,
) -> np.ndarray:
    """As the level falls, each element takes over the clusters that it touches, and `sizes` become the clusters'.

    A cluster keeps its size until it is taken over, so that stretch of the integral has a closed form.
    """
    successor, shortcut = np.full(len(falling), -1), np.full(len(falling), -1)
    for own in falling:
        shortcut[own] = own
        for other in touching[starts[own] : starts[own + 1]]:
            if shortcut[other] < 0 or positive[other] != positive[own]:
                continue
            head = np.int64(other)
            while shortcut[head] != head:
                shortcut[head] = shortcut[shortcut[head]]
                head = shortcut[head]
            if head != own:
                successor[head] = shortcut[head] = own
                sizes[own] += sizes[head]
    enhanced = np.empty(len(falling))
    for own in falling[::-1]:
        below, weight = successor[own], sizes[own] ** extent
        enhanced[own] = weight * integrals[own]
        if below >= 0:
            enhanced[own] += enhanced[below] - weight * integrals[below]
    return enhanced
