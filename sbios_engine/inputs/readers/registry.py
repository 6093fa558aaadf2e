"""The reader of each kind of geometry."""

from collections.abc import Sequence
from typing import Any

from sbios_engine.inputs.images.sources import Source
from sbios_engine.inputs.readers.features import ConnectomeReader, ParcelReader, TractReader
from sbios_engine.inputs.readers.interface import GeometryReader
from sbios_engine.inputs.readers.surfaces import SurfaceReader
from sbios_engine.inputs.readers.volumes import VolumeReader
from sbios_engine.settings import Settings
from sbios_engine.space.connectome import Connectome
from sbios_engine.space.geometry import Geometry
from sbios_engine.space.grid import Grid
from sbios_engine.space.mesh import Mesh
from sbios_engine.space.parcels import Parcels
from sbios_engine.space.tracts import Tracts

# In the order in which they are offered a cohort. Volumes claim any, and so come last.
READERS: dict[type, type[GeometryReader[Any]]] = {
    Tracts: TractReader,
    Parcels: ParcelReader,
    Connectome: ConnectomeReader,
    Mesh: SurfaceReader,
    Grid: VolumeReader,
}


def reader_for(sample: Sequence[Source], settings: Settings) -> type[GeometryReader[Any]]:
    return next(reader for reader in READERS.values() if reader.claims(sample, settings))


def reader_of(geometry: Geometry) -> GeometryReader[Any]:
    return READERS[type(geometry)](geometry)
