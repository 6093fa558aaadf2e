"""Surface files as other programs write them, and as they come damaged."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, ScalarAxis
from surfaces.sheets import DATA, FACES, POINTS, V, cifti, cortex, frame_of, gifti, read, saved, write_mesh

from sbios_engine import InputError, fit, prepare
from sbios_engine.inputs.images.files import Volume
from sbios_engine.inputs.images.vertices import is_surface

MAP = ScalarAxis(["map"])


def write_merged(path, values, order=("lh", "rh"), dat=None):
    """As CAT12 does."""
    arrays = {
        "TRIANGLE": np.vstack([FACES, FACES + V]),
        "POINTSET": np.vstack([POINTS[side] for side in order]),
        "NONE": values,
    }
    xml, blob = "", b""
    for intent, array in arrays.items():
        dims = " ".join(f'Dim{axis}="{size}"' for axis, size in enumerate(array.shape))
        xml += (
            f'<DataArray Intent="NIFTI_INTENT_{intent}" DataType="NIFTI_TYPE_{array.dtype.name.upper()}" {dims} '
            f'Dimensionality="{array.ndim}" ArrayIndexingOrder="RowMajorOrder" Endian="LittleEndian" '
            f'Encoding="ExternalFileBinary" ExternalFileName="{dat or path.stem + ".dat"}" '
            f'ExternalFileOffset="{len(blob)}"><Data/></DataArray>'
        )
        blob += array.tobytes()
    path.with_suffix(".dat").write_bytes(blob)
    path.write_text(f'<GIFTI Version="1.0" NumberOfDataArrays="3">{xml}</GIFTI>')
    return str(path)


def test_a_merged_file_is_parted_by_its_own_mesh_and_its_dat_is_watched(tmp_path):
    files = [write_merged(tmp_path / f"s{i}.gii", row) for i, row in enumerate(DATA)]
    write_merged(tmp_path / "s3.gii", np.roll(DATA[3], V), order=("rh", "lh"))
    values, found = read(frame_of(image=files), mesh=files[0])
    assert np.array_equal(values, DATA) and found.grid.is_oriented and not found.pairing.warnings
    cohort = prepare(frame_of(image=files), mesh=files[0], out=tmp_path / "cohort", workers=1)
    assert np.array_equal(read(frame_of(image=list(map(nib.load, files))), mesh=files[0])[0], DATA)
    (tmp_path / "s5.dat").write_bytes((tmp_path / "s5.dat").read_bytes()[:-4])
    with pytest.raises(InputError, match=r"(?s)have changed.*s5\.dat"):
        fit(cohort, exposure="x", method="mua", workers=1)
    with pytest.raises(InputError, match=r"s5\.dat, which is truncated"):
        read(frame_of(image=files), mesh=files[0])


def test_only_a_dat_beside_the_file_is_read(tmp_path):
    (tmp_path / "inner").mkdir()
    write_merged(tmp_path / "a.gii", DATA[0])
    for dat, cause in (("../a.dat", "beside it"), (tmp_path / "a.dat", "beside it"), ("a.dat", "other half, a.dat")):
        with pytest.raises(InputError, match=cause):
            read(frame_of(image=[write_merged(tmp_path / "inner/b.gii", DATA[0], dat=dat)]))


def test_a_file_tagged_right_and_left_holds_both(tmp_path):
    images, mesh = [gifti(row, AnatomicalStructurePrimary="CortexRightAndLeft") for row in DATA], write_mesh(tmp_path)
    values, found = read(frame_of(image=images), mesh=mesh)
    assert np.array_equal(values, DATA) and [surface.side for surface in found.grid.surfaces] == ["L", "R"]
    assert "The left is taken to come first" in found.pairing.warnings[0]
    with pytest.raises(InputError, match="left hemisphere, but holds both"):
        read(frame_of(left=images), mesh=mesh)


@pytest.mark.parametrize("shape", [(642, 1, 1), (107, 1, 6), (427, 1, 6), (1707, 1, 6), (1974, 1, 83), (1, 10_242, 1)])
def test_a_template_in_any_of_freesurfers_shapes_is_a_surface(shape):
    for kind in (nib.MGHImage, nib.Nifti1Image):
        assert is_surface(Volume(image=kind(np.ones(shape, "f4"), np.eye(4))))
        for other in ((93, 1, 1), (42, 61, 1), (182, 1, 182)):
            assert not is_surface(Volume(image=kind(np.ones(other, "f4"), np.eye(4))))


@pytest.mark.parametrize(("name", "shape"), [("lh.{}.mgh", (V, 1, 1)), ("lh.{}.nii.gz", (28, 1, 7))])
def test_a_small_or_reshaped_file_is_read_on_its_mesh(tmp_path, name, shape):
    images = [nib.Nifti1Image(row[:V].reshape(shape, order="F"), np.eye(4)) for row in DATA]
    frame = frame_of(image=[saved(tmp_path / name.format(i), image) for i, image in enumerate(images)])
    assert np.array_equal(read(frame, mesh=write_mesh(tmp_path))[0], DATA[:, :V])
    if name.endswith("mgh"):
        with pytest.raises(InputError, match=r"196 vertices.*--mesh"):
            read(frame)


def test_a_map_is_chosen_by_name_or_number(tmp_path):
    files, mesh = [], write_mesh(tmp_path)
    for i, row in enumerate(DATA):
        maps = {"myelin": row[V:], "thickness & more": row[:V]}
        names = sorted(maps, reverse=i % 2 == 1)
        image = cifti([maps[name] for name in names], ScalarAxis(names), cortex("Left"))
        files.append(saved(tmp_path / f"s{i}.dscalar.nii", image))
        arrays = [nib.gifti.GiftiDataArray(maps[name], meta={"Name": name}) for name in names]
        saved(tmp_path / f"s{i}.L.func.gii", nib.GiftiImage(darrays=arrays))
    for ending in ("dscalar.nii", "L.func.gii"):
        images = f"{tmp_path}/{{subject}}.{ending}[thickness & more]"
        assert np.array_equal(read(frame_of(y=DATA[:, 0]), images=images, mesh=mesh)[0], DATA[:, :V])
    assert np.array_equal(read(frame_of(image=[f"{file}[0]" for file in files[::2]]), mesh=mesh)[0], DATA[::2, V:])
    with pytest.raises(InputError, match="Its labels are: myelin"):
        read(frame_of(image=[f"{files[0]}[curvature]"]), mesh=mesh)


def test_scaled_cifti_keeps_its_zeros(tmp_path):
    data = np.where(np.arange(V) < 30, 0, DATA[:, :V] - 4.3)
    files = [saved(tmp_path / f"{i}.dscalar.nii", cifti(row, MAP, cortex("Left"), "i2")) for i, row in enumerate(data)]
    assert nib.load(files[0]).get_fdata()[0, 0] != 0
    values = read(frame_of(image=files), mesh=write_mesh(tmp_path))[0]
    np.testing.assert_allclose(values, np.where(data == 0, np.nan, data), atol=1e-3)


@pytest.mark.parametrize("odd", [0, 4])
def test_one_cifti_file_with_fewer_rows_takes_nothing_from_the_rest(tmp_path, odd):
    deep = BrainModelAxis.from_mask(np.ones((2, 2, 2)), "thalamus_left", np.eye(4))
    rows, data = cortex("Left") + cortex("Right") + deep, np.hstack([DATA, DATA[:, :8]])
    images = [cifti(row, MAP, rows) for row in data]
    images[odd] = cifti(data[odd, 50:V], MAP, cortex("Left", range(50, V)))
    files = [saved(tmp_path / f"{i}.dscalar.nii", image) for i, image in enumerate(images)]
    frame = frame_of(image=files)
    image = fit(frame, exposure="x", method="mua", mesh=write_mesh(tmp_path), workers=1).image("effect")
    others = np.arange(len(data)) != odd
    slopes = np.polyfit(frame["x"][others], data[others], 1)[0]
    slopes[50:V] = np.polyfit(frame["x"], data[:, 50:V], 1)[0]
    assert image.header.get_axis(1) == rows
    np.testing.assert_allclose(image.get_fdata()[0], slopes, atol=1e-5)


def test_cifti_files_with_walls_of_their_own_are_all_read_whole(tmp_path):
    kept = [np.delete(np.arange(V), slice(10 * i, 10 * i + 10)) for i in range(len(DATA))]
    images = [cifti(row[own], MAP, cortex("Left", own)) for row, own in zip(DATA, kept, strict=True)]
    values, found = read(frame_of(image=images), mesh=write_mesh(tmp_path))
    assert found.atlas.labels.all() and found.grid.cifti.elements.tolist() == list(range(V))
    assert all(np.array_equal(values[i, own], DATA[i, own]) for i, own in enumerate(kept))


@pytest.mark.parametrize("odd", [0, 4])
@pytest.mark.parametrize(("keep", "side"), [(-40, "lh"), (9, "rh"), (0, "rh")])
def test_a_truncated_curv_file_is_blamed_and_no_other(tmp_path, odd, keep, side):
    files = {one: [str(tmp_path / f"{one}.s{i}.thickness") for i in range(len(DATA))] for one in POINTS}
    for name, row in zip(files["lh"] + files["rh"], np.vstack(np.hsplit(DATA, 2)), strict=True):
        nib.freesurfer.write_morph_data(name, row)
    path = Path(files[side][odd])
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(InputError, match=f"s{odd}: {path} is truncated") as caught:
        read(frame_of(**files), mesh=write_mesh(tmp_path))
    assert str(caught.value).count(".thickness") == 1


@pytest.mark.parametrize("odd", [0, 4])
def test_the_odd_file_is_blamed_wherever_it_comes(tmp_path, odd):
    both = [gifti(row, AnatomicalStructurePrimary="CortexRightAndLeft") for row in DATA]
    for image, cause in (
        (gifti(DATA[0, :V], AnatomicalStructurePrimary="CortexLeft"), "is of the left hemisphere, and the other"),
        (gifti(DATA[0, :100], AnatomicalStructurePrimary="CortexRightAndLeft"), "has 50 "),
        (nib.Nifti1Image(np.ones((3, 3, 3), "f4"), np.eye(4)), "is a volume"),
    ):
        with pytest.raises(InputError, match=f"s{odd}: .* {cause}") as caught:
            read(frame_of(image=[*both[:odd], image, *both[odd + 1 :]]), mesh=write_mesh(tmp_path))
        assert len(str(caught.value).splitlines()) == 2
