"""Two small flat hemispheres, and files on them."""

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.gifti import GiftiDataArray

from sbios_engine import Settings
from sbios_engine.inputs.readers.registry import reader_of
from sbios_engine.inputs.survey import survey
from sbios_engine.inputs.tables.table import read_table

SIDE, V = 14, 196
ROW, COLUMN = np.divmod(np.arange(V), SIDE)
_CORNERS = np.flatnonzero((ROW < SIDE - 1) & (COLUMN < SIDE - 1))[:, None]
FACES = np.int32(np.vstack([np.add(_CORNERS, [0, 1, SIDE]), np.add(_CORNERS, [1, SIDE + 1, SIDE])]))
POINTS = {side: np.float32(np.c_[np.full(V, x), 3 * ROW, 3 * COLUMN]) for side, x in (("lh", -40), ("rh", 40))}
DATA = np.float32(np.random.default_rng(0).normal(5, 1, (8, 2 * V)))


def write_mesh(folder):
    for side, points in POINTS.items():
        nib.freesurfer.write_geometry(folder / f"{side}.white", points, FACES)
    return f"{folder}/{{hemi}}.white"


def frame_of(**columns):
    count = len(next(iter(columns.values())))
    return pd.DataFrame({"subject": [f"s{i}" for i in range(count)], "x": np.arange(count) ** 1.5, **columns})


def read(frame, **options):
    """(each subject's values, the survey)"""
    settings = Settings(**options)
    found = survey(read_table(frame, settings), settings)
    rows = reader_of(found.grid).whole_images(found.pairing.sources, True, settings.resample)
    return np.array([row.copy() for row, _ in rows]), found


def gifti(values, **meta):
    return nib.GiftiImage(darrays=[GiftiDataArray(np.float32(values))], meta=nib.gifti.GiftiMetaData(meta))


def saved(path, image):
    nib.save(image, path)
    return str(path)


def cortex(side, vertices=range(V)):
    return nib.cifti2.BrainModelAxis.from_surface(np.array(vertices), V, f"Cortex{side}")


def cifti(values, maps, rows, dtype="f4"):
    image = nib.Cifti2Image(np.atleast_2d(values), (maps, rows), dtype=dtype)
    image.nifti_header.set_intent(3007 if isinstance(maps, nib.cifti2.LabelAxis) else 3006)
    return image
