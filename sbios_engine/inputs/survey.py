"""All the checks of images and atlas that come before any long work."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.atlas import Atlas, load_atlas
from sbios_engine.inputs.atlases.surface import load_surface_atlas
from sbios_engine.inputs.images.checking import inspect_images, no_tick
from sbios_engine.inputs.images.files import Unreadable, Volume
from sbios_engine.inputs.images.mesh_check import checked_mesh
from sbios_engine.inputs.images.meshes import cohort_mesh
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

_SAMPLE, _MESH_SAMPLE = 7, 32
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
    sample = spread(pairing.sources, _SAMPLE)
    if _on_a_surface([source.image for source in sample], settings):
        grid, notes, warnings = _mesh(pairing.sources, settings, scope)
    else:
        grid, notes, warnings = inspect_images(pairing.sources, settings, tick)
    pairing = replace(pairing, notes=(*pairing.notes, *notes), warnings=(*pairing.warnings, *warnings))
    observed = _outline(sample, grid, settings)
    zeros_missing = zeros_are_missing(settings, pairing)
    if isinstance(grid, Mesh):
        atlas = load_surface_atlas(settings, grid, scope, observed if zeros_missing else None)
        return Survey(pairing, grid, atlas, zeros_missing)
    atlas = load_atlas(settings, grid, scope, observed.reshape(grid.shape), zeros_missing or pairing.has_masks)
    if pairing.has_masks:
        pairing = replace(pairing, warnings=(*pairing.warnings, *_check_masks(pairing.sources, grid, settings)))
    return Survey(pairing, grid, atlas, zeros_missing)


def _on_a_surface(images: Sequence[Volume], settings: Settings) -> bool:
    """By a vote, so that an odd or damaged file is the one that is blamed."""
    shapes = {}
    for image in images:
        with suppress(Unreadable):
            shapes[image] = read_header(image).grid.shape
    if not settings.mesh:
        return sum(map(is_surface, images)) > len(shapes)
    solid = [image for image, shape in shapes.items() if min(shape) > 1]  # a flat array may be the mesh's vertices
    if len(solid) > len(images) / 2:
        raise InputError(f"--mesh is for surface data, and {solid[0].name} is a volume.", "mesh")
    return True


def _mesh(sources: Sequence[Source], settings: Settings, scope: Scope) -> tuple[Mesh, list[str], list[str]]:
    """A surface file has no header that is quicker to read than the whole, so most are checked as they are read."""
    images = [source.image for source in sources]
    few = [source.image for source in spread(sources, _SAMPLE)]
    mesh, notes, warnings = cohort_mesh(images, few, settings.mesh, scope)
    sample = spread(sources, _MESH_SAMPLE)
    maps = np.empty((len(sample), mesh.size), np.float32)
    read_voxels(sample, mesh, np.arange(mesh.size), zeros_missing=False, resample=False, out=maps)
    mesh, doubts = checked_mesh(mesh, maps)
    return mesh, notes, warnings + doubts


def _outline(sample: Sequence[Source], grid: Geometry, settings: Settings) -> np.ndarray:
    """Where at least two of the sample have data, so that one odd image does not decide the atlas."""
    count = np.zeros(grid.size, dtype=np.uint8)
    # Whatever 0 means to the model, it does not show where the brain is.
    for values, _ in whole_images(sample, grid, True, settings.resample):
        count += ~np.isnan(values)
    if len(sample) > 3 and count.max() > 1:
        return count > 1
    return count > 0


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
    """Up to `most` sources, evenly spread over the IDs, so that the order of the table's rows does not matter.

    Of a 4D file, which is slow to read far into, they are among the first.
    """
    ends = zip((sources[0].image, sources[0].mask), (sources[-1].image, sources[-1].mask), strict=True)
    files = [(first.parts[0].files, last.parts[0].files) for first, last in ends if first and last]
    stacked = any(first and first == last for first, last in files)
    pool = sources[: 4 * most] if stacked else sorted(sources, key=lambda source: source.subject)
    return [pool[i] for i in np.linspace(0, len(pool) - 1, min(most, len(pool))).round().astype(int)]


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
