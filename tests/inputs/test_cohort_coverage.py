"""What is background, and what a cohort covers, whatever the format and whoever comes first."""

import h5py
import nibabel as nib
import numpy as np
import pytest
from inputs.makers import AFFINE, GRID, MNI, cohort_of, phantom, save, volumes_of
from scipy.io import netcdf_file

from sbios_engine import InputError, Settings
from sbios_engine.inputs.atlases.mni import template_brain
from sbios_engine.inputs.atlases.option_files import option_files
from sbios_engine.inputs.survey import survey
from sbios_engine.scope import ANYWHERE
from sbios_engine.space.grid import TALAIRACH, Grid

SIGNED = phantom(-50.3) * (phantom() % 5 > 0)
AXES = ("xspace", "yspace", "zspace")


def write_minc(path):
    """Twelve bits, scaled slice by slice."""
    low, high = np.float64(SIGNED.min(axis=(1, 2))) - 0.77, np.float64(SIGNED.max(axis=(1, 2))) + 0.31
    stored = np.int16(np.rint((SIGNED - low[:, None, None]) / (high - low)[:, None, None] * 4095))
    if path.stem == "two":
        with h5py.File(path, "w") as file:
            for name in AXES:
                file.create_dataset(f"minc-2.0/dimensions/{name}", data=0).attrs["spacing"] = np.bytes_("regular__")
            for name, data in (("image", stored), ("image-min", low), ("image-max", high)):
                array = file.create_dataset(f"minc-2.0/image/0/{name}", data=data)
                array.attrs["dimorder"] = np.bytes_(",".join(AXES[: data.ndim]))
            file["minc-2.0/image/0/image"].attrs["valid_range"] = [0.0, 4095.0]
        return
    with netcdf_file(path, "w") as file:
        for name, size in zip(AXES, SIGNED.shape, strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "d", ()).spacing = "regular__"
        for name, data in (("image", stored), ("image-min", low), ("image-max", high)):
            file.createVariable(name, data.dtype, AXES[: data.ndim])[:] = data
        file.variables["image"].signtype, file.variables["image"].valid_range = "signed__", [0.0, 4095.0]


def write_spm(path):
    """SPM2 keeps an intercept, which nibabel reads and does not write."""
    image = nib.Spm2AnalyzeImage(np.int16(np.rint((SIGNED - 3.3333) / 0.01)), AFFINE)
    image.to_filename(path)
    header = nib.load(path).header
    header["scl_slope"], header["scl_inter"] = 0.01, 3.3333
    path.write_bytes(header.binaryblock)


def write_wide_integers(path):
    nib.Nifti1Pair(SIGNED + np.float32(0.0013) * (SIGNED != 0), AFFINE, dtype=np.int32).to_filename(path)


@pytest.mark.parametrize(
    ("name", "write"),
    [("one.mnc", write_minc), ("two.mnc", write_minc), ("spm.hdr", write_spm), ("pair.img", write_wide_integers)],
)
def test_scaled_integers_keep_their_zeros(tmp_path, name, write):
    write(tmp_path / name)
    assert nib.load(tmp_path / name).get_fdata()[SIGNED == 0].any()
    for volume in volumes_of([tmp_path / name, nib.load(tmp_path / name)]):
        np.testing.assert_allclose(volume, np.where(SIGNED == 0, np.nan, SIGNED), atol=0.02)


def cropped(start, stop):
    return nib.Nifti1Image(phantom(), AFFINE).slicer[start:stop]


@pytest.mark.parametrize("turn", range(3))
def test_the_grid_is_the_cohorts_and_not_the_first_images(turn):
    def turned(images):
        return images[turn:] + images[:turn]

    images = turned([cropped(2, 4), cropped(0, 6), cropped(0, 6)])
    with pytest.raises(InputError, match=f"s{-turn % 3}: .* has 2 × 5 × 4") as caught:
        volumes_of(images)
    assert len(str(caught.value).splitlines()) == 2
    assert np.array_equal(np.nanmean(volumes_of(images, resample=True), axis=0), phantom())
    # No image holds all that two of the three do.
    images = [nib.Nifti1Image(phantom(), AFFINE).slicer[at] for at in (np.s_[1:], np.s_[:, 1:], np.s_[:, :, 1:])]
    assert survey(cohort_of(turned(images)), Settings(resample=True)).grid.matches(GRID)


@pytest.mark.parametrize("odd", [0, 2])
def test_one_odd_image_does_not_choose_the_atlas(odd):
    grid = Grid.of((31, 37, 31), MNI.affine @ np.diag([3, 3, 3, 1]), MNI.code)
    brain = template_brain(grid)
    images = [grid.image(brain * value) for value in range(1, 6)]
    images[odd] = grid.image(np.roll(brain, 9, axis=1))
    images[odd].set_sform(grid.affine, TALAIRACH)
    found = survey(cohort_of(images), Settings())
    assert found.atlas.name == "AAL" and found.grid.code == grid.code


def test_every_file_behind_an_option_is_found(tmp_path):
    nib.Nifti1Pair(phantom(), AFFINE).to_filename(tmp_path / "pair.img")
    save(tmp_path / "lobes.nii", phantom())
    for name in ("lh.a.annot", "rh.a.annot", "m.L.gii", "m.R.gii", "lobes.txt", "other.txt"):
        (tmp_path / name).write_text("some content")
    for text, names in {
        "{hemi}.a.annot": ["lh.a.annot", "rh.a.annot"],
        f"m.L.gii,{tmp_path}/m.R.gii": ["m.L.gii", "m.R.gii"],
        "m.{hemi}.gii[a name]": ["m.L.gii", "m.R.gii"],
        "pair": ["pair.hdr", "pair.img"],
        "lobes.nii,1": ["lobes.nii", "lobes.txt"],
    }.items():
        found = option_files("atlas", f"{tmp_path}/{text}", ANYWHERE, region_names=True)
        assert [path.name for path in found] == names
