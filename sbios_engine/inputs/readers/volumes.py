"""Images on a voxel grid."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sbios_engine.inputs.atlases import tiles
from sbios_engine.inputs.atlases.atlas import Atlas, load_atlas
from sbios_engine.inputs.images.census import shared_space
from sbios_engine.inputs.images.checking import inspect_images
from sbios_engine.inputs.images.reading import (
    MASK_THRESHOLD,
    GridRows,
    read_on_grid,
    zeros_are_missing,
)
from sbios_engine.inputs.images.sources import Pairing, Source
from sbios_engine.inputs.images.volumes import read_array, read_header
from sbios_engine.inputs.overlap import Overlap
from sbios_engine.inputs.readers.interface import GeometryReader
from sbios_engine.inputs.readers.sampling import FEW, spread
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.space.geometry import Smoother
from sbios_engine.space.grid import Grid


class VolumeReader(GeometryReader[Grid]):
    finds_names_beside_atlas = True

    @classmethod
    def claims(cls, sample: Sequence[Source], settings: Settings) -> bool:
        """Whatever no other kind claims, so that a file of no kind is told why it is not an image."""
        return True

    @classmethod
    def inspect(
        cls, sources: Sequence[Source], settings: Settings, scope: Scope, tick: Callable[[int], None]
    ) -> tuple[Self, list[str], list[str]]:
        grid, notes, warnings = inspect_images(sources, settings, tick)
        template = shared_space([source.image for source in sources])
        return cls(replace(grid, template=template)), notes, warnings

    def atlas(self, pairing: Pairing, settings: Settings, scope: Scope, outline: np.ndarray) -> Atlas:
        bounded = zeros_are_missing(settings, pairing) or pairing.has_masks
        return load_atlas(settings, self.geometry, scope, outline.reshape(self.geometry.shape), bounded)

    def rows(self, voxels: np.ndarray, zeros_missing: bool, resample: bool) -> GridRows:
        return GridRows(self.geometry, voxels, zeros_missing, resample)

    def read_map(self, path_or_image: Any, scope: Scope, field: str) -> np.ndarray:
        return read_on_grid(path_or_image, self.geometry, scope, field, nearest=True)

    def blur(self, sigma: float) -> Smoother:
        from scipy import ndimage

        grid, sigmas = self.geometry, (0, *sigma / self.geometry.spacing)
        return lambda maps: ndimage.gaussian_filter(maps.reshape(-1, *grid.shape), sigmas, mode="constant").reshape(
            maps.shape
        )

    def mask_warnings(self, pairing: Pairing, settings: Settings) -> list[str]:
        """Masks that all miss their images leave no subject standing out from the rest, so a few are measured."""
        if not pairing.has_masks:
            return []
        grid, sample, overlaps = self.geometry, spread(pairing.sources, FEW), []
        bare = self.whole_images([replace(source, mask=None) for source in sample], True, settings.resample)
        for source, (values, _) in zip(sample, bare, strict=True):
            assert source.mask is not None
            header = read_header(source.mask)
            inside = read_array(source.mask, header) > MASK_THRESHOLD
            overlaps.append(Overlap.of(inside, header.grid, ~np.isnan(values).reshape(grid.shape), grid))
        return sorted(overlaps, key=lambda overlap: overlap.best)[len(sample) // 2].warnings("a typical subject's mask")

    def reconnect(
        self, voxels: np.ndarray, region: np.ndarray, names: tuple[str, ...], atlas: str, in_mni: bool
    ) -> tuple[np.ndarray, tuple[str, ...]]:
        return tiles.reconnect(self.geometry, voxels, region, names, atlas, in_mni)
