"""A cohort on fsaverage5 whose sides differ: a rise on the left lateral surface, and a fall on the right medial."""

import nibabel as nib
import numpy as np
import pandas as pd

from sbios_engine.inputs.images.meshes import template

V, N = 10_242, 16
MESH = template(V)
POINTS = MESH.to_mm(np.arange(2 * V))
LEFT_MM, RIGHT_MM, DEEP_MM = (-58, -24, 2), (6, -58, 30), (-12, -18, 6)
PEAKS = [int(np.linalg.norm(POINTS - mm, axis=1).argmin()) for mm in (LEFT_MM, RIGHT_MM)]
TRUTH = sum(
    size * (np.linalg.norm(MESH.unfolded(np.arange(2 * V)) - MESH.unfolded(peak), axis=1) < 22)
    for peak, size in zip(PEAKS, (4, -3), strict=True)
)
X = np.linspace(-1, 1, N)
VALUES = np.float32(20 + np.outer(X, TRUTH) + 0.3 * np.random.default_rng(0).standard_normal((N, 2 * V)))
HALVES = {"L": slice(0, V), "R": slice(V, 2 * V)}


def table(**columns):
    return pd.DataFrame({"subject": [f"s{i}" for i in range(N)], "x": X, **columns})


def gifti(*arrays, **meta):
    darrays = [nib.gifti.GiftiDataArray(np.float32(array)) for array in arrays]
    return nib.GiftiImage(darrays=darrays, meta=nib.gifti.GiftiMetaData(meta))


def write_mesh(folder):
    """As --mesh takes them."""
    for surface in MESH.surfaces:
        nib.freesurfer.write_geometry(folder / f"{surface.side.lower()}h.white", surface.points, surface.faces)
    return f"{folder}/lh.white,{folder}/rh.white"


def write_cifti(folder):
    """Right before left, no medial wall, a pixdim of 0, and thalami stored right to left with a rise on the left."""
    affine = np.array([[-2, 0, 0, 20], [0, 2, 0, -30], [0, 0, 2, -4], [0, 0, 0, 1.0]])
    mm = nib.affines.apply_affine(affine, np.moveaxis(np.indices((21, 12, 10)), 0, -1))
    left, right = (~surface.wall for surface in MESH.surfaces)
    part = nib.cifti2.BrainModelAxis.from_mask
    axis = part(right, "cortex_right") + part(left, "cortex_left")
    axis += part(mm[..., 0] < -2, "thalamus_left", affine) + part(mm[..., 0] > 2, "thalamus_right", affine)
    deep = 5.0 * (np.linalg.norm(mm[tuple(axis.voxel[axis.volume_mask].T)] - DEEP_MM, axis=1) < 7)
    noise = 0.3 * np.random.default_rng(1).standard_normal((N, len(deep)))
    rows = np.hstack([VALUES[:, V:][:, right], VALUES[:, :V][:, left], 20 + np.outer(X, deep) + noise])
    for i, row in enumerate(np.float32(rows)):
        if i == 0:
            image = nib.Cifti2Image(row[None], (nib.cifti2.ScalarAxis(["map"]), axis))
            image.nifti_header.set_intent("ConnDenseScalar")
            head = bytearray(image.to_bytes()[: -row.nbytes])
            head[104:168] = bytes(64)
        (folder / f"s{i}.dscalar.nii").write_bytes(head + row.tobytes())
    table(image=[f"s{i}.dscalar.nii" for i in range(N)]).to_csv(folder / "t.csv", index=False)
    return axis, rows
