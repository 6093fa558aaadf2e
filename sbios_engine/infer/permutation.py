"""Family-wise corrected p for voxels, TFCE and cluster mass, from each one's maximum over rearranged maps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sbios_engine.compiling import compiled
from sbios_engine.estimate.resampled import Scheme
from sbios_engine.infer.weighted_tfce import weighted_tfce
from sbios_engine.space.junctions import links
from sbios_engine.space.space import Space

FORMING_P = 0.001  # of t, two-sided, or of F, at which clusters form
HEIGHT = 2.0  # TFCE's H
TIED = 1e-5  # statistics that differ by less than this share are equal but for rounding


@dataclass(frozen=True, eq=False)
class Permuted:
    """One exposure's permutation test. It is two-sided, and corrected over the analysis mask.

    For a joint question, t stands for F's z, which is 0 where it would be negative.
    """

    scheme: Scheme
    permutations: int  # the data as they are among them
    threshold: float  # of |t|, for clusters
    t: np.ndarray  # (p,)
    p_voxel: np.ndarray  # (p,)
    p_tfce: np.ndarray  # (p,)
    clusters: np.ndarray  # (p,) numbered from 1 for the greatest mass; 0 is none
    mass: np.ndarray  # (clusters,) Σ |t|, times area on a mesh
    p_mass: np.ndarray  # (clusters,)
    exact: bool = False  # whether every distinct rearrangement was made, once
    unbeatable: int = 1  # rearrangements that reach the data's own statistic whatever the data, as its negative does
    by_area: bool | None = None  # whether TFCE and mass summed a mesh's area, and did not count voxels

    @property
    def least_possible_p(self) -> float:
        """What the strongest effect would get. Where values are missing, fewer rearrangements may be unbeatable."""
        return min(self.unbeatable / self.permutations, *self.least_p.values())

    @property
    def least_p(self) -> dict[str, float]:
        each = {"voxel": self.p_voxel, "tfce": self.p_tfce, "cluster_mass": self.p_mass}
        return {name: float(p.min(initial=1)) for name, p in each.items()}

    def to_json(self) -> dict[str, Any]:
        return {
            "scheme": self.scheme,
            "permutations": self.permutations,
            "exact": self.exact,
            "least_p": self.least_p,
            "least_possible_p": self.least_possible_p,
        }


@dataclass(frozen=True, eq=False)
class Enhancer:
    """What is measured of a t map. It is small, so it can be sent to a worker."""

    starts: np.ndarray  # (p + 1,) where each voxel's neighbours begin in `touching`
    touching: np.ndarray
    extent: float  # TFCE's E
    threshold: float
    areas: np.ndarray | None  # (p,) or None to count voxels
    junctions: np.ndarray | None = None  # the geometry's, which then say what touches what

    @classmethod
    def of(cls, space: Space, df: float, joint: bool = False) -> "Enhancer":
        around = space.neighbours()
        starts = np.cumsum([0, *(around >= 0).sum(axis=1)], dtype=np.int32)
        threshold = float(-special.ndtri(FORMING_P) if joint else -special.stdtrit(df, FORMING_P / 2))
        return cls(
            starts, around[around >= 0], space.tfce_extent, threshold, space.areas(), space.grid.junctions(space.voxels)
        )

    def maxima(self, maps: np.ndarray) -> np.ndarray:
        """(B, 3) the greatest |t|, TFCE and mass of maps (B, p)."""
        return np.array([(np.abs(t).max(), self._tfce(t).max(), self._clusters(t)[1].max(initial=0)) for t in maps])

    def test(self, scheme: Scheme, t: np.ndarray, maxima: np.ndarray) -> Permuted:
        """`maxima` (N, 3) begin with those of `t` itself."""

        def p(column: int, values: np.ndarray) -> np.ndarray:
            # A rearrangement that changes nothing must count as a tie, whatever the rounding.
            below = np.searchsorted(np.sort(maxima[1:, column]), values.astype(float) * (1 - TIED))
            return (len(maxima) - below) / len(maxima)

        labels, mass = self._clusters(t)
        order = np.argsort(-mass, kind="stable")
        labels = np.append(0, np.argsort(order) + 1)[labels]
        p_voxel, p_tfce = p(0, np.abs(t)), p(1, self._tfce(t))
        clusters, by_area = (labels, mass[order], p(2, mass[order])), self.areas is not None
        return Permuted(scheme, len(maxima), self.threshold, t, p_voxel, p_tfce, *clusters, by_area=by_area)

    def _graph(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (self.starts, self.touching) if self.junctions is None else links(self.junctions, t)

    def _tfce(self, t: np.ndarray) -> np.ndarray:
        if self.areas is not None:
            return weighted_tfce(t, self.areas, self.starts, self.touching, self.extent, HEIGHT)
        import tfce

        return np.abs(tfce.tfce(t, adjacency=self._graph(t), E=self.extent, H=HEIGHT))

    def _clusters(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        labels = _flood(t, self.threshold, *self._graph(t))
        members = np.flatnonzero(labels)
        areas = 1 if self.areas is None else self.areas[members]
        return labels, np.bincount(labels[members], np.abs(t[members]) * areas)[1:]


@compiled()
def _flood(t: np.ndarray, threshold: float, starts: np.ndarray, touching: np.ndarray) -> np.ndarray:
    """Number the connected sets beyond the threshold on one side."""
    labels, waiting, count = np.zeros(len(t), np.int32), np.empty(len(t), np.int32), 0
    for seed in range(len(t)):
        if labels[seed] or abs(t[seed]) <= threshold:
            continue
        count += 1
        labels[seed], waiting[0], top, sign = count, seed, 1, np.sign(t[seed])
        while top:
            top -= 1
            for other in touching[starts[waiting[top]] : starts[waiting[top] + 1]]:
                if not labels[other] and sign * t[other] > threshold:
                    labels[other], waiting[top] = count, other
                    top += 1
    return labels
