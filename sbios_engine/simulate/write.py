"""A simulated cohort as files, laid out as a user's own would be."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

from sbios_engine.errors import DiskFull, InputError
from sbios_engine.files import is_disk_full
from sbios_engine.ledger import Ledger
from sbios_engine.pool import Report, silent
from sbios_engine.settings import Settings
from sbios_engine.simulate.designs import SURFACE, design_options, make_design
from sbios_engine.simulate.simulation import Simulation, Stream, generator
from sbios_engine.space.grid import Grid
from sbios_engine.space.mesh import Mesh, gifti
from sbios_engine.store.prepare import require_space

_TABLE, _TRUTH, _ATLAS, _NAMES = "subjects.csv", "truth.nii.gz", "atlas.nii.gz", "atlas.tsv"
_SURFACE_TRUTH, _SURFACE_ATLAS = "truth.{hemi}.func.gii", "atlas.{hemi}.label.gii"
_STAGE = "Simulating subjects"
_MOST_THREADS = 8


def simulation_settings(design: str, out: Path | str) -> Settings:
    """The Settings that fit `design` once it is written to `out`. Nothing is read or written."""
    folder = Path(out).absolute()
    options = design_options(design)
    if design == SURFACE:
        return Settings(table=folder / _TABLE, truth=folder / _SURFACE_TRUTH, atlas=folder / _SURFACE_ATLAS, **options)
    if "atlas" not in options:
        options.update(atlas=folder / _ATLAS, labels=folder / _NAMES)
    return Settings(table=folder / _TABLE, truth=folder / _TRUTH, **options)


def simulate(
    design: str,
    out: Path | str,
    *,
    subjects: int | None = None,
    seed: int = 0,
    noise: float | None = None,
    observed: float | None = None,
    size: float | None = None,
    overwrite: bool = False,
    report: Report | None = None,
) -> Settings:
    """Write a table, images, masks, the truth and any atlas to `out`, and return the Settings that fit them.

    `out` must be new or empty, unless `overwrite` lets an earlier simulation be replaced. The table comes
    last, so an unfinished folder can't be fitted. `report(stage, done, total)` may raise to cancel.
    See `make_design` for the other arguments.
    """
    folder = Path(out).absolute()
    settings = simulation_settings(design, folder)
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Name a new folder for the simulation.", "out")
        if folder.exists() and any(folder.iterdir()) and not overwrite:
            raise InputError(f"{folder} already holds files. Name a new folder, or pass --overwrite.", "out")
        simulation = make_design(design, subjects=subjects, seed=seed, noise=noise, observed=observed, size=size)
        needed = len(simulation.table) * sum(map(len, _subject_files(simulation, 0)))
        require_space(next(path for path in (folder, *folder.parents) if path.exists()), needed, "The simulation")
        _write_all(simulation, folder, report or silent)
    except OSError as error:
        kind = DiskFull if is_disk_full(error) else InputError
        raise kind(f"The simulation can't be written to {folder}: {error.strerror or error}.", "out") from error
    return settings


def _write_all(simulation: Simulation, folder: Path, report: Report) -> None:
    table = simulation.table.copy()
    patterns = {"image": "images/{}.nii.gz", "mask": "masks/{}_mask.nii.gz"}
    if isinstance(simulation.grid, Mesh):
        patterns = {"left": "images/{}.L.shape.gii", "right": "images/{}.R.shape.gii"}
    report(_STAGE, 0, len(table))
    for place, (column, pattern) in enumerate(patterns.items(), 1):
        table.insert(place, column, list(map(pattern.format, table["subject"])))
    paths = table[list(patterns)].to_numpy()
    ledger, shared = Ledger(folder, "exports"), _shared_files(simulation)
    last = {_TABLE: table.to_csv(index=False, lineterminator="\n").encode()}
    ledger.expect(shared | last)
    ledger.remove([_TABLE])

    def write_subject(i: int) -> None:
        ledger.write(dict(zip(paths[i], _subject_files(simulation, i), strict=True)), durable=False)

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        for done, _ in enumerate(pool.map(write_subject, range(len(table))), start=1):
            report(_STAGE, done, len(table))
    finally:
        pool.shutdown(cancel_futures=True)

    ledger.write(shared | last)


def _shared_files(simulation: Simulation) -> dict[str, bytes]:
    """The truth, and any atlas."""
    files = {}
    if isinstance(simulation.grid, Mesh):
        for surface, at in simulation.grid.parts:
            atlas = gifti(surface, simulation.labels[at])
            atlas.darrays = [nib.gifti.GiftiDataArray(simulation.labels[at], "label")]
            for value, name in ({0: "Medial wall"} | simulation.names).items():
                red, green, blue = generator(0, Stream.MASK, value).random(3).tolist()
                label = nib.gifti.GiftiLabel(value, red, green, blue, float(value > 0))
                label.label = name  # type: ignore[attr-defined]
                atlas.labeltable.labels.append(label)
            files[_SURFACE_ATLAS.format(hemi=surface.side)] = atlas.to_bytes()
            files[_SURFACE_TRUTH.format(hemi=surface.side)] = gifti(surface, simulation.truth[at]).to_bytes()
        return files
    if "atlas" not in simulation.options:
        rows = "".join(f"{label}\t{name}\n" for label, name in simulation.names.items())
        files = {
            _ATLAS: _nifti(simulation, simulation.labels.astype(np.int16)),
            _NAMES: f"index\tname\n{rows}".encode(),
        }
    return files | {_TRUTH: _nifti(simulation, simulation.truth)}


def _subject_files(simulation: Simulation, i: int) -> list[bytes]:
    image, mask = simulation.subject(i)
    if isinstance(simulation.grid, Mesh):
        return [gifti(surface, image[at]).to_bytes() for surface, at in simulation.grid.parts]
    return [_nifti(simulation, image), _nifti(simulation, mask.view(np.uint8))]


def _nifti(simulation: Simulation, volume: np.ndarray) -> bytes:
    """.nii.gz in the array's own type. A simulation's files are RAS, like its arrays."""
    grid = simulation.grid
    assert isinstance(grid, Grid)
    header = nib.Nifti1Header()
    header.set_data_shape(grid.file_shape)
    header.set_data_dtype(volume.dtype)
    header.set_sform(grid.affine, "mni" if simulation.in_mni else "aligned")
    header["pixdim"][1:4] = grid.spacing
    header.set_xyzt_units("mm")
    header.set_data_offset(header.single_vox_offset)
    # nibabel's own writer goes slice by slice under the GIL, which would undo the threads.
    content = header.binaryblock.ljust(header.single_vox_offset, b"\0") + np.asfortranarray(volume).T.data
    return igzip.compress(content, compresslevel=1, mtime=0)
