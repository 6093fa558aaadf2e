"""The edges of a symmetric matrix: its upper triangle, row by row, without the diagonal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sbios_engine.compiling import compiled
from sbios_engine.space import graph
from sbios_engine.space.features import Features, as_line, tab_separated
from sbios_engine.space.geometry import Intent, Joining, Phrases, Smoother

FEWEST_EDGES = 45  # for neighbours to lend each other support
_FAR_SAMPLE = 8
_OWN_SHARE = 0.6  # in smoothing. It was found by simulation: with none, an effect on scattered edges is lost


@dataclass(frozen=True, eq=False)
class Connectome(Features):
    """Edges that share a node are neighbours."""

    nodes: tuple[str, ...]
    networks: tuple[str, ...]
    network: np.ndarray  # (nodes,) index into `networks`
    keys: tuple[str, ...] = ()  # what the subjects' files call each node, if they label them

    nouns = ("edge", "edges")
    are_edges = True
    has_map_files = True
    tfce_extent = 0.5

    @property
    def size(self) -> int:
        return len(self.nodes) * (len(self.nodes) - 1) // 2

    @cached_property
    def ends(self) -> np.ndarray:
        """(size, 2) each edge's nodes, the earlier first."""
        return np.column_stack(np.triu_indices(len(self.nodes), 1)).astype(np.int32)

    @cached_property
    def square(self) -> np.ndarray:
        """(nodes, nodes) each cell's edge, and −1 on the diagonal."""
        square = np.full((len(self.nodes),) * 2, -1, np.int32)
        square[tuple(self.ends.T)] = square[tuple(self.ends.T[::-1])] = np.arange(self.size)
        return square

    @cached_property
    def names(self) -> np.ndarray:
        first, second = np.array(self.nodes, object)[self.ends.T]
        return first + " -- " + second

    @property
    def phrases(self) -> Phrases:
        return Phrases(
            {"Nodes": f"{len(self.nodes):,}"},
            distance="no distance",
            touch="a shared node",
            setting=f"The data were connectomes of {len(self.nodes):,} nodes, in which edges that share a node were "
            "neighbours.",
            data="connectomes",
        )

    def fingerprint(self) -> list[Any]:
        return [np.array(self.nodes), np.array(self.keys), self.network]

    def to_mm(self, voxels: np.ndarray) -> np.ndarray:
        """Its row and column."""
        return self.ends[voxels] @ np.eye(2, 3)

    def _joining(self, voxels: np.ndarray) -> Joining:
        return Joining(featurewise=len(voxels) < FEWEST_EDGES, rough=True)

    def neighbours(self, voxels: np.ndarray, steps: int = 1, corners: bool = False) -> np.ndarray:
        """Nearly every other edge is two steps away, so only a few of those are given."""
        ends, count = self.ends[voxels], len(voxels)
        if steps == 1:
            at = sparse.csr_array(
                (np.ones(2 * count), ends.ravel(), 2 * np.arange(count + 1)), (count, len(self.nodes))
            )
            return graph.table(sparse.csr_array((at @ at.T) == 1))
        offsets = np.unique(np.linspace(0, count, _FAR_SAMPLE + 2)[1:-1].astype(int) + np.arange(_FAR_SAMPLE))
        others = (np.arange(count)[:, None] + offsets) % count
        touching = (ends[others][..., None] == ends[:, None, None]).any(axis=(2, 3))
        return np.where(touching, -1, others).astype(np.int32)

    def junctions(self, voxels: np.ndarray) -> np.ndarray:
        return self.ends[voxels]

    def components(self, voxels: np.ndarray, chosen: np.ndarray, corners: bool = False) -> np.ndarray:
        first, second = self.ends[voxels[chosen]].T
        joined = sparse.coo_array((np.ones(len(first)), (first, second)), (len(self.nodes),) * 2)
        labels = np.zeros(len(voxels), np.int64)
        of_node = csgraph.connected_components(joined, directed=False)[1]
        labels[chosen] = np.unique(of_node[first], return_inverse=True)[1] + 1
        return labels

    def smoother(self, voxels: np.ndarray, sigma_mm: float) -> Smoother:
        """An edge, mixed with the mean of those that share a node with it and join the same networks. σ is unused."""
        ends = self.ends[voxels]
        stars = (ends * len(self.networks) + self.network[ends[:, ::-1]]).astype(np.uint32)
        sizes = np.bincount(stars.ravel(), minlength=1)
        shares = ((1 - _OWN_SHARE) / (sizes[stars].sum(axis=1) - 1)).astype(np.float32)

        def smooth(maps: np.ndarray) -> np.ndarray:
            rows = np.ascontiguousarray(maps.reshape(-1, len(voxels)), np.float32)
            return _with_stars(rows, stars, shares, len(sizes)).reshape(maps.shape)

        return smooth

    def image(
        self, values: np.ndarray, in_mni: bool = False, description: str = "", intent: Intent | None = None
    ) -> Any:
        """A square pandas DataFrame, with NaN on the diagonal."""
        import pandas as pd

        return pd.DataFrame(np.append(values, np.float32("nan"))[self.square], list(self.nodes), list(self.nodes))

    def files(
        self, values: np.ndarray, in_mni: bool = False, description: str = "", intent: Intent | None = None
    ) -> dict[str, bytes]:
        cells = np.array([*as_line(values).split("\t"), ""], object)[self.square]
        return {".tsv": tab_separated(["node", *self.nodes], self.nodes, map("\t".join, cells.tolist()))}


@compiled()
def _with_stars(maps: np.ndarray, stars: np.ndarray, shares: np.ndarray, n_stars: int) -> np.ndarray:
    """A star is the edges from one node to one network, and each edge is in two."""
    means = np.empty_like(maps)
    for m in range(len(maps)):
        row, sums = maps[m], np.zeros(n_stars)
        for e in range(len(row)):
            sums[stars[e, 0]] += row[e]
            sums[stars[e, 1]] += row[e]
        for e in range(len(row)):
            means[m, e] = (sums[stars[e, 0]] + sums[stars[e, 1]] - row[e]) * shares[e] + _OWN_SHARE * row[e]
    return means
