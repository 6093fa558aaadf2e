"""Each value must reach its own subject and its own feature, or the user must be told why not."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from features.reading import read, written

from sbios_engine import InputError, Settings
from sbios_engine.inputs.features import sheet
from sbios_engine.inputs.features.in_memory import as_file
from sbios_engine.inputs.images.meshes import template

PEOPLE = pd.DataFrame({"subject": ["sub-02", "sub-10", "sub-01"], "age": [20, 30, 40]})
VISITS = pd.DataFrame({"subject": ["a", "a", "b"], "session": [1, 2, 1], "age": [20, 21, 40]})
NAN = np.nan


def same(frame, expected):
    assert list(frame.index) == list(expected)
    np.testing.assert_array_equal(frame, np.float32(list(expected.values())))


def test_numbered_columns_are_profiles_in_the_order_of_their_numbers():
    columns = {f"{stem}_{n}": [n, -n, 0] for stem in ("cst", "af") for n in (10, 9, 8, 12, 7)}
    values, told, found = read(PEOPLE.assign(**columns), features="cst_*,af_*")
    assert list(values)[:6] == ["cst_7", "cst_8", "cst_9", "cst_10", "cst_12", "af_7"]
    assert values.loc["sub-10", "af_9"] == -9 and (values.loc["sub-01"] == 0).all()
    assert found.grid.neighbours(np.arange(10))[2:6].tolist() == [[1, 3], [2, -1], [-1, -1], [-1, 6]]
    assert "taken to be 2 profiles (cst, af)" in told and "breaks after cst_10, af_10" in told
    assert read(PEOPLE.assign(**columns), features="cst_*", kind="regions")[2].atlas.names[1] == "cst_10"


def test_numbered_parcels_of_a_network_are_regions():
    columns = {f"7Networks_LH_Vis_{n}": [1, 2, 3] for n in range(1, 6)}
    assert "taken to be regions" in read(PEOPLE.assign(**columns), features="7Net*")[1]


def test_a_column_of_the_model_is_no_feature():
    values, told, _ = read(PEOPLE.assign(left=[1, "", 3], right=4), features="*", exposure="age")
    same(values, {"sub-02": [1, 4], "sub-10": [NAN, 4], "sub-01": [3, 4]})
    assert "so are not features: subject, age" in told


@pytest.mark.parametrize(
    "text",
    [
        "SubjID,L_a,R_a\n01,1.5,0\n02,2.5,NA\n10,3.5,1200\n99,9,9\n",
        "lh.aparc.thickness\tL_a\tR_a\nsub-10/\t3.5\t1200\nSUB-01\t1.5\t0\nsub-02\t2.5\t\n",
        "Thickness\n\nid;L_a;region;R_a;age\n10;3,5;x;1.200;30\n02;2,5;y;n/a;20\n01;1,5;x;0;40\n",
        '"","subject","L_a","R_a"\n"1","01",1.5,0\n"2","10",3.5,1200\n"3","02",2.5,inf\n"4","10",3.5,1200\n',
    ],
)
def test_a_wide_file_is_joined_on_the_id(tmp_path, text):
    values = read(PEOPLE, features=written(tmp_path, "f.csv", text))[0]
    same(values, {"sub-02": [2.5, NAN], "sub-10": [3.5, 1200], "sub-01": [1.5, 0]})


def test_two_hemispheres_lie_side_by_side_and_a_measure_picks_columns(tmp_path):
    written(tmp_path, "lh.txt", "lh.aparc\tlh_a_area\teTIV\n01\t1\t7\n02\t2\t8\n")
    written(tmp_path, "rh.txt", "rh.aparc\trh_a_area\teTIV\n02\t20\t8\n01\t10\t7\n")
    values, told, _ = read(PEOPLE, features=f"{tmp_path}/{{hemi}}.txt")
    same(values, {"sub-02": [2, 8, 20], "sub-01": [1, 7, 10]})
    assert "Totals are among the features: eTIV" in told and "Left out 1 subject with no features" in told
    assert list(read(PEOPLE, features=f"{tmp_path}/lh.txt,{tmp_path}/rh.txt", measure="area")[0]) == [
        "lh_a_area",
        "rh_a_area",
    ]


LONG = """,tractID,nodeID,subjectID,sessionID,fa,md
0,CST,1,a,ses-02,0.21,9
1,CST,0,a,ses-02,0.2,9
2,CST,0,b,ses-01,0.3,9
3,CST,2,a,ses-02,0,9
4,CST,0,a,ses-01,0.1,9
5,cst,1,a,ses-01,0.11,9
6,CST,2,a,ses-01,,9
7,CST,2,b,ses-01,0.32,9
8,CST,2,b,ses-01,0.32,9
"""


@pytest.mark.parametrize("large", [False, True])
def test_a_long_table_is_joined_on_subject_session_tract_and_node(tmp_path, monkeypatch, large):
    if large:
        monkeypatch.setattr(sheet, "_LARGE", 0)
        monkeypatch.delattr(sheet, "from_file")
    values, told, _ = read(VISITS, features=written(tmp_path, "nodes.csv", LONG), measure="FA")
    same(values, {"a_1": [0.1, 0.11, NAN], "a_2": [0.2, 0.21, 0], "b_1": [0.3, NAN, 0.32]})
    assert list(values) == ["CST_0", "CST_1", "CST_2"]
    assert "count as missing: b_1 (1)" in told and "used once, for: b_1 CST_2" in told


def test_a_session_is_matched_even_where_no_subject_repeats(tmp_path):
    path = written(tmp_path, "f.csv", "subject,visit,v\na,1,1\nb,1,2\n")
    same(read(VISITS[1:], features=path)[0], {"b": [2]})


@pytest.mark.parametrize(
    ("table", "text", "options", "message"),
    [
        (VISITS, LONG, {}, "2 measures. Choose with --measure from: fa, md"),
        (VISITS, LONG + "9,CST,1,a,ses-01,0.5,9\n", {"measure": "fa"}, "different values.*\n.*a_1 CST_1"),
        (VISITS, LONG.replace("0,CST,1,a", "0,CST,,a"), {"measure": "fa"}, "Rows of a_2 .* have no tractID or nodeID"),
        (VISITS, "subject,v\na,1\nb,2\n", {}, "can't tell these rows.*\n.*a_1, a_2"),
        (PEOPLE, "subject,v\n01,1\n01,2\n", {}, "different values.*\n.*sub-01"),
        (PEOPLE, "subject,v\n1,1\n2,2\n10,3\n", {}, "leading zeros.*\n.*1 and 01"),
        (PEOPLE, "subject,v\nx,1\ny,2\n", {}, "No row of f.csv matches"),
        (PEOPLE, "u,v\n0.5,1\n0.7,2\n0.1,3\n", {}, "no column of subject IDs"),
        (PEOPLE[["age"]], "subject,v\n1,1\n2,2\n3,3\n", {}, "table has no column of IDs"),
        (PEOPLE, "subject,v\n01,1\n02,x\n", {}, "not numbers.*\n.*sub-02, column 'v': x"),
        (PEOPLE, 'subject,v\n01,"1,234"\n02,"2,345"\n', {}, "three decimals or be in the thousands"),
        (PEOPLE, "subject,v\n01,1\n02,2\n", {"smooth": 2}, "--smooth needs distances"),
        (PEOPLE, "subject,v\n01,1\n02,2\n", {"mask": "m.nii"}, "--mask does not apply"),
    ],
)
def test_a_file_that_cannot_be_joined_says_why(tmp_path, table, text, options, message):
    with pytest.raises(InputError, match=message):
        read(table, features=written(tmp_path, "f.csv", text), **options)


def test_a_code_for_missing_is_doubted_until_it_is_declared(tmp_path):
    path = written(tmp_path, "f.csv", "subject,u,v\n01,1,x\n02,-999,2\n10,2,3\n")
    assert "-999 in 'u', far from the other values" in read(PEOPLE, features=path, missing_codes="x")[1]
    same(
        read(PEOPLE, features=path, missing_codes="x,-999")[0],
        {"sub-02": [NAN, 2], "sub-10": [2, 3], "sub-01": [1, NAN]},
    )


@pytest.mark.parametrize(
    "features",
    [
        np.array([[20.0], [30], [40]]),
        pd.DataFrame({"v": [20, 30, 40]}),
        pd.DataFrame({"v": [40, 20, 30]}, [2, 0, 1]),
        pd.DataFrame({"v": [40, 20, 30]}, ["01", "02", "10"]),
        pd.DataFrame({"v": [40, 20, 30], "subject": ["01", "02", "10"]}),
    ],
)
def test_features_in_memory_follow_their_ids_or_their_index(tmp_path, features):
    content, ending = as_file("features", features, PEOPLE)
    (tmp_path / f"f{ending}").write_bytes(content)
    same(read(PEOPLE, features=tmp_path / f"f{ending}")[0], {"sub-02": [20], "sub-10": [30], "sub-01": [40]})


def test_features_in_memory_are_never_paired_by_a_guess(tmp_path):
    with pytest.raises(InputError, match="no IDs"):
        as_file("features", pd.DataFrame({"v": [1, 2, 3]}, [2, 0, 1]), None)
    np.save(tmp_path / "f.npy", np.ones((4, 5)))
    with pytest.raises(InputError, match="4 rows and the table has 3"):
        read(PEOPLE, features=tmp_path / "f.npy")
    with pytest.raises(InputError, match="takes the place of images"):
        Settings(features="fa_*", images="{subject}.nii")


def test_regions_are_found_in_an_atlas_by_name_and_side(tmp_path):
    for side in ("lh", "rh"):
        colours = np.array([[1, 1, 1, 0], [2, 1, 1, 0], [3, 1, 1, 0]])
        nib.freesurfer.write_annot(
            tmp_path / f"{side}.annot", np.arange(642) % 3, colours, ["unknown", "insula", "cuneus"]
        )
    table = PEOPLE.assign(R_insula_thickavg=1, lh_cuneus_thickness=2, ICV=3)
    _, told, found = read(table, features="R_*,lh_*,ICV", atlas=f"{tmp_path}/{{hemi}}.annot")
    drawn = found.grid.on_brain
    assert drawn.brain.matches(template(642)) and "not painted: ICV" in told
    assert {(v // 642, v % 642 % 3, o) for v, o in zip(drawn.voxels, drawn.owner, strict=True)} == {
        (1, 1, 0),
        (0, 2, 1),
    }
    with pytest.raises(InputError, match="names none of the features"):
        read(table, features="ICV", atlas=f"{tmp_path}/{{hemi}}.annot")


@pytest.mark.parametrize("options", [{"measure": "fa"}, {"features": "fa"}, {"features": "{}", "measure": "FA"}])
def test_one_long_table_may_hold_the_covariates_too(tmp_path, options):
    rows = "a,2,21,0,3,9\nb,1,40,1,6,8\na,1,20,1,2,7\na,2,21,1,4,6\nb,1,40,0,5,5\na,1,20,0,1,4\n"
    path = written(tmp_path, "t.csv", "subject,visit,age,node,fa,md\n" + rows)
    values, told, _ = read(path, exposure="age", **{name: text.format(path) for name, text in options.items()})
    same(values, {"a_2": [3, 4], "b_1": [5, 6], "a_1": [1, 2]})
    assert "are kept: subject, visit, age." in told


def test_two_files_may_hold_different_subjects(tmp_path):
    names = written(tmp_path, "a.csv", "id,u,v\n01,1,-2\n10,3,\n"), written(tmp_path, "b.csv", "id,v,u\n02,-6,5\n")
    same(read(PEOPLE, features=",".join(names))[0], {"sub-02": [5, -6], "sub-10": [3, NAN], "sub-01": [1, -2]})


def test_a_long_table_may_give_the_side_apart(tmp_path):
    text = "subject,hemi,region,mm\n01,lh,insula,1\n01,rh,insula,2\n02,rh,insula,4\n02,lh,insula,3\n"
    values = read(PEOPLE, features=written(tmp_path, "f.csv", text))[0]
    assert list(values) == ["lh_insula", "rh_insula"]
    same(values, {"sub-02": [3, 4], "sub-01": [1, 2]})


def test_a_subject_whose_nodes_are_numbered_otherwise_is_named(tmp_path):
    rows = "".join(f"s{i},{node + (i == 4)},0.5\n" for i in range(10) for node in range(3))
    people = pd.DataFrame({"subject": [f"s{i}" for i in range(10)]})
    told = read(people, features=written(tmp_path, "f.csv", "subject,node,fa\n" + rows))[1]
    assert "few subjects (s4) have rows for fa_3" in told


def test_a_measure_leaves_out_freesurfers_total_of_it(tmp_path):
    text = "lh.aparc.thickness,lh_a_thickness,lh_MeanThickness_thickness,eTIV\n01,1,2,3\n"
    values, told, _ = read(PEOPLE, features=written(tmp_path, "f.csv", text), measure="thickness")
    assert list(values) == ["lh_a_thickness"] and "totals, so are not features: lh_MeanThickness_thickness" in told


@pytest.mark.parametrize("places", [["0.0", "0.25", "0.5", "0.75", "1.0"], ["-2", "-1", "0", "1", "2"]])
def test_a_nodes_place_may_be_a_fraction_or_negative(places):
    names = [f"cc_{place}" for place in places]
    values, _, found = read(PEOPLE.assign(**dict.fromkeys(sorted(names, reverse=True), 1)), features="cc_*")
    assert list(values) == names and found.grid.tracts == ("cc",)
    assert found.grid.neighbours(np.arange(5))[1:4].tolist() == [[0, 2], [1, 3], [2, 4]]
