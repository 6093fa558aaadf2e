"""A BIDS export as pybids reads it."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bids import BIDSLayout
from cli.invoking import invoke
from scipy import stats
from surfaces.sheets import V, cifti, cortex, gifti, saved, write_mesh

from sbios_engine import fit

N, RNG = 12, np.random.default_rng(0)
TABLE = pd.DataFrame({"subject": [f"s{i}" for i in range(N)], "x": RNG.normal(size=N)})
QUICK = {"exposure": "x", "method": "mua", "atlas": "none", "workers": 1}


def exported(result, folder):
    invoke("export", result.folder, "--bids", "--out", folder / "bids")
    assert (folder / "bids" / ".bidsignore").read_text() == "/group/\n"
    return BIDSLayout(folder / "bids", validate=False, is_derivative=True)


def maps_of(layout, statistic, **entities):
    found = layout.get(suffix="statmap", **entities)
    return [one for one in found if f"_stat-{statistic}_" in one.filename and not one.filename.endswith(".json")]


def fit_volumes(folder, names, code):
    paths = []
    for i, name in enumerate(names):
        image = nib.Nifti1Image(np.float32(RNG.normal(5, 1, (3, 3, 3))), np.eye(4))
        image.set_sform(np.eye(4), code)
        paths.append(saved(folder / f"sub-{i}_{name}.nii", image))
    return fit(TABLE.assign(image=paths), out=folder / "run", **QUICK)


@pytest.mark.parametrize(
    ("names", "code", "space"),
    [
        (["space-MNI152NLin2009cAsym_cope"] * N, 2, "MNI152NLin2009cAsym"),
        (["space-MNI152NLin2009cAsym_cope", "space-MNI152NLin6Asym_cope"] * (N // 2), 4, "MNI152"),
        (["cope"] * N, 2, None),
    ],
)
def test_a_volume_has_the_space_of_its_images(tmp_path, names, code, space):
    layout = exported(fit_volumes(tmp_path, names, code), tmp_path)
    (t,), (mask,) = maps_of(layout, "t"), layout.get(suffix="mask", extension=".nii.gz")
    assert t.entities.get("space") == mask.entities.get("space") == space
    assert t.get_metadata()["SpatialReference"] == f"bids::group/{mask.filename}"


def test_a_sidecar_says_which_tails_its_p_counts(tmp_path):
    run = fit_volumes(tmp_path, ["cope"] * N, 2)
    for result, alternative in ((run, "two-sided"), (run.ask("x < 0"), "less")):
        layout = exported(result, tmp_path / alternative)
        (p,), (t,) = maps_of(layout, "p"), maps_of(layout, "t")
        about, t = p.get_metadata(), t.get_image().get_fdata()
        assert (about["TwoSided"], about["Alternative"]) == (alternative == "two-sided", alternative)
        expected = 2 * stats.t.sf(abs(t), N - 2) if about["TwoSided"] else stats.t.cdf(t, N - 2)
        np.testing.assert_allclose(p.get_image().get_fdata(), expected, rtol=1e-4)


def test_a_hemisphere_has_its_template_and_its_density(tmp_path):
    sides = {side: [gifti(RNG.normal(5, 1, 642)) for _ in range(N)] for side in ("left", "right")}
    layout = exported(fit(TABLE.assign(**sides), out=tmp_path / "run", **QUICK), tmp_path)
    found = maps_of(layout, "t", space="fsaverage", den="642", extension=".func.gii")
    assert [one.entities["hemi"] for one in found] == ["L", "R"]
    assert all(one.get_metadata()["Density"] == {"642": "642 vertices in the hemisphere"} for one in found)


def test_cifti_on_a_mesh_of_ones_own_has_a_density_and_no_template(tmp_path):
    axes = nib.cifti2.ScalarAxis(["map"]), cortex("Left") + cortex("Right")
    paths = [saved(tmp_path / f"{i}.dscalar.nii", cifti(RNG.normal(5, 1, 2 * V), *axes)) for i in range(N)]
    layout = exported(
        fit(TABLE.assign(image=paths), mesh=write_mesh(tmp_path), out=tmp_path / "run", **QUICK), tmp_path
    )
    (t,) = maps_of(layout, "t", den=str(2 * V), extension=".dscalar.nii")
    assert "space" not in t.entities and list(t.get_metadata()["Density"]) == [str(2 * V)]
    assert (tmp_path / "bids" / t.get_metadata()["SpatialReference"].removeprefix("bids::")).is_file()
