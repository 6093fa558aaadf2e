import gzip
import json
from dataclasses import asdict
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from inputs.makers import AFFINE, GRID, SHAPE, cohort_of, phantom, read_all, save, turned, volumes_of

from sbios_engine.errors import InputError
from sbios_engine.inputs.images.checking import inspect_images
from sbios_engine.inputs.images.reading import Reading, read_on_grid
from sbios_engine.inputs.images.review import review_readings
from sbios_engine.inputs.images.sources import pair_images
from sbios_engine.inputs.preview import preview
from sbios_engine.scope import ANYWHERE
from sbios_engine.settings import Settings

SAMPLES = Path(nib.__file__).parent / "tests" / "data"


def sources_of(images):
    return pair_images(cohort_of(images), Settings()).sources


def shifted(mm):
    return nib.affines.from_matvec(np.eye(3), [mm, 0, 0]) @ AFFINE


def as_nibabel_reads(path):
    return nib.as_closest_canonical(nib.load(path)).get_fdata().astype(np.float32)


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u2", "i4", "i8", "f4", "f8"])
@pytest.mark.parametrize("order", "<>")
def test_the_fast_path_equals_nibabel(tmp_path, dtype, order):
    paths = []
    for codes in ("RAS", "LAS", "LPI", "ASR", "ILP", "PRS"):
        for scaling, suffix in (((1, 0), "nii"), ((0.37, 0), "nii.gz"), ((-1.5, 7.25), "nii.gz")):
            stored = turned(phantom().astype(dtype), codes)
            image = nib.Nifti1Image(stored.dataobj, stored.affine, nib.Nifti1Header(endianness=order), dtype=dtype)
            image.header.set_slope_inter(*scaling)
            paths.append(save(tmp_path / f"{len(paths)}.{suffix}", image))
    assert (nib.load(paths[-1]).header.endianness, nib.load(paths[-1]).dataobj.inter) == (order, 7.25)
    np.testing.assert_array_equal(volumes_of(paths, zeros="value"), [as_nibabel_reads(path) for path in paths])


@pytest.mark.parametrize("name", ["anatomical.nii", "reoriented_anat_moved.nii", "standard.nii.gz"])
def test_nibabels_samples(name):
    np.testing.assert_array_equal(volumes_of([SAMPLES / name], zeros="value")[0], as_nibabel_reads(SAMPLES / name))


def test_every_format_gives_the_same_values(tmp_path):
    las = turned(phantom(), "LAS")
    qform_only = nib.Nifti1Image(las.dataobj, None)
    qform_only.set_qform(las.affine, 1)
    extended = nib.Nifti1Image(phantom(), AFFINE)
    extended.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 999))
    images = {
        "two.nii.gz": nib.Nifti2Image(las.dataobj, las.affine),
        "pair.img": nib.Nifti1Pair(las.dataobj, las.affine),
        "zipped.img.gz": nib.Nifti1Pair(las.dataobj, las.affine),
        "spm.hdr": nib.Spm2AnalyzeImage(phantom(), AFFINE),
        "freesurfer.mgz": nib.MGHImage(las.dataobj, las.affine),
        "last_axis.nii": nib.Nifti1Image(phantom()[..., None], AFFINE),
        "qform.nii": qform_only,
        "extension.nii.gz": extended,
        "rounded.nii": nib.Nifti1Image(phantom(), shifted(0.01)),
    }
    for name, image in images.items():
        image.to_filename(tmp_path / name)
    content = las.to_bytes()
    (tmp_path / "members.nii.gz").write_bytes(gzip.compress(content[:100]) + gzip.compress(content[100:]))
    (tmp_path / "not_zipped.nii.gz").write_bytes(content)
    paths = [tmp_path / name for name in (*images, "members.nii.gz", "not_zipped.nii.gz")]
    for volume in volumes_of([*paths, las, nib.load(paths[0]), nib.load(paths[4])]):
        np.testing.assert_array_equal(volume, phantom())


def test_two_dimensions(tmp_path):
    plane = phantom()[..., :1]
    images = [save(tmp_path / "a.nii", plane[..., 0]), save(tmp_path / "b.nii", turned(plane, "LAS"))]
    np.testing.assert_array_equal(volumes_of(images), [plane, plane])


