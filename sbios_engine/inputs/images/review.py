"""Which subjects' images stand out, once all have been read."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sbios_engine.inputs.images.reading import Reading
from sbios_engine.inputs.tables.cells import REMARKS_IN, counted, some

_ODD_SCALE = 5.0
_FEW_OBSERVED = 0.25


def review_readings(
    subjects: Sequence[str], readings: Sequence[Reading], n_voxels: int
) -> tuple[list[str], list[str], dict[str, str]]:
    """(notes, warnings, a remark on each subject that a warning is about)."""
    notes, warnings, remarks = [], [], defaultdict(list)
    if zeros := sum(reading.zeros_as_missing for reading in readings):
        notes.append(
            f"Took {counted(zeros, 'exact zero')} ({zeros / (n_voxels * len(readings)):.1%} of the values read) as "
            "missing. If 0 is a real value, as in grey-matter maps, give --zeros value."
        )
    named = dict(zip(subjects, readings, strict=True))
    usual_count = np.median([reading.observed for reading in readings] or [0])
    usual_scale = np.median([reading.scale for reading in readings if reading.scale] or [1])
    ratios = {subject: reading.scale / usual_scale for subject, reading in named.items() if reading.scale}
    copies = defaultdict(list)
    for subject, reading in named.items():
        if reading.checksum and not reading.constant:
            copies[reading.checksum, reading.observed, reading.scale].append(subject)
    # By (what the images are, the same of one image): each subject's detail.
    findings = {
        ("are empty", "empty"): {s: "" for s, r in named.items() if not r.observed},
        ("are nearly all missing", "nearly all missing"): {
            s: f" ({r.observed / n_voxels:.1%} observed)"
            for s, r in named.items()
            if 0 < r.observed < _FEW_OBSERVED * usual_count
        },
        ("are constant", "constant"): {s: "" for s, r in named.items() if r.constant and r.observed > 1},
        ("are on a scale far from the rest, so check their units", "on a scale far from the rest"): {
            s: f" ({ratio:.2g} × the median)" for s, ratio in ratios.items() if not 1 / _ODD_SCALE < ratio < _ODD_SCALE
        },
        ("are identical to another's", "identical to another's"): {
            s: f" (as {same[same[0] == s]})" for same in copies.values() if len(same) > 1 for s in same
        },
    }
    for (many, one), details in findings.items():
        if details:
            listed = some((subject + detail for subject, detail in details.items()), rest=REMARKS_IN)
            whose = f"These {len(details):,} subjects'" if len(details) > 1 else "These subjects'"
            warnings.append(f"{whose} images {many}: {listed}.")
        for subject, detail in details.items():
            remarks[subject].append(f"The image is {one}{detail}")
    return notes, warnings, {subject: "; ".join(texts) for subject, texts in remarks.items()}
