"""All the checks of images and atlas that come before any long work."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.atlas import Atlas, load_atlas
from sbios_engine.inputs.atlases.surface import load_surface_atlas
from sbios_engine.inputs.images.checking import inspect_images, no_tick
from sbios_engine.inputs.images.meshes import mesh_for
from sbios_engine.inputs.images.reading import (
    MASK_THRESHOLD,
    Reading,
    read_voxels,
    zeros_are_missing,
)
from sbios_engine.inputs.images.sources import Pairing, Source, pair_images
from sbios_engine.inputs.images.vertices import is_surface
from sbios_engine.inputs.images.volumes import read_array, read_header
from sbios_engine.inputs.overlap import Overlap
from sbios_engine.inputs.tables.table import Table
from sbios_engine.scope import ANYWHERE, Scope
from sbios_engine.settings import Settings
from sbios_engine.space.grid import Grid
from sbios_engine.space.mesh import Geometry, Mesh

_SAMPLE = 5
_BUFFER_VALUES = 2**23


@dataclass(frozen=True, eq=False)
class Survey:
    pairing: Pairing  # its notes and warnings include those about the headers
    grid: Geometry
    atlas: Atlas
    zeros_missing: bool


def survey(
    table: Table,
    settings: Settings,
    scope: Scope = ANYWHERE,
    subjects: Collection[str] | None = None,
    tick: Callable[[int], None] = no_tick,
) -> Survey:
    """Pair the images, check every header, read a few images and place the atlas on them."""
    pairing = pair_images(table, settings, scope, subjects)
    grid: Geometry
    if is_surface(first := pairing.sources[0].image):
        # A surface file has no header that is quicker to read than the whole, so the rest are checked as they are read.
        grid, notes, warnings = mesh_for(first, settings.mesh, scope)
    elif settings.mesh:
        raise InputError(f"--mesh is for surface data, and {first.name} is a volume.", "mesh")
    else:
        grid, notes, warnings = inspect_images(pairing.sources, settings, tick)
    pairing = replace(pairing, notes=(*pairing.notes, *notes), warnings=(*pairing.warnings, *warnings))
    observed = np.zeros(grid.size, dtype=bool)
    # Whatever 0 means to the model, it does not show where the brain is.
    for values, _ in whole_images(spread(pairing.sources, _SAMPLE), grid, True, settings.resample):
        observed |= ~np.isnan(values)
    zeros_missing = zeros_are_missing(settings, pairing)
    if isinstance(grid, Mesh):
        atlas = load_surface_atlas(settings, grid, scope, observed if zeros_missing else None)
        return Survey(pairing, grid, atlas, zeros_missing)
    atlas = load_atlas(settings, grid, scope, observed.reshape(grid.shape), zeros_missing or pairing.has_masks)
    if pairing.has_masks:
        pairing = replace(pairing, warnings=(*pairing.warnings, *_check_masks(pairing.sources, grid, settings)))
    return Survey(pairing, grid, atlas, zeros_missing)


def _check_masks(sources: Sequence[Source], grid: Grid, settings: Settings) -> list[str]:
    """Masks that all miss their images leave no subject standing out from the rest, so a few are measured."""
    sample, overlaps = spread(sources, _SAMPLE), []
    bare = whole_images([replace(source, mask=None) for source in sample], grid, True, settings.resample)
    for source, (values, _) in zip(sample, bare, strict=True):
        assert source.mask is not None
        header = read_header(source.mask)
        inside = read_array(source.mask, header) > MASK_THRESHOLD
        overlaps.append(Overlap.of(inside, header.grid, ~np.isnan(values).reshape(grid.shape), grid))
    return sorted(overlaps, key=lambda overlap: overlap.best)[len(sample) // 2].warnings("a typical subject's mask")


def spread(sources: Sequence[Source], most: int) -> list[Source]:
    """Up to `most` sources, evenly spread; the first ones of a large 4D file, which is slow to read far into."""
    stacked = any(volume and volume.parts[0].index for volume in (sources[-1].image, sources[-1].mask))
    span = min(len(sources), 4 * most) if stacked else len(sources)
    return [sources[i] for i in np.linspace(0, span - 1, min(most, span)).round().astype(int)]


def whole_images(
    sources: Sequence[Source], grid: Geometry, zeros_missing: bool, resample: bool
) -> Iterator[tuple[np.ndarray, Reading]]:
    """Each source's flat RAS values, a few in memory at a time. A row is valid until the next is asked for."""
    step = max(_BUFFER_VALUES // grid.size, 1)
    voxels = np.arange(grid.size)
    buffer = np.empty((min(step, len(sources)), grid.size), dtype=np.float32)
    for start in range(0, len(sources), step):
        batch = sources[start : start + step]
        out = buffer[: len(batch)]
        readings = read_voxels(batch, grid, voxels, zeros_missing=zeros_missing, resample=resample, out=out)
        yield from zip(out, readings, strict=True)
