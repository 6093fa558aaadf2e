"""Other programs' tables and images give what the plain ones do."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from inputs.makers import AFFINE, GRID, SHAPE, phantom, read_all, save, table_of, volumes_of

from sbios_engine import InputError, Settings
from sbios_engine.inputs.atlases.atlas import load_atlas
from sbios_engine.inputs.tables.table import read_table

STACK = np.stack([phantom(1000 * i) for i in range(3)], axis=-1)
SAMPLES = Path(nib.__file__).parent / "tests" / "data"


def write_afni(stem, zipped=False):
    """STACK as scaled integers, in AFNI's own coordinates, where x runs to the left and y to the back."""
    attributes = {
        "DATASET_RANK": [3, 3],
        "DATASET_DIMENSIONS": SHAPE,
        "BRICK_TYPES": [1, 1, 1],
        "BRICK_FLOAT_FACS": [0.5, 1.0, 0.25],
        "DELTA": [-2.0, -2.0, 3.0],
        "IJK_TO_DICOM_REAL": (np.diag([-1, -1, 1]) @ AFFINE[:3]).ravel().tolist(),
        "BYTEORDER_STRING": "LSB_FIRST",
        "BRICK_LABS": "Full_Fstat~pain#0_Coef~pain#0_Tstat",
        "TEMPLATE_SPACE": "TT_N27",
    }
    blocks = []
    for name, value in attributes.items():
        kind = "string" if isinstance(value, str) else "integer" if isinstance(value[0], int) else "float"
        text = f"'{value}~" if kind == "string" else " ".join(map(str, value))
        blocks.append(f"type = {kind}-attribute\nname = {name}\ncount = {len(value) + (kind == 'string')}\n{text}\n")
    Path(f"{stem}.HEAD").write_text("\n" + "\n".join(blocks))
    data = (STACK / [0.5, 1, 0.25]).astype("<i2").tobytes("F")
    Path(f"{stem}.BRIK" + ".gz" * zipped).write_bytes(gzip.compress(data) if zipped else data)


@pytest.mark.parametrize("gap", [" ", "\t"])
@pytest.mark.parametrize("zipped", [False, True])
def test_an_afni_table_picks_volumes_by_number_and_label(tmp_path, gap, zipped):
    for name in "abc":
        write_afni(tmp_path / f"{name}+tlrc", zipped)
    rows = ["Subj age InputFile", "a 1 a+tlrc'[2]'", "b 2 b+tlrc.HEAD[pain#0_Coef]", "c 3 c+tlrc.[0]"]
    table = table_of(tmp_path, "-dataTable \\\n" + " \\\n".join(rows).replace(" ", gap) + "\n", "table.txt")
    assert table.cells["age"].tolist() == ["1", "2", "3"]
    assert np.array_equal(read_all(table)[0], np.moveaxis(STACK, -1, 0)[::-1])
    assert np.array_equal(read_all(table, images="{subject}+tlrc[1]")[0][2], STACK[..., 1])


def test_labels_in_a_nifti_extension_and_spm_numbers_among_spaces(tmp_path):
    image = nib.Nifti1Image(STACK[..., None, :], AFFINE)
    text = b'<AFNI_atr ni_type="String" atr_name="BRICK_LABS" >\n "F~pain#0"\n "_Coef~t"\n</AFNI_atr>'
    image.header.extensions.append(nib.nifti1.Nifti1Extension("afni", text))
    save(tmp_path / "all.nii", image)
    table = table_of(tmp_path, "subject age image\na 1.5 all.nii,3\nb 2.5 all.nii,1\n")
    assert np.array_equal(read_all(table)[0][:, 0, 0, 0], [2001, 1])
    assert np.array_equal(volumes_of([f"{tmp_path}/all.nii[pain#0_Coef]"])[0], STACK[..., 1])
    for selector, cause in (("pain", "no volume labelled pain. Its labels are: F, pain#0_Coef, t"), ("0..2", "one")):
        with pytest.raises(InputError, match=cause):
            volumes_of([f"{tmp_path}/all.nii[{selector}]"])


@pytest.mark.parametrize("name", ["minc1_1_scale.mnc", "small.mnc"])
def test_minc_is_read_as_nibabel_reads_it(name):
    expected = nib.as_closest_canonical(nib.load(SAMPLES / name)).get_fdata()
    np.testing.assert_allclose(volumes_of([SAMPLES / name], zeros="value")[0], expected, rtol=1e-6)