def test_left_stays_left(tmp_path):
    stored = np.zeros(SHAPE, dtype=np.float32)
    stored[-1, 0, 0] = 1  # the first axis runs leftwards, so this is at x = 5 − 2 × 5
    table = cohort_of([save(tmp_path / "a.nii", stored, np.diag([-1, 1, 1, 1]) @ AFFINE)])
    look = preview(table, Settings())
    assert look.survey.grid.to_mm(np.flatnonzero(look.coverage))[0, 0] == -5
    np.testing.assert_array_equal(look.survey.grid.image(look.coverage).get_fdata(), stored)


def test_nan_and_infinity_are_missing_and_zeros_follow_the_setting(tmp_path):
    data = phantom()
    data[0, 0] = [np.nan, np.inf, -np.inf, 0]
    image, mask = save(tmp_path / "a.nii", data), save(tmp_path / "m.nii", np.ones(SHAPE, dtype=np.uint8))
    for masks, zeros, zero in (
        (None, "auto", np.nan),
        (None, "value", 0),
        ([mask], "auto", 0),
        ([mask], "missing", np.nan),
    ):
        volumes, (reading,) = read_all(cohort_of([image], masks), zeros=zeros)
        np.testing.assert_array_equal(volumes[0, 0, 0], [np.nan, np.nan, np.nan, zero])
        assert (reading.zeros_as_missing, reading.observed) == ((0, 117) if zero == 0 else (1, 116))
        assert Reading(**json.loads(json.dumps(asdict(reading)))) == reading


def test_the_background_of_scaled_integers_is_still_zero(tmp_path):
    data = phantom(-30.3) * (phantom() > 20)
    path = save(tmp_path / "a.nii", nib.Nifti1Image(data, AFFINE, dtype=np.int16))
    assert nib.load(path).get_fdata()[0, 0, 0] != 0
    for volume in volumes_of([path, nib.load(path)]):
        np.testing.assert_allclose(volume, np.where(data == 0, np.nan, data), atol=0.01)


@pytest.mark.parametrize(("inside", "outside"), [(1, 0), (255, 0), (0.9, 0.1), (1, np.nan)])
def test_kinds_of_mask(tmp_path, inside, outside):
    brain = phantom() % 7 > 2
    mask = save(tmp_path / "m.nii.gz", turned(np.where(brain, inside, outside).astype(np.float32), "LPS"))
    volume = volumes_of([save(tmp_path / "a.nii", phantom())], [mask])[0]
    np.testing.assert_array_equal(volume, np.where(brain, phantom(), np.nan))


def test_other_grids_are_all_listed_and_resampling_fixes_them(tmp_path):
    images = [
        save(tmp_path / "a.nii", phantom()),
        save(tmp_path / "b.nii", turned(phantom(10), "LAS", shifted(1))),
        save(tmp_path / "c.nii", phantom()[:4]),
    ]
    with pytest.raises(InputError, match=r"(?s)--resample.*b.nii is displaced by up to 1 mm.*c.nii has 4 × 5 × 4"):
        volumes_of(images)
    volumes = volumes_of(images, resample=True)
    np.testing.assert_allclose(volumes[1, 1:], phantom()[1:])
    np.testing.assert_array_equal(volumes[2, :4], phantom()[:4])
    assert np.isnan(volumes[2, 4:]).all()
    assert "Resampled 2 images" in inspect_images(sources_of(images), Settings(resample=True))[1][0]


@pytest.mark.parametrize(("background", "masked"), [(np.nan, False), (0, False), (0, True), (-50, True)])
def test_resampling_never_blends_in_what_is_missing(tmp_path, background, masked):
    brain = np.indices(SHAPE)[0] < 3
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(z=0.1), [0.7, 0.3, 0]) @ AFFINE
    moved = save(tmp_path / "b.nii", np.where(brain, 8, background).astype(np.float32), affine)
    first = save(tmp_path / "a.nii", phantom())
    masks = [first, save(tmp_path / "m.nii", brain.astype(np.uint8), affine)] if masked else None
    volume = volumes_of([first, moved], masks, resample=True)[1]
    assert np.isnan(volume[4:]).all()
    np.testing.assert_allclose(volume[~np.isnan(volume)], 8, rtol=1e-6)
    assert 45 <= np.count_nonzero(~np.isnan(volume)) <= 70


def test_a_map_is_nan_outside_its_field_of_view():
    for nearest in (True, False):
        values = read_on_grid(turned(phantom(), "LAS", shifted(4)), GRID, ANYWHERE, "truth", nearest=nearest)
        assert np.isnan(values[:2]).all()
        np.testing.assert_array_equal(values[2:], phantom()[:4])


