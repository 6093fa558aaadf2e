"""Cutting regions into blocks and tiles, which keeps every eigenproblem small and a block's basis near the cache."""

import numpy as np

_SPECK = 27  # voxels: a loose piece with fewer is a speck
_MOST_SPECKS = 16  # that may be tiles of their own


def split(points: np.ndarray, most: int) -> list[np.ndarray]:
    """Row numbers of the fewest near-equal parts of `points` (m, 3) with at most `most` points each.

    Each cut is across the principal axis of the piece that it cuts, so that parts stay compact.
    """

    def cut(rows: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts == 1:
            return [np.sort(rows)]
        centred = points[rows] - points[rows].mean(axis=0)
        # Rounding makes the choice between equally long axes, and between tied points, repeatable.
        axis = np.linalg.eigh(np.round(centred.T @ centred / len(rows), 3))[1][:, -1]
        axis *= np.sign(axis[np.argmax(np.abs(axis))])
        ordered = rows[np.argsort(np.round(centred @ axis, 3), kind="stable")]
        first = parts // 2
        middle = len(rows) * first // parts
        return cut(ordered[:middle], first) + cut(ordered[middle:], parts - first)

    return cut(np.arange(len(points)), -(-len(points) // most))


def arrange(points: np.ndarray, labels: np.ndarray, most: int) -> list[np.ndarray]:
    """Row numbers of every block, region after region in the order of their labels."""
    order = np.argsort(labels, kind="stable")
    regions = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [rows[part] for rows in regions for part in split(points[rows], most)]


def connect(tiles: np.ndarray, right: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A volume of tiles (0 is none) in which each tile is one piece, and lies wholly within `right` or outside it.

    A tile keeps its number and its largest piece. Each other piece joins a tile that it touches and that has room
    under `most` voxels, or else gets a new number. Pieces touch by a face; where that leaves many specks, as on a
    skeleton, by a corner too. If there are many even so, they keep their tiles' numbers, and the second volume
    that is returned marks them.
    """
    from scipy import ndimage

    tiles = tiles.copy()
    spanning = np.intersect1d(tiles[right & (tiles > 0)], tiles[~right & (tiles > 0)])
    moved = right & np.isin(tiles, spanning)
    tiles[moved] = tiles.max() + 1 + np.searchsorted(spanning, tiles[moved])
    for reach in (1, 3):
        touching = ndimage.generate_binary_structure(3, reach)
        pieces, owner, loose = _pieces(tiles, touching)
        sizes = np.bincount(pieces.ravel())
        held = np.bincount(owner, sizes)
        for piece, host in _contacts(pieces, loose, right, touching).tolist():
            if loose[piece] and held[owner[host]] + sizes[piece] <= most:
                held[owner[host]] += sizes[piece]
                held[owner[piece]] -= sizes[piece]
                owner[piece], loose[piece] = owner[host], False
        specks = loose & (sizes < _SPECK)
        if specks.sum() <= _MOST_SPECKS:
            specks[:] = False
            break
    loose &= ~specks
    owner[loose] = tiles.max() + 1 + np.arange(loose.sum())
    return owner[pieces], specks[pieces]


def _pieces(tiles: np.ndarray, touching: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(a volume of the tiles' connected pieces, each piece's tile, whether it is other than its tile's largest)"""
    from scipy import ndimage

    pieces, owner, loose = np.zeros(tiles.shape, np.int32), [0], [False]
    for tile, box in enumerate(ndimage.find_objects(tiles), 1):
        if box is not None:
            found, count = ndimage.label(tiles[box] == tile, touching)
            own = found[found > 0] - 1
            pieces[box][found > 0] = len(owner) + own
            owner += [tile] * count
            loose += (np.arange(count) != np.bincount(own).argmax()).tolist()
    return pieces, np.array(owner, tiles.dtype), np.array(loose)


def _contacts(pieces: np.ndarray, loose: np.ndarray, right: np.ndarray, touching: np.ndarray) -> np.ndarray:
    """Rows of a loose piece and a tile's largest piece that touch on one side, the widest contact first."""
    padded, side, at = np.pad(pieces, 1), np.pad(right, 1), np.argwhere(loose[pieces]) + 1
    own, own_side, found = padded[tuple(at.T)], side[tuple(at.T)], []
    for step in np.argwhere(touching) - 1:
        beside = tuple((at + step).T)
        host = padded[beside]
        found.append(np.column_stack([own, host])[(host > 0) & ~loose[host] & (side[beside] == own_side)])
    pairs, widths = np.unique(np.concatenate(found), axis=0, return_counts=True)
    return pairs[np.argsort(-widths, kind="stable")]
