"""Whether the data lie on a mesh: on the right one, no other vertex predicts a vertex better than its neighbours."""

from dataclasses import dataclass

import numpy as np

from sbios_engine.space import graph
from sbios_engine.space.mesh import Surface

_PROBES, _FOLDS = 96, 4
_FEWEST_MAPS, _FEWEST_VERTICES = 6, 100
_BY_CHANCE = 0.3  # the correlation of neighbours that a wrong order can give, as close numbers are often close places
_SMOOTH, _MARGIN = 0.7, 0.3  # what other vertices must reach, and by how much they must beat the neighbours


@dataclass(frozen=True)
class Likeness:
    """Correlations over subjects."""

    neighbours: float
    partners: float  # with the vertex that was most alike in other subjects

    @property
    def refutes(self) -> bool:
        """The data are smooth, but on another mesh. White noise has no partners, and refutes nothing."""
        return self.partners > max(_SMOOTH, self.neighbours + _MARGIN)

    @property
    def confirms(self) -> bool:
        return self.neighbours > max(_BY_CHANCE, self.partners - _MARGIN)


def likeness(maps: np.ndarray, surface: Surface) -> Likeness | None:
    """`maps` (subjects, vertices) has NaN where missing. None if there are too few to judge by."""
    seen = np.isfinite(maps).sum(axis=1)
    maps = maps[seen >= 0.9 * np.median(seen)].astype(np.float64)
    usable = np.isfinite(maps).all(axis=0) & (np.ptp(maps, axis=0) > 0)
    usable &= np.count_nonzero(maps, axis=0) > len(maps) / 2
    pairs = graph.face_pairs(surface.faces)
    pairs = (np.cumsum(usable) - 1)[pairs[usable[pairs].all(axis=1)]]
    if len(maps) < _FEWEST_MAPS or len(pairs) < 6 * _FEWEST_VERTICES:
        return None
    maps = maps[:, usable] - maps[:, usable].mean(axis=1, keepdims=True)
    rng = np.random.default_rng(0)
    pairs = rng.permutation(pairs)[:5000]
    near, far = [], []
    for fold in range(_FOLDS):
        held = np.arange(len(maps)) % _FOLDS == fold
        signs = np.sign(maps[held] - np.median(maps[~held], axis=0))
        probes = rng.choice(maps.shape[1], _PROBES)
        partners = _partners(maps[~held], probes)
        near.append(_correlation(signs, pairs[:, 0], pairs[:, 1]))
        far.append(_correlation(signs, probes, partners))
    return Likeness(float(np.median(np.concatenate(near))), float(np.median(np.concatenate(far))))


def _partners(maps: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """The vertex most like each probe, apart from the few patterns, as of age or site, that span the whole brain."""
    maps = maps - maps.mean(axis=0)
    patterns = np.linalg.eigh(maps @ maps.T)[1]
    local = patterns[:, : len(maps) - min(len(maps) // 4, 4)].T @ maps
    local = (local / np.maximum(np.linalg.norm(local, axis=0), 1e-300)).astype(np.float32)
    alike = local[:, probes].T @ local
    alike[np.arange(len(probes)), probes] = -1
    return alike.argmax(axis=1)


def _correlation(signs: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each map, from how often two vertices deviate the same way, which no outlier can sway."""
    return np.sin(np.pi / 2 * np.mean(signs[:, first] * signs[:, second], axis=1))
