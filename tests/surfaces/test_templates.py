"""Which template data are taken to be on."""

import nibabel as nib
import numpy as np
import pytest
from nilearn import datasets
from scipy.spatial import distance
from surfaces.sheets import frame_of, gifti, read, saved

from sbios_engine import InputError

V = 642
SHIPPED = datasets.fetch_surf_fsaverage("fsaverage5")
SPHERE, WHITE, PIAL = (nib.load(SHIPPED[f"{part}_left"]).darrays[0].data[:V] for part in ("sphere", "white", "pial"))
NOISE = np.random.default_rng(0).standard_normal((24, V))
SMOOTH = 20 + NOISE @ np.exp(-distance.cdist(SPHERE, SPHERE, "sqeuclidean") / 25**2)
ORDER = np.argsort(SPHERE[:, 2])  # another, in which close numbers are close places too


@pytest.fixture(autouse=True)
def downloads(monkeypatch):
    """What nilearn can fetch. No FreeSurfer is installed."""
    available = {"fsaverage5": SHIPPED}
    monkeypatch.setattr(datasets, "fetch_surf_fsaverage", available.__getitem__)
    for name in ("SUBJECTS_DIR", "FREESURFER_HOME"):
        monkeypatch.delenv(name, raising=False)
    return available


def survey_of(maps, **options):
    return read(frame_of(left=[gifti(row) for row in maps]), **options)[1]


@pytest.mark.parametrize(
    ("name", "meta", "space"),
    [
        ("sub-1_space-onavg_den-1k_thickness", {}, "onavg"),
        ("sub-1_space-MyOwn_thickness", {}, "MyOwn"),
        ("study_1_native_rms_rsl_tlink_20mm", {}, "CIVET"),
        ("thickness.fs_LR", {}, "fs_LR"),
        ("thickness", {"Description": "resampled to onavg-ico8"}, "onavg"),
        ("sessionavg", {"Provenance": "wb_command -metric-resample a.fs_LR.gii"}, None),
        ("sub-1_space-fsaverage3_desc-fromCIVET", {}, None),
    ],
)
def test_names_and_metadata_can_rule_out_fsaverage(tmp_path, name, meta, space):
    frame = frame_of(left=[gifti(SMOOTH[0]), saved(tmp_path / f"{name}.gii", gifti(SMOOTH[1], **meta))])
    if space is None:
        assert read(frame)[1].grid.name == "fsaverage3"
    else:
        with pytest.raises(InputError, match=f"is on {space}.*--mesh"):
            read(frame)


def test_data_that_are_smooth_on_another_mesh_are_refused(tmp_path):
    found = survey_of(SMOOTH)
    assert not found.pairing.warnings and not any("near" in name for name in found.atlas.names.values())
    with pytest.raises(InputError, match=r"not in the order of the mesh.*--mesh"):
        survey_of(SMOOTH[:, ORDER])
    (surface,) = found.grid.surfaces
    nib.freesurfer.write_geometry(tmp_path / "lh.white", surface.points, surface.faces)
    assert "not in the order" in survey_of(SMOOTH[:, ORDER], mesh=tmp_path / "lh.white").pairing.warnings[0]


@pytest.mark.parametrize("count", [8, 24])
def test_white_noise_passes_with_a_doubt(count):
    scattered_effect = 3 * np.outer(NOISE[:, 0], NOISE[0])
    for maps in (NOISE, np.exp(NOISE), NOISE + scattered_effect, NOISE + 9 * NOISE[:, :1]):
        (warning,) = survey_of(maps[:count]).pairing.warnings
        assert warning.startswith("Only the number of vertices says")


def test_each_order_of_a_coarse_fsaverage_finds_its_own_places(tmp_path, downloads):
    """nilearn before 0.14 downloads fsaverage3 in an order that is not fsaverage5's."""
    faces = np.int32(np.argsort(ORDER)[survey_of(SMOOTH).grid.surfaces[0].faces])
    assert len(faces) == 2 * V - 4
    downloads["fsaverage3"] = {}
    for part in ("white", "pial", "infl", "sulc", "thick"):
        arrays = [nib.load(SHIPPED[f"{part}_left"]).darrays[0].data[ORDER], faces]
        image = nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, arrays)))
        downloads["fsaverage3"][f"{part}_left"] = saved(tmp_path / f"{part}.gii", image)
    for order in (np.arange(V), ORDER):
        found = survey_of(SMOOTH[:, order])
        np.testing.assert_allclose(found.grid.to_mm(np.arange(V)), (WHITE + PIAL)[order] / 2, atol=1e-4)
        assert not found.pairing.warnings