def test_bad_files_are_all_named_from_their_headers(tmp_path):
    noise = nib.Nifti1Image(np.random.default_rng(0).random((20, 20, 20)), AFFINE)
    huge = nib.Nifti1Header()
    huge.set_data_shape((30000, 30000, 30000))
    contents = {
        "cut.nii": (noise.to_bytes()[:-1], "is truncated"),
        "cut.nii.gz": (gzip.compress(noise.to_bytes())[:-500], "is truncated"),
        "short.nii.gz": (gzip.compress(noise.to_bytes()[:-500]), "is truncated"),
        "empty.nii": (b"", "is an empty file"),
        "page.nii.gz": (b"<html>" * 200, "is not a NIfTI"),
        "lfs.nii.gz": (b"version https://git-lfs", "is a placeholder"),
        "page.mgz": (b"<html>" * 200, "is damaged"),
        "huge.nii": (huge.binaryblock, "declares 30000 × 30000 × 30000 voxels"),
        "complex.nii": (nib.Nifti1Image(phantom().astype(np.complex64), AFFINE).to_bytes(), "holds complex"),
        "cifti.nii": ((SAMPLES / "row_major.dconn.nii").read_bytes(), "holds surface data"),
        "bold.nii": ((SAMPLES / "functional.nii").read_bytes(), "has 20 volumes (a time series?)"),
    }
    for name, (content, _) in contents.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError) as caught:
        inspect_images(sources_of([tmp_path / name for name in contents]), Settings())
    for name, (_, cause) in contents.items():
        assert f"{name} {cause}" in str(caught.value)


def test_a_wrong_checksum_is_caught(tmp_path):
    content = bytearray(gzip.compress(nib.Nifti1Image(phantom(), AFFINE).to_bytes(), compresslevel=0))
    content[-20] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match=r"s0: .*a.nii.gz is damaged"):
        volumes_of([tmp_path / "a.nii.gz"])


def test_doubt_about_left_and_right_is_a_warning(tmp_path):
    crossed = nib.Nifti1Image(phantom(), AFFINE)
    crossed.set_qform(np.diag([-1, 1, 1, 1]) @ AFFINE, 1, update_affine=False)
    for image, cause in ((crossed, "disagree"), (nib.Nifti1Image(phantom(), None), "no orientation")):
        assert cause in inspect_images(sources_of([save(tmp_path / "a.nii", image)]), Settings())[2][0]
    assert inspect_images(sources_of([save(tmp_path / "a.nii", phantom())]), Settings())[2] == []


def test_checking_reports_progress(tmp_path):
    ticks = []
    inspect_images(sources_of([save(tmp_path / f"{i}.nii", phantom()) for i in range(3)]), Settings(), ticks.append)
    assert ticks == [1, 2, 3]


def test_odd_images_are_named():
    odd = [phantom() * 0, phantom() * 0 + 3, phantom() * (phantom() > 115), phantom() * 100, phantom(1)]
    table = cohort_of([nib.Nifti1Image(data, AFFINE) for data in [phantom(i) for i in range(5)] + odd])
    notes, warnings, _ = review_readings(table.subjects, read_all(table)[1], GRID.size)
    assert "235 exact zeros" in notes[0]
    endings = [
        "empty: s5.",
        "missing: s7 (4.2% observed).",
        "constant: s6.",
        "× the median).",
        "s1 (as s9), s9 (as s1).",
    ]
    assert [warning[-len(end) :] for warning, end in zip(warnings, endings, strict=True)] == endings
    assert "s8 (" in warnings[3]


def test_no_file_stays_open_and_no_image_is_cached(tmp_path):
    psutil = pytest.importorskip("psutil")
    paths = [save(tmp_path / f"{i}.nii.gz", phantom(i)) for i in range(20)]
    lazy = nib.load(paths.pop())
    volumes_of([*paths, lazy])
    assert not lazy.in_memory
    assert not [file for file in psutil.Process().open_files() if tmp_path.name in file.path]


def test_a_preview_averages_over_the_observed_only():
    images = [phantom() * 0 + value for value in range(1, 10)]
    images[0][0] = np.nan
    images[0][1] = images[4][1] = np.nan
    look = preview(cohort_of([nib.Nifti1Image(data, AFFINE) for data in images]), Settings(), most=3)
    np.testing.assert_allclose(look.mean[:3, 0, 0], [7, 9, 5])
    np.testing.assert_allclose(look.coverage[:3, 0, 0], [2 / 3, 1 / 3, 1])
    assert (look.n_read, look.n_voxels, look.n_intersection, look.disk_bytes) == (3, 100, 80, 9 * 120 * 4)
