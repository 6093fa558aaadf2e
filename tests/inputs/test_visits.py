"""Several images a subject: wide tables, sessions and runs, and lme4's way to say so."""

import itertools

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from inputs.makers import AFFINE, design_of, table_of

from sbios_engine import InputError, Settings, fit, prepare
from sbios_engine.design.design import build_design
from sbios_engine.inputs.images.files import SUFFIXES
from sbios_engine.inputs.images.sources import pair_images
from sbios_engine.inputs.tables.wide import holds_images


def paired(folder, text, files, **options):
    for name in files:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return pair_images(table_of(folder, text, **options), Settings(**options))


def names_of(pairing, folder):
    return [source.image.files[0].relative_to(folder).as_posix() for source in pairing.sources]


@pytest.mark.parametrize("digits", [1, 2])
@pytest.mark.parametrize(
    "images",
    [
        "maps",
        "maps/sub-{subject}/ses-{session}/run-{run}_map.nii",
        "maps/{subject}/{session}/{run}_map",
        "maps/{subject}/{session}/*run-{run}*.nii",
        "maps/{subject}/*{session}*/*{run}*.nii",
        "maps/**/{subject}/ses-{session}*/{run}_*.nii",
    ],
)
def test_sessions_and_runs_pair_however_they_are_spelt(tmp_path, images, digits):
    visits = list(itertools.product("ab", (10, 1), (2, 1)))
    files = [f"maps/sub-{who}/ses-{session:0{digits}}/run-{run:0{digits}}_map.nii" for who, session, run in visits]
    rows = "a,10,2\na,10.0,01\na,1,2.0\na,01,run-1\nb,ses-10,run-02\nb,ses010,Run 1\nb,1.0,002\nb,ses-01,1.0\nb,1,3\n"
    pairing = paired(tmp_path, "subject,session,run\n" + rows, files, images=images)
    assert names_of(pairing, tmp_path) == files and len(pairing.dropped) == 1


@pytest.mark.parametrize(
    ("text", "chosen"),
    [
        ("subject,run\na,2\na,1\n", ["sub-a_ses-1_run-2.nii", "sub-a_ses-1_run-1.nii"]),
        ("subject,session,run\na,1,2\nb,1,1\n", ["sub-a_ses-1_run-2.nii", "sub-b_ses-1.nii"]),
    ],
)
def test_a_folder_with_runs_and_their_average(tmp_path, text, chosen):
    files = ["sub-a_ses-1_run-1.nii", "sub-a_ses-1_run-2.nii", "sub-a_ses-1.nii", "sub-b_ses-1.nii", "sub-b_ses-2.nii"]
    assert names_of(paired(tmp_path, text, files, images="."), tmp_path) == chosen


@pytest.mark.parametrize("images", [".", "sub-{subject}_ses-{session}.nii", "sub-{subject}_ses-{session}*"])
def test_the_tables_own_spelling_comes_first(tmp_path, images):
    files = ["sub-a_ses-01.nii", "sub-a_ses-1.nii"]
    assert names_of(paired(tmp_path, "subject,session\na,01\na,1\n", files, images=images), tmp_path) == files


def test_a_second_image_column_is_named(tmp_path):
    text = "subject,image,later\n" + "".join(f"s{i},{i}.nii,\n" for i in range(6)) + 's6,6.nii,"b.nii,2"\n'
    pairing = paired(tmp_path, text, [f"{i}.nii" for i in range(7)])
    assert "--image-column 'image,later'" in pairing.warnings[0]
    assert all(holds_images([f"a{suffix}"]) for suffix in SUFFIXES)


