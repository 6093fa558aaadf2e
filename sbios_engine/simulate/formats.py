"""The contents of a simulation's files, for each kind of geometry that is simulated."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import nibabel as nib
import numpy as np
from isal import igzip

from sbios_engine.simulate.simulation import Simulation, Stream, generator
from sbios_engine.space.grid import Grid
from sbios_engine.space.mesh import Mesh, gifti

TRUTH, ATLAS, NAMES = "truth.nii.gz", "atlas.nii.gz", "atlas.tsv"
SURFACE_TRUTH, SURFACE_ATLAS = "truth.{hemi}.func.gii", "atlas.{hemi}.label.gii"


class SimulatedFiles(Protocol):
    patterns: ClassVar[dict[str, str]]  # the table's columns of paths, with {} for the subject

    def shared(self) -> dict[str, bytes]:
        """The truth, and any atlas."""

    def subject(self, i: int) -> list[bytes]:
        """A file for each of `patterns`."""


@dataclass(frozen=True)
class _NiftiFiles:
    grid: Grid
    simulation: Simulation
    patterns: ClassVar[dict[str, str]] = {"image": "images/{}.nii.gz", "mask": "masks/{}_mask.nii.gz"}

    def shared(self) -> dict[str, bytes]:
        simulation, files = self.simulation, {}
        if "atlas" not in simulation.options:
            rows = "".join(f"{label}\t{name}\n" for label, name in simulation.names.items())
            files = {ATLAS: self._nifti(simulation.labels.astype(np.int16)), NAMES: f"index\tname\n{rows}".encode()}
        return files | {TRUTH: self._nifti(simulation.truth)}

    def subject(self, i: int) -> list[bytes]:
        image, mask = self.simulation.subject(i)
        return [self._nifti(image), self._nifti(mask.view(np.uint8))]

    def _nifti(self, volume: np.ndarray) -> bytes:
        """.nii.gz in the array's own type. A simulation's files are RAS, like its arrays."""
        header = nib.Nifti1Header()
        header.set_data_shape(self.grid.file_shape)
        header.set_data_dtype(volume.dtype)
        header.set_sform(self.grid.affine, "mni" if self.simulation.in_mni else "aligned")
        header["pixdim"][1:4] = self.grid.spacing
        header.set_xyzt_units("mm")
        header.set_data_offset(header.single_vox_offset)
        # nibabel's own writer goes slice by slice under the GIL, which would undo the threads.
        content = header.binaryblock.ljust(header.single_vox_offset, b"\0") + np.asfortranarray(volume).T.data
        return igzip.compress(content, compresslevel=1, mtime=0)


@dataclass(frozen=True)
class _GiftiFiles:
    mesh: Mesh
    simulation: Simulation
    patterns: ClassVar[dict[str, str]] = {"left": "images/{}.L.shape.gii", "right": "images/{}.R.shape.gii"}

    def shared(self) -> dict[str, bytes]:
        simulation, files = self.simulation, {}
        for surface, at in self.mesh.parts:
            atlas = gifti(surface, simulation.labels[at])
            atlas.darrays = [nib.gifti.GiftiDataArray(simulation.labels[at], "label")]
            for value, name in ({0: "Medial wall"} | simulation.names).items():
                red, green, blue = generator(0, Stream.MASK, value).random(3).tolist()
                label = nib.gifti.GiftiLabel(value, red, green, blue, float(value > 0))
                label.label = name  # type: ignore[attr-defined]
                atlas.labeltable.labels.append(label)
            files[SURFACE_ATLAS.format(hemi=surface.side)] = atlas.to_bytes()
            files[SURFACE_TRUTH.format(hemi=surface.side)] = gifti(surface, simulation.truth[at]).to_bytes()
        return files

    def subject(self, i: int) -> list[bytes]:
        image, _ = self.simulation.subject(i)
        return [gifti(surface, image[at]).to_bytes() for surface, at in self.mesh.parts]


_FORMATS: dict[type, Any] = {Grid: _NiftiFiles, Mesh: _GiftiFiles}


def files_of(simulation: Simulation) -> SimulatedFiles:
    return _FORMATS[type(simulation.grid)](simulation.grid, simulation)
