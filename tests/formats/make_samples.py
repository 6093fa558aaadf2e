"""Write tiny folders in the current stored formats: python tests/formats/make_samples.py

Run it once for each new format version. The folders of a released version are never changed or removed.
"""

import os
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from sbios_engine import Settings, fit, null_check, prepare
from sbios_engine.folder.writer import FORMAT_VERSION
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
for lock in folder.rglob(".sbios.lock"):
    lock.unlink()