@pytest.mark.parametrize(
    ("header", "visits", "options"),
    [
        ("image_v1,image_v2,mask_v1,mask_v2,age_v1,age_v2", ["1", "2"], {}),
        ("preScan,postScan,preMask,postMask,AgePre,AgePost", ["pre", "post"], {}),
        ("ses-01_map,ses-02_map,ses-01_mask,ses-02_mask,age1,age2", ["1", "2"], {}),
        ("rest,pain,mask_rest,mask_pain,age_rest,age_pain", ["rest", "pain"], {"image_column": "rest,pain"}),
    ],
)
def test_a_wide_table_has_a_row_for_each_visit(tmp_path, header, visits, options):
    text = f"ID,sex,{header}\na,F,a1.nii,a2.nii,m1.nii,m2.nii,60,62\nb,M,b1.nii,NA,m3.nii,,70,\n"
    table = table_of(tmp_path, text, **options)
    assert table.cells[["ID", "visit", "sex", table.image_column, table.mask_column, "age"]].to_numpy().tolist() == [
        ["a", visits[0], "F", "a1.nii", "m1.nii", "60"],
        ["a", visits[1], "F", "a2.nii", "m2.nii", "62"],
        ["b", visits[0], "M", "b1.nii", "m3.nii", "70"],
        ["b", visits[1], "M", "", "", ""],
    ]
    with pytest.raises(InputError, match=r"several image columns .* --groups 'ID'"):
        build_design(table, Settings(exposure="age"))


def test_hemispheres_are_not_visits(tmp_path):
    table = table_of(tmp_path, "subject,lh_1,rh_1,lh_2,rh_2\na,l1.gii,r1.gii,l2.gii,r2.gii\n")
    assert table.cells[[table.side_columns[side] for side in "LR"]].to_numpy().tolist() == [
        ["l1.gii", "r1.gii"],
        ["l2.gii", "r2.gii"],
    ]
    assert table_of(tmp_path, "subject,lh_area,rh_area\na,l.gii,r.gii\n").subjects == ("a",)
    assert table_of(tmp_path, "subject,left,t1\na,l.gii,t1.nii\n").side_columns == {"L": "left"}


def test_different_measures_are_not_pooled_in_silence():
    columns = {name: [f"{name}{i}.nii" for i in range(20)] for name in ("fa", "md")} | {"age": np.arange(20, 40)}
    assert "fa, md are pooled" in design_of(columns, "age", groups="subject").warnings[0]
    assert not design_of(columns, "visit", groups="subject").warnings


def test_a_wide_table_and_a_random_term_give_the_paired_difference(tmp_path):
    data = np.random.default_rng(0).normal(5, 1, (2, 8, 3, 3, 3))
    pre, post = ([nib.Nifti1Image(one, AFFINE) for one in visit] for visit in data)
    cohort = prepare(pd.DataFrame({"pre": pre, "post": post}), out=tmp_path / "cohort", atlas="none", workers=1)
    result = fit(cohort, exposure="visit + (1|subject)", method="mua", workers=1)
    np.testing.assert_allclose(result.image("effect").get_fdata(), (data[1] - data[0]).mean(axis=0), atol=1e-4)
    assert result.units.endswith("post against pre") and result.model.fits.groups.count == 8


@pytest.mark.parametrize(
    "options",
    [
        {"exposure": "time*dx + (1|id)", "confounders": "(a+b):c"},
        {"exposure": "( 1 | id )+time*dx", "confounders": "(a+b):c", "groups": "id"},
        {"exposure": ["time*dx"], "confounders": "(a+b):c,(1|id/visit)"},
        {"exposure": "time*dx", "confounders": ("~1|id", "(a+b):c")},
    ],
)
def test_a_random_intercept_is_groups(options):
    assert Settings(**options) == Settings(exposure="time*dx", confounders="(a+b):c", groups="id")


def test_a_columns_name_is_no_random_term():
    assert Settings(exposure="hand (L|R),`(1|a)`").changed() == {"exposure": ("hand (L|R)", "`(1|a)`")}


@pytest.mark.parametrize(
    "term", ["+(1+t|subject)", "+(t||subject)", "+(1|a:b)", "+(1|subject)+(1|site)", "*(1|subject)"]
)
def test_other_random_terms_point_to_groups(term):
    with pytest.raises(InputError, match="--groups"):
        design_of({"t": np.arange(8)}, f"t{term}")