def test_a_truncated_brick_is_named(tmp_path):
    write_afni(tmp_path / "a+tlrc")
    (tmp_path / "a+tlrc.BRIK").write_bytes(b"abc")
    with pytest.raises(InputError, match="truncated"):
        volumes_of([f"{tmp_path}/a+tlrc[1]"])


def test_fsl_freesurfer_and_stata_designs(tmp_path):
    fsl = "/NumWaves\t2\n/NumPoints\t2\n/PPheights\t1 5\n\n/Matrix\n1.0e+00\t6.13e+01\t\n1\t-1.234\n"
    assert table_of(tmp_path, fsl, "design.mat").cells["EV2"].astype(float).tolist() == [61.3, -1.234]
    with pytest.raises(InputError, match=r"FSL design.*NumPoints"):
        table_of(tmp_path, fsl.replace("Points\t2", "Points\t3"), "design.mat")

    fsgd = "GroupDescriptorFile 1\nClass M plus blue\nClass F\nVariables age\n"
    fsgd += "Input 007 M 61.3 # x\n#Input x F 1\nInput 8 F 4\n"
    expected = {"007": {"class": "M", "age": "61.3"}, "8": {"class": "F", "age": "4"}}
    assert table_of(tmp_path, fsgd, "g.fsgd").cells.to_dict("index") == expected
    with pytest.raises(InputError, match=r"FSGD(?s:.*)line 7"):
        table_of(tmp_path, fsgd.replace("8 F", "8 X"), "g.fsgd")

    frame = pd.DataFrame(
        {"subject": ["007", "8"], "sex": pd.Categorical(["M", "F"]), "age": np.float32([61.3, np.nan])}
    )
    for version in (114, 118):
        frame.to_stata(tmp_path / "t.dta", write_index=False, version=version)
        cells = read_table(tmp_path / "t.dta", Settings()).cells
        assert cells.to_dict("index") == {"007": {"sex": "M", "age": "61.3"}, "8": {"sex": "F", "age": ""}}


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [("a.sav", b"$FL2@(#)", "SPSS"), ("a.xls", b"\xd0\xcf\x11\xe0", "xlsx"), ("SPM.mat", b"MATLAB 5.0", "writetable")],
)
def test_other_tables_are_named_with_the_way_out(tmp_path, name, content, said):
    with pytest.raises(InputError, match=said):
        table_of(tmp_path, content, name)


def test_other_images_are_named_with_the_way_out(tmp_path):
    (tmp_path / "fa.mif").touch()
    with pytest.raises(InputError, match=r"MRtrix.*mrconvert"):
        volumes_of([tmp_path / "fa.mif"])


def scaled_atlas(folder, values):
    labels = np.zeros(SHAPE)
    labels[: len(values)] = np.reshape(values, (-1, 1, 1))
    return save(folder / "atlas.nii", nib.Nifti1Image(labels, AFFINE, dtype="u1"))


def test_labels_that_were_scaled_on_saving(tmp_path):
    atlas = load_atlas(Settings(atlas=scaled_atlas(tmp_path, [1, 2, 17, 53])), GRID)
    assert atlas.labels[:, 0, 0].tolist() == [1, 2, 17, 53, 0, 0]
    with pytest.raises(InputError, match="scaled on saving"):
        load_atlas(Settings(atlas=scaled_atlas(tmp_path, [1, 2, 17, 2035])), GRID)
    with pytest.raises(InputError, match="nearest neighbour"):
        load_atlas(Settings(atlas=scaled_atlas(tmp_path, [1, 1.5, 17, 53])), GRID)


def test_a_list_of_names_may_outrun_the_atlas(tmp_path):
    settings = Settings(atlas=scaled_atlas(tmp_path, [1, 2, 3]), labels=tmp_path / "names.txt")
    for text in ("Background\nA\nB\nC\nD", "A\nB\nC\nD\nE"):
        (tmp_path / "names.txt").write_text(text)
        atlas = load_atlas(settings, GRID)
        assert atlas.names == {1: "A", 2: "B", 3: "C"} and "1 is taken to be A" in atlas.warnings[0]
    (tmp_path / "names.txt").write_text("Air\nA\nB\nC")
    with pytest.raises(InputError, match="'Air' could be its background"):
        load_atlas(settings, GRID)
