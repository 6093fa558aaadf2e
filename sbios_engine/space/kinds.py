"""The kinds of geometry that a stored cohort or run may hold."""

from typing import Annotated

from sbios_engine.archive import StoredAs
from sbios_engine.space.connectome import Connectome
from sbios_engine.space.geometry import Geometry
from sbios_engine.space.grid import Grid
from sbios_engine.space.mesh import Mesh
from sbios_engine.space.parcels import Parcels
from sbios_engine.space.tracts import Tracts

KINDS: tuple[type[Geometry], ...] = (Grid, Mesh, Tracts, Parcels, Connectome)

StoredGeometry = Annotated[Geometry, StoredAs(KINDS)]
