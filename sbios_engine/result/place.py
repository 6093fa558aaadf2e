"""A part of the analysis mask, as a user names it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.places import place_names
from sbios_engine.inputs.tables.cells import some
from sbios_engine.inputs.tables.header import fold, match_column
from sbios_engine.result.view import FitView
from sbios_engine.space.space import Space

_FARTHEST_MM = 10.0
_AT_ONCE = 2**18  # voxels


@dataclass(frozen=True, eq=False)
class Place:
    positions: np.ndarray  # in the mask's vectors
    label: str
    chosen_by_data: bool = False  # so that an effect there is overstated

    @classmethod
    def voxel(cls, space: Space, position: int) -> "Place":
        positions = np.array([position])
        if not space.grid.is_image:
            return cls(positions, _feature_names(space)[position])
        return cls(positions, f"{_coordinates(space.points(positions)[0])}, {place_names(space, positions)[0]}")


Where = Place | str | int | Sequence[float] | np.ndarray


def find_place(result: FitView, where: Where) -> Place:
    """A point in mm, a feature, a region, a cluster or 'mask'. A region's own name outranks the others."""
    space = result.model.space
    if isinstance(where, Place):
        return where
    if isinstance(where, Integral):
        return _cluster(result, int(where))
    if not isinstance(where, str):
        return _point(result, where)
    if region := match_column(where, space.region_names):
        return Place(np.flatnonzero(space.region == space.region_names.index(region)), region)
    if not space.grid.is_image and (feature := match_column(where, names := _feature_names(space).tolist())):
        return Place.voxel(space, names.index(feature))
    if where.strip().lower() == "mask":
        return Place(np.arange(len(space.voxels)), "the whole mask")
    if cluster := re.fullmatch(r"\s*cluster[\s_-]*([0-9]{1,9})\s*", where, re.IGNORECASE):
        return _cluster(result, int(cluster[1]))
    return _point(result, where)


def _cluster(result: FitView, number: int) -> Place:
    if not 1 <= number <= result.cluster_labels.max():
        raise InputError(f"There is no cluster {number} under this selection rule. {_choices(result)}", "where")
    whose = f" of {result.exposure_name}" if len(result.exposures) > 1 else ""
    return Place(np.flatnonzero(result.cluster_labels == number), f"cluster {number}{whose}", chosen_by_data=True)


def _point(result: FitView, where: object) -> Place:
    space, numbers = result.model.space, where
    if isinstance(where, str):
        numbers = re.findall(r"[^,;\s()\[\]]+", where.replace("−", "-"))
    try:
        point = np.array(numbers, dtype=float)
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (3,) or not np.isfinite(point).all() or not space.grid.is_image:
        raise InputError(f"There is no place '{str(where)[:80]}'. {_choices(result, str(where))}", "where")

    distances = np.linalg.norm(space.points() - point, axis=1)
    nearest, least = Place.voxel(space, int(distances.argmin())), distances.min()
    if least > max(_FARTHEST_MM, 2 * space.grid.step_mm) or least > _least_distance(space, point) + 1e-6:
        raise InputError(
            f"{_coordinates(point)} is outside the analysis mask, whose nearest point is {least:.3g} mm away: "
            f"{nearest.label}.",
            "where",
        )
    return nearest


def _least_distance(space: Space, point: np.ndarray) -> float:
    """To any voxel, within the mask or not."""
    grid = space.grid
    pieces = (np.arange(start, min(start + _AT_ONCE, grid.size)) for start in range(0, grid.size, _AT_ONCE))
    return min(float(np.linalg.norm(grid.to_mm(piece) - point, axis=1).min()) for piece in pieces)


def _choices(result: FitView, typed: str = "") -> str:
    count = int(result.cluster_labels.max())
    clusters = {0: "", 1: " 'cluster 1',"}.get(count, f" 'cluster 1' to 'cluster {count}',")
    regions = sorted(result.model.space.region_names, key=lambda name: fold(typed) not in fold(name))
    space, one = result.model.space, "a point as x,y,z in mm"
    if not space.grid.is_image:
        one = f"a feature's name, such as '{_feature_names(space)[0]}'"
    return f"Give {one}, 'mask',{clusters} or a region: {some(regions, 12)}."


@lru_cache(maxsize=2)
def _feature_names(space: Space) -> np.ndarray:
    return space.grid.places(space.voxels)["feature"]


def _coordinates(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{round(float(value), 1) + 0:g}".replace("-", "−") for value in point) + ") mm"
