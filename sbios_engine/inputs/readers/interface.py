"""What a kind of geometry needs of its reader."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.atlases.atlas import Atlas
from sbios_engine.inputs.images.files import Unreadable
from sbios_engine.inputs.images.reading import Reading
from sbios_engine.inputs.images.sources import Pairing, Source
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.space.geometry import Geometry, Smoother

G = TypeVar("G", bound=Geometry)

_BUFFER_VALUES = 2**23


class RowReader(Protocol):
    """Reads the same voxels from one subject after another, on one thread."""

    @property
    def current(self) -> str:
        """The file being read, for messages."""

    def read(self, source: Source, row: np.ndarray) -> Reading:
        """Fill `row`, with NaN where a value is missing. Raises Unreadable."""


class GeometryReader(ABC, Generic[G]):
    finds_names_beside_atlas = False  # whether an atlas's regions may be named by a file that lies beside it

    def __init__(self, geometry: G) -> None:
        self.geometry = geometry

    @classmethod
    @abstractmethod
    def claims(cls, sample: Sequence[Source], settings: Settings) -> bool:
        """Whether a cohort is of this kind, by a few of its subjects."""

    @classmethod
    @abstractmethod
    def inspect(
        cls, sources: Sequence[Source], settings: Settings, scope: Scope, tick: Callable[[int], None]
    ) -> tuple[Self, list[str], list[str]]:
        """(a reader on the geometry that the subjects share, notes, warnings)"""

    @abstractmethod
    def atlas(self, pairing: Pairing, settings: Settings, scope: Scope, outline: np.ndarray) -> Atlas:
        """The regions to analyse. `outline` (size,) is where a sample has values other than 0."""

    @abstractmethod
    def rows(self, voxels: np.ndarray, zeros_missing: bool, resample: bool) -> RowReader: ...

    @abstractmethod
    def read_map(self, path_or_image: Any, scope: Scope, field: str) -> np.ndarray:
        """A map that the option `field` gave, as float32 of the geometry's shape, with NaN where it has no value."""

    def blur(self, sigma: float) -> Smoother:
        """A Gaussian blur of maps (m, size), up to a factor that may differ between voxels."""
        raise InputError("--smooth needs distances, which regions and edges lack. Leave it out.", "smooth")

    def mask_warnings(self, pairing: Pairing, settings: Settings) -> list[str]:
        """About the subjects' own masks."""
        return []

    def reconnect(
        self, voxels: np.ndarray, region: np.ndarray, names: tuple[str, ...], atlas: str, in_mni: bool
    ) -> tuple[np.ndarray, tuple[str, ...]]:
        """`region` and `names`, with the regions that we made connected again after all but `voxels` were dropped."""
        return region, names

    def read_voxels(
        self, sources: Sequence[Source], voxels: np.ndarray, *, zeros_missing: bool, resample: bool, out: np.ndarray
    ) -> list[Reading]:
        """Fill `out` (len(sources), len(voxels)), float32, with NaN where missing. Safe in several threads at once.

        `voxels` are in any order. One InputError lists all the bad files.
        """
        rows = self.rows(np.asarray(voxels), zeros_missing, resample)
        readings, faults = {}, []
        with np.errstate(over="ignore", invalid="ignore"):  # what float32 can't hold becomes infinite, and so missing
            # A gzipped 4D file can only be read forwards.
            for i in sorted(range(len(sources)), key=lambda i: sources[i].image.parts[0].index or 0):
                try:
                    readings[i] = rows.read(sources[i], out[i])
                except Unreadable as cause:
                    faults.append(f"{sources[i].subject}: {rows.current} {cause}")
        if faults:
            raise InputError(f"These images can't be used:{listing(faults)}", "images")
        return [readings[i] for i in range(len(sources))]

    def whole_images(
        self, sources: Sequence[Source], zeros_missing: bool, resample: bool
    ) -> Iterator[tuple[np.ndarray, Reading]]:
        """Each source's flat values, a few in memory at a time. A row is valid until the next is asked for."""
        voxels = np.arange(self.geometry.size)
        step = max(_BUFFER_VALUES // len(voxels), 1)
        buffer = np.empty((min(step, len(sources)), len(voxels)), dtype=np.float32)
        for start in range(0, len(sources), step):
            batch = sources[start : start + step]
            out = buffer[: len(batch)]
            readings = self.read_voxels(batch, voxels, zeros_missing=zeros_missing, resample=resample, out=out)
            yield from zip(out, readings, strict=True)
