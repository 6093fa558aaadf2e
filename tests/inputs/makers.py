"""Small tables and images for the tests of inputs."""

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import orientations

from sbios_engine.design.design import build_design
from sbios_engine.inputs.images.checking import inspect_images
from sbios_engine.inputs.images.reading import zeros_are_missing
from sbios_engine.inputs.images.sources import pair_images
from sbios_engine.inputs.readers.registry import reader_of
from sbios_engine.inputs.tables.table import read_table
from sbios_engine.settings import Settings
from sbios_engine.space.grid import Grid

SHAPE = (6, 5, 4)
AFFINE = np.array([[2.0, 0, 0, -5], [0, 2, 0, -4], [0, 0, 3, -6], [0, 0, 0, 1]])
GRID = Grid.of(SHAPE, AFFINE)
MNI = Grid.of((91, 109, 91), np.array([[-2.0, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]]))


def phantom(offset=0):
    """Every voxel has a value of its own, so any flip or transposition shows."""
    return (np.arange(1, np.prod(SHAPE) + 1).reshape(SHAPE) + offset).astype(np.float32)


def turned(data, codes, affine=AFFINE):
    """A RAS array as an image stored with these axis codes."""
    turn = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), orientations.axcodes2ornt(codes))
    return nib.Nifti1Image(data, affine, dtype=data.dtype).as_reoriented(turn)


def save(path, data, affine=AFFINE):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, affine) if isinstance(data, np.ndarray) else data, path)
    return path


def table_of(folder, content, name="table.csv", **options):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, Settings(**options))


def design_of(columns, exposure, confounders="", **options):
    settings = Settings(exposure=exposure, confounders=confounders, **options)
    frame = pd.DataFrame(columns)
    if "subject" not in frame:
        frame.insert(0, "subject", [f"s{i}" for i in range(len(frame))])
    return build_design(read_table(frame, settings), settings)


def cohort_of(images, masks=None):
    columns = {"subject": [f"s{i}" for i in range(len(images))], "image": list(images)}
    return read_table(pd.DataFrame(columns | ({"mask": list(masks)} if masks else {})), Settings())


def read_all(table, **options):
    """(RAS volumes with subjects first, readings), by the route that preparation takes."""
    settings = Settings(**options)
    pairing = pair_images(table, settings)
    grid = inspect_images(pairing.sources, settings)[0]
    out = np.empty((len(pairing.sources), grid.size), dtype=np.float32)
    zeros = zeros_are_missing(settings, pairing)
    voxels = np.arange(grid.size)
    readings = reader_of(grid).read_voxels(
        pairing.sources, voxels, zeros_missing=zeros, resample=settings.resample, out=out
    )
    return out.reshape(-1, *grid.shape), readings


def volumes_of(images, masks=None, **options):
    return read_all(cohort_of(images, masks), **options)[0]
