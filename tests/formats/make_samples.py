"""Write tiny folders in the current stored formats: python tests/formats/make_samples.py

Run it once for each new format version. The folders of a released version are never changed or removed.
"""

import os
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

from sbios_engine import Settings, fit, null_check, permutation_test, prepare, screen
from sbios_engine.folder.names import FORMAT_VERSION
from sbios_engine.run.launch import launch

folder = Path(__file__).resolve().parent / f"v{FORMAT_VERSION}"
folder.mkdir()
os.chdir(folder.anchor)  # a table records its working folder
rng = np.random.default_rng(0)
x, sex = np.round(rng.normal(50, 5, 24)), ["F", "M"] * 12
values = rng.normal(10, 1, (24, 4, 4, 2)).astype(np.float32)
values[:, :2] += 0.3 * (x[:, None, None, None] - 50)
values[:5, 3, 3] = np.nan
images = [nib.Nifti1Image(volume, np.diag([-2.0, 2, 2, 1])) for volume in values]
frame = pd.DataFrame({"subject": [f"{i:03d}" for i in range(24)], "image": images, "x": x, "sex": sex})
options = {"exposure": "x", "confounders": "sex", "chains": 2, "warmup": 10}

prepare(frame, out=folder / "cohort")
fit(frame, out=folder / "collapsed", draws=50, change=(48, 52), effect_size=0.2, **options)
null_check(folder / "collapsed", repeats=1)
handle = launch(
    Settings(method="sbiosimp", eta_every=10, draws=60, **options), folder / "stopped", frame=frame, pace=20
)
while handle.snapshot().progress.iteration < 20:
    time.sleep(0.01)
handle.stop()
handle.wait()
fit(frame, out=folder / "sbiosimp", method="sbiosimp", eta_every=10, draws=60, **options)
screen(frame.assign(y=np.arange(24) % 5), out=folder / "screen", exposure="x,y", confounders="sex")

# Rows in groups, on a flat mesh of 6 × 6 vertices, with a permutation test.
corners = np.arange(36).reshape(6, 6)[:-1, :-1].reshape(-1, 1)
points, faces = (
    np.argwhere(np.ones((1, 6, 6))) * 3.0 - 20,
    np.vstack([np.add(corners, (0, 1, 6)), np.add(corners, (1, 7, 6))]),
)
thickness = rng.normal(3, 0.2, (24, 36)) + 0.05 * np.outer(x - 50, np.arange(36) < 12)
left = [nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.float32(row))]) for row in thickness]
with tempfile.TemporaryDirectory(dir=folder) as scratch:
    nib.freesurfer.write_geometry(f"{scratch}/lh.flat", points, faces)
    frame = frame.drop(columns="image").assign(left=left, family=np.arange(24) // 2)
    fit(frame, out=folder / "surface", mesh=f"{scratch}/lh.flat", groups="family", draws=50, **options)
    permutation_test(folder / "surface", permutations=40)
    for path in (folder / "surface").rglob("*.json"):
        path.write_text(path.read_text().replace(scratch, "/meshes"))

# A table of regions.
regions = pd.DataFrame(
    rng.normal(3, 0.2, (24, 12)) + 0.05 * np.outer(x - 50, np.arange(12) < 4), columns=[*"ABCDEFGHIJKL"]
)
frame = frame[["subject", "x", "sex"]]
fit(frame.join(regions.add_prefix("mm_")), out=folder / "features", features="mm_*", draws=50, **options)

# Weighted subjects who share noise, a joint test, and two answers.
values = ndimage.gaussian_filter(rng.normal(0, 3, (24, 10, 10, 6)), (0, 0.7, 0.7, 0.7)) + rng.normal(
    10, 1, (24, 1, 1, 1)
)
values[::3, :3, :4] += 2.5
frame = frame.assign(
    site=[*"BAC"] * 8, image=[nib.Nifti1Image(np.float32(one), np.diag([2, 2, 2, 1])) for one in values]
)
options |= {"exposure": "site", "confounders": "x"}
fit(frame, out=folder / "asked", ask=["site[B] - site[C]", "x"], draws=50, **options)
for lock in folder.rglob(".sbios.lock"):
    lock.unlink()
