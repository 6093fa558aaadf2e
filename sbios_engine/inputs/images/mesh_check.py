"""Holding a mesh against the data, since a count of vertices does not show their order."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.images import templates
from sbios_engine.inputs.images.neighbours import Likeness, likeness
from sbios_engine.space.mesh import SIDES, Mesh, Surface

_SURE = 0.5  # a correlation of neighbours that another order of the vertices would not beat
_BETTER = 0.05


def checked_mesh(mesh: Mesh, maps: np.ndarray) -> tuple[Mesh, list[str]]:
    """(`mesh` in the order of vertices that the data have, warnings). `maps` (subjects, size) are a sample."""
    surfaces, warnings, unconfirmed = [], [], []
    for surface, at in mesh.parts:
        own, found = _best_order(surface, maps[:, at]) if mesh.standard else (surface, likeness(maps[:, at], surface))
        surfaces.append(own)
        side = SIDES[surface.side].lower()
        if found and found.refutes:
            text = (
                f"The {side} data are not in the order of the mesh ({mesh.name}): its neighbouring vertices correlate "
                f"at {found.neighbours:.2f} over subjects, and vertices elsewhere at {found.partners:.2f}."
            )
            if mesh.standard:
                raise InputError(f"{text} {_remedy(surface)}", "mesh")
            warnings.append(f"{text} Check that --mesh is the one that the data were resampled to.")
        elif mesh.standard and not (found and found.confirms):
            unconfirmed.append(side)
    if unconfirmed:
        warnings.append(
            f"Only the number of vertices says that the {' and '.join(unconfirmed)} data are on {mesh.name}: "
            "neighbours on it correlate too little to confirm that. If they are on another mesh, give it with --mesh."
        )
    return replace(mesh, surfaces=tuple(surfaces)), warnings


def _best_order(surface: Surface, maps: np.ndarray) -> tuple[Surface, Likeness | None]:
    best, found = surface, likeness(maps, surface)
    others = _other_orders(surface)
    while found and not (found.confirms and found.neighbours > _SURE) and (other := next(others, None)):
        rival = likeness(maps, other)
        if rival and rival.neighbours > found.neighbours + _BETTER:
            best, found = other, rival
    return best, found


def _other_orders(surface: Surface) -> Iterator[Surface]:
    """nilearn's download is in FreeSurfer's order or in fsaverage5's, by its version and its cache."""
    if (count := len(surface.points)) in templates.TWO_ORDERS:
        yield templates.cut_from_fsaverage5(count, surface.side)
        try:
            yield templates.from_nilearn(count, surface.side)
        except InputError:
            return


def _remedy(surface: Surface) -> str:
    remedy = f"They may be on another template with as many vertices, such as onavg, CIVET or fs_LR. {templates.OWN}."
    if len(surface.points) in templates.TWO_ORDERS:
        return f"If FreeSurfer resampled them, set $FREESURFER_HOME, since its order is its own. {remedy}"
    return remedy
