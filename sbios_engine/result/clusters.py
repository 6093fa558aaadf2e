"""Clusters of selected voxels: their table, their peaks, and the regions that they cover."""

import numpy as np
import pandas as pd

from sbios_engine.infer.permutation import Permuted
from sbios_engine.inputs.atlases.places import place_names
from sbios_engine.space.space import Space

PEAKS_APART_MM, MOST_PEAKS = 12.0, 32


def label_clusters(space: Space, effect: np.ndarray, selected: np.ndarray) -> np.ndarray:
    """Number the sets of selected voxels of one sign that are connected, from 1 for the largest; 0 is none."""
    labels = np.zeros(len(effect), np.int64)
    for chosen in (selected & (effect >= 0), selected & (effect < 0)):
        found = space.components(chosen)
        labels[chosen] = found[chosen] + labels.max()
    sizes = np.bincount(labels)[1:]
    rank = np.zeros(len(sizes) + 1, np.int64)
    rank[1 + np.argsort(-sizes, kind="stable")] = np.arange(1, len(sizes) + 1)
    return rank[labels]


def cluster_table(
    space: Space,
    labels: np.ndarray,
    effect: np.ndarray,
    strength: np.ndarray,
    pip: np.ndarray | None,
    test: Permuted | None = None,
) -> pd.DataFrame:
    """The peak is the voxel with the greatest `strength`, and `region` is the peak's place."""
    members = np.flatnonzero(labels)
    members = members[np.lexsort((-strength[members], labels[members]))]
    numbers, first, sizes = np.unique(labels[members], return_index=True, return_counts=True)
    peaks = members[first]
    extents = space.grid.extents(space.voxels[members])
    return pd.DataFrame(
        {
            "cluster": numbers,
            "size": sizes,
            **{name: np.bincount(labels[members], each)[1:] for name, each in extents.items()},
            **space.grid.places(space.voxels[peaks]),
            "region": pd.array(place_names(space, peaks), dtype=object),
            "peak_effect": effect[peaks],
            "mean_effect": np.bincount(labels, effect)[1:] / sizes,
            "peak_pip": np.full(len(peaks), np.nan) if pip is None else pip[peaks],
            **_corrected(test, peaks),
        }
    )


def _corrected(test: Permuted | None, peaks: np.ndarray) -> dict[str, np.ndarray]:
    return {"p_voxel": test.p_voxel[peaks], "p_tfce": test.p_tfce[peaks]} if test else {}


def mass_table(space: Space, test: Permuted, joint: bool = False) -> pd.DataFrame:
    table = cluster_table(space, test.clusters, test.t, np.abs(test.t), None).drop(columns=["mean_effect", "peak_pip"])
    return table.rename(columns={"peak_effect": "peak_z" if joint else "peak_t"}).assign(
        mass=test.mass, p_corrected=test.p_mass
    )


def peak_table(
    space: Space,
    labels: np.ndarray,
    effect: np.ndarray,
    strength: np.ndarray,
    pip: np.ndarray | None,
    test: Permuted | None = None,
) -> pd.DataFrame:
    """Each cluster's local maxima of `strength`, strongest first, leaving out those near a stronger one."""
    members = np.flatnonzero(labels)
    around = space.neighbours(members)
    rivals = np.where((around >= 0) & (labels[members][around] == labels[members, None]), strength[members][around], 0)
    summits = members[strength[members] >= rivals.max(axis=1)]
    summits = summits[np.lexsort((-strength[summits], labels[summits]))]
    kept: list[int] = []
    for left in np.split(summits, np.flatnonzero(np.diff(labels[summits])) + 1):
        points, first = space.unfolded(left), len(kept)
        while len(left) and len(kept) - first < MOST_PEAKS:
            kept.append(left[0])
            far = np.linalg.norm(points - points[0], axis=1) >= PEAKS_APART_MM
            left, points = left[far], points[far]
    peaks = np.array(kept, int)
    return pd.DataFrame(
        {
            "cluster": labels[peaks],
            **space.grid.places(space.voxels[peaks]),
            "region": pd.array(place_names(space, peaks), dtype=object),
            "strength": strength[peaks],
            "effect": effect[peaks],
            "pip": np.full(len(peaks), np.nan) if pip is None else pip[peaks],
            **_corrected(test, peaks),
        }
    )


def region_shares(space: Space, labels: np.ndarray) -> pd.DataFrame:
    """How each cluster divides between places, largest part first. All that is near one region counts as one."""
    members = np.flatnonzero(labels)
    # With no cluster, no voxel need be named.
    place, names = pd.factorize(place_names(space, np.arange(len(labels)) if len(members) else members))
    count = len(names)
    pairs, sizes = np.unique(labels[members] * count + place[members], return_counts=True)
    order = np.lexsort((-sizes, pairs // count))
    (cluster, region), sizes = np.divmod(pairs[order], count), sizes[order]
    return pd.DataFrame(
        {
            "cluster": cluster,
            "region": pd.array(names[region], dtype=object),
            "size": sizes,
            "share_of_cluster": sizes / np.bincount(labels)[cluster],
            "share_of_region": sizes / np.bincount(place)[region],
        }
    )
