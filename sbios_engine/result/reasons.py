"""Why a voxel is not selected, which its PIP does not tell."""

from sbios_engine.result.view import FitView


def why_unselected(result: FitView, position: int) -> str:
    """A clause; empty if the voxel is selected."""
    settings, alpha = result.settings, result.settings.alpha
    if result.selected[position]:
        return ""
    if result.passing[position]:
        return f"its cluster has under {settings.min_cluster_size:,} voxels"
    if settings.rule in ("calibrated", "spatial") and not result.whole_brain_p <= alpha:
        return f"the whole-brain p ({result.whole_brain_p:.3f}) is above {alpha:g}"
    if settings.rule == "calibrated":
        return _by_calibration(result, position)
    return {
        "spatial": f"it needs both a PIP above its prior and 0.5, and a q of at most {alpha:g}",
        "pip": f"its PIP is not above {settings.pip_threshold:g}",
        "morris": f"with it, the mean of 1 − PIP would pass {alpha:g}",
        "match-mua": "other voxels rank higher by PIP",
        "fdr": f"its q is above {alpha:g}",
        "tfce": f"its corrected p by TFCE is above {alpha:g}",
    }[settings.rule]


def _by_calibration(result: FitView, position: int) -> str:
    inference, alpha = result.inference, result.settings.alpha
    assert inference.calibration is not None
    if inference.calibration.passing(alpha)[position]:
        if result.model.space.featurewise:
            return f"its own p is above {alpha:g}"
        return "its cluster is small, and noise alone too often gives one that peaks as high"
    total = result.model.fits.weighted.coefficients[result.exposure, position]
    if inference.side * total < 0:
        return "its effect has the other sign than was asked about"
    if inference.local and len(inference.exposures) == 1 and inference.local.coefficients[0, position] * total < 0:
        return "its local effect has the other sign than its unshrunk one"
    if not result.model.is_earlier and inference.calibration.p[position] == 1:
        return "its neighbours' effect has the other sign than its own"
    q, needed = min(float(inference.calibration.q[position]), 1), inference.calibration.margin * alpha
    return f"its score does not stand out from noise (q = {q:.2g}, and the rule needs {needed:.2g})"
